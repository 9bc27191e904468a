import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from tests.comparing import approx

import mixloom as ml

# Velocities in km/s, from Postman, Huchra and Geller (1986), as in Roeder (1990), JASA 85:617.
GALAXIES = np.fromstring(
    "9172 9350 9483 9558 9775 10227 10406 16084 16170 18419 18552 18600 18927 19052 19070 19330 "
    "19343 19349 19440 19473 19529 19541 19547 19663 19846 19856 19863 19914 19918 19973 19989 "
    "20166 20175 20179 20196 20215 20221 20415 20629 20795 20821 20846 20875 20986 21137 21492 "
    "21701 21814 21921 21960 22185 22209 22242 22249 22314 22374 22495 22746 22747 22888 22914 "
    "23206 23241 23263 23484 23538 23542 23666 23706 23711 24129 24285 24289 24366 24717 24990 "
    "25633 26690 26995 32065 32789 34279",
    sep=" ",
)


@pytest.fixture
def geyser(root):
    return ml.read_table(root / "workflows/data/old-faithful.csv")


def test_old_faithful(geyser):
    fit = ml.fit_mixture(geyser.waiting)
    assert 272 * fit.log_likelihood == approx(-1034.001750, abs=1e-6)
    assert_allclose(
        fit.estimates.estimate,
        [0.360886, 54.61486, 5.87122, 0.639114, 80.09107, 5.86773],
        atol=1e-5,
    )
    assert fit.bic == approx(2 * 1034.00175 + 5 * np.log(272)) == fit.candidates.bic.min()
    assert_allclose(fit.memberships(geyser.waiting).mean(axis=0), fit.weights, atol=1e-7)
    assert pickle.loads(pickle.dumps(fit)).estimates == fit.estimates


@pytest.mark.parametrize(
    ("covariance", "count", "least"),
    [("shared", 3, -1126.326), ("full", 2, -1130.2640), ("diagonal", 2, -1147.8064)],
)
def test_in_the_plane(geyser, covariance, count, least):
    fit, points = (
        ml.fit_mixture(geyser, count=count, covariance=covariance),
        np.transpose(list(geyser.values())),
    )
    density = sum(
        w * stats.multivariate_normal.pdf(points, c.mean(), c.cov())
        for w, c in zip(fit.weights, fit.components, strict=True)
    )
    assert np.log(density).sum() == approx(272 * fit.log_likelihood)
    assert np.log(density).sum() > least - 1e-4
    assert fit.memberships(geyser).shape == (272, count)


@settings(max_examples=8)
@given(st.integers(0, 1000), st.floats(-200, 200), st.floats(-1e3, 1e3))
@pytest.mark.slow
def test_the_best_optimum_in_any_units_from_any_seed(seed, decades, shift):
    unit = 10.0**decades
    fit = ml.fit_mixture((GALAXIES + shift) * unit, count=[3, 4], seed=seed)
    assert_allclose(
        82 * (fit.candidates.log_likelihood + np.log(unit)), [-769.6152, -763.2874], atol=1e-3
    )


@pytest.mark.parametrize(
    ("model", "size", "fixed"),
    [
        ("norm([0, 3, 7], [1, 0.7, 2])", 100_000, None),
        ("gamma([2, 30], scale=[1, 0.5])", 2000, None),
        ("lognorm([0.5, 0.3, 1], scale=[1e-3, 1, 1e3])", 20_000, None),
        ("poisson([1, 8, 1e5])", 500, None),
        ("t(3, [0, 6])", 500, None),
        ("laplace([0, 6])", 300, None),
        ("beta([0.5, 20], [3, 10])", 500, None),
        ("binom(20, [0.1, 0.6])", 500, {"n": 20}),
        ("genextreme([0.2, -0.2], [0, 10])", 200, None),
    ],
)
def test_no_fit_is_worse_than_the_truth(model, size, fixed):
    truth = ml.mixture(model)
    x, count = truth.rvs(size, 1), truth.weights.size
    fit = ml.fit_mixture(x, model.partition("(")[0], count, fixed=fixed)
    ours, true = ((law.logpmf if law.has_atoms else law.logpdf)(x).sum() for law in (fit, truth))
    assert ours == approx(size * fit.log_likelihood)
    assert true < ours < true + 15


