"""A study's table, from the blocks that hold its entries. It is the same however they are cut."""

import re
import warnings
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from mixloom.datatypes.table import Table, side_by_side
from mixloom.errors import WorkflowError, number_text, shorten
from mixloom.numerics.arrays import Array
from mixloom.workflow.replicates.rows import NO_WORD, ONE_VALUE, Note

_LONGEST_ERROR = 200  # in a table, every row has room for the longest text of its column


class Share(NamedTuple):
    """The replicates for which one block supplies one entry."""

    block: dict[str, Any]
    entry: str
    numbers: Array


class _Runs(NamedTuple):
    """Of one column in one block."""

    replicates: Array
    lengths: Array
    numbers: Array
    texts: Array | None
    """None in the place of each number, if there is any text."""
    first: tuple[int, int]
    """The replicate in which it first appears, and its place among that one's columns."""


class Tabulation:
    """`kept` has the shares of each name in `keep`, and `steps` are a replicate's, in order."""

    def __init__(
        self, numbers: range, kept: Mapping[str, Sequence[Share]], steps: Sequence[str]
    ) -> None:
        self._numbers, self._kept = numbers, kept
        self._order = {step: place for place, step in enumerate([*steps, ""])}
        self.errors, self._warnings = self._first("errors"), self._first("warnings")
        self.unsettled = {k: x for k, x in self.errors.items() if x.is_of_the_machine}
        """The failures that the next run will try again."""

    def table(self) -> Table:
        """With one warning for all the failures, and one for all the warnings."""
        self._report()
        failed = np.array(list(self.errors), int)
        columns = [pair for name in self._kept for pair in self._columns(name, failed)]
        heights = np.ones(len(self._numbers), int)
        for run in (run for _, runs in columns for run in runs):
            at = run.replicates - self._numbers.start
            heights[at] = np.maximum(heights[at], run.lengths)
        errors = np.full(heights.size, "", object)
        for number, note in self.errors.items():
            first_line = note.message.partition("\n")[0]
            errors[number - self._numbers.start] = shorten(first_line, _LONGEST_ERROR)
        own = {"replicate": np.array(self._numbers), "error": errors.astype(str)}
        own = {name: column.repeat(heights) for name, column in own.items()}
        filled = [(name, self._filled(runs, heights)) for name, runs in columns]
        kept = side_by_side(filled, own, "of every study's table")
        return Table({"replicate": own["replicate"], **kept, "error": own["error"]})

    def _first(self, kind: str) -> dict[int, Note]:
        """For each replicate, the note that a run of its steps in order would meet first."""
        notes = [
            (number, Note(step, message if step else f"keep {name}: {message}", is_of_the_machine))
            for name, shares in self._kept.items()
            for share in shares
            for number, step, message, is_of_the_machine in _notes_in(share, kind)
        ]
        notes.sort(key=lambda x: (x[0], not x[1].is_of_the_machine, self._order[x[1].step]))
        first: dict[int, Note] = {}
        for number, note in notes:
            first.setdefault(number, note)
        return first

    def _report(self) -> None:
        total = len(self._numbers)
        if len(self.errors) == total:
            which = f"all {total:,} replicates" if total > 1 else "the replicate"
            raise WorkflowError(f"{which} failed. {_commonest(self.errors)}")
        for notes, what in (
            (self.unsettled, "could not be finished, and are NaN until a later run finishes them"),
            (
                {k: x for k, x in self.errors.items() if k not in self.unsettled},
                "failed, and left NaN",
            ),
            (self._warnings, "warned"),
        ):
            if notes:
                message = f"{len(notes):,} of {total:,} replicates {what}. {_commonest(notes)}"
                warnings.warn(message, stacklevel=2)

    def _columns(self, name: str, failed: Array) -> Iterator[tuple[str, list[_Runs]]]:
        """Those of one name in `keep`, in the order in which they first appear."""
        found: dict[tuple[str, int], list[_Runs]] = {}
        for share in self._kept[name]:
            for column, runs in _runs_in(share, failed):
                found.setdefault(column, []).append(runs)
        for (key, _), parts in sorted(found.items(), key=lambda x: min(run.first for run in x[1])):
            yield (key if name == "of" else f"{name}_{key}") if key else name, parts

    def _filled(self, runs: list[_Runs], heights: Array) -> Array:
        """One value is repeated, and a list that is too short is padded."""
        starts, size = np.cumsum(heights) - heights, heights.sum()
        is_text = any(run.texts is not None for run in runs)
        numbers, texts = np.full(size, np.nan), np.full(size * is_text, None)
        for run in runs:
            at, is_single = run.replicates - self._numbers.start, run.lengths == ONE_VALUE
            counts = np.where(is_single, heights[at], run.lengths)
            rows = _spans(starts[at], counts)
            repeats = np.where(is_single, counts, 1).repeat(np.abs(run.lengths))
            numbers[rows] = run.numbers.repeat(repeats)
            if run.texts is not None:
                texts[rows] = run.texts.repeat(repeats)
        if not is_text:
            return numbers
        pairs = zip(texts.tolist(), numbers.tolist(), strict=True)
        return np.array([_as_text(number) if text is None else text for text, number in pairs])


def _notes_in(share: Share, kind: str) -> Iterable[list[Any]]:
    notes = share.block["entries"][share.entry][kind]
    is_ours = np.isin([note[0] for note in notes], share.numbers)
    return (note for note, keeps in zip(notes, is_ours, strict=True) if keeps)


def _runs_in(share: Share, failed: Array) -> Iterator[tuple[tuple[str, int], _Runs]]:
    replicates, columns, lengths = share.block["runs"].T
    sizes = np.abs(lengths)
    starts = np.cumsum(sizes) - sizes
    is_used = np.isin(replicates, share.numbers) & ~np.isin(replicates, failed)
    words = np.array([*share.block["words"], None], object)
    for position, (entry, key, repeat) in enumerate(share.block["columns"]):
        if entry == share.entry and (own := np.flatnonzero(is_used & (columns == position))).size:
            numbers, codes = share.block["cells"][:, _spans(starts[own], sizes[own])]
            texts = words[codes.astype(int)] if (codes != NO_WORD).any() else None
            first = int(replicates[own[0]]), int(own[0])
            yield (key, repeat), _Runs(replicates[own], lengths[own], numbers, texts, first)


def _spans(starts: Array, lengths: Array) -> Array:
    """Each start, and the positions after it, end to end."""
    before = np.cumsum(lengths) - lengths
    return np.asarray(np.arange(lengths.sum()) + (starts - before).repeat(lengths))


def _as_text(number: float) -> str:
    """Among words, it keeps every digit."""
    return "" if np.isnan(number) else number_text(number)


def kind_of(message: str) -> str:
    """Messages that differ only in their numbers have one cause."""
    return re.sub(r"-?\b\d[\d.,]*(e[+-]?\d+)?", "", message)


def _commonest(notes: Mapping[int, Note]) -> str:
    kinds = {number: kind_of(notes[number].message) for number in sorted(notes)}
    [(kind, count)] = Counter(kinds.values()).most_common(1)
    first = next(number for number, each in kinds.items() if each == kind)
    return f"The commonest cause ({count:,}, first in replicate {first}): {notes[first].message}"
