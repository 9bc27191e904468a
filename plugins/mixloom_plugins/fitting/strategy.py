"""The `fit_mixture` step: check the data, search, finish on all of them, and choose by BIC."""

import itertools
from collections.abc import Iterable, Mapping
from functools import partial
from typing import Annotated, Any, NamedTuple

import numpy as np
from annotated_types import Ge
from numpy.typing import ArrayLike

from mixloom import Distribution, Family, Guarantee, Table, mixture
from mixloom.kit import (
    Array,
    Batch,
    LimitError,
    Member,
    ModelError,
    Positive,
    as_numbers,
    draws_only_for,
    look_up,
    warn_accuracy,
)
from mixloom_plugins.fitting import sample as samples
from mixloom_plugins.fitting.bootstrap import Refits, bootstrapped, central_part
from mixloom_plugins.fitting.climbing import Fits, MixtureSurface, finished, free_numbers
from mixloom_plugins.fitting.errors import (
    estimates_of,
    labels_of,
    numbers_of,
    warn_unless_converged,
)
from mixloom_plugins.fitting.kinds import Kind, usual_floor
from mixloom_plugins.fitting.members import Members
from mixloom_plugins.fitting.normals import Covariance, Normals
from mixloom_plugins.fitting.result import MixtureFit, VectorMixtureFit, criteria, peaks_table
from mixloom_plugins.fitting.sample import Sample
from mixloom_plugins.fitting.search import Search
from mixloom_plugins.fitting.single import higher_single
from mixloom_plugins.fitting.special_members import Angles, WholeShapes
from mixloom_plugins.fitting.starts import memberships_from

_MOST_COMPONENTS, _MOST_DIMENSIONS = 30, 50
_USUAL_MOST, _PATIENCE = 9, 2  # without a count, so many are tried past the best so far
_OBSERVATIONS_PER_NUMBER = 3
_BY_CHANCE = 100  # in BIC: a narrow component on a few values can gain this much by chance alone
_SAME_PEAK = 0.05  # in the total log-likelihood: the lower peaks are not climbed to the very top
_RIVALS = 2  # further optima are finished on all the data, if the stand-in cannot tell them apart


class _Candidate(NamedTuple):
    fit: Fits
    gain_left: float
    size: int
    bic: float
    is_spurious: bool
    others: Fits
    """The lower optima that the search found."""


