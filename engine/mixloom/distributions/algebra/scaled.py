"""A law moved, stretched or reflected."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from mixloom.datatypes.storage import storable
from mixloom.distributions.basic.atoms import Atoms, ComputedAtoms
from mixloom.distributions.basic.tabulated import at_floor
from mixloom.distributions.core.base import Distribution
from mixloom.distributions.generic import quantiles
from mixloom.distributions.generic.ends import beside_end, is_beside, is_lost, mended_quantiles
from mixloom.distributions.generic.lattices import FUZZ, just_below
from mixloom.distributions.generic.transforms import OfScaled, Transform
from mixloom.distributions.mixtures.mixture import Mixture
from mixloom.distributions.outline import Outline
from mixloom.distributions.parametric.member import Member
from mixloom.distributions.routes.answers import Answer, Kind, Query, other_tail
from mixloom.distributions.tables.of_laws import table_from_values
from mixloom.distributions.tables.table import DensityTable
from mixloom.errors import number_text, shorten
from mixloom.numerics.arrays import Array
from mixloom.numerics.estimates import Estimate
from mixloom.numerics.sampling import Scores
from mixloom.numerics.simple_fractions import ROUNDING, tidied

_APART = 8 * ROUNDING  # tidying cannot close a wider relative gap, and is slow for many atoms


def scaled(law: Distribution, factor: float, offset: float) -> Distribution:
    """factor * X + offset."""
    if factor == 0:
        return Atoms([offset])
    if (factor, offset) == (1, 0):
        return law
    if isinstance(law, Member) and (factor == 1 or (factor > 0 and law.has_density)):
        return Member(law.batch.transformed(np.array([factor]), np.array([offset])))
    if isinstance(law, Atoms) and law.nodes.tolist() == [0.0]:
        return Atoms([offset])
    if isinstance(law, Atoms) and (merged := _run_together(law, factor, offset)) is not None:
        return merged
    return (ScaledParts if len(law.pure_parts()) > 1 else Scaled)(law, factor, offset)


def _run_together(law: Atoms, factor: float, offset: float) -> Atoms | None:
    """The moved atoms, if some of them become one, as tiny ones do at the offset."""
    if not np.isfinite(moved := factor * law.nodes + offset).all():
        return None
    sizes = np.maximum(np.abs(moved[1:]), abs(offset))
    if (np.abs(np.diff(moved)) > _APART * sizes).all():
        return None
    merged = ComputedAtoms(tidied(moved, abs(offset)), law.weights)
    return merged if merged.nodes.size < law.nodes.size else None


@storable("scaled_parts")
class ScaledParts(Mixture):
    """A mixture of a law's scaled parts. It is stored as written, since the parts may not be."""

    def __init__(self, of: Distribution, factor: float, offset: float) -> None:
        weights, parts = zip(*of.pure_parts(), strict=True)
        super().__init__([scaled(part, factor, offset) for part in parts], weights)
        self._written = {"of": of, "factor": factor, "offset": offset}

    def _state(self) -> dict[str, Any]:
        return self._written


