"""The `fit_mixture` step: check the data, search, finish on all of them, and choose by BIC."""

from collections.abc import Mapping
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
from mixloom_plugins.fitting.bootstrap import Refits, bootstrapped
from mixloom_plugins.fitting.mixtures.climbing import finished
from mixloom_plugins.fitting.mixtures.em import Fits, is_spurious
from mixloom_plugins.fitting.mixtures.estimates import in_order, labels_of, numbers_of, tables_of
from mixloom_plugins.fitting.mixtures.kinds import Kind
from mixloom_plugins.fitting.mixtures.members import Members
from mixloom_plugins.fitting.mixtures.normals import Covariance, Normals
from mixloom_plugins.fitting.mixtures.rewriting import higher_single
from mixloom_plugins.fitting.mixtures.search import Search
from mixloom_plugins.fitting.mixtures.special_members import Angles, WholeShapes
from mixloom_plugins.fitting.mixtures.starts import users_start
from mixloom_plugins.fitting.narrowness import usual_floor
from mixloom_plugins.fitting.remarks import warn_unless_converged
from mixloom_plugins.fitting.result import MixtureFit, VectorMixtureFit, criteria
from mixloom_plugins.fitting.sample import RIVALS, Sample

_MOST_COMPONENTS = 30  # every smaller count is searched on the way
_MOST_DIMENSIONS = 50  # a matrix with more columns has probably been given on its side

# Without a count.
_USUAL_MOST = 9  # components
_PATIENCE = 2  # counts that are tried past the best so far, since the next alone may gain nothing
_OBSERVATIONS_PER_NUMBER = 3  # with fewer, a count is not tried
_BY_CHANCE = 100  # in BIC: a narrow component on a few values can gain this much by chance alone


class _Candidate(NamedTuple):
    """The best fit with some number of components."""

    fit: Fits
    gain_left: float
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

    Example:
        >>> x = ml.sample("mixture(norm([0, 5], [1, 0.5]), [3, 1])", 400, 0)
        >>> fit = ml.fit_mixture(x, count=2)
        >>> [round(float(each.mean())) for each in fit.components]
        [0, 5]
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
        first = None if start is None else users_start(start, source, fixed or {}, small)
        if first is not None and count is not None and np.any(np.asarray(count) != len(first)):
            raise ModelError(f"start has {len(first)} components, so count must be that or absent.")

        search, found = Search(kind, small, generator), dict[int, _Candidate]()
        for each in _counts(count if first is None else len(first), kind, sample, source.discrete):
            rivals = [x.bic for x in found.values() if count is None and not x.is_spurious]
            to_beat = _level_for(min(rivals, default=np.inf), kind.free_numbers(each), sample)
            optima = search.optima(each, to_beat) if first is None else search.climbed(first[None])
            found[each] = _best(kind, optima, sample, small, seed, to_beat)
            best = min(found, key=lambda k: found[k].bic + _BY_CHANCE * found[k].is_spurious)
            if count is None and each - best >= _PATIENCE:
                break

        kind = kind.holding() if isinstance(kind, WholeShapes) else kind
        found[best] = found[best]._replace(fit=in_order(kind, found[best].fit))
        details = _bootstrap(kind, found[best].fit, sample, small, bootstrap, seed)
        columns = [str(name) for name in of] if isinstance(of, Mapping) else None
        return _result(kind, found, best, sample, columns, details | {"_origin": origin})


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
    (least, most), x = kind.range, given.ends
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


