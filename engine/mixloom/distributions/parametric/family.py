"""A family of laws, given by formulas over arrays of parameters."""

import copy
import math
from collections.abc import Callable, Mapping
from types import MappingProxyType
from typing import Any, Self

import numpy as np

from mixloom.distributions.core import operators
from mixloom.distributions.core.base import Distribution
from mixloom.distributions.core.symbols import Sketch, as_operand, holds_symbols
from mixloom.distributions.parametric.domains import POSITIVE, REAL, Domain
from mixloom.errors import ModelError, PluginError, StorageError, suggest
from mixloom.numerics.arrays import TINY, Array, as_numbers
from mixloom.numerics.work import CALL

_Method = Callable[..., Any]


def _returning(value: Any) -> _Method:
    return lambda self, *arguments: value


def _derived(source: str, convert: Callable[[Array], Array]) -> _Method:
    return lambda self, *arguments: convert(getattr(self, source)(*arguments))


def _log_of_own(name: str) -> _Method:
    def logarithm(self: "Family", *arguments: Array) -> Array:
        if not self.defines(name):
            raise PluginError(f"the family {self.name} must define log{name} or {name}.")
        return np.asarray(np.log(getattr(self, name)(*arguments)))

    return logarithm


def _log_unless_tiny(probability: Array) -> Array:
    return np.where(probability > TINY, np.log(probability), np.nan)


def _cf_from_mgf(self: "Family", t: Array, *shapes: Array) -> Array:
    return np.asarray(np.exp(self.log_mgf(1j * t, *shapes)))


def _bounds_from_lipschitz(self: "Family", *shapes: Array) -> dict[tuple[str, ...], Any]:
    """Bounds from `scale_lipschitz`. It bounds the density too, which vanishes with 1 / scale."""
    constant = self.scale_lipschitz(*shapes)
    return {} if constant is None else {(): constant, ("scale",): constant}


