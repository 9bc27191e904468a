"""Each shipped workflow, checked against an independent value."""

import json
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import integrate, special, stats
from tests.comparing import approx

import mixloom as ml

pytestmark = pytest.mark.slow


@pytest.fixture
def run(project, root):
    return lambda name, **options: ml.run(root / "workflows" / f"{name}.yaml", out="out", **options)


def test_meta_analysis(run, root):
    results = run("meta-analysis")
    # Exact quantiles, by quadrature; they agree with R's bayesmeta 3.4.
    assert_allclose(
        results["fit"].mu.ppf([0.025, 0.5, 0.975]), [143.748, 157.898, 176.704], atol=0.03
    )
    assert_allclose(
        results["fit"].tau.ppf([0.025, 0.5, 0.975]), [1.938660, 12.888735, 39.335475], atol=1e-6
    )
    assert (
        ml.load("out/fit.json").summary
        == results["fit"].summary
        == ml.read_table("out/fit.summary.csv")
    )
    path = root / "workflows/meta-analysis.yaml"
    assert_cached_without_heavy_imports(path)
    assert ml.run(path, ["fit"], params={"tau_prior": "halfnorm(scale=5)"})["fit"].tau.median() < 8


def assert_cached_without_heavy_imports(path):
    command = [sys.executable, "-X", "importtime", "-m", "mixloom", "run", path, "--json"]
    ran = subprocess.run(command, capture_output=True, text=True, check=True)
    assert {step["status"] for step in json.loads(ran.stdout)["steps"].values()} == {"cached"}
    assert "mixloom.workflow.run.runner" in ran.stderr
    assert not any(name in ran.stderr for name in ("scipy.stats", "cvxpy", "matplotlib"))


def test_student_t(run):
    results = run("student-t")
    assert results["error"].symmetric_kl == approx(4.76e-5, rel=1e-3)
    assert_allclose(results["values"]["pdf"], stats.t.pdf([0, 1, 2], 5), rtol=2e-3)


def test_convolution(run):
    results = run("convolution")
    draws = stats.skewnorm.rvs(4, size=10**6, random_state=0) + stats.logistic.rvs(
        size=10**6, random_state=1
    )
    assert_allclose(
        results["quantiles"]["ppf"][1:4], np.quantile(draws, [0.025, 0.5, 0.975]), atol=0.02
    )
    assert results["error"].symmetric_kl < 1e-5


def test_dice_game(run):
    results = run("dice-game")
    assert_allclose(results["odds"]["pmf"] * 720, [93, 63, 43, 28, 16, 6])
    assert results["rolls"].mean() == approx(5.5, abs=0.4)


@pytest.mark.parametrize(
    ("name", "exact"),
    [
        ("negative-binomial", stats.nbinom.pmf([0, 5, 100], 3, 1 / 3)),
        ("beta-binomial", stats.betabinom.pmf([0, 6, 20], 20, 2, 5)),
    ],
)
def test_discrete_compounds(run, name, exact):
    results = run(name)
    assert_allclose(results["values"]["pmf"], exact, rtol=1e-9)
    assert results["error"].symmetric_kl < 1e-4


def test_tolerance_stack(run):
    risk = run("tolerance-stack")["risk"]
    # By Gauss-Legendre quadrature over the three parts, split at the triangle's mode.
    nodes, weights = np.polynomial.legendre.leggauss(40)
    u, w = (nodes + 1) / 2, weights / 2
    parts = [
        (19.97 + 0.06 * u, w),
        (np.append(14.96 + 0.04 * u, 15.04 - 0.04 * u), np.tile(w * u, 2)),
        (14.95 + 0.1 * u, 0.1 * w * stats.truncnorm.pdf(14.95 + 0.1 * u, -2.5, 2.5, 15, 0.02)),
    ]
    total = sum(np.ix_(*(x for x, _ in parts)))
    want = np.einsum("ijk,i,j,k", stats.norm.cdf(total, 50.15, 0.02), *(w for _, w in parts))
    assert risk["cdf"][0] == approx(want, rel=1e-9)


def test_project_schedule(run):
    results, count, random = run("project-schedule"), 4_000_000, np.random.default_rng(0)
    design, permit = random.triangular(6, 9, 16, count), random.lognormal(np.log(14), 0.35, count)
    foundations, steel = random.triangular(5, 7, 13, count), random.gamma(9, 1, count)
    frame = random.gamma(12, random.lognormal(0, 0.2, count))
    services, roads = random.gamma(20, 0.9, count), random.triangular(8, 10, 18, count)
    paths = [
        design + foundations + frame,
        design + steel + frame,
        design + services,
        permit + roads,
    ]
    weeks = np.max(paths, axis=0) + random.exponential(1.5, count)
    assert results["promise"]["sf"] == approx(np.mean(weeks > 44), rel=8e-3)
    assert results["promise"]["ppf"] == approx(np.quantile(weeks, [0.5, 0.8, 0.95]), rel=1e-3)
    assert results["penalty"]["mean"] == approx(np.maximum(weeks - 44, 0).mean(), rel=1e-2)


