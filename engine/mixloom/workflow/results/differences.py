"""How two results folders differ, from their lock files and their results' files."""

import json
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mixloom.errors import StorageError, shorten
from mixloom.numerics.arrays import Array
from mixloom.workflow.results import lock
from mixloom.workflow.results.fingerprints import difference

_MOST_NUMBERS, _MOST_LINES = 5, 60  # for one step, and for one section
_WRAPPERS = ("value", "items", "values", "columns", "answers")  # of the stored form, in no name


class _Run(NamedTuple):
    folder: Path
    lock: dict[str, Any]

    def merged(self, part: str) -> dict[str, Any]:
        """One part of every step's line."""
        steps = self.lock["steps"].values()
        return {key: value for step in steps for key, value in step.get(part, {}).items()}

    def params(self) -> dict[str, Any]:
        """Not the names of a matrix, which differ from one instance to the next."""
        steps = self.lock["steps"].items()
        pairs = (
            x for name, step in steps for x in step["params"].items() if f"{x[0]}=" not in name
        )
        return {"seed": self.lock.get("seed"), **dict(pairs), **self.lock["set"]}


def differences(first: Path, second: Path, rtol: float = 0.0) -> dict[str, list[str]]:
    """Lines for people, under the headings that have any."""
    old, new = _read(first), _read(second)
    sections = {
        "params": _changed(old.params(), new.params()),
        "steps": _steps(old.lock["steps"], new.lock["steps"]),
        "data": _changed_digests(*(x.merged("files") | _reads(x) for x in (old, new))),
        "code": _code(old, new),
        "results": _results(old, new, rtol),
    }
    found = {name: list(dict.fromkeys(lines)) for name, lines in sections.items()}
    return {name: _capped(lines) for name, lines in found.items() if lines}


def _read(path: Path) -> _Run:
    file = path / lock.NAME if path.is_dir() else path
    if not file.is_file():
        raise StorageError(f"{path} is no results folder: it has no {lock.NAME}.")
    return _Run(file.parent, lock.read(file))


def _capped(lines: list[str]) -> list[str]:
    rest = len(lines) - _MOST_LINES
    return lines[:_MOST_LINES] + [f"and {rest:,} more lines"] * (rest > 0)


def _changed(old: dict[str, Any], new: dict[str, Any], prefix: str = "") -> Iterator[str]:
    def text(side: dict[str, Any], name: str) -> str:
        return shorten(json.dumps(side[name], ensure_ascii=False).replace('"', ""), 80)

    for name in old | new:
        ends = [text(side, name) if name in side else "(none)" for side in (old, new)]
        if old.get(name) != new.get(name):
            yield f"{prefix}{name}: {ends[0]} -> {ends[1]}"


def _changed_digests(old: dict[str, Any], new: dict[str, Any]) -> Iterator[str]:
    for name in old | new:
        if old.get(name) != new.get(name):
            state = "added" if name not in old else "removed" if name not in new else "changed"
            yield f"{name}: {state}"


def _reads(run: _Run, kind: str = "file:") -> dict[str, Any]:
    reads = run.merged("reads").items()
    return {Path(key.removeprefix(kind)).name: x for key, x in reads if key.startswith(kind)}


def _code(old: _Run, new: _Run) -> Iterator[str]:
    yield from _changed(old.lock["libraries"], new.lock["libraries"])
    plugins = [x.merged("plugins") | _reads(x, "code:") for x in (old, new)]
    shared = plugins[0].keys() & plugins[1].keys()
    yield from _changed_digests(
        *({name: each[name] for name in sorted(shared)} for each in plugins)
    )
    if old.lock.get("engine") != new.lock.get("engine"):
        yield "Mixloom's engine: changed"


def _steps(old: dict[str, Any], new: dict[str, Any]) -> Iterator[str]:
    yield from _changed_digests(dict.fromkeys(old, "there"), dict.fromkeys(new, "there"))
    for name in (each for each in old if each in new):
        before, after = ({"use": x[name]["use"], **x[name]["arguments"]} for x in (old, new))
        yield from _changed(before, after, prefix=f"{name}.")


