"""What is kept of an error in a step."""

import traceback
from dataclasses import dataclass
from pathlib import Path

from mixloom.errors import MixloomError
from mixloom.tracking.code import is_installed


@dataclass(frozen=True)
class Failure:
    message: str
    traceback: str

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
