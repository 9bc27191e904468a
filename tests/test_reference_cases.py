"""Exact values: closed forms, or mpmath at 40 digits or more, from reference_values.py."""

import functools
import json
import runpy
from pathlib import Path

import pytest

import mixloom as ml

CASES = json.loads((Path(__file__).parent / "reference_cases.json").read_text())
distribution = functools.cache(ml.distribution)


@pytest.mark.parametrize("case", CASES, ids=lambda c: f"{c['of'][:50]}.{c['query']}({c['at']})")
def test_reference_case(case):
    want = complex(*case["value"]) if case["query"] == "cf" else case["value"]
    got = getattr(distribution(case["of"]), case["query"])(case["at"])
    assert abs(got - want) <= case["rtol"] * abs(want) + case["atol"]


@pytest.mark.slow
@pytest.mark.exhaustive
def test_the_script_reproduces_every_stored_value():
    """A case that the script does not define fails here with a KeyError."""
    script = runpy.run_path(str(Path(__file__).parent / "reference_values.py"))
    compute, agrees = script["compute"], script["agrees"]
    assert [case for case in CASES if not agrees(case, compute(case))] == []
