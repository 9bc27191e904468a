import math

import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, special, stats
from tests.comparing import approx

import mixloom as ml
from mixloom.kit import work_done
from mixloom_plugins.poisson_sum.multivariate.joint import Joint
from mixloom_plugins.poisson_sum.settings import Settings
from mixloom_plugins.poisson_sum.terms.standard import Term

CLOSED_FORMS = [
    ("norm(1, 2) + norm() - norm(3, 0.5)", stats.norm(-2, 5.25**0.5), [-80, -2, 0, 40]),
    ("gamma(2.5) + gamma(0.1) + expon()", stats.gamma(3.6), [-1, 0, 1e-80, 1e-3, 3, 680]),
    ("chi2(1) + chi2(1)", stats.chi2(2), [0, 1e-200, 1, 1200]),
    ("gamma(0.1) + gamma(0.2)", stats.gamma(0.3), [0, 1e-100, 1, 600]),
    ("expon() - expon()", stats.laplace(), [0, 1e-9, 1e-3, -600]),
    ("uniform() + uniform()", stats.triang(0.5, 0, 2), [0, 1e-9, 0.999, 1, 1 + 1e-7, 1.99, 2.5]),
    ("weibull_min(1) + expon()", stats.gamma(2), [1e-30, 1, 600]),
    ("gumbel_r() - gumbel_r()", stats.logistic(), [-600, 0, 30]),
    ("truncate(norm(), 0) + norm()", stats.skewnorm(1, 0, 2**0.5), [-25, 0, 45]),
    ("compound(norm(scale=sqrt(v)), v=expon(scale=2))", stats.laplace(), [0, 1, 50]),
    ("cauchy() + cauchy() + 2*cauchy(1)", stats.cauchy(2, 4), [0, 1000, -1e12]),
    ("iid_sum(cauchy(), 300)", stats.cauchy(0, 300), [0, 1e4]),
    ("levy() + levy() + levy()", stats.levy(0, 9), [0.01, 9, 1e4]),
    ("levy_stable(0.5, 1) + levy_stable(0.5, 1)", stats.levy(0, 4), [0.5, 9, 1e3]),
    ("poisson(3) + poisson(4)", stats.poisson(7), [-1, 0, 0.5, 7, 200]),
    ("binom(10, 0.3) + binom(5, 0.3)", stats.binom(15, 0.3), [0, 7, 14, 15]),
    ("geom(0.3) + geom(0.3)", stats.nbinom(2, 0.3, 2), [2, 5, 1000]),
    ("iid_sum(randint(0, 2), 1e9)", stats.binom(10**9, 0.5), [5e8, 5e8 + 1e5]),
]


@pytest.mark.parametrize("simplify", [False, True])
@pytest.mark.parametrize(("model", "exact", "x"), CLOSED_FORMS, ids=[c[0] for c in CLOSED_FORMS])
@pytest.mark.slow
def test_closed_forms(model, exact, x, simplify):
    law = ml.poisson_sum(model, simplify=simplify)
    for query in ("pdf" if hasattr(exact.dist, "pdf") else "pmf", "cdf", "sf"):
        assert_allclose(getattr(law, query)(x), getattr(exact, query)(x), rtol=law.guarantee.bound)
    assert_allclose([law.ppf(0.02), law.isf(0.3)], [exact.ppf(0.02), exact.isf(0.3)], rtol=1e-8)
    assert law.support() == exact.support()


@given(
    st.lists(st.integers(-40, 40).filter(bool), min_size=2, max_size=5, unique=True),
    st.floats(-2, 2.5),
    st.sampled_from([1e-6, 1e-9, 1e-11]),
)
def test_the_guarantee_holds_for_exponentials(scales, digits, tol):
    law = ml.poisson_sum(" + ".join(f"{a} * expon()" for a in scales), tol=tol)
    x = 10**digits * max(scales, key=abs)
    with mpmath.workdps(80):
        terms = {
            a: mpmath.fprod(mpmath.mpf(a) / (a - b) for b in scales if b != a)
            * mpmath.exp(-mpmath.mpf(x) / a)
            for a in scales
            if a * x > 0
        }
        want = [float(sum(term / abs(a) for a, term in terms.items())), float(sum(terms.values()))]
    assert_allclose([law.pdf(x), (law.sf if x > 0 else law.cdf)(x)], want, rtol=law.guarantee.bound)


