"""`npmle` with any kernel but `scale`: the law of the true values, and each one's posterior.

The law has either any shape or one peak. Each fit finds a grid that resolves the likelihoods, and
then the likeliest law from it. A second fit, which leans towards the null, gives the sign rates.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np
import scipy

from mixloom import Distribution, Guarantee
from mixloom.kit import Array, Atoms, LimitError, ModelError, look_up, warn_accuracy
from mixloom_plugins.unmix.kernels.grid import (
    Grid,
    check_bounded,
    check_possible,
    on_nodes,
    resolved,
)
from mixloom_plugins.unmix.kernels.kinds import NEAREST, Kernel
from mixloom_plugins.unmix.kernels.unimodal import Areas, Unimodal
from mixloom_plugins.unmix.likelihood.free_support import NO_START, Optimum, Search
from mixloom_plugins.unmix.posteriors import Posteriors, Prior
from mixloom_plugins.unmix.results import LatentFit, UnimodalFit, for_each_row

_ROUGH_GAP = 1e-4  # of a fit that only guides the search for the mode, or a warning

# The search for the mode.
_CANDIDATES = 15  # quantiles of the rows' likeliest values
_HEAVIEST = 8  # nodes, as a sharp mode may lie between two quantiles
_REFINED = 3  # so many of the best peaks among the candidates are climbed
_MODE_ROWS = 4000  # of a larger sample, only about so many rank the candidates
_OUT_OF_REACH = 10.0  # in the log-likelihood of those rows: a lower peak is not climbed
_MODE_GAP = 1e-2  # in the total log-likelihood: far less than could tell two modes apart
_MODE_PRECISION = 3e-3  # of the distance between two candidates

# The warnings.
_NO_DIFFERENCE = 1e-5  # between two relative likelihoods
_FAR_BEYOND = 2.0  # a limit of the range that is so many times a node is not merely beside it
_ROWS_PER_NODE = 4  # with fewer, a free law gains by giving precise values a node each
_SIGNIFICANT = 7.0  # in total log-likelihood: the 0.1% point of a test of two free numbers
_MANY = 0.1  # of the intervals: so many that are too narrow spoil their coverage
_ROWS_TRIED = 100  # enough to show that share


def fit_any_law(
    rows: Kernel, counts: Array, rgrid: Array | None, null: float, tol: float
) -> LatentFit:
    kernel, shares, back = rows.distinct(counts)
    grid = resolved(kernel) if rgrid is None else on_nodes(kernel, rgrid)
    check_bounded(kernel, grid, back)
    search = Search(kernel, shares, grid, is_fixed=rgrid is not None)
    found = search.maximum(tol)
    _warn_of_infinity(kernel, kernel, grid, found)
    prior = Prior("points", found.nodes, found.weights, kernel)
    lfsr = Posteriors(_leaning(prior, search, null, counts.sum()), back).false_sign_rates(null)
    return LatentFit(
        found.nodes,
        found.weights,
        log_likelihood=search.mean_log_likelihood(found),
        kkt_gap=found.gap,
        **for_each_row(Posteriors(prior, back), lfsr, rows.data[0], null),
    )


def fit_unimodal_law(
    rows: Kernel, counts: Array, rgrid: Array | None, centre: float | None, tol: float
) -> UnimodalFit:
    """Without a centre, the mode is estimated."""
    if rows.is_whole:
        raise ModelError("a unimodal law needs a kernel whose free name can be any real number.")
    kernel, shares, back = rows.distinct(counts)
    cells = resolved(kernel, np.array([centre or 0.0]).clip(*kernel.limits), with_tails=True)
    check_bounded(kernel, cells, back)
    areas = Areas.of(kernel, cells).refined()
    if centre is None:
        mode = _estimated_mode(areas, shares, counts.sum())
    elif not kernel.limits[0] - NEAREST <= (mode := centre) <= kernel.limits[1] + NEAREST:
        raise ModelError(
            f"the centre is {centre:g}, where the kernel is no law. Give one from "
            f'{kernel.limits[0]:.3g} to {kernel.limits[1]:.3g}, or centre="estimate".'
        )
    averaged = Unimodal(areas, mode)
    if rgrid is None:
        grid = resolved(averaged, np.append(cells.nodes, mode))
        grid = grid._replace(nodes=np.union1d(grid.nodes, [mode]))
    else:
        grid = on_nodes(averaged, np.union1d(rgrid, [mode]))
    check_possible(rows, grid.tops[back])
    search = Search(averaged, shares, grid, is_fixed=rgrid is not None)
    found = search.maximum(tol)
    _warn_of_infinity(kernel, averaged, grid, found)
    log_likelihood = search.mean_log_likelihood(found)
    _warn_of_other_peaks(kernel, shares, cells, counts.sum(), log_likelihood, mode)
    prior = Prior("uniforms", found.nodes, found.weights, kernel, mode, areas.grid)
    cautious = Posteriors(_leaning(prior, search, mode, counts.sum()), back)
    # A null that the user has named must lie in the intervals of the values that are null.
    posteriors = Posteriors(prior, back) if centre is None else cautious
    if centre is None:
        _warn_of_a_sharp_mode(posteriors, cells.places, counts.sum())
    return UnimodalFit(
        [_uniform_between(mode, end) for end in found.nodes.tolist()],
        found.weights,
        found.nodes,
        Guarantee("kkt_gap", found.gap, proven=False),
        centre=mode,
        log_likelihood=log_likelihood,
        kkt_gap=found.gap,
        **for_each_row(posteriors, cautious.false_sign_rates(mode), rows.data[0], mode),
    )


def _estimated_mode(areas: Areas, shares: Array, size: float) -> float:
    """By the profile likelihood, which has many peaks.

    1. The candidates are quantiles, and the heaviest nodes of a fitted law of any shape.
    2. They are ranked on some of the rows.
    3. The best few that beat their neighbours are refined on all the rows.
    """
    cells = resolved(areas.kernel)
    nodes, weights, _ = Search(areas.kernel, shares, cells).climbed(NO_START, _ROUGH_GAP)
    latest = NO_START

    def loss(mode: float, rows: slice) -> float:
        """Each fit starts from the one before."""
        nonlocal latest
        grid = areas.grid.take(rows)._replace(nodes=np.union1d(cells.nodes, [mode]))
        search = Search(Unimodal(areas.take(rows), mode), shares[rows], grid)
        latest = search.climbed(latest, _MODE_GAP / size)
        return -size * search.mean_log_likelihood(latest)

    some = slice(None, None, shares.size // _MODE_ROWS + 1)
    levels = np.linspace(0, 1, _CANDIDATES)
    quantiles = np.quantile(areas.grid.places, levels, weights=shares, method="inverted_cdf")
    candidates = np.union1d(quantiles, nodes[np.argsort(-weights)[:_HEAVIEST]])
    losses = np.array([loss(mode, some) for mode in candidates.tolist()])
    padded = np.pad(losses, 1, constant_values=np.inf)
    peaks = np.flatnonzero((losses < padded[:-2]) & (losses <= padded[2:]))
    peaks = peaks[losses[peaks] < losses.min() + _OUT_OF_REACH * some.step]
    found = []
    for at in peaks[np.argsort(losses[peaks])][:_REFINED]:
        found.append((loss(candidates[at], slice(None)), candidates[at]))
        lower, upper = candidates.take([at - 1, at + 1], mode="clip")
        best = scipy.optimize.minimize_scalar(
            lambda part, a=lower, b=upper: loss(a + part * (b - a), slice(None)),
            bounds=(0, 1),
            options={"xatol": _MODE_PRECISION},
        )
        found.append((best.fun, lower + best.x * (upper - lower)))
    return float(min(found)[1])


def _warn_of_other_peaks(
    kernel: Kernel, shares: Array, grid: Grid, size: float, log_likelihood: float, mode: float
) -> None:
    """If a law of any shape is far likelier, even after Schwarz's price for each of its nodes."""
    with suppress(LimitError):
        search = Search(kernel, shares, grid, is_fixed=True)
        free = search.climbed(NO_START, _ROUGH_GAP)
        gain = size * (search.mean_log_likelihood(free) - log_likelihood)
        is_pooled = size > _ROWS_PER_NODE * free.nodes.size
        if is_pooled and gain > _SIGNIFICANT + free.nodes.size * np.log(max(size, 1.0)) / 2:
            warn_accuracy(
                f"The data reject a law with one peak at {mode:.4g}: one of any shape has a total "
                f"log-likelihood higher by {gain:.0f}. So lfsr and the intervals may not hold; "
                "leave out `shape`, or try another centre."
            )


