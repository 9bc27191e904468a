"""Files packed by gzip, bzip2 or xz. They are unpacked to disk, and then read like any other."""

import importlib
import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from mixloom.kit import LimitError, ModelError

_SIGNATURES = {"gzip": rb"\x1f\x8b", "bz2": rb"BZh\d(1AY&SY|\x17rE8P)", "lzma": rb"\xfd7zXZ\0"}
_SUFFIXES = (".gz", ".bz2", ".xz")
_PIECE = 2**20  # bytes at a time
_ALWAYS_ALLOWED = 10**8  # bytes
# Real tables shrink 3 to 30 times; a file made to fill the memory, 1,000 times or more.
_MOST_GROWTH = 200


def inner_suffix(path: Path) -> str:
    """.json for both data.json and data.json.gz."""
    return Path(path.stem if path.suffix.lower() in _SUFFIXES else path.name).suffix.lower()


def check_growth(path: Path, unpacked_size: int) -> None:
    """A small file must not ask for far more memory and time than its size suggests."""
    if unpacked_size > (most := max(_ALWAYS_ALLOWED, _MOST_GROWTH * path.stat().st_size)):
        raise LimitError(
            f"{path.name} unpacks to over {most // 10**6:,} MB, which is over {_MOST_GROWTH} "
            "times its size. If that is right, save the table without compression."
        )


@contextmanager
def unpacked(path: Path) -> Iterator[Path]:
    """The file itself, or its content in a scratch file of the same name."""
    if (module := _module_for(path)) is None:
        yield path
        return
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        with (plain := Path(folder, path.name)).open("wb") as file:
            for piece in _pieces(path, module):
                check_growth(path, file.tell() + len(piece))
                file.write(piece)
        if _module_for(plain):
            raise ModelError(f"{path.name} is compressed twice. Unpack it once.")
        yield plain


def _module_for(path: Path) -> str | None:
    with path.open("rb") as file:
        start = file.read(10)
    return next((name for name, mark in _SIGNATURES.items() if re.match(mark, start)), None)


def _pieces(path: Path, module: str) -> Iterator[bytes]:
    try:
        with importlib.import_module(module).open(path) as file:  # Python may be built without one
            while piece := file.read(_PIECE):
                yield piece
    except Exception as error:  # each module has errors of its own
        raise ModelError(f"{path.name} cannot be unpacked: {error}.") from None