@draws_only_for()
def fit_mixture(
    of: Table | ArrayLike,
    family: str = "norm",
    count: ArrayLike | None = None,
    frequencies: ArrayLike | None = None,
    upper: ArrayLike | None = None,
    *,
    covariance: Covariance = "full",
    fixed: dict[str, float] | None = None,
    floor: Positive | None = None,
    truncation: ArrayLike | None = None,
    start: Any = None,
    bootstrap: Refits = 0,
    seed: Annotated[int, Ge(0)] = 0,
) -> MixtureFit | VectorMixtureFit:
    """Fit a finite mixture of any family to data, by maximum likelihood.

    The result is a mixture, with its components in order of place. It also has `memberships(x)`,
    `total_log_likelihood`, `aic`, `bic`, and the tables `estimates` (with standard errors),
    `candidates` and `peaks`.

    Args:
        of: The observations. For several dimensions, a table or a matrix with a row for each.
        family: The components' family. In several dimensions they are normal.
        count: The number of components, or a list from which BIC chooses. By default it goes up
            from 1, until two more have brought no gain.
        frequencies: How often each observation occurred. Their sum counts as the sample size.
        upper: For censored or binned data: observation i lies between its value and upper[i],
            ends included. They may be equal, or infinite.
        covariance: For normals: each has its own, all have the same, or each has its own diagonal.
        fixed: Parameters that are known, such as `{n: 20}`. A family of positive values, such as
            gamma, keeps `loc` at 0. One such as beta also keeps `scale` at 1.
        floor: The least width of a component. By default half the least gap between two values.
        truncation: The range in which alone a value could be seen, such as `[1, inf]`. The result
            is the law before truncation, and the likelihood is that after it.
        start: A mixture, or lists of parameters such as `{loc: [50, 80]}`. The fit climbs from it,
            in place of a search, and has as many components.
        bootstrap: A number of refits to resampled data. They add intervals to `estimates`, their
            parameters as `draws`, and their mixture as `predictive`.
        seed: For the starts of the search, and for the resampling.
    """
    given = samples.checked(of, frequencies, upper)
    options = {"family": family, "covariance": covariance, "fixed": fixed, "floor": floor}
    origin = {"observations": samples.state_of(given), "truncation": truncation, "options": options}
    given = given if truncation is None else samples.truncated(given, truncation)
    sample, generator = samples.distinct(given), np.random.default_rng(seed)
    samples.warn_of_weights(sample)
    with np.errstate(all="ignore"):
        source = _family_named(family)
        kind = _kind(source, given, sample, covariance, fixed or {}, floor)
        small = samples.reduced(sample, generator, discrete=source.discrete)
        search, found = Search(kind, small, generator), dict[int, _Candidate]()
        first = None if start is None else memberships_from(start, source, fixed or {}, small)
        if first is not None and count is not None and np.any(np.asarray(count) != len(first)):
            raise ModelError(f"start has {len(first)} components, so count must be that or absent.")
        for each in _counts(count if first is None else len(first), kind, sample, source.discrete):
            bics = [
                other.bic for other in found.values() if count is None and not other.is_spurious
            ]
            to_beat = _level_for(min(bics, default=np.inf), free_numbers(kind, each), sample)
            optima = search.optima(each, to_beat) if first is None else search.above(first)
            found[each] = _best(kind, search, optima, sample, small, seed, to_beat)
            best = min(found, key=lambda k: found[k].bic + _BY_CHANCE * found[k].is_spurious)
            if count is None and each - best >= _PATIENCE:
                break
        names = [str(name) for name in of] if isinstance(of, Mapping) else None
        kind = kind.holding() if isinstance(kind, WholeShapes) else kind
        fit = _in_order(kind, found[best].fit)
        laws: list[Distribution] = []
        refit = partial(_refit, kind, fit, small, laws)
        further = bootstrapped(refit, sample, labels_of(kind, best), bootstrap, seed)
        further |= {"_origin": origin} | ({"predictive": mixture(laws)} if laws else {})
        found[best] = found[best]._replace(fit=fit)
        return _result(kind, found, best, sample, names, further)


def _family_named(name: str) -> Family:
    family = look_up("norm" if name == "multivariate_normal" else name)
    if not isinstance(family, Family):
        raise ModelError(f"{name} is no family with parameters to fit, such as norm or gamma.")
    return family


def _kind(
    family: Family,
    given: Sample,
    sample: Sample,
    covariance: Covariance,
    fixed: dict[str, float],
    floor: float | None,
) -> Kind:
    dim = len(sample.x)
    if dim > _MOST_DIMENSIONS:
        raise LimitError(
            f"the observations may have at most {_MOST_DIMENSIONS} coordinates, not {dim}. "
            "A matrix needs a row for each observation."
        )
    if not (spans := np.ptp(sample.x, axis=1)).all():
        where = f"coordinate {spans.argmin() + 1} is" if dim > 1 else "the observations are"
        raise ModelError(f"{where} constant at {sample.x[spans.argmin(), 0]:g}: nothing to fit.")
    floors = usual_floor(sample) if floor is None else np.full(dim, floor)
    if family.is_normal and sample.bounds is None and sample.window is None and not fixed:
        return Normals(sample, covariance, floors)
    if dim > 1 or covariance == "shared":
        raise ModelError(
            "several dimensions, and a shared covariance, need normal components, exact "
            "observations, no truncation and nothing fixed."
        )
    has_whole_shapes = any(name not in fixed for name in family.whole_shapes)
    build = Angles if family.circular else WholeShapes if has_whole_shapes else Members
    kind = build(family, fixed, sample, floors)
    (least, most), x = kind.range, given.x if given.bounds is None else given.bounds
    is_possible = (x[-1] >= least) & (x[0] <= most)
    rule = f"{family.name} takes values from {least:g} to {most:g}"
    if family.discrete:
        is_possible &= np.ceil(x[0]) <= x[-1]
        rule = f"{family.name} takes whole numbers from {least:g} to {most:g}"
    elif family.shapes:  # on an end, the density is 0 or infinite
        is_possible &= (x[-1] > least) & (x[0] < most)
        rule = f"{family.name} needs values strictly between {least:g} and {most:g}"
    samples.require(is_possible | (given.counts == 0), rule, x)
    return kind


