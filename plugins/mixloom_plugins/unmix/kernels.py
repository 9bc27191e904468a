"""How an observation arises from its true value t: with normal noise, or as a count.

Each kernel has a coordinate u of t in which an observation's likelihood is about normal, with a
width that does not depend on t (Anscombe, 1948).
"""

from typing import NamedTuple

import numpy as np
import scipy
from numpy.typing import ArrayLike

from mixloom.kit import Array, ModelError, as_numbers, look_up

SIZE_ARGUMENTS = {"location": "se", "poisson": "exposure", "binomial": "trials"}
_LEAST_LOG = -300  # as good as 0, but its square is no slow denormal


class Observations(NamedTuple):
    kernel: str
    x: Array
    size: Array
    """The standard error, the exposure or the trials."""
    shares: Array

    def take(self, rows: Array | slice) -> "Observations":
        return Observations(self.kernel, self.x[rows], self.size[rows], self.shares[rows])

    def true_values(self, u: Array) -> Array:
        return (
            u if self.kernel == "location" else u**2 if self.kernel == "poisson" else np.sin(u) ** 2
        )

    def place_of(self, t: float) -> float:
        """The u of a true value; infinite if there is no such value."""
        if self.kernel == "location":
            return t
        if t < 0 or (t > 1 and self.kernel == "binomial"):
            return float(np.sign(t) * np.inf)
        return float(np.sqrt(t) if self.kernel == "poisson" else np.arcsin(np.sqrt(t)))

    def peaks(self) -> tuple[Array, Array]:
        """The place and the width in u of each observation's likelihood."""
        if self.kernel == "location":
            return self.x, self.size
        root = np.sqrt(self.x / self.size)
        return root if self.kernel == "poisson" else np.arcsin(root), 0.5 / np.sqrt(self.size)

    def likelihoods(self, u: Array) -> Array:
        """A row for each u. Each observation's is divided by its own largest."""
        t, x, size = self.true_values(u)[:, None], self.x, self.size
        if self.kernel == "location":
            logs = (t - x) / size
            logs *= logs
            logs *= -0.5
        else:
            logs = -scipy.special.kl_div(x, size * t)
            if self.kernel == "binomial":
                logs -= scipy.special.kl_div(size - x, size * (1 - t))
        return np.asarray(np.exp(np.maximum(logs, _LEAST_LOG, out=logs), out=logs))

    def log_largest(self) -> Array:
        """What `likelihoods` divides out."""
        if self.kernel == "location":
            return np.asarray(-np.log(self.size * np.sqrt(2 * np.pi)))
        is_poisson = self.kernel == "poisson"
        laws = (
            look_up("poisson")(self.x)
            if is_poisson
            else look_up("binom")(self.size, self.x / self.size)
        )
        return np.asarray(laws.evaluate("pmf", self.x[:, None])[:, 0])


def observations(
    kernel: str, values: ArrayLike, size: ArrayLike | None, frequencies: Array
) -> tuple[Observations, Array]:
    """The distinct observations, and for each of those given, which of them it is."""
    name, x = SIZE_ARGUMENTS[kernel], np.atleast_1d(as_numbers(values, "the observations"))
    if size is None and kernel != "poisson":
        raise ModelError(f"the {kernel} kernel needs {name}.")
    sizes = np.atleast_1d(as_numbers(1.0 if size is None else size, name))
    if x.ndim != 1 or sizes.shape not in ((1,), x.shape):
        raise ModelError(f"{name} needs one number, or one for each of the {x.size} values.")
    sizes = np.broadcast_to(sizes, x.shape)
    _require(np.isfinite(x), "the observations must be finite", x)
    _require((sizes > 0) & (sizes < np.inf), f"{name} must be positive and finite", sizes)
    if kernel != "location":
        _require((x >= 0) & (x % 1 == 0), "counts must be whole numbers of 0 or more", x)
    if kernel == "binomial":
        _require(sizes % 1 == 0, "trials must be whole numbers", sizes)
        _require(x <= sizes, "a count must not exceed its trials", x)
    distinct, back = np.unique(x + 1j * sizes, return_inverse=True)
    shares = np.bincount(back, frequencies) / frequencies.sum()
    return Observations(kernel, distinct.real.copy(), distinct.imag.copy(), shares), back


def _require(good: Array, rule: str, values: Array) -> None:
    if not good.all():
        raise ModelError(f"{rule}, not {values[good.argmin()]:g} (row {good.argmin() + 1}).")
