"""Reading text as people save it, and writing files that are never seen half-written."""

import codecs
import os
import re
import time
import uuid
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from mixloom.errors import ModelError

_PIECE = 2**18  # bytes at a time
_REFUSES_WHILE_OPEN = os.name == "nt"
_PAUSES = (0.01, 0.03, 0.1, 0.3, 1.0, 2.0)  # seconds
_UNREADABLE = "\ufffd"


def decode(data: bytes, name: str = "") -> str:
    """Text in whichever encoding it was saved. `name` is that of its file, for an error."""
    declared = _unicode_encoding(data)
    try:
        return data.decode(declared or "utf-8")
    except UnicodeDecodeError:
        _refuse_stray_bytes([data], declared, name)
        if (guess := _code_page(data)) != "cp1252" and name:
            message = f"{name} is not Unicode, and was read as {guess}. Save it as UTF-8."
            warnings.warn(message, stacklevel=1)
        return data.decode(guess, errors="replace")


def write_atomically(path: Path, data: bytes | Iterable[bytes], *, durable: bool = True) -> None:
    """`data` may come in pieces."""
    with replacing(path, durable=durable) as file:
        for piece in [data] if isinstance(data, bytes) else data:
            file.write(piece)


@contextmanager
def replacing(path: Path, *, durable: bool) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` once it is whole.

    Unless `durable`, a power cut may lose the file; that is fine if it can be made again.
    """
    path.parent.mkdir(parents=True, exist_ok=True)
    scratch = path.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with scratch.open("wb") as file:
            yield file
            if durable:
                file.flush()
                os.fsync(file.fileno())
        _replace(scratch, path)
    finally:
        scratch.unlink(missing_ok=True)


def _replace(new: Path, old: Path) -> None:
    """Windows refuses while a reader or a virus scanner has the old file open."""
    for pause in _PAUSES if _REFUSES_WHILE_OPEN else ():
        with suppress(PermissionError):
            new.replace(old)
            return
        time.sleep(pause)
    new.replace(old)


def remove_leftovers(folder: Path) -> None:
    """The unfinished files of a process that was killed. No other may be writing there."""
    for path in folder.glob(".*.tmp"):
        if re.fullmatch(r"\.[0-9a-f]{32}\.tmp", path.name):
            path.unlink(missing_ok=True)


def pieces_of(path: Path) -> Iterator[bytes]:
    with path.open("rb", buffering=0) as file:
        while piece := file.read(_PIECE):
            yield piece


def encoding_of(path: Path) -> str:
    """What a byte-order mark declares; else UTF-8 if it fits; else the likeliest code page."""
    declared = _unicode_encoding(next(pieces_of(path), b""))
    decoder = codecs.getincrementaldecoder(declared or "utf-8")()
    try:
        for piece in pieces_of(path):
            decoder.decode(piece)
        decoder.decode(b"", final=True)
    except UnicodeDecodeError as error:
        _refuse_stray_bytes(pieces_of(path), declared, path.name)
        found = _code_page(error.object)
        message = (
            f"{path.name} is not Unicode, and was read as {found}. If its text looks wrong, "
            "give the option `encoding`."
        )
        warnings.warn(message, stacklevel=1)
        return found
    return declared or "utf-8"


def _refuse_stray_bytes(pieces: Iterable[bytes], declared: str | None, name: str) -> None:
    """In a code page, few bytes form UTF-8 by chance. So if most do, the rest are damage."""
    sound, stray, line, first_line = 0, 0, 1, 0
    for text in codecs.iterdecode(pieces, declared or "utf-8", errors="replace"):
        if not first_line and _UNREADABLE in text:
            first_line = line + text.count("\n", 0, text.index(_UNREADABLE))
        stray += text.count(_UNREADABLE)
        sound += len(text) - len(text.encode("ascii", "ignore")) - text.count(_UNREADABLE)
        line += text.count("\n")
    if declared or sound >= stray:
        place = f"{name}:{first_line}" if name else f"line {first_line}"
        encoding = (declared or "utf-8").removesuffix("-sig").upper()
        raise ModelError(
            f"{place}: this line has a byte that is not {encoding}, "
            "unlike the rest of the file. Retype its special characters."
        )


def _unicode_encoding(data: bytes) -> str | None:
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if data.startswith(codecs.BOM_UTF8):
        return "utf-8-sig"
    even, odd = data[:400:2].count(0), data[1:400:2].count(0)
    if 8 * max(even, odd) <= len(data[:400]):
        return None
    return "utf-16-le" if odd > even else "utf-16-be"


def _code_page(data: bytes) -> str:
    """A few accents say too little to overrule the commonest page; whole foreign words do."""
    import charset_normalizer

    with suppress(UnicodeDecodeError):
        if not re.search(rb"[\x80-\xff]{3}", data):
            data.decode("cp1252")
            return "cp1252"
    lines = [line for line in data.splitlines() if not line.isascii()]
    best = charset_normalizer.from_bytes(b"\n".join(lines[:1000])).best()
    return best.encoding if best else "latin-1"


def walk(folder: Path) -> list[Path]:
    """Every file and empty folder below a folder, in order. Links are followed, but not back up."""
    files: list[Path] = []
    pending: list[tuple[Path, frozenset[Path]]] = [(folder, frozenset())]
    while pending:
        place, above = pending.pop()
        if (real := place.resolve()) not in above:
            entries = list(place.iterdir())
            files += [each for each in entries if each.is_file()]
            files += [place] * (not entries and place != folder)
            pending += [(each, above | {real}) for each in entries if each.is_dir()]
    return sorted(files)


def without_length_limit(path: Path) -> Path:
    """Windows refuses a path of over 260 characters unless it is written in this form."""
    return Path(extended_form(os.path.abspath(path))) if os.name == "nt" else path  # noqa: PTH100


def extended_form(absolute: str) -> str:
    if absolute.startswith("\\\\"):
        return absolute if absolute.startswith("\\\\?\\") else "\\\\?\\UNC" + absolute[1:]
    return "\\\\?\\" + absolute
