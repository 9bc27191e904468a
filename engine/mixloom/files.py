"""Reading text as people save it, and writing files that are never seen half-written."""

import codecs
import os
import re
import uuid
import warnings
from contextlib import suppress
from pathlib import Path


def decode(data: bytes) -> str:
    """Text in whichever encoding it was saved."""
    try:
        return data.decode(_unicode_encoding(data) or "utf-8")
    except UnicodeDecodeError:
        return data.decode(_unicode_encoding(data) or _code_page(data), errors="replace")


def write_atomically(path: Path, data: bytes, *, durable: bool = True) -> None:
    """Unless `durable`, a power cut may lose the file; that is fine if it can be made again."""
    path.parent.mkdir(parents=True, exist_ok=True)
    scratch = path.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with scratch.open("wb") as file:
            file.write(data)
            if durable:
                file.flush()
                os.fsync(file.fileno())
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)


def encoding_of(path: Path) -> str:
    """What a byte-order mark declares; else UTF-8 if it fits; else the likeliest code page."""
    with path.open("rb") as file:
        if found := _unicode_encoding(start := file.read(2**20)):
            return found
        decoder = codecs.getincrementaldecoder("utf-8")()
        try:
            while start:
                decoder.decode(start)
                start = file.read(2**20)
            decoder.decode(b"", final=True)
        except UnicodeDecodeError as error:
            found = _code_page(error.object)
            message = (
                f"{path.name} is not Unicode, and was read as {found}. If its text looks wrong, "
                "give the option `encoding`."
            )
            warnings.warn(message, stacklevel=1)
    return found or "utf-8"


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
