"""What moved in one step's result, from the files that two runs wrote for it."""

import json
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mixloom.files.digests import digest_or_none
from mixloom.numerics.arrays import Array, blocks
from mixloom.workflow.results.fingerprints import difference, relative_gaps

_MOST_PARTS = 5  # that are listed for one step
_NUMBERS_AT_ONCE = 2**20  # an array stays on disk, and so much of it is compared at a time
_WRAPPERS = ("value", "items", "values", "columns", "answers")  # of the stored form, in no name
_FIGURES = (".svg", ".png", ".pdf")


class Written(NamedTuple):
    """One step of one run."""

    folder: Path
    line: dict[str, Any]
    """Of the lock file."""


class _File(NamedTuple):
    """A part of a result that is known only by its digest."""

    digest: str


class _Change(NamedTuple):
    rank: int
    """The higher comes first, and among equals the larger `gap`."""
    gap: float
    text: str


def changes(step: str, old: Written, new: Written, rtol: float) -> list[str]:
    """Lines about a result whose digest changed. Only an `rtol` above 0 can leave none."""
    before, after = _leaves_of(old), _leaves_of(new)
    found = sorted(_moved(before, after, rtol), reverse=True) if before and after else []
    if found:
        rest = len(found) - _MOST_PARTS
        lines = [step + change.text for change in found[:_MOST_PARTS]]
        return lines + [f"{step}: and {rest:,} more of its parts"] * (rest > 0)
    # The files are gone, or do not show all that the result holds.
    gap = difference(old.line["fingerprint"], new.line["fingerprint"])
    if gap > rtol:
        return [f"{step}: changed" + f", by up to {gap:.2g} relatively" * (gap < np.inf)]
    return [f"{step}: changed"] * (rtol == 0)


def _leaves_of(step: Written) -> dict[str, Any]:
    """Each number, text, list of them, array and file of a result, by its path."""
    files: dict[str, str] = step.line.get("outputs", {})
    main = next(iter(files), "")
    if not (main.endswith(".json") and _is_as_written(step, main)):
        return {}
    leaves = dict(_leaves(json.loads((step.folder / main).read_bytes()), "", step))
    named = {leaf.digest for leaf in leaves.values() if isinstance(leaf, _File)}
    figures = (name for name in files if name.endswith(_FIGURES) and files[name] not in named)
    return leaves | {f" ({name})": _File(files[name]) for name in figures}


def _is_as_written(step: Written, name: str) -> bool:
    is_beside = Path(name).name == name
    return is_beside and digest_or_none(step.folder / name) == step.line["outputs"][name]


def _leaves(
    data: Any, path: str, step: Written, *, is_stored: bool = False
) -> Iterator[tuple[str, Any]]:
    if isinstance(data, dict):
        name = data.get("digest" if is_stored else "file")
        if isinstance(name, str) and len(data) <= 1 + is_stored and name in step.line["outputs"]:
            yield path, _in_a_file(step, name)
            return
        is_stored = is_stored or data.get("format") == "mixloom"
        for key, item in data.items():
            further = "" if is_stored and key in _WRAPPERS else f".{key}"
            yield from _leaves(item, path + further, step, is_stored=is_stored)
    elif isinstance(data, list) and any(isinstance(item, dict | list) for item in data):
        for position, item in enumerate(data):
            yield from _leaves(item, f"{path}[{position}]", step, is_stored=is_stored)
    else:
        yield path, data


def _in_a_file(step: Written, name: str) -> Array | _File:
    if name.endswith(".npy") and _is_as_written(step, name):
        with suppress(ValueError, EOFError):  # a step may hand over anything under that name
            array: Array = np.load(step.folder / name, mmap_mode="r", allow_pickle=False)
            if isinstance(array, np.ndarray) and array.dtype.kind in "biuf":
                return array
    return _File(step.line["outputs"][name])


def _moved(old: dict[str, Any], new: dict[str, Any], rtol: float) -> Iterator[_Change]:
    """The numbers of a summary rank above those inside a law."""
    lengths = set[tuple[int, int]]()
    for path in old | new:
        depth = path.count(".")
        if path not in old or path not in new:
            yield _Change(-depth, -1.0, f"{path}: {'added' if path in new else 'removed'}")
            continue
        first, second = old[path], new[path]
        if isinstance(first, _File) or isinstance(second, _File):
            if type(first) is not type(second) or first != second:
                yield _Change(0, np.inf, f"{path}: its file changed")
        elif not any(isinstance(each, np.ndarray) for each in (first, second)) and first == second:
            continue
        elif (sizes := (np.size(first), np.size(second)))[0] != sizes[1]:
            if sizes not in lengths:  # a table's other columns say the same
                yield _Change(0, np.inf, f"{path}: {sizes[0]:,} -> {sizes[1]:,} values")
            lengths.add(sizes)
        elif (before := _numbers(first)) is None or (after := _numbers(second)) is None:
            yield _Change(-depth, -1.0, f"{path}: its text changed")
        elif before.shape != after.shape:
            yield _Change(0, np.inf, f"{path}: its shape changed")
        else:
            gap, text = _largest(before, after)
            if gap > rtol:
                yield _Change(0 if ".summary." in path else -depth, gap, path + text)


def _numbers(leaf: Any) -> Array | None:
    if leaf is None or isinstance(leaf, np.ndarray):
        return leaf
    cells = leaf if isinstance(leaf, list) else [leaf]
    if any(isinstance(cell, str) and cell not in ("inf", "-inf", "nan") for cell in cells):
        return None
    try:
        return np.array(leaf, float)
    except (ValueError, OverflowError):
        return None


def _largest(before: Array, after: Array) -> tuple[float, str]:
    """The largest relative change, and that in words."""
    gap, at, count = 0.0, 0, 0
    olds, news = before.reshape(-1), after.reshape(-1)
    for block in blocks(olds.size, _NUMBERS_AT_ONCE):
        gaps = relative_gaps(olds[block].astype(float), news[block].astype(float))
        count += int(np.count_nonzero(gaps))
        if gaps.max(initial=0.0) > gap:
            gap, at = float(gaps.max()), block.start + int(gaps.argmax())
    if not count:
        return 0.0, ""
    old, new = float(olds[at]), float(news[at])
    digits = int(np.clip(3 - np.log10(gap), 6, 17))
    change = f"{100 * (new - old) / abs(old):+.3g}%" if old and np.isfinite(new - old) else ""
    note = "; ".join(filter(None, [change, f"{count:,} of {olds.size:,} moved" * (olds.size > 1)]))
    place = "".join(f"[{index}]" for index in np.unravel_index(at, before.shape))
    return gap, f"{place}: {old:.{digits}g} -> {new:.{digits}g}" + f" ({note})" * bool(note)
