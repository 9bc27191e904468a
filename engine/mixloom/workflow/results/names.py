"""File names for results, which are valid and distinct on Linux, Windows and macOS."""

import re
import unicodedata
from collections import Counter

from mixloom.files.digests import digest, digest_of

_DEVICES = re.compile(r"con|prn|aux|nul|(com|lpt)[\d¹²³]", re.IGNORECASE)  # reserved on Windows
_LONGEST_KEY = 60
_MOST_BYTES = 200  # file systems allow 255, and a name may yet get a mark that it was edited

Label = tuple[tuple[str, ...], str]
"""The keys that lead to a part of a result, and its file's extension."""


def file_names(task: str, labels: list[Label]) -> list[str]:
    """Names that would be alike, or too long, are told apart by a digest."""
    stem = _file_stem(task)
    plain = [".".join([stem, *map(_safe, keys)]) for keys, _ in labels]
    whole = [name + extension for name, (_, extension) in zip(plain, labels, strict=True)]
    counts = Counter(map(folded, whole))
    for row, (keys, extension) in enumerate(labels):
        if counts[folded(whole[row])] > 1 or len(whole[row].encode()) > _MOST_BYTES:
            start = plain[row].encode()[: _MOST_BYTES - 40].decode(errors="ignore")
            whole[row] = f"{start}-{digest_of([task, keys])[:8]}{extension}"
    return whole


def extension_of(suffixes: list[str]) -> str:
    return "".join(f".{_safe(suffix[1:])[:12]}" for suffix in suffixes[-2:])


def folded(name: str) -> str:
    """As Windows and macOS compare names."""
    return unicodedata.normalize("NFD", name).casefold()


def _safe(key: str) -> str:
    return re.sub(r"[^\w-]", "_", key)[:_LONGEST_KEY]


def _file_stem(name: str) -> str:
    """A matrix's values may be any text, so unless they are plain, a digest keeps them apart."""
    title, _, values = name.partition("[")
    if _DEVICES.fullmatch(name):
        return f"{name}-step"
    if re.fullmatch(r"[a-z0-9_=,.+\]-]{0,80}", values) and len(name) < _MOST_BYTES:
        return name
    safe = re.sub(r"[^A-Za-z0-9_=,+-]+", "_", values[:-1])[:60]
    return f"{title}[{safe}-{digest(name.encode())[:8]}]"
