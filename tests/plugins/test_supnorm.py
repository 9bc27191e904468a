"""`supnorm` beyond scale mixtures. Exact densities are scipy's, or integrals of those."""

import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, special, stats
from tests.comparing import approx

import mixloom as ml
from mixloom import kit, testing

LINE = np.append(np.linspace(-12, 30, 2001), 0)
COUNTS = np.arange(200)
NIG_ROOT = np.sqrt(2**2 - 0.5**2)


def gap(q, exact, x=LINE):
    if q.has_atoms:
        return np.abs(q.pmf(COUNTS) - exact.pmf(COUNTS)).max()
    return np.abs(q.pdf(x) - exact.pdf(x)).max()


@pytest.mark.parametrize("method", ["weighted", "measured"])
@pytest.mark.parametrize(
    ("model", "epsilon", "exact"),
    [
        ("t(3)", 1e-4, stats.t(3)),
        ("compound(norm(m), m=expon(scale=2))", 1e-3, stats.exponnorm(2)),
        ("compound(gamma(3, scale=1/r), r=gamma(4))", 1e-3, stats.betaprime(3, 4)),
        (
            f"compound(norm(0.5*v, sqrt(v)), v=invgauss({1 / NIG_ROOT}))",
            1e-3,
            stats.norminvgauss(2, 0.5),
        ),
        ("compound(poisson(r), r=gamma(2, scale=4))", 1e-3, stats.nbinom(2, 0.2)),
    ],
)
def test_few_components_keep_the_bound(model, epsilon, exact, method):
    q = ml.supnorm(model, epsilon, method=method)
    assert q.weights.size <= 60
    assert q.guarantee.proven == (method == "weighted")
    assert gap(q, exact) <= q.guarantee.bound <= epsilon


@pytest.mark.parametrize(
    ("model", "exact", "proven"),
    [
        ("norminvgauss(2, 0.5, 1, 3)", stats.norminvgauss(2, 0.5, 1, 3), True),
        ("nbinom(3, 0.2, 2)", stats.nbinom(3, 0.2, 2), True),
        ("betabinom(10, 2, 3)", stats.betabinom(10, 2, 3), True),
        ("logistic(1, 2)", stats.logistic(1, 2), True),
        ("norm() + expon(scale=2)", stats.exponnorm(2), True),
        ("norm(0, 0.6) + expon(scale=2) + norm(0, 0.8)", stats.exponnorm(2), True),
        ("2*compound(expon(scale=1/r), r=gamma(3)) + 1", stats.lomax(3, 1, 2), True),
        ("compound(lognorm(0.6, scale=exp(z)), z=norm(0, 0.8))", stats.lognorm(1), True),
        ("compound(uniform(0, s), s=gamma(2))", stats.expon(), False),
        ("uniform() + uniform()", stats.triang(0.5, 0, 2), False),
    ],
)
@pytest.mark.slow
def test_whatever_is_known_as_a_compound(model, exact, proven):
    q = ml.supnorm(model, 0.01)
    assert q.guarantee.proven == proven
    assert gap(q, exact) <= q.guarantee.bound <= 0.01


@given(st.floats(0.2, 30), st.floats(0.2, 3), st.floats(-3, -1), st.sampled_from([1, 2, 3]))
@pytest.mark.slow
def test_normal_latents_of_any_width_and_number(spread, scale, digits, count):
    """A wide cell's rule would see only its middle."""
    names = "abc"[:count]
    widths = spread / 10.0 ** np.arange(count) / count**3
    latents = {name: ml.norm(0, width) for name, width in zip(names, widths, strict=True)}
    epsilon = 10 ** (digits / count)
    q = ml.supnorm(ml.compound(f"norm({' + '.join(names)}, {scale})", **latents), epsilon)
    exact = stats.norm(0, np.hypot(scale, np.linalg.norm(widths)))
    assert q.guarantee.proven
    assert gap(q, exact, exact.ppf(np.linspace(0.001, 0.999, 501))) <= q.guarantee.bound <= epsilon


def test_a_discrete_latent_gets_only_the_components_that_matter():
    q, k = ml.supnorm("compound(norm(0, s), s=1 + poisson(2))", 1e-3), np.arange(60)
    exact = stats.poisson.pmf(k, 2) @ stats.norm.pdf(LINE, 0, 1 + k[:, None])
    assert q.weights.size <= 8
    assert np.abs(q.pdf(LINE) - exact).max() <= q.guarantee.bound <= 1e-3


def test_a_light_but_tall_atom_is_kept():
    scales = "mixture([point(1e-12), gamma(3)], [1e-13, 1])"
    q = ml.supnorm(f"compound(norm(0, s), s={scales})", 1e-3)
    assert abs(q.pdf(0) - (0.1 + 0.5) / np.sqrt(2 * np.pi)) <= q.guarantee.bound <= 1e-3


