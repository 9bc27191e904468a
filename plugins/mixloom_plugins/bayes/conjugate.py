"""Conjugate updates, as in Raiffa and Schlaifer (1961), chapter 3.

The likelihood's formula must prove that it is one family, in which one parameter is a + b t**k in
the latent t, and the others do not depend on t.
"""

from collections.abc import Callable
from functools import cache, lru_cache
from typing import Any

import numpy as np

from mixloom import Family
from mixloom.kit import Array, Batch, Formula, Template, look_up
from mixloom_plugins.bayes.likelihood import template_of

_RANGES = {  # of the latent, under each family of priors
    "beta": (0.0, 1.0),
    "gamma": (0.0, np.inf),
    "invgamma": (0.0, np.inf),
    "norm": (-np.inf, np.inf),
}
_Dependence = Any
"""From `Template.structure.dependence`: in its `family`, the `parameter` is
`fixed[parameter] + slope * t**power`, and `fixed` holds the other parameters too."""


class Conjugacy:
    """Updates priors for the latent in closed form, where the model and the data allow that."""

    def __init__(self, model: Any, latent: str, observed: Array) -> None:
        self._observed = observed
        if isinstance(model, Formula) and model.names == {latent} and len(model.functions) == 1:
            self._dependence = _of_text(model.text, latent, *model.functions.values())
        else:
            self._dependence = _dependences(template_of(model, latent, observed))

    def updated(self, priors: Batch) -> tuple[Batch, Array] | None:
        """Each member's posterior and the log of its evidence, if they are conjugate."""
        if (name := priors.family.name) in ("expon", "chi2", "uniform"):
            return self.updated(_in_wider_family(priors))
        if name not in _UPDATES or (name != "norm" and np.count_nonzero(priors.loc)):
            return None
        dependence = self._dependence(_RANGES[name])
        if dependence is None or not self._suits_the_data(dependence):
            return None
        after = _UPDATES[name](priors, dependence, self._observed)
        if after is None or not after.valid().all():
            return None
        # Bayes' rule, read backwards at any one point, gives the evidence (Chib, 1995).
        at = after.centres()
        before, now = (_log_densities(each.family, each.values, at) for each in (priors, after))
        moved = (
            dependence.fixed[dependence.parameter]
            + dependence.slope * at[:, None] ** dependence.power
        )
        given = list((dependence.fixed | {dependence.parameter: moved}).values())
        logs = _log_densities(dependence.family, given, self._observed).sum(axis=1) + before - now
        return (after, logs) if np.isfinite(logs).all() else None

    def _suits_the_data(self, dependence: _Dependence) -> bool:
        """Whether the model has one value for all observations, or one for each."""
        sizes = {each.size for each in (dependence.slope, *dependence.fixed.values())}
        return self._observed.ndim == 1 and sizes <= {1, self._observed.size}


@lru_cache(maxsize=1000)
def _of_text(text: str, latent: str, _: Any) -> Callable[[tuple[float, float]], _Dependence]:
    """A loop of updates has the same text and family each time, and need not read it again."""
    return _dependences(Template(Formula(text, [latent], {}), 1))


def _dependences(template: Template) -> Callable[[tuple[float, float]], _Dependence]:
    """A function of the latent's range: how the model depends on it, or None if that is no use."""

    @cache
    def within(limits: tuple[float, float]) -> _Dependence:
        dependence = template.structure.dependence(0, limits)
        if dependence is None or (
            dependence.parameter != "loc" and dependence.fixed[dependence.parameter].any()
        ):
            return None
        # Any value inside the limits shows whether the other parameters are valid.
        members = dependence.fixed | {
            dependence.parameter: dependence.fixed[dependence.parameter] + dependence.slope / 2
        }
        return (
            dependence if Batch(dependence.family, list(members.values())).valid().all() else None
        )

    return within


