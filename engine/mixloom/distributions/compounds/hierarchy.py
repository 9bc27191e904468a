"""A conditional law together with its mixing distribution, checked against each other.

The conditional is built at probes across the whole mixing law. It may fail to exist only at an atom
where it shrinks to a point, at isolated values, where floats saturate, or on a negligible mass.
It has *saturated* where a parameter has overflowed or rounded onto an end, as expit(40) does to 1.
"""

from collections.abc import Callable, Mapping
from functools import partial
from itertools import islice
from typing import Any

import numpy as np

from mixloom.datatypes.storage import storable
from mixloom.distributions.basic.components import Components
from mixloom.distributions.basic.tabulated import fast_version
from mixloom.distributions.compounds.conditional import Conditional
from mixloom.distributions.compounds.saturation import Edge, saturated_edge
from mixloom.distributions.core.base import Distribution
from mixloom.distributions.functions.parts import NEGLIGIBLE
from mixloom.distributions.generic.expectation import USUAL_TAIL
from mixloom.distributions.generic.lattices import nearest_of
from mixloom.distributions.generic.survey import survey
from mixloom.distributions.lists.law_list import NO_SUCH_LAW
from mixloom.distributions.lists.open_compound import check_storable
from mixloom.distributions.memo import remembered
from mixloom.distributions.routes.answers import Kind
from mixloom.errors import ModelError
from mixloom.numerics.arrays import Array

_ISOLATED = NEGLIGIBLE / 10  # in spreads: so short a stretch has no more mass than that
_ASIDE = 1e-3  # in spreads, from a typical latent at which the conditional does not exist
_TRIED_ATOMS = 4  # the first few, if the conditional does not exist on the heavy ones
_MOST_LIMITS = 8  # a conditional that fails at more atoms is a mistake
_BETWEEN_ATOMS = 0.3712  # of a gap; not a round fraction, so that it does not land on an integer
_PROBES = 64  # for each side of the mixing law
_SLOW_PROBES = 16  # if each conditional is built on its own