def _counts(count: ArrayLike | None, kind: Kind, sample: Sample, discrete: bool) -> list[int]:
    """A component needs two distinct values of its own, or one interval or count."""
    each = 1 if discrete or sample.bounds is not None else 2
    most = sample.size // each
    if count is None:
        # Each free number needs a few observations, and a distinct value or interval of its own.
        carried = min(sample.counts.sum() / _OBSERVATIONS_PER_NUMBER, sample.size)
        every = range(1, min(most, _USUAL_MOST) + 1)
        return [k for k in every if k == 1 or kind.free_numbers(k) <= carried]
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
    return [int(k) for k in counts if k <= most]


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
    kind: Kind, optima: Fits, sample: Sample, small: Sample, seed: int, to_beat: float
) -> _Candidate:
    """The highest optimum is finished on all the data, as are any that may yet pass it there."""
    size, total = kind.free_numbers(optima.log_weights.shape[1]), sample.counts.sum()
    # A drawn stand-in overrates each fit by about half its free numbers; bins are far closer.
    overrating = 0.0 if small is sample else size / small.size / (1 if len(sample.x) > 1 else 100)
    close = np.flatnonzero(optima.levels >= optima.levels[0] - overrating)[: 1 + RIVALS]
    ends = {k: _finished(kind, optima.take([k]), sample, small, to_beat) for k in close}
    if higher := higher_single(kind, ends[0][0], sample, seed):
        optima, ends = Fits.join(higher[0], optima), {0: higher}
    spurious = {k: bool(is_spurious(kind, fit, small)[0]) for k, (fit, _) in ends.items()}
    best = max(ends, key=lambda k: (not spurious[k], ends[k][0].levels[0]))
    fit, gain_left = ends[best]
    if not np.isfinite(fit.levels[0]):
        raise ModelError("no member of the family was found that could give all the observations.")
    bic = criteria(total * fit.levels[0], size, total)["bic"]
    others = optima.take(np.arange(optima.levels.size) != best)
    return _Candidate(fit, gain_left, bic, spurious[best], others)


def _bootstrap(
    kind: Kind, fit: Fits, sample: Sample, small: Sample, count: int, seed: int
) -> dict[str, Any]:
    """The fields that so many refits add to the result."""
    laws: list[Distribution] = []

    def refit(again: Sample) -> Array | None:
        found, _ = _finished(kind, fit, again, small if small.size < again.size else again)
        # A spike that the fit itself has is no collapse of the refit.
        has_collapsed = kind.on_the_floor(found.parameters) & ~kind.on_the_floor(fit.parameters)
        if has_collapsed.any() or not np.isfinite(found.levels[0]):
            return None
        laws.append(mixture(kind.laws(found.parameters[0]), np.exp(found.log_weights[0])))
        return np.asarray(numbers_of(kind, found.log_weights, found.parameters)[0])

    fields = bootstrapped(refit, sample, labels_of(kind, fit.log_weights.size), count, seed)
    return fields | ({"predictive": mixture(laws)} if laws else {})


def _result(
    kind: Kind,
    found: dict[int, _Candidate],
    count: int,
    sample: Sample,
    columns: list[str] | None,
    further: dict[str, Any],
) -> MixtureFit | VectorMixtureFit:
    best, size = found[count], sample.counts.sum()
    [log_weights], [parameters], [level] = best.fit
    if (collapsed := kind.on_the_floor(parameters)).any():
        floor = ", ".join(f"{each:.3g}" for each in kind.floor)
        warn_accuracy(
            f"Component {collapsed.argmax() + 1} has collapsed onto tied, lone or collinear "
            f"values, and is held at the floor of {floor}. Try fewer components, or give rounded "
            "data as intervals."
        )
    else:
        warn_unless_converged(best.gain_left * size)
    every = found.values()
    candidates = {
        "count": list(found),
        "parameters": [kind.free_numbers(each) for each in found],
        "log_likelihood": [each.fit.levels[0] for each in every],
        "bic": [each.bic for each in every],
        "collapsed": [x.is_spurious or kind.on_the_floor(x.fit.parameters).any() for x in every],
    }
    details = {
        "guarantee": Guarantee("likelihood_gap", max(best.gain_left, 0.0), proven=False),
        **criteria(level * size, kind.free_numbers(count), size),
        "log_likelihood": float(level),
        "candidates": Table(candidates),
        "floor": kind.floor if kind.floor.size > 1 else float(kind.floor[0]),
        "collapsed": collapsed,
        **further,
    }
    laws, weights = kind.laws(parameters), np.exp(log_weights)
    tables = partial(tables_of, kind, best.fit, best.others, sample, further.get("draws"))
    if len(sample.x) > 1:
        return VectorMixtureFit(laws, weights, tables, columns=columns, **details)
    details |= {"columns": columns} if columns else {}
    return MixtureFit(_as_one_batch(laws), weights, tables, **details)


def _as_one_batch(laws: list[Distribution]) -> Batch | list[Distribution]:
    """Unless some are no plain members of their family, as wrapped angles are not."""
    batches = [law.batch for law in laws if isinstance(law, Member)]
    if len(batches) < len(laws):
        return laws
    batch = Batch.join(batches)
    are_all_alike = len(batch) < len(laws)
    return batch.take(np.zeros(len(laws), int)) if are_all_alike else batch
