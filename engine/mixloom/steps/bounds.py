"""Annotations that bound a step's arguments. pydantic checks them, but is slow to import."""

import math
from typing import Annotated

from annotated_types import Interval

Positive = Annotated[float, Interval(gt=0, lt=math.inf)]
Share = Annotated[float, Interval(ge=0, lt=1)]
Count = Annotated[int, Interval(ge=0)]