class Family:
    """A family in its standard form. As in scipy.stats, `loc` and `scale` are added for you.

    Declare `shapes`, and write `logpdf` (or `logpmf` if `discrete`). Every other formula is
    optional. Each takes its point, then the shape parameters, as arrays that broadcast together.
    Wherever one of those is missing or returns NaN, numerics take over.

    Example:
        >>> class Power(ml.Family):
        ...     shapes = {"a": ml.kit.POSITIVE}
        ...     def support(self, a):
        ...         return 0.0, 1.0
        ...     def logpdf(self, x, a):
        ...         return np.log(a) + (a - 1) * np.log(x)
        >>> power = Power()
        >>> print(f"{power(3, scale=2).mean():.4f}")
        1.5000
    """

    name = ""
    registered = False
    shapes: Mapping[str, Domain] = MappingProxyType({})
    is_normal = False
    """Whether this is the normal law, in which sums and quadratic forms have closed forms."""
    discrete = False
    """A discrete family lives on the integers, and has no `scale`."""
    circular = False
    """Whether its values are angles, and its support is one turn of the circle."""
    whole_shapes: tuple[str, ...] = ()
    """Shapes that a fit must leave whole, though the formulas hold between whole values too."""

    # Declared as attributes, because each family names its own shape parameters.
    logpdf: _Method = _log_of_own("pdf")
    logpmf: _Method = _log_of_own("pmf")
    support: _Method = _returning((-math.inf, math.inf))
    kinks: _Method = _returning(())
    """(*shapes): interior points at which the density is not smooth."""
    admits: _Method = _returning(True)
    """(*shapes): any condition that ties several shapes together; `condition` words it."""
    condition = ""
    cdf: _Method = _returning(math.nan)
    sf: _Method = _returning(math.nan)
    ppf: _Method = _returning(math.nan)
    isf: _Method = _returning(math.nan)
    cost = 1.0
    """The time that one point takes, in units of a simple formula. Slow ones get tables."""
    call_cost = 2 * CALL
    """The time that one call takes, in those units, however few its points."""
    check_moments = False
    """Whether to test `mean_and_variance` against quadrature, which is taken where they differ."""
    check_density = False
    """Whether to test a member's density against its total and its cdf, for a warning."""
    check_quantiles = True
    """Whether to test `ppf` and `isf` against the tails, and solve afresh where they are off."""
    mean_and_variance: _Method = _returning(None)
    bulk: _Method = _returning(None)
    """(*shapes): a rough centre and spread, for a family without `ppf` or moments."""
    log_mgf: _Method = _returning(math.nan)
    """(s, *shapes): log E exp(sX) for complex s, on any branch of the logarithm."""
    mgf_interval: _Method = _returning(None)
    """(*shapes): the open interval of real s on which E exp(sX) is finite."""
    mgf_continues = False
    """Whether `log_mgf` also holds, without a jump, everywhere off the real axis."""
    _as_gamma: _Method = _returning(None)
    """(*shapes): the fields of `gamma_sums.Gammas`, for the built-ins whose mgf has that form."""
    score: _Method = _returning(None)
    """(x, *shapes): the derivatives of `logpdf` by x and then by each shape. Fits are quicker."""
    kl: _Method = _returning(math.nan)
    """(shift, ratio, shapes, other_shapes): KL(shift + ratio * X || Y), both of this family."""
    scale_lipschitz: _Method = _returning(None)
    """(*shapes): a bound on |f(x) + x f'(x)|, the density's rate of change with its scale."""
    derivative_bounds: _Method = _bounds_from_lipschitz
    """(*shapes): bounds, over all x, on the density or mass and on its derivatives by the
    parameters, at loc 0 and scale 1. The keys are (), ("loc",), ("loc", "scale") and so on. Only
    a shape that is in a key may vary, and between two values each bound is greatest at one."""
    rvs: _Method = _returning(None)
    """(generator, size, *shapes)."""

    averaged_over: _Method = _returning(None)
    """(name, prior, *parameters): the batch that results, if it has a closed form, when the
    parameter `name` follows the batch `prior`."""
    as_compound: _Method = _returning(None)
    """(*parameters): one member as a compound, as Student's t is one of normals."""
    sum_of_copies: _Method = _returning(None)
    """(count, *shapes): the batch of sums of so many independent draws, if it has a closed form."""
    closed_form: _Method = _returning(None)
    """(operation, batch, *others): the law that results, if it has a closed form, when a function
    or an operator such as "exp" or "*" is applied to a member and any other operands."""
    law_of_log: _Method = _returning(None)
    """(*shapes): the law of log X for one member, if that has a formula for its mgf. Sums of
    logarithms compute with it. It is never shown, stored or drawn from."""
    mixture_pdf: _Method = _returning(None)
    """(x, weights, *parameters): a mixture's density, if that is quicker than term by term."""

    pdf: _Method = _derived("logpdf", np.exp)
    pmf: _Method = _derived("logpmf", np.exp)
    logcdf: _Method = _derived("cdf", _log_unless_tiny)
    logsf: _Method = _derived("sf", _log_unless_tiny)
    cf: _Method = _cf_from_mgf

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if not cls.name:  # until it is registered
            cls.name = cls.__name__.lower()

    def defines(self, formula: str) -> bool:
        """Whether the family has a formula of its own under this name."""
        return getattr(type(self), formula) is not getattr(Family, formula)

    def adopt(self, foreign: Any) -> Distribution | None:
        """The member that equals an object of another library, if there is one."""
        return None

    @property
    def parameters(self) -> dict[str, Domain]:
        return {**self.shapes, "loc": REAL, **({} if self.discrete else {"scale": POSITIVE})}

    @property
    def description(self) -> str:
        return type(self).__doc__ or ""

    def registered_as(self, name: str) -> Self:
        named = copy.copy(self)
        named.name, named.registered = name, True
        return named

    def stored_name(self) -> str:
        if not self.registered:
            raise StorageError(f"{type(self).__name__} is not registered, so it cannot be stored.")
        return self.name

    def __call__(self, /, *positional: Any, **named: Any) -> Any:
        """A member of the family, or a batch of them if any parameter is an array."""
        if any(map(holds_symbols, (*positional, *named.values()))):
            return Sketch(self, map(as_operand, self._in_order(positional, named).values()))
        return operators.build(operators.FROM_FAMILY, self, self._bind(positional, named))

    @property
    def _usage(self) -> str:
        return f"{self.name}({', '.join(self.parameters)})"

    def _bind(self, positional: tuple[Any, ...], named: dict[str, Any]) -> list[Array]:
        given = self._in_order(positional, named).items()
        return [as_numbers(value, f"{self.name}: {name}") for name, value in given]

    def _in_order(self, positional: tuple[Any, ...], named: dict[str, Any]) -> dict[str, Any]:
        names = list(self.parameters)
        if len(positional) > len(names):
            raise ModelError(f"{self._usage} takes {len(names)} parameters, not {len(positional)}.")
        given = dict(zip(names, positional, strict=False))
        for name in named:
            if name not in names:
                raise ModelError(f"{self._usage} has no parameter {name!r}.{suggest(name, names)}")
            if name in given:
                raise ModelError(f"{self._usage} got {name!r} twice.")
        given = {"loc": 0.0, "scale": 1.0, **given, **named}
        if missing := [name for name in names if name not in given]:
            raise ModelError(f"{self._usage} needs {' and '.join(missing)}.")
        return {name: given[name] for name in names}
