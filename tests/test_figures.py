"""Figures at a journal's size, and `panels`. Sizes and fonts are read back from the files."""

import logging
import pickle
import re
import struct
from itertools import combinations, pairwise
from pathlib import Path

import matplotlib.figure
import numpy as np
import pytest
from tests.comparing import approx

import mixloom as ml
from mixloom.kit import canvas

COLUMN = {"width": "85mm", "size": 8, "font": "serif"}
GOLDEN = Path(__file__).parent / "golden"
METHODS = ["restricted maximum likelihood", "Bayes", "cost $ and $"]


def study(x=(10, 20, 25, 100, 1000, 1200)):
    rows = [(n, method, tau) for n in x for method in METHODS for tau in (0.0, 0.5)]
    columns = dict(zip(("n", "method", "tau"), zip(*rows, strict=True), strict=True))
    return ml.Table(columns | {"y": np.linspace(1, 2, len(rows)), "se": np.full(len(rows), 0.5)})


def sweep(table=None, **options):
    return ml.plot_sweep(table or study(), "n", "y", by="method", error="se", **options)


def normal(**options):
    return ml.plot_distribution("norm()", **options)


def points_of(figure):
    return [float(x) for x in re.search(r'width="(.*?)pt" height="(.*?)pt"', figure.svg).groups()]


def texts_of(figure):
    """matplotlib's SVG has each text in a comment, and then scales glyphs of 100 points."""
    found = re.findall(r"<!-- (.*?) -->\s*<g [^>]*?scale\(([\d.]+) ", figure.svg)
    return [(text, round(100 * float(scale), 3)) for text, scale in found]


def fonts_of(figure):
    return set(re.findall(r'href="#([A-Za-z]+)[\w-]*-\w+"', figure.svg))


def own_axes(*size):
    return matplotlib.figure.Figure(size, layout="constrained").add_subplot()


def test_other_units_of_length():
    assert points_of(normal(width="7.62 cm", height="144pt")) == approx([216, 144], rel=1e-9)


def test_each_format_has_the_size_asked_for():
    figure = normal(width="76.2mm", height="2in", dpi=150, format="png")
    assert struct.unpack(">II", figure.data[16:24]) == (450, 300)
    assert points_of(figure) == approx([216, 144], rel=1e-9)
    box = re.search(rb"/MediaBox \[ 0 0 (\S+) (\S+) ", figure.in_format("pdf")).groups()
    assert list(map(float, box)) == approx([216, 144], rel=1e-9)


@pytest.fixture(scope="module")
def plots():
    labels = ["Ferguson & Simes 1949", "Rosenthal 1960", "TPT Madras 1980"]
    meta = ml.meta_analysis([-1.6, -1.3, 0], [0.4, 0.6, 0.1], "halfnorm()", labels=labels)
    fit = ml.fit_model([0.3, 1.2, 2, 2.5, 4], "norm(m, s)", start={"m": 0, "s": 1})
    model = "compound(norm(0, s), s=gamma(3))"
    rough = ml.direct(model)
    return {
        "forest": lambda **x: ml.plot_forest(meta, ratio=True, favours=["a", "b"], **x),
        "fit": lambda **x: ml.plot_fit(fit, **x),
        "facets": lambda **x: sweep(facet="tau", **x),
        "approximation": lambda **x: ml.plot_approximation(rough, model, **x),
        "budget": lambda **x: ml.plot_contributions("propagate(a + b, a=norm(), b=norm())", **x),
        "marks": lambda **x: normal(marks=[1], title="A title " * 9, **x),
    }


@pytest.mark.slow
def test_plots_fit_a_column_alone_and_as_panels(plots):
    """One that did not fit would warn, and so fail."""
    parts = [plot(**COLUMN) for plot in plots.values()]
    whole = ml.panels(parts, columns=2)
    for figure, mm in [*((part, 85) for part in parts), (whole, 170)]:
        assert points_of(figure)[0] == approx(mm / 25.4 * 72, rel=1e-6)
        assert {size for _, size in texts_of(figure)} == {8}
        assert fonts_of(figure) == {"DejaVuSerif"}
        assert "<image" not in figure.svg
    assert [x for x, _ in texts_of(whole) if re.fullmatch(r"\(\w\)", x)] == [
        f"({letter})" for letter in "abcdef"
    ]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"width": 85}, "with its unit, such as 85mm"),
        ({"height": "85"}, "with its unit"),
        ({"width": "85000mm"}, "width must be from"),
        ({"width": "2000mm", "dpi": 2000}, "too many pixels"),
        ({"size": 0}, "size must be from"),
        ({"dpi": np.nan}, "dpi must be from"),
        ({"font": "DejaVu Serf"}, "not installed. Did you mean 'DejaVu Serif'"),
        ({"math": True, "title": r"$\foo$"}, r"title: .*Unknown symbol"),
        ({"math": True, "xlabel": "5 $"}, "xlabel: .*not closed"),
        ({"math": True, "ylabel": "$\tau$"}, "ylabel: .*backslash"),
        ({"math": True, "marks": 1, "mark_labels": ["$x^$"]}, "mark_labels: .*malformed"),
        ({"width": "85mm", "ax": own_axes(3, 2)}, "the figure is yours"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ml.MixloomError, match=message):
        normal(**options)


