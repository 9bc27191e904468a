"""What a table or a strategy leaves out counts towards its error."""

import numpy as np
import pytest
from scipy import stats
from tests.comparing import approx

import mixloom as ml
from mixloom.kit import Estimate, Outline, Route


@pytest.mark.parametrize("tail", [1e-15, 1e-20, 1e-23, 1e-40])
def test_a_tail_on_either_side_of_the_depth_of_a_table(tail):
    law = ml.kit.fast_version(ml.beta(2, 3) * ml.gamma(5))  # this is gamma(2)
    for method, x in (("sf", stats.gamma.isf(tail, 2)), ("cdf", stats.gamma.ppf(tail, 2))):
        found = law.explain(method, x)
        assert abs(found.value[0] / tail - 1) <= found.error[0] < 1e-9


def test_a_table_that_has_missed_a_peak_is_not_used():
    exact = ml.mixture(ml.norm([0, 1.2345], [1, 1e-7]), [99, 1])

    class Slow(ml.Distribution):
        point_cost = 1e5

        def find_outline(self):
            return Outline(-np.inf, np.inf, 0.0, 1.0)

        def routes_for(self, query):
            logs = getattr(exact, f"log{query.kind}")
            yield Route("exact", lambda x: Estimate(logs(x), np.zeros(x.size)))

    assert ml.kit.fast_version(Slow()).sf(1) == approx(exact.sf(1), rel=1e-9)


@pytest.mark.parametrize("epsilon", [1e-2, 1e-4])
def test_a_sup_norm_counts_the_tail_of_the_latent(epsilon):
    """Each count gets a component of its own, so the counts left out are the only error."""
    counts, x = np.arange(60), np.linspace(-2, 30, 321)
    found = ml.supnorm("compound(norm(n, 0.1), n=poisson(1))", epsilon)
    exact = stats.norm.pdf(x[:, None], counts, 0.1) @ stats.poisson.pmf(counts, 1)
    assert np.abs(found.pdf(x) - exact).max() <= found.guarantee.bound <= epsilon


def test_direct_counts_the_mixing_mass_beyond_its_grid():
    with pytest.warns(ml.AccuracyWarning, match="beyond the grid"):
        found = ml.direct("compound(norm(m, 0.5), m=norm())", epsilon=0.3)
    assert 0.01 < ml.divergence(ml.norm(0, 1.25**0.5), found).symmetric_kl <= found.guarantee.bound
