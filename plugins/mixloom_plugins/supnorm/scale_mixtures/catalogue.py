"""The examples of Hamdan and Nolan (2004), section 2, each a compound of normals over a scale."""

import math
from functools import cached_property
from typing import Any

import numpy as np

import mixloom
from mixloom import Distribution, storable
from mixloom.kit import (
    Array,
    Atoms,
    Compound,
    Estimate,
    Model,
    ModelError,
    Outline,
    Unnormalised,
    as_compound,
    as_number,
    look_up,
    monotone,
    survey,
    warn_accuracy,
)
from mixloom_plugins.supnorm.scale_mixtures.scales import ScaleMixture, from_compound
from mixloom_plugins.supnorm.scale_mixtures.vectors import of_vector


def scale_mixture(scale: Model) -> Distribution:
    """A Z, for a standard normal Z and a positive A that follows the law `scale`.

    Args:
        scale: The law of A.

    Example:
        >>> print(f"{ml.scale_mixture('expon()').var():.4f}")
        2.0000
    """
    return mixloom.compound("norm(scale=a)", a=scale)


def contaminated_normal(share: float, ratio: float) -> Distribution:
    """A standard normal, except for a `share` of draws whose scale is `ratio`.

    Args:
        share: The chance of such a draw.
        ratio: Its standard deviation.

    Example:
        >>> print(f"{ml.contaminated_normal(0.1, 3).var():.4f}")
        1.8000
    """
    if not 0 <= (share := as_number(share, "contaminated_normal: share")) <= 1:
        raise ModelError(f"contaminated_normal: share must be between 0 and 1, not {share:g}.")
    return scale_mixture(Atoms([1.0, _positive(ratio, "ratio")], [1 - share, share]))


def generalized_t(alpha: float, beta: float) -> Distribution:
    """1 / A**2 is gamma(alpha, scale=beta). Cauchy is (1/2, 2), and t(n) is (n/2, 2/n).

    Args:
        alpha: Half the degrees of freedom.
        beta: The scale of the precision.

    Example:
        >>> print(f"{ml.generalized_t(0.5, 2).cdf(1):.4f}")
        0.7500
    """
    df, width = 2 * _positive(alpha, "alpha"), np.sqrt(2 / _positive(beta, "beta"))
    return scale_mixture(look_up("invchi")(df, scale=width))


def laplace_mixture() -> Distribution:
    """The standard Laplace law: A**2 is exponential with mean 2.

    Example:
        >>> print(f"{ml.laplace_mixture().sf(1):.4f}")
        0.1839
    """
    return symmetrized_gamma(1)


def symmetrized_gamma(shape: float) -> Distribution:
    """The difference of two gamma(shape) variables: A**2 is gamma(shape, scale=2).

    Args:
        shape: Of each gamma.

    Example:
        >>> print(f"{ml.symmetrized_gamma(3).var():.4f}")
        6.0000
    """
    return scale_mixture(monotone.power(look_up("gamma")(_positive(shape, "shape"), scale=2), 0.5))


def logistic_mixture() -> Distribution:
    """The standard logistic law: A / 2 has Kolmogorov's distribution.

    Example:
        >>> print(f"{ml.logistic_mixture().pdf(0):.4f}")
        0.2500
    """
    return scale_mixture(look_up("kolmogorov")(scale=2))


def symmetric_stable(alpha: float) -> Distribution:
    """The law with cf exp(-|t|**alpha), for 0 < alpha <= 2: A**2 / 2 is positive stable.

    Args:
        alpha: The index: 1 is Cauchy's law, and 2 a normal.

    Example:
        >>> print(f"{ml.symmetric_stable(1).cdf(1):.4f}")
        0.7500
    """
    if (alpha := _positive(alpha, "alpha")) > 2:
        raise ModelError(f"symmetric_stable: alpha must be at most 2, not {alpha:g}.")
    return scale_mixture(monotone.power(2 * _stable_variance(alpha), 0.5))


