"""The observations, checked; and a small stand-in for many, on which optima are sought."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mixloom.kit import TINY, Array, ModelError, as_frequencies, as_numbers, computed, warn_accuracy

_FEW_FOR_THE_ROWS = 0.9  # whole frequencies add up to at least the number of distinct rows

# The stand-in.
RIVALS = 2
"""Further optima climb on all the data, if a stand-in cannot tell them from its best."""
_MOST_SEARCHED = 600  # distinct values on the line: as many as the bins below would give
_RANK_BINS = 200  # of equal counts, which follow the bulk
_EVEN_BINS = 100  # of equal widths, which follow the tails and the gaps
_COARSER = 10  # so many times fewer bins, for a likelihood that is dear
_DRAWN = 900  # rows, where they cannot be binned
_DRAWN_PER_DIMENSION = 200  # and so many more for each coordinate
_FEWEST_GROUPS = 100  # whole groups are drawn, and the law of their latent needs about so many
_WORTH_DRAWING = 1.5  # a sample that is not so many times larger stands for itself
_LANDMARKS = 20  # a point is remote if it is far from all of these


class Sample(NamedTuple):
    """Observations, one in each column, and how often each was seen."""

    x: Array
    """A row for each coordinate. For an interval, a point that stands for it."""
    counts: Array
    worth: Array
    """How many independent observations each column is evidence of: 1 if it stands for others."""
    bounds: Array | None = None
    """Rows of the lower and the upper ends, if any observation is an interval."""
    window: "Sample | None" = None
    """If only a range of values could be seen: that range, as one observation."""
    groups: Array | None = None
    """If observations share a latent: each one's group, numbered from 0 without gaps."""

    @property
    def size(self) -> int:
        return int(self.counts.size)

    @property
    def magnitude(self) -> float:
        return float(np.abs(self.x[0]).max()) or 1.0

    def take(self, columns: Array | slice) -> "Sample":
        bounds = None if self.bounds is None else self.bounds[:, columns]
        groups = None
        if self.groups is not None:  # they are numbered afresh
            _, groups = np.unique(self.groups[columns], return_inverse=True)
        x = np.ascontiguousarray(self.x[:, columns])
        return Sample(x, self.counts[columns], self.worth[columns], bounds, self.window, groups)

    def of_groups(self, chosen: Array) -> "Sample":
        """The observations of these groups. A group that is chosen twice becomes two."""
        assert self.groups is not None
        order, sizes = np.argsort(self.groups, kind="stable"), np.bincount(self.groups)
        members = np.split(order, sizes.cumsum()[:-1])
        taken = self.take(np.concatenate([members[k] for k in chosen]))
        return taken._replace(groups=np.arange(chosen.size).repeat(sizes[chosen]))

    @property
    def ends(self) -> Array:
        """The `bounds` if there are any, and else the values. On the line, use rows 0 and -1."""
        return self.x if self.bounds is None else self.bounds

    @property
    def exact(self) -> Array:
        """The values of the observations that are not intervals."""
        return self.x if self.bounds is None else self.x[:, self.bounds[0] == self.bounds[1]]


def as_coordinates(values: Any) -> Array:
    """A row for each coordinate, from a list, a matrix with a row for each point, or a table."""
    values = computed(values)
    if isinstance(values, Mapping) or hasattr(values, "columns"):
        names = values if isinstance(values, Mapping) else values.columns
        return np.array([as_numbers(values[name], str(name)) for name in names], ndmin=2)
    if (x := np.atleast_1d(as_numbers(values, "the observations"))).ndim > 2:
        raise ModelError("the observations must be a list, or a matrix with a row for each.")
    return np.ascontiguousarray(x.T) if x.ndim > 1 else x[None]


def checked(
    values: Any, frequencies: ArrayLike | None = None, upper: ArrayLike | None = None
) -> Sample:
    """The user's values as a sample, in their own order. With `upper`, each starts an interval."""
    x = as_coordinates(values)
    counts = as_frequencies(frequencies, x.shape[1])
    if upper is None:
        require(np.asarray(np.isfinite(x).all(axis=0)), "the observations must be finite", x)
        return Sample(x, counts, counts)
    ends = _upper_ends(upper)
    if len(x) > 1 or ends.shape != x[0].shape:
        raise ModelError(f"upper needs one number for each of {x.shape[1]} values on the line.")
    bounds = np.vstack([x, ends])
    is_sound = (x[0] <= ends) & (x[0] < np.inf) & (ends > -np.inf)
    require(is_sound, "each value must be a number, and at most its upper end", bounds)
    require(np.isfinite(x[0]) | np.isfinite(ends), "an interval needs a finite end", bounds)
    finite = np.where(np.isfinite(bounds), bounds, bounds[::-1])
    return Sample(finite.mean(axis=0)[None], counts, counts, bounds if (x != ends).any() else None)


