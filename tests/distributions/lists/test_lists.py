"""Lists of laws, against their single laws and against closed forms."""

import logging
import pickle

import numpy as np
import pytest
from scipy import integrate, special, stats
from tests.comparing import approx
from tests.stress.lists import faults_of

import mixloom as ml
from mixloom import kit
from mixloom.distributions.lists import law_list, progress

NESTED = "clip(mixture([2*norm([0, 1, 2]) + gamma(2), point([1, 2, 3])], [3, 1]), -1, [4, 5, 6])"


class PlainPoisson(ml.Family):
    shapes = {"mu": kit.POSITIVE}
    discrete = True

    def support(self, mu):
        return 0.0, np.inf

    def logpmf(self, k, mu):
        return special.xlogy(k, mu) - mu - special.gammaln(k + 1)


@pytest.fixture
def no_single_laws(monkeypatch):
    monkeypatch.setattr(law_list, "_of_a_single_law", lambda *_: pytest.fail("it was not in bulk"))


@pytest.mark.parametrize(
    "seed",
    [
        *range(0, 24, 2),
        *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 13, 2)),
        *(pytest.param(seed, marks=pytest.mark.exhaustive) for seed in range(24, 100)),
    ],
)
def test_random_models_agree_with_their_single_laws(seed):
    assert list(faults_of(seed)) == []


A = np.array([0.5, 2.0, 7.0])


@pytest.mark.parametrize(
    ("model", "closed"),
    [
        ("truncate(norm(A), 0, inf)", stats.truncnorm(-A, np.inf, A)),
        ("1 - 2*norm(A)", stats.norm(1 - 2 * A, 2)),
        ("abs(norm(A))", stats.foldnorm(A)),
        ("exp(norm(0, A))", stats.lognorm(A)),
        ("expon()**(1/A)", stats.weibull_min(A)),
        ("1/gamma(A)", stats.invgamma(A)),
        ("minimum(expon(scale=A), expon())", stats.expon(scale=A / (1 + A))),
        ("norm() + expon(scale=A)", stats.exponnorm(A)),
        ("gamma(A) + gamma(0.7)", stats.gamma(A + 0.7)),
        ("gamma(A)/gamma(3)", stats.betaprime(A, 3)),
        ("beta(A, 2)*gamma(A + 2)", stats.gamma(A)),
        ("compound(norm(0, sqrt(A/s)), s=chi2(A))", stats.t(A)),
        ("compound(expon(scale=1/z), z=gamma(A))", stats.lomax(A)),
        ("poisson(A) + poisson(2)", stats.poisson(A + 2)),
        ("iid_sum(bernoulli(0.3), poisson(A))", stats.poisson(0.3 * A)),
        ("compound(poisson(3*r), r=gamma(A))", stats.nbinom(A, 0.25)),
        ("floor(expon(scale=A))", stats.planck(1 / A)),
    ],
)
def test_closed_forms_in_bulk(model, closed, request):
    laws = kit.Formula(model, [], {"A": A})()
    far = closed.isf(1e-6)  # in a heavy tail, this may take the single law
    assert laws.sf(far) == approx(closed.sf(far), rel=2e-9)
    request.getfixturevalue("no_single_laws")
    x = closed.ppf([[0.01], [0.4], [0.9]])
    for method in ("pmf" if hasattr(closed, "pmf") else "pdf", "cdf", "sf"):
        assert getattr(laws, method)(x) == approx(getattr(closed, method)(x), rel=2e-9)
    assert laws.ppf([[0.4], [0.9]]) == approx(x[1:3], rel=1e-8)


def test_logarithms_go_on_past_underflow():
    laws = ml.norm([0, 1]) + ml.expon()
    x = np.array([-60.0, 2000.0])
    assert laws.logpdf(x) == approx(0.5 - (x - [0, 1]) + special.log_ndtr(x - [1, 2]), rel=1e-11)
    assert laws.logsf(2000) == approx([-1999.5, -1998.5], rel=1e-11)


