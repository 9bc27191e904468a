"""UNMIX for a kernel of vectors: the same programme, on the shares of cells of the space.

A cell holds all that is nearest to one of some observations. No formula gives its chance, so
seeded draws from each node's law do.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy
from numpy.typing import ArrayLike

from mixloom import Guarantee
from mixloom.kit import Array, ModelError, VectorApproximation, VectorMixture, as_numbers
from mixloom_plugins.unmix import reading
from mixloom_plugins.unmix.fit import cdf_gap
from mixloom_plugins.unmix.grid import resolved
from mixloom_plugins.unmix.kernels import OfVectors
from mixloom_plugins.unmix.programme import solve
from mixloom_plugins.unmix.rejection import is_rejected, warn_of_gap

_CELLS = 60
_MOST_NODES = 100  # of the default grid
_DRAWS_PER_VALUE = 10  # so that the draws add a tenth to the variance of a share
_LEAST_DRAWS, _MOST_DRAWS = 4000, 100_000


def unmix_vectors(
    of: ArrayLike, kernel: Any, scope: Mapping[str, Any], rgrid: ArrayLike | None
) -> VectorApproximation:
    """Its guarantee is the largest gap between a coordinate's fitted cdf and the data's."""
    x = as_numbers(of, "the observations")
    rows = reading.read_kernel(kernel, scope, x, None, {})
    assert isinstance(rows, OfVectors)
    units = np.subtract(*np.percentile(x, [75, 25], axis=0))
    if not units.all():
        raise ModelError(f"coordinate {units.argmin()} is the same in half of the observations.")
    # They are spread from the middle of the sample to its farthest value.
    by_distance = np.argsort(np.linalg.norm((x - np.median(x, axis=0)) / units, axis=1))
    centres = by_distance[np.unique(np.linspace(0, len(x) - 1, _CELLS).astype(int))]
    if rgrid is None:
        nodes = resolved(rows.take(centres)).nodes
        nodes = np.unique(np.append(nodes[:: nodes.size // _MOST_NODES + 1], nodes[-1]))
    else:
        nodes = reading.checked_nodes(rows, rgrid)
    laws = {node: law for node in nodes.tolist() if (law := rows.law(node)) is not None}
    tree = scipy.spatial.KDTree(x[centres] / units)

    def shares(points: Array) -> Array:
        return np.bincount(tree.query(points / units)[1], minlength=centres.size) / len(points)

    draws = int(np.clip(_DRAWS_PER_VALUE * len(x), _LEAST_DRAWS, _MOST_DRAWS))
    target, design = shares(x), np.array([shares(law.rvs(draws, 0)) for law in laws.values()])
    weights = solve(((design - target) / np.sqrt(target + 1 / len(x))).T, polish=True)
    used = np.array([*laws])[weights > 0]
    components, weights = [laws[node] for node in used.tolist()], weights[weights > 0]
    fitted, columns = VectorMixture(components, weights), np.sort(x, axis=0).T
    gaps = [cdf_gap(fitted.marginal(k), column) for k, column in enumerate(columns)]
    if is_rejected(gap := max(gaps), columns[np.argmax(gaps)], may_be_rounded=True):
        warn_of_gap(gap, "The kernel or the nodes may not suit them.")
    guarantee = Guarantee("marginal_kolmogorov", gap, proven=False)
    return VectorApproximation(components, weights, used, guarantee)
