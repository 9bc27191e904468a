"""The `fit_mixture` step: check the data, search, finish on all of them, and choose by BIC."""

import itertools
from collections.abc import Iterable, Mapping
from functools import partial
from typing import Annotated, NamedTuple

import numpy as np
from annotated_types import Ge
from numpy.typing import ArrayLike

from mixloom import Distribution, Family, Guarantee, Table
from mixloom.kit import (
    Batch,
    LimitError,
    Member,
    ModelError,
    Positive,
    as_numbers,
    look_up,
    warn_accuracy,
)
from mixloom_plugins.fitting import sample as samples
from mixloom_plugins.fitting.climbing import Fits, finished, free_numbers
from mixloom_plugins.fitting.errors import estimates_of
from mixloom_plugins.fitting.kinds import Kind, usual_floor
from mixloom_plugins.fitting.members import Members
from mixloom_plugins.fitting.normals import Covariance, Normals
from mixloom_plugins.fitting.result import MixtureFit, VectorMixtureFit
from mixloom_plugins.fitting.sample import Sample
from mixloom_plugins.fitting.search import Search

_MOST_COMPONENTS, _MOST_DIMENSIONS = 30, 50
_USUAL_MOST, _PATIENCE = 9, 2  # without a count, so many are tried past the best so far
_OBSERVATIONS_PER_NUMBER = 3
_NOT_CONVERGED = 1e-3  # still to be gained in the total log-likelihood
_BY_CHANCE = 100  # in BIC: a narrow component on a few values can gain this much by chance alone
_FEW_FOR_THE_ROWS = 0.9  # whole frequencies add up to at least the number of distinct rows
_RIVALS = 2  # further optima are finished on all the data, if the stand-in cannot tell them apart


class _Candidate(NamedTuple):
    fit: Fits
    gain_left: float
    size: int
    bic: float
    is_spurious: bool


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
    seed: Annotated[int, Ge(0)] = 0,
) -> MixtureFit | VectorMixtureFit:
    """Fit a finite mixture of any family to data, by maximum likelihood.

    The result is a mixture, with its components in order of place. It also has `memberships(x)`,
    the mean `log_likelihood`, `bic`, and the tables `estimates` (with standard errors) and
    `candidates`.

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
        seed: For the starts of the search.
    """
    given = samples.checked(of, frequencies, upper)
    sample, generator = samples.distinct(given), np.random.default_rng(seed)
    if (total := sample.counts.sum()) < _FEW_FOR_THE_ROWS * sample.size:
        warn_accuracy(
            f"The frequencies add up to {total:.3g}, which BIC and the standard errors take as the "
            "number of observations. If they are weights, scale them to a mean of 1."
        )
    with np.errstate(all="ignore"):
        source = _family_named(family)
        kind = _kind(source, given, sample, covariance, fixed or {}, floor)
        small = samples.reduced(sample, generator, discrete=source.discrete)
        search, found = Search(kind, small, generator), dict[int, _Candidate]()
        for each in _counts(count, kind, sample, discrete=source.discrete):
            bics = [
                other.bic for other in found.values() if count is None and not other.is_spurious
            ]
            found[each] = _best(kind, search, each, sample, small, min(bics, default=np.inf))
            best = min(found, key=lambda k: found[k].bic + _BY_CHANCE * found[k].is_spurious)
            if count is None and each - best >= _PATIENCE:
                break
        names = [str(name) for name in of] if isinstance(of, Mapping) else None
        return _result(kind, found, best, sample, names)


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
    if family.is_normal and sample.bounds is None and not fixed:
        return Normals(sample, covariance, floors)
    if dim > 1 or covariance == "shared":
        raise ModelError(
            "several dimensions, and a shared covariance, need normal components, exact "
            "observations and nothing fixed."
        )
    kind = Members(family, fixed, sample, floors)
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


def _counts(
    count: ArrayLike | None, kind: Kind, sample: Sample, *, discrete: bool
) -> Iterable[int]:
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


def _best(
    kind: Kind, search: Search, count: int, sample: Sample, small: Sample, best_bic: float
) -> _Candidate:
    size, total = free_numbers(kind, count), sample.counts.sum()
    optima = search.optima(count, (size * np.log(total) - best_bic) / (2 * total))
    # A drawn stand-in overrates each fit by about half its free numbers; bins are far closer.
    doubt = 0.0 if small is sample else size / small.size / (1 if len(sample.x) > 1 else 100)
    rivals = np.flatnonzero(optima.log_likelihoods >= optima.log_likelihoods[0] - doubt)[
        : 1 + _RIVALS
    ]
    ends = [finished(kind, optima.take([k]), sample, small) for k in rivals]
    fit, gain_left = max(
        ends, key=lambda end: (not search.is_spurious(end[0])[0], end[0].log_likelihoods[0])
    )
    if not np.isfinite(fit.log_likelihoods[0]):
        raise ModelError("no member of the family was found that could give all the observations.")
    bic = size * np.log(total) - 2 * total * fit.log_likelihoods[0]
    return _Candidate(fit, gain_left, size, float(bic), bool(search.is_spurious(fit)[0]))


def _result(
    kind: Kind, found: dict[int, _Candidate], best: int, sample: Sample, names: list[str] | None
) -> MixtureFit | VectorMixtureFit:
    fit, gain_left, _, bic, _ = found[best]
    laws = kind.laws(fit.parameters[0])
    order = np.argsort([_place(law) for law in laws], kind="stable")
    fit = Fits(fit.log_weights[:, order], fit.parameters[:, order], fit.log_likelihoods)
    laws, collapsed = [laws[k] for k in order], kind.on_the_floor(fit.parameters[0])
    if collapsed.any():
        floor = ", ".join(f"{each:.3g}" for each in kind.floor)
        warn_accuracy(
            f"Component {collapsed.argmax() + 1} has collapsed onto tied, lone or collinear "
            f"values, and is held at the floor of {floor}. Try fewer components, or give rounded "
            "data as intervals."
        )
    elif (gain := gain_left * sample.counts.sum()) > _NOT_CONVERGED:
        warn_accuracy(f"The fit has not converged: its log-likelihood may yet rise by {gain:.2g}.")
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
        "log_likelihood": float(fit.log_likelihoods[0]),
        "bic": bic,
        "candidates": Table(candidates),
        "floor": kind.floor if kind.floor.size > 1 else float(kind.floor[0]),
        "collapsed": collapsed,
    }
    weights, estimates = np.exp(fit.log_weights[0]), partial(estimates_of, kind, fit, sample)
    if len(sample.x) > 1:
        return VectorMixtureFit(laws, weights, estimates, columns=names, **details)
    batch = Batch.join([law.batch for law in laws if isinstance(law, Member)])
    return MixtureFit(
        batch if len(batch) == best else batch.take(0 * order), weights, estimates, **details
    )


def _place(law: Distribution) -> float:
    return float(law.median() if law.dim == 1 else np.ravel(law.mean())[0])