@given(st.lists(st.integers(1, 9), min_size=2, max_size=6), st.integers(1, 63))
def test_the_guarantee_holds_for_uniforms_even_on_kinks(widths, sixty_fourths):
    law, n = ml.poisson_sum(" + ".join(f"uniform(0, {w})" for w in widths)), len(widths)
    x = sum(widths) * sixty_fourths / 64
    corners = [(sum(bits), np.dot(bits, widths)) for bits in np.ndindex(*[2] * n)]
    with mpmath.workdps(60):
        want = [
            float(
                sum((-1) ** k * mpmath.mpf(x - c) ** power for k, c in corners if c < x)
                / math.factorial(power)
                / math.prod(widths)
            )
            for power in (n - 1, n)
        ]
    assert_allclose([law.pdf(x), law.cdf(x)], want, rtol=law.guarantee.bound)


def test_simplification_is_exact():
    assert ml.distribution("iid_sum(norm(1, 2), 4) - 3*norm() + 0*cauchy() + point(1)").logpdf(
        1e9
    ) == approx(stats.norm.logpdf(1e9, 5, 5), rel=1e-15)
    assert ml.distribution("point(1) + point(2) + 0*norm()").pmf(3) == 1


def test_large_locations_lose_nothing():
    far = ml.distribution(
        "norm(1e6, 1e-3) + uniform(-1e6, 1e-3) + truncate(logistic(1e6, 1e-3), 1e6)"
    )
    near = ml.distribution("norm() + uniform() + halflogistic()")
    assert far.sf(1e6 + 2**-6) == approx(near.sf(1e3 * 2**-6), rel=1e-10)


def test_huge_counts():
    law = ml.poisson_sum("iid_sum(weibull_min(1), 1e6)")
    assert law.sf(1e6 + 3e3) == approx(special.gammaincc(1e6, 1e6 + 3e3), rel=1e-9)
    law = ml.distribution("iid_sum(uniform(), 1e12)")
    assert law.sf(5e11 + 1e6) == approx(stats.norm.sf(12**0.5), rel=1e-9)
    assert law.rvs(1000, 0).std() == approx(law.std(), rel=0.1)


@pytest.mark.slow
def test_thousands_of_distinct_terms():
    scales = 1 + np.arange(4000) / 4000
    law = ml.poisson_sum(" + ".join(f"{a}*norm()" for a in scales), simplify=False)
    assert law.logsf(2000) == approx(stats.norm.logsf(2000 / np.linalg.norm(scales)), abs=1e-9)


def test_a_cf_that_comes_back():
    law, k = ml.distribution("iid_sum(mixture(norm([0, 1], 0.01)), 100)"), np.arange(101)
    for x in (50, 50.2, 10):
        assert law.pdf(x) == approx(
            stats.binom.pmf(k, 100, 0.5) @ stats.norm.pdf(x, k, 0.1), rel=1e-9, abs=0
        )


