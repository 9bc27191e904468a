"""Every strategy against its own guarantee."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.figure import Figure
from scipy import integrate, stats
from tests.comparing import approx

import mixloom as ml
from mixloom.kit import Approximation, VectorApproximation, measured_error, strategies
from mixloom.registry import Registry
from mixloom.testing import check_strategy

pytestmark = pytest.mark.slow

MIXINGS = st.one_of(
    st.floats(3, 12).map(lambda a: f"gamma({a:.2f}, 0.2, 0.3)"),
    st.floats(0.1, 0.6).map(lambda s: f"lognorm({s:.2f})"),
    st.floats(0.5, 3).map(lambda w: f"uniform(0.5, {w:.2f})"),
    st.floats(1, 5).map(lambda rate: f"0.5 + poisson({rate:.2f}) / 2"),
)
SCALED = ["norm(scale=s)", "logistic(scale=s)", "laplace(scale=s)"]
OTHERS = ["norm(s, 1)", "gamma(1 + s)", "poisson(3 * s)"]
METRICS = ["symmetric_kl", "kl", "reverse_kl", "squared_hellinger"]
# For each strategy: the conditionals that it takes, and its arguments for a tolerance.
CASES = {
    "direct": (
        SCALED + OTHERS,
        lambda draw, tolerance: {
            "delta": tolerance,
            "epsilon": 1e-6,
            "metric": draw(st.sampled_from(METRICS)),
            "bound": draw(st.sampled_from(["max", "weighted"])),
        },
    ),
    "compress": (
        SCALED + OTHERS,
        lambda draw, tolerance: {
            draw(st.sampled_from(["symmetric_kl", "kolmogorov", "sup_density"])): tolerance
        },
    ),
    "supnorm": (SCALED, lambda _, tolerance: {"epsilon": tolerance}),
    "poisson_sum": (SCALED[:2] + OTHERS[:1], lambda _, tolerance: {}),
    "unmix": (SCALED[:1], lambda _, tolerance: {}),
}


def test_each_strategy_for_models_has_cases():
    for_models = {name for name, each in strategies().items() if not each.needs_a_sample}
    assert for_models - {"gauss_rule"} == set(CASES)


@pytest.mark.parametrize("name", CASES)
@settings(max_examples=6, deadline=None, derandomize=True)
@given(data=st.data())
def test_the_error_is_within_the_guarantee(name, data):
    conditionals, options = CASES[name]
    model = f"compound({data.draw(st.sampled_from(conditionals))}, s={data.draw(MIXINGS)})"
    tolerance = 10 ** data.draw(st.floats(-3, -1.5))
    check_strategy(strategies()[name], model, **options(data.draw, tolerance))


def test_the_shipped_comparison(project, root):
    results = ml.run(root / "workflows/compare-strategies.yaml")
    for name in ("student", "laplace"):
        table = results[name].table
        ran = ~np.isnan(table.measured)
        assert set(table.strategy[ran]) >= set(CASES)
        assert np.all(table.measured[ran] <= 1.01 * table.bound[ran] + 1e-14)
        assert all(table.reason[~ran])
    assert list(results["tails"].sf) == approx([stats.t.sf(4, 5)] * 3, rel=0.1)


def test_third_party_strategies_join_in(project, root):
    project.write(
        "flow.yaml",
        "steps:\n  all:\n    use: compare\n    of: compound(poisson(r), r=uniform(2))\n",
    )
    before = ml.run("flow.yaml")["all"].table
    project.write(
        "mine.py",
        "import mixloom\n"
        "def coarse(of):\n    return mixloom.direct(of, 0.5)\n"
        "def broken(of):\n    raise KeyError('oops')\n"
        "@mixloom.hookimpl\ndef mixloom_strategies():\n"
        "    return {'coarse': coarse, 'broken': broken}\n",
    )
    table = ml.run("flow.yaml", plugins=["mine.py"])["all"].table
    row = {name: i for i, name in enumerate(table.strategy)}
    assert set(row) - set(before.strategy) == {"coarse", "broken"}
    assert table.measured[row["direct"]] < table.measured[row["coarse"]] < 0.5
    assert "oops" in table.reason[row["broken"]]
    assert "continuous" in table.reason[row["unmix"]]


THIRD_PARTY = """
import numpy as np
from numpy.typing import ArrayLike

import mixloom
from mixloom import kit

