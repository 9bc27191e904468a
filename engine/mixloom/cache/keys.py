"""Digests of canonical data. Equal values give equal keys, on any machine and in any folder."""

import hashlib
import json
from pathlib import Path
from typing import Any


def canonical(data: Any) -> bytes:
    return json.dumps(data, separators=(",", ":"), allow_nan=False).encode()


def digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


def digest_of(data: Any) -> str:
    return digest(canonical(data))


def file_digest(path: Path) -> str:
    """Of a file's content, or of all the files in a folder."""
    if path.is_dir():
        files = sorted(each for each in path.rglob("*") if each.is_file())
        return digest_of([[each.relative_to(path).as_posix(), file_digest(each)] for each in files])
    found = hashlib.sha256()
    with path.open("rb", buffering=0) as file:
        while chunk := file.read(2**16):
            found.update(chunk)
    return found.hexdigest()
