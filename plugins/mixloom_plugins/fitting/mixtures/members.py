"""Components from any family on the line, and observations that may be intervals.

Scores are the family's own, or else central differences of its density and tails. The M step is
one of Fisher scoring, with the scores' own covariance for the information, and is shortened until
it gains.

`parameters` are coordinates on the whole line, by a *chart* for each free parameter. A *unit* is a
move that changes a component markedly. The *floor* is the least width that a component may have.
"""

import itertools
from collections.abc import Mapping

import numpy as np

from mixloom import Distribution, Family
from mixloom.kit import NORMAL_IQR, Array, Batch, ModelError, log_complement
from mixloom.kit import Kind as QueryKind
from mixloom_plugins.fitting.mixtures.kinds import Kind
from mixloom_plugins.fitting.parameters import (
    batch_of,
    charts_of,
    firm_ends,
    held_by_default,
    refuse_unknown,
    usual_member,
)
from mixloom_plugins.fitting.sample import Sample

_DIFFERENCE = 1e-5  # in units: about the cube root of rounding
_COST_WITHOUT_A_SCORE = 5.0  # differences take two densities for each parameter
_SLIGHT_JUMP = 1e-3  # in a density, in units of 1 / spread: with less, it falls to 0 at an end
_LOG_IMPOSSIBLE = -1e4  # stands for log 0 while parameters are compared

# The first parameters.
_TRIAL_SHAPES = (0.01, -1.5, 1.5, 3.5, 7.0)  # in a shape's chart: from about 0.2 to 1,000
_MOST_TRIALS = 50  # of their combinations, which are thinned for a family with many shapes
_FIRST_STEPS = 2  # M steps from the best trial
_TO_BE_COVERED = 0.01  # of the largest responsibility: a support with two ends must hold any above

# The M step.
_LONGEST_STEP = 2.0  # in units
_SHARES = (1.0, 0.3, 0.05)  # of the step, which are tried until one gains
_RIDGE = 1e-9  # keeps the information invertible where a parameter has no score