def _log_densities(family: Family, values: list[Array], x: Array) -> Array:
    """The log density or mass by the family's bare formula. NaN outside the support."""
    *shapes, loc, scale = [*values, np.ones(1)] if family.discrete else values
    z, (lower, upper) = (x - loc) / scale, family.support(*shapes)
    logs = (family.logpmf if family.discrete else family.logpdf)(z, *shapes) - np.log(scale)
    is_possible = (z >= lower) & (z <= upper) & (z % 1 == 0 if family.discrete else True)
    return np.where(is_possible, logs, np.nan)


def _in_wider_family(priors: Batch) -> Batch:
    """The same priors as members of a conjugate family: uniform as beta, expon or chi2 as gamma."""
    one, name = np.ones(1), priors.family.name
    if name == "uniform":
        return Batch(look_up("beta"), [one, one, priors.loc, priors.scale])  # type: ignore[arg-type]
    shape, unit = (one, 1) if name == "expon" else (priors.theta[0] / 2, 2)
    return Batch(look_up("gamma"), [shape, priors.loc, unit * priors.scale])  # type: ignore[arg-type]


def _of_a_chance(priors: Batch, dependence: _Dependence, x: Array) -> Batch | None:
    """Beta posteriors, from counts of successes and failures."""
    is_the_chance = (dependence.parameter, dependence.power) == ("p", 1) and (
        dependence.slope == 1
    ).all()
    if not is_the_chance or (priors.scale != 1).any():
        return None
    x = x - dependence.fixed["loc"]
    n = dependence.fixed.get("n", 1.0) + 0 * x
    outcomes = {"binom": (x, n - x), "bernoulli": (x, n - x), "nbinom": (n, x), "geom": (n, x - 1)}
    if dependence.family.name not in outcomes:
        return None
    (a, b), (successes, failures) = priors.theta, outcomes[dependence.family.name]
    return Batch(priors.family, [a + successes.sum(), b + failures.sum(), priors.loc, priors.scale])


def _of_a_rate(priors: Batch, dependence: _Dependence, x: Array) -> Batch | None:
    """Gamma or inverse gamma posteriors.

    The likelihood is r**count exp(-r total), where r is the latent t, or 1 / t for invgamma.
    """
    is_inverse = priors.family.name == "invgamma"
    x = x - dependence.fixed["loc"]
    match (
        dependence.family.name,
        dependence.parameter,
        -dependence.power if is_inverse else dependence.power,
    ):
        case "poisson", "mu", 1:
            count, total = x, dependence.slope
        case "expon" | "gamma", "scale", -1:
            count, total = dependence.fixed.get("a", np.ones(1)), x / dependence.slope
        case "norm", "scale", -0.5:
            count, total = np.full(1, 0.5), (x / dependence.slope) ** 2 / 2
        case _:
            return None
    count, total = (np.broadcast_to(each, x.shape).sum() for each in (count, total))
    scale = priors.scale + total if is_inverse else 1 / (1 / priors.scale + total)
    return Batch(priors.family, [priors.theta[0] + count, priors.loc, scale])


def _of_a_mean(priors: Batch, dependence: _Dependence, x: Array) -> Batch | None:
    """Normal posteriors: each prior is pooled with the data's weighted least squares estimate."""
    if (dependence.family.name, dependence.parameter, dependence.power) != ("norm", "loc", 1):
        return None
    weights = np.broadcast_to(dependence.slope / dependence.fixed["scale"], x.shape)
    unit = np.abs(weights).max()  # so that no square overflows
    length = np.linalg.norm(weights / unit)
    estimate = (weights / unit) @ ((x - dependence.fixed["loc"]) / dependence.fixed["scale"])
    estimate, error = estimate / (unit * length**2), 1 / (unit * length)
    both = np.hypot(priors.scale, error)
    mean = priors.loc * (error / both) ** 2 + estimate * (priors.scale / both) ** 2
    return Batch(priors.family, [mean, priors.scale * (error / both)])


_UPDATES = {"beta": _of_a_chance, "gamma": _of_a_rate, "invgamma": _of_a_rate, "norm": _of_a_mean}
