"""What is kept of an error in a step."""

import re
import traceback
from dataclasses import dataclass
from pathlib import Path

from mixloom.errors import MixloomError
from mixloom.tracking.code import is_installed

# By the names of a class and its bases, since each library has its own for the network.
_OF_THE_MACHINE = re.compile(
    "OSError|Memory|Timeout|Connect|Transport|NetworkError|HTTP|Unavailable|OperationalError"
    "|SubprocessError|BrokenExecutor|ProgramError|EOFError"
)
# And by their words, where a library raises a plain RuntimeError.
_SAID_OF_THE_MACHINE = re.compile(
    "out of memory|(cannot|can't|failed to|unable to) allocate|bad_alloc|can't start new thread"
    "|no space left|disk (is )?full|temporarily unavailable|timed out|connection (refused|reset)",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Failure:
    message: str
    traceback: str
    is_a_crash: bool = False
    """Whether the process that ran the step died."""

    @classmethod
    def of(cls, error: BaseException) -> "Failure":
        message = str(error)
        if not isinstance(error, MixloomError):
            frames = traceback.extract_tb(error.__traceback__)
            own = [each for each in frames if not is_installed(each.filename)]
            frame = (own or frames)[-1]  # the user's own line says more than one inside a library
            message = (
                f"{type(error).__name__}: {error} ({Path(frame.filename).name}:{frame.lineno})"
            )
        return cls(message, "".join(traceback.format_exception(error)))


def is_of_the_machine(error: BaseException | None) -> bool:
    """Whether it, or an error that led to it, may not come again: memory, a disk, the network."""
    seen: list[BaseException] = []
    while error is not None and error not in seen:
        if any(_OF_THE_MACHINE.search(each.__name__) for each in type(error).__mro__):
            return True
        if not isinstance(error, MixloomError) and _SAID_OF_THE_MACHINE.search(str(error)):
            return True
        if isinstance(error, BaseExceptionGroup) and any(map(is_of_the_machine, error.exceptions)):
            return True
        seen.append(error)
        error = error.__cause__ or error.__context__
    return False
