"""A model's formula, evaluated for many observations and many values of its names at once.

A name is an array with a column for each of its values, and a given column has a row for each
observation. The formula's families, mixtures, truncations and compounds then give terms in place of
laws. Anything else fails here, and the fit goes by the laws themselves.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np
import scipy

import mixloom
from mixloom import Distribution, Family
from mixloom.kit import Array, Batch, Formula, Kind, binds_names, log_sum
from mixloom_plugins.fitting.members import log_mass_between

_REACH = 8.0  # in normal scores: a latent has a mass of 1e-15 beyond


class NotATermError(Exception):
    """The formula does something that only laws can."""


class Term(ABC):
    @abstractmethod
    def log(self, kind: Kind, x: Array) -> Array:
        """The log pdf, pmf, cdf or sf at a column of points: NaN where there is no such law."""

    def over_rows(self, weights: Array) -> Distribution:
        """The mixture of the rows' laws, for one value of each name."""
        raise NotATermError


def log_mass(log: Callable[[Kind, Array], Array], lower: Array, upper: Array) -> Array:
    """Of an interval, with both its ends."""
    if (upper == np.inf).all():
        inside = log("sf", lower)
    else:
        below, above = ([log(tail, lower), log(tail, upper)] for tail in _TAILS)
        inside = log_mass_between(below, above)
    return np.asarray(np.logaddexp(inside, log("pmf", lower)))


_TAILS: tuple[Kind, Kind] = "cdf", "sf"


class _Members(Term):
    def __init__(self, family: Family, values: list[Any]) -> None:
        self.family, self._values = family, [np.atleast_2d(each).astype(float) for each in values]
        self.shape = np.broadcast_shapes(*(each.shape for each in self._values))

    def batch(self, shape: tuple[int, ...]) -> Batch:
        flat = (x if x.size == 1 else np.broadcast_to(x, shape) for x in self._values)
        return Batch(self.family, [each.ravel() for each in flat])

    def log(self, kind: Kind, x: Array) -> Array:
        if self.shape[0] == 1 and x.shape[1] == 1:
            return self.batch(self.shape).answer(kind, x.T).value.T
        shape = np.broadcast_shapes(self.shape, x.shape)
        points = np.broadcast_to(x, shape).reshape(-1, 1)
        if self.shape == (1, 1):
            points = points.T
        return self.batch(shape).answer(kind, points).value.reshape(shape)

    def at_scores(self, scores: Array) -> Array:
        """Its quantiles, with the scores varying fastest along the columns."""
        laws = self.batch(self.shape)
        x = np.full((len(laws), scores.size), np.nan)
        valid = np.flatnonzero(laws.valid())
        for from_above in (False, True) if valid.size else ():
            tails = scipy.special.ndtr(-np.abs(scores[own := (scores > 0) == from_above]))
            found = laws.take(valid.repeat(tails.size)).quantile(
                np.tile(tails, valid.size), from_above
            )
            x[np.ix_(valid, own)] = found.reshape(valid.size, -1)
        return x.reshape(self.shape[0], -1)

    def over_rows(self, weights: Array) -> Distribution:
        laws = self.batch(self.shape)
        return laws.member(0) if len(laws) == 1 else mixloom.mixture(laws, weights)


class _Point(Term):
    def __init__(self, value: Any) -> None:
        self._value = np.atleast_2d(value).astype(float)

    def log(self, kind: Kind, x: Array) -> Array:
        at = self._value
        holds = {"pmf": x == at, "cdf": x >= at, "sf": x < at}.get(kind, np.zeros(x.shape, bool))
        return np.where(holds, 0.0, -np.inf)

    def over_rows(self, weights: Array) -> Distribution:
        law: Distribution = mixloom.empirical(
            np.broadcast_to(self._value[:, 0], weights.shape), weights
        )
        return law


