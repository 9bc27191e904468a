"""Recording the files that some code opens and the folders that it lists, by an audit hook.

A footprint maps each such thing to its state at the time, such as a file's digest. It is current as
long as each still has that state. Installed libraries count by their versions, not by their files.
"""

import glob
import importlib.machinery
import importlib.util
import inspect
import os
import re
import sys
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from types import FrameType
from typing import Any
from weakref import WeakSet

from mixloom.files.access import walk
from mixloom.files.digests import digest_of, file_digest
from mixloom.tracking.code import is_installed, read_source, versions_behind

Footprint = dict[str, str]
"""A key is a kind, a colon and a name, such as "file:data.csv"."""

PATH_KINDS = ("file", "code", "folder", "matches", "link", "importable")

UNSETTLED = "changed while in use"
"""A state that nothing ever has, so that a footprint with it is never current."""

_MISSING = "missing"
_SYSTEM_FOLDERS = ("/proc/", "/sys/")
_SETTLED = 2.0  # seconds; a file that changed more recently could change again within its timestamp
_LISTINGS, _PATTERNS = ("os.listdir", "os.scandir"), ("glob.glob/2", "pathlib.Path.glob")
_EVENTS = {"open", "os.mkdir", "os.rename", *_LISTINGS, *_PATTERNS}
_NOUNS = {
    "outcome": "the outcome of",
    "library": "the version of",
    "module": "the presence of the module",
    "importable": "the presence of the module",
    "link": "the target of the link",
    "folder": "the list of files in",
    "matches": "the list of files that match",
}


@dataclass
class Surroundings:
    """What a recording shares with those inside it. All paths are real ones."""

    known: list[str] = field(default_factory=list)
    """Files and folders that do not count: those declared, and those that the code overwrites."""
    made: list[str] = field(default_factory=list)
    """Those that were not there before. Next time they may be read as the user has left them."""
    before_writing: Callable[[str], None] = lambda path: None


class Recording:
    def __init__(self, surroundings: Surroundings) -> None:
        self.footprint: Footprint = {}
        self.surroundings = surroundings
        self.of_own_making: set[str] = set()
        self.stamps: dict[str, tuple[str, list[tuple[int, ...]]]] = {}
        """For each file that it read: its real path, and its stamp before that."""
        self.outer_module = _module_running()
        self.folder = os.path.realpath(".")
        self.other_threads = {*threading.enumerate()} - {threading.current_thread(), *_own_threads}

    def add(self, footprint: Mapping[str, str]) -> None:
        for key, state in footprint.items():
            self.footprint.setdefault(key, state)


class _Busy(threading.local):
    now = False


_recordings: list[Recording] = []
_own_threads: WeakSet[threading.Thread] = WeakSet()  # such as a pool that an earlier step started
_busy = _Busy()
_digests: dict[tuple[str, bool], tuple[tuple[int, ...], str]] = {}


def current_recording() -> Recording | None:
    """Threads that were running before it began, such as a cluster's own, are no part of it."""
    if not _recordings or _busy.now or threading.current_thread() in _recordings[0].other_threads:
        return None
    return _recordings[-1]


@contextmanager
def recorded(surroundings: Surroundings | None = None) -> Iterator[Recording]:
    """What is read meanwhile goes to this recording alone, and to none around it."""
    _install_hook()
    outer = _recordings[-1].surroundings if _recordings else Surroundings()
    _recordings.append(recording := Recording(surroundings or outer))
    try:
        yield recording
    finally:
        _recordings.remove(recording)
        _own_threads.update(
            {*threading.enumerate()} - recording.other_threads - {threading.current_thread()}
        )
        own = recording.surroundings.known + recording.surroundings.made
        for key, (real, stamp) in recording.stamps.items():
            if stamp_of(Path(real)) != stamp and not _is_within(real, own):
                recording.footprint[key] = UNSETTLED
        left = {key: state_of(key) for key in recording.of_own_making}
        recording.add({key: state for key, state in left.items() if state != _MISSING})


@contextmanager
def unrecorded() -> Iterator[None]:
    before, _busy.now = _busy.now, True
    try:
        yield
    finally:
        _busy.now = before


def state_of(key: str) -> str:
    kind, _, name = key.partition(":")
    if kind == "library":
        return versions_behind(name)
    if kind == "outcome":
        return _MISSING
    with unrecorded(), suppress(OSError):
        if kind == "module":
            return (
                _MISSING
                if name not in sys.modules and importlib.util.find_spec(name) is None
                else "found"
            )
        if kind == "link":
            return str(Path(name).readlink())
        if kind == "importable":
            endings = ("", *importlib.machinery.all_suffixes())
            return "found" if any(Path(name + end).exists() for end in endings) else _MISSING
        if kind == "matches":
            found_files = sorted(glob.glob(name, recursive=True))  # noqa: PTH207
            return digest_of(found_files) if found_files or _has_a_root(name) else _MISSING
        if kind == "folder":
            return digest_of(sorted(set(os.listdir(name)) - {"__pycache__"}))  # noqa: PTH208
        return steady_digest(Path(name), is_code=kind == "code")
    return _MISSING


def steady_digest(path: Path, *, is_code: bool = False) -> str:
    """A file that has not been touched is not read again."""
    key = str(path), is_code
    with unrecorded():
        status = path.stat()
        if _digests.get(key, (None,))[0] == _stamp(status):
            return _digests[key][1]
        found = read_source(path.read_bytes()).digest if is_code else file_digest(path)
    if path.is_file() and time.time() - max(status.st_mtime, status.st_ctime) > _SETTLED:
        _digests[key] = _stamp(status), found
    return found


