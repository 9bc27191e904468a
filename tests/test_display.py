"""Figures, tables and fits, as a journal and a notebook need them."""

import copy
import pickle
import pydoc

import matplotlib.figure
import numpy as np
import pandas as pd
import polars as pl
import pytest
from matplotlib import font_manager
from numpy.testing import assert_allclose

import mixloom as ml
from mixloom.datatypes.digits import column_text


@pytest.fixture(scope="module")
def fit():
    labels = ["A very long name for a study, 1999", "b", "c", "d"]
    return ml.meta_counts(
        [0, 5, 9, 30],
        [20, 40, 30, 90],
        tau_prior="halfnorm()",
        mu_prior="norm(0, 2)",
        labels=labels,
    )


def texts_of(ax):
    return [text.get_text() for text in [*ax.texts, *ax.get_yticklabels()]]


@pytest.mark.parametrize("layout", [None, "constrained"])
@pytest.mark.parametrize("columns", [1, 2])
def test_a_forest_plot_stays_inside_its_figure(fit, layout, columns):
    figure = matplotlib.figure.Figure(figsize=(6.4 * columns, 4.8), layout=layout)
    options = {
        "scale": "proportion",
        "prior": True,
        "subgroups": list("xxyy"),
        "favours": ["a", "b"],
    }
    ax = ml.plot_forest(fit, ax=figure.add_subplot(1, columns, 1), **options)
    figure.draw_without_rendering()
    whole = ax.get_tightbbox().transformed(figure.transFigure.inverted())
    assert whole.p0.min() >= 0
    assert whole.x1 <= 1 / columns + 0.3 * (layout is not None and columns > 1)
    assert whole.y1 <= 1
    # Clopper and Pearson's upper end for 0 of 20 is 1 - 0.025**(1/20).
    assert {"Study", "0/20", "0.000 [0.000, 0.168]", "Subgroup", "Prior of overall"} <= set(
        texts_of(ax)
    )
    [areas] = [each.get_sizes() for each in ax.collections if each.get_label() == "as reported"]
    assert_allclose(areas / areas.sum(), fit.studies.weight / fit.studies.weight.sum())


def test_ticks_marks_and_contours():
    def axes():
        return matplotlib.figure.Figure().add_subplot()

    ax = ml.plot_distribution("binom(2, 0.3)", "cdf", marks=1, mark_labels=["limit"], ax=axes())
    assert not (ax.get_xticks() % 1).any()
    assert "limit: 1" in texts_of(ax)
    ax = ml.plot_contours("multivariate_t([0, 0], df=4)", ax=axes())
    assert min(ax.get_xlim()[1], ax.get_ylim()[1]) > 6  # the radius that holds 99%


@pytest.mark.skipif(
    not any("CJK" in path for path in font_manager.findSystemFonts()), reason="needs a CJK font"
)
def test_labels_fall_back_to_an_installed_font(tmp_path):
    """A missing letter would warn, and so fail."""
    fit = ml.meta_analysis(
        [1, 2, 4], [1, 1, 1], labels=["\u5317\u4eac", "\u3068\u3046", "\uc11c\uc6b8"]
    )
    figure = ml.plot_forest(fit, title="\u8a66\u9a13")
    figure.save(tmp_path / "forest.png")
    assert "CJK" in figure.svg


@pytest.mark.slow
def test_a_figure_is_saved_in_any_format(project):
    project.write("flow.yaml", "steps: {plot: {use: plot_distribution, of: norm()}}")
    for figure in (ml.plot_distribution("norm()"), ml.run("flow.yaml")["plot"]):
        for name, start in (("f.png", b"\x89PNG"), ("f.PDF", b"%PDF"), ("f.svg", b"<?xml")):
            figure.save(name)
            assert (project.folder / name).read_bytes().startswith(start)
    with pytest.raises(ml.MixloomError, match="saved as"):
        figure.save("f.docx")


def test_a_table_is_a_dict_that_cannot_change(fit):
    assert pd.DataFrame(fit.summary).equals(fit.summary.to_pandas())
    assert pl.DataFrame(fit.summary).shape == (7, 7)
    table = ml.Table({"pop": [1.0, np.nan], "Mean count": [3, 4]})
    assert table.pop[0] == 1
    assert "mean_count" in table
    assert pickle.loads(pickle.dumps(table)) == copy.deepcopy(table) == table
    with pytest.raises(TypeError, match="cannot be changed"):
        table["x"] = [1, 2]


def test_help_and_notebooks(fit):
    for function in (ml.meta_analysis, ml.norm, ml.mixture, ml.posterior, ml.Distribution.pdf):
        assert "_SupportsArray" not in pydoc.render_doc(function)
    assert "shrinkage estimate" in fit._repr_html_()
    assert repr(fit).startswith("MetaAnalysis of 4 studies")
    assert ">se<" in ml.fit_mixture([1, 2, 4.5], count=1)._repr_html_()


@pytest.mark.parametrize(
    ("values", "texts"),
    [
        ([1234.5678, 2.5], ["1234.57", "2.50"]),
        ([0.025, 0.5], ["0.025", "0.500"]),
        ([0.3, 1e-12], ["3.000e-01", "1.000e-12"]),
        ([1948.0, np.nan, np.inf], ["1948", "\u2013", "\u221e"]),
        ([-1.5432, 1e-17, 2.1111], ["-1.5432", "0.0000", "2.1111"]),
        ([-1.5432, 3.2e-6, 2.1111], ["-1.5432", "3.2e-06", "2.1111"]),
        ([123456789.1, 0.00123], ["1.235e+08", "1.230e-03"]),
    ],
)
def test_digits_line_up(values, texts):
    assert column_text(np.array(values)) == texts


@pytest.mark.parametrize("signs", [[1], [-1], [1, -1]])
def test_no_small_number_is_shown_as_zero(signs):
    generator = np.random.default_rng(0)
    for _ in range(200):
        values = generator.choice(signs, 4) * 10 ** generator.uniform(-9, 2, 4)
        texts = column_text(values)
        if len(signs) == 1:
            texts += column_text(values, widths=np.ones(1))
        assert all(map(float, texts)), texts


def test_an_estimate_near_zero_keeps_the_decimals_of_its_interval():
    interval = np.array([0.001, -1.2345, 1.2345])
    assert column_text(interval, widths=np.array([2.469])) == ["0.00", "-1.23", "1.23"]


@pytest.mark.parametrize(
    ("law", "text"),
    [
        ("lognorm(4 / 3, scale=1e-7 / 3)", "lognorm(1.33333, scale=3.33333e-08)"),
        ("norm(1e5 / 3, 1e3 / 7)", "norm(loc=33333.3, scale=142.857)"),
        ("norm(1e5 / 3, 0.001)", "norm(loc=33333.33333, scale=0.001)"),
        ("norm(0.1234567)", "norm(loc=0.1234567)"),
    ],
)
def test_a_portrait_has_the_digits_that_place_its_law(law, text):
    shown = ml.distribution(law)._repr_html_()
    assert f"<code>{text}</code>" in shown
    assert "95% of its values" in shown
    assert "interval" not in shown
