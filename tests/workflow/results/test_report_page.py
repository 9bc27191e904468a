"""What the report says about a run, and how the lock file knows it."""

import csv
import html
import json
import re
from pathlib import Path

import numpy as np
import pytest
from tests.comparing import approx

import mixloom as ml
from mixloom.files.digests import digest

PLUGIN = '''
    import time
    from pathlib import Path
    import mixloom as ml

    def nap(seconds: float) -> float:
        """Wait."""
        time.sleep(seconds)
        return seconds

    def text(name: str, lines: int) -> Path:
        """Hand over a file."""
        (path := Path(name)).write_text("\\\\bf <b>a</b> & 0.123456789012\\n" * lines)
        return path

    @ml.hookimpl
    def mixloom_steps():
        return {"nap": nap, "text": text}
'''
REPORT = Path("results/flow/report.html")
LOCK = REPORT.with_name("mixloom.lock")


@pytest.fixture
def run(project):
    project.write("mine.py", PLUGIN)
    project.write("flow.yaml", "steps: {naps: {use: nap, matrix: {s: [0.02, 0.03]}, seconds: s}}")

    def run_with_report(*options):
        project.steps("--plugin", "mine.py", "--report", *options)
        return REPORT.read_text("utf-8")

    return run_with_report


def test_times_are_in_the_report_and_not_in_the_lock(run):
    seconds, remark = re.findall(r'"took">([^<]*)', run())
    assert float(seconds.removesuffix(" s")) >= 0.05
    assert remark == "total of 2 instances"
    first = LOCK.read_bytes()
    again, remark = re.findall(r'"took">([^<]*)', run())
    assert (again, LOCK.read_bytes()) == (seconds, first)
    assert "cached, with the time of the run that computed it" in remark
    LOCK.unlink()
    run("--force")
    assert LOCK.read_bytes() == first
    assert not list(REPORT.parent.glob("*edited*"))


@pytest.mark.parametrize(("old", "new"), [("<h1>", "<h1>My "), ('"took">', '"took">1')])
def test_an_edited_report_is_kept(run, old, new):
    REPORT.write_bytes(edited := run().replace(old, new).encode())
    run()
    assert REPORT.with_name("report.edited.html").read_bytes() == edited


def test_the_report_of_an_older_lock_is_replaced(run):
    run()
    REPORT.write_bytes(old := b"<html>The page of release 0.4</html>")
    outputs = {"outputs": {"report.html": digest(old)}}
    LOCK.write_text(json.dumps(json.loads(LOCK.read_text()) | outputs))
    assert "naps" in run()
    assert not list(REPORT.parent.glob("*edited*"))


def test_typeset_text_is_shown_as_text(run, project):
    project.write(
        "flow.yaml",
        """
        steps:
          short: {use: text, name: a.tex, lines: 2}
          long: {use: text, name: b.md, lines: 5000}
          other: {use: text, name: c.txt, lines: 1}
        """,
    )
    short, long = re.findall(r"<pre>\n(.*?)</pre>", page := run(), re.DOTALL)
    assert html.unescape(short) == Path("a.tex").read_text()
    assert (long.count("\n"), page.count("shortened"), "<b>" in page) == (60, 1, False)


def test_a_study_shows_its_replicates(run, project):
    project.write("trial.yaml", "params: {n: 1}\nsteps: {x: {use: sample, of: norm(), size: n}}")
    study = "{use: replicate, of: trial.yaml, times: 3, keep: {m: mean(x)}, params: {n: n}"
    project.write("flow.yaml", f"steps:\n  study: {study}, matrix: {{n: [2, 3]}}}}")
    assert "has 3 replicates in each of 2 instances" in run()


def test_no_computed_number_is_shown_in_full(run, project):
    project.write(
        "flow.yaml",
        """
        steps:
          third: {use: evaluate, of: "norm(0, 1 / 3)", ppf: [0.6, 0.7]}
          swept: {use: evaluate, matrix: {x: third.ppf}, of: norm(), sf: x}
          fit: {use: fit_model, of: [1, 2, 4.5], model: "expon(scale=s)", start: {s: 1.1}}
          laws: {use: compress, of: "mixture([gamma(1 / 3), gamma(9)])", count: 2}
          mixed: {use: direct, of: "compound(norm(m) + expon(), m=uniform())", delta: 0.1}
        """,
    )
    assert re.findall(r"\d\.\d{10,}", run()) == []


@pytest.mark.parametrize(
    "step",
    [
        "use: unmix, of: d.x",
        "use: npmle, of: d.x",
        "use: npmle, of: d.x, se: 0.5, rgrid: [0, 1, 2, 4]",
        "use: npmle, of: d.x, se: 0.5, kernel: location",
        "use: npmle, of: d.k, kernel: poisson",
        "use: npmle, of: d.k, kernel: binomial, trials: 9",
    ],
)
def test_a_mixing_law_is_written_as_csv(project, step):
    draws = np.random.default_rng(0).standard_t(4, 150)
    project.write("d.csv", "x,k\n" + "".join(f"{x},{min(int(x * x), 9)}\n" for x in draws))
    project.write("flow.yaml", f"steps: {{d: {{use: read_table, path: d.csv}}, fit: {{{step}}}}}")
    project.steps()
    fit = ml.load("results/flow/fit.json")
    rows = list(csv.DictReader(Path("results/flow/fit.table.csv").read_text().splitlines()))
    assert [float(row["node"]) for row in rows] == list(fit.nodes)
    assert [float(row["weight"]) for row in rows] == approx(list(fit.weights), rel=1e-14)