def _upper_ends(upper: Any) -> Array:
    hint = "For a value that has no upper end, write inf."
    try:
        ends = np.atleast_1d(as_numbers(upper, "upper"))
    except ModelError as error:
        raise ModelError(f"{error} {hint}") from None
    if (is_missing := np.isnan(ends)).any():
        raise ModelError(f"upper is missing in row {is_missing.argmax() + 1}. {hint}")
    return ends


def truncated(sample: Sample, truncation: ArrayLike) -> Sample:
    """The sample with its `window`. An interval that reaches out of that is cut back to it."""
    ends = as_numbers(truncation, "truncation")
    if ends.shape != (2,) or not ends[0] < ends[1] or len(sample.x) > 1:
        raise ModelError("truncation is a lower and an upper end, for observations on the line.")
    x = sample.ends
    rule = f"with this truncation, only values from {ends[0]:g} to {ends[1]:g} can be seen"
    require((x[-1] >= ends[0]) & (x[0] <= ends[1]) | (sample.counts == 0), rule, x)
    if np.isinf(ends).all():
        return sample
    if sample.bounds is not None:
        lower, upper = sample.bounds.clip(*ends)
        sample = checked(lower, sample.counts, upper)
    return sample._replace(window=Sample(sample.x[:, :1], np.ones(1), np.ones(1), ends[:, None]))


def resampled(sample: Sample, generator: "np.random.Generator") -> Sample:
    """As many observations or groups again, drawn with replacement."""
    if sample.groups is not None:
        count = sample.groups.max() + 1
        return sample.of_groups(generator.integers(count, size=count))
    total = sample.counts.sum()
    counts = generator.multinomial(max(round(total), 1), sample.counts / total)
    return sample._replace(counts=counts.astype(float)).take(counts > 0)


def warn_of_weights(sample: Sample) -> None:
    """Warn if the frequencies of a `distinct` sample add up to too few to be counts."""
    if (total := sample.counts.sum()) < _FEW_FOR_THE_ROWS * sample.size:
        warn_accuracy(
            f"The frequencies add up to {total:.3g}, which BIC and the standard errors take as the "
            "number of observations. If they are weights, scale them to a mean of 1."
        )


def require(good: Array, rule: str, x: Array) -> None:
    """Raise an error for the first row that is not `good`, with the rule and its values in `x`."""
    if not good.all():
        row = int(good.argmin())
        shown = ", ".join(f"{each:g}" for each in x[:, row])
        raise ModelError(f"{rule}, but row {row + 1} has {shown}.")


def distinct(sample: Sample) -> Sample:
    """Sorted, with equal observations counted together."""
    if not sample.counts.all():
        sample = sample.take(sample.counts > 0)
    keys = sample.x if sample.bounds is None else np.vstack([sample.x, sample.bounds])
    keys = keys if sample.groups is None else np.vstack([sample.groups, keys])
    if len(keys) == 1 and np.ptp(sample.counts) == 0:  # sorting alone is many times as quick
        keys = np.sort(keys)
        sample = sample._replace(x=keys)
    else:
        order = np.argsort(keys[0])
        if len(keys) > 1 and not (np.diff(keys[0, order]) > 0).all():  # the others break ties
            order = np.lexsort(keys[::-1])
        sample, keys = sample.take(order), keys.take(order, axis=1)
    is_new = np.append(True, (keys[:, 1:] != keys[:, :-1]).any(axis=0))
    if not is_new.all():
        counts = np.add.reduceat(sample.counts, np.flatnonzero(is_new))
        sample = sample.take(is_new)._replace(counts=counts)
    return sample._replace(worth=np.maximum(sample.counts, 1.0))


