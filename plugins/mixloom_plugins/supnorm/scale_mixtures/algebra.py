"""Sums, products and ratios of independent scale mixtures of normals are again such mixtures."""

from typing import Any

from mixloom import Distribution, storable
from mixloom.kit import Model, ModelError, StandIn, fast_version, look_up, monotone
from mixloom_plugins.supnorm.scale_mixtures.catalogue import scale_mixture, surely_taken_apart


def scale_sum(first: Model, second: Model) -> Distribution:
    """X + Y, whose scale is sqrt(A**2 + B**2).

    Args:
        first: X, a scale mixture of normals about 0.
        second: Y, another.

    Example:
        >>> print(f"{ml.scale_sum('norm(0, 3)', 'norm(0, 4)').std():.4f}")
        5.0000
    """
    variance = _added(monotone.power(_scale(first), 2), monotone.power(_scale(second), 2))
    return scale_mixture(monotone.power(variance, 0.5))


def scale_product(first: Model, second: Model) -> Distribution:
    """X Y, whose scale is A B |Z|.

    Args:
        first: X, a scale mixture of normals about 0.
        second: Y, another.

    Example:
        >>> print(f"{ml.scale_product('norm()', 'norm()').pdf(1):.4f}")
        0.1340
    """
    return scale_mixture(monotone.exp(_added(_log_scale(first), _log_size(second))))


def scale_ratio(first: Model, second: Model) -> Distribution:
    """X / Y, whose scale is A / (B |Z|).

    Args:
        first: X, a scale mixture of normals about 0.
        second: Y, another.

    Example:
        >>> print(f"{ml.scale_ratio('norm()', 'norm()').cdf(1):.4f}")
        0.7500
    """
    return scale_mixture(monotone.exp(_added(_log_scale(first), -_log_size(second))))


def _scale(of: Model) -> Distribution:
    found = surely_taken_apart(of)
    if found.family.name != "norm" or found.loc:
        raise ModelError("each operand must be a scale mixture of normals centred at 0.")
    return found.scale


def _log_scale(of: Model) -> Distribution:
    """The power 0 stands for the logarithm."""
    return monotone.power(_scale(of), 0)


def _log_size(of: Model) -> Distribution:
    return _added(_log_scale(of), monotone.power(look_up("halfnorm")(), 0))


def _added(first: Distribution, second: Distribution) -> Distribution:
    if not (first.has_density or second.has_density):
        return first + second
    if any(law.has_atoms and law.has_density for law in (first, second)):
        raise ModelError("the scale must be either discrete or continuous, not a mixture of both.")
    return _Convolution(first, second)


@storable("convolution")
class _Convolution(StandIn):
    """A sum of two, under the name by which it is stored."""

    def __init__(self, first: Distribution, second: Distribution) -> None:
        self._first, self._second = first, second
        super().__init__(fast_version(first + second))

    def __repr__(self) -> str:
        return f"{self._first!r} + {self._second!r}"

    def _state(self) -> dict[str, Any]:
        return {"first": self._first, "second": self._second}
