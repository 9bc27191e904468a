"""What comes up around the main call, in a practitioner's whole job."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import stats
from tests.comparing import approx

import mixloom as ml

pytestmark = pytest.mark.slow

LAYER = "clip(iid_sum(clip(lognorm(1) - 1, 0, 5), poisson(3)) - 1, 0, 9)"


def axes():
    return Figure().add_subplot()


@pytest.mark.parametrize("model", [f"0.5*{LAYER}", "1 - exp(maximum(t(4), 0))"])
def test_a_multiple_of_a_mixed_law_is_stored(model, tmp_path):
    ml.save(law := ml.distribution(model), tmp_path / "law.json")
    assert ml.load(tmp_path / "law.json").cdf(law.median()) == approx(0.5, rel=1e-9)


def test_claims_less_a_deductible_stay_on_their_lattice():
    claims = np.array([120.5, 260.1, 300.7, 410.3, 777.7, 1500.2])
    year = ml.iid_sum(ml.clip(ml.empirical(claims) - 250, 0, 750), ml.poisson(30))
    tenths = ml.empirical((10 * claims - 2500).round().clip(0, 7500))
    assert year.sf(12_000.05) == approx(ml.iid_sum(tenths, ml.poisson(30)).sf(120_000), 1e-8)


def test_a_random_sum_of_differences_with_a_layer():
    law = ml.distribution("iid_sum(pareto(2) - clip(pareto(2) - 2, 0, 5), poisson(3))")
    assert law.cdf(10) == approx((law.rvs(10**5, 0) <= 10).mean(), abs=4e-3)


def test_a_place_keeps_the_digits_of_its_spread():
    [[*_, mean]] = ml.evaluate("norm(100000.001234, 0.00007)", mean=True).rows()
    assert mean.startswith("100000.00123")
    rough = ml.direct("compound(norm(m, 0.1), m=norm(136.306, 0.03))")
    [[*_, median]] = ml.evaluate(rough, median=True).rows()
    assert median.startswith("136.3")
    assert "1000.0024" in ml.Table({"x": [1000.0011, 1000.0024]})._repr_html_()


@pytest.mark.parametrize("seed", range(4))
def test_nulls_get_no_sure_sign(seed):
    random = np.random.default_rng(seed)
    truth = np.append(np.zeros(320), random.normal(3, 1, 80))
    called = ml.npmle(truth + random.normal(size=400), se=1, kernel="location").lfsr < 0.05
    assert called[:320].sum() <= 3
    assert called[320:].sum() > 25


def test_a_fit_knows_its_columns(root):
    frame = pd.read_csv(root / "workflows/data/old-faithful.csv")
    fit = ml.fit_mixture(frame, count=2)
    assert_allclose(fit.memberships(frame[["waiting", "eruptions"]]), fit.memberships(frame))
    assert_allclose(fit.table.weight, fit.weights)
    with pytest.raises(ml.MixloomError, match="waiting"):
        fit.memberships(frame.rename(columns={"waiting": "height"}))


def test_weights_that_add_up_to_one_warn():
    x = np.random.default_rng(0).normal(size=50)
    with pytest.warns(ml.AccuracyWarning, match="add up to 1,"):
        ml.fit_mixture(x, count=1, frequencies=np.full(50, 0.02))


def test_censored_rows_in_memberships_and_plots():
    random = np.random.default_rng(0)
    lives, ends = random.normal([0, 4], 1, (100, 2)).ravel(), random.uniform(0, 8, 200)
    x, upper = np.minimum(lives, ends), np.where(lives > ends, np.inf, lives)
    fit = ml.fit_mixture(lives, count=2)
    shares = fit.weights * [each.sf(1.5) for each in fit.components]
    assert_allclose(fit.memberships([1.5], upper=[np.inf])[0], shares / shares.sum())
    at, drawn = ml.plot_distribution(fit, "sf", x, upper=upper, ax=axes()).lines[0].get_data()
    peer = stats.ecdf(stats.CensoredData.right_censored(x, lives > ends))
    assert_allclose(drawn, peer.sf.evaluate(at), atol=1e-12)


def test_plots_of_true_values():
    y = np.random.default_rng(0).normal(size=200)
    fit = ml.npmle(y, se=0.7, kernel="location")
    [histogram] = ml.plot_distribution(fit, data=y, limits=[-5, 5], ax=axes()).patches
    assert histogram.get_data().values.sum() == approx(1)
    assert ml.plot_mixing(fit, ax=axes()).get_xlabel() == "true value"


def test_a_density_is_not_drawn_on_its_jumps():
    law = ml.mixture("uniform([0, 1])")
    ax = ml.plot_distribution(law, limits=[0, 2], components=False, ax=axes())
    assert ax.lines[0].get_ydata().max() == approx(0.5)


def test_a_forest_plot_keeps_to_its_panel():
    fit = ml.meta_analysis([1, 2, 3], [1, 1, 1], "halfnorm()", labels=["A long name, 2020"] * 3)
    left, right = (figure := Figure(figsize=(10, 4))).subplots(1, 2)
    ml.plot_forest(fit, ax=right)
    figure.tight_layout()
    assert left.get_tightbbox().x1 < right.get_tightbbox().x0


def test_rates_are_not_shown_as_proportions():
    fit = ml.meta_counts([45, 88], exposure=[52, 80], mu_prior="norm()", tau_prior="point(0.2)")
    with pytest.raises(ml.MixloomError, match="its scale is rate"):
        ml.plot_forest(fit, scale="proportion")


PANDAS_STEP = """
    import pandas as pd
    import mixloom

    def day(n: int, column: str = "n") -> pd.DataFrame:
        frame = pd.DataFrame({"n": [n, n], "day": pd.Timestamp(2025, 1, n)})
        return frame[[column, "day"]]

    @mixloom.hookimpl
    def mixloom_steps():
        return {"day": day}
"""


def test_a_sweep_of_frames_and_pictures(project):
    project.write("mine.py", PANDAS_STEP)
    project.write(
        "flow.yaml",
        """
        steps:
          days: {use: day, matrix: {site: [1, 2, 3]}, n: site}
          all: {use: collect, of: days}
          picture:
            heading: The law of ${site}
            use: plot_distribution
            of: poisson(days.n[0])
            beside: {other: poisson(2)}
        """,
    )
    result = project.steps("--plugin", "mine.py", "--report")["all"]["result"]
    assert (result["n"], result["day"][0]) == ([1, 1, 2, 2, 3, 3], "2025-01-01")
    page = (project.folder / "results/flow/report.html").read_text("utf-8")
    assert "The law of each site" in page
    assert page.count('class="instance" open') == 3


def test_an_error_in_pandas_names_the_users_line(project):
    project.write("mine.py", PANDAS_STEP)
    project.write("flow.yaml", "steps: {a: {use: day, n: 1, column: missing}}")
    assert "(mine.py:" in project.call("run", "--plugin", "mine.py").output
