"""Components from any family on the line, and observations that may be intervals.

Scores are the family's own, or else central differences of its density and tails. The M step is
one of Fisher scoring, with the scores' own covariance for the information, and is shortened until
it gains.
"""

import itertools
from collections.abc import Mapping, Sequence

import numpy as np

from mixloom import Distribution, Family
from mixloom.kit import NORMAL_IQR, Array, Batch, Chart, ModelError, log_complement, suggest
from mixloom_plugins.fitting.kinds import Kind
from mixloom_plugins.fitting.sample import Sample

_DIFFERENCE = 1e-5  # in units: about the cube root of rounding
_LONGEST_STEP, _LENGTHS = 2.0, (1.0, 0.3, 0.05)  # in units; and the shares of it that are tried
_RIDGE = 1e-9
_COST_WITHOUT_A_SCORE = 5.0
_TRIAL_SHAPES = (0.01, -1.5, 1.5, 3.5, 7.0)  # in a shape's chart
_MOST_TRIALS, _FIRST_STEPS = 50, 2
_SLIGHT_JUMP = 1e-3  # in a density, in units of 1 / spread
_PROBES = np.array([-1e3, -0.5, 0.25, 0.75, 1.5, 2.5, 1e3])  # find the range of a shape
_ENDS = np.array([-np.inf, -1.0, 0.0, 0.5, 1.0, 2.0, np.inf, np.inf])  # the end below each probe
_USUAL_SHAPES = (1.5, 0.5, 3.0, 1.0, 10.0)
_LOG_IMPOSSIBLE = -1e4  # stands for log 0 while parameters are compared