def test_a_single_law_has_its_quantile_past_its_lowest_atom():
    law = "(1.59 - minimum(lognorm(0.21, scale=1.56)*beta(3.02, 3.49), 1.42))"
    median = ml.distribution(law).ppf([1e-7, 0.02, 0.3, 0.5])[-1]
    assert ml.distribution(law).cdf(median) == approx(0.5, rel=1e-9)


def test_atoms_count_apart_from_the_density():
    laws = np.maximum(ml.norm([0, 1]), 0)
    assert laws.pmf(0) == approx(stats.norm.cdf([0, -1]), rel=1e-12)
    assert list(laws.pmf(1)) == [0, 0]
    assert list(laws.ppf(0.1)) == [0, 0]
    assert laws.pdf(1) == approx(stats.norm.pdf([1, 0]), rel=1e-12)


@pytest.mark.parametrize(
    ("method", "arguments"),
    [
        *((name, ()) for name in ("mean", "var", "std", "median", "support", "stats")),
        *((name, (0.8,)) for name in ("isf", "interval", "expected_shortfall", "cf")),
        ("moment", (3,)),
        ("expect", (np.cos,)),
    ],
)
def test_the_whole_interface(method, arguments):
    laws = np.minimum(ml.truncate(2 * ml.norm([0, 1]), -1, [5, 7]), 3)
    singles = [np.minimum(ml.truncate(ml.norm(m, 2), -1, end), 3) for m, end in ((0, 5), (2, 7))]
    wanted = np.array([getattr(law, method)(*arguments) for law in singles]).T
    assert np.array(getattr(laws, method)(*arguments)) == approx(wanted, rel=1e-8)


def test_items_and_slices():
    laws = ml.distribution(NESTED)
    assert len(laws) == 3
    assert laws[-1].pmf(3) == approx(0.25, rel=1e-12)
    assert laws[1:].cdf(2.5) == approx(laws.cdf(2.5)[1:], rel=1e-9)
    assert ml.mixture(laws).cdf(2.5) == approx(laws.cdf(2.5).mean(), rel=1e-9)


@pytest.mark.parametrize("model", [NESTED, "compound(poisson([1, 2, 3]*r), r=lognorm(0.5))"])
def test_saving_and_pickling(model, tmp_path):
    laws = ml.distribution(model)
    ml.save(laws, tmp_path / "laws.json")
    for again in (ml.load(tmp_path / "laws.json"), pickle.loads(pickle.dumps(laws))):
        assert list(again.cdf(2)) == list(laws.cdf(2))


@pytest.mark.parametrize("model", [NESTED, "truncate(t([2, 9]), 1, 4)", "iid_sum(expon(), [1, 5])"])
def test_draws_follow_each_law(model):
    laws = ml.distribution(model)
    draws = laws.rvs((4000, len(laws)), 0)
    x = np.array([[1.0], [2.0], [3.5]])
    assert (draws <= x[:, None]).mean(axis=1) == approx(laws.cdf(x), abs=0.03)
    assert (laws.rvs((4000, len(laws)), 0) == draws).all()


def test_a_family_of_a_plugin(no_single_laws):
    laws = PlainPoisson()(A) + ml.poisson(1)
    assert laws.pmf([1, 3, 20]) == approx(stats.poisson(A + 1).pmf([1, 3, 20]), rel=1e-9)


def test_a_compound_of_a_family_without_tails_sums_its_masses():
    family = PlainPoisson()
    law = ml.compound(lambda r: family(r), r="gamma(3)")
    assert law.ppf(0.99) == 11
    assert law.sf([0, 200]) == approx(stats.nbinom(3, 0.5).sf([0, 200]), rel=1e-9)
    assert law.explain("cdf", 4).route.tolist() == ["sum of the masses"]


@pytest.mark.parametrize(
    ("model", "message"),
    [
        ("norm([0, 1]) + gamma([1, 2, 3])", "lists of 2 and of 3"),
        ("truncate(expon(), [0, -3], [1, -2])", "law 2 of 2"),
        ("log(norm([50, 0]))", "law 2 of 2"),
        ("2*gamma([1, -1]) + expon()", "2"),
    ],
)
def test_bad_lists(model, message):
    with pytest.raises(ml.MixloomError, match=message):
        ml.distribution(model).cdf(1)


