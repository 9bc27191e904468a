"""Laws from what people know: moments, quantiles, or a low, a likeliest and a high value.

A few families have formulas for a mean and an sd. Otherwise the misfits to the conditions are
minimised by least squares, from several starts.
"""

import itertools
from collections.abc import Callable
from contextlib import suppress
from typing import Any, ClassVar

import numpy as np
import scipy
from numpy.typing import ArrayLike

import mixloom
from mixloom import Distribution, Family, Table, storable
from mixloom.kit import (
    Array,
    Batch,
    Kind,
    Member,
    ModelError,
    as_number,
    as_numbers,
    ignoring_warnings,
    look_up,
)
from mixloom_plugins.fitting.parameters import (
    charts_of,
    firm_ends,
    held_by_default,
    refuse_unknown,
    usual_member,
)

_MATCHED = 1e-9  # a misfit, which is relative to the law's own spread
_FAR_OFF = 1e6  # the misfit of parameters that give no law
_TRIAL_SHAPES = (1.1, 0.01, -1.5, 2.5)  # in a shape's chart: about 3, 1, 0.2 and 12
_MOST_TRIALS = 8  # least squares starts from the best so many combinations
_MOST_CALLS = 200  # from each
_ENOUGH_ALIKE = 3  # so many trials that end equally far off have found the best
_SAME_COST = 1.05  # as a ratio of their sums of squares


def _log_normal(mean: Array, sd: Array) -> dict[str, Array]:
    square = np.log1p((sd / mean) ** 2)
    return {"s": np.sqrt(square), "scale": mean * np.exp(-square / 2)}


def _beta(mean: Array, sd: Array) -> dict[str, Array]:
    size = mean * (1 - mean) / sd**2 - 1
    return {"a": mean * size, "b": (1 - mean) * size}


# These also take lists, as a compound's latent or a fit gives them.
_BY_MOMENTS: dict[str, Callable[[Array, Array], dict[str, Array]]] = {
    "norm": lambda mean, sd: {"loc": mean, "scale": sd},
    "lognorm": _log_normal,
    "gamma": lambda mean, sd: {"a": (mean / sd) ** 2, "scale": sd**2 / mean},
    "beta": _beta,
    "nbinom": lambda mean, sd: {"n": mean**2 / (sd**2 - mean), "p": mean / sd**2},
}


def matching(
    family: str,
    mean: ArrayLike | None = None,
    sd: ArrayLike | None = None,
    at: ArrayLike | None = None,
    cdf: ArrayLike | None = None,
    **fixed: float,
) -> Distribution:
    """The member of a family that has these moments or quantiles.

    With more conditions than parameters, it is the nearest by least squares, and has the table
    `misfit`. A quantile then counts by the normal score of its probability.

    Args:
        family: Its name, in quotes.
        mean: The mean that it must have.
        sd: The standard deviation that it must have.
        at: Values at which the `cdf` is known.
        cdf: The probability up to each of those values.
        fixed: Parameters that are known. As in `fit_mixture`, a family of positive values keeps
            `loc` at 0, unless there is one condition more than it has other parameters.

    Example:
        >>> law = ml.matching("lognorm", at=[10, 40], cdf=[0.05, 0.95])
        >>> print(f"{law.median():.1f}")
        20.0
    """
    source = look_up(family) if isinstance(family, str) else None
    if not isinstance(source, Family):
        raise ModelError('matching needs the name of a family in quotes, such as "gamma".')
    refuse_unknown(fixed, source, "matching", "mean", "sd", "at", "cdf")
    if sd is not None and not np.ndim(sd) and not as_number(sd, "matching: sd") > 0:
        raise ModelError("matching: sd must be positive.")
    with np.errstate(all="ignore"), ignoring_warnings():
        is_by_moments = mean is not None and sd is not None and at is None and not fixed
        if not (is_by_moments and cdf is None and family in _BY_MOMENTS):
            return _solved(source, _Conditions(mean, sd, at, cdf), fixed)
        parameters = _BY_MOMENTS[family](as_numbers(mean, "mean"), as_numbers(sd, "sd"))
        try:
            law: Distribution = source(**parameters)
        except ModelError:
            raise ModelError(f"no {family} law has that mean and that sd.") from None
        return law