def test_discrete_plus_continuous():
    x = np.array([0.5, 3.2, 100.5])
    assert_allclose(
        ml.distribution("poisson(3) + uniform()").pdf(x), stats.poisson.pmf(x // 1, 3), rtol=1e-9
    )
    law, k = ml.distribution("binom(10, 0.3) + norm(0, 0.01)"), np.arange(11)
    assert law.pdf(3.2) == approx(
        stats.binom.pmf(k, 10, 0.3) @ stats.norm.pdf(3.2, k, 0.01), rel=1e-9, abs=0
    )


def test_terms_with_atoms_and_densities():
    law = ml.distribution("iid_sum(mixture([point(0), expon()], weights=[9, 1]), 20)")
    x, k = np.array([[0], [1e-6], [1], [100]]), np.arange(1, 21)
    assert (law.pmf(0), law.ppf(0.05)) == approx((0.9**20, 0))
    assert_allclose(law.sf(x[:, 0]), stats.gamma.sf(x, k) @ stats.binom.pmf(k, 20, 0.1), rtol=1e-9)
    assert_allclose(
        law.pdf(x[1:, 0]), stats.gamma.pdf(x[1:], k) @ stats.binom.pmf(k, 20, 0.1), rtol=1e-9
    )


@pytest.mark.parametrize(
    ("model", "x", "masses"),
    [
        ("2*poisson(3) + 3*poisson(1)", [0, 1, 2, 6], [1, 0, 3, 5]),
        ("0.1*poisson(3) + 0.2*poisson(1) + 0.05", [0.05, 0.25, 0.3], [1, 5.5, 0]),
        ("poisson(3) + sqrt(2)*poisson(1)", [1 + 2**0.5, 1.5], [3, 0]),
    ],
)
def test_lattices_with_holes_and_without_a_common_step(model, x, masses):
    assert_allclose(ml.distribution(model).pmf(x), np.exp(-4) * np.array(masses), rtol=1e-9)


def test_results_of_other_steps_as_terms():
    q = ml.direct("compound(norm(scale=sqrt(5/s)), s=chi2(5))")
    law = ml.poisson_sum(q + ml.poisson_sum("norm() + norm()"))
    assert law.sf(30) == approx(
        q.weights @ stats.norm.sf(30, 0, np.sqrt(2 + 5 / q.nodes)), rel=1e-9, abs=0
    )


@pytest.mark.slow
@pytest.mark.exhaustive
def test_many_distinct_heavy_terms():
    law = ml.poisson_sum(" + ".join(f"{1 + i / 50} * cauchy()" for i in range(50)), simplify=False)
    assert law.pdf(4e3) == approx(stats.cauchy.pdf(4e3, 0, 74.5), rel=1e-8)
    assert law.pdf(1e9) == approx(stats.cauchy.pdf(1e9, 0, 74.5), rel=1e-8)


def test_moments_cf_and_draws():
    law, exact = ml.distribution("2*gamma(3) + iid_sum(chi2(1), 4) + 1"), stats.gamma(5, 1, 2)
    assert_allclose([law.moment(k) for k in range(1, 5)], [exact.moment(k) for k in range(1, 5)])
    assert law.cf(0.3) == approx(np.exp(0.3j) * (1 - 0.6j) ** -5)
    assert stats.kstest(law.rvs(5000, 0), exact.cdf).pvalue > 0.01
    assert ml.distribution("t(2) + norm()").var() == np.inf


@pytest.mark.parametrize(
    ("shapes", "x"), [((1.5, 0.3), -3), ((0.7, -0.5), 0.4), ((1, 0.5), 2), ((1.2, 1), 0)]
)
def test_the_stable_family(shapes, x):
    law = ml.distribution(f"levy_stable{shapes}")
    assert_allclose(
        [law.pdf(x), law.cdf(x)],
        [stats.levy_stable.pdf(x, *shapes), stats.levy_stable.cdf(x, *shapes)],
        rtol=1e-7,
    )
    draws = law.rvs(20_000, 0)
    assert law.cf(0.7) == approx(np.exp(0.7j * draws).mean(), abs=0.02)


@pytest.mark.parametrize(
    ("model", "exact"),
    [("gamma(9) + gamma(11)", stats.gamma(20)), ("expon() - expon()", stats.laplace())],
)
def test_the_grid_on_the_line(model, exact):
    [axis], density = ml.poisson_sum(model, simplify=False).grid(n=64, b=4)
    assert_allclose(axis, exact.mean() + 4 * exact.std() * ((2 * np.arange(64) + 1) / 64 - 1))
    assert_allclose(density, exact.pdf(axis), atol=1e-10)


@pytest.mark.parametrize("dim", [2, 3])
def test_normal_vectors(dim):
    matrix = np.column_stack([np.eye(dim), np.ones(dim)])
    law = ml.poisson_sum(
        f"affine({matrix.tolist()}, {['norm()'] * (dim + 1)})".replace("'", ""), simplify=False
    )
    exact = stats.multivariate_normal(np.zeros(dim), np.eye(dim) + 1)
    x = np.array([[1, 0, 2], [9, -9, 0]])[:, :dim]
    assert_allclose(law.pdf(x), exact.pdf(x), rtol=1e-9)
    assert_allclose([law.cdf(np.zeros(dim)), law.sf(np.zeros(dim))], 1 / (dim + 1), rtol=1e-9)
    assert_allclose(law.cov(), exact.cov)
    assert_allclose(np.cov(law.rvs(50_000, 0).T), exact.cov, atol=0.06)
    assert law.marginal(1).sf(20) == approx(stats.norm.sf(20 / 2**0.5), rel=1e-9)
    axes, density = law.grid(16, 3)
    assert_allclose(
        density, exact.pdf(np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)), atol=1e-11
    )