def test_a_step_refuses_a_list():
    with pytest.raises(ml.MixloomError, match="Wrap them in mixture"):
        ml.direct("norm([0, 1])")


@pytest.mark.parametrize("method", ["cdf", "ppf"])
def test_a_huge_query_is_refused(method):
    x = np.linspace(0, 1, 100_000)
    for laws in (ml.norm(x), abs(ml.norm(x))):
        with pytest.raises(ml.MixloomError, match="100,000 laws at 100,000 points"):
            getattr(laws, method)(x[:, None])


def test_a_long_loop_shows_its_progress(monkeypatch, caplog):
    monkeypatch.setattr(progress, "_FIRST_SILENCE", 0.0)
    monkeypatch.setattr(progress, "_PAUSE", 0.0)
    with caplog.at_level(logging.WARNING, "mixloom"):
        found = ml.order_statistic(ml.uniform(0, [1, 2]), 3, 3).cdf(0.5)
    assert found == approx([1 / 8, 1 / 64], rel=1e-12)
    assert "It is at 1 of 2" in caplog.text


def test_a_compound_of_truncated_members():
    law = ml.distribution("compound(truncate(expon(scale=s), 1, inf), s=invgamma(3))")
    assert law.sf(3) == approx(stats.lomax(3).sf(2), rel=1e-9)


@pytest.mark.parametrize(
    ("model", "atom"),
    [
        ("compound(maximum(m - 1, 0)*gamma(2), m=expon(scale=2))", -np.expm1(-0.5)),
        ("compound(where(m > 3, 0, m)*norm(), m=expon())", np.exp(-3)),
        ("compound(maximum([3, 2] - m, 0)*gamma(2), m=expon())", np.exp([-3, -2])),
        ("compound(maximum(3 - m, 0)*(gamma(2) + lognorm(1)), m=expon())", np.exp(-3)),
        ("iid_sum(expon(), poisson([1, 65, 600]))", np.exp([-1, -65, -600])),
        ("iid_sum(bernoulli(0.5), poisson([1, 600]))", np.exp([-0.5, -300])),
    ],
)
def test_an_atom_at_zero_is_not_lost(model, atom):
    laws = ml.distribution(model)
    assert laws.pmf(0) == approx(atom, rel=1e-9)
    if "norm()" not in model:
        assert laws.cdf(0) == approx(atom, rel=1e-9)


@pytest.mark.parametrize("other", ["expon()", "laplace()", "uniform(0, 3)", "lognorm(1)"])
def test_narrow_components_far_apart(other):
    places = np.array([3.0, 100.0, 1e4])
    laws = ml.mixture([ml.norm(0, 0.01), ml.norm(places, 0.01)]) + ml.distribution(other)
    one = ml.norm(0, 0.01) + ml.distribution(other)
    for x in (np.full(3, 0.5), places / 2, places + 0.5):
        for method in ("pdf", "cdf", "sf"):
            wanted = (getattr(one, method)(x) + getattr(one, method)(x - places)) / 2
            assert getattr(laws, method)(x) == approx(wanted, rel=2e-9)


@pytest.mark.parametrize(
    ("formula", "function"),
    [("maximum(m, C)", np.maximum), ("where(m > C, 1, m)", lambda m, c: 1 if m > c else m)],
)
def test_a_corner_in_the_latent(formula, function, no_single_laws):
    corners = np.array([2.0, 6.0])
    model = f"compound(norm({formula}) + expon(scale=m), m=gamma(5))"

    def cdf(c):
        def f(m):
            return stats.gamma.pdf(m, 5) * stats.exponnorm.cdf(7, m, function(m, c))

        return integrate.quad(f, 0, 60, points=[c], epsabs=0, epsrel=1e-12)[0]

    laws = kit.Formula(model, [], {"C": corners})()
    assert laws.cdf(7) == approx([cdf(c) for c in corners], rel=1e-9)
