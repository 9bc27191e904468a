"""A model to be fitted: its names, the given columns that it uses, and its likelihood.

The *names* are its parameters, a *slot* is one way of using a name, and the *template* is the model
recorded as a function of the slots and the columns.

A sample's first coordinate is the observation. Then come the columns that the template takes, and
last, for each slot such as `a[period]`, the place of that row's parameter among the names.
"""

import copy
import re
from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from mixloom import Distribution, MixloomError
from mixloom.kit import (
    Array,
    Components,
    GroupLikelihood,
    Member,
    ModelError,
    RowLikelihood,
    Template,
    are_alike,
    as_number,
    ignoring_warnings,
    leaves,
    matching_name,
    warn_accuracy,
    without_pandas,
)
from mixloom_plugins.fitting.angles import TURN
from mixloom_plugins.fitting.models.written.columns import Column, names_offered
from mixloom_plugins.fitting.models.written.names import (
    by_place,
    place_of,
    stem_of,
    stems_of,
    with_labels,
)
from mixloom_plugins.fitting.models.written.reading import names_used, read_function, read_text
from mixloom_plugins.fitting.sample import Sample

NO_SUCH_LAW = (MixloomError, ArithmeticError, ValueError)
"""What a model raises at values that it does not allow."""
ROUGHLY = 1e-3
"""The tolerance of a search. The rules' true errors are then nearer its square."""

_NAME_WITH_GAPS = r"[A-Za-z_]\w*([. ]\w+)+"  # such as Solar.R
_TRIAL_FACTORS = np.array([[1.0], [1.01], [0.99]])  # of the start: where arrays are tried


class Written(NamedTuple):
    """A model as the user gave it."""

    model: Any
    scope: dict[str, Any]
    """The values of a workflow's params that its text names."""
    start: dict[str, Any]
    fixed: dict[str, Any]
    bounds: dict[str, Any]
    levels: dict[str, list[str]]
    """The labels of the columns that are text or an index, as far as they are settled."""

    def columns_of(self, given: Any, size: int) -> dict[str, Column]:
        """Those of the given columns that the model uses."""
        names, offered = stems_of([*self.start, *self.fixed]), names_offered(given)
        if isinstance(self.model, str):
            _refuse_names_with_gaps(offered, self.model)
        used = names_used(self.model, [*names, *offered])
        if unused := [name for name in names if name not in used]:
            where = "start" if unused[0] in stems_of(self.start) else "fixed"
            raise ModelError(f"{where} has {unused[0]!r}, which the model does not use.")
        if type(given) is dict and (twice := [name for name in names if name in given]):
            raise ModelError(f"{twice[0]!r} is in both start and given.")
        # Letter case is ignored only for a name that means nothing else.
        unknown = [x for x in used if x not in (*names, *offered, *self.scope, "pi", "inf")]
        unused = [header for header in offered if header not in used]
        spelt = {matching_name(name, unused): name for name in unknown}
        headers = {spelt.get(header, header): header for header in offered}
        kept = {name: given[x] for name, x in headers.items() if name in used and name not in names}
        for name in kept.keys() & self.scope:
            if not are_alike(without_pandas(kept[name]), self.scope[name]):
                warn_accuracy(
                    f"{name} is both a given column and a param, and the column is used. "
                    "Rename one."
                )
        return {name: Column(f"given: {name}", cells, size) for name, cells in kept.items()}