class Members(Kind):
    em_stages = ((4, 12),)  # its M step is itself a step of Newton's kind, and no cheaper than one
    _last_widths: tuple[Array, Array]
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
        refuse_unknown(fixed, family, "fixed")
        self.family, self.floor = family, floor * (not family.discrete)
        usual = usual_member(family, fixed)
        self._ends = firm_ends(usual, fixed)
        self.fixed = (held or held_by_default(family, self._ends)) | dict(fixed)
        if not held and _needs_free_ends(usual, self._ends, self.fixed, sample):
            self.fixed = dict(fixed)
        self._window = sample.window
        self.names = [name for name in family.parameters if name not in self.fixed]
        if not self.names:
            raise ModelError(f"fixed leaves no parameter of {family.name} to fit.")
        self.cost = 1.0 if family.defines("score") else _COST_WITHOUT_A_SCORE
        self.forget_widths()
        self._width = float(np.ptp(sample.x))
        self.charts = charts_of(self.names, usual, float(np.median(sample.x)), self._width)
        self.is_bounded = np.array([np.isfinite(chart[:2]).any() for chart in self.charts])
        # Of each firm end: whether the fit can move it. A scale cannot move an end at 0.
        moves_by_scale = ("scale" in self.names) & (self._ends != 0)
        moves = np.isfinite(self._ends) & (("loc" in self.names) | moves_by_scale)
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
        ranks = [(below < share * below[..., -1:]).sum(axis=-1) for share in (0.25, 0.5, 0.75)]
        low, centre, high = x[ranks]
        spread = np.maximum(high - low, 2 * NORMAL_IQR * self.floor[0] + self._width * 1e-9)
        best, highest = np.zeros((*centre.shape, len(self.names))), np.full(centre.shape, -np.inf)
        for shapes in self._trial_shapes():
            trial = self._placed(shapes, centre, spread, sample, responsibilities)
            logs = self._log_likelihood(trial, responsibilities, sample)
            best, highest = (
                np.where((logs > highest)[..., None], trial, best),
                np.fmax(logs, highest),
            )
        for _ in range(_FIRST_STEPS):
            best = self.improved(best, responsibilities, sample)
        return best

    def improved(self, parameters: Array, responsibilities: Array, sample: Sample) -> Array:
        steps = self._scoring_steps(parameters, responsibilities, sample)
        found = parameters.copy()
        before = self._log_likelihood(parameters, responsibilities, sample)
        is_waiting = np.asarray(np.isfinite(steps).all(axis=-1))
        for share in _SHARES:
            if not is_waiting.any():
                break
            waiting = np.nonzero(is_waiting)
            trial = parameters[waiting] + share * steps[waiting]
            gains = (
                self._log_likelihood(trial, responsibilities[waiting], sample) >= before[waiting]
            )
            found[waiting] = np.where(gains[:, None], trial, parameters[waiting])
            is_waiting[waiting] = ~gains
        return found

    def _scoring_steps(self, parameters: Array, responsibilities: Array, sample: Sample) -> Array:
        units, scores = self.units(parameters), self.scores(parameters, sample)
        weights = (responsibilities / responsibilities.sum(axis=-1, keepdims=True))[..., None, :]
        slopes = np.vecdot(scores, weights)
        scores -= slopes[..., None]
        information = np.nan_to_num((scores * weights) @ scores.mT)
        information += _RIDGE * (1 + information) * np.eye(len(self.names))
        steps = np.linalg.solve(information, slopes[..., None])[..., 0]
        excess = np.maximum(np.abs(steps).max(axis=-1, keepdims=True) / _LONGEST_STEP, 1)
        return np.asarray(steps * (units / excess))

    def gradient(self, parameters: Array, responsibilities: Array, sample: Sample) -> Array:
        slopes = np.vecdot(self.scores(parameters, sample), responsibilities[..., None, :])
        return np.asarray(slopes / self.units(parameters))

    def widths(self, parameters: Array) -> Array:
        """Each component's width, as a normal's sd. The last are kept, as each step asks often."""
        if not np.array_equal(parameters, self._last_widths[0]):
            laws = self.batch(parameters)
            spread = np.where(laws.valid(), laws.spreads() / NORMAL_IQR, np.nan)
            if self._window is not None:
                spread = np.maximum(spread, _length_in_a_tail(laws, self._window))
            self._last_widths = parameters.copy(), spread.reshape(*parameters.shape[:-1], 1)
        return self._last_widths[1]

    def forget_widths(self) -> None:
        self._last_widths = np.empty(0), np.empty(0)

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
        return batch_of(self.family, self.fixed | dict(zip(self.names, free, strict=True)))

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
        """The family gives slopes in its own parameters, and the chain rule those in the charts."""
        laws = self.batch(parameters)
        z = (sample.x - laws.loc[:, None]) / laws.scale[:, None]
        by_z, *by_shapes = self.family.score(z, *(shape[:, None] for shape in laws.theta))
        natural = dict(zip(self.family.shapes, by_shapes, strict=True))
        natural["scale"] = -(1 + z * by_z) / laws.scale[:, None]
        if "loc" in self.names:
            natural["loc"] = -by_z / laws.scale[:, None]
        steps = _DIFFERENCE * self.units(parameters)
        changes = self.natural(parameters + steps) - self.natural(parameters - steps)
        scores = np.stack([natural[name] for name in self.names], axis=1)
        scores = scores.reshape(*parameters.shape, -1) * (changes / (2 * _DIFFERENCE))[..., None]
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
        """These shapes, with the location and the scale that give such centres and spreads."""
        trial = np.tile(shapes, (*centre.shape, 1))
        standard = self.batch(shapes).standard_members().outlines()
        if "loc" in self.names and np.isfinite(self._ends).all():
            least = _TO_BE_COVERED * responsibilities.max(axis=-1, keepdims=True)
            covered = np.where(responsibilities > least, sample.x[0], np.nan)
            length = np.maximum(np.nanmax(covered, axis=-1) - np.nanmin(covered, axis=-1), spread)
            centre = np.nanmin(covered, axis=-1) + length / 2
            spread = 1.001 * length * standard.spread  # so that no value is on an end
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
    exact: QueryKind = "pmf" if discrete else "pdf"
    if sample.bounds is None:
        return laws.answer(exact, sample.x).value
    logs, is_exact = np.empty((len(laws), sample.size)), np.equal(*sample.bounds)
    if is_exact.any():
        logs[:, is_exact] = laws.answer(exact, sample.x[:, is_exact]).value
    lower, upper = sample.bounds[:, ~is_exact]
    lower = np.ceil(lower) - 1 if discrete else lower
    if (upper == np.inf).all():  # as when a test of lifetimes ends
        logs[:, ~is_exact] = laws.answer("sf", lower[None]).value
        return logs
    ends, back = np.unique([lower, upper], return_inverse=True)  # bins share their ends
    lowers, uppers = back.reshape(2, -1)
    below, above = laws.answer("cdf", ends[None]).value, laws.answer("sf", ends[None]).value
    from_below = below[:, uppers] < above[:, lowers]  # the smaller tails cancel less
    whole = np.where(from_below, below[:, uppers], above[:, lowers])
    unwanted = np.where(from_below, below[:, lowers], above[:, uppers])
    rest = log_complement(np.minimum(unwanted - whole, 0.0))
    logs[:, ~is_exact] = np.where(whole == -np.inf, whole, whole + rest)
    return logs


