"""Facts about source files and libraries: whose they are, what they import, and their digests."""

import ast
import importlib.metadata
import importlib.util
import os
import re
import sys
import sysconfig
import time
from collections.abc import Iterator
from contextlib import suppress
from functools import cache, lru_cache
from pathlib import Path
from typing import Any, NamedTuple

from mixloom.files.digests import digest, digest_of

_ENGINE = Path(__file__).parent.parent
_INSTALL_FOLDERS = re.compile(r"[\\/](site|dist)-packages([\\/]|$)")
_VERSION = re.compile(r"^Version: (\S+)$", re.M)
_NO_CODE = re.compile(r"\.\.|[^/]*-info/")  # scripts and metadata, among a library's files


def _start_of_process() -> float:
    """Where the system does not tell, that of this module's import."""
    with suppress(OSError, AttributeError, ValueError, IndexError):
        ticks = int(Path("/proc/self/stat").read_text().rpartition(")")[2].split()[19])
        age = time.clock_gettime(time.CLOCK_BOOTTIME) - ticks / os.sysconf("SC_CLK_TCK")
        return time.time() - max(age, 0.0)
    return time.time()


STARTED = _start_of_process()


def changed_since_start(file: Path) -> bool:
    """If so, a module that was imported from it earlier may be older than it is."""
    try:
        status = file.stat()
    except OSError:
        return True
    return any(STARTED < moment <= time.time() for moment in (status.st_mtime, status.st_ctime))


@lru_cache(maxsize=2**14)
def is_installed(path: str) -> bool:
    """Whether a path belongs to Python, to a library or to Mixloom, and so not to the user."""
    return bool(_INSTALL_FOLDERS.search(path)) or f"{path}{os.sep}".startswith(_installed_folders())


@cache
def _installed_folders() -> tuple[str, ...]:
    built_in = importlib.util.find_spec("mixloom_plugins")
    folders = [sysconfig.get_path("stdlib"), Path(os.__file__).parent, _ENGINE]
    folders += [Path(os.__file__).parent.with_name("python{}{}.zip".format(*sys.version_info))]
    folders += built_in.submodule_search_locations or [] if built_in else []
    return (*(f"{folder}{os.sep}" for folder in folders), "<")  # as in <frozen os>


class Import(NamedTuple):
    level: int
    name: str
    at_top: bool
    """Whether it runs when the module is imported, and not later in a function."""


class Source(NamedTuple):
    digest: str
    """Of its syntax, so that comments and layout do not count."""
    imports: list[Import]


@cache
def read_source(text: bytes) -> Source:
    try:
        tree = ast.parse(text)
    except (SyntaxError, ValueError):
        return Source(digest(text), [])
    words: list[str] = []
    imports: list[Import] = []
    # ast.dump differs between releases of Python, in the unused fields that it writes.
    pending: list[tuple[Any, bool]] = [(tree, True)]
    while pending:
        node, at_top = pending.pop()
        if isinstance(node, ast.Constant):
            words.append(ascii(node.value))
        elif isinstance(node, ast.AST):
            imports += _imports_in(node, at_top)
            fields = [(name, _kept(node, value)) for name, value in ast.iter_fields(node)]
            fields = [(name, value) for name, value in fields if value not in (None, [], 0)]
            words.append(f"{type(node).__name__}({','.join(name for name, _ in fields)})")
            at_top = at_top and not isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef)
            pending += [(value, at_top) for _, value in fields]
        elif isinstance(node, list):
            words.append(f"[{len(node)}]")
            pending += [(item, at_top) for item in node]
        else:
            words.append(ascii(node))
    return Source(digest_of(words), imports)


def _kept(node: ast.AST, value: Any) -> Any:
    """Some releases leave empty pieces in an f-string."""
    if isinstance(node, ast.JoinedStr):
        return [piece for piece in value if getattr(piece, "value", None) != ""]
    return value


def _imports_in(node: ast.AST, at_top: bool) -> Iterator[Import]:
    if isinstance(node, ast.Import):
        yield from (Import(0, alias.name, at_top) for alias in node.names)
    elif isinstance(node, ast.ImportFrom):
        for alias in node.names:
            yield Import(node.level, ".".join(filter(None, [node.module, alias.name])), at_top)


def is_library(top: str) -> bool:
    """Whether a top-level module's version must be recorded, if it is an installed one."""
    return top not in sys.stdlib_module_names and top not in ("mixloom", "mixloom_plugins")


@cache
def version_of(top: str) -> str:
    """Of the distributions that provide a top-level module; empty if there are none."""
    return " ".join(map(_version, _distributions(top)))


@cache
def versions_behind(top: str) -> str:
    """The same with those that it requires, since they do its work: cvxpy's solvers, say."""
    needs = (line for each in _distributions(top) for line in each.requires or [])
    names = {
        re.split(r"[^\w.-]", line)[0] for line in needs if "extra" not in line.partition(";")[2]
    }
    found = [" ".join(map(_release, _distributions(top))) or _unpackaged_digest(top)]
    for name in sorted(names):
        with suppress(importlib.metadata.PackageNotFoundError):
            found.append(f"{name} {_release_named(name)}")
    return ", ".join(found)


@cache
def _release_named(name: str) -> str:
    return _release(importlib.metadata.distribution(name))


def _version(library: importlib.metadata.Distribution) -> str:
    """Its own `version` parses the whole description, as an e-mail, which takes milliseconds."""
    found = _VERSION.search(library.read_text("METADATA") or "")
    return found[1] if found else f"{library.version}"


def _release(library: importlib.metadata.Distribution) -> str:
    """With a digest of its files, since one's own package is reinstalled at the same version."""
    lines = sorted((library.read_text("RECORD") or "").splitlines())
    files = [line for line in lines if "=" in line and not _NO_CODE.match(line)]
    return f"{_version(library)} ({digest(' '.join(files).encode())[:8]})"


def _distributions(top: str) -> list[importlib.metadata.Distribution]:
    try:
        return [importlib.metadata.distribution(top)]
    except importlib.metadata.PackageNotFoundError:  # as `yaml` comes from PyYAML
        return [importlib.metadata.distribution(name) for name in sorted(_owners().get(top, []))]


_owners = cache(importlib.metadata.packages_distributions)


def _unpackaged_digest(top: str) -> str:
    with suppress(ImportError, ValueError, OSError):
        if (spec := importlib.util.find_spec(top)) and spec.origin:
            return digest(Path(spec.origin).read_bytes())
    return ""
