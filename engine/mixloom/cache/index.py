"""A text for each key, kept by `joblib.Memory`. An entry that is damaged in any way is a miss."""

import hashlib
import logging
import pickle
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cached_property
from pathlib import Path
from typing import Any

from mixloom.errors import StorageError, ignoring_warnings


# The one function that joblib caches. Editing it would make joblib empty every user's index.
def receipt_for(key: str, text: str | None) -> str:
    if text is None:
        raise KeyError(key)
    return text


class Index:
    def __init__(self, root: Path) -> None:
        self._folder = root / "index"

    def texts_for(self, key: str) -> Iterator[str]:
        """From its file; and then, in case that is not the place, from joblib itself."""
        with suppress(Exception):
            yield pickle.loads(self._file_for(key).read_bytes())
        if self._folder.is_dir():
            cached = self._cached
            with suppress(Exception):
                with _quietly():
                    text = cached(key, None)
                yield text

    def put(self, key: str, text: str) -> bool:
        """Whether it was written. joblib itself keeps quiet about that."""
        cached = self._cached
        with suppress(OSError), _quietly():
            try:
                cached.check_call_in_cache(key, None)
            except (ValueError, SyntaxError):  # joblib's own record of the function is damaged
                cached.clear(warn=False)
            cached.call(key, text)
        with suppress(Exception), _quietly():
            return bool(cached.check_call_in_cache(key, None))
        return False

    @cached_property
    def _cached(self) -> Any:
        import joblib  # slow to import

        try:
            with _quietly():
                cached = joblib.Memory(self._folder, verbose=0).cache(receipt_for, ignore=["text"])
                # If joblib has yet to record the function there, its first look-up is a miss.
                with suppress(Exception):
                    cached.check_call_in_cache("", None)
        except OSError as error:
            cache = self._folder.parent.parent
            raise StorageError(f"the cache {cache} cannot be opened: {error.strerror}.") from error
        return cached

    def _file_for(self, key: str) -> Path:
        """Where joblib keeps the call, so that a cached run need not import it.

        It names a call's folder by the MD5 of the pickled arguments.
        """
        dict_with_key, text_of_64 = b"\x80\x03}q\x00X\x03\x00\x00\x00key", b"X@\x00\x00\x00"
        arguments = dict_with_key + text_of_64 + key.encode() + b"s."  # {"key": key}, in protocol 3
        call = hashlib.md5(arguments, usedforsecurity=False).hexdigest()
        return Path(f"{self._folder}/mixloom/cache/index/receipt_for/{call}/output.pkl")


@contextmanager
def _quietly() -> Iterator[None]:
    """joblib reports a damaged entry with a traceback."""
    level = logging.root.manager.disable
    logging.disable(logging.WARNING)
    try:
        with ignoring_warnings():
            yield
    finally:
        logging.disable(level)