def test_a_dense_grid_agrees_with_single_points():
    law = ml.poisson_sum(
        "affine([[1, 0.5, -1], [0.2, 1, 0.5]], [norm(), logistic(), gamma(8)], offset=[1e3, 0])"
    )
    (x, y), density = law.grid(128, 6)
    assert_allclose(
        density[[50, 64], [70, 60]], law.pdf([[x[50], y[70]], [x[64], y[60]]]), rtol=1e-8
    )


def test_kinks_in_the_plane():
    law, x = (
        ml.distribution("affine([[1, 0, 1], [0, 1, 1]], [expon(), expon(), expon()])"),
        np.array([[1.0, 2], [1, 1]]),
    )
    assert_allclose(law.pdf(x), np.exp(-x.sum(axis=1)) * np.expm1(x.min(axis=1)), rtol=1e-9)
    assert_array_equal([law.pdf([-1, 1]), law.cdf([-1, 1])], 0)
    want = mpmath.quad(
        lambda z: (
            mpmath.exp(-z) * (1 - mpmath.exp(z - 1)) * (mpmath.exp(z - 1) - mpmath.exp(z - 2))
        ),
        [0, 1],
    )
    assert law.probability([0, 1], [1, 2]) == approx(float(want), rel=1e-9)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ml.distribution("affine([[1, 2], [2, 4]], [norm(), norm()])"), "singular"),
        (lambda: ml.distribution(f"affine({np.eye(4).tolist()}, norm([0, 0, 0, 0]))"), "at most 3"),
        (lambda: ml.distribution("affine([[1, 2]], [norm()])"), "a column for each"),
        (lambda: ml.poisson_sum("affine([[1, 0], [1, 1]], norm([0, 0]))").grid(5000), "at most"),
        (lambda: ml.poisson_sum("cauchy() + norm()").grid(), "has none"),
        (lambda: ml.poisson_sum("norm()", tol=0), "tol"),
        (lambda: ml.distribution("iid_sum(norm(), 2.5)"), "whole number"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ml.MixloomError, match=message):
        call()


@pytest.mark.parametrize(
    ("model", "density"),
    [
        ("uniform() + gamma(0.01)", 0),
        ("chi2(1) + 4 * chi2(1)", 1 / 4),
        ("gamma(0.2) + 2 * gamma(0.3)", np.inf),
        ("uniform() + poisson(1)", np.exp(-1)),
    ],
)
def test_the_density_at_the_end_of_the_support(model, density):
    assert ml.distribution(model).pdf(0) == approx(density, rel=1e-9)


@pytest.mark.parametrize(
    ("model", "exact"),
    [
        ("iid_sum(t(1), 20)", stats.cauchy(0, 20)),
        ("iid_sum(t(1), 10000)", stats.cauchy(0, 1e4)),
        ("iid_sum(levy(), 15)", stats.levy(0, 225)),
    ],
)
def test_far_in_a_heavy_tail_for_any_count(model, exact):
    law, x = ml.distribution(model), exact.isf([1e-3, 1e-9])
    assert_allclose(law.sf(x), exact.sf(x), rtol=1e-8)
    assert law.explain("sf", x[1]).route[0] == "big jumps"


@pytest.mark.parametrize(("share", "width"), [(0.01, 10), (1e-9, 1000)])
def test_a_sum_of_contaminated_normals(share, width):
    term = ml.mixture([ml.norm(), ml.norm(0, width)], weights=[1 - share, share])
    wide, x = np.arange(11), np.array([[3], [25], [1000]])
    exact = stats.norm.sf(x, 0, np.sqrt(10 - wide + wide * width**2)) @ stats.binom.pmf(
        wide, 10, share
    )
    assert_allclose(ml.iid_sum(term, 10).sf(x[:, 0]), exact, rtol=1e-9)