@storable("hierarchy")
class Hierarchy:
    """Y given X = x is `conditional(x)`, and X follows `mixing`. `probes` cover X's range."""

    def __init__(
        self, conditional: Callable[[Any], Any], latent: str, mixing: Distribution
    ) -> None:
        if mixing.dim > 1:
            raise ModelError(f"compound: {latent} must follow a law on the line.")
        self.source, self.mixing = conditional, mixing
        self.quick_mixing = fast_version(mixing, tails=False)
        """For finding where things are. Its far tails are only rough."""
        with np.errstate(all="ignore"):
            typical = self._typical_latents(conditional)
            try:
                self.conditional = Conditional(conditional, latent, typical)
            except ModelError:  # it may fail at a single latent
                aside = typical + _ASIDE * mixing.outline.spread * mixing.has_density
                pairs = zip(typical, aside, strict=True)
                exists = partial(_exists, conditional)
                typical = np.array([x if exists(x) or not exists(y) else y for x, y in pairs])
                self.conditional = Conditional(conditional, latent, typical)
            self.typical_law = self.conditional.trial_laws[1]
            self.probes, self.probe_laws = self._valid_probes()

    def __repr__(self) -> str:
        source = text_of(self.source)
        return f"compound({source}, {self.conditional.latent}={self.mixing!r})"

    def draw_latents(self, count: int, generator: "np.random.Generator") -> Array:
        return self.usable(self.mixing.rvs(count, generator))

    def usable(self, latents: Array) -> Array:
        """The drawn latents, with any at which the conditional fails moved to where it exists."""
        if not self.conditional.at(latents).valid().all():
            latents = self.within_edges(latents)[0]
        invalid = ~self.conditional.at(latents).valid()
        latents[invalid] = nearest_of(self.probes, latents[invalid])
        return latents

    def within_edges(self, latents: Array) -> tuple[Array, Array]:
        """Two copies of the latents, changed only where the conditional has saturated.

        The first has those moved back to the edge of saturation, and the second further in.
        """
        moved, inner = latents.copy(), latents.copy()
        for side in (-1, 1):
            if (edge := self.edge(side)) is not None:
                past = side * (latents - edge.latent) > 0
                moved[past], inner[past] = edge
        return moved, inner

    def edge(self, side: int) -> Edge | None:
        """Where the conditional saturates below (`side` -1) or above (1); None if it does not."""
        if not self.mixing.has_density:
            return None
        find = partial(saturated_edge, self.conditional, self.mixing.outline, side)
        return remembered(self, side, find)

    def exists_between_atoms(self) -> bool:
        between = self.probes[1:] - _BETWEEN_ATOMS * np.diff(self.probes)
        return bool(self.conditional.at(between).valid().all())

    def plausibility(self, latents: Array) -> Array:
        """Roughly, the mixing mass at or beyond each value; 0 in a gap."""
        kinds: tuple[Kind, ...] = "cdf", "sf", "pdf", "pmf"
        below, above, density, mass = (
            self.quick_mixing.answer(kind, latents, log=False).value for kind in kinds
        )
        return np.asarray(np.fmin(below, above) * (density > 0) + mass)

    def _typical_latents(self, build: Callable[[Any], Any]) -> Array:
        """Three latents in the bulk of the mixing law, at which to try the conditional first."""
        outline = self.mixing.outline
        room = np.array([outline.lower - outline.centre, 0, outline.upper - outline.centre]) / 2
        near = outline.centre + np.clip(room, -outline.spread / 4, outline.spread / 4)
        in_a_gap = outline.kinks.size and -np.inf in self.mixing.answer("pdf", near).value
        if not (self.mixing.has_atoms or in_a_gap):
            return np.asarray(near)
        typical = self.mixing.ppf([0.3, 0.5, 0.7])
        if not self.mixing.has_atoms:
            return typical
        # The conditional may be a mere limit at an atom, and that may be a heavy one.
        others = self.mixing.list_atoms(USUAL_TAIL)[:_TRIED_ATOMS]
        beside = near if self.mixing.has_density else []
        existing = list(islice((x for x in (*typical, *beside, *others) if _exists(build, x)), 3))
        return np.resize(existing, 3) if existing else typical

    def _valid_probes(self) -> tuple[Array, Components]:
        """Latent values that cover the mixing law, and the conditional, which holds at each."""
        mixing, probes = self.mixing, np.empty(0)
        if mixing.has_density:
            probes = survey(mixing, _PROBES if self.conditional.vectorised else _SLOW_PROBES)
        if mixing.has_atoms:
            probes = np.union1d(probes, mixing.list_atoms(USUAL_TAIL))
        laws = self.conditional.at(probes)
        if (valid := laws.valid()).all():
            return probes, laws
        on_atom = mixing.answer("pmf", probes).value > -np.inf
        for atom in probes[~valid & on_atom][:_MOST_LIMITS].tolist():
            self.conditional.take_limit(atom)
        laws = self.conditional.at(probes)
        valid = laws.valid()
        self._check_that_none_matters(probes[~valid], on_atom[~valid], probes[valid])
        return probes[valid], laws.take(np.flatnonzero(valid))

    def _check_that_none_matters(self, bad: Array, on_atom: Array, good: Array) -> None:
        """Raise an error unless each `bad` latent has an excuse. The dearer ones are tried last."""
        mass = self.plausibility(bad)
        mass[on_atom & (bad <= good.max(initial=np.inf))] = 1.0  # however light it is
        if self.mixing.has_density and (mass > NEGLIGIBLE).any():
            mass[~on_atom & self._is_isolated(bad)] = 0.0
        if (mass > NEGLIGIBLE).any():
            mass[self.within_edges(bad)[0] != bad] = 0.0  # it has saturated
        if (mass > NEGLIGIBLE).any():
            self.conditional.law(bad[mass.argmax()])  # raises, with the cause

    def _is_isolated(self, latents: Array) -> Array:
        """Whether the conditional exists just beside each, as norm(0, abs(z)) does beside 0."""
        step = _ISOLATED * np.maximum(np.abs(latents), self.mixing.outline.spread)
        below, above = (self.conditional.at(latents + way * step).valid() for way in (-1, 1))
        return np.asarray(below & above)

    def __reduce__(self) -> tuple[Any, ...]:
        return Hierarchy, (self.source, self.conditional.latent, self.mixing)

    def _state(self) -> dict[str, Any]:
        check_storable(self.source)
        return {
            "conditional": self.source,
            "latent": self.conditional.latent,
            "mixing": self.mixing,
        }


def moves_steadily(model: Hierarchy) -> bool:
    """Whether the latent surely moves just one parameter of a family, and always the same way."""
    structure, limits = model.conditional.structure, model.mixing.support()
    moved = structure.moved_by(0, limits)
    return moved is not None and len(moved) <= 1 and structure.is_monotone(0, limits)


def _exists(build: Callable[[Any], Any], latent: float) -> bool:
    try:
        build(np.float64(latent))
    except NO_SUCH_LAW:
        return False
    return True


def text_of(source: Any) -> str:
    """A law, a formula or a Python function, as it stands in a compound's text."""
    if isinstance(source, Distribution):
        return repr(source)
    return getattr(source, "text", "<function>")


def separated(source: Any, latents: Mapping[str, Any]) -> Distribution | None:
    """The same law with each latent averaged in a smaller part, if its text allows that."""
    are_independent = all(isinstance(law, Distribution) for law in latents.values())
    if not (hasattr(source, "separated") and are_independent):
        return None
    law: Distribution | None = source.separated(latents)
    return law