class _Conditions:
    def __init__(self, mean: Any, sd: Any, at: Any, cdf: Any) -> None:
        given = {"mean": mean, "sd": sd}
        self.moments = {
            k: as_number(x, f"matching: {k}") for k, x in given.items() if x is not None
        }
        at, cdf = (np.ravel(as_numbers([] if x is None else x, "at and cdf")) for x in (at, cdf))
        self.at, self.cdf = np.sort(at), np.sort(cdf)
        is_rising = at.size == cdf.size and (np.diff(cdf[np.argsort(at)]) > 0).all()
        if not (is_rising and np.diff(self.at).all() and (np.abs(cdf - 0.5) < 0.5).all()):
            raise ModelError("matching: cdf needs a probability for each of `at`, rising with it.")
        self.count = len(self.moments) + at.size
        places = np.append(at, self.moments.get("mean", []))
        self.centre = float(np.median(places)) if places.size else 0.0
        self.spread = self.moments.get("sd") or float(np.ptp(places)) or abs(self.centre) or 1.0

    def misfits(self, law: Member, *, unchecked: bool) -> Array:
        """A quantile is judged by its normal score, which suits any scale and any tail.

        Checking a family's own moments is slow, so the search first takes them `unchecked`.
        """
        below = self.cdf < 0.5
        kinds: tuple[Kind, Kind] = "cdf", "sf"
        tails = np.where(below, *(law.batch.answer(kind, self.at[None]).value[0] for kind in kinds))
        scores = scipy.special.ndtri_exp(tails) * np.where(below, 1, -1)
        misfits = list(scores - scipy.special.ndtri(self.cdf))
        mean, sd = _moments(law, unchecked=unchecked) if self.moments else (np.nan, np.nan)
        if "mean" in self.moments:
            misfits.append(np.arcsinh((mean - self.moments["mean"]) / self.spread))
        if "sd" in self.moments:
            misfits.append(np.log(sd / self.moments["sd"]))
        return np.array(misfits)

    def shown_on(self, law: Member) -> "NearestMember":
        moments = {"mean": law.mean, "sd": law.std}
        columns: dict[str, Any] = {
            "condition": [*self.moments, *(f"cdf({x:g})" for x in self.at)],
            "wanted": np.append(list(self.moments.values()), self.cdf),
            "fitted": np.append([moments[name]() for name in self.moments], law.cdf(self.at)),
        }
        return NearestMember(
            law.batch, Table(columns | {"gap": columns["fitted"] - columns["wanted"]})
        )


@storable("nearest_member")
class NearestMember(Member):
    """What `matching` gives for more conditions than parameters."""

    shown_fields = ("misfit",)
    captions: ClassVar[dict[str, str]] = {
        "misfit": "What was wanted, and what the nearest law gives."
    }

    def __init__(self, batch: Batch, misfit: Table) -> None:
        super().__init__(batch)
        self.misfit = misfit

    def __str__(self) -> str:
        return f"{self!r}, the nearest by least squares\n{self.misfit!r}"

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))

    def _repr_html_(self) -> str:
        return f"<div>{super()._repr_html_()}{self.misfit._repr_html_()}</div>"

    def __reduce__(self) -> tuple[Any, ...]:
        return NearestMember, (self.batch, self.misfit)

    def _state(self) -> dict[str, Any]:
        return {"law": Member(self.batch), "misfit": self.misfit}

    @classmethod
    def _restore(cls, law: Member, misfit: Table) -> "NearestMember":  # type: ignore[override]
        return cls(law.batch, misfit)


def _moments(law: Member, *, unchecked: bool) -> tuple[float, float]:
    batch = law.batch
    if not unchecked or (standard := batch.family.mean_and_variance(*batch.theta)) is None:
        return law.mean(), law.std()
    mean, variance = standard
    return (batch.loc + batch.scale * mean).item(), (batch.scale * np.sqrt(variance)).item()


def _solved(family: Family, conditions: _Conditions, fixed: dict[str, float]) -> Distribution:
    """What is held by default is fitted too, if there are just enough conditions for that."""
    by_default = held_by_default(family, firm_ends(usual_member(family, fixed), fixed))
    held = {name: value for name, value in by_default.items() if name not in fixed}
    free = [name for name in family.parameters if name not in held | fixed]
    if held and conditions.count == len(free) + len(held) and not family.discrete:
        with suppress(ModelError):
            return _nearest(family, conditions, fixed, [*free, *held])
    return _nearest(family, conditions, held | fixed, free)