def test_standard_errors_of_one_normal():
    x = np.random.default_rng(0).normal(5, 2, 5000)
    errors = ml.fit_mixture(x, count=1).estimates.se
    assert_allclose(errors, [0, x.std() / 5000**0.5, x.std() / 100], rtol=1e-6)


def test_frequencies_are_repeats(geyser):
    values, counts = np.unique(geyser.waiting, return_counts=True)
    weighted = ml.fit_mixture(values, count=2, frequencies=counts)
    assert weighted.bic == approx(ml.fit_mixture(geyser.waiting, count=2).bic, abs=1e-8)


def test_censored_and_binned_data():
    x = np.random.default_rng(0).exponential(3, 400)
    fit = ml.fit_mixture(x.clip(max=4), "expon", 1, upper=np.where(x > 4, np.inf, x))
    assert fit.mean() == approx(x.clip(max=4).sum() / (x <= 4).sum(), rel=1e-6)
    truth, edges = ml.mixture("norm([0, 4], [1, 0.5])", [3, 1]), np.r_[-np.inf, -2:7, np.inf]
    fit = ml.fit_mixture(
        edges[:-1], count=2, upper=edges[1:], frequencies=1000 * np.diff(truth.cdf(edges))
    )
    assert_allclose(fit.estimates.estimate, [0.75, 0, 1, 0.25, 4, 0.5], atol=1e-4)


def test_a_plugins_family(project):
    project.write(
        "mine.py",
        """
        import numpy as np
        import mixloom

        class Slope(mixloom.Family):
            shapes = {"a": mixloom.kit.POSITIVE}

            def support(self, a):
                return 0.0, 1.0

            def logpdf(self, z, a):
                return np.log(a) + (a - 1) * np.log(z)

        @mixloom.hookimpl
        def mixloom_families():
            return {"slope": Slope}
        """,
    )
    project.write(
        "flow.yaml", "steps: {fit: {use: fit_mixture, of: [.2, .5, .9], family: slope, count: 1}}"
    )
    fit = ml.run("flow.yaml", plugins=["mine.py"])["fit"]
    assert fit.estimates.estimate[1] == approx(-3 / np.log(0.09), rel=1e-6)


def test_a_collapse_is_held_and_reported():
    x = np.append(np.zeros(100), np.random.default_rng(0).normal(4, 1, 200).round(2))
    with pytest.warns(ml.AccuracyWarning, match="Component 1 has collapsed"):
        fit = ml.fit_mixture(x, count=2)
    assert fit.components[0].std() == approx(fit.floor) == 0.005
    assert list(fit.collapsed) == [True, False]


def test_a_fit_that_stops_short_warns(monkeypatch, geyser):
    from mixloom_plugins.fitting.mixtures import climbing, kinds, shortcut

    monkeypatch.setattr(kinds.Kind, "em_stages", ())
    monkeypatch.setattr(shortcut, "_QUICK_STEPS", 1)
    monkeypatch.setattr(climbing, "SHORTEST_SHARE", 1)
    with pytest.warns(ml.AccuracyWarning, match="not converged"):
        ml.fit_mixture(geyser.waiting, count=2)


@pytest.mark.parametrize(
    ("x", "options", "message"),
    [
        ([1, 2, 3], {"count": 2}, "at least 4 distinct"),
        ([1, np.nan, 3], {}, "row 2 has nan"),
        ([1, -2, 3], {"family": "gamma"}, "row 2 has -2"),
        ([1, 2.5, 3], {"family": "poisson"}, "whole numbers"),
        ([1, 2, 3], {"family": "binom"}, "Give it in `fixed`"),
        ([2, 2, 2], {}, "constant"),
        ([1, 2, 3], {"upper": [1, 1, 4]}, "row 2"),
        ([1, 2, 3], {"frequencies": [1, -1, 1]}, "row 2"),
    ],
)
def test_clear_errors(x, options, message):
    with pytest.raises(ml.MixloomError, match=message):
        ml.fit_mixture(x, **options)


@pytest.mark.parametrize("seed", range(3))
def test_ties_from_rounding_get_no_component(geyser, seed):
    fit = ml.fit_mixture(geyser.eruptions, count=3, seed=seed)
    assert not fit.collapsed.any()
    assert 272 * fit.log_likelihood > -264