def test_a_sum_whose_saddle_point_lies_beyond_the_end_of_its_mgf():
    law = ml.distribution(
        "mixture([gamma(0.0163, 0, 33), binom(179000, 0.00325)], [1, 362]) - expon(0, 56.5)"
    )
    k = np.arange(601, 1000)
    from_binomial = stats.binom.pmf(k, 179000, 0.00325) @ -np.expm1((600 - k) / 56.5)
    assert law.sf(600) == approx(from_binomial * 362 / 363, rel=1e-9)


def test_the_teeth_that_a_lattice_makes_beside_a_part_whose_cf_dies_slowly():
    law = ml.distribution("mixture([gamma(0.02, 0, 30), poisson(600)]) - expon(0, 50)")
    x, k = 580.3, np.arange(581, 1000)
    from_poisson = stats.poisson.pmf(k, 600) @ stats.expon.pdf(k - x, scale=50)
    assert law.pdf(x) == approx(from_poisson / 2, rel=1e-8)


@pytest.mark.parametrize("order", [[0, 1, 2, 3, 4], [2, 3, 0, 4, 1], [4, 2, 3, 1, 0]])
def test_a_grid_whose_cf_has_a_long_ridge(order):
    """Across the two normals, the density is as rough as that of the other three terms."""
    matrix = np.array([[1, 0.5, -1, 2, 0.3], [0.2, 1, 0.5, -1, 0.7], [-0.5, 0.3, 0.4, 1, 1]])
    terms = [ml.gamma(3), ml.uniform(-1, 2), ml.norm(), ml.norm(), ml.gamma(4)]
    axes, values = ml.poisson_sum(ml.affine(matrix, [terms[k] for k in order])).grid(64, 8)
    first, flat, *normals, last = matrix.T[np.argsort(order)]
    inverse = np.linalg.inv(np.column_stack([*normals, last]))
    nodes, weights = np.polynomial.legendre.leggauss(200)

    def given_the_uniform(u, point):
        """Over the first gamma, as far as the last is positive."""
        z, slope = inverse @ (point - u * flat), inverse @ first
        end = np.clip(z[2] / slope[2], 0, 60)
        start, stop = (0, end) if slope[2] > 0 else (end, 60)
        g = start + (stop - start) * (nodes + 1) / 2
        z = z[:, None] - slope[:, None] * g
        density = g**2 / 2 * z[2] ** 3 / 6 * np.exp(-g - z[2] - (z[0] ** 2 + z[1] ** 2) / 2)
        return weights @ density * (stop - start) / 2

    constant = abs(np.linalg.det(inverse)) / (4 * np.pi)
    for cell in np.argwhere(values > values.max() / 50)[::40]:
        point = np.array([axis[k] for axis, k in zip(axes, cell, strict=True)])
        exact = (
            constant
            * integrate.quad(given_the_uniform, -1, 1, point, epsabs=1e-14, epsrel=1e-11)[0]
        )
        assert abs(values[tuple(cell)] - exact) < 1e-9 * values.max()


def test_a_grid_on_the_line_beside_a_kink():
    [x], values = ml.poisson_sum("expon() + expon()/2 + expon()/3 + expon()/4").grid(255, 8)
    exact = -4 * np.exp(-x.clip(0)) * np.expm1(-x.clip(0)) ** 3
    assert np.abs(values - exact).max() < 1e-9 * values.max()


def test_three_exponentials_need_no_long_series():
    law, p = ml.distribution("expon() + expon()/2 + expon()/3"), np.linspace(1e-5, 0.999, 10**4)
    started = work_done()
    assert_allclose(law.ppf(p), -np.log1p(-np.cbrt(p)), rtol=1e-10)
    assert work_done() - started < 5e5


@pytest.mark.parametrize("tol", [1e-4, 1e-6])
def test_a_grid_that_needs_no_filter_states_its_error(tol):
    terms = [Term(ml.gamma(4)), Term(ml.gamma(3))]
    with np.errstate(all="ignore"):
        [x], values, error = Joint(np.ones((1, 2)), terms, Settings(tol, 5, 8.5, False)).grid(64, 8)
    assert np.abs(values - stats.gamma.pdf(x, 7)).max() / values.max() < error < tol
