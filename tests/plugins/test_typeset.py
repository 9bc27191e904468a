"""Tables and numbers for LaTeX and Markdown."""

import html
import re
import shutil
import subprocess
import warnings
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mixloom as ml

NASTY = ["[50%] R&D_1 #2", r"\input{x} $5 ^~", "*a<b>c|d--e", "τ ≤ 1 naïve"]
TABLE = ml.Table(
    {"who": NASTY, "bias_1": [-0.01234, 0.5, np.nan, 1.23456], "p": [1e-9, 0.2, 3e-5, np.inf]}
)


def test_a_table_is_booktabs():
    table = ml.Table({"method": ["a_1", "b"], "n": [10.0, 200.0], "bias": [-0.12345, 0.5]})
    assert re.sub(" +", " ", ml.typeset(table).text).splitlines() == [
        r"\begin{tabular}{lrr}",
        r" \toprule",
        r" method & n & bias \\",
        r" \midrule",
        r" a\_1 & 10 & \ensuremath{-0.123} \\",
        r" b & 200 & 0.500 \\",
        r" \bottomrule",
        r"\end{tabular}",
    ]
    options = {"columns": ["Bias", "n"], "headings": [r"$\hat\mu$ in \$", "n_"], "decimals": 1}
    text = ml.typeset(table.to_pandas(), math=True, **options).text
    assert re.search(r"\$\\hat\\mu\$ in \\\$ +& n\\_ .*\n.*\n.*-0\.1} +& +10 ", text)
    assert r"\$\textbackslash{}hat" in ml.typeset(table, **options).text


def test_what_would_break_a_row_or_lose_a_name():
    frame = ml.Table({"m": ["a", "b"], "x": [1.0, 1.0]}).to_pandas().groupby("m").mean()
    options = {"headings": ["$95%$", "$P(A|B)$"], "math": True, "decimals": 2}
    assert re.search(r"\$95\\%\$ .*\n.*\n +a +& +1\.00 ", ml.typeset(frame, **options).text)
    assert r"$P(A\vert B)$" in ml.typeset(frame, format="markdown", **options).text
    assert ml.typeset({"τ2": 95.0}, decimals=1).text == "\\newcommand{\\tauTwo}{95.0}\n"
    by_size = ml.Table({"x": [1, 2]}).to_pandas().sort_values("x", ascending=False)
    assert r"${\tau}$ \\" in ml.typeset(by_size, headings=["$τ$"], math=True).text
    p_values = ml.typeset(ml.Table({"p": [1.2e-7, 0.04, 0.5, 1]}), format="markdown").text
    assert p_values.replace("|", "").split()[2:] == ["1.20e-07", "0.04", "0.50", "1.00"]


def test_a_mapping_is_macros():
    given = {"upper_95": 1234.5678, "fit": {"p": 1.2345e-7, "by": "R&D"}, "count_of": 20000}
    assert ml.typeset(given, digits=2).text.splitlines() == [
        r"\newcommand{\upperNineFive}{1235}",
        r"\newcommand{\fitP}{\ensuremath{1.2\times10^{-7}}}",
        r"\newcommand{\fitBy}{R\&D}",
        r"\newcommand{\countOf}{20000}",
    ]
    with pytest.warns(UserWarning, match=r"\\valueTau"):
        assert r"{\valueTau}" in ml.typeset({"tau": 1}).text
    assert r"{\ourTau}" in ml.typeset({"tau": 1}, prefix="our").text


@given(st.floats(1e-30, 1e30), st.sampled_from([-1, 1]), st.integers(1, 12))
def test_a_number_keeps_its_digits(size, sign, digits):
    cell = ml.typeset(ml.Table({"x": [sign * size]}), digits, "markdown").text.split("|")[-2]
    assert abs(float(cell) / (sign * size) - 1) <= 0.5001 * 10 ** (1 - digits)


@pytest.mark.slow
def test_markdown_prints_text_as_it_is():
    markdown = pytest.importorskip("markdown")
    reader = markdown.Markdown(extensions=["tables"])
    reader.ESCAPED_CHARS += list("$^~@")  # as in CommonMark
    page = reader.convert(ml.typeset(TABLE, format="markdown").text)
    cells = re.findall("<td[^>]*>(.*)</td>", page)
    assert (len(cells), cells[::3]) == (12, [html.escape(text) for text in NASTY])
    assert cells[2::3] == ["1.00e-09", "0.2", "3.00e-05", "∞"]


@pytest.mark.parametrize(
    ("of", "options", "said"),
    [
        (3.0, {}, "table or a mapping"),
        ({"a": ml.norm()}, {}, "a is a law"),
        ({"a_b": 1, "aB": 2}, {}, "would both be"),
        ({"a": 1}, {"caption": "c"}, "only a table"),
        (TABLE, {"caption": "$x_{1$", "math": True}, "do not match"),
        ({}, {}, "nothing to typeset"),
        (TABLE, {"columns": ["bias"]}, "Did you mean 'bias_1'"),
        (TABLE, {"headings": ["a"]}, "3 columns, but 1 headings"),
        (TABLE, {"caption": "$5", "math": True}, "not closed"),
        (TABLE, {"caption": "c", "label": "a}"}, "letters, digits"),
        (ml.Table({"x": np.zeros(100_001)}), {}, "at most 100,000"),
    ],
)
def test_what_is_refused(of, options, said):
    with pytest.raises(ml.MixloomError, match=said):
        ml.typeset(of, **options)


def test_a_workflow_writes_its_files(project):
    steps = """
        steps:
          t: {use: collect, matrix: {k: [1, 2]}, half: k / 2}
          tex: {use: typeset, of: t}
          page: {use: typeset, of: {total: sum(t.half)}, format: markdown}
    """
    results = ml.run(project.write("flow.yaml", steps), out="out", report=True)
    assert Path("out/tex.tex").read_text() == results["tex"].text
    assert "| total | 1.5" in Path("out/page.md").read_text()
    assert "\\toprule" in Path("out/report.html").read_text()
    assert project.call("verify", "out").exit_code == 0


@pytest.mark.slow
@pytest.mark.skipif(not (shutil.which("pdflatex") and shutil.which("pdftotext")), reason="no LaTeX")
def test_latex_prints_text_as_it_is(project):
    ml.typeset(TABLE, caption="50% of $x", label="tab:a").save("table.tex")
    with warnings.catch_warnings(action="ignore"):
        names = ["max", "alpha", "time", "n", "mean", "error", "endpoint", "t", "skew", "null"]
        ml.typeset(dict.fromkeys(names, -1.5)).save("numbers.tex")
    packages = r"\usepackage[T1]{fontenc}\usepackage{lmodern,booktabs,amsmath}\input{numbers}"
    body = r"\input{table} $\mean$ \mean"
    project.write(
        "paper.tex", rf"\documentclass{{article}}{packages}\begin{{document}}{body}\end{{document}}"
    )
    subprocess.run(
        ["pdflatex", "-halt-on-error", "-interaction=batchmode", "paper"],
        check=True,
        capture_output=True,
    )
    printed = subprocess.check_output(["pdftotext", "-layout", "paper.pdf", "-"], text=True)
    for text in [*NASTY, "50% of $x"]:
        assert text.replace(" ", "") in printed.replace(" ", "")