def _counts(count: ArrayLike | None, kind: Kind, sample: Sample, discrete: bool) -> Iterable[int]:
    """A component needs two distinct values of its own, or one interval or count."""
    each = 1 if discrete or sample.bounds is not None else 2
    most = sample.size // each
    if count is None:
        # Each free number needs a few observations, and a distinct value or interval of its own.
        carried = min(sample.counts.sum() / _OBSERVATIONS_PER_NUMBER, sample.size)
        every = range(1, min(most, _USUAL_MOST) + 1)
        return [k for k in every if k == 1 or free_numbers(kind, k) <= carried]
    counts = np.unique(as_numbers(count, "count"))
    if not (counts.size and (counts >= 1).all() and (counts % 1 == 0).all()):
        raise ModelError("count must be a whole number of 1 or more, or a list of them.")
    if counts[-1] > _MOST_COMPONENTS:
        raise LimitError(f"count may be at most {_MOST_COMPONENTS}. For more, use npmle.")
    if counts[0] > most:
        raise ModelError(
            f"{counts[0]:g} components need at least {each * counts[0]:g} distinct observations, "
            f"but there are {sample.size}."
        )
    return itertools.takewhile(lambda k: k <= most, counts.astype(int).tolist())


def _level_for(bic: float, size: int, sample: Sample) -> float:
    """The mean log-likelihood at which a fit with so many free numbers has this BIC."""
    total = sample.counts.sum()
    return float((size * np.log(total) - bic) / (2 * total))


def _finished(
    kind: Kind, fit: Fits, sample: Sample, small: Sample, to_beat: float = -np.inf
) -> tuple[Fits, float]:
    fit, gain_left = finished(kind, fit, sample, small, to_beat)
    if isinstance(kind, WholeShapes):
        return kind.holding().made_whole(fit, sample, small)
    return fit, gain_left


def _best(
    kind: Kind,
    search: Search,
    optima: Fits,
    sample: Sample,
    small: Sample,
    seed: int,
    to_beat: float,
) -> _Candidate:
    size, total = free_numbers(kind, optima.log_weights.shape[1]), sample.counts.sum()
    # A drawn stand-in overrates each fit by about half its free numbers; bins are far closer.
    overrating = 0.0 if small is sample else size / small.size / (1 if len(sample.x) > 1 else 100)
    rivals = np.flatnonzero(optima.log_likelihoods >= optima.log_likelihoods[0] - overrating)[
        : 1 + _RIVALS
    ]
    ends = [_finished(kind, optima.take([k]), sample, small, to_beat) for k in rivals]
    if higher := higher_single(kind, ends[0][0], sample, seed):
        optima, rivals, ends = Fits.join(higher[0], optima), np.zeros(1, int), [higher]
    merits = [(not search.is_spurious(end)[0], end.log_likelihoods[0]) for end, _ in ends]
    fit, gain_left = ends[place := merits.index(max(merits))]
    if not np.isfinite(fit.log_likelihoods[0]):
        raise ModelError("no member of the family was found that could give all the observations.")
    bic = size * np.log(total) - 2 * total * fit.log_likelihoods[0]
    others = optima.take(np.flatnonzero(np.arange(len(optima.parameters)) != rivals[place]))
    return _Candidate(fit, gain_left, size, float(bic), bool(search.is_spurious(fit)[0]), others)


def _in_order(kind: Kind, fit: Fits) -> Fits:
    parameters = kind.settled(fit.parameters)
    order = np.argsort(kind.centres(parameters[0]), kind="stable")
    return Fits(fit.log_weights[:, order], parameters[:, order], fit.log_likelihoods)