def _nearest(
    family: Family, conditions: _Conditions, fixed: dict[str, float], free: list[str]
) -> Distribution:
    usual = usual_member(family, fixed)
    if conditions.count < len(free) or not free:
        raise ModelError(
            f"matching: {family.name} has {len(free)} free parameters ({', '.join(free)}), so it "
            f"needs as many conditions, not {conditions.count}. Give more, or fix one by its name."
        )
    charts = charts_of(free, usual, conditions.centre, conditions.spread)

    def member(point: Array) -> Member:
        values = {k: chart.from_line(u) for k, chart, u in zip(free, charts, point, strict=True)}
        law: Member = family(**fixed, **values)
        return law

    def misfits(point: Array, unchecked: bool = True) -> Array:
        try:
            found = conditions.misfits(member(point), unchecked=unchecked)
        except ModelError:
            found = np.full(conditions.count, np.nan)
        return np.nan_to_num(found, nan=_FAR_OFF, posinf=_FAR_OFF, neginf=-_FAR_OFF)

    # A family with an end is also tried well below the conditions, so that it can give them all.
    has_an_end = np.isfinite(firm_ends(usual, fixed)).any()
    size = conditions.spread if "loc" in free else abs(conditions.centre - fixed["loc"])
    firsts = {
        "loc": (-3.0, 0.0) if has_an_end else (0.0,),
        "scale": np.log(size or conditions.spread) + np.array([0.0, 1.5]),
    }
    trials = np.array(list(itertools.product(*(firsts.get(name, _TRIAL_SHAPES) for name in free))))
    best = _least_squares(misfits, trials)
    if conditions.count > len(free) and best.cost < _FAR_OFF:
        return conditions.shown_on(member(best.x))
    if np.abs(best.fun).max() < _MATCHED:
        return member(best.x)
    raise ModelError(f"no {family.name} law was found that matches. Try another family.")


def _least_squares(misfits: Callable[..., Array], trials: Array) -> Any:
    """scipy's result from the most promising trials in turn, until one matches or several agree."""
    options: Any = {"method": "lm", "xtol": 1e-15, "ftol": 1e-15, "max_nfev": _MOST_CALLS}
    ends = []
    for trial in sorted(trials, key=lambda each: np.abs(misfits(each)).max())[:_MOST_TRIALS]:
        found = scipy.optimize.least_squares(misfits, trial, **options)
        # It may match only by a formula for the moments that fails its check there.
        if np.abs(found.fun).max() < _MATCHED < np.abs(misfits(found.x, False)).max():
            found = scipy.optimize.least_squares(misfits, found.x, args=(False,), **options)
        if np.abs(found.fun).max() < _MATCHED:
            return found
        ends.append(found)
        least = min(end.cost for end in ends)
        if least < _FAR_OFF and sum(end.cost < least * _SAME_COST for end in ends) >= _ENOUGH_ALIKE:
            break
    return min(ends, key=lambda end: end.cost)


def pert(low: ArrayLike, mode: ArrayLike, high: ArrayLike) -> Distribution:
    """The beta law of a three-point estimate, whose mean is (low + 4 mode + high) / 6.

    Args:
        low: The least possible value.
        mode: The likeliest value.
        high: The greatest possible value.

    Example:
        >>> print(f"{ml.pert(2, 3, 10).mean():.1f}")
        4.0
    """
    least, likeliest, most = _as_parameters("pert", low, mode, high)
    is_ordered = (least <= likeliest) & (likeliest <= most) & (least < most)
    if is_ordered is np.False_:
        raise ModelError("pert needs low <= mode <= high, and low below high.")
    share = (likeliest - least) / np.where(is_ordered, most - least, np.nan)
    law: Distribution = look_up("beta")(1 + 4 * share, 5 - 4 * share, least, most - least)
    return law


def tweedie(mean: ArrayLike, dispersion: ArrayLike, power: ArrayLike) -> Distribution:
    """A Poisson sum of gamma claims, whose variance is dispersion * mean**power.

    Args:
        mean: The mean of the sum.
        dispersion: The factor in its variance.
        power: Between 1, where it nears a Poisson law, and 2, where it nears a gamma.

    Example:
        >>> print(f"{ml.tweedie(4, 2, 1.5).var():.1f}")
        16.0
    """
    mu, phi, p = _as_parameters("tweedie", mean, dispersion, power)
    is_valid = (mu > 0) & (phi > 0) & (p > 1) & (p < 2)
    if is_valid is np.False_:
        raise ModelError(
            "tweedie needs a positive mean and dispersion, and a power between 1 and 2."
        )
    with np.errstate(all="ignore"):  # in a list, the other rows are no laws
        claim = look_up("gamma")((2 - p) / (p - 1), scale=phi * (p - 1) * mu ** (p - 1))
        return mixloom.iid_sum(claim, look_up("poisson")(mu ** (2 - p) / (phi * (2 - p))))


def _as_parameters(name: str, *given: Any) -> list[Any]:
    """Numbers, lists of them, or the names of a model that is being fitted."""
    what = f"{name}: each argument"
    return [x if hasattr(type(x), "is_traced") else as_numbers(x, what)[()] for x in given]
