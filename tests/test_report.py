"""Plots and the report, in which a user's text must stay text."""

import base64
import contextlib
import re
import shutil

import matplotlib.figure
import numpy as np
import pytest
from numpy.testing import assert_allclose
from playwright.sync_api import sync_playwright
from scipy import stats
from tests.conftest import Project

import mixloom as ml

pytestmark = pytest.mark.slow

LABELS = ["<script>document.title='run'</script>", "$\\frac$", "=SUM(A1)", "../x"]
LINES_OF_TEXT = """cells => cells.map(cell => {
    const range = document.createRange();
    range.selectNodeContents(cell);
    return range.getClientRects().length;
})"""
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


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    project = Project(tmp_path_factory.mktemp("report"))
    project.write(
        "data.csv", "label,y,se\n" + "".join(f"{label},{i},1\n" for i, label in enumerate(LABELS))
    )
    project.write("flow.yaml", FLOW)
    with contextlib.chdir(project.folder):
        project.steps("--report", "--out", "a/out")
    return project.folder / "a/out/report.html"


def test_text_stays_text(report):
    page = report.read_text()
    assert not re.search("<(script|b|i)>", page)
    assert "is estimated at 1e-09" in page
    assert not re.search(r"""(src|href)="(?!data:|#)""", page)
    drawn = base64.b64decode(re.search(r"base64,([^\"]+)", page)[1]).decode()
    assert "<script>" not in drawn
    assert [path.name for path in report.parents[1].iterdir()] == ["out"]
    assert [path.read_bytes()[:4] for path in report.parent.glob("*.png")] == [b"\x89PNG"] * 2
    assert "\n'=SUM(A1)," in (report.parent / "fit.studies.csv").read_text()


TITLED = """
    title: The <u>question</u>
    description: Asked at ${level}.
    findings: [answer, gathered]
    params: {level: 0.975}
    steps:
      law: {use: direct, of: "compound(norm(m), m=uniform())", title: An approximation}
      swept: {use: evaluate, matrix: {s: [1, 2, 3]}, of: "norm(0, s)", ppf: [0.5, level]}
      gathered: {use: collect, of: swept, title: All of them, description: s}
      broken: {use: evaluate, of: "cauchy()", mean: true}
      answer: {use: evaluate, of: law, sf: 1.5, title: The answer, description: Why it matters.}
"""


def test_the_findings_come_first(project):
    project.write("flow.yaml", TITLED)
    shown = project.call("run", "flow.yaml", "--report").stdout
    assert re.search(r"P\(X > x\) +x = 1.5 +0\.1\d\d\s", shown)  # DIRECT's bound leaves 3 digits
    page = (project.folder / "results/flow/report.html").read_text()
    findings, method = page.split("<footer")
    assert re.findall("<h[12]>(.*)</h", findings) == [
        "The &lt;u&gt;question&lt;/u&gt;",
        "The answer",
        "All of them",
    ]
    assert all(text in findings for text in ("Asked at 0.975.", "Why it matters.", "x = 1.5"))
    assert "median 0.50, 95%" in method
    assert not re.search(r"\bnan\b|mixture of \d", page)
    # For a step that takes any name, an expression stays an argument.
    assert list(ml.run("flow.yaml")["gathered"]) == ["s", "probability", "ppf", "description"]
    project.edit("flow.yaml", "title: The answer", "title: Another")
    assert project.ran() == set()
    project.edit("flow.yaml", "[answer,", "[anser,")
    assert "Did you mean 'answer'" in project.call("check", "flow.yaml").output


def test_options_need_no_inner_quotes(project):
    model, options = "laplace_mixture()", "{compress: {metric: kolmogorov, count: 2}}"
    step = f"{{use: compare, of: {model}, strategies: [compress], options: {options}}}"
    project.write("flow.yaml", f"steps: {{all: {step}}}")
    project.steps()
    assert "compress,2,kolmogorov," in (project.folder / "results/flow/all.table.csv").read_text()


@pytest.mark.skipif(not shutil.which("chromium"), reason="needs Chromium")
def test_the_report_in_a_browser(report):
    flags = "--disable-gpu --disable-quic --no-first-run --disable-background-networking"
    flags += " --disable-component-update --disable-sync"
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(
            executable_path=shutil.which("chromium"), args=flags.split()
        )
        page = browser.new_page(viewport={"width": 360, "height": 640})
        page.goto(report.as_uri())
        assert page.title() == "flow"
        assert page.locator("img:visible").count() == 2
        assert not page.get_by_text(LABELS[0]).first.is_visible()
        page.emulate_media(media="print")
        assert not page.locator("nav").is_visible()
        assert page.pdf().startswith(b"%PDF")
        page.emulate_media(media="screen")
        page.evaluate("document.querySelectorAll('details').forEach(each => each.open = true)")
        assert page.get_by_text(LABELS[0]).first.is_visible()
        assert page.evaluate("document.documentElement.scrollWidth") == 360
        heights = page.locator("td.number").evaluate_all(LINES_OF_TEXT)
        assert set(heights) == {1}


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
    assert all(part in shown for part in ("<svg", "median 0.5", "proven"))
    assert ">&lt;b&gt;</td>" in ml.Table({"x": np.array(["<b>"])})._repr_html_()
