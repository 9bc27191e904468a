"""The law of each observation's true value, given that observation, as one list of laws.

The list keeps only the fitted law and the data. It applies Bayes's rule to a block of rows when
it is asked about them.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np

from mixloom import Distribution, storable
from mixloom.kit import (
    Array,
    Atoms,
    Estimate,
    Kind,
    LawList,
    Mixture,
    ModelError,
    blocks,
    look_up,
)
from mixloom_plugins.unmix.kernels.grid import Grid
from mixloom_plugins.unmix.kernels.kinds import Kernel, Tabulated, restored
from mixloom_plugins.unmix.kernels.unimodal import Areas
from mixloom_plugins.unmix.updating import Normals, OnPoints, Steps, Updated

_CELLS_AT_ONCE = 2**18  # rows times nodes: it bounds the memory


@dataclass(frozen=True)
class Prior:
    """A fitted law, with the kernel through which it is seen."""

    form: Literal["points", "normals", "uniforms"]
    """What `nodes` are: atoms, the scales of normals about `centre`, or the other ends of uniform
    laws that start at it.
    """
    nodes: Array
    weights: Array
    kernel: Kernel
    centre: float = 0.0
    grid: Grid | None = None
    """For uniforms: one that `Areas` can use."""

    def updated(self, rows: Array) -> Updated:
        nodes, weights = self.nodes[self.weights > 0], self.weights[self.weights > 0]
        kernel = self.kernel.take(rows)
        if self.form == "normals":
            return Normals(kernel, nodes, weights, self.centre)
        if self.grid is None or (nodes == self.centre).all():
            return OnPoints(kernel, np.sort(nodes), weights[np.argsort(nodes)])
        cuts, cells = np.append(nodes, self.centre), self.grid.nodes
        grid = self.grid.take(rows)._replace(nodes=np.unique(cells.clip(cuts.min(), cuts.max())))
        return Steps(Areas.of(kernel, grid), nodes, weights, self.centre)


@storable("posteriors")
class Posteriors(LawList):
    """A list with the law of each observation's true value.

    Example:
        >>> ml.npmle([0, 10], kernel="location", se=1).posteriors.sf(5).round(2)
        array([0., 1.])
    """

    bulk = None

    def __init__(self, prior: Prior, rows: Array) -> None:
        """`rows` gives each law's place among the kernel's observations."""
        super().__init__("posteriors", [rows])
        self.prior, self._rows = prior, rows
        spread = (prior.nodes != (prior.centre if prior.form == "uniforms" else 0)) * prior.weights
        self.has_density = prior.form != "points" and bool(spread.any())
        self.has_atoms = True

    def __repr__(self) -> str:
        return f"<{len(self)} posteriors>"

    def take(self, index: Array) -> "Posteriors":
        return Posteriors(self.prior, self._rows[index if len(self) > 1 else 0 * index])

    def member(self, index: int) -> Distribution:
        with np.errstate(all="ignore"):
            own = self.prior.updated(self._rows[[index]])
        if isinstance(own, OnPoints):
            return Atoms(own.nodes[:, 0], own.masses[:, 0])
        if not isinstance(own, Normals):
            return UnimodalPosterior(self.take(np.array([index])))
        normals = look_up("norm")(own.means[:, 0], own.sds[:, 0]).members()
        return Mixture([Atoms(own.atom), *normals], np.append(own.mass, own.shares))

    def valid(self) -> Array:
        return np.ones(len(self), bool)

    def evaluate(self, kind: Kind, x: Array, *, log: bool = True) -> Array:
        x = np.broadcast_to(x, (len(self), x.shape[1]))
        each = self.take(np.arange(len(self)).repeat(x.shape[1]))
        values = each.in_blocks(lambda laws, x: laws.value(kind, x), x.ravel()).reshape(x.shape)
        return np.log(values) if log else values

    def estimate(self, kind: Kind, x: Array, need: Any) -> Estimate:
        return Estimate(self.evaluate(kind, x), np.zeros(()))

    def quantile(self, p: Array, from_above: bool) -> Array:
        is_valid = (p >= 0) & (p <= 1)
        inside = np.where(is_valid, p, 0.5)
        found = self.in_blocks(lambda laws, p: laws.quantile(p, from_above), inside)
        return np.where(is_valid, found, np.nan)

    def draw(self, index: Array, generator: "np.random.Generator") -> Array:
        return self.take(index).quantile(1 - generator.random(index.size), False)

    @cached_property
    def mean_and_variance(self) -> Array:
        return self.in_blocks(lambda laws, _: laws.mean_and_variance(), np.zeros(len(self)))

    def moment(self, order: int, about: float = 0.0) -> Array:
        if order not in (1, 2):
            return super().moment(order, about)
        mean, variance = self.mean_and_variance
        return np.asarray(mean - about if order == 1 else variance + (mean - about) ** 2)

    def mean(self) -> Array:
        return self.moment(1)

    def var(self) -> Array:
        return np.array(self.mean_and_variance[1])

    def false_sign_rates(self, null: float) -> Array:
        """An atom at the null counts on both sides."""

        def smaller_side(laws: Updated, x: Array) -> Array:
            at_least = laws.value("sf", x) + laws.value("pmf", x)
            return np.asarray(np.minimum(laws.value("cdf", x), at_least).clip(max=1))

        return self.in_blocks(smaller_side, np.full(len(self), null))

    def in_blocks(self, ask: Callable[[Updated, Array], Array], x: Array) -> Array:
        """ask(posteriors, points), where each law has a point. Equal rows are updated once."""
        prior, found = self.prior, []
        width = prior.nodes.size + (0 if prior.grid is None else prior.grid.nodes.size)
        with np.errstate(all="ignore"):
            for block in blocks(len(self), _CELLS_AT_ONCE // width):
                rows, back = np.unique(self._rows[block], return_inverse=True)
                found.append(ask(prior.updated(rows).take(back), x[block]))
        return np.concatenate(found, axis=-1)

    def __reduce__(self) -> tuple[Any, ...]:
        return Posteriors, (self.prior, self._rows)

    @property
    def can_be_stored(self) -> bool:
        return self.prior.form == "points" or self.prior.kernel.state() is not None

    def _state(self) -> dict[str, Any]:
        """Of a Python function, only its values at the nodes can be kept."""
        if not self.can_be_stored:
            raise ModelError("to save unimodal posteriors, give the kernel as text.")
        used, rows = np.unique(self._rows, return_inverse=True)
        prior = replace(self.prior, kernel=self.prior.kernel.take(used))
        kernel = prior.kernel
        if kernel.state() is None:
            with np.errstate(all="ignore"):
                kernel = Tabulated(kernel.logs(prior.nodes[:, None]))
        grid = None if prior.grid is None else list(prior.grid.take(used))
        return vars(prior) | {"kernel": kernel.state(), "grid": grid, "rows": rows}

    @classmethod
    def _restore(
        cls, rows: Array, kernel: dict[str, Any], grid: list[Array] | None, **prior: Any
    ) -> "Posteriors":
        own = restored(**kernel)
        return cls(Prior(kernel=own, grid=None if grid is None else Grid(*grid), **prior), rows)


@storable("unimodal_posterior")
@dataclass(repr=False, eq=False)
class UnimodalPosterior(Distribution):
    """One posterior under a unimodal law. `of` is a list that holds only it, and answers for it."""

    of: Posteriors

    def __post_init__(self) -> None:
        self.has_atoms = bool(self.of.pmf(self.of.prior.centre)[0] > 0)

    def __repr__(self) -> str:
        return "<a posterior under a unimodal law>"

    def support(self) -> tuple[float, float]:
        lower, upper = self.of.ppf([0, 1])
        return float(lower), float(upper)

    def kinks(self) -> Array:
        return np.append(
            self.of.prior.nodes, [self.of.prior.centre, *self.of.ppf([0.01, 0.5, 0.99])]
        )

    def list_atoms(self, tail: float) -> Array:
        return np.array([self.of.prior.centre])

    def mean(self) -> float:
        return float(self.of.mean()[0])

    def var(self) -> float:
        return float(self.of.var()[0])

    def pdf(self, x: Any) -> Any:
        return self.of.pdf(x)

    def pmf(self, x: Any) -> Any:  # type: ignore[override]
        return self.of.pmf(x)

    def cdf(self, x: Any) -> Any:
        return self.of.cdf(x)

    def sf(self, x: Any) -> Any:
        return self.of.sf(x)

    def ppf(self, q: Any) -> Any:
        return self.of.ppf(q)

    def isf(self, q: Any) -> Any:
        return self.of.isf(q)
