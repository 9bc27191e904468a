import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from tests.comparing import approx

import mixloom as ml
from mixloom.expressions.evaluator import Evaluator
from mixloom.expressions.syntax import parse

SCOPE = {
    "studies": ml.Table({"se": [1.0, 4.0], "std err": [2.0, 3.0], "n": ["1", "n/a"]}),
    "q": ml.mixture(["norm()"]),
}


TOKENS = "norm( t( mixture( truncate( [ ] ) ) , 1 -2 0 inf * + ** q .se 'a' x="


def value(text):
    return Evaluator(SCOPE)(parse(text))


@pytest.mark.parametrize(
    ("text", "want"),
    [
        ("-2**2 + 1e-3 / 4", -3.99975),
        ("sqrt(studies.se) * studies['std err']", [2, 6]),
        ("diff(log(geomspace(1, 100, 3))) / log(10)", [1, 1]),
        ("linspace(0, pi, 3)[1:]", [np.pi / 2, np.pi]),
        ("[[1, 2], [3, 4]][-1] - 1", [2, 3]),
        ("q.weights[0]", 1),
        ("\u22122^3 * studies.STD_ERR", [-16, -24]),
        (" + ".join(["1e-4"] * 10_000), 1),
    ],
    ids=lambda case: str(case)[:30],
)
def test_values(text, want):
    assert_allclose(value(text), want)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("__import__('os')", "unknown function"),
        ("q.__class__", "private"),
        ("q.pdf", "no field"),
        ("q.explain(0)", "only a plain name"),
        ("studies.se.tofile", "no field"),
        ("(lambda: 1)", "not part of"),
        ("[x for x in [1]]", "not part of"),
        ("'a' * 10", "must be numbers"),
        ("9**9**9**9", "too large"),
        ("sqrt(-1)", "undefined"),
        ("1" + "0" * 400 + " * 2", "must be numbers"),
        ("(" * 500 + "1" + ")" * 500, "nested"),
        ("-" * 100_000 + "1", "nested"),
        ("linspace(0, 1, 1e12)", "at most"),
        ("[linspace(0, 1, 9e6), linspace(0, 1, 9e6)]", "at most"),
        ("nrom(0, 1)", "Did you mean 'norm'"),
        ("norm(sclae=1)", "Did you mean 'scale'"),
        ("mixture([norm()], wieghts=[1])", "Did you mean 'weights'"),
        ("studies.see", "Did you mean 'se'"),
        ("sqrt(studies.n)", r"'n/a' \(row 2\)"),
        ("gamma()", "needs a"),
        ("norm(0, 1", "cannot read"),
        ("[1, 2] + [1, 2, 3]", "pair up"),
    ],
    ids=lambda case: case[:30],
)
def test_refusals(text, message):
    with pytest.raises(ml.MixloomError, match=message):
        value(text)


@given(
    st.lists(
        st.sampled_from(TOKENS.split()),
        max_size=9,
    )
)
def test_any_text_gives_a_law_or_our_own_error(tokens):
    try:
        law = ml.distribution(" ".join(tokens))
    except ml.MixloomError as error:
        assert len(str(error)) < 300
    else:
        assert isinstance(law, ml.Distribution)


@pytest.mark.parametrize(
    ("text", "want"),
    [
        ("binom(24, 0.5).pmf(3)", 2024 / 2**24),
        ("expon().interval(0.9)[0]", -np.log(0.95)),
        ('norm(1, 2).expect("x**2")', 5),
        ("min([3, 1, 2]) + max(4, 7) + median([1, 2, 9])", 10),
        ("max(uniform(), uniform(), uniform()).cdf(0.5)", 1 / 8),
        ("hypot(3, 4) + arctan2(1, -1)", 5 + 0.75 * np.pi),
        ("hypot(norm(), norm()).sf(2)", np.exp(-2)),
        ("arctan2(norm(), norm()).cdf(2)", 0.5 + 1 / np.pi),
        ("compound(bernoulli(norm().cdf(z)), z=norm(1)).pmf(1)", 0.7602499389065233),
    ],
)
def test_queries_and_reductions(text, want):
    assert ml.distribution(f"point({text})").mean() == approx(want, rel=1e-9)


@pytest.mark.parametrize("text", ["norm().rvs(3)", "[1].copy()", "[1, 2].mean()", "norm().ppf(2)"])
def test_no_other_method_can_be_called(text):
    with pytest.raises(ml.MixloomError):
        ml.distribution(f"point({text})")