def test_quadratic_form(run):
    p_values = run("quadratic-form")["p_values"]["sf"]
    assert_allclose(
        p_values[[0, 1, 3]],
        [0.5064382334698132, 0.1239590741623263, 2.3751333587774937e-23],
        rtol=1e-9,
    )


def test_density_grid(run):
    results = run("density-grid")
    grid = results["grid"]
    assert_allclose(results["values"]["pdf"], [0.0344196450740677, 0.021490946115805994], rtol=1e-9)
    assert_allclose(
        grid.density[::97],
        results["joint"].pdf(np.column_stack([grid.x, grid.y])[::97]),
        atol=1e-10,
    )


def test_cauchy(run):
    results, x = run("cauchy"), np.linspace(0, 20, 500)
    assert (
        len(results["weighted"].nodes)
        < len(results["pruned"].nodes)
        < len(results["paper"].nodes)
        == 136
    )
    for name in ("paper", "pruned", "weighted"):
        assert (
            np.abs(results[name].pdf(x) - stats.cauchy.pdf(x)).max()
            < results[name].guarantee.bound
            < 0.03
        )


def test_unmix_examples(run):
    fit = run("unmix-two-scales")["fit"]
    assert ml.divergence("mixture(norm(0, [1, 4]))", fit).kolmogorov < 0.02
    with pytest.warns(ml.AccuracyWarning, match="paper: Weight"):
        assert run("unmix-cauchy")["unaided"].cdf_gap < 0.03


@pytest.mark.filterwarnings("ignore:.*piles up at the smallest")
def test_dax(run):
    results = run("dax")
    returns = np.diff(np.log(results["prices"].close))
    assert np.sum(returns == 0) == 73
    for fit in (results["squares"], results["likelihood"], ml.npmle(returns, centre=False)):
        assert fit.nodes[fit.weights > 0].min() > returns.std() / 20
        assert fit.std() == approx(returns.std(), rel=0.05)
    draws = results["likelihood"].rvs((400_000, 10), 0).sum(axis=1)
    assert results["risk"]["ppf"] == approx(np.quantile(draws, 0.01), rel=0.01)


def test_prior_sensitivity(run, project, root):
    table = run("prior-sensitivity")["sensitivity"]
    assert np.all(np.diff(table.mu_sd) > 0)
    # The widest prior is nearly flat.
    assert table.mu_median[-1] == approx(157.898, abs=0.1)
    # A sweep prints its table, and not its instances.
    printed = project.call("run", root / "workflows/prior-sensitivity.yaml").stdout
    assert "fit[scale=5]" not in printed
    assert "157.8" in printed


def test_odds_ratios(run):
    results = run("odds-ratios", params={"tau_prior": "point(0)"})
    common_effect = np.exp(-0.436139076136)  # from R's metafor
    assert results["odds_ratios"]["median"][0] == approx(common_effect, rel=1e-10)
    ax = ml.plot_forest(results["fit"], ratio=True, ax=Figure().add_subplot())
    assert ax.get_xscale() == "log"
    assert f"{common_effect:.3f} [" in " ".join(text.get_text() for text in ax.texts)


def posterior_by_quadrature(y, se, design):
    """The means of a regression's coefficients, under a half-normal(0.5) prior for tau."""

    def weighted(tau):
        w = 1 / (se**2 + tau**2)
        precision = design.T @ (w[:, None] * design)
        beta = np.linalg.solve(precision, design.T @ (w * y))
        misfit = w @ (y - design @ beta) ** 2 + (tau / 0.5) ** 2
        return np.sqrt(w.prod() / np.linalg.det(precision) * np.exp(-misfit)) * np.append(1, beta)

    total = integrate.quad_vec(weighted, 0, 6, epsrel=1e-11)[0]
    return total[1:] / total[0]