class Mixed(Term):
    def __init__(self, components: Any, weights: Any = None) -> None:
        self._components = [_term(each) for each in components]
        given = np.ones(len(self._components)) if weights is None else weights
        if len(given) != len(self._components):
            raise NotATermError
        shares = np.array(np.broadcast_arrays(*map(np.atleast_2d, given)), float)
        self._shares = np.where((shares >= 0).all(axis=0), shares / shares.sum(axis=0), np.nan)

    def weighted_logs(self, log_of: Callable[[Term], Array]) -> list[Array]:
        pairs = zip(self._shares, self._components, strict=True)
        return [np.log(share) + log_of(each) for share, each in pairs]

    def log(self, kind: Kind, x: Array) -> Array:
        logs = self.weighted_logs(lambda each: each.log(kind, x))
        top = reduce(np.maximum, logs).clip(-1e300, 1e300)
        return np.asarray(top + np.log(sum(np.exp(each - top) for each in logs)))

    def over_rows(self, weights: Array) -> Distribution:
        masses = self._shares[..., 0] * weights + np.finfo(float).tiny
        laws = [each.over_rows(own) for each, own in zip(self._components, masses, strict=True)]
        return mixloom.mixture(laws, masses.sum(axis=1))


class _Truncated(Term):
    def __init__(self, of: Any, lower: Any = -np.inf, upper: Any = np.inf) -> None:
        self._of = _term(of)
        self._lower, self._upper = (np.atleast_2d(each).astype(float) for each in (lower, upper))

    def log(self, kind: Kind, x: Array) -> Array:
        log, lower, upper = self._of.log, self._lower, self._upper
        if kind == "cdf":
            part = np.where(x < lower, -np.inf, log_mass(log, lower, np.clip(x, lower, upper)))
        elif kind == "sf":
            ends = np.clip(x, lower, upper), upper
            part = log_mass_between(*([log(tail, end) for end in ends] for tail in _TAILS))
            part = np.where(x < lower, log_mass(log, lower, upper), part)
        else:
            part = np.where((x < lower) | (x > upper), -np.inf, log(kind, x))
        whole = log_mass(log, lower, upper)
        return np.where(whole > -np.inf, part - whole, np.nan)


class _Averaged(Term):
    """By the trapezoidal rule in the latent's normal score."""

    def __init__(self, conditional: Formula, mixing: Any, step: float) -> None:
        if not isinstance(mixing, _Members) or mixing.family.discrete:
            raise NotATermError
        scores = np.arange(-_REACH, _REACH + step / 2, step)
        self._log_weights = -(scores**2) / 2 - log_sum(-(scores**2) / 2)
        values = conditional.fixed_values
        width = max(
            [mixing.shape[1], *(np.shape(x)[1] for x in values.values() if np.ndim(x) == 2)]
        )
        nodes = np.tile(mixing.at_scores(scores), width // mixing.shape[1])
        for name, value in values.items():
            if np.ndim(value) == 2 and value.shape[1] > 1:
                values[name] = value.repeat(scores.size, axis=1)
        whole = Formula(conditional.tree, [*values, *conditional.variables], {})
        self._conditional = _term(as_terms(whole, step)(*values.values(), nodes))

    def log(self, kind: Kind, x: Array) -> Array:
        logs = self._conditional.log(kind, x)
        logs = logs.reshape(len(logs), -1, self._log_weights.size) + self._log_weights
        top = logs.max(axis=-1, keepdims=True).clip(-1e300, 1e300)
        return np.asarray(top[..., 0] + np.log(np.exp(logs - top).sum(axis=-1)))


def _term(value: Any) -> Term:
    if not isinstance(value, Term):
        raise NotATermError
    return value


def _of_family(family: Family, *positional: Any, **named: Any) -> Term | list[Term]:
    """A parameter that is a list gives a term for each of its items."""
    given = (
        {"loc": 0.0, "scale": 1.0} | dict(zip(family.parameters, positional, strict=False)) | named
    )
    values: list[Any] = [given[name] for name in family.parameters]
    are_lists = [isinstance(each, list) or np.ndim(each) in (1, 3) for each in values]
    if not any(are_lists):
        return _Members(family, values)
    count = len(values[are_lists.index(True)])
    columns = (x if is_list else [x] * count for x, is_list in zip(values, are_lists, strict=True))
    return [_Members(family, list(own)) for own in zip(*columns, strict=True)]


def as_terms(formula: Formula, step: float) -> Formula:
    """`step` is that of the rule for any latent."""

    @binds_names
    def compound(conditional: Formula, /, **latents: Any) -> Term:
        mixing, *others = latents.values()
        if others:
            raise NotATermError
        return _Averaged(conditional, mixing, step)

    families = {k: x for k, x in formula.functions.items() if isinstance(x, Family)}
    builders: dict[str, Any] = {
        "mixture": Mixed,
        "truncate": _Truncated,
        "point": _Point,
        "compound": compound,
    }
    return formula.with_functions(
        builders | {name: partial(_of_family, family) for name, family in families.items()}
    )