class Model:
    """`sample` has the observations alone. `with_columns` adds to it what the model needs."""

    def __init__(self, written: Written, columns: Mapping[str, Column], sample: Sample) -> None:
        if len(sample.x) > 1:
            raise ModelError(
                "fit_model takes observations on the line. For vectors, use fit_mixture."
            )
        stems = stems_of([*written.start, *(name for name in written.fixed if "[" in name)])
        constants = {name: x for name, x in written.fixed.items() if stem_of(name) not in stems}
        texts = {k: written.levels.get(k) or x.levels() for k, x in columns.items() if x.is_text}
        if isinstance(written.model, str):
            reading = read_text(written.model, stems, columns, texts, written.scope | constants)
        else:
            reading = read_function(partial(written.model, **constants), stems, columns, texts)
        self._build, self._slots, self._columns = reading
        for name in (name for name in self._columns if name not in texts):
            if columns[name].is_categorical and isinstance(written.model, str):
                warn_accuracy(
                    f"The categorical column {name} is used as a number. For a parameter for each "
                    f"of its labels, write a[{name}]."
                )
        indices = (slot.column for slot in self._slots if slot.column)
        self.levels = texts | {k: written.levels.get(k) or columns[k].levels() for k in indices}
        self._texts = set(texts)
        self.names = with_labels(self._slots, self.levels)
        """With one for each label, such as `a[2]`."""
        held = {name: x for name, x in written.fixed.items() if name not in constants}
        self.start, self.is_fixed = _first_values(written.start, held, self.names)
        self.takes_whole_columns = False
        """Whether it is a function that needs them as arrays, and so is given each row's number."""
        self.turn = 0.0
        """The length of the circle, if the observations are angles."""
        self.also_tried: list[Array] = []
        """Values at which the model has atoms that it lacks at the start."""
        self.template = self._template_for(self.with_columns(sample, columns))
        self.structure = self.template.structure
        """What the model's form proves."""
        self.first_law = self._first_law(self.with_columns(sample, columns))
        """At the start, for one observation."""
        self.turn = self._turn()

    def with_columns(self, sample: Sample, columns: Mapping[str, Column]) -> Sample:
        x = [sample.x[0]]
        for name in self._columns:
            if (column := columns[name]).is_text and name not in self._texts:
                raise ModelError(f"given: {name} must be numbers, as it was in the fit.")
            x.append(column.codes(self.levels[name]) if name in self._texts else column.cells)
        x += [np.arange(sample.size)] * self.takes_whole_columns
        for name, index, _ in self._slots:
            if index is not None:
                places = [self.names.index(f"{name}[{label}]") for label in self.levels[index]]
                x.append(np.take(places, columns[index].codes(self.levels[index])))
        return sample._replace(x=np.array(x, float))

    @property
    def slot_count(self) -> int:
        """The template takes so many names, and then the columns."""
        return len(self._slots)

    def arguments_of(self, name: int) -> list[int]:
        """The template's arguments that this name enters."""
        return [k for k, slot in enumerate(self._slots) if slot.name == stem_of(self.names[name])]

    def dimensions(self, sample: Sample) -> Array | None:
        """For each name: its powers of the sample's coordinates, and last of e. None if unknown."""
        found = None if self.takes_whole_columns else self.template.dimensions(self.slot_count)
        if found is None:
            return None
        by_name = found[[self.arguments_of(k)[0] for k in range(len(self.names))]]
        of_labels = np.zeros((len(self.names), len(sample.x) - 1 - len(self._columns)))
        return np.hstack([by_name[:, :-1], of_labels, by_name[:, -1:]])

    def rows_that_take_each_name(self, sample: Sample) -> Array:
        """For each name, a row whose law uses it: the middle row, if the name has no index."""
        rows = np.full(len(self.names), sample.size // 2)
        for picks in self._picks(sample):
            taken, first = np.unique(picks, return_index=True)
            rows[taken] = first
        return rows

    def labels_in(self, sample: Sample) -> set[int]:
        """The places of the names with a label that some row takes."""
        return set(np.unique(self._picks(sample)).tolist())

    def starting_at(self, values: Array, sample: Sample, *, keeps_atoms: bool = False) -> "Model":
        """With `keeps_atoms`, what counted by its mass at the old start still does."""
        other = copy.copy(self)
        other.start, other.first_law = values, self.law(values, sample)
        other.also_tried = [self.start] if keeps_atoms else []
        return other

    def law(self, values: Array, sample: Sample, row: int | None = None) -> Distribution:
        """Of one observation, by default the middle one."""
        chosen = np.array([[sample.size // 2 if row is None else row]])
        operands = self.rows(sample).operands(values[None, None], chosen)
        with ignoring_warnings():
            return self.template.law(*(each.item() for each in operands))

    def rows(self, sample: Sample, on_atoms: Array | None = None) -> RowLikelihood:
        return self._rows_under(self.template, sample, on_atoms)

    def likelihood(self, sample: Sample) -> RowLikelihood:
        """Which observations count by their mass is fixed for a search, so that values compare."""
        tried = np.vstack([self.start, *self.also_tried])
        return self.rows(sample, np.asarray(self._on_atoms(sample, tried).any(axis=0)))

    def with_further_atoms(self, trials: Array, sample: Sample) -> "Model | None":
        """The model restarted at the first trial that puts an atom on a further observation.

        That is one which has so far counted by its density. None if no trial does.
        """
        if not self.first_law.has_density:
            return None
        before, *others = self._on_atoms(sample, np.vstack([self.start, trials]))
        for values, after in zip(trials, others, strict=True):
            if (after & ~before).any():
                return self.starting_at(values, sample, keeps_atoms=True)
        return None

    def check_groups(self, sample: Sample, labels: Array) -> None:
        """Raise unless the groups have something to share, the same for all a group's rows."""
        shared = by_group(sample, rows := self.rows(sample))
        if self.template.sketch is None:
            raise ModelError(
                "with groups, the model must be text, or a function that uses no `if` or `math`."
            )
        if not shared.is_open or shared.is_truncated:
            raise ModelError(
                "with groups, the model must have one outermost compound or mixture for them to "
                "share, such as compound(poisson(exp(a + u)), u=norm(0, s)). Write any truncate "
                "inside it."
            )
        assert sample.groups is not None
        _, first = np.unique(sample.groups, return_index=True)
        places = np.arange(len(self.names), dtype=float)[None, None]
        columns = [*(slot.column for slot in self._slots), *self._columns]
        operands = rows.operands(places, np.arange(sample.size)[None])
        for k, (name, [cells]) in enumerate(zip(columns, operands, strict=False)):
            if not (name and shared.mixing_depends_on(k)):
                continue
            if (differs := cells != cells[first[sample.groups]]).any():
                raise ModelError(
                    f"what a group shares depends on {name}, which differs within the group "
                    f"{labels[sample.groups[differs.argmax()]]} (row {differs.argmax() + 1})."
                )

    def _picks(self, sample: Sample) -> Array:
        """For each slot with an index, the name that each row takes."""
        return sample.x[1 + len(self._columns) + self.takes_whole_columns :].astype(np.intp)

    def _rows_under(
        self, template: Template, sample: Sample, on_atoms: Array | None = None
    ) -> RowLikelihood:
        observed, upper = (sample.x[0], None) if sample.bounds is None else sample.bounds
        given = sample.x[1 : 1 + len(self._columns) + self.takes_whole_columns]
        pending = iter(self._picks(sample))
        picks = [
            next(pending) if slot.column else np.array([place_of(slot, self.names)])
            for slot in self._slots
        ]
        return RowLikelihood(
            template,
            observed,
            upper=upper,
            given=given,
            on_atoms=on_atoms,
            picks=None if all(slot.is_plain for slot in self._slots) else picks,
            turn=self.turn,
        )

    def _template_for(self, sample: Sample) -> Template:
        """The model, recorded once. That record is checked at a few rows, and near the start."""
        count = len(self._slots) + len(self._columns)
        rows = self._rows_under(Template(lambda: None, 0), sample)  # only for its operands
        some = np.array([[0, sample.size // 2, -1]])
        trial = np.vstack(rows.operands((self.start * _TRIAL_FACTORS)[None], some)).T
        template = Template(self._build, count, trial)
        is_plain = self._columns and all(slot.is_plain for slot in self._slots)
        if template.sketch is None and is_plain and self._takes_arrays_of_columns(sample):
            self.takes_whole_columns = True
            return Template.on_whole_columns(self._build, self.start.size, sample.x[1:])
        return template

    def _takes_arrays_of_columns(self, sample: Sample) -> bool:
        try:
            with ignoring_warnings():
                laws = self._build(*self.start.tolist(), *sample.x[1:])
        except (*NO_SUCH_LAW, TypeError):
            return False
        return isinstance(laws, Components) and len(laws) == sample.size

    def _first_law(self, sample: Sample) -> Distribution:
        try:
            law = self.law(self.start, sample)
        except NO_SUCH_LAW as error:
            values = zip(self.names, self.start, strict=True)
            raise ModelError(
                f"at its start ({', '.join(f'{name}={x:g}' for name, x in values)}), the model is "
                f"no law: {error} If the model is right, start from other values."
            ) from None
        if law.dim > 1:
            raise ModelError("fit_model takes a law on the line. For vectors, use fit_mixture.")
        return law

    def _turn(self) -> float:
        if self.structure.is_known:
            return self.structure.turn
        parts = (law.batch for _, law in leaves(self.first_law) if isinstance(law, Member))
        return TURN * any(each.family.circular and each.scale == 1 for each in parts)

    def _on_atoms(self, sample: Sample, values: Array) -> Array:
        """Which observations have mass, at each row of values."""
        on_atoms = np.ones(sample.size, bool)
        if not self.first_law.has_density:
            return np.tile(on_atoms, (len(values), 1))
        masses = self.rows(sample._replace(bounds=None), on_atoms)
        return masses(values, ROUGHLY, insists=False).log_value > -np.inf


def by_group(sample: Sample, rows: RowLikelihood) -> GroupLikelihood:
    """Without groups, each observation is one."""
    if sample.groups is None:
        return GroupLikelihood(rows, np.arange(sample.size), np.ones(sample.size))
    return GroupLikelihood(rows, sample.groups, sample.counts)


def _refuse_names_with_gaps(columns: Iterable[str], text: str) -> None:
    for column in columns:
        if re.fullmatch(_NAME_WITH_GAPS, str(column)) and column in text:
            raise ModelError(
                f"given: the column {column!r} cannot stand in a model. Rename it, with only "
                "letters, digits and underscores."
            )


def _first_values(
    start: Mapping[str, Any], fixed: Mapping[str, Any], names: list[str]
) -> tuple[Array, Array]:
    """The starting value of each name, and a mask of those that are fixed."""
    held = by_place(fixed, names, "fixed")
    given = by_place(start, names, "start") | held
    if missing := [name for k, name in enumerate(names) if k not in given]:
        raise ModelError(f"start has no value for {missing[0]}.")
    values = [
        as_number(given[k], f"{'fixed' if k in held else 'start'}: {name}")
        for k, name in enumerate(names)
    ]
    return np.array(values), np.isin(np.arange(len(names)), list(held))
