"""What Mixloom raises, and the one warning it gives."""

import inspect
import threading
import warnings
from collections.abc import Iterable
from typing import Any, cast


class MixloomError(Exception):
    """Something that the user can put right.

    Example:
        >>> try:
        ...     ml.norm(0, -1)
        ... except ml.MixloomError as error:
        ...     print(error)
        norm: scale must be positive and finite, not -1...
    """


class ModelError(MixloomError, ValueError):
    """A model, a query or an argument makes no sense."""


class ExpressionError(ModelError):
    """Text is not a valid expression."""


class NotFoundError(ModelError):
    """The search for a law's bulk has failed."""


class LimitError(MixloomError, ValueError):
    """The input is past a stated limit."""


class PluginError(MixloomError):
    """A plugin cannot be loaded, or registers something unusable."""


class StorageError(MixloomError):
    """A value cannot be written or read back."""


class WorkflowError(MixloomError):
    """A workflow file is invalid, or one of its steps failed."""


class AccuracyWarning(UserWarning):
    """An answer missed its tolerance. The message gives the error reached.

    Example:
        >>> import warnings
        >>> with warnings.catch_warnings(action="error", category=ml.AccuracyWarning):
        ...     tail = ml.t(3).sf(100)  # right to its tolerance, or else an exception
    """


class _Held(threading.local):
    messages: list[str] | None = None


_held = _Held()


class holding_warnings:
    """Collect accuracy warnings instead of giving them, so that a query can give just one."""

    def __enter__(self) -> list[str]:
        self._outer, _held.messages = _held.messages, (messages := list[str]())
        return messages

    def __exit__(self, *_: object) -> None:
        _held.messages = self._outer


class one_warning:
    """Of the accuracy warnings inside it, only the first is given."""

    def __enter__(self) -> None:
        self._holding = holding_warnings()
        self._messages = self._holding.__enter__()

    def __exit__(self, error_type: object, *_: object) -> None:
        self._holding.__exit__()
        if self._messages and error_type is None:
            warn_accuracy(self._messages[0])


class ignoring_warnings:
    """Ignore the warnings of this thread alone.

    `warnings.catch_warnings` swaps the whole process's filters, so two threads can leave them
    changed for good. This adds one filter, with itself as the pattern, and takes it out again.
    """

    def __init__(self, category: type[Warning] = Warning, starting: str = "") -> None:
        self._starting = starting
        self._filter = "ignore", self, category, None, 0

    def __enter__(self) -> None:
        self._thread: int | None = threading.get_ident()
        # From Python 3.14 on, a context may have filters of its own.
        own: Any = getattr(warnings, "_get_filters", None)
        self._filters = cast("list[object]", own() if own else warnings.filters)
        self._filters.insert(0, self._filter)

    def match(self, message: str) -> bool:
        return threading.get_ident() == self._thread and message.startswith(self._starting)

    def __exit__(self, *_: object) -> None:
        self._thread = None
        if self._filter in self._filters:
            self._filters.remove(self._filter)


def warn_accuracy(message: str) -> None:
    """Warn from the first frame outside Mixloom, so that each of the user's lines warns once."""
    if _held.messages is not None:
        _held.messages.append(message)
        return
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_back and frame.f_globals.get("__name__", "").startswith("mixloom"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, AccuracyWarning, stacklevel=level)


def suggest(name: str, known: Iterable[str]) -> str:
    """A sentence to append to 'unknown ...': the nearest known name, or a short list of them."""
    import difflib  # only errors need it

    names = sorted(known)
    folded = {each.casefold(): each for each in names}
    longer = [each for each in reversed(folded) if each.startswith(f"{name.casefold()}_")]
    if nearest := longer or difflib.get_close_matches(name[:100].casefold(), folded, n=1):
        return f" Did you mean {folded[nearest[0]]!r}?"
    return f" Choose from: {', '.join(names)}." if 0 < len(names) <= 12 else ""


def number_text(value: float) -> str:
    """The shortest text that reads back as the same number."""
    return repr(float(value)).removesuffix(".0")


def shorten(text: str, width: int = 80) -> str:
    """The text, cut to fit one line of a message."""
    return text if len(text) <= width else text[: width - 3] + "..."
