"""Conjugate updates, as in Raiffa and Schlaifer (1961), chapter 3.

A likelihood is recognised by its values, however it is written: one parameter must be a + b t**k in
the latent t, at probes that span the prior's whole range, and the others must be constant.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from mixloom import Family
from mixloom.kit import Array, Batch, Formula, ModelError, look_up
from mixloom_plugins.bayes.likelihood import Likelihood

_SAME_PARAMETER = 1e-13
_MOST_KEPT = 1000
_SMALL = np.array([0.25, 1e-100, 1e-12, 1e-6, 1e-3, 0.03, 0.11, 0.37, 0.52, 0.83, 0.97, 1 - 1e-12])
_POSITIVE = np.concatenate([[1.0], _SMALL, 1 / _SMALL])
_PROBES = {"beta": _SMALL, "norm": np.concatenate([_POSITIVE, -_POSITIVE])}


class _Dependence(NamedTuple):
    family: Family
    parameter: str
    power: float
    slope: Array
    fixed: dict[str, Array]
    """Every parameter's constant part."""

    def log_likelihoods(self, latents: Array, observed: Array) -> Array:
        moved = self.fixed[self.parameter] + self.slope * latents[:, None] ** self.power
        given = self.fixed | {self.parameter: moved}
        return np.asarray(_log_densities(self.family, list(given.values()), observed).sum(axis=1))


_by_formula: dict[tuple[Any, ...], _Dependence | None] = {}
"""A loop of updates has the same text each time, and need not recognise it again."""


class Conjugacy:
    """`likelihood` builds it, from a value of the latent, if the model has to be looked at."""

    def __init__(
        self, model: Any, latent: str, observed: Array, likelihood: Callable[[Array], Likelihood]
    ) -> None:
        self._observed, self._likelihood = observed, likelihood
        self._known: dict[tuple[Any, ...], _Dependence | None] = {}
        self._key: tuple[Any, ...] = latent, observed.shape
        is_closed = isinstance(model, Formula) and model.names == {latent}
        if is_closed and len(model.functions) == 1 and len(_by_formula) < _MOST_KEPT:
            self._known, self._key = (
                _by_formula,
                (model.tree, *model.functions.values(), *self._key),
            )

    def updated(self, priors: Batch) -> tuple[Batch, Array] | None:
        """Each member's posterior and the log of its evidence, if they are conjugate."""
        if (name := priors.family.name) in ("expon", "chi2", "uniform"):
            return self.updated(_in_wider_family(priors))
        if name not in _UPDATES or (name != "norm" and np.count_nonzero(priors.loc)):
            return None
        if (key := (*self._key, name)) not in self._known:
            self._known[key] = self._recognised(_PROBES.get(name, _POSITIVE))
        found = self._known[key]
        after = found and _UPDATES[name](priors, found, self._observed)
        if found is None or after is None or not after.valid().all():
            return None
        # Bayes' rule, read backwards at any one point, gives the evidence (Chib, 1995).
        at = after.centres()
        before, now = (_log_densities(each.family, each.values, at) for each in (priors, after))
        logs = found.log_likelihoods(at, self._observed) + before - now
        return (after, logs) if np.isfinite(logs).all() else None

    def _recognised(self, probes: Array) -> _Dependence | None:
        try:
            return _dependence(self._likelihood(probes[:1]), probes)
        except ModelError:  # the general way then says what is wrong
            return None


def _log_densities(family: Family, values: list[Array], x: Array) -> Array:
    """By the bare formula. NaN outside the support."""
    *shapes, loc, scale = [*values, np.ones(1)] if family.discrete else values
    z, (lower, upper) = (x - loc) / scale, family.support(*shapes)
    logs = (family.logpmf if family.discrete else family.logpdf)(z, *shapes) - np.log(scale)
    is_possible = (z >= lower) & (z <= upper) & (z % 1 == 0 if family.discrete else True)
    return np.where(is_possible, logs, np.nan)


