"""The files that a workflow's own runs have written, which its `glob` must not take for data."""

import json
from contextlib import suppress
from pathlib import Path


class OwnFiles:
    """Its results, as the lock files beside them tell; and the content of any cache."""

    def __init__(self, workflow: Path) -> None:
        self._workflow = workflow.resolve()
        self._listed: dict[Path, set[str]] = {}
        self._is_cache: dict[Path, bool] = {}

    def __call__(self, path: Path) -> bool:
        if (folder := path.parent) not in self._listed:
            locks = folder.glob("mixloom*.lock")
            self._listed[folder] = {name for lock in locks for name in self._listed_in(lock)}
            roots = (each for each in (folder, *folder.parents) if each.name == "v1")
            self._is_cache[folder] = any((each / "CACHEDIR.TAG").is_file() for each in roots)
        return self._is_cache[folder] or path.name in self._listed[folder]

    def _listed_in(self, lock: Path) -> list[str]:
        with suppress(OSError, ValueError, LookupError, TypeError, AttributeError):
            found = json.loads(lock.read_bytes())
            if (lock.parent / found["workflow"]).resolve() == self._workflow:
                parts = [found, *found["steps"].values()]
                return [lock.name, *(name for each in parts for name in each.get("outputs", ()))]
        return []
