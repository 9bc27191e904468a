"""Every strategy against its own guarantee."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mixloom as ml
from mixloom.kit import strategies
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
    for_samples = {"npmle", "fit_mixture", "fit_model"}
    assert set(strategies()) - set(CASES) <= for_samples | {"gauss_rule"}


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


def test_third_party_strategies_join_in(project, root):
    project.write(
        "flow.yaml", "steps:\n  all:\n    use: compare\n    of: compound(poisson(r), r=gamma(3))\n"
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
    assert "scale" in table.reason[row["supnorm"]]
