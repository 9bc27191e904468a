"""Plots and the report, in which a user's text must stay text."""

import base64
import os
import re
import shutil
import subprocess

import matplotlib.figure
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import mixloom as ml

LABELS = ["<script>document.title='run'</script>", "$\\frac$", "=SUM(A1)", "../x"]
FLOW = """
    # <b>About</b>
    steps:
      data: {use: read_table, path: data.csv}
      fit: {use: meta_analysis, y: data.y, se: data.se, labels: data.label}
      forest:
        use: plot_forest
        matrix: {title: ["../../x", "$x^$ <i>"]}
        of: fit
        title: ${title}
        format: png
"""


@pytest.fixture
def report(project):
    project.write(
        "data.csv", "label,y,se\n" + "".join(f"{label},{i},1\n" for i, label in enumerate(LABELS))
    )
    project.write("flow.yaml", FLOW)
    project.steps("--report", "--out", "a/out")
    return project.folder / "a/out/report.html"


def test_text_stays_text(report, project):
    page = report.read_text()
    assert not re.search("<(script|b|i)>", page)
    assert "is estimated at 1e-09" in page
    assert not re.search(r"""(src|href)="(?!data:|#)""", page)
    drawn = base64.b64decode(re.search(r"base64,([^\"]+)", page)[1]).decode()
    assert "<script>" not in drawn
    assert [path.name for path in (project.folder / "a").iterdir()] == ["out"]
    assert [path.read_bytes()[:4] for path in report.parent.glob("*.png")] == [b"\x89PNG"] * 2
    assert "\n'=SUM(A1)," in (report.parent / "fit.studies.csv").read_text()


@pytest.mark.skipif(not shutil.which("chromium"), reason="needs Chromium")
def test_the_report_in_a_browser(report, tmp_path):
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking"
    flags += " --disable-component-update --disable-sync --dump-dom" + " --no-sandbox" * (
        os.geteuid() == 0
    )
    command = [
        "chromium",
        *flags.split(),
        f"--user-data-dir={tmp_path / 'profile'}",
        report.as_uri(),
    ]
    page = subprocess.run(command, capture_output=True, text=True, timeout=90, check=True).stdout
    assert "<title>flow</title>" in page
    assert "&lt;script&gt;document.title='run'&lt;/script&gt;" in page
    assert (page.count("<section"), page.count("<img"), page.count("<rect")) == (4, 2, 3)


def test_drawing_onto_an_axes():
    ax = matplotlib.figure.Figure().add_subplot()
    assert ml.plot_distribution("cauchy()", ax=ax) is ax
    x, y = ax.lines[0].get_data()
    assert_allclose(y, stats.cauchy.pdf(x))
    assert 5 < x.max() < 20
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("x", "density")


@pytest.mark.parametrize(
    ("kind", "start"), [("svg", b"<?xml"), ("pdf", b"%PDF"), ("png", b"\x89PNG")]
)
def test_equal_plots_are_equal_files(kind, start):
    first, second = (
        ml.plot_distribution("mixture([point(0), gamma(0.5)])", format=kind) for _ in range(2)
    )
    assert first.data == second.data
    assert first.data.startswith(start)


def test_notebooks():
    shown = ml.direct("norm() + uniform()")._repr_html_()
    assert all(part in shown for part in ("<svg", "mean 0.5", "proven"))
    assert "<td>&lt;b&gt;</td>" in ml.Table({"x": np.array(["<b>"])})._repr_html_()