def test_subgroups(run):
    results = run("subgroups")
    trials, y, se = results["trials"], results["effects"].y, results["effects"].se
    for table, column, keeps in (
        (results["subgroups"], "allocation", lambda label: trials.allocation == label),
        (results["leave_one_out"], "left_out", lambda label: trials.trial != label),
    ):
        for label, mean in zip(table[column], table.mean, strict=True):
            rows = keeps(label)
            want = posterior_by_quadrature(y[rows], se[rows], np.ones((rows.sum(), 1)))
            assert mean == approx(want[0], rel=1e-7)
    assert (list(results["subgroups"].trials), len(results["leave_one_out"].mean)) == (
        [2, 7, 4],
        13,
    )
    coded = [trials.allocation == "random", trials.allocation == "systematic"]
    want = posterior_by_quadrature(y, se, np.column_stack([np.ones(13), *coded, trials.latitude]))
    coefficients = results["moderators"].coefficients
    assert list(coefficients)[1:3] == ["allocation=random", "allocation=systematic"]
    assert_allclose([law.mean() for law in coefficients.values()], want, rtol=1e-7)


def test_insurance_layer(run):
    results, random = run("insurance-layer"), np.random.default_rng(0)
    counts = random.poisson(20 * stats.lognorm.sf(50, 2), 10**6)
    claims = stats.lognorm.isf(random.random(counts.sum()) * stats.lognorm.sf(50, 2), 2)
    years = np.bincount(np.repeat(np.arange(10**6), counts), np.minimum(claims - 50, 200), 10**6)
    assert results["risk"]["pmf"] == approx(np.exp(-20 * stats.lognorm.sf(50, 2)))
    assert_allclose(results["risk"]["ppf"], np.quantile(years, [0.99, 0.995]), rtol=0.01)
    assert results["stop_loss"]["mean"] == approx((years - 200).clip(0).mean(), rel=0.03)


def test_uncertainty_budget(run):
    results = run("uncertainty-budget")
    assert_allclose(results["result"]["interval"], [1.0844333, 1.3835667], atol=1e-7)
    assert results["result"]["std"] == approx(0.0754797, abs=1e-7)
    share = results["deviation"].contributions.total[0]
    assert share == approx((0.05 / 0.0754797) ** 2, abs=0.005)


def test_old_faithful(run):
    results = run("old-faithful")
    assert 272 * results["waiting"].log_likelihood == approx(-1034.001750, abs=1e-6)
    assert 272 * results["both"].log_likelihood >= -1126.326


def test_many_estimates(run):
    results = run("many-estimates")
    rows, truth = ml.read_table("out/shrunk.by_row.csv"), results["effects"]
    assert np.mean((rows["mean"] - truth) ** 2) < np.mean((rows.value - truth) ** 2) / 2
    assert np.mean((rows.lower <= truth) & (truth <= rows.upper)) == approx(0.95, abs=0.02)
    assert results["claims"].signs_wrong[0] <= 0.05 * results["claims"].signs_called[0] > 5


def test_claim_counts(run):
    results = run("claim-counts")
    table, chances = results["experience"], results["counts"].pmf(np.arange(9))
    assert table.policies @ np.log(chances[:8]) == approx(-5340.7034643, abs=1e-6)
    assert_allclose(table.rate, np.arange(1, 9) * chances[1:] / chances[:8])  # Robbins's formula


def test_historical_controls(run):
    """The published figures rest on two betas fitted to draws, so they are close and not equal."""
    results = run("historical-controls")
    assert results["predicted"].ppf(0.975) == approx(0.47144, abs=5e-6)
    assert results["worth"] == approx(25.731, abs=0.2)
    assert results["verdict"]["sf"] == approx(0.9913233, abs=2e-4)


def test_operating_characteristics(run):
    table = run("operating-characteristics")["chances"]
    published = [0.00074438, 0.01650682, 0.06057186, 0.13351731, 0.26098226, 0.44880171]
    assert_allclose(table.no_effect[:6], published, rtol=1e-5)
    published = [0.81516688, 0.87205913, 0.93190921, 0.97869987, 0.99684025, 0.99993421]
    assert_allclose(table.effect_of_30_points[:6], published, rtol=1e-8)
    # With the robust prior, by the midpoint rule over the control rate.
    p, c, t = (np.arange(4000) + 0.5) / 4000, np.arange(21)[:, None], np.arange(41)[:, None]
    posterior = (stats.beta.pdf(p, 4, 16) + 1) * stats.binom.pmf(c, 20, p)
    better = posterior / posterior.sum(axis=1, keepdims=True) @ stats.beta.sf(p, 1 + t, 41 - t).T
    chance = stats.binom.pmf(c.T, 20, 0.5) @ (better > 0.975) @ stats.binom.pmf(t, 40, 0.5)
    assert table.no_effect[10] == approx(chance.item(), rel=1e-9)


