"""What a fit came from: the model as it was written, and the data in the user's order."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any, cast

import numpy as np

from mixloom import Distribution, Table
from mixloom.kit import Array, Components, ModelError, computed, ignoring_warnings, matching_name
from mixloom_plugins.fitting import angles
from mixloom_plugins.fitting import sample as samples
from mixloom_plugins.fitting.models.written.columns import Column, names_offered
from mixloom_plugins.fitting.models.written.coordinates import charts_for
from mixloom_plugins.fitting.models.written.model import Model, Written, by_group
from mixloom_plugins.fitting.models.written.problem import Problem
from mixloom_plugins.fitting.sample import Sample


class ModelOrigin:
    """`observations` have no columns or groups. `given` and `groups` are as a user gives them."""

    def __init__(self, written: Written, observations: Sample, given: Any, groups: Any) -> None:
        self.observations = observations
        self.columns = written.columns_of(given, observations.size)
        scope = {name: x for name, x in written.scope.items() if name not in self.columns}
        self.written = written._replace(scope=scope)
        if isinstance(groups, str):
            if (header := matching_name(groups, names_offered(given))) is None:
                raise ModelError(f"groups: {groups!r} is no column of given. Give the labels.")
            groups = given[header]
        self._groups = None if groups is None else Column("groups", groups, observations.size)
        self.has_groups = groups is not None

    @classmethod
    def restored(cls, state: Mapping[str, Any]) -> "ModelOrigin":
        observations = samples.checked(**state["observations"])
        return cls(Written(**state["written"]), observations, state["given"], state["groups"])

    def state(self) -> dict[str, Any]:
        return {
            "written": self.written._replace(levels=self.model.levels)._asdict(),
            "observations": samples.state_of(self.observations),
            "given": {name: column.cells for name, column in self.columns.items()},
            "groups": None if self._groups is None else self._groups.cells,
        }

    @cached_property
    def model(self) -> Model:
        with np.errstate(all="ignore"):
            return Model(self.written, self.columns, self.observations)

    @cached_property
    def rows(self) -> Sample:
        """The observations, with their columns and their groups."""
        rows = self.model.with_columns(self.observations, self.columns)
        if self._groups is not None:
            rows = rows._replace(groups=self._groups.by_first_appearance()[1])
            self.model.check_groups(rows, self.labels)
        return rows

    @property
    def labels(self) -> Array:
        """The labels of the groups; or without groups, the numbers of the rows, from 1."""
        if self._groups is None:
            return np.arange(1, self.observations.size + 1)
        return self._groups.by_first_appearance()[0]

    def problem(self, estimates: Array | None = None) -> Problem:
        """The likelihood as a surface to climb. It starts from the estimates, if there are any."""
        model, sample = self.model, samples.distinct(self.rows)
        with ignoring_warnings():
            charts, inside = charts_for(model, sample, self.written.bounds)
            if estimates is not None:
                model = model.starting_at(estimates, sample, keeps_atoms=True)
            elif (inside != model.start).any():  # a weight of 0 would have hidden its atom
                model = model.starting_at(inside, sample)
            return Problem.of(model, charts, sample)

    def overall_law(self, values: Array, sample: Sample) -> Distribution:
        """The mixture of the rows' laws, weighted by the counts of the `distinct` sample."""
        law = self.model.rows(sample).overall_law(values, sample.counts)
        return cast(Distribution, self._covering(law))

    def laws(self, values: Array, given: Any = None) -> Components:
        """One for each row of the data, or of new columns."""
        model, rows = (self.model, self.rows) if given is None else self._new_rows(values, given)
        laws: Any = model.rows(rows).laws(values)
        laws = laws if len(laws) == rows.size else laws.take(np.zeros(rows.size, np.intp))
        laws.check()
        return cast(Components, self._covering(laws))

    def drawn(self, values: Array, rows: Sample, generator: "np.random.Generator") -> Array:
        """A new value for each of these rows, which have their columns and groups."""
        likelihood = self.model.rows(rows)
        if rows.groups is not None:
            return by_group(rows, likelihood).draw(values, generator)
        laws = likelihood.laws(values)
        return laws.draw(np.arange(rows.size) % len(laws), generator)

    def memberships(self, values: Array, observations: Sample, given: Any, groups: Any) -> Array:
        """Each component's share in each observation: new ones, or by default those fitted."""
        own = self.observations
        is_fitted = any(np.array_equal(observations.x[0], x[0]) for x in (own.x, own.ends))
        if given is None and self.columns and not is_fitted:
            raise ModelError(
                f"memberships depend on {', '.join(self.columns)}. For new rows, give those "
                "columns as `given`."
            )
        if given is None and is_fitted:
            model, rows = self.model, self.rows
        else:
            model, rows = self._new_rows(values, {} if given is None else given, observations.size)
        if groups is not None:
            _, numbers = Column("groups", groups, rows.size).by_first_appearance()
            rows = rows._replace(groups=numbers)
        is_censored = rows.bounds is not None and observations.bounds is None
        rows = rows if is_censored else samples.with_values(rows, observations)
        likelihood = model.starting_at(values, rows).likelihood(rows)
        if (shared := by_group(rows, likelihood)).components:
            shares = shared.memberships(values)
            return shares if rows.groups is None else np.asarray(shares[rows.groups])
        if (found := likelihood.memberships(values)) is None:
            raise ModelError("only a mixture has memberships.")
        return found

    def latents(self, values: Array, level: float) -> Table:
        rows = self.rows
        shared = by_group(rows, self.model.starting_at(values, rows).likelihood(rows))
        if not shared.is_open:
            raise ModelError("only a model with one outermost compound or mixture has latents.")
        found = shared.posteriors(values, level)
        mean, sd, lower, upper = np.stack(list(found.values()), axis=2).reshape(4, -1)
        names = {"group": self.labels.repeat(len(found)), "name": list(found) * self.labels.size}
        return Table(names | {"mean": mean, "sd": sd, "lower": lower, "upper": upper})

    def _new_rows(self, values: Array, given: Any, size: int = 0) -> tuple[Model, Sample]:
        given = computed(given)
        offered = names_offered(given)
        headers = {name: matching_name(name, offered) for name in self.columns}
        if missing := [name for name, header in headers.items() if header is None]:
            raise ModelError(f"the new rows need a column {missing[0]!r}, as the fit had.")
        size = size or max((np.size(given[name]) for name in offered), default=1)
        columns = {name: Column(name, given[header], size) for name, header in headers.items()}
        blank = samples.blank(size)
        if not self.model.takes_whole_columns:
            return self.model, self.model.with_columns(blank, columns)
        return self._appended(values, columns, size)

    def _appended(
        self, values: Array, columns: dict[str, Column], size: int
    ) -> tuple[Model, Sample]:
        """A function of whole columns gets the new rows after the old, which must not notice."""
        old = self.observations.size
        given = {name: np.append(self.columns[name].cells, x.cells) for name, x in columns.items()}
        blank = samples.blank(old + size)
        both = ModelOrigin(self.written._replace(levels=self.model.levels), blank, given, None)
        before, after = (each.laws(values).parameters()[:, :old] for each in (self, both))
        if not np.array_equal(before, after, equal_nan=True):
            raise ModelError(
                "this model takes figures from whole columns, such as a mean, so it has no laws "
                "for new rows. Centre or scale the columns before the fit."
            )
        return both.model, both.rows.take(np.arange(old, old + size))

    def _covering(self, laws: Any) -> Any:
        """Laws of angles are wrapped onto the data's turn of the circle."""
        turn = self.model.turn
        return angles.covering(laws, self.observations.x[0], turn) if turn else laws