def _in_wider_family(priors: Batch) -> Batch:
    one, name = np.ones(1), priors.family.name
    if name == "uniform":
        return Batch(look_up("beta"), [one, one, priors.loc, priors.scale])  # type: ignore[arg-type]
    shape, unit = (one, 1) if name == "expon" else (priors.theta[0] / 2, 2)
    return Batch(look_up("gamma"), [shape, priors.loc, unit * priors.scale])  # type: ignore[arg-type]


def _dependence(likelihood: Likelihood, probes: Array) -> _Dependence | None:
    if (found := likelihood.parameters(probes)) is None:
        return None
    family, values = found
    if (varying := np.flatnonzero((values != values[0]).any(axis=(0, 2)))).size != 1:
        return None
    fixed = dict(zip(family.parameters, values[0], strict=True))
    name, curve = list(fixed)[varying[0]], values[:, varying[0]]
    start = likelihood.parameters(np.zeros(1)) if name == "loc" else (family, 0 * values[:1])
    if start is None:
        return None
    offset = start[1][0, varying[0]]
    for power in (1.0, -1.0, 0.5, -0.5):
        # A line's slope is read far out, where its offset costs no digits.
        far = np.abs(probes).argmax() if offset.any() else 0
        slope = (curve[far] - offset) / probes[far] ** power
        moved = np.outer(probes**power, slope)
        if (
            np.abs(offset + moved - curve) <= _SAME_PARAMETER * (np.abs(offset) + np.abs(moved))
        ).all():
            return _Dependence(family, name, power, slope, fixed | {name: offset})
    return None


def _of_a_chance(priors: Batch, found: _Dependence, x: Array) -> Batch | None:
    is_the_chance = (found.parameter, found.power) == ("p", 1) and (found.slope == 1).all()
    if not is_the_chance or (priors.scale != 1).any():
        return None
    x = x - found.fixed["loc"]
    n = found.fixed.get("n", 1.0) + 0 * x
    outcomes = {"binom": (x, n - x), "bernoulli": (x, n - x), "nbinom": (n, x), "geom": (n, x - 1)}
    if found.family.name not in outcomes:
        return None
    (a, b), (successes, failures) = priors.theta, outcomes[found.family.name]
    return Batch(priors.family, [a + successes.sum(), b + failures.sum(), priors.loc, priors.scale])


def _of_a_rate(priors: Batch, found: _Dependence, x: Array) -> Batch | None:
    """The likelihood is r**count exp(-r total), where r is the latent t, or 1 / t for invgamma."""
    is_inverse = priors.family.name == "invgamma"
    x = x - found.fixed["loc"]
    match found.family.name, found.parameter, -found.power if is_inverse else found.power:
        case "poisson", "mu", 1:
            count, total = x, found.slope
        case "expon" | "gamma", "scale", -1:
            count, total = found.fixed.get("a", np.ones(1)), x / found.slope
        case "norm", "scale", -0.5:
            count, total = np.full(1, 0.5), (x / found.slope) ** 2 / 2
        case _:
            return None
    count, total = (np.broadcast_to(each, x.shape).sum() for each in (count, total))
    scale = priors.scale + total if is_inverse else 1 / (1 / priors.scale + total)
    return Batch(priors.family, [priors.theta[0] + count, priors.loc, scale])


def _of_a_mean(priors: Batch, found: _Dependence, x: Array) -> Batch | None:
    if (found.family.name, found.parameter, found.power) != ("norm", "loc", 1):
        return None
    weights = np.broadcast_to(found.slope / found.fixed["scale"], x.shape)
    unit = np.abs(weights).max()  # so that no square overflows
    length = np.linalg.norm(weights / unit)
    estimate = (weights / unit) @ ((x - found.fixed["loc"]) / found.fixed["scale"])
    estimate, error = estimate / (unit * length**2), 1 / (unit * length)
    both = np.hypot(priors.scale, error)
    mean = priors.loc * (error / both) ** 2 + estimate * (priors.scale / both) ** 2
    return Batch(priors.family, [mean, priors.scale * (error / both)])


_UPDATES = {"beta": _of_a_chance, "gamma": _of_a_rate, "invgamma": _of_a_rate, "norm": _of_a_mean}