def test_coverage_study(run):
    results = run("coverage-study", params={"times": 2})
    rows, summary = results["all"], results["summary"]
    assert (len(rows.lower), len(summary.width)) == (6 * 2 * 3, 6 * 3)
    narrow, wide = summary.width[0::3], summary.width[1::3]
    assert np.all((summary.monte_carlo_error > 0.1) & (summary.replicates == 2))
    # No interval is shorter than that of a common effect, and a wider prior widens it.
    assert np.all((2 * 1.96 * 0.3 / np.sqrt(summary.k[::3]) < narrow) & (narrow < wide))


def test_unmix_study(run):
    summary = run("unmix-study", params={"times": 2})["summary"]
    # Each beats the 99% bound of Dvoretzky, Kiefer and Wolfowitz for the empirical cdf.
    assert np.all(summary.average < 1.63 / np.sqrt(summary.n))
    assert list(summary.method[:3]) == ["paper", "unmix", "npmle"]


def test_large_claims(run):
    results = run("large-claims", params={"claims_a_year": 1})
    fit, x = results["fit"], np.linspace(10, 30, 401)
    laws = stats.lognorm(fit.draws.s[:, None], scale=np.exp(fit.draws.m[:, None]))
    best = stats.lognorm(fit.parameters["s"], scale=np.exp(fit.parameters["m"]))
    want = [integrate.simpson(each.sf(x) / each.sf(1), x=x).mean() for each in (best, laws)]
    assert_allclose(results["price"].expected_loss, want, rtol=1e-8)
    assert np.all(
        (fit.estimates.lower < [np.log(0.5), 1.5]) & (fit.estimates.upper > [np.log(0.5), 1.5])
    )


def test_herd_effects(run):
    results = run("herd-effects")
    table = results["fit"].estimates
    assert np.log(table.estimate[5]) == approx(-0.991407, rel=1e-5)  # as in R's lme4
    assert [table.lower[4], table.upper[4]] == approx([0.3488, 1.1113], rel=1e-3)
    assert results["models"].name[results["models"].aic.argmin()] == "both"
    assert results["period_matters"].p_value < 1e-4
    assert ml.read_table("out/fit.latents.csv").group.tolist() == list(range(1, 16))


def test_two_lines(run):
    results = run("two-lines", params={"replicates": 9})
    assert results["test"].statistic == approx(2 * (77.946215 - 66.93977), rel=1e-6)
    assert results["test"].p_value <= 0.2


def test_paper(run):
    results = run("paper", params={"times": 4}, trust=True)
    rows, summary = results["all"], results["summary"]
    assert set(summary.replicates) == {4}
    assert f"{summary.width[0]:.3f}" in Path("out/table.tex").read_text()
    assert "\\newcommand{\\replicates}{4}" in Path("out/numbers.tex").read_text()
    width = re.search(rb"/MediaBox \[ 0 0 ([\d.]+)", Path("out/figure.pdf").read_bytes())[1]
    assert float(width) == approx(160 / 25.4 * 72, rel=1e-6)
    # With equal standard errors, both intervals are centred on the plain mean.
    centres = (rows.lower + rows.upper) / 2
    assert_allclose(centres[rows.method == "Bayes"], centres[rows.method != "Bayes"], rtol=1e-6)


def test_the_papers_rival(root):
    y, script = np.array([0.1, 0.9, -0.7, 1.4]), root / "workflows/parts/paper.py"
    run = [sys.executable, str(script), "{input}", "{output}"]
    found = ml.command(run, ml.Table({"y": y, "se": [0.3] * 4}))
    # With equal standard errors, it is the normal interval with the sample's variance.
    want = stats.norm.interval(0.95, y.mean(), stats.sem(y))
    assert [found.lower[0], found.upper[0]] == approx(list(want), rel=1e-12)


def test_bioassay(run):
    results = run("bioassay")
    # By the trapezoidal rule, in the slope and the LD50.
    b, ld50 = np.linspace(0, 60, 601)[:, None], np.linspace(-4, 4, 2001)
    chances = special.expit(b[..., None] * (np.array([-0.86, -0.3, -0.05, 0.73]) - ld50[:, None]))
    density = stats.binom.pmf([0, 1, 3, 5], 5, chances).prod(axis=2) * b
    density = (density * stats.norm.pdf(b * ld50, 0, 5) * stats.norm.pdf(b, 0, 10)).sum(axis=0)
    cdf = integrate.cumulative_trapezoid(density, initial=0)
    want = np.interp([0.025, 0.5, 0.975], cdf / cdf[-1], ld50)
    assert_allclose(results["ld50_quantiles"]["ppf"], want, atol=3e-4)
    assert set(run("bioassay").status.values()) == {"cached"}
