"""Conjugate updates, as in Raiffa and Schlaifer (1961), chapter 3.

A likelihood is recognised by its values, however it is written: one parameter must be a + b t**k in
the latent t, at probes that span the prior's whole range, and the others must be constant.
"""

from typing import NamedTuple

import numpy as np

from mixloom.kit import Array, Batch, look_up
from mixloom_plugins.bayes.likelihood import Likelihood

_ROUNDING = 1e-13
_SMALL = np.array([0.25, 1e-100, 1e-12, 1e-6, 1e-3, 0.03, 0.11, 0.37, 0.52, 0.83, 0.97, 1 - 1e-12])
_POSITIVE = np.concatenate([[1.0], _SMALL, 1 / _SMALL])
_PROBES = {"beta": _SMALL, "norm": np.concatenate([_POSITIVE, -_POSITIVE])}


class _Dependence(NamedTuple):
    family: str
    parameter: str
    power: float
    slope: Array
    fixed: dict[str, Array]
    """Every parameter's constant part."""


class Conjugacy:
    def __init__(self, likelihood: Likelihood) -> None:
        self._likelihood = likelihood
        self._known: dict[str, _Dependence | None] = {}

    def updated(self, priors: Batch) -> Batch | None:
        """Each member's posterior, if they are conjugate to the likelihood."""
        name, x = priors.family.name, self._likelihood.observed
        if name in ("expon", "chi2", "uniform"):
            return self.updated(_in_wider_family(priors))
        if name not in _UPDATES or (name != "norm" and priors.loc.any()):
            return None
        if name not in self._known:
            self._known[name] = _dependence(self._likelihood, _PROBES.get(name, _POSITIVE))
        found = self._known[name]
        return None if found is None else _UPDATES[name](priors, found, x)


def _in_wider_family(priors: Batch) -> Batch:
    one, name = np.ones(1), priors.family.name
    if name == "uniform":
        return Batch(look_up("beta"), [one, one, priors.loc, priors.scale])  # type: ignore[arg-type]
    shape, unit = (one, 1) if name == "expon" else (priors.theta[0] / 2, 2)
    return Batch(look_up("gamma"), [shape, priors.loc, unit * priors.scale])  # type: ignore[arg-type]


def _dependence(likelihood: Likelihood, probes: Array) -> _Dependence | None:
    found = []
    for probe in probes:
        found.append(own := likelihood.parameters(probe))
        if own is None or found[0] is None or own[0] is not found[0][0]:
            return None
    [(family, _), *_], values = found, np.array([each[1] for each in found if each])  # type: ignore[misc]
    if (varying := np.flatnonzero((values != values[0]).any(axis=(0, 2)))).size != 1:
        return None
    fixed = dict(zip(family.parameters, values[0], strict=True))
    name, curve = list(fixed)[varying[0]], values[:, varying[0]]
    start = likelihood.parameters(0.0) if name == "loc" else (family, 0 * values[0])
    if start is None:
        return None
    offset = start[1][varying[0]]
    for power in (1.0, -1.0, 0.5, -0.5):
        # A line's slope is read far out, where its offset costs no digits.
        far = np.abs(probes).argmax() if offset.any() else 0
        slope = (curve[far] - offset) / probes[far] ** power
        moved = np.outer(probes**power, slope)
        if (np.abs(offset + moved - curve) <= _ROUNDING * (np.abs(offset) + np.abs(moved))).all():
            return _Dependence(family.name, name, power, slope, fixed | {name: offset})
    return None


def _of_a_chance(priors: Batch, found: _Dependence, x: Array) -> Batch | None:
    is_the_chance = (found.parameter, found.power) == ("p", 1) and (found.slope == 1).all()
    if not is_the_chance or (priors.scale != 1).any():
        return None
    x, n = np.broadcast_arrays(x - found.fixed["loc"], found.fixed.get("n", 1.0))
    outcomes = {"binom": (x, n - x), "bernoulli": (x, n - x), "nbinom": (n, x), "geom": (n, x - 1)}
    if found.family not in outcomes:
        return None
    (a, b), (successes, failures) = priors.theta, outcomes[found.family]
    return Batch(priors.family, [a + successes.sum(), b + failures.sum(), priors.loc, priors.scale])


def _of_a_rate(priors: Batch, found: _Dependence, x: Array) -> Batch | None:
    """The likelihood is r**count exp(-r total), where r is the latent t, or 1 / t for invgamma."""
    is_inverse = priors.family.name == "invgamma"
    x = x - found.fixed["loc"]
    match found.family, found.parameter, -found.power if is_inverse else found.power:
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
    if (found.family, found.parameter, found.power) != ("norm", "loc", 1):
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