def test_no_more_components_are_tried_than_the_data_can_carry():
    edges = np.arange(0.0, 60, 10)
    fit = ml.fit_mixture(edges[:-1], upper=edges[1:], frequencies=[12, 40, 25, 31, 9])
    assert fit.candidates["count"].tolist() == [1, 2]
    assert ml.fit_mixture(ml.sample("norm()", 12, 0)).candidates["count"].tolist() == [1]


def clusters(seed, dim, count, size):
    random = np.random.default_rng(seed)
    means = random.normal(0, 5, (count, dim))
    chosen = random.integers(count, size=size)
    return means[chosen] + random.normal(size=(size, dim)), means


@pytest.mark.parametrize(("dim", "count", "size"), [(1, 2, 300), (3, 5, 5000), (6, 3, 1500)])
def test_clear_clusters_are_spared_the_full_search(monkeypatch, dim, count, size):
    from sklearn.mixture import GaussianMixture

    from mixloom_plugins.fitting.mixtures.search import Search

    monkeypatch.delattr(Search, "climbed")
    x, means = clusters(3, dim, count, size)
    peer = GaussianMixture(count, tol=1e-12, reg_covar=0, means_init=means, random_state=0).fit(x)
    assert ml.fit_mixture(x, count=count).log_likelihood == approx(peer.score(x), rel=1e-9)


def test_a_narrow_cluster_beats_the_split_on_which_all_partitions_agree():
    random = np.random.default_rng(0)
    broad, narrow = random.normal([0, 3.5], 1, (140, 2)).ravel(), random.normal(0.3, 1e-4, 14)
    x = np.append(broad, narrow)
    known = [
        part.size / x.size * stats.norm(part.mean(), part.std()).pdf(x) for part in (broad, narrow)
    ]
    assert ml.fit_mixture(x, count=2).total_log_likelihood >= np.log(sum(known)).sum()


@pytest.mark.parametrize(
    ("dim", "options"),
    [(2, {}), (3, {"covariance": "shared"}), (1, {})],
)
def test_the_curvature_is_that_of_differences(monkeypatch, dim, options):
    from mixloom_plugins.fitting.mixtures.climbing import MixtureSurface

    own, pairs = MixtureSurface.curvatures, []

    def both(surface):
        pairs.append((own(surface), surface.curvatures_by_differences()))
        return pairs[-1][0]

    monkeypatch.setattr(MixtureSurface, "curvatures", both)
    ml.fit_mixture(clusters(0, dim, 2, 200)[0], count=2, **options)
    assert_allclose(*pairs[-1], atol=1e-5)


def test_a_very_narrow_cluster_in_space_keeps_its_digits():
    random = np.random.default_rng(0)
    parts = [random.normal(m, s, (100, 2)) for m, s in [(0, 1), (8, 1), (20, 1e-4)]]
    fit = ml.fit_mixture(np.vstack(parts), count=3, floor=1e-9)
    assert_allclose(fit.components[2].cov(), np.cov(parts[2].T, ddof=0), rtol=1e-7)


def test_hopeless_counts_are_not_finished(monkeypatch):
    from mixloom_plugins.fitting.mixtures.climbing import MixtureSurface

    own, clouds = MixtureSurface.levels, []
    monkeypatch.setattr(MixtureSurface, "levels", lambda *x: clouds.append(1) or own(*x))
    x = stats.truncexpon(3).rvs(100, random_state=0)
    fit = ml.fit_mixture(x, "truncexpon")
    assert len(fit.components) == 1
    assert fit.support()[1] == approx(x.max())
    assert len(clouds) < 400


def test_a_stray_point_goes_to_the_component_that_it_suits():
    random = np.random.default_rng(0)
    first = random.normal([10, 3], [1.1, 0.7], (200, 2))
    second, stray = random.normal([-16, 15], [0.4, 0.8], (200, 2)), [[-2, 13]]

    def total(*groups):
        laws = (stats.multivariate_normal(x.mean(axis=0), np.cov(x.T, ddof=0)) for x in groups)
        pairs = zip(laws, groups, strict=True)
        return sum(law.logpdf(x).sum() + len(x) * np.log(len(x) / 401) for law, x in pairs)

    best = max(total(np.vstack([first, stray]), second), total(first, np.vstack([second, stray])))
    fit = ml.fit_mixture(np.vstack([first, second, stray]), count=2)
    assert fit.total_log_likelihood == approx(best, rel=1e-6)