def exponential_power(b: float) -> Distribution:
    """The density proportional to exp(-|x|**b), for 0 < b <= 2.

    Args:
        b: The power: 1 is Laplace's law, and 2 a normal.

    Example:
        >>> print(f"{ml.exponential_power(1).sf(1):.4f}")
        0.1839
    """
    if (b := _positive(b, "b")) > 2:
        raise ModelError(
            f"with b = {b:g} the exponential power law is no scale mixture of normals: above 2, "
            "log f is concave in x**2, and its tails are lighter than any normal's. Use gennorm(b)."
        )
    scale = monotone.power(2 * _stable_variance(b), -0.5)
    # The density at 0, b / (2 Gamma(1 / b)), is 1 / (sqrt(2 pi) times the scale's mean).
    log_mean = math.lgamma(1 / b) + math.log(2 / b) - math.log(2 * math.pi) / 2
    return scale_mixture(scale if b == 2 else _LengthBiased(scale, log_mean))


def _stable_variance(alpha: float) -> Distribution:
    law: Distribution = Atoms([1.0]) if alpha == 2 else look_up("positive_stable")(alpha / 2)
    return law


def _positive(value: float, name: str) -> float:
    if not 0 < (value := as_number(value, name)) < np.inf:
        raise ModelError(f"{name} must be positive and finite, not {value:g}.")
    return value


@storable("length_biased")
class _LengthBiased(Unnormalised):
    """The density x f(x), normalised."""

    def __init__(self, of: Distribution, log_mean: float | None = None) -> None:
        super().__init__(0.0, np.inf)
        self._of, self._log_mean = of, log_mean

    @cached_property
    def _normaliser(self) -> Estimate:
        if self._log_mean is None:  # as it was stored up to 0.3
            return super()._normaliser
        return Estimate(np.array(self._log_mean), np.zeros(()))

    def __repr__(self) -> str:
        return f"<{self._of!r}, weighted by its value>"

    def _log_kernel(self, x: Array) -> Array:
        return np.asarray(self._of.logpdf(x) + np.log(x))

    def find_outline(self) -> Outline:
        """The weight adds no peak or kink, so only the bulk has to be found."""
        x = survey(self._of, 100)
        masses = np.nan_to_num(np.exp(self._raw_kernel(x).log_value) * np.gradient(x))
        shares = (np.cumsum(masses) - masses / 2) / masses.sum()
        first, centre, third = np.interp([0.25, 0.5, 0.75], shares, x).tolist()
        own = self._of.outline
        return Outline(own.lower, own.upper, centre, third - first, own.kinks)

    def _state(self) -> dict[str, Any]:
        return {"of": self._of, "log_mean": self._log_mean}


def as_scale_mixture(of: Model) -> Distribution:
    """The same law as a compound over its scale: for a t law, a normal over an inverse chi.

    Args:
        of: A scale mixture, or a family that is known as one.

    Example:
        >>> print(f"{ml.as_scale_mixture('t(4)').pdf(0):.4f}")
        0.3750
    """
    if (law := mixloom.distribution(of)).dim > 1:
        if not (found := of_vector(law)).is_proven:
            raise ModelError("only a formula that mentions its latent once shows a scale mixture.")
        return found.as_compound()
    family, shapes, loc, scale, _ = surely_taken_apart(law)
    given = "".join(f"{each!r}, " for each in (*shapes, loc))
    return mixloom.compound(f"{family.name}({given}a)", a=scale)


def surely_taken_apart(of: Model) -> ScaleMixture:
    """For a result that is a law with no guarantee, in which a doubt could be recorded."""
    if not (found := taken_apart(of)).is_proven:
        warn_accuracy(
            "The formula does not show that the scale moves steadily with the latent, so a bump in "
            "it would be missed. Give the scale's own law, as in compound(norm(scale=a), a=...)."
        )
    return found


def taken_apart(of: Model) -> ScaleMixture:
    """A compound over a scale, a finite mixture over scales, or a family from the catalogue."""
    law = mixloom.distribution(of)
    if not isinstance(found := as_compound(law), Compound):
        raise ModelError(
            f"{law!r} is not written as a scale mixture. Use compound(norm(scale=a), a=...), or "
            "one of norm, t, cauchy, laplace, logistic, gennorm and a symmetric levy_stable."
        )
    return from_compound(found)