class Members(Kind):
    em_stages = ((4, 12),)  # its M step is itself a step of Newton's kind, and no cheaper than one
    can_be_written = True
    """Whether `fit_model` would give one component the same likelihood and ranges."""

    def __init__(
        self,
        family: Family,
        fixed: Mapping[str, float],
        sample: Sample,
        floor: Array,
        held: dict[str, float] | None = None,
    ) -> None:
        """`held` are the parameters that keep their values unless `fixed` gives others."""
        if unknown := [name for name in fixed if name not in family.parameters]:
            hint = suggest(unknown[0], family.parameters)
            raise ModelError(f"fixed: {family.name} has no parameter {unknown[0]!r}.{hint}")
        self.family, self.floor = family, floor * (not family.discrete)
        usual = valid_member(family, fixed)
        self._ends = firm_ends(usual, fixed)
        self.fixed = (held or held_by_default(family, self._ends)) | dict(fixed)
        if not held and _needs_free_ends(usual, self._ends, self.fixed, sample):
            self.fixed = dict(fixed)
        self._window = sample.window
        self.names = [name for name in family.parameters if name not in self.fixed]
        if not self.names:
            raise ModelError(f"fixed leaves no parameter of {family.name} to fit.")
        self.cost = 1.0 if family.defines("score") else _COST_WITHOUT_A_SCORE
        self._last_widths = np.empty(0), np.empty(0)
        self._width = float(np.ptp(sample.x))
        own = {
            "loc": Chart(-np.inf, np.inf, float(np.median(sample.x)), self._width),
            "scale": Chart(0.0, np.inf),
        }
        self.charts = [own.get(name) or chart_of(name, usual, self.names) for name in self.names]
        self.is_bounded = np.array([np.isfinite(chart[:2]).any() for chart in self.charts])
        is_firm = np.isfinite(self._ends)
        moves = is_firm & (("loc" in self.names) | ("scale" in self.names) & (self._ends != 0))
        has_a_corner = usual.outlines().kinks.size or _jumps_at_a_moving_end(usual, self._ends)
        self.is_smooth = not (has_a_corner or moves.any())
        ends = self.fixed.get("loc", 0.0) + self.fixed.get("scale", 1.0) * self._ends
        self.range = np.where(moves, [-np.inf, np.inf], ends)
        """What every component's support lies within."""

    def log_terms(self, parameters: Array, sample: Sample) -> Array:
        laws = self.batch(parameters)
        logs = log_probabilities(laws, sample).reshape(*parameters.shape[:-1], -1)
        return np.where(logs < np.inf, logs, -np.inf)

    def first(self, responsibilities: Array, sample: Sample) -> Array:
        """The best of a few shapes, each with the responsibilities' median and quartiles."""
        [x], below = sample.x, np.cumsum(responsibilities, axis=-1)
        low, centre, high = (
            x[(below < p * below[..., -1:]).sum(axis=-1)] for p in (0.25, 0.5, 0.75)
        )
        spread = np.maximum(high - low, 2 * NORMAL_IQR * self.floor[0] + self._width * 1e-9)
        best, best_so_far = (
            np.zeros((*centre.shape, len(self.names))),
            np.full(centre.shape, -np.inf),
        )
        for shapes in self._trial_shapes():
            trial = self._placed(shapes, centre, spread, sample, responsibilities)
            own = self._log_likelihood(trial, responsibilities, sample)
            best, best_so_far = (
                np.where((own > best_so_far)[..., None], trial, best),
                np.fmax(own, best_so_far),
            )
        for _ in range(_FIRST_STEPS):
            best = self.improved(best, responsibilities, sample)
        return best

    def improved(self, parameters: Array, responsibilities: Array, sample: Sample) -> Array:
        units, scores = self.units(parameters), self.scores(parameters, sample)
        weights = (responsibilities / responsibilities.sum(axis=-1, keepdims=True))[..., None, :]
        slope = np.vecdot(scores, weights)
        scores -= slope[..., None]
        information = np.nan_to_num((scores * weights) @ scores.mT)
        ridge = (
            _RIDGE * (1 + np.diagonal(information, 0, -2, -1))[..., None] * np.eye(len(self.names))
        )
        step = np.linalg.solve(information + ridge, slope[..., None])[..., 0]
        step *= units / np.maximum(np.abs(step).max(axis=-1, keepdims=True) / _LONGEST_STEP, 1)
        found, before = (
            parameters.copy(),
            self._log_likelihood(parameters, responsibilities, sample),
        )
        waiting = np.asarray(np.isfinite(step).all(axis=-1))
        for length in _LENGTHS:
            if waiting.any():
                trial = parameters[waiting] + length * step[waiting]
                gains = (
                    self._log_likelihood(trial, responsibilities[waiting], sample)
                    >= before[waiting]
                )
                found[waiting] = np.where(gains[:, None], trial, parameters[waiting])
                waiting[waiting.copy()] = ~gains
        return found

    def gradient(self, parameters: Array, responsibilities: Array, sample: Sample) -> Array:
        slopes = np.vecdot(self.scores(parameters, sample), responsibilities[..., None, :])
        return np.asarray(slopes / self.units(parameters))

    def widths(self, parameters: Array) -> Array:
        """They take several quantiles, and each step asks for them more than once."""
        if not np.array_equal(parameters, self._last_widths[0]):
            laws = self.batch(parameters)
            spread = np.where(laws.valid(), laws.spreads() / NORMAL_IQR, np.nan)
            if self._window is not None:
                spread = np.maximum(spread, _length_in_a_tail(laws, self._window))
            self._last_widths = parameters.copy(), spread.reshape(*parameters.shape[:-1], 1)
        return self._last_widths[1]

    def units(self, parameters: Array) -> Array:
        units = np.ones(parameters.shape)
        if "loc" in self.names:
            units[..., self.names.index("loc")] = self.widths(parameters)[..., 0] / self._width
        return units

    def natural(self, parameters: Array) -> Array:
        columns = zip(self.charts, np.moveaxis(parameters, -1, 0), strict=True)
        return np.stack([chart.from_line(column) for chart, column in columns], axis=-1)

    def laws(self, parameters: Array) -> list[Distribution]:
        return self.batch(parameters).members()

    def batch(self, parameters: Array) -> Batch:
        free = self.natural(parameters).reshape(-1, len(self.names)).T
        values = self.fixed | dict(zip(self.names, free, strict=True))
        return Batch(self.family, [np.asarray(values[name]) for name in self.family.parameters])

    def _log_likelihood(self, parameters: Array, responsibilities: Array, sample: Sample) -> Array:
        """Each component's weighted log-likelihood; NaN if it is no law, or below the floor."""
        logs = np.maximum(self.log_terms(parameters, sample), _LOG_IMPOSSIBLE)
        is_allowed = self.widths(parameters)[..., 0] >= self.floor[0]
        return np.where(is_allowed, np.vecdot(logs, responsibilities), np.nan)

    def scores(self, parameters: Array, sample: Sample) -> Array:
        """The terms' slopes in `units`, with an axis for the coordinates before the last."""
        if sample.bounds is None and self.family.defines("score"):
            return self._by_formula(parameters, sample)
        steps = _DIFFERENCE * self.units(parameters)[..., None] * np.eye(len(self.names))
        after, before = self.log_terms(parameters[..., None, :] + np.array([steps, -steps]), sample)
        after -= before
        after[~np.isfinite(after)] = 0.0
        return np.asarray(after / (2 * _DIFFERENCE))

    def _by_formula(self, parameters: Array, sample: Sample) -> Array:
        laws = self.batch(parameters)
        z = (sample.x - laws.loc[:, None]) / laws.scale[:, None]
        by_z, *by_shapes = self.family.score(z, *(shape[:, None] for shape in laws.theta))
        natural = dict(zip(self.family.shapes, by_shapes, strict=True))
        natural["scale"] = -(1 + z * by_z) / laws.scale[:, None]
        if "loc" in self.names:
            natural["loc"] = -by_z / laws.scale[:, None]
        steps = _DIFFERENCE * self.units(parameters)
        slopes = (self.natural(parameters + steps) - self.natural(parameters - steps)) / (
            2 * _DIFFERENCE
        )
        scores = np.stack([natural[name] for name in self.names], axis=1)
        scores = scores.reshape(*parameters.shape, -1) * slopes[..., None]
        scores[~np.isfinite(scores)] = 0.0
        return np.asarray(scores)

    def _trial_shapes(self) -> Array:
        options = [_TRIAL_SHAPES if name in self.family.shapes else (0.0,) for name in self.names]
        trials = np.array(list(itertools.product(*options)))
        trials = trials[self.batch(trials).valid()]
        return trials[:: len(trials) // _MOST_TRIALS + 1]

    def _placed(
        self, shapes: Array, centre: Array, spread: Array, sample: Sample, responsibilities: Array
    ) -> Array:
        trial = np.tile(shapes, (*centre.shape, 1))
        standard = self.batch(shapes).standard_members().outlines()
        if (
            "loc" in self.names and np.isfinite(self._ends).all()
        ):  # it must cover the responsibilities
            held = np.where(
                responsibilities > responsibilities.max(axis=-1, keepdims=True) / 100,
                sample.x[0],
                np.nan,
            )
            spread = np.maximum(np.nanmax(held, -1) - np.nanmin(held, -1), spread) * 1.001
            centre, spread = np.nanmin(held, -1) + spread / 2.002, spread * standard.spread
        scale = self.fixed.get("scale", spread / standard.spread)
        if "loc" in self.names:
            loc = self.names.index("loc")
            trial[..., loc] = self.charts[loc].to_line(centre - scale * standard.centre)
        elif "scale" in self.names and standard.centre[0]:
            by_centre = (centre - self.fixed["loc"]) / standard.centre
            scale = np.where(by_centre > 0, by_centre, scale)
        if "scale" in self.names:
            trial[..., self.names.index("scale")] = np.log(scale)
        return trial


def log_probabilities(laws: Batch, sample: Sample) -> Array:
    """A row for each law: the density or mass of an exact value, and the mass of an interval."""
    discrete = laws.family.discrete
    if sample.bounds is None:
        return laws.answer("pmf" if discrete else "pdf", sample.x).value
    logs, is_exact = np.empty((len(laws), sample.size)), np.equal(*sample.bounds)
    if is_exact.any():
        logs[:, is_exact] = laws.answer("pmf" if discrete else "pdf", sample.x[:, is_exact]).value
    lower, upper = sample.bounds[:, ~is_exact]
    lower = np.ceil(lower) - 1 if discrete else lower
    if (upper == np.inf).all():  # as when a test of lifetimes ends
        logs[:, ~is_exact] = laws.answer("sf", lower[None]).value
        return logs
    ends, back = np.unique([lower, upper], return_inverse=True)
    below, above = (
        laws.answer(tail, ends[None]).value[:, back.reshape(2, -1)].swapaxes(0, 1)
        for tail in ("cdf", "sf")
    )
    logs[:, ~is_exact] = log_mass_between(below, above)
    return logs


def _length_in_a_tail(laws: Batch, window: Sample) -> Array:
    """Where only a tail is seen, its own width: about its mass, over its highest density."""
    assert window.bounds is not None
    heights = laws.answer("pdf", window.bounds.T).value.max(axis=1)
    masses = log_probabilities(laws, window)[:, 0]
    return np.where((masses < np.log(0.5)) & (heights > -np.inf), np.exp(masses - heights), 0.0)


def log_mass_between(below: Sequence[Array] | Array, above: Sequence[Array] | Array) -> Array:
    """From the log cdf and the log sf, each at the lower and the upper end."""
    from_below = below[1] < above[0]  # the smaller tails cancel less
    whole = np.where(from_below, below[1], above[0])
    part = log_complement(np.minimum(np.where(from_below, below[0], above[1]) - whole, 0.0))
    return np.where(whole == -np.inf, whole, whole + part)


def valid_member(family: Family, fixed: Mapping[str, float]) -> Batch:
    free = [name for name in family.shapes if name not in fixed]
    for shapes in itertools.islice(itertools.product(_USUAL_SHAPES, repeat=len(free)), 1000):
        values = {"loc": 0.0, "scale": 1.0, **dict(zip(free, shapes, strict=True)), **fixed}
        member = Batch(family, [np.array(values[name]) for name in family.parameters])
        if member.valid()[0]:
            return member.standard_members()
    member.check()  # says what is wrong
    return member


def firm_ends(usual: Batch, fixed: Mapping[str, float]) -> Array:
    """The ends of the standard support, or infinity for one that moves with a free shape."""
    free = [name not in fixed for name in usual.family.shapes]
    shapes = [value * (1 + _DIFFERENCE * own) for value, own in zip(usual.theta, free, strict=True)]
    ends, moved = (np.hstack(usual.family.support(*each)) for each in (usual.theta, shapes))
    return np.where(ends == moved, ends, [-np.inf, np.inf])


def _jumps_at_a_moving_end(usual: Batch, firm: Array) -> bool:
    """Then the likelihood is highest at a corner, where that end meets an observation."""
    if usual.has_atoms:
        return False
    smaller = Batch(usual.family, [*(shape / 4 for shape in usual.theta), usual.loc, usual.scale])
    members = [usual, smaller] if smaller.valid()[0] else [usual]  # some jump at large shapes only
    return all(_highest_beside(each, np.isinf(firm)) > _SLIGHT_JUMP for each in members)


def _highest_beside(member: Batch, which: Array) -> float:
    """The density just inside these of its ends, in units of 1 / spread."""
    ends, [spread] = member.supports()[:, 0], member.spreads()
    if not (
        inside := (ends + _DIFFERENCE * spread * np.array([1, -1]))[np.isfinite(ends) & which]
    ).size:
        return 0.0
    return float(member.answer("pdf", inside[None], log=False).value.max() * spread)


def held_by_default(family: Family, ends: Array) -> dict[str, float]:
    """A family whose support has an end keeps its usual place, as in a textbook."""
    lower, upper = np.isfinite(ends)
    if family.discrete or lower != upper:
        return {"loc": 0.0}
    return {"loc": 0.0, "scale": 1.0} if lower and family.shapes else {}


def _needs_free_ends(usual: Batch, ends: Array, held: Mapping[str, float], sample: Sample) -> bool:
    """Whether the data reach beyond a support with two ends, which can then be fitted too.

    They cannot be if small shapes give a pole there, as beta's do: the likelihood has no maximum.
    """
    if "scale" not in held or not np.isfinite(ends).all():
        return False
    least, most = held.get("loc", 0.0) + held["scale"] * ends
    smaller = Batch(usual.family, [*(shape / 4 for shape in usual.theta), usual.loc, usual.scale])
    has_a_pole = (smaller.answer("pdf", ends[None]).value == np.inf).any()
    return bool(not has_a_pole and (sample.x.min() < least or sample.x.max() > most))


def chart_of(name: str, usual: Batch, free: Sequence[str] = ()) -> Chart:
    """A domain only tests values, and scipy's families declare none, so the range is probed.

    One shape may limit another, so each other one that is `free` is varied too.
    """
    usual_values = dict(zip(usual.family.parameters, usual.values, strict=True))
    others = [each for each in free if each in usual.family.shapes and each != name]
    is_allowed = np.zeros(_PROBES.size, bool)
    for changed in [{}, *({other: _PROBES.repeat(_PROBES.size)} for other in others)]:
        values = usual_values | changed | {name: np.tile(_PROBES, _PROBES.size)}
        is_valid = Batch(usual.family, list(values.values())).valid()
        is_allowed |= is_valid.reshape(-1, _PROBES.size).any(axis=0)
    allowed = np.flatnonzero(is_allowed)
    if not (_PROBES[allowed] % 1).any():
        raise ModelError(f"{name} is a whole number, so it cannot be fitted. Give it in `fixed`.")
    return Chart(_ENDS[allowed[0]], _ENDS[allowed[-1] + 1])
