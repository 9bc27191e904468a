"""Digests of canonical data. Equal values give equal keys, on any machine and in any folder."""

import hashlib
import json
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from mixloom.files.access import pieces_of, walk


def canonical(data: Any) -> bytes:
    return json.dumps(data, separators=(",", ":"), allow_nan=False).encode()


def digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


def digest_of(data: Any) -> str:
    return digest(canonical(data))


def digest_of_pieces(pieces: Iterable[Any]) -> str:
    found = hashlib.sha256()
    for piece in pieces:
        found.update(piece)
    return found.hexdigest()


def file_digest(path: Path) -> str:
    """Of a file's content, or of all the files in a folder."""
    if path.is_dir():
        return digest_of([[f.relative_to(path).as_posix(), file_digest(f)] for f in walk(path)])
    return digest_of_pieces(pieces_of(path))


def digest_or_none(path: Path) -> str | None:
    try:
        return file_digest(path)
    except OSError:
        return None
