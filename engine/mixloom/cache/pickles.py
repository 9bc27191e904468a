"""joblib's pickles, for the results of steps that are marked `pickled`.

A pickle names each class by its module, and Mixloom's classes move between releases. One that is
not where it was is looked for by its name, in the engine or in the plugin that had it.

This imports joblib, which is slow, so import it only when there is a pickle to read or write.
"""

import importlib
import io
import re
import sys
from typing import Any

import joblib
from joblib.numpy_pickle import NumpyUnpickler

from mixloom.errors import StorageError

_OUR_PACKAGE = re.compile(r"(mixloom|mixloom_plugins\.\w+)(?=\.|$)")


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
            if not (package := _OUR_PACKAGE.match(module)):
                raise
        return _defined_in(package[0], name)


def _defined_in(package: str, name: str) -> Any:
    importlib.import_module(package)
    found = [
        thing
        for place, module in list(sys.modules.items())
        if f"{place}.".startswith(f"{package}.")
        and getattr(thing := vars(module).get(name), "__module__", None) == place
    ]
    if len(found) != 1:
        raise StorageError(f"a cached pickle needs the {name} of another release. Run its step.")
    return found[0]
