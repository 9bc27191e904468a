"""A conditional law, averaged over a mixing distribution by quadrature."""

from functools import cached_property, partial
from typing import Any

import numpy as np

from mixloom.distributions.compounds.even_mesh import EvenMeshes
from mixloom.distributions.compounds.geometry import Geometry
from mixloom.distributions.compounds.hierarchy import NEGLIGIBLE, Hierarchy
from mixloom.distributions.compounds.roughness import rough_latents
from mixloom.distributions.core.atoms import nearest_of
from mixloom.distributions.core.base import Distribution, Kind, Outline, from_logs
from mixloom.distributions.generic.expectation import expect
from mixloom.distributions.parametric.member import lattice_atoms
from mixloom.errors import ModelError
from mixloom.numerics.arrays import Array, blocks, filled, signed_log
from mixloom.numerics.quadrature import Integral
from mixloom.storage import storable


@storable("compound")
class Compound(Distribution):
    """The marginal law of a hierarchy."""

    table_tolerance = 2e-12

    def __init__(self, model: Hierarchy) -> None:
        self.model, self.conditional, self.mixing = model, model.conditional, model.mixing
        self._probes = model.probes
        self.point_cost = 3000.0
        self.has_atoms = model.probe_laws.has_atoms
        self.has_density = model.probe_laws.has_density
        if self.has_atoms and self.mixing.has_density:
            with np.errstate(all="ignore"):
                self._check_atoms_stay()
        self._geometry = Geometry(model, self.has_density)
        self._meshes = EvenMeshes(model)

    def __repr__(self) -> str:
        return repr(self.model)

    def _check_atoms_stay(self) -> None:
        laws = self.conditional.at(self._probes[self.mixing._at("pdf", self._probes) > -np.inf])
        atoms = laws.nearest_atom(laws.outlines().centre[:, None])
        if np.unique(np.round(atoms[np.isfinite(atoms)] % 1, 9)).size > len(laws) / 4:
            raise ModelError(
                f"compound: the atoms move with the continuous latent {self.conditional.latent}. "
                "Write a shifted discrete law as a sum, such as `poisson(3) + norm()`."
            )

    def _describe(self) -> Outline:
        return self._geometry.shape()

    def _at(self, kind: Kind, x: Array, *, log: bool = True) -> Array:
        """The shared meshes come first: they need none of the geometry, which is slow to trace."""
        flat, slowly = x.ravel(), partial(super()._at, kind, log=log)
        if not self._has(kind):
            return slowly(x)
        logs = self._meshes.logs(kind, flat)
        return filled(from_logs(kind, logs, log), slowly, flat).reshape(x.shape)

    def _log_of_value(self, kind: Kind, x: Array) -> Array:
        return self._log(kind, x, as_log=False)

    def _log(self, kind: Kind, x: Array, *, as_log: bool = True) -> Array:
        result = np.empty(x.size)
        for block in blocks(x.size, 512):
            # Far tails of the conditional are slow, and matter only if the whole is that small.
            total = self._average(kind, x[block], far_tails=kind in ("pdf", "pmf"))
            if kind in ("cdf", "sf") and (tiny := total.log_value < -650).any():
                again = self._average(kind, x[block][tiny], far_tails=True)
                total.log_value[tiny], total.error[tiny] = again
            result[block] = total.checked(f"The {kind} of a compound", log=as_log)
        return result

    def _average(self, kind: Kind, x: Array, *, far_tails: bool) -> Integral:
        def log_f(rows: Array, latents: Array) -> Array:
            laws = self.conditional.at(latents.ravel())
            at = np.repeat(x[rows], latents.shape[1])[:, None]
            values = laws.evaluate(kind, at, log=far_tails).reshape(latents.shape)
            return values if far_tails else np.log(values)

        breaks = self._geometry.breaks(x) if self.mixing.has_density else None
        return expect(self.mixing, log_f, x.size, breaks, self._rough)

    def _cf(self, t: Array) -> Array:
        def log_cf(rows: Array, latents: Array) -> Array:
            at = np.repeat(t[rows], latents.shape[1])[:, None]
            return signed_log(self.conditional.at(latents.ravel()).cf(at).reshape(latents.shape))

        found = expect(self.mixing, log_cf, t.size, marks=self._rough)
        return np.exp(found.checked("A compound's cf"))

    def _moment(self, order: int, about: float) -> float:
        def moments(latents: Array, order: int) -> Array:
            return self.conditional.at(latents.ravel()).moment(order, about).reshape(latents.shape)

        if not np.isfinite(typical := moments(self._probes, order)).all():
            outline = self.mixing.outline
            near = np.abs(self._probes - outline.centre) < 1e6 * outline.spread
            likely = near & (self.model.plausibility(self._probes) > NEGLIGIBLE)
            if not np.isfinite(total := typical[likely].sum()):
                return float(total)

        def log_parts(rows: Array, latents: Array) -> Array:
            """The positive part, the negative part, and the size of what cancels within each."""
            signed = moments(latents, order)
            size = np.abs(signed)
            if order % 2:
                size = np.nan_to_num(moments(latents, 2) ** (order / 2), posinf=0.0)
            parts = [signed.clip(0), -signed.clip(None, 0), size]
            return np.asarray(np.log(np.choose(rows[:, None], parts)))

        parts = expect(self.mixing, log_parts, 3, marks=self._rough)
        positive, negative = np.exp(Integral(*(each[:2] for each in parts)).checked("A moment"))
        if parts.log_value[2] == np.inf and order % 2 and np.isinf(self.support()).all():
            return np.nan
        return float(positive - negative)

    def _rvs(self, count: int, generator: "np.random.Generator") -> Array:
        latents = self.model.draw_latents(count, generator)
        return self.conditional.at(latents).draw(np.arange(count), generator)

    def nearest_atom(self, x: Array) -> Array:
        if self._on_one_lattice:
            origin = self._geometry.probe_outlines.centre[0]
            return np.asarray(np.clip(np.round(x - origin) + origin, *self.support()))
        return nearest_of(self._all_atoms, x)

    def list_atoms(self, tail: float) -> Array:
        return lattice_atoms(self, tail) if self._on_one_lattice else self._all_atoms

    @cached_property
    def _rough(self) -> Array:
        return rough_latents(self.model)

    @cached_property
    def _on_one_lattice(self) -> bool:
        laws = self.model.probe_laws
        origin = self._geometry.probe_outlines.centre[0]
        atoms = laws.nearest_atom(
            self._geometry.probe_outlines.centre[:, None] + [-1.3, -0.3, 0.3, 1.3]
        )
        offsets = (atoms - origin)[np.abs(atoms) < 1e9]
        return not self.has_density and np.allclose(offsets, np.round(offsets), 0, 1e-6)

    @cached_property
    def _all_atoms(self) -> Array:
        laws = self.model.probe_laws.members()
        return np.unique(np.concatenate([law.list_atoms(1e-30) for law in laws if law.has_atoms]))

    def _state(self) -> dict[str, Any]:
        return {"model": self.model}
