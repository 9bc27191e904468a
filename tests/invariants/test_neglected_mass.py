"""What a table or a strategy leaves out counts towards its error."""

import numpy as np
import pytest
from scipy import stats
from tests.comparing import approx

import mixloom as ml
from mixloom.kit import Estimate, Outline, Route


@pytest.mark.parametrize("wrap", [ml.kit.fast_version, ml.distribution], ids=["table", "itself"])
def test_tails_on_either_side_of_the_depth_of_a_table(wrap):
    def gamma(shape):
        return ml.beta(shape, 1) * ml.gamma(shape + 1)

    law, tails = wrap(gamma(2) + gamma(3)), 10.0 ** -np.arange(12, 44, 2)
    for method, x in (("sf", stats.gamma.isf(tails, 5)), ("cdf", stats.gamma.ppf(tails, 5))):
        found = law.explain(method, x)
        assert np.all(np.abs(found.value / tails - 1) <= found.error)
        assert found.error.max() < 1e-8


@pytest.mark.parametrize(("kind", "inverse"), [("sf", "isf"), ("cdf", "ppf")])
def test_a_shallow_table_states_what_lies_below_its_floor(kind, inverse):
    tails = 10.0 ** -np.arange(12, 60, 2)
    with np.errstate(all="ignore"):
        table = ml.norm().density_table(ml.kit.FLOORS[0])
        logs, errors = table.estimate(kind, getattr(stats.norm, inverse)(tails))
    is_claimed = errors < 1
    assert is_claimed[0]
    assert np.all(np.abs(np.exp(logs) / tails - 1)[is_claimed] <= errors[is_claimed] + 1e-13)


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


@pytest.mark.parametrize(("chance", "epsilon"), [(0.5, 1e-2), (0.999, 1e-5), (0.9999, 1e-3)])
def test_a_sup_norm_counts_the_tail_of_the_latent(chance, epsilon):
    """The likely counts get a component each, so those that are left out are the only error."""
    counts, x = np.arange(60), np.linspace(-2, 30, 321)
    found = ml.supnorm(f"compound(norm(n, 0.1), n=geom({chance}))", epsilon)
    exact = stats.norm.pdf(x[:, None], counts, 0.1) @ stats.geom.pmf(counts, chance)
    assert np.abs(found.pdf(x) - exact).max() <= found.guarantee.bound <= epsilon


def test_direct_counts_the_mixing_mass_beyond_its_grid():
    with pytest.warns(ml.AccuracyWarning, match="beyond the grid"):
        found = ml.direct("compound(norm(m, 0.5), m=norm())", epsilon=0.3)
    assert 0.01 < ml.divergence(ml.norm(0, 1.25**0.5), found).symmetric_kl <= found.guarantee.bound
