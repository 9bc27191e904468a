"""UNMIX for any kernel: the same quadratic programme, on the shares of cells of the line.

The paper matches a smoothed density, and a normal scale mixture can be smoothed to match. Other
kernels cannot, and may have atoms or ends. But each gives the chance of a cell exactly, so the
sample's shares in cells are matched instead. With `plain`, the densities or masses are.

For vectors, a cell holds all that is nearest to one of some observations. No formula gives its
chance, so seeded draws from each node's law do.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy
from numpy.typing import ArrayLike

from mixloom import Distribution, Guarantee
from mixloom.kit import Array, Mixture, ModelError, VectorApproximation, VectorMixture, as_numbers
from mixloom_plugins.unmix import inputs, rejection
from mixloom_plugins.unmix.inputs import DensityValues, Read
from mixloom_plugins.unmix.kernels import reading
from mixloom_plugins.unmix.kernels.grid import check_possible, resolved
from mixloom_plugins.unmix.kernels.kinds import Written
from mixloom_plugins.unmix.results import KernelFit
from mixloom_plugins.unmix.smoothing import kernel_estimate, robust_bandwidth
from mixloom_plugins.unmix.squares.programme import Options, solve

_CELLS = 60  # of equal shares; on the line, further ones halve each tail, down to a single value
_LAW_SIZE = 2**20  # a law is treated as a sample of so many, whose outermost values are its ends
_MOST_NODES = 1000  # of the default grid, which keeps the programme quick
_MOST_ROWS = 200  # with different columns: so many, evenly spaced, stand for all
_IF_SMOOTHED = "The plain form fits them as smoothed; try a smaller bandwidth."

# For vectors.
_MOST_DRAWN_NODES = 100  # of the default grid; fewer, since each costs many draws
_DRAWS_PER_VALUE = 10  # so that the draws add a tenth to the variance of a share
_LEAST_DRAWS = 4000  # so that a typical cell gets dozens
_MOST_DRAWS = 100_000  # which limits the time


def unmix_any_kernel(
    data: Read, kernel: Any, scope: Mapping[str, Any], columns: Mapping[str, Any], options: Options
) -> KernelFit:
    rgrid, xgrid, point_weights, bandwidth, plain = options
    values = data if isinstance(data, np.ndarray) else _typical_values(data)
    rows = reading.read_kernel(kernel, scope, values, None, columns, needs_laws=True)
    assert isinstance(rows, Written)
    sources, shares = _sources(rows)
    if isinstance(data, np.ndarray):
        data = np.sort(data)
    elif shares.size > 1:
        raise ModelError("given columns that differ by row need a sample.")
    typical = _typical_values(data)
    nodes = _nodes(rows, typical) if rgrid is None else reading.checked_nodes(rows, rgrid)
    if xgrid is not None and (np.diff(xgrid) <= 0).any():
        raise ModelError("with this kernel, xgrid must be in rising order.")
    x = typical if xgrid is None else xgrid
    laws = rows.template.at(nodes[:, None], *sources[:, None])

    def pooled(query: str, points: Array) -> Array:
        """A row for each point, and a column for each node."""
        each = [getattr(laws, query)(t).reshape(nodes.size, -1) @ shares for t in points.tolist()]
        return np.reshape(each, (points.size, nodes.size))

    if isinstance(data, DensityValues):
        target, design, factors = data.density, pooled("pdf", data.x), np.ones(data.x.size)
    elif plain:
        target, query, bandwidth = _densities(data, x, rows, bandwidth)
        design, factors = pooled(query, x), np.ones(x.size)
    else:
        edges = _edges_between(data, x)
        target = np.diff(_cdf(data, edges), prepend=0, append=1)
        design = np.diff(pooled("cdf", edges), axis=0, prepend=0, append=1)
        factors = (target + 1 / _size(data)) ** -0.5  # so that the sum of squares is a chi-squared
    if point_weights is not None:
        factors = inputs.checked_weights(point_weights, target.size)
    misfits = factors[:, None] * (design - target[:, None])
    if not np.isfinite(misfits).all():
        raise ModelError("a density is infinite at a point of xgrid. Leave that point out.")
    weights = solve(misfits / (np.abs(factors * target).max() or 1.0), polish=not plain)

    used = np.flatnonzero(weights) if rgrid is None else np.arange(nodes.size)
    parts = [laws.take(np.arange(shares.size) + k * shares.size) for k in used]
    components = [Mixture(own, shares) if shares.size > 1 else own.member(0) for own in parts]
    advice = _IF_SMOOTHED if bandwidth else rejection.OF_ANY_KERNEL
    guarantee = rejection.checked_gap(data, Mixture(components, weights[used]), advice)
    gap = None if isinstance(data, DensityValues) else guarantee.bound
    details = {"cdf_gap": gap, "bandwidth": bandwidth}
    return KernelFit(components, weights[used], nodes[used], guarantee, **details)


def unmix_vectors(
    of: ArrayLike, kernel: Any, scope: Mapping[str, Any], rgrid: ArrayLike | None
) -> VectorApproximation:
    """Its guarantee is the largest gap between a coordinate's fitted cdf and the data's."""
    x = as_numbers(of, "the observations")
    rows = reading.read_vectors(kernel, scope, x)
    units = np.subtract(*np.percentile(x, [75, 25], axis=0))
    if not units.all():
        raise ModelError(f"coordinate {units.argmin()} is the same in half of the observations.")
    # The cells' centres are spread from the middle of the sample to its farthest value.
    by_distance = np.argsort(np.linalg.norm((x - np.median(x, axis=0)) / units, axis=1))
    centres = by_distance[np.unique(np.linspace(0, len(x) - 1, _CELLS).astype(int))]
    if rgrid is None:
        nodes = _at_most(resolved(rows.take(centres)).nodes, _MOST_DRAWN_NODES)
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
    gaps = [rejection.cdf_gap(fitted.marginal(k), column) for k, column in enumerate(columns)]
    if rejection.is_rejected(max(gaps), columns[np.argmax(gaps)]):
        rejection.warn_of_gap(max(gaps), rejection.OF_ANY_KERNEL)
    guarantee = Guarantee("marginal_kolmogorov", max(gaps), proven=False)
    return VectorApproximation(components, weights, used, guarantee)


def _at_most(nodes: Array, most: int) -> Array:
    """About so many of them, evenly spread, with the first and the last."""
    return np.union1d(nodes[:: nodes.size // most + 1], nodes[-1])


def _size(data: Array | Distribution) -> int:
    return data.size if isinstance(data, np.ndarray) else _LAW_SIZE


def _typical_values(data: Read) -> Array:
    """Quantiles at even steps, and at halves of each tail. A sample must be sorted."""
    if isinstance(data, DensityValues):
        return data.x[data.density > 0]
    size = _size(data)
    tails = 2.0 ** -np.arange(np.ceil(np.log2(_CELLS)), np.log2(size) + 1)
    levels = np.concatenate([np.arange(0.5, _CELLS) / _CELLS, tails, 1 - tails])
    if isinstance(data, Distribution):
        return np.unique(data.ppf(levels))
    return np.unique(data[(levels * size).astype(int)])


def _nodes(rows: Written, typical: Array) -> Array:
    """Those that resolve the likelihoods of the typical values, and the points halfway between."""
    order = np.argsort(rows.data[0])
    chosen = order[np.searchsorted(rows.data[0, order], typical)]
    grid, tops = resolved(rows.take(chosen)), np.zeros(len(rows))
    tops[chosen] = grid.tops
    check_possible(rows, tops)
    nodes = grid.nodes
    if not rows.is_whole:
        nodes = np.union1d(nodes, (nodes[:-1] + nodes[1:]) / 2)
    nodes = _at_most(nodes, _MOST_NODES)
    return np.asarray(nodes[rows.rows().exists(nodes[:, None], 0)])


def _sources(rows: Written) -> tuple[Array, Array]:
    """Sets of values of the columns, and the share of the sample that comes from each."""
    if not len(rows.columns):
        return rows.columns[:, :1], np.ones(1)
    sources, counts = np.unique(rows.columns, axis=1, return_counts=True)
    if counts.size > _MOST_ROWS:
        ranks = (np.arange(_MOST_ROWS) + 0.5) * len(rows) / _MOST_ROWS
        chosen, counts = np.unique(np.searchsorted(counts.cumsum(), ranks), return_counts=True)
        sources = sources[:, chosen]
    return sources, counts / counts.sum()


def _edges_between(data: Array | Distribution, x: Array) -> Array:
    """One between each two points, and clear of a sample's values, which may have been rounded."""
    edges = (x[:-1] + x[1:]) / 2
    if isinstance(data, Distribution):
        return np.asarray(edges)
    after = np.searchsorted(data, edges, "right")
    is_inside = (after > 0) & (after < data.size)
    middles = data.take([after - 1, after], mode="clip").mean(axis=0)
    return np.asarray(np.where(is_inside & (middles > x[:-1]) & (middles < x[1:]), middles, edges))


def _cdf(data: Array | Distribution, x: Array) -> Array:
    if isinstance(data, Distribution):
        return np.asarray(data.cdf(x))
    return np.asarray(np.searchsorted(data, x, "right") / data.size)


def _densities(
    data: Array | Distribution, x: Array, rows: Written, bandwidth: float | None
) -> tuple[Array, str, float | None]:
    """The data's densities or masses at x, the query that gives a law's, and any bandwidth."""
    if rows.by_density.any() and not rows.by_density.all():
        raise ModelError("a kernel with both atoms and a density has no plain form.")
    query = "pdf" if rows.by_density.all() else "pmf"
    if isinstance(data, Distribution):
        return getattr(data, query)(x), query, None
    if query == "pmf":
        return _cdf(data, x) - np.searchsorted(data, x) / data.size, query, None
    bandwidth = bandwidth or robust_bandwidth(data - np.median(data))
    return kernel_estimate(data, x, np.full(x.size, bandwidth)), query, bandwidth