@storable("scaled")
class Scaled(Distribution):
    """The law of factor * X + offset, which passes each question on to the law `of` X."""

    def __init__(self, of: Distribution, factor: float, offset: float) -> None:
        self.of, self.factor, self.offset = of, factor, offset
        self.least_rtol = of.least_rtol
        self._made_of(of, own_nodes=0)
        self.has_atoms, self.has_density = of.has_atoms, of.has_density
        self.point_cost, self.table_tolerance = of.point_cost, of.table_tolerance

    @cached_property
    def rtol(self) -> float:  # type: ignore[override]
        return self.of.rtol

    def __repr__(self) -> str:
        return sum_text([self.of], [self.factor], [1], self.offset)

    def find_outline(self) -> Outline:
        outline = self.of.outline
        lower, upper = sorted(self._placed(np.array([outline.lower, outline.upper])).tolist())
        centre = self.factor * outline.centre + self.offset
        kinks, marks = np.sort(self._placed(outline.kinks)), np.sort(self._placed(outline.marks))
        return Outline(lower, upper, centre, abs(self.factor) * outline.spread, kinks, marks)

    def answer(self, kind: Kind, x: Array, *, log: bool = True) -> Answer:
        z = (x.ravel() - self.offset) / self.factor
        if self.has_atoms and (finite := np.isfinite(z)).any():
            z[finite] = self._onto_atoms(x.ravel()[finite], z[finite])
        if self.factor < 0 and kind in ("cdf", "sf"):  # P(X >= z) is P(X > a point just below z)
            found = self.of.answer(other_tail(kind), just_below(self.of, z), log=log)
        else:
            found = self.of.answer(kind, z, log=log)
        if self.offset and not self.has_atoms:
            self._mend_beside_end(kind, x.ravel(), z, found)
        if kind == "pdf":
            size = abs(self.factor)
            found.value = found.value - np.log(size) if log else found.value / size
        return found.reshape(x.shape)

    def _tabulate(self, floor: float) -> DensityTable | None:
        if (self.factor, self.offset) == (1, 0):
            return self.of.density_table(floor)
        return table_from_values(Scaled(at_floor(self.of, floor), self.factor, self.offset), floor)

    def joints(self) -> Array:
        return self._placed(self.of.joints())

    def _onto_atoms(self, x: Array, z: Array) -> Array:
        """z, moved onto an atom wherever it misses one by rounding, or x is that atom's place."""
        atom = self.of.nearest_atom(z)
        size = np.maximum(np.abs(z), abs(self.offset / self.factor))
        return np.where((np.abs(atom - z) <= FUZZ * size) | (self._placed(atom) == x), atom, z)

    def _mend_beside_end(self, kind: Kind, x: Array, z: Array, found: Answer) -> None:
        """Correct `found` beside an end of X that the offset has moved to 0, as in 1 - X.

        There the floats of x are far finer than those of z, so the values come from a power law in
        the distance from the end.
        """
        for inward, end in zip((1.0, -1.0), self.of.support(), strict=True):
            is_outer = kind == "pdf" or (kind == "cdf") == (inward * self.factor > 0)
            if not (is_outer and end * self.factor == -self.offset):
                continue
            distance = inward * x / self.factor
            if (rows := np.flatnonzero(is_beside(end, z) & (distance > 0))).size:
                inner: Kind = "pdf" if kind == "pdf" else "cdf" if inward > 0 else "sf"
                near = beside_end(partial(self._inner, inner), end, inward, np.log(distance[rows]))
                mended = Query(kind, found.log, found.log).answer(near)
                found.patch(rows, replace(mended, route="power law"))

    def _inner(self, kind: Kind, z: Array) -> Estimate:
        return self.of.answer(kind, z).estimate()

    def _invert(self, p: Array, from_above: bool) -> Array:
        if self.factor < 0 and self.has_atoms:  # reflected, the first atom would be the last
            return super()._invert(p, from_above)
        z = quantiles.quantile(self.of, p, from_above != (self.factor < 0))
        if self.has_atoms or not self.offset:
            return self._placed(z)
        lost = is_lost(self._placed, z, self.of.support()) & np.isfinite(z)
        return mended_quantiles(self, self._placed(z), lost, p, from_above)

    def standard_form(self) -> tuple[Distribution, float, float]:
        base, factor, offset = self.of.standard_form()
        return base, self.factor * factor, self.factor * offset + self.offset

    def _cf(self, t: Array) -> Array:
        return np.asarray(self.of.cf(self.factor * t) * np.exp(1j * self.offset * t))

    def _transform(self) -> Transform:
        return OfScaled(self.of.mgf_transform(), self.factor, self.offset)

    def find_moment(self, order: int, about: float) -> float:
        inner = self.of.moment_about(order, (about - self.offset) / self.factor)
        return float(np.float64(self.factor) ** order * inner) if inner else 0.0

    def from_scores(self, scores: Scores) -> Array:
        return self._placed(self.of.from_scores(scores))

    def _rvs(self, count: int, generator: "np.random.Generator") -> Array:
        return self._placed(self.of.rvs(count, generator))

    def nearest_atom(self, x: Array) -> Array:
        return self._placed(self.of.nearest_atom((x - self.offset) / self.factor))

    def list_atoms(self, tail: float) -> Array:
        return np.sort(self._placed(self.of.list_atoms(tail)))

    def _placed(self, z: Array) -> Array:
        """factor * z + offset, with the rounding tidied away if these are atoms."""
        x = self.factor * z + self.offset
        return tidied(x, abs(self.offset)) if self.has_atoms else x

    def _state(self) -> dict[str, Any]:
        return {"of": self.of, "factor": self.factor, "offset": self.offset}


def sum_text(
    terms: Sequence[Distribution], factors: Sequence[float], counts: Sequence[int], offset: float
) -> str:
    """The text of a sum: `counts` copies of each term, times its factor, plus the offset."""
    text = ""
    for law, factor, count in zip(terms, factors, counts, strict=True):
        text += " - " if factor < 0 else " + "
        text += "" if abs(factor) == 1 else f"{number_text(abs(factor))}*"
        text += repr(law) if count == 1 else f"iid_sum({law!r}, {count})"
    if offset:
        text += f" {'-' if offset < 0 else '+'} {number_text(abs(offset))}"
    return shorten(text[3:] if text.startswith(" +") else f"-{text[3:]}", 400)