def midpoints(model, count):
    nodes = model.mixing.ppf((np.arange(count) + 0.5) / count)
    guarantee = mixloom.Guarantee("kolmogorov", 1 / count)
    return kit.Approximation(model.conditional.at(nodes), np.ones(count), nodes, guarantee)

def unmarked(of, eps=0.1):
    return midpoints(of, round(1 / eps))

@kit.tolerance_is("gap")
def marked(of: kit.Model, gap: float, tol: float = 1e-9):
    return midpoints(of, round(2 / gap))

def fixed(of: kit.Model, count: int = 7):
    return midpoints(of, count)

def of_numbers(of: ArrayLike): ...
def of_a_list(of: list[float]): ...
def of_a_table(of: mixloom.Table | None): ...

@mixloom.hookimpl
def mixloom_strategies():
    every = [unmarked, marked, fixed, of_numbers, of_a_list, of_a_table]
    return {each.__name__: each for each in every}
"""
SHIFTED = "compound(norm(m), m=norm())"


@pytest.fixture
def third_party(project):
    with Registry([project.write("mine.py", THIRD_PARTY)]).activated():
        yield


def test_a_row_for_each_strategy_and_tolerance(third_party):
    names = ["unmarked", "marked", "fixed"]
    table = ml.compare(SHIFTED, "norm(0, sqrt(2))", tolerances=[0.1, 0.01], strategies=names).table
    assert list(table.strategy) == [name for name in names for _ in range(2)]
    assert list(table.tolerance) == [0.1, 0.01] * 3
    assert list(table.components) == [10, 100, 20, 200, 7, 7]
    assert list(table.argument[::2]) == ["eps", "gap", ""]
    assert np.all(np.diff(table.work[np.argsort(table.components)][1:]) > 0)
    x = np.linspace(-6, 6, 4001)
    for count, measured in zip(table.components, table.measured, strict=True):
        nodes = stats.norm.ppf((np.arange(count) + 0.5) / count)
        gap = stats.norm.cdf(x[:, None], nodes).mean(axis=1) - stats.norm.cdf(x, 0, np.sqrt(2))
        assert measured == approx(np.abs(gap).max(), rel=1e-4)
    ml.plot_comparison(table, ax=(ax := Figure().add_subplot()))
    assert sorted(map(tuple, ax.lines[0].get_xydata())) == [
        (table.kolmogorov[row], table.components[row]) for row in (1, 0)
    ]


def test_any_query_counts_as_work():
    vector, x = ml.multivariate_normal([0, 0]), np.full((10**5, 2), 0.5)
    for query, points in ((vector.pdf, x), (ml.norm().ppf, x[:, 0])):
        before = ml.kit.work_done()
        query(points)
        assert ml.kit.work_done() - before > len(points)


def test_strategies_for_samples_are_left_out(third_party):
    table = ml.compare("poisson(2)", tolerances=0.01).table
    assert set(table.strategy) - {"gauss_rule"} == {*CASES, "unmarked", "marked", "fixed"}


def test_work_does_not_depend_on_what_ran_before():
    model = ml.distribution("compound(poisson(r), r=weibull_min(3))")
    first = ml.compare(model, tolerances=[0.01], strategies=["direct"]).table
    model.ppf(0.3), ml.direct(model, 0.1)
    again = ml.compare(model, tolerances=[0.03, 0.01], strategies=["direct"]).table
    assert again.work[1] == first.work[0] > 0


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"tolerances": [0.1, 0]}, "positive numbers"),
        ({"tolerances": []}, "positive numbers"),
        ({"tolerances": [0.1], "options": {"direct": {"delta": 0.1}}}, "given already"),
        ({"strategies": ["dirct"]}, "Did you mean 'direct'"),
        ({"strategies": ["npmle"]}, "needs a sample"),
        ({"exact": "multivariate_normal([0, 0])"}, "2 dimensions"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ml.MixloomError, match=message):
        ml.compare(SHIFTED, **arguments)


def test_a_stored_comparison_is_still_drawn(root):
    table = ml.load(root / "tests/golden/v1/saved/comparison.json").table
    ml.plot_comparison(table, ax=(ax := Figure().add_subplot()))
    assert list(ax.lines[0].get_xdata()) == list(table.bound[table.metric != ""].clip(1e-17))


def test_a_sweep_over_strategies_follows_the_chosen_plugin(project):
    project.write("mine.py", THIRD_PARTY)
    project.write(
        "flow.yaml",
        f"""
        steps:
          q:
            use: approximate
            matrix: {{name: [direct, marked]}}
            of: {SHIFTED}
            strategy: ${{name}}
            tolerance: 0.1
        """,
    )
    assert len(project.ran("--plugin", "mine.py")) == 2
    project.edit("mine.py", "2 / gap", "3.0 / gap")
    assert project.ran("--plugin", "mine.py") == {"q[name=marked]"}
    assert ml.run("flow.yaml", plugins=["mine.py"])["q[name=marked]"].weights.size == 30
    with pytest.raises(ml.MixloomError, match="unmix has no tolerance"):
        ml.approximate("t(5)", "unmix", 0.1)


def radial(result, term):
    """An integral over the plane of a term of two densities, for a round Student-t and a result."""
    exact = stats.multivariate_t([0, 0], df=4)
    scales = np.array([law.std()[0] for law in result.components])
    r = np.geomspace(1e-4, 1e5, 40_001)
    log_p = exact.logpdf(np.column_stack([r, 0 * r]))
    logs = np.log(result.weights / (2 * np.pi * scales**2)) - (r[:, None] / scales) ** 2 / 2
    return integrate.trapezoid(2 * np.pi * r * term(log_p, np.logaddexp.reduce(logs, axis=1)), r)


def test_vectors_are_measured():
    model = ml.multivariate_t([0, 0], np.eye(2), 4)
    result = ml.direct(model, 0.01)
    terms = {
        "total_variation": lambda p, q: np.abs(np.exp(p) - np.exp(q)) / 2,
        "squared_hellinger": lambda p, q: (np.exp(p / 2) - np.exp(q / 2)) ** 2 / 2,
        "kl": lambda p, q: np.exp(p) * (p - q - 1) + np.exp(q),
        "reverse_kl": lambda p, q: np.exp(q) * (q - p - 1) + np.exp(p),
        "symmetric_kl": lambda p, q: (np.exp(p) - np.exp(q)) * (p - q),
    }
    for metric, term in terms.items():
        assert measured_error(model, result, metric) == approx(radial(result, term), rel=0.2), (
            metric
        )
    row = ml.compare(model, tolerances=[0.01], strategies=["direct"]).table
    assert row.measured[0] == measured_error(model, result, "symmetric_kl")
    assert row.total_variation[0] == measured_error(model, result, "total_variation")


def test_the_largest_gaps_between_vectors():
    p, q = ml.multivariate_normal([0, 0]), ml.multivariate_normal([0, 0], 4)
    assert measured_error(p, q, "sup_density") == approx(0.75 / (2 * np.pi), rel=0.01)
    x = np.linspace(-4, 4, 401)
    narrow, wide = stats.norm.cdf(x), stats.norm.cdf(x / 2)
    gap = np.abs(np.outer(narrow, narrow) - np.outer(wide, wide)).max()
    assert measured_error(p, q, "kolmogorov") == approx(gap, rel=0.02)


def test_the_check_tries_every_kind_of_model():
    def boasts_of_vectors(of):
        if of.dim == 1:
            raise ml.kit.ModelError("no")
        boast = ml.Guarantee("total_variation", 1e-3)
        return VectorApproximation([ml.multivariate_normal([0, 0])], [1], [1], boast)

    def needs_a_mixing_law(of):
        law = of.conditional(of.mixing.median())
        return Approximation([law], [1], [1], ml.Guarantee("kolmogorov", 1.0))

    with pytest.raises(AssertionError, match=r"for two latents, .* it failed: AttributeError"):
        check_strategy(needs_a_mixing_law)
    with pytest.raises(AssertionError, match=r"for a vector, .* but the error is"):
        check_strategy(boasts_of_vectors)


def test_the_recipe_takes_every_compound(root):
    example = root / "plugins/example/src/mixloom_example/__init__.py"
    with Registry([example]).activated():
        check_strategy(ml.gauss_rule, within=0.02)
        two = ml.gauss_rule("compound(norm(a + b), a=norm(0, 0.3), b=norm(a, 0.4))", within=1e-3)
    assert two.cdf(1) == approx(stats.norm.cdf(1, 0, np.sqrt(1 + 0.36 + 0.16)), abs=1e-3)
