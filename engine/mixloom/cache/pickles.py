"""joblib's pickles, for the results of steps that are marked `pickled`.

This imports joblib, which is slow, so import it only when there is a pickle to read or write.
"""

import io
from typing import Any

import joblib
from joblib.numpy_pickle import NumpyUnpickler

from mixloom.errors import StorageError
from mixloom.former_modules import moved_from


def pickle_of(value: Any) -> memoryview:
    written = io.BytesIO()
    try:
        joblib.dump(value, written)
    except Exception as error:
        raise StorageError(f"this {type(value).__name__} cannot be pickled: {error}") from error
    return written.getbuffer()


def unpickled(data: bytes) -> Any:
    return _Unpickler("", io.BytesIO(data), ensure_native_byte_order=True).load()


class _Unpickler(NumpyUnpickler):  # type: ignore[misc]
    def find_class(self, module: str, name: str) -> Any:
        try:
            return super().find_class(module, name)
        except (ImportError, AttributeError):
            if module.partition(".")[0] not in ("mixloom", "mixloom_plugins"):
                raise
        try:
            return moved_from(module, name)
        except AttributeError:
            message = f"a cached pickle needs the {name} of another release. Run its step."
            raise StorageError(message) from None
