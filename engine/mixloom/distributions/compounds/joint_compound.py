"""A compound over two or three latents."""

from collections.abc import Callable
from functools import cached_property
from itertools import islice
from typing import Any, cast

import numpy as np

from mixloom.distributions.compounds.compound import Compound
from mixloom.distributions.compounds.conditional import Conditional
from mixloom.distributions.compounds.hierarchy import Hierarchy, check_storable, text_of
from mixloom.distributions.compounds.latents import Latents, Law
from mixloom.distributions.compounds.score_meshes import ScoreMeshes
from mixloom.distributions.core.base import Distribution, Kind, Outline
from mixloom.distributions.core.components import Components
from mixloom.distributions.generic.fallbacks import survey
from mixloom.distributions.mixtures.mixture import Mixture
from mixloom.distributions.parametric.batch import Batch
from mixloom.distributions.parametric.member import lattice_atoms
from mixloom.errors import ModelError
from mixloom.numerics.arrays import Array, signed_log
from mixloom.numerics.plane import normal_average
from mixloom.numerics.quadrature import TOLERANCE
from mixloom.storage import storable

_MOST_NESTED = 40  # points, in one query, for which nested adaptive quadrature may take over


@storable("joint_compound")
class JointCompound(Distribution):
    point_cost, table_tolerance = 20_000.0, 1e-10

    def __init__(self, conditional: Callable[..., Any], latents: dict[str, Law]) -> None:
        self._source = conditional
        with np.errstate(all="ignore"):
            self.latents = Latents(latents)
            self.conditional = Conditional(conditional, ", ".join(latents), self.latents.trial)
            laws = self.conditional.at(self.latents.trial)
            self.has_atoms, self.has_density = laws.has_atoms, laws.has_density
            if self.conditional.dim > 1 or (self.has_atoms and not isinstance(laws, Batch)):
                raise ModelError(
                    "with several latents, the conditional must be a continuous law on the "
                    "line, or one discrete family."
                )
            if self.has_atoms and (np.diff(laws.outlines().centre) % 1).any():
                raise ModelError("compound: the atoms move with the latents. Write that as a sum.")
            self._meshes = ScoreMeshes(self.conditional, self.latents)
            if next(self._meshes.ever_finer(), None) is None:
                raise ModelError("the latents have too many atoms between them.")

    def __repr__(self) -> str:
        laws = (f"{name}={text_of(law)}" for name, law in self.latents.laws.items())
        return f"compound({text_of(self._source)}, {', '.join(laws)})"

    @cached_property
    def as_mixture(self) -> Mixture:
        """The coarsest mesh, less its lightest points: a rough stand-in for the law."""
        return next(self._meshes.ever_finer()).as_mixture(-25)

    def converged_mixture(self) -> Mixture | None:
        """A mesh whose density is within 1e-9 of its peak of the one before, if there is one."""
        kind: Kind = "pdf" if self.has_density else "cdf"
        x = survey(self.as_mixture, 40)
        old = self.as_mixture._at(kind, x, log=False)
        for mesh in islice(self._meshes.ever_finer(), 1, None):
            if mesh.log_weights.size > 100_000:
                break
            fine = mesh.as_mixture(-45)
            new = fine._at(kind, x, log=False)
            if np.abs(new - old).max() <= 1e-9 * new.max():
                return fine
            old = new
        return None

    def _describe(self) -> Outline:
        rough = self.as_mixture.outline
        near, far = (self._ends(radius) for radius in (9.0, 30.0))
        # An end that keeps moving with the latents has no limit, unless it is closing in on 0.
        moving = np.abs(far - near) > 1e-3 * rough.spread
        settled = np.where(np.abs(far) < 1e-30 * rough.spread, 0.0, far)
        lower, upper = np.where(moving, [-np.inf, np.inf], settled)
        centres = self.conditional.at(self.latents.trial).outlines().centre
        kinks = centres[:1] if np.ptp(centres) == 0 else np.empty(0)
        return Outline(lower, upper, rough.centre, rough.spread, kinks)

    def _ends(self, radius: float) -> Array:
        corners = np.array(list(np.ndindex(*[3] * len(self.latents.names)))) - 1.0
        shapes = self.conditional.at(self.latents.values(radius * corners)).outlines()
        return np.array([np.nanmin(shapes.lower), np.nanmax(shapes.upper)])

    def _log_of_value(self, kind: Kind, x: Array) -> Array:
        return self._log(kind, x, as_log=False)

    def _log(self, kind: Kind, x: Array, *, as_log: bool = True) -> Array:
        def query(laws: Components, rows: Array) -> Array:
            if kind in ("pdf", "pmf"):
                return laws.evaluate(kind, x[None, rows])
            return np.log(laws.evaluate(kind, x[None, rows], log=False))

        found = self._meshes.average(query, x.size)
        rows = np.flatnonzero(found.missed(TOLERANCE, log=as_log))
        if 0 < rows.size <= _MOST_NESTED and len(self.latents.names) == 2:
            for row in rows:
                rough = found.log_value[row], found.error[row]
                found.log_value[row], found.error[row] = self._refined(kind, x[row], *rough), 0.0
        return found.checked(f"The {kind} of a compound", log=as_log)

    def _refined(self, kind: Kind, x: float, log_value: float, error: float) -> float:
        """A value that kinks or jumps kept from converging. The mesh's rough one is the check."""

        def log_f(scores: Array) -> Array:
            laws = self.conditional.at(self.latents.values(scores))
            return laws.evaluate(kind, np.array([[x]]))[:, 0]

        continuous = not any(getattr(law, "has_atoms", 0) for law in self.latents.laws.values())
        if continuous and self.conditional.vectorised and error < 0.02 and log_value > -15:
            value, _, doubt = (float(each[0]) for each in normal_average(log_f))
            if abs(value - log_value) < 30 * error + 1e-4 and doubt < value + np.log(TOLERANCE):
                return value
        return float(self._nested._at(kind, np.array([x]))[0])

    def _cf(self, t: Array) -> Array:
        found = self._meshes.average(lambda laws, rows: signed_log(laws.cf(t[None, rows])), t.size)
        return np.exp(found.checked("A compound's cf"))

    def _moment(self, order: int, about: float) -> float:
        even = order + order % 2

        def size(laws: Components, _: Array) -> Array:
            return np.asarray(np.log(np.abs(laws.moment(even, about)))[:, None] * order / even)

        # If the rim of the widest mesh still counts, the moment does not exist.
        whole = self._meshes.average(size, 1)
        if whole.error[0] > 1e-3 or not whole.log_value[0] < np.inf:
            lower, upper = self.support()
            if order == even or lower > -np.inf:
                return np.inf
            return -np.inf if upper < np.inf else np.nan
        signed = self._meshes.average(
            lambda laws, _: signed_log(laws.moment(order, about))[:, None], 1
        )
        return float(np.exp(signed.checked("A moment")[0]).real)

    def _rvs(self, count: int, generator: "np.random.Generator") -> Array:
        scores = generator.standard_normal((count, len(self.latents.names)))
        return self.conditional.at(self.latents.values(scores)).draw(np.arange(count), generator)

    def nearest_atom(self, x: Array) -> Array:
        origin = self.outline.centre
        return np.asarray(np.clip(np.round(x - origin) + origin, *self.support()))

    def list_atoms(self, tail: float) -> Array:
        return lattice_atoms(self, tail)

    @cached_property
    def _nested(self) -> Distribution:
        """One compound inside another: slow, but it finds narrow peaks and jumps."""
        outer, inner = self.latents.order
        laws, flipped = self.latents.laws, self.latents.names[0] != outer

        def given(value: Any) -> Distribution:
            value = float(value)
            law = laws[inner]
            law = law if isinstance(law, Distribution) else law(value)

            def source(x: Any) -> Any:
                return self._source(*((x, value) if flipped else (value, x)))

            return Compound(Hierarchy(source, inner, law))

        return Compound(Hierarchy(given, outer, cast(Distribution, laws[outer])))

    def _state(self) -> dict[str, Any]:
        for each in (self._source, *self.latents.laws.values()):
            check_storable(each)
        return {"conditional": self._source, "latents": self.latents.laws}