def test_too_small_a_figure_warns_once(tmp_path):
    with pytest.warns(ml.AccuracyWarning, match="12 by 10 mm is too small") as caught:
        figure = normal(width="12mm", height="10mm")
    assert len(caught) == 1
    figure.save(tmp_path / "later.pdf")


@pytest.mark.parametrize(
    ("font", "name"), [("monospace", "DejaVuSansMono"), ("serif", "DejaVuSerif")]
)
def test_mathematics_has_the_font_of_the_text(font, name, caplog):
    with caplog.at_level(logging.WARNING):
        assert fonts_of(normal(font=font, math=True, title=r"$\tau^2 = x$")) == {name}
    assert not caplog.records


@pytest.mark.parametrize("math", [False, True])
def test_only_the_authors_labels_are_mathematics(math):
    table = study([1]) | {"$a$": ["$b$"] * 6}
    ax = sweep(table, facet="$a$", legend_title=r"$\tau$ in \$", math=math, ax=own_axes(9, 4))
    assert ax.get_legend().get_title().get_text() == (
        r"$\tau$ in \$" if math else r"\$\tau\$ in \\$"
    )
    assert ax.get_legend().get_texts()[2].get_text() == r"cost \$ and \$"
    assert ax.get_title() == r"\$a\$ = \$b\$"


@pytest.mark.parametrize("inches", [3.3, 8])
@pytest.mark.parametrize(
    ("x", "log_x"),
    [
        ((10, 20, 25, 100, 1000, 1200), True),
        ((100, 200, 5000, 5500, 10000), False),
        ((20, 25, 30, 35, 40, 50, 60, 70, 90), True),
        (("a", "b"), None),
        ((5,), None),
    ],
)
def test_neither_bars_nor_ticks_hide_each_other(x, log_x, inches):
    table = study(x)
    table = ml.Table({name: column[table.tau == 0] for name, column in table.items()})
    ax = sweep(table, log_x=log_x, ax=own_axes(inches, 4))
    ax.figure.draw_without_rendering()
    assert ax.bbox.width > 0.55 * ax.figure.bbox.width  # whatever the legend takes
    bars = [
        (ax.transData.transform(ends[0])[0] * 72 / ax.figure.dpi, width)
        for each in ax.collections
        for ends, width in zip(each.get_segments(), each.get_linewidths(), strict=True)
    ]
    assert len(bars) == 3 * len(x)
    for (one, width), (other, other_width) in pairwise(sorted(bars)):
        assert other - one > (width + other_width) / 2
    lower, upper = ax.get_xlim()
    labels = [each for each in ax.get_xticklabels(which="both") if each.get_text()]
    boxes = [x.get_window_extent() for x in labels if lower <= x.get_position()[0] <= upper]
    assert len(boxes) >= min(len(x), 2)
    assert not any(one.overlaps(other) for one, other in combinations(boxes, 2))


def test_standard_errors_give_intervals():
    ax = ml.plot_sweep({"x": [3], "y": [10], "se": [2]}, "x", "y", error="se", ax=own_axes(4, 3))
    [bar] = ax.collections[0].get_segments()
    assert bar.ravel().tolist() == approx([3, 6.08, 3, 13.92], rel=1e-4)


@pytest.mark.parametrize(
    "place",
    [
        lambda figure: figure.subplots(1, 2, sharex=True)[0],
        lambda figure: figure.add_axes([0.1, 0.1, 0.6, 0.8]),
        lambda figure: figure.subfigures(1, 2)[1].add_subplot(),
    ],
)
def test_facets_fill_any_axes(place):
    ax = sweep(facet="tau", ax=place(figure := matplotlib.figure.Figure((9, 4))))
    figure.draw_without_rendering()
    left, right = (each.bbox for each in ax.child_axes)
    assert [left.x0, right.x1] == approx([ax.bbox.x0, ax.bbox.x1], rel=1e-9)
    assert left.x1 < right.x0


@pytest.mark.parametrize(
    "place",
    [
        lambda figure: figure.subplots(1, 2),
        lambda figure: figure,
        lambda figure: figure.add_subplot(projection="polar"),
        lambda figure: figure.add_subplot(projection="3d"),
    ],
)
def test_what_cannot_hold_facets_is_refused(place):
    with pytest.raises(ml.MixloomError, match="ax must be"):
        sweep(facet="tau", ax=place(matplotlib.figure.Figure()))