def _refit(
    kind: Kind, fit: Fits, small: Sample, laws: list[Distribution], sample: Sample
) -> Array | None:
    """Its law is added to `laws`. A spike that the fit itself has is no collapse of the refit."""
    refit, _ = _finished(kind, fit, sample, small if small.size < sample.size else sample)
    has_collapsed = kind.on_the_floor(refit.parameters) & ~kind.on_the_floor(fit.parameters)
    if has_collapsed.any() or not np.isfinite(refit.log_likelihoods[0]):
        return None
    laws.append(mixture(kind.laws(refit.parameters[0]), np.exp(refit.log_weights[0])))
    return np.asarray(numbers_of(kind, *refit[:2])[0])


def _result(
    kind: Kind,
    found: dict[int, _Candidate],
    best: int,
    sample: Sample,
    names: list[str] | None,
    further: dict[str, Any],
) -> MixtureFit | VectorMixtureFit:
    fit, gain_left, size, *_ = found[best]
    laws, collapsed = kind.laws(fit.parameters[0]), kind.on_the_floor(fit.parameters[0])
    if collapsed.any():
        floor = ", ".join(f"{each:.3g}" for each in kind.floor)
        warn_accuracy(
            f"Component {collapsed.argmax() + 1} has collapsed onto tied, lone or collinear "
            f"values, and is held at the floor of {floor}. Try fewer components, or give rounded "
            "data as intervals."
        )
    else:
        warn_unless_converged(gain_left * sample.counts.sum())
    every = found.values()
    candidates = {
        "count": list(found),
        "parameters": [each.size for each in every],
        "log_likelihood": [each.fit.log_likelihoods[0] for each in every],
        "bic": [each.bic for each in every],
        "collapsed": [
            each.is_spurious or kind.on_the_floor(each.fit.parameters).any() for each in every
        ],
    }
    details = {
        "guarantee": Guarantee("likelihood_gap", max(gain_left, 0.0), proven=False),
        **criteria(fit.log_likelihoods[0] * sample.counts.sum(), size, sample.counts.sum()),
        "log_likelihood": float(fit.log_likelihoods[0]),
        "candidates": Table(candidates),
        "floor": kind.floor if kind.floor.size > 1 else float(kind.floor[0]),
        "collapsed": collapsed,
        **further,
    }
    weights = np.exp(fit.log_weights[0])
    estimates = partial(_tables, kind, found[best], sample, further.get("draws"))
    if len(sample.x) > 1:
        return VectorMixtureFit(laws, weights, estimates, columns=names, **details)
    details |= {"columns": names} if names else {}
    if len(batches := [law.batch for law in laws if isinstance(law, Member)]) < best:
        return MixtureFit(laws, weights, estimates, **details)
    if len(batch := Batch.join(batches)) < best:  # all the components are alike
        batch = batch.take(np.zeros(best, int))
    return MixtureFit(batch, weights, estimates, **details)


@np.errstate(all="ignore")
def _tables(kind: Kind, best: _Candidate, sample: Sample, draws: Table | None) -> dict[str, Any]:
    estimates, remarks, abrupt = estimates_of(kind, best.fit, sample)
    others = (best.others.take([k]) for k in range(len(best.others.parameters)))
    peaks, size = Fits.join(best.fit, *(_in_order(kind, x) for x in others)), sample.counts.sum()
    surfaces = (MixtureSurface(kind, peaks.take([k]), sample) for k in range(len(peaks.parameters)))
    totals = np.array([size * each.levels(np.zeros((1, each.size)))[0] for each in surfaces])
    is_lower = np.append(True, (totals[1:] < totals[0] - _SAME_PEAK) & np.isfinite(totals[1:]))
    rows = np.flatnonzero(is_lower)[np.argsort(-totals[is_lower], kind="stable")]
    labels, numbers = labels_of(kind, peaks.log_weights.shape[1]), numbers_of(kind, *peaks[:2])
    return {
        "estimates": Table({**estimates, **({} if draws is None else central_part(draws, abrupt))}),
        "_remarks": remarks,
        "_abrupt": abrupt,
        "_peaks": peaks_table(labels, numbers[rows], totals[rows], size),
    }
