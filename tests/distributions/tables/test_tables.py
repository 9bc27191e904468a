"""Tables of inner laws, against closed forms."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats
from tests.comparing import approx

import mixloom as ml
from mixloom.distributions.tables.mixing import table_of_random_sum
from mixloom.distributions.tables.pairs import table_of_product, table_of_sum
from mixloom.distributions.tables.table import FLOORS
from mixloom.numerics.work import work_done

TAILS = np.array([1e-10, 1e-4, 0.2, 0.5])


def assert_same(table, exact):
    """In the bulk and both tails, to 1e-9 and within the stated errors."""
    below, above = exact.ppf(TAILS), exact.isf(TAILS)
    for kind, x in (("cdf", below), ("sf", above), ("pdf", np.append(below, above))):
        with np.errstate(all="ignore"):
            logs, errors = table.estimate(kind, x)
        assert (np.abs(logs - getattr(exact, f"log{kind}")(x)) <= errors + 1e-12).all()
        assert errors.max() < 1e-9


def table(text):
    return ml.distribution(text).density_table(FLOORS[0])


@pytest.mark.parametrize(
    ("text", "exact"),
    [
        ("gamma(0.3)", stats.gamma(0.3)),
        ("t(0.7)", stats.t(0.7)),
        ("lognorm(2, scale=1e-30)", stats.lognorm(2, scale=1e-30)),
        ("laplace(3, 2)", stats.laplace(3, 2)),
    ],
)
def test_poles_heavy_tails_and_kinks(text, exact):
    assert_same(table(text), exact)


@given(st.floats(0.2, 50), st.floats(0.2, 50))
@pytest.mark.slow
def test_gammas_add(a, b):
    with np.errstate(all="ignore"):
        assert_same(table_of_sum(table(f"gamma({a})"), table(f"gamma({b})")), stats.gamma(a + b))


@given(st.floats(0.5, 9), st.floats(1, 9))
@pytest.mark.slow
def test_a_beta_times_a_gamma(a, b):
    with np.errstate(all="ignore"):
        product = table_of_product(table(f"beta({a}, {b})"), table(f"gamma({a + b})"))
    assert_same(product, stats.gamma(a))


def test_a_geometric_sum_of_exponentials():
    with np.errstate(all="ignore"):
        total = table_of_random_sum(table("expon()"), stats.geom.logpmf(np.arange(90), 0.6))
    assert_same(total, stats.expon(scale=1 / 0.6))


def test_a_light_narrow_peak_is_kept():
    law = ml.distribution("mixture([norm(), norm(2.345, 1e-5)], weights=[1, 1e-13])")
    with np.errstate(all="ignore"):
        found = law.density_table(FLOORS[0]).estimate("pdf", np.array([2.345])).log_value
    assert np.exp(found[0]) == approx(stats.norm.pdf(2.345) + 1e-8 * stats.norm.pdf(0), rel=1e-9)


def test_a_signed_product():
    x = np.array([1e-6, 0.5, 30.0])
    law = ml.distribution("(norm() + norm()) * (norm() + norm())")
    assert law.pdf(-x) == approx(special.k0(x / 2) / 2 / np.pi, rel=1e-9)


def nested(depth):
    """Gamma(depth + 1), written so that no rule can see that."""
    law = ml.expon()
    for k in range(depth):
        law = ml.distribution(np.maximum(law, ml.uniform(-2, 1))) + ml.expon(scale=1 + 1e-15 * k)
    return law


@pytest.mark.parametrize("x", [5.0, 90.0, 500.0])
def test_a_far_query_gets_a_deeper_table(x):
    assert nested(3).sf(x) == approx(stats.gamma(4).sf(x), rel=1e-9)


def work_of(call):
    start = work_done()
    call()
    return work_done() - start


def test_a_long_tail_is_tabulated_in_few_rounds():
    law = ml.compound("norm(scale=sqrt(5/s))", s=ml.chi2(5))
    assert work_of(law.entropy) < 4e6
    assert law.entropy() == approx(stats.t(5).entropy(), rel=1e-12)


def test_cost_adds_with_depth_and_is_paid_once():
    shallow, deep = nested(4), nested(8)
    first = work_of(lambda: deep.ppf(0.9))
    assert first < 3 * work_of(lambda: shallow.ppf(0.9))
    assert work_of(lambda: deep.sf(11.0)) < first / 100
    assert deep.var() == approx(9, rel=1e-9)
