"""A law as a new-style random variable of scipy.stats, which passes each question on to the law.

Normals go through the same wrapper as every other law. scipy's own `Normal` forgets its parameters
when it is pickled, and its `Mixture` can be neither truncated nor shifted.
"""

from typing import Any

import numpy as np
import scipy

from mixloom.distributions.generic.tails import mass_between
from mixloom.distributions.generic.whole_law import WholeLaw
from mixloom.distributions.views.normal_mixtures import normal_components
from mixloom.errors import ModelError
from mixloom.numerics.arrays import Array

_ATOM_TAIL = 1e-12  # whether the atoms are whole numbers is judged from those inside it
_SETTINGS = ("tol", "cache_policy", "validation_policy")  # what a user may set on scipy's objects
_MODE_QUANTILES = 513  # the search for the mode sees each peak that holds 1/512 of the mass
_MODE_POINTS = 33  # each round narrows the search 16-fold
_MODE_ROUNDS = 10  # to 1e-12 in all


@np.errstate(all="ignore")
def to_scipy(law: WholeLaw) -> Any:
    if law.dim > 1:
        raise ModelError(
            "scipy's random variables lie on the line. Take a marginal, or to_sklearn."
        )
    if law.has_atoms and law.has_density:
        raise ModelError("scipy has no random variable with both atoms and a density.")
    if law.has_atoms and (law.list_atoms(_ATOM_TAIL) % 1).any():
        raise ModelError("scipy's discrete random variables lie on whole numbers, unlike this law.")
    # scipy keeps the support in the class, so each law has a class of its own.
    stats: Any = scipy.stats
    base = stats.make_distribution(_integers(law) if law.has_atoms else _Interval(law))
    return type("RandomVariable", (_formulas_for(law), base), {"law": law})()


class _Interval:
    """A law's support, in the form that `make_distribution` takes for a continuous one."""

    __make_distribution_version__ = "1.16.0"
    parameters = ()

    def __init__(self, law: WholeLaw) -> None:
        self.support = {"endpoints": law.support(), "inclusive": tuple(np.isfinite(law.support()))}


def _integers(law: WholeLaw) -> Any:
    """A discrete law's support, which `make_distribution` takes only as an old-style law."""
    lower, upper = law.support()
    methods = {"_pmf": lambda _, k: law.pmf(k), "_shape_info": lambda _: []}
    return type("Integers", (scipy.stats.rv_discrete,), methods)(a=lower, b=upper, name="integers")


def _formulas_for(law: WholeLaw) -> type["Exported"]:
    if law.has_atoms:
        return _Discrete
    if (normals := normal_components(law)) is None:
        return _Continuous
    return _Normal if len(normals) == 1 else _NormalMixture


def _asking(method: str) -> Any:
    """scipy needs arrays back, and its integrals of logarithms pass real points as complex."""
    return lambda self, x: np.asarray(getattr(self.law, method)(np.real(x)))


class Exported:
    """scipy looks for a method `_NAME_formula` before it computes anything by itself."""

    law: WholeLaw

    _cdf_formula, _logcdf_formula = _asking("cdf"), _asking("logcdf")
    _ccdf_formula, _logccdf_formula = _asking("sf"), _asking("logsf")
    _icdf_formula, _iccdf_formula = _asking("ppf"), _asking("isf")

    def _sample_formula(self, full_shape: tuple[int, ...], *, rng: Any) -> Array:
        return np.asarray(self.law.rvs(full_shape, rng))

    def _entropy_formula(self) -> Array:
        return np.asarray(self.law.entropy())

    @np.errstate(divide="ignore")
    def _logentropy_formula(self) -> Array:
        return np.asarray(np.log(complex(self.law.entropy())))

    def _moment_raw_formula(self, order: int) -> Array:
        return np.asarray(self.law.moment(int(order)))

    def _moment_central_formula(self, order: int) -> Array | None:
        if order < 2:  # scipy knows these
            return None
        if order == 2:
            return np.asarray(self.law.var())
        mean = self.law.mean()
        return np.asarray(self.law.moment_about(int(order), mean) if np.isfinite(mean) else np.nan)

    @np.errstate(all="ignore")
    def _moment_standardized_formula(self, order: int) -> Array | None:
        if order < 3:
            return None
        return np.asarray(self._moment_central_formula(order) / np.sqrt(self.law.var()) ** order)

    def _mode_formula(self) -> Array:
        """The highest peak. scipy's own search would stop at the one nearest the median."""
        law = self.law
        points = law.ppf(np.linspace(0, 1, _MODE_QUANTILES))
        for _ in range(_MODE_ROUNDS):
            points = np.unique(points[np.isfinite(points)])
            top = int((law.logpmf(points) if law.has_atoms else law.logpdf(points)).argmax())
            best, around = points[top], points[max(top - 1, 0) : top + 2]
            points = np.append(np.linspace(around[0], around[-1], _MODE_POINTS), best)
            points = points.round() if law.has_atoms else points
        return np.asarray(best)

    def __reduce__(self) -> tuple[Any, ...]:
        """Its class has no name by which to import it, so a copy is exported afresh."""
        return _with_settings, (self.law, {name: getattr(self, name) for name in _SETTINGS})

    def __repr__(self) -> str:
        return self.law.short_text()

    __str__ = __repr__


def _with_settings(law: WholeLaw, settings: dict[str, Any]) -> Any:
    variable = to_scipy(law)
    for name, value in settings.items():
        setattr(variable, name, value)
    return variable


class _Discrete(Exported):
    _pmf_formula, _logpmf_formula = _asking("pmf"), _asking("logpmf")


class _Continuous(Exported):
    _pdf_formula, _logpdf_formula = _asking("pdf"), _asking("logpdf")

    @np.errstate(all="ignore")
    def _logcdf2_formula(self, x: Array, y: Array) -> Array:
        """The mass that `truncate` divides by. From x down to y it is negative, as scipy has it."""
        x, y = np.broadcast_arrays(np.real(x), np.real(y))
        logs, known = np.full(x.shape, np.nan), ~(np.isnan(x) | np.isnan(y))
        ends = np.minimum(x, y)[known], np.maximum(x, y)[known]
        logs[known] = mass_between(self.law, *ends).log_value
        return np.asarray(logs + 1j * np.pi * (x > y)) if (x > y).any() else logs


class _Normal(_Continuous):
    """With the attributes of `scipy.stats.Normal`, and its draws."""

    @property
    def mu(self) -> np.float64:
        return np.float64(self.law.mean())

    @property
    def sigma(self) -> np.float64:
        return np.float64(self.law.std())

    def _mode_formula(self) -> Array:
        return np.asarray(self.mu)

    def _sample_formula(self, full_shape: tuple[int, ...], *, rng: Any) -> Array:
        return np.asarray(rng.normal(self.mu, self.sigma, full_shape))


class _NormalMixture(_Continuous):
    """With the attributes of `scipy.stats.Mixture`, and its draws."""

    @property
    def components(self) -> list[Any]:
        return [to_scipy(normal) for _, normal in normal_components(self.law) or ()]

    @property
    def weights(self) -> Array:
        return np.array([weight for weight, _ in normal_components(self.law) or ()])

    def _sample_formula(self, full_shape: tuple[int, ...], *, rng: Any) -> Array:
        stats: Any = scipy.stats
        laws = (normal for _, normal in normal_components(self.law) or ())
        normals = [stats.Normal(mu=each.mean(), sigma=each.std()) for each in laws]
        return np.asarray(stats.Mixture(normals, weights=self.weights).sample(full_shape, rng=rng))