def _warn_of_a_sharp_mode(posteriors: Posteriors, places: Array, size: float) -> None:
    """The posteriors take the mode as known. Its error is about that of the values' median."""
    error = np.subtract(*np.percentile(places, [75, 25])) / np.sqrt(size)
    some = posteriors.take(np.arange(0, len(posteriors), len(posteriors) // _ROWS_TRIED + 1))
    lower, upper = some.interval(0.9)
    if (share := np.mean(upper - lower < error)) > _MANY:
        warn_accuracy(
            f"{share:.0%} of the posteriors are narrower than the error of the estimated mode, "
            "which they leave out, so their intervals are too short. Give `centre` if you can."
        )


def _leaning(prior: Prior, search: Search, null: float, size: float) -> Prior:
    nodes, weights, _ = search.leaning(Optimum(prior.nodes, prior.weights), null, size)
    return replace(prior, nodes=nodes, weights=weights)


def _uniform_between(mode: float, end: float) -> Distribution:
    return Atoms([mode]) if end == mode else look_up("uniform")(min(mode, end), abs(end - mode))


def _warn_of_infinity(kernel: Kernel, fitted: Kernel, grid: Grid, found: Optimum) -> None:
    """The likelihood may rise to the end of the range, as it does for censored rows.

    `fitted` is the kernel itself, or its average up to each node.
    """
    for limit, farthest in zip(kernel.limits, kernel.extent, strict=True):
        is_inside = (found.nodes * limit > 0) & (_FAR_BEYOND * np.abs(found.nodes) < abs(limit))
        if not is_inside.any():
            continue
        end = np.flatnonzero(is_inside)[-1 if limit > 0 else 0]
        at_node = fitted.likelihoods(found.nodes[[end]], grid.tops)
        at_limit = kernel.likelihoods(np.array([farthest]), grid.tops)
        if np.abs(at_node - at_limit).max() < _NO_DIFFERENCE:
            warn_accuracy(
                f"A weight of {found.weights[end]:.2g} belongs at {'-' * (limit < 0)}infinity, for "
                f"which the node {found.nodes[end]:.3g} stands. So means and sds of the true "
                "values say nothing; use quantiles, or bound the nodes with `rgrid`."
            )