def reduced(
    sample: Sample,
    generator: "np.random.Generator",
    *,
    discrete: bool,
    may_move: bool = True,
    coarsely: bool = False,
) -> Sample:
    """The stand-in for a `distinct` sample. A small one stands for itself.

    Values on the line are binned if they `may_move`, as they may not off an atom. Others are drawn.
    """
    if sample.groups is not None:
        count = sample.groups.max() + 1
        kept = max(_FEWEST_GROUPS, count * 2 * _DRAWN // sample.size)
        is_small = count <= _WORTH_DRAWING * kept
        return sample if is_small else sample.of_groups(generator.permutation(count)[:kept])
    if len(sample.x) == 1 and sample.bounds is None and may_move:
        thinning = _COARSER if coarsely else 1
        if sample.size <= _MOST_SEARCHED // thinning:
            return sample
        return _binned(sample, discrete, thinning)._replace(window=sample.window)
    size = _DRAWN + _DRAWN_PER_DIMENSION * len(sample.x)
    return sample if sample.size <= _WORTH_DRAWING * size else _drawn(sample, size, generator)


def _binned(sample: Sample, discrete: bool, thinning: int) -> Sample:
    """Each bin becomes two points with its mean, variance and skewness, which is Gauss's rule."""
    [x], counts = sample.x, sample.counts
    starts = _bin_starts(x, counts, _RANK_BINS // thinning, _EVEN_BINS // thinning)
    lengths, masses = np.diff(starts, append=x.size), np.add.reduceat(counts, starts)
    means = np.where(lengths == 1, x[starts], np.add.reduceat(counts * x, starts) / masses)
    gaps = x - means.repeat(lengths)
    squares = counts * gaps * gaps
    second, third = np.add.reduceat(squares, starts), np.add.reduceat(squares * gaps, starts)
    # The two points lie `reach` to either side of a centre that is `lean` off the mean.
    lean = np.nan_to_num(third / second) / 2
    reach = np.sqrt(second / masses + lean**2)
    lower_share = 0.5 + np.nan_to_num(lean / reach) / 2
    points = (means + lean + np.array([-reach, reach])).clip(x[starts], x[starts + lengths - 1])
    points = points.round() if discrete else points
    weights = np.ravel(masses * np.array([lower_share, 1 - lower_share]))
    stand_in = distinct(Sample(points.reshape(1, -1), weights, weights))
    is_own = np.isin(stand_in.x[0], x[starts[lengths == 1]])
    return stand_in._replace(worth=np.where(is_own, stand_in.worth, 1.0))


def _bin_starts(x: Array, counts: Array, by_share: int, by_width: int) -> Array:
    """Places among the sorted values. Bins shrink towards the ends, and a large tie has its own."""
    running = np.cumsum(counts)
    by_rank = np.searchsorted(running, running[-1] * np.arange(by_share) / by_share)
    evenly = np.searchsorted(x, np.linspace(x[0], x[-1], by_width, endpoint=False))
    outermost = 2 ** np.arange(int(np.log2(x.size / by_share)) + 1)
    ties = np.flatnonzero(counts > running[-1] / by_share)
    starts = np.concatenate([by_rank, evenly, outermost, x.size - outermost, ties, ties + 1])
    return np.unique(starts[starts < x.size])


def _drawn(sample: Sample, size: int, generator: "np.random.Generator") -> Sample:
    """A weighted draw that favours remote points (Lucic et al., 2018, JMLR 18:160)."""
    x = sample.x / np.fmax(sample.x.std(axis=1, keepdims=True), TINY)
    x -= x.mean(axis=1, keepdims=True)
    # 1. Each landmark is drawn by its squared distance from those before it.
    shares = remoteness = sample.counts / sample.counts.sum()
    norms, nearest = np.einsum("dn,dn->n", x, x), np.full(sample.size, np.inf)
    for _ in range(_LANDMARKS):
        one = np.searchsorted(np.cumsum(remoteness), generator.random() * remoteness.sum())
        nearest = np.minimum(nearest, np.abs(norms - 2 * x[:, one] @ x + norms[one]))
        remoteness = shares * nearest
    # 2. A quarter of the draws go by remoteness, and the rest by count.
    chances = np.minimum(size * (3 * shares + remoteness / remoteness.sum()) / 4, 1.0)
    # 3. They are taken evenly along the sorted sample, which is more precise than at random.
    kept = np.flatnonzero(np.diff(np.floor(np.cumsum(chances) + generator.random()), prepend=0))
    drawn = sample.take(kept)
    return drawn._replace(counts=drawn.counts / chances[kept])


def with_values(rows: Sample, observations: Sample) -> Sample:
    """The same columns and groups, with other observations."""
    x = np.vstack([observations.x, rows.x[1:]])
    return observations._replace(x=x, groups=rows.groups)


def state_of(observations: Sample) -> dict[str, Any]:
    """A copy of the values, as `checked` takes them."""
    x, counts, _, bounds, *_ = observations
    return {
        "values": np.array(x.T if bounds is None else bounds[:1].T),
        "frequencies": None if (counts == 1).all() else counts.copy(),
        "upper": None if bounds is None else bounds[1].copy(),
    }


def blank(size: int) -> Sample:
    """A sample of zeros, to stand for rows that have covariates but no observations."""
    return checked(np.zeros(size))