def test_a_tall_stretch_between_the_scanned_scores():
    scales = "mixture([uniform(1, 1), uniform(3e-11, 3e-11)], [1, 1e-12])"
    q = ml.supnorm(f"compound(norm(0, s*a), s={scales}, a=uniform(1, 1))", 0.01)
    exact = np.log(2) ** 2 * (1 + 1e-12 / 3e-11) / np.sqrt(2 * np.pi)
    assert abs(q.pdf(0) - exact) <= q.guarantee.bound <= 0.01


@pytest.mark.parametrize("is_text", [True, False])
@pytest.mark.slow
def test_a_second_mode_is_seen(is_text):
    def opaque(s):
        return ml.mixture([ml.norm(), ml.norm(5, float(s))], [0.9, 0.1])

    conditional = "mixture([norm(), norm(5, s)], [0.9, 0.1])" if is_text else opaque
    q = ml.supnorm(ml.compound(conditional, s="lognorm(0.5, scale=0.2)"), 1e-3)
    exact = 0.9 * stats.norm.pdf(5) + 0.1 * np.exp(0.5**2 / 2) / 0.2 / np.sqrt(2 * np.pi)
    assert abs(q.pdf(5) - exact) <= q.guarantee.bound <= 1e-3


def test_a_false_bound_fails_the_check_of_its_family():
    class Boastful(ml.Family):
        def logpdf(self, x):
            return stats.norm.logpdf(x)

        def derivative_bounds(self):
            return {(): 0.4, ("scale",): 0.4, ("scale", "scale"): 0.5}

    with pytest.raises(AssertionError, match=r"'scale', 'scale'\) must be 0.797"):
        testing.check_family(Boastful()(), Boastful()(1, 2))


def test_a_density_that_is_barely_bounded():
    q = ml.supnorm("compound(norm(0, s), s=gamma(1.05))", 0.01)
    assert abs(q.pdf(0) - 20 / np.sqrt(2 * np.pi)) <= q.guarantee.bound <= 0.01


def test_a_family_that_states_only_its_density():
    class Secant(ml.Family):
        def logpdf(self, x):
            return -np.logaddexp(x, -x) + np.log(2 / np.pi)

    family, x = Secant(), np.linspace(-5, 12, 35)
    q = ml.supnorm(ml.compound(lambda m: family(m), m="gamma(3)"), 1e-3)
    exact, _ = integrate.quad_vec(
        lambda m: stats.gamma.pdf(m, 3) * stats.hypsecant.pdf(x, m), 0, 60
    )
    assert not q.guarantee.proven
    assert np.abs(q.pdf(x) - exact).max() <= q.guarantee.bound <= 1e-3


def test_a_function_is_asked_only_at_the_atoms_of_a_discrete_latent():
    places = {0: 0.0, 1: 0.01, 2: 5.0}
    q = ml.supnorm(ml.compound(lambda k: ml.norm(places[k]), k="binom(2, 0.5)"), 0.01)
    assert set(q.nodes) <= set(places)
    exact = [0.25, 0.5, 0.25] @ stats.norm.pdf(LINE, np.c_[[*places.values()]])
    assert np.abs(q.pdf(LINE) - exact).max() <= q.guarantee.bound <= 0.01


@pytest.mark.slow
def test_a_narrow_bump_in_the_formula_is_found():
    q = ml.supnorm("compound(norm(0, 1 - 0.9*exp(-1e4*(v - 3.1)**2)), v=gamma(3))", 1e-4)
    excess, _ = integrate.quad(
        lambda v: stats.gamma.pdf(v, 3) * (1 / (1 - 0.9 * np.exp(-1e4 * (v - 3.1) ** 2)) - 1),
        3,
        3.2,
    )
    assert not q.guarantee.proven
    assert abs(q.pdf(0) - (1 + excess) / np.sqrt(2 * np.pi)) <= q.guarantee.bound <= 1e-4


@pytest.mark.slow
def test_whole_models_that_are_no_plain_sum():
    q = ml.supnorm("compound(norm(m, 0.6) + norm(m, 0.8), m=expon())", 1e-3)
    assert gap(q, stats.exponnorm(2), LINE[::10]) <= q.guarantee.bound <= 1e-3
    text = "compound(mixture([point(0), poisson(r)], [0.3, 0.7]), r=gamma(2, scale=4))"
    q, exact = ml.supnorm(text, 1e-3), 0.3 * (COUNTS == 0) + 0.7 * stats.nbinom.pmf(COUNTS, 2, 0.2)
    assert np.abs(q.pmf(COUNTS) - exact).max() <= q.guarantee.bound <= 1e-3


@pytest.mark.parametrize("method", ["weighted", "measured"])
def test_pruning_is_counted(method):
    q = ml.supnorm("norm() + expon(scale=2)", 1e-4, prune=0.005, method=method)
    assert q.weights.min() >= 0.005
    assert 1e-4 < gap(q, stats.exponnorm(2)) <= q.guarantee.bound
    assert q.guarantee.neglected > 0.005