@canvas.plot
def plot_dots(ax, of: list[float], size: int = 3) -> None:
    """A plugin's plot with a `size` of its own, and its own idea of the figure's."""
    ax.plot(of, "o")
    ax.set_title(f"size {size}")
    if ax.figure.get_label() == canvas.OWN_FIGURE:
        ax.figure.set_size_inches(9, 2)


def test_a_plugins_own_argument_stays_its_own():
    assert plot_dots._figure_options == ("width", "height", "font", "math", "dpi", "format")
    assert ml.panels._figure_options == ml.plot_qq._figure_options
    figure = plot_dots([1, 2], size=500, width="3in")
    assert points_of(figure) == [216, 144]
    assert ("size 500", 12) in texts_of(ml.panels([figure]))


def test_the_options_of_panels_win():
    part = normal(title="$x$", **COLUMN)
    whole = ml.panels([part, part], 1, "A.", width="3in", height="4in", size=7, font="monospace")
    assert points_of(whole) == [216, 288]
    assert fonts_of(whole) == {"DejaVuSansMono"}
    assert {("A.", 7), ("B.", 7), ("$x$", 7)} <= set(texts_of(whole))
    assert "Oblique" not in whole.svg  # the title was no mathematics, and stays so
    for wrong, message in [
        ({"of": [whole]}, "itself made of panels"),
        ({"of": [part, 3]}, "item 2 is a int"),
        ({"of": []}, "from 1 to 26"),
        ({"of": [part], "letters": ["a", "b"]}, "one for each"),
        ({"of": [part], "letters": "none"}, "or false"),
    ]:
        with pytest.raises(ml.MixloomError, match=message):
            ml.panels(**wrong)


def test_a_recipe_keeps_the_data_that_were_drawn():
    data = np.array([0.0, 1.0, 2.0])
    figure = normal(data=data)
    copy = pickle.loads(pickle.dumps(figure))
    data += 5
    assert ml.panels([figure]).data == ml.panels([copy]).data


def test_figures_without_a_recipe(tmp_path):
    ml.save(plot_dots([1, 2]), tmp_path / "unregistered.json")
    ml.save(ml.plot_qq.__wrapped__(ml.norm(), ml.norm(), title=Path("a")), tmp_path / "odd.json")
    for name in ("unregistered.json", "odd.json"):
        assert (figure := ml.load(tmp_path / name)).recipe is None
    with pytest.warns(ml.AccuracyWarning, match="figure 1 cannot be drawn again"):
        assert "<image" in ml.panels([figure]).svg
    with pytest.raises(ml.MixloomError, match="has no PNG"):
        ml.panels([ml.load(GOLDEN / "v1/saved/comparison.json").figure])


def test_a_stored_recipe_is_drawn_again():
    whole = ml.panels([ml.load(GOLDEN / "v1-0.5/saved/figure_with_recipe.json")], letters=False)
    assert ("$n$", 7) in texts_of(whole)
    assert "DejaVuSerif-Italic" in whole.svg


@pytest.mark.slow
def test_panels_of_cached_figures(project):
    flow = """
        steps:
          left: {use: plot_distribution, of: norm(), size: 8, width: 2in, title: left}
          right: {use: plot_qq, of: t(9), against: norm()}
          both: {use: panels, of: [left, right], columns: 2, width: 6in, letters: A}
    """
    project.write("flow.yaml", flow)
    project.steps("--jobs", 2)
    fresh = (file := project.folder / "results/flow/both.svg").read_bytes()
    project.edit("flow.yaml", "letters: A", "letters: [A, B]")
    assert project.ran() == {"both"}
    assert file.read_bytes() == fresh
    assert {("left", 8), ("B", 8)} <= set(texts_of(ml.run("flow.yaml")["both"]))


@pytest.mark.slow
def test_a_third_partys_own_axes():
    @canvas.plot
    def heat(ax):
        """With a colour bar and a second scale."""
        ax.figure.colorbar(ax.pcolormesh(np.eye(3)), ax=ax)
        ax.secondary_xaxis("top")

    @canvas.plot
    def polar(ax):
        """On other axes."""
        figure = ax.figure
        ax.remove()
        figure.add_subplot(projection="polar").plot([0, 1], [1, 2])

    both = ml.panels([heat(**COLUMN), polar(title="Round", **COLUMN)], width="170mm")
    assert "Round" in both.svg  # and there was no warning


def test_long_names_stay_apart_in_a_legend():
    names = [f"Restricted maximum likelihood, Knapp-Hartung {end}" for end in ("plain", "cut")]
    table = ml.Table({"x": [1, 1_000_000], "y": [1, 2], "m": names})
    ax = ml.plot_sweep(table, "x", "y", by="m", ax=matplotlib.figure.Figure().add_subplot())
    assert [" ".join(x.get_text().split()) for x in ax.get_legend().get_texts()] == names
    assert [x.get_text() for x in ax.get_xticklabels()] == ["1", "1000000"]
