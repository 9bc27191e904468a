"""Conditionals that are whole models, and so are dear to build, for strategies that try hundreds.

Only those on an even grid of latents are built, each with its own `DensityTable`. Between them, the
logarithm of a density or a tail is interpolated in the latent, to about five digits. Each cell has
the polynomial through the six nearest, so one further law serves one further cell. Chebyshev
pieces would need several laws each.
"""

from functools import cached_property, lru_cache

import numpy as np

from mixloom.distributions.basic.components import Components, Stack
from mixloom.distributions.compounds.conditional import Conditional
from mixloom.distributions.compounds.hierarchy import Hierarchy
from mixloom.distributions.core.base import Distribution
from mixloom.distributions.lists.law_list import LawList
from mixloom.distributions.routes.answers import Answer, Kind
from mixloom.distributions.tables.table import FLOORS, DensityTable, is_slow
from mixloom.errors import LimitError
from mixloom.numerics.arrays import Array
from mixloom.numerics.charts import Chart
from mixloom.numerics.estimates import EXACT

_STENCIL = np.arange(-2, 4)  # the grid points around a cell through which a polynomial goes
_TO_POWERS = np.linalg.inv(np.vander(_STENCIL, increasing=True))
_FIRST_STEP = 0.6  # of the latent's interquartile range
_WIDEST_SHIFT = 0.7  # in spreads, between neighbours on the grid
_MOST_HALVINGS = 6  # of the first step, to bring the shift below that
_FURTHEST = 12.0  # in interquartile ranges of the latent; beyond, the conditional stays as it is
_TO_AN_END = 14.0  # an atom on an end is infinitely far along the chart; this is 1e-6 short of it
_OVERSHOOT = 0.5  # beyond the end of one table a polynomial can go anywhere, so it is held to this
_LOG_NOTHING = -700.0  # stands for the logarithm of 0, through which no polynomial goes


def suits_a_grid(model: Hierarchy) -> bool:
    """Whether the conditionals are slow, all have one support, and exist between any atoms."""
    if model.conditional.vectorised or not is_slow(model.typical_law):
        return False
    if model.mixing.has_atoms and not (model.probes.size > 1 and model.exists_between_atoms()):
        return False
    lower, upper = model.probe_laws.supports()
    return bool((lower == lower[0]).all() and (upper == upper[0]).all())


class ConditionalGrid:
    """For a caller that asks at one set of points, values `in_bulk` are quicker than tables.

    Example:
        >>> from mixloom.kit import ConditionalGrid
        >>> law = ml.compound("order_statistic(norm(m), 2, 2)", m=ml.norm())
        >>> laws = ConditionalGrid(law.conditional, law.mixing).at(np.array([0.3]))
        >>> laws.evaluate("cdf", np.array([[0.3]]), log=False).round(3).tolist()
        [[0.25]]
    """

    def __init__(
        self, conditional: Conditional, mixing: Distribution, *, in_bulk: bool = False
    ) -> None:
        self._in_bulk = in_bulk
        self._conditional, outline = conditional, mixing.outline
        self._chart = Chart(outline.lower, outline.upper, outline.centre, outline.spread)
        quartiles = mixing.ppf([0.25, 0.5, 0.75])
        if mixing.has_atoms:  # its quartiles may be equal, or on an end
            room = min(outline.spread / 2, (outline.upper - outline.lower) / 4)
            middle = np.clip(quartiles[1], outline.lower + 2 * room, outline.upper - 2 * room)
            quartiles = middle + room * np.array([-1, 0, 1])
        first, self._origin, third = self._chart.to_line(quartiles)
        self._step, self._reach = _FIRST_STEP * (third - first), _FURTHEST * (third - first)
        if mixing.has_atoms:
            self._reach = max(self._reach, _TO_AN_END)
        self._tables: dict[float, DensityTable] = {}
        self._on_grid = lru_cache(maxsize=4096)(self._logs_on_grid)
        for _ in range(_MOST_HALVINGS):
            own, beside = (self.table(cell).outline for cell in (0, 1))
            shift = abs(beside.centre - own.centre) + abs(beside.spread - own.spread)
            if shift < _WIDEST_SHIFT * own.spread:
                break
            self._step /= 2

    def at(self, latents: Array) -> Components:
        return _Between(self, self._conditional, latents)

    def places(self, latents: Array) -> Array:
        """In steps of the grid. The whole part is the cell."""
        offsets = self._chart.to_line(latents) - self._origin
        return np.asarray(offsets.clip(-self._reach, self._reach) / self._step)

    def table(self, cell: float) -> DensityTable:
        if (offset := cell * self._step) not in self._tables:
            law = self._conditional.law(self._latent_at(cell))
            if (table := law.density_table(FLOORS[0])) is None:
                raise LimitError(f"the conditional {law.short_text()} is too rough to tabulate.")
            self._tables[offset] = table
        return self._tables[offset]

    def logs(self, kind: Kind, places: Array, x: Array) -> Array:
        """A row for each place, at the same points x."""
        logs, cells, points = np.empty((places.size, x.size)), np.floor(places), x.tobytes()
        for cell in np.unique(cells).tolist():
            known = np.array([self._on_grid(kind, cell + k, points) for k in _STENCIL.tolist()])
            powers = np.vander(places[cells == cell] - cell, _STENCIL.size, increasing=True)
            logs[cells == cell] = np.minimum(powers @ _TO_POWERS @ known, known.max(0) + _OVERSHOOT)
        return logs

    def _latent_at(self, cell: float) -> Array:
        return self._chart.from_line(np.array([self._origin + cell * self._step]))

    def _logs_on_grid(self, kind: Kind, cell: float, points: bytes) -> Array:
        x = np.frombuffer(points)
        if self._in_bulk and x.size:
            laws = self._conditional.together(self._latent_at(cell))
            if isinstance(laws, LawList):
                return np.asarray(np.fmax(laws.rough_logs(kind, x[None])[0], _LOG_NOTHING))
        table = self.table(cell)
        if kind == "pdf" and not table.has_density:
            return np.full(x.size, _LOG_NOTHING)
        return np.asarray(np.fmax(table.above_floor(kind, x).log_value, _LOG_NOTHING))


class _Between(Stack):
    """Its values are interpolated. Anything else builds the conditionals themselves."""

    def __init__(self, grid: ConditionalGrid, conditional: Conditional, latents: Array) -> None:
        self._grid, self._conditional, self._latents = grid, conditional, latents
        self._index, self.cost = np.arange(latents.size), float(latents.size)
        table = grid.table(0)
        self.has_density, self.has_atoms = table.has_density, bool(table.atoms.size)

    @cached_property
    def laws(self) -> list[Distribution]:  # type: ignore[override]
        return self._conditional.at(self._latents).members()

    def valid(self) -> Array:
        return np.isfinite(self._latents)

    def take(self, index: Array) -> Stack:
        return _Between(self._grid, self._conditional, self._latents[index])

    def answer(self, kind: Kind, x: Array, *, log: bool = True) -> Answer:
        places = self._grid.places(self._latents)
        if len(x) == 1:
            logs = self._grid.logs(kind, places, x[0])
        else:
            logs = np.vstack(
                [self._grid.logs(kind, p[None], own) for p, own in zip(places, x, strict=True)]
            )
        return Answer(logs if log else np.exp(logs), EXACT, log)

    def evaluate(self, kind: Kind, x: Array, *, log: bool = True) -> Array:
        return self.answer(kind, x, log=log).value
