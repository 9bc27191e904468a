"""Annotations that bound a step's arguments. pydantic checks them, but is slow to import."""

import math
from typing import Annotated

from annotated_types import Interval

Positive = Annotated[float, Interval(gt=0, lt=math.inf)]
Share = Annotated[float, Interval(ge=0, lt=1)]
Count = Annotated[int, Interval(ge=0)]
Seconds = Annotated[float, Interval(gt=0, le=1e8)]  # the system's timers overflow far beyond

USUAL_TIMEOUT = 3600  # seconds for an outside program, so that one which hangs is no stall
