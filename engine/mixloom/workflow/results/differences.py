"""How two results folders differ, from their lock files and their results' files."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from mixloom.errors import StorageError, shorten
from mixloom.workflow.results import lock, origins
from mixloom.workflow.results.changes import Written, changes
from mixloom.workflow.results.origins import told_apart

_MOST_LINES = 60  # of one section


class _Run(NamedTuple):
    folder: Path
    lock: dict[str, Any]


def differences(first: Path, second: Path, rtol: float = 0.0) -> dict[str, list[str]]:
    """Lines for people, under the headings that have any."""
    old, new = _read(first), _read(second)
    sections = {
        "params": _params(old, new),
        "steps": _steps(old.lock["steps"], new.lock["steps"]),
        "data": _changed_digests(*told_apart(origins.data_files, old.lock, new.lock)),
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


def _params(old: _Run, new: _Run) -> Iterator[str]:
    used = told_apart(origins.params, old.lock, new.lock)
    has_all = "params" in old.lock and "params" in new.lock  # up to 0.4, only those of the steps
    before, after = (
        {
            "seed": run.lock.get("seed"),
            **own,
            **(run.lock["params"] if has_all else run.lock["set"]),
        }
        for run, own in zip((old, new), used, strict=True)
    )
    return _changed(before, after)


def _code(old: _Run, new: _Run) -> Iterator[str]:
    yield from _changed(old.lock["libraries"], new.lock["libraries"])
    plugins = list(told_apart(origins.code_files, old.lock, new.lock))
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
        sides = Written(old.folder, before), Written(new.folder, after)
        yield from changes(name, *sides, rtol)