def stamp_of(path: Path) -> list[tuple[int, ...]]:
    """It changes with any edit of a file, or in a folder, even with one that is undone."""
    with unrecorded(), suppress(OSError):
        inner = walk(path) if path.is_dir() else []
        return [_stamp(path.lstat()), *(_stamp(each.stat()) for each in (path, *inner))]
    return []


def _stamp(status: os.stat_result) -> tuple[int, ...]:
    return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns


def _has_a_root(pattern: str) -> bool:
    return Path(re.split(r"[^/\\]*[*?[]", pattern)[0]).is_dir()


def is_current(footprint: Mapping[str, str]) -> bool:
    return all(state_of(key) == state for key, state in footprint.items())


def is_absolute(key: str) -> bool:
    return Path(key.partition(":")[2]).is_absolute()


def in_words(key: str, *, short: bool = False) -> str:
    kind, _, name = key.partition(":")
    return f"{_NOUNS.get(kind, 'the file')} {Path(name).name if short else name}"


@cache
def _install_hook() -> None:
    """Python never removes one, so it waits until something is to be recorded."""
    sys.addaudithook(_hook)


def _hook(event: str, arguments: tuple[Any, ...]) -> None:
    if event not in _EVENTS or (recording := current_recording()) is None:
        return
    given = arguments[event == "os.rename"]
    if event in _PATTERNS:
        root, pattern = (arguments[2] or "", given) if event == _PATTERNS[0] else arguments
        given = Path(glob.escape(os.fsdecode(root)), os.fsdecode(pattern))
    if isinstance(given, int):  # a file that is open already
        return
    name = os.fsdecode("." if given is None else given)
    is_bytecode = "__pycache__" in name or name.startswith(sys.pycache_prefix or "\0")
    if (
        is_installed(name.removeprefix(sys.pycache_prefix or ""))
        or name.startswith(_SYSTEM_FOLDERS)
        or "\0" in name
    ):
        return
    if event == "open" and name.endswith(".pyc") and not arguments[2] & (os.O_WRONLY | os.O_RDWR):
        if _caller().startswith("<frozen importlib") and is_bytecode:
            # Bytecode is judged by size and whole seconds, so it can be older than its source.
            raise FileNotFoundError(name)
        return
    with unrecorded():
        _note(recording, event, name, arguments)


def _note(recording: Recording, event: str, name: str, arguments: tuple[Any, ...]) -> None:
    real, around = os.path.realpath(name), recording.surroundings
    if _is_within(real, around.known):
        return
    exists, flags = os.path.exists(real), arguments[2] if event == "open" else 0  # noqa: PTH110
    if event == "os.rename" or flags & os.O_TRUNC or (flags & os.O_CREAT and not exists):
        around.before_writing(real)
        (around.known if exists else around.made).append(real)
    elif event == "os.mkdir":
        around.made += [real] * (not exists)
    elif event == "open" and (flags & os.O_WRONLY or (exists and not Path(real).is_file())):
        return
    elif not _is_housekeeping(recording, listing=event != "open"):
        kind = "folder" if event in _LISTINGS else "matches" if event in _PATTERNS else "file"
        kind = "code" if kind == "file" and name.endswith(".py") else kind
        key = f"{kind}:{name if os.path.realpath('.') == recording.folder else real}"
        if _is_within(real, around.made):
            recording.of_own_making.add(key)
        elif key not in recording.footprint:
            if kind == "file" and exists:
                recording.stamps[key] = real, stamp_of(Path(real))
            recording.footprint[key] = state_of(key)


def note_read(path: Path) -> None:
    """For a file or a folder that may be read where no audit event tells of it."""
    if (recording := current_recording()) is None or (key := f"file:{path}") in recording.footprint:
        return
    with unrecorded():
        around, real = recording.surroundings, os.path.realpath(path)
        if not _is_within(real, around.known + around.made):
            recording.stamps[key] = real, stamp_of(Path(real))
            recording.footprint[key] = state_of(key)


def note_unsettled(what: str) -> None:
    """The result of whatever is being recorded must not be used again."""
    if recording := current_recording():
        recording.add({f"outcome:{what}": UNSETTLED})


def note_link(path: Any) -> None:
    """Resolving a link raises no audit event, and only its target would be seen."""
    if (recording := current_recording()) is None or is_installed(name := os.fsdecode(path)):
        return
    with unrecorded():
        place = Path(os.path.realpath(Path(name).parent), Path(name).name)
        around = recording.surroundings
        if name.startswith(_SYSTEM_FOLDERS) or _is_within(str(place), around.known + around.made):
            return
        key = f"link:{name if os.path.realpath('.') == recording.folder else place}"
        recording.add({key: state_of(key)})


def _is_within(path: str, places: list[str]) -> bool:
    return any(f"{path}{os.sep}".startswith(f"{each}{os.sep}") for each in places)


def _caller() -> str:
    return sys._getframe(2).f_code.co_filename  # noqa: SLF001


def _is_housekeeping(recording: Recording, *, listing: bool) -> bool:
    """Python searching for a module, or a library reading its settings as it is imported."""
    caller = sys._getframe(3)  # noqa: SLF001
    if listing and "importlib" in caller.f_globals.get("__name__", ""):
        return True
    if (module := _module_running()) is None or module is recording.outer_module:
        return False
    return is_installed(file := module.f_code.co_filename) and not file.startswith("<")


def _module_running() -> FrameType | None:
    """The innermost module whose top level is being run."""
    frame = inspect.currentframe()
    while frame and frame.f_code.co_name != "<module>":
        frame = frame.f_back
    return frame
