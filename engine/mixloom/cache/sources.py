"""Digests of the code that a result depends on."""

import ast
import importlib.metadata
import importlib.util
import sys
import time
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from types import ModuleType

from mixloom.cache.keys import digest, digest_of
from mixloom.plugin_files import is_fresh
from mixloom.registry import STARTED

_ENGINE = Path(__file__).parent.parent
_NUMERICAL_LIBRARIES = ("numpy", "scipy")
_THIS_PROCESS = time.time_ns()


@cache
def environment() -> dict[str, str]:
    """What every result depends on. The command line and the report compute nothing."""
    files = sorted(f for f in _ENGINE.rglob("*.py") if f.parent.name not in ("cli", "report"))
    engine = digest_of([[digest(file.read_bytes()), _edited_since_import(file)] for file in files])
    return {"mixloom": engine, **{name: _version(name) for name in _NUMERICAL_LIBRARIES}}


def versions() -> dict[str, str]:
    """For the record: the releases in use."""
    names = ("mixloom", *_NUMERICAL_LIBRARIES, "cvxpy", "matplotlib", "joblib")
    return {"python": sys.version.split()[0], **{name: _version(name) for name in names}}


def plugin_digest(module: ModuleType) -> str:
    """Of a plugin's code, its helpers' and its libraries' versions. Comments do not count."""
    if not getattr(module, "__file__", None):
        module = sys.modules[getattr(module, "__module__", type(module).__module__)]
    home = module.__name__.partition(".")[0]
    first = Path(str(module.__file__))
    pending = list(first.parent.rglob("*.py")) if hasattr(module, "__path__") else [first]
    files: dict[Path, str] = {}
    libraries: dict[str, str] = {}
    while pending:
        if (file := pending.pop()) in files:
            continue
        files[file], imports = _read(file.read_bytes())
        if not is_fresh(file):
            files[file] += _edited_since_import(file)
        for level, name in imports:
            top = name.partition(".")[0]
            if level:
                pending += _files_of(file.parents[level - 1], name)
            elif top not in (*sys.stdlib_module_names, "mixloom") and (root := _root_of(top)):
                if top != home and {"site-packages", "dist-packages"} & set(root.parts):
                    libraries[top] = _version(top, root)
                else:
                    pending += _files_of(root, name)
    named = sorted([file.name if file != first else "", text] for file, text in files.items())
    return digest_of([named, sorted(libraries.items())])


@cache
def _read(source: bytes) -> tuple[str, list[tuple[int, str]]]:
    """The digest of a file's syntax tree, and the modules that it may import."""
    try:
        tree = ast.parse(source)
    except (SyntaxError, ValueError):
        return digest(source), []
    imports: list[tuple[int, str]] = []
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            imports += [(0, alias.name) for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            names = (".".join(filter(None, [node.module, alias.name])) for alias in node.names)
            imports += [(node.level, name) for name in names]
    return digest(ast.dump(tree).encode()), imports


def _files_of(root: Path, name: str) -> Iterator[Path]:
    """The source files that importing `name` from the folder `root` runs."""
    for part in name.split("."):
        root = root / part
        yield from (
            file for file in (root / "__init__.py", root.with_suffix(".py")) if file.is_file()
        )


def _root_of(top: str) -> Path | None:
    """The folder from which a top-level module is imported."""
    try:
        spec = importlib.util.find_spec(top)
    except (ImportError, ValueError):
        return None
    places = [*(spec.submodule_search_locations or []), spec.origin] if spec else [None]
    return Path(places[0]).parent if places[0] else None


@cache
def _version(top: str, root: Path | None = None) -> str:
    try:
        return importlib.metadata.version(top)
    except importlib.metadata.PackageNotFoundError:  # as `yaml` comes from PyYAML
        owners = importlib.metadata.packages_distributions().get(top, [])
        versions = " ".join(sorted(map(importlib.metadata.version, owners)))
        sources = _files_of(root or Path(), top)
        return versions or digest_of([digest(file.read_bytes()) for file in sources])


def _edited_since_import(file: Path) -> str:
    """If so, this process may be running older code, and no other may reuse its results."""
    return str(_THIS_PROCESS) if STARTED < file.stat().st_mtime <= time.time() else ""