def _length_in_a_tail(laws: Batch, window: Sample) -> Array:
    """Where only a tail is seen, its own width: about its mass, over its highest density."""
    heights = laws.answer("pdf", window.ends.T).value.max(axis=1)
    masses = log_probabilities(laws, window)[:, 0]
    return np.where((masses < np.log(0.5)) & (heights > -np.inf), np.exp(masses - heights), 0.0)


def _jumps_at_a_moving_end(usual: Batch, firm: Array) -> bool:
    """Whether the density jumps at an end that moves, and so gives the likelihood corners."""
    if usual.has_atoms:
        return False
    smaller = _with_smaller_shapes(usual)
    members = [usual, smaller] if smaller.valid()[0] else [usual]  # some jump at large shapes only
    return all(_highest_beside(each, np.isinf(firm)) > _SLIGHT_JUMP for each in members)


def _with_smaller_shapes(usual: Batch) -> Batch:
    """The member with its usual shapes, mostly 1.5, cut below 1, where a density's ends change."""
    return Batch(usual.family, [*(shape / 4 for shape in usual.theta), usual.loc, usual.scale])


def _highest_beside(member: Batch, which: Array) -> float:
    """The density just inside these of its ends, in units of 1 / spread."""
    ends, [spread] = member.supports()[:, 0], member.spreads()
    inside = (ends + _DIFFERENCE * spread * np.array([1, -1]))[np.isfinite(ends) & which]
    if not inside.size:
        return 0.0
    return float(member.answer("pdf", inside[None], log=False).value.max() * spread)


def _needs_free_ends(usual: Batch, ends: Array, held: Mapping[str, float], sample: Sample) -> bool:
    """Whether the data reach beyond a support with two ends, which can then be fitted too.

    They cannot be if small shapes give a pole there, as beta's do: the likelihood has no maximum.
    """
    if "scale" not in held or not np.isfinite(ends).all():
        return False
    least, most = held.get("loc", 0.0) + held["scale"] * ends
    has_a_pole = (_with_smaller_shapes(usual).answer("pdf", ends[None]).value == np.inf).any()
    return bool(not has_a_pole and (sample.x.min() < least or sample.x.max() > most))
