"""UNMIX for any kernel: the same quadratic programme, on the shares of cells of the line.

The paper matches a smoothed density, and a normal scale mixture can be smoothed to match. Other
kernels cannot, and may have atoms or ends. But each gives the chance of a cell exactly, so the
sample's shares in cells are matched instead. With `plain`, the densities or masses are.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mixloom import Distribution, Guarantee
from mixloom.kit import Array, Mixture, ModelError, measured_error
from mixloom_plugins.unmix import inputs, reading
from mixloom_plugins.unmix.fit import KernelFit, cdf_gap
from mixloom_plugins.unmix.grid import check_possible, resolved
from mixloom_plugins.unmix.inputs import DensityValues
from mixloom_plugins.unmix.kernels import Written
from mixloom_plugins.unmix.programme import solve
from mixloom_plugins.unmix.rejection import area_between, is_rejected, warn_of_gap
from mixloom_plugins.unmix.smoothing import kernel_estimate, robust_bandwidth

_CELLS = 60  # of equal shares; further ones halve each tail, down to a single value
_LAW_SIZE = 2**20  # a law is treated as a sample of so many, whose outermost values are its ends
_MOST_NODES = 1000  # of the default grid
_MOST_ROWS = 200  # with different columns: so many, evenly spaced, stand for all
_ADVICE = "The kernel or the nodes may not suit them."
_ADVICE_IF_SMOOTHED = "The plain form fits them as smoothed; try a smaller bandwidth."


def unmix_any_kernel(
    of: Any,
    kernel: Any,
    scope: Mapping[str, Any],
    columns: Mapping[str, Any],
    grids: tuple[ArrayLike | None, ArrayLike | None, ArrayLike | None],
    bandwidth: float | None,
    plain: bool,
) -> KernelFit:
    """`grids` are the user's `rgrid`, `xgrid` and `weights`."""
    rgrid, xgrid, weights = grids
    data = inputs.read(of, for_scales=False)
    values = data if isinstance(data, np.ndarray) else _typical_values(data)
    rows = reading.read_kernel(kernel, scope, values, None, columns, needs_laws=True)
    assert isinstance(rows, Written)
    sources, shares = _sources(rows)
    if not isinstance(data, np.ndarray) and shares.size > 1:
        raise ModelError("given columns that differ by row need a sample.")
    data = np.sort(data) if isinstance(data, np.ndarray) else data
    typical = _typical_values(data)
    nodes = _nodes(rows, typical) if rgrid is None else reading.checked_nodes(rows, rgrid)
    x = typical if xgrid is None else inputs.checked_grid(xgrid, "xgrid")
    if isinstance(data, DensityValues) and xgrid is not None:
        raise ModelError("a table of density values has its own x, so leave out xgrid.")
    if (np.diff(x) <= 0).any() and not isinstance(data, DensityValues):
        raise ModelError("with this kernel, xgrid must be in rising order.")

    laws = rows.template.at(nodes[:, None], *sources[:, None])

    def pooled(query: str, points: Array) -> Array:
        """A row for each point, and a column for each node."""
        each = [getattr(laws, query)(t).reshape(nodes.size, -1) @ shares for t in points.tolist()]
        return np.reshape(each, (points.size, nodes.size))

    if isinstance(data, DensityValues):
        target, design, factors = (
            data.density,
            pooled("pdf", data.x),
            np.ones(data.x.size),
        )
    elif plain:
        target, query, bandwidth = _densities(data, x, rows, bandwidth)
        design, factors = pooled(query, x), np.ones(x.size)
    else:
        edges = _edges_between(data, x)
        size = data.size if isinstance(data, np.ndarray) else _LAW_SIZE
        target = np.diff(_cdf(data, edges), prepend=0, append=1)
        design = np.diff(pooled("cdf", edges), axis=0, prepend=0, append=1)
        factors = (target + 1 / size) ** -0.5  # so that the sum of squares is a chi-squared
    if weights is not None:
        factors = inputs.checked_weights(weights, target.size)
    misfits = factors[:, None] * (design - target[:, None])
    if not np.isfinite(misfits).all():
        raise ModelError("a density is infinite at a point of xgrid. Leave that point out.")
    found = solve(misfits / (np.abs(factors * target).max() or 1.0), polish=not plain)

    used = np.flatnonzero(found) if rgrid is None else np.arange(nodes.size)
    parts = [laws.take(np.arange(shares.size) + k * shares.size) for k in used]
    components = [Mixture(own, shares) if shares.size > 1 else own.member(0) for own in parts]
    advice = _ADVICE_IF_SMOOTHED if bandwidth else _ADVICE
    guarantee = _checked_gap(data, Mixture(components, found[used]), advice)
    gap = None if isinstance(data, DensityValues) else guarantee.bound
    details = {"cdf_gap": gap, "bandwidth": bandwidth}
    return KernelFit(components, found[used], nodes[used], guarantee, **details)


def _typical_values(data: Array | DensityValues | Distribution) -> Array:
    """Quantiles at even steps, and at halves of each tail. A sample must be sorted."""
    if isinstance(data, DensityValues):
        return data.x[data.density > 0]
    size = data.size if isinstance(data, np.ndarray) else _LAW_SIZE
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
    nodes = np.unique(np.append(nodes[:: nodes.size // _MOST_NODES + 1], nodes[-1]))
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
    """With the query that gives them, and any bandwidth."""
    if rows.by_density.any() and not rows.by_density.all():
        raise ModelError("a kernel with both atoms and a density has no plain form.")
    query = "pdf" if rows.by_density.all() else "pmf"
    if isinstance(data, Distribution):
        return getattr(data, query)(x), query, None
    if query == "pmf":
        return _cdf(data, x) - np.searchsorted(data, x) / data.size, query, None
    bandwidth = bandwidth or robust_bandwidth(data - np.median(data))
    return kernel_estimate(data, x, np.full(x.size, bandwidth)), query, bandwidth


def _checked_gap(
    data: Array | DensityValues | Distribution, fitted: Distribution, advice: str
) -> Guarantee:
    if isinstance(data, DensityValues):
        warn_of_gap(area_between(data, fitted), advice)
        gap = float(np.abs(fitted.pdf(data.x) - data.density).max())
        return Guarantee("sup_density", gap, proven=False)
    if isinstance(data, Distribution):
        warn_of_gap(gap := measured_error(data, fitted, "kolmogorov"), advice)
    elif is_rejected(gap := cdf_gap(fitted, data), data, may_be_rounded=not fitted.has_atoms):
        warn_of_gap(gap, advice)
    return Guarantee("kolmogorov", gap, proven=False)