def _results(old: _Run, new: _Run, rtol: float) -> Iterator[str]:
    for name, before in old.lock["steps"].items():
        after = new.lock["steps"].get(name, before)
        if before["result"] == after["result"]:
            continue
        if not (before["result"] and after["result"]):
            yield f"{name}: has no result in the {'second' if before['result'] else 'first'}"
            continue
        leaves = [_leaves_of(run, name) for run in (old, new)]
        if all(leaves):
            yield from _moved(name, leaves[0], leaves[1], rtol)
        elif (gap := difference(before["fingerprint"], after["fingerprint"])) > rtol:
            yield f"{name}: changed" + f", by up to {gap:.2g} relatively" * (gap < np.inf)


def _leaves_of(run: _Run, step: str) -> dict[str, Any]:
    """Each number, text or list of them in a step's JSON file, by its path."""
    for file in run.lock["steps"][step].get("outputs", {}):
        with suppress(OSError, ValueError):
            if file.endswith(".json"):
                return dict(_leaves(json.loads((run.folder / Path(file).name).read_bytes()), ""))
    return {}


def _leaves(data: Any, path: str, *, is_stored: bool = False) -> Iterator[tuple[str, Any]]:
    if isinstance(data, dict):
        is_stored = is_stored or data.get("format") == "mixloom"
        for key, item in data.items():
            step = "" if is_stored and key in _WRAPPERS else f".{key}"
            yield from _leaves(item, path + step, is_stored=is_stored)
    elif isinstance(data, list) and any(isinstance(item, dict | list) for item in data):
        for position, item in enumerate(data):
            yield from _leaves(item, f"{path}[{position}]", is_stored=is_stored)
    else:
        yield path, data


def _moved(step: str, old: dict[str, Any], new: dict[str, Any], rtol: float) -> Iterator[str]:
    """Its largest changes; those of a summary come before those inside a law."""
    found, lengths = [], set[tuple[int, int]]()
    for path in (each for each in old | new if old.get(each) != new.get(each)):
        before, after = _numbers(old.get(path)), _numbers(new.get(path))
        if (pair := (np.size(old.get(path, [])), np.size(new.get(path, []))))[0] != pair[1]:
            if pair not in lengths:  # a table's other columns say the same
                found.append((0, np.inf, f"{step}{path}: {pair[0]:,} -> {pair[1]:,} values"))
            lengths.add(pair)
            continue
        if before is None or after is None or before.shape != after.shape:
            found.append((-path.count("."), -1.0, f"{step}{path}: its text changed"))
            continue
        with np.errstate(all="ignore"):
            gaps = np.abs(after - before) / np.maximum(np.abs(before), np.abs(after))
        is_same = (before == after) | (np.isnan(before) & np.isnan(after))
        gaps = np.where(is_same, 0.0, np.nan_to_num(gaps, nan=np.inf))
        if gaps.max() > rtol:
            rank = 0 if ".summary." in path else -path.count(".")
            found.append((rank, gaps.max(), step + path + _largest(before, after, gaps)))
    found.sort(reverse=True)
    yield from (line for *_, line in found[:_MOST_NUMBERS])
    if len(found) > _MOST_NUMBERS:
        yield f"{step}: and {len(found) - _MOST_NUMBERS:,} more of its parts"


def _numbers(leaf: Any) -> Array | None:
    try:
        return None if leaf is None else np.array(leaf, float)
    except ValueError:
        return None


def _largest(before: Array, after: Array, gaps: Array) -> str:
    at = int(gaps.argmax())
    old, new = before.flat[at], after.flat[at]
    digits = int(np.clip(3 - np.log10(gaps.flat[at]), 6, 17))
    change = f"{100 * (new - old) / abs(old):+.3g}%" if old and np.isfinite(new - old) else ""
    notes = [change, f"{np.count_nonzero(gaps):,} of {gaps.size:,} moved" * (gaps.size > 1)]
    note = "; ".join(filter(None, notes))
    place = f"[{at}]" * before.ndim
    return f"{place}: {old:.{digits}g} -> {new:.{digits}g}" + f" ({note})" * bool(note)