@pytest.mark.parametrize(
    "model",
    [
        "compound(norm(0, s), s=expon())",
        "compound(gumbel_r(0, s), s=gamma(0.5))",
        "compound(gamma(0.5, scale=s), s=gamma(3))",
        "compound(gamma(a), a=gamma(3))",
        "compound(norm(0, s), s=truncate(norm(1, 0.2), 0))",
        "compound(norm(0, s), s=mixture([uniform(1, 1), expon()], [1, 1e-6]))",
        "compound(mixture([norm(0, s), logistic(0, s)]), s=expon())",
        "compound(gamma(3, scale=s), s=expon())",
    ],
)
def test_an_unbounded_density_is_refused(model):
    with pytest.raises(ml.MixloomError, match="unbounded"):
        ml.supnorm(model)


# The bounds that the families state, against differences of scipy's densities.


def derivative(density, values, names):
    if not names:
        return density(**values)
    name, step = names[0], 1e-4
    above, below = (
        derivative(density, values | {name: values[name] + way * step}, names[1:])
        for way in (1, -1)
    )
    return (above - below) / (2 * step)


@pytest.mark.parametrize(
    ("name", "shapes"),
    [
        *((name, ()) for name in ("norm", "cauchy", "logistic", "laplace", "expon")),
        *(("t", (df,)) for df in (0.3, 3, 50)),
        *(("gamma", (a,)) for a in (1.2, 3, 500)),
        *(("weibull_min", (c,)) for c in (1, 1.5, 12)),
        *(("lognorm", (s,)) for s in (0.05, 1, 2)),
        ("chi2", (5,)),
        *(("poisson", (mu,)) for mu in (0.01, 0.7, 3, 400)),
        *(("binom", shapes) for shapes in ((2, 0.5), (20, 0.01), (300, 0.4))),
    ],
)
def test_stated_bounds_hold_and_are_close(name, shapes):
    family, source = kit.look_up(name), getattr(stats, name)
    values = {"loc": 0.0, "scale": 1.0, **dict(zip(family.shapes, shapes, strict=True))}
    values = {key: values[key] for key in family.parameters}
    x = np.unique(source(*shapes).ppf(stats.norm.cdf(np.linspace(-5, 5, 4001))))
    density = source.pmf if family.discrete else source.pdf
    stated = family.derivative_bounds(*(np.array([each], float) for each in shapes))
    assert len(stated) >= 3
    for names, bound in stated.items():
        largest = np.abs(derivative(lambda **given: density(x, **given), values, names)).max()
        assert largest * (1 - 1e-4) <= np.squeeze(bound) <= 2.5 * largest + 1e-6, names


def test_the_poisson_bound_far_out():
    mu = 1e9
    stated = kit.look_up("poisson").derivative_bounds(np.array([mu]))
    with mpmath.workdps(40):
        fourier = 2 * mpmath.exp(-mu) * (mpmath.besseli(0, mu) - mpmath.besseli(1, mu))
    assert stated["mu", "mu"].item() == approx(2 * float(fourier), rel=1e-6)


def test_a_vector_over_two_latents(tmp_path):
    text = "multivariate_normal([a, b], [[1, 0.5], [0.5, 2]])"
    law = ml.compound(text, a="norm(1, 0.3)", b="norm(0, 0.4)")
    exact, x = stats.multivariate_normal([1, 0], [[1.09, 0.5], [0.5, 2.16]]), [[0, 0], [3, -2]]
    ml.save(law, tmp_path / "law.json")
    assert list(ml.load(tmp_path / "law.json").pdf(x)) == approx(list(exact.pdf(x)), rel=1e-9)
    assert stats.kstest(law.rvs(500, 0)[:, 0], stats.norm(1, np.sqrt(1.09)).cdf).pvalue > 0.01


def test_a_mesh_that_misses_a_narrow_vector_gives_way():
    law = ml.compound("multivariate_normal([m, m], 1e-6)", m="norm()")
    exact = stats.multivariate_normal([0, 0], np.ones((2, 2)) + 1e-6 * np.eye(2))
    assert law.pdf([1, 1]) == approx(exact.pdf([1, 1]), rel=1e-8)
    far = ml.compound("multivariate_normal([m, 0])", m="cauchy()").pdf([1000, 0])
    assert far == approx(special.voigt_profile(1000, 1, 1) * stats.norm.pdf(0), rel=1e-8)


def test_the_recursion_takes_a_scale_whose_formula_has_no_value_at_an_end():
    model = "compound(norm(0, v/(1 + v)), v=gamma(3))"
    finite = ml.supnorm(model, 0.05, method="recursion")
    assert ml.divergence(model, finite).sup_density <= finite.guarantee.bound <= 0.05
