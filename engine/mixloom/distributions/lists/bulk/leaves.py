"""The innermost parts of a list: members of a family, points, and one law that all rows share."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mixloom.distributions.basic.atoms import Atoms
from mixloom.distributions.basic.tabulated import fast_version
from mixloom.distributions.core.base import Distribution
from mixloom.distributions.generic.expectation import USUAL_TAIL
from mixloom.distributions.lists.bulk.base import Bulk, Layout, ListedAtoms, Need, exactly, in_full
from mixloom.distributions.mixtures.mixture import leaves
from mixloom.distributions.parametric.batch import Batch
from mixloom.distributions.parametric.member import Member
from mixloom.distributions.routes.answers import Kind
from mixloom.numerics.arrays import NORMAL_IQR, TINY, Array
from mixloom.numerics.estimates import Estimate

_NONE = np.empty((1, 0))


def of_one_law(law: Distribution) -> Bulk:
    if isinstance(law, Member):
        return Members(law.batch)
    if isinstance(law, Atoms) and law.nodes.size == 1:
        return Points(law.nodes[:, None])
    return Shared(law)


@dataclass(eq=False)
class Members(Bulk):
    batch: Batch

    def __post_init__(self) -> None:
        batch = self.batch
        self.size, self.cost = len(batch), batch.family.cost
        self.has_density, self.has_atoms = batch.has_density, batch.has_atoms

    def _estimate(self, kind: Kind, x: Array, need: Need) -> Estimate:
        log = need.past_underflow or kind in ("pdf", "pmf")
        return self.batch.answer(kind, x, log=log).estimate()

    @cached_property
    def on_integers(self) -> bool:
        return self.has_atoms and not (self.batch.loc % 1).any()

    @cached_property
    def valid(self) -> Array:
        return self.batch.valid()[:, None]

    @cached_property
    def layout(self) -> Layout:
        batch, family = self.batch, self.batch.family
        moments = None if family.check_moments else family.mean_and_variance(*batch.theta)
        # Moments are far quicker than quartiles. They show the bulk unless a tail is heavy.
        if moments is None or not np.all(np.less_equal(moments[1], 1 + np.square(moments[0]))):
            lower, upper, centre, spread, kinks = batch.outlines()
        else:
            lower, upper = (batch.loc + batch.scale * end for end in family.support(*batch.theta))
            inner = [batch.loc + batch.scale * kink for kink in family.kinks(*batch.theta)]
            kinks = np.column_stack(np.broadcast_arrays(*inner)) if inner else _NONE
            centre = batch.loc + batch.scale * moments[0]
            spread = NORMAL_IQR * batch.scale * np.sqrt(moments[1])
        spread = np.maximum(spread, 1.0) if family.discrete else spread
        return Layout(lower[:, None], upper[:, None], kinks, centre[:, None], spread[:, None])

    def take(self, rows: Array) -> "Members":
        return self if self.size == 1 else Members(self.batch.take(rows))

    def without_shift(self) -> tuple[Bulk, Array]:
        batch = self.batch
        if not batch.loc.any():
            return super().without_shift()
        values = [np.zeros(1) if each is batch.loc else each for each in batch.values]
        return Members(Batch(batch.family, values)), batch.loc[:, None]

    def nearest_atom(self, x: Array) -> Array:
        return self.batch.nearest_atom(x)

    def _atoms(self, count: int, need: Need) -> ListedAtoms:
        whole, shift = self.without_shift()
        places, log_rest = whole.atoms(count, need)
        return ListedAtoms(self.nearest_atom(places + shift) + 0 * places, log_rest)


@dataclass(eq=False)
class Points(Bulk):
    """All the mass of each law is at one place, which may be infinite."""

    places: Array

    def __post_init__(self) -> None:
        self.has_density, self.has_atoms = False, True

    def _estimate(self, kind: Kind, x: Array, need: Need) -> Estimate:
        return at_a_point(kind, x, self.places)

    @cached_property
    def on_integers(self) -> bool:
        return bool((np.round(self.places) == self.places).all())

    @cached_property
    def valid(self) -> Array:
        return ~np.isnan(self.places)

    @cached_property
    def layout(self) -> Layout:
        return Layout(self.places, self.places, _NONE, self.places, np.zeros((1, 1)))

    def nearest_atom(self, x: Array) -> Array:
        return in_full(self.places, (max(self.size, len(x)), x.shape[1]))

    def atoms(self, count: int, need: Need) -> ListedAtoms:
        return ListedAtoms(self.places, np.full((1, 1), -np.inf))


def at_a_point(kind: Kind, x: Array, place: Array | float) -> Estimate:
    if kind == "pdf":
        return exactly(np.full(np.broadcast(x, place).shape, -np.inf))
    holds = {"pmf": np.equal, "cdf": np.greater_equal, "sf": np.less}[kind](x, place)
    return exactly(np.where(holds, 0.0, -np.inf))


@dataclass(eq=False)
class Shared(Bulk):
    """It is read through its table, if it is slow."""

    law: Distribution

    def __post_init__(self) -> None:
        self._quick = fast_version(self.law)
        self.has_density, self.has_atoms = self.law.has_density, self.law.has_atoms
        self.cost = self._quick.point_cost

    def _estimate(self, kind: Kind, x: Array, need: Need) -> Estimate:
        return self._quick.answer(kind, x, log=need.past_underflow or kind == "pdf").estimate()

    @cached_property
    def on_integers(self) -> bool:
        return isinstance(self.law, Atoms) and not (self.law.nodes % 1).any()

    @cached_property
    def layout(self) -> Layout:
        outline = self.law.outline
        bumps = np.array([part.outline[2:4] for weight, part in leaves(self.law) if weight])
        peaks, widths = bumps.T[:, None]
        lower, upper = np.reshape(outline[:2], (2, 1, 1))
        return Layout(lower, upper, outline.kinks[None], peaks, widths)

    def nearest_atom(self, x: Array) -> Array:
        return self.law.nearest_atom(x.ravel()).reshape(x.shape)

    def atoms(self, count: int, need: Need) -> ListedAtoms:
        law = self.law
        for tail in (USUAL_TAIL, TINY):
            if (places := law.list_atoms(tail)).size >= count:
                break
        if isinstance(law, Atoms):
            return ListedAtoms(places[None], np.full((1, 1), -np.inf))
        # A long list of atoms is cut short, and then the rest is what its masses leave.
        rest = 0.0 if law.has_density else 1 - law.answer("pmf", places, log=False).value.sum()
        return ListedAtoms(places[None], np.log([[rest if rest > law.rtol / 100 else tail]]))
