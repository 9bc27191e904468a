"""The rule for one value of a sum of gammas, non-central chi-squares and normals."""

import pickle

import mpmath
import numpy as np
import pytest
from scipy import integrate, stats
from tests.comparing import approx

import mixloom as ml
from mixloom.kit import Member, Sum


def by_the_rule(law, kind, x):
    found = law.quick_formulas.value(kind, x)
    assert found is not None
    return found


@pytest.mark.parametrize("size", [3, 40, 10_000])
@pytest.mark.parametrize("noncentrality", [0, 2, 1e5])
def test_equal_eigenvalues_give_one_chi_square(size, noncentrality):
    shifts = np.linspace(0, 1, size)
    shifts *= np.sqrt(noncentrality / (shifts @ shifts))
    law, exact = ml.quadratic_form(np.full(size, -3), shifts), stats.ncx2(size, noncentrality)
    for p in (0.4, 1e-3, 1e-10):
        low, high = exact.ppf(p), exact.isf(p)
        assert by_the_rule(law, "sf", -3 * low) == approx(exact.cdf(low), rel=1e-10)
        assert by_the_rule(law, "cdf", -3 * high) == approx(exact.sf(high), rel=1e-10)
        assert by_the_rule(law, "pdf", -3 * high) == approx(exact.pdf(high) / 3, rel=1e-10)
        assert law.ppf(p) == approx(-3 * high, rel=1e-10)


@pytest.mark.parametrize("x", [-2000, -30, -1e-3, 0, 1, 25, 1500])
def test_exponentials_of_both_signs_by_partial_fractions(x):
    scales = [-4, -1.5, -0.01, 0.25, 1, 3]
    law = ml.quadratic_form(np.repeat(scales, 2) / 2)
    exact = mpmath.fsum(
        mpmath.exp(-mpmath.mpf(x) / a) * mpmath.fprod(a / (a - b) for b in scales if b != a)
        for a in scales
        if (a > 0) == (x >= 0)
    )
    assert by_the_rule(law, "sf" if x >= 0 else "cdf", x) == approx(float(exact), rel=1e-11)


@pytest.mark.parametrize("x", [-40, 0, 9, 300])
def test_terms_written_by_hand(x):
    law = ml.distribution("2*ncx2(1, 3) + ncx2(2, 1, 5, 2) + gamma(2, scale=4) - norm(1, 3)")
    kind, squares = "sf" if x > 0 else "cdf", stats.ncx2(7, 4, 5, 2)
    rest = getattr(stats.norm(-1, 3), kind)
    exact = integrate.quad(
        lambda y: squares.pdf(y) * rest(x - y), 5, max(x, 0) + 200, epsabs=0, points=[max(x, 6)]
    )
    assert by_the_rule(law, kind, x) == approx(exact[0], rel=1e-9)


def test_points_without_a_saddle_go_to_the_general_routes():
    law = ml.quadratic_form([3, 2, 1], [1, 0, 2])
    assert [law.cdf(x) for x in (-1.0, 0.0, 1e9, np.inf)] == [0, 0, 1, 1]
    assert law.cdf(1e-100) == approx(1e-150 * np.exp(-2.5) / np.sqrt(27 * np.pi), rel=1e-9)
    assert [law.ppf(0.0), law.ppf(1.0)] == [0, np.inf]


def test_a_p_value_builds_no_law_for_each_term(monkeypatch):
    monkeypatch.delattr(Member, "__init__")
    assert ml.quadratic_form(1 / np.arange(1, 1001), np.linspace(0, 1, 1000)).sf(40) > 0


def test_a_form_is_the_sum_of_its_terms():
    form = ml.quadratic_form([3, 2, 1], [1, 0, 2])
    by_hand = Sum([ml.ncx2(1, 1), ml.chi2(1), ml.ncx2(1, 4)], np.array([3.0, 2, 1]), [1] * 3, 0.0)
    for law in (form, pickle.loads(pickle.dumps(form))):
        assert (repr(law), law.node_count) == (repr(by_hand), by_hand.node_count)
        assert law.rvs(5, 0).tolist() == by_hand.rvs(5, 0).tolist()


def test_a_lower_tail_hundreds_of_decades_from_the_bulk():
    """Beside 0, the cdf is x**a / gamma(a + 1) over the product of each scale**shape."""
    law, x = ml.distribution("gamma(0.01) + 2*gamma(0.01) + 3*gamma(0.01)"), 1e-250
    exact = x**0.03 / float(mpmath.gamma(1.03)) / 6**0.01
    assert law.cdf([x]) == approx([exact], rel=1e-9)


def test_a_mean_whose_square_overflows():
    with np.errstate(all="ignore"), pytest.raises(ml.MixloomError, match="too far from 0"):
        ml.quadratic_form([1, 2, 3], mean=[1e200, 1, 1])
