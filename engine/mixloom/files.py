"""Reading text as people save it, and writing files that are never seen half-written."""

import codecs
import os
import uuid
from pathlib import Path


def decode(data: bytes) -> str:
    """UTF-8, or whatever a byte-order mark declares. Raises UnicodeDecodeError otherwise."""
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return data.decode("utf-32")
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16")
    return data.decode("utf-8-sig")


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
