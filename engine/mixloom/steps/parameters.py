"""One parameter of a step: what its annotation admits, and how a value is converted to that."""

import contextlib
import functools
import inspect
import os
import types
import typing
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, is_dataclass
from enum import Enum, auto
from pathlib import Path, PurePath
from typing import Annotated, Any, Literal, get_args, get_origin

import numpy as np
from numpy.typing import ArrayLike

from mixloom.datatypes.frames import (
    as_frame_or_series,
    as_lazy,
    is_frame_or_series,
    with_categories,
)
from mixloom.datatypes.storage import stored_name
from mixloom.datatypes.table import Table
from mixloom.distributions.core.base import Distribution
from mixloom.errors import ModelError, shorten
from mixloom.files.texts import flaw_of
from mixloom.models import one_law
from mixloom.numerics.arrays import FlawedColumn, as_numbers, number_in, plain_array
from mixloom.numerics.lazy import computed, is_lazy

_ARRAY_LIKE = set(get_args(getattr(ArrayLike, "__value__", ArrayLike))) | {ArrayLike}


InColumns = Annotated[Any, "an expression in a table's columns"]
"""A step gets its text; or, from a workflow, a pair of the text and the params that it names."""


class Sort(Enum):
    TEXT = auto()
    PATH = auto()
    MODEL = auto()
    NUMBERS = auto()
    MODEL_OR_NUMBERS = auto()
    OTHER = auto()


@dataclass(frozen=True)
class Parameter:
    name: str
    annotation: Any
    default: Any
    description: str

    @property
    def required(self) -> bool:
        return self.default is inspect.Parameter.empty

    @functools.cached_property
    def _choices(self) -> list[Any]:
        return _alternatives(self.annotation)

    @functools.cached_property
    def sort(self) -> Sort:
        choices = [each for each in self._choices if each is not type(None)]
        numbers = any(_is_array(each) for each in choices)
        if any(_is(each, Distribution) for each in choices):
            return Sort.MODEL_OR_NUMBERS if numbers else Sort.MODEL
        if numbers:
            return Sort.NUMBERS
        if any(map(_is_path, choices)) or self.takes_many_paths:
            return Sort.PATH
        texts = [_is_text(each) for each in choices if each is not bool]
        return Sort.TEXT if texts and all(texts) else Sort.OTHER

    @functools.cached_property
    def takes_many_paths(self) -> bool:
        lists = (each for each in self._choices if get_origin(each) in (list, tuple, Sequence))
        items = (_alternatives(get_args(each)[0]) for each in lists if get_args(each))
        return any(_is_path(item) for alternatives in items for item in alternatives)

    @functools.cached_property
    def lazy_class(self) -> type | None:
        """The lazy frame of polars or Dask that it asks for, if any."""
        return next((x for x in self._choices if isinstance(x, type) and is_lazy(x)), None)

    @property
    def _takes_only_lazy(self) -> bool:
        return all(each in (self.lazy_class, type(None)) for each in self._choices)

    @property
    def default_path(self) -> Path | None:
        is_text = self.sort is Sort.PATH and isinstance(self.default, str)
        return Path(self.default) if is_text or isinstance(self.default, PurePath) else None

    @property
    def takes_only_data(self) -> bool:
        """Whether it is annotated as numbers, a table or a file, and cannot be a law."""
        choices = (get_origin(each) or each for each in self._choices if each is not type(None))
        is_data = (x in (Table, list, tuple, Sequence) or is_frame_or_series(x) for x in choices)
        return self.sort in (Sort.NUMBERS, Sort.PATH) or all(is_data)

    @property
    def takes_text(self) -> bool:
        return str in self._choices

    @property
    def _takes_a_number(self) -> bool:
        return any(each in (int, float) or _is_array(each) for each in self._choices)

    @property
    def is_in_columns(self) -> bool:
        return bool(self.annotation == InColumns)

    @property
    def type_text(self) -> str:
        if self.is_in_columns:
            return "expression"
        if self.takes_many_paths:
            return "list of paths"
        choices = [each for each in self._choices if each is not type(None)]
        if self.sort in (Sort.OTHER, Sort.TEXT):
            return " or ".join(map(_type_text, choices))
        others = [
            _type_text(each) for each in choices if get_origin(each) is Literal or each is Table
        ]
        return " or ".join([self.sort.name.lower().replace("_", " "), *others])

    @property
    def default_text(self) -> str:
        text = str(self.default)
        return text.lower() if isinstance(self.default, bool | None) else text

    @property
    def schema(self) -> dict[str, Any]:
        """JSON Schema for the argument in a workflow file, where text may be an expression."""
        described = {"description": self.description or self.type_text}
        if self.sort is Sort.PATH:
            return described | {"type": ["string", "null", *["array"] * self.takes_many_paths]}
        if self.sort in (Sort.TEXT, Sort.OTHER) and self._adapter is not None:
            with contextlib.suppress(_pydantic().PydanticUserError):
                if "$defs" not in (own := self._adapter.json_schema()):
                    other = {"pattern": r"\$\{"} if self.sort is Sort.TEXT else {}
                    return described | {"anyOf": [own, {"type": "string", **other}]}
        return described

    def word(self, text: str) -> str | None:
        """The keyword, among those that the parameter takes, that the text spells."""
        spelt = text.strip().replace("-", "").casefold()
        for choice in self._choices:
            for word in get_args(choice) if get_origin(choice) is Literal else ():
                if isinstance(word, str) and word.casefold() == spelt:
                    return word
        return None

    def convert(self, value: Any) -> Any:
        """The value as the function expects it, so that equal arguments look the same.

        The first rule that fits the annotation and the value decides.
        """
        choices, sort = self._choices, self.sort
        if value is None and (self.default is None or type(None) in choices):
            return None
        if flaw_of(value) and sort not in (Sort.TEXT, Sort.PATH) and self._takes_a_number:
            value = number_in(value)
        # 1. Frames and series of pandas, polars and Dask, where the function asks for those.
        if self.lazy_class and (self._takes_only_lazy or isinstance(value, self.lazy_class)):
            return as_lazy(value, self.lazy_class)
        value = computed(value)
        is_table = isinstance(value, Mapping) or hasattr(value, "columns")
        if own := [each for each in choices if is_frame_or_series(each)]:
            if isinstance(value, tuple(own)):
                return value
            if len(own) == len(set(choices) - {type(None)}) or (is_table and Table not in choices):
                return as_frame_or_series(value, own[0])
        if get_origin(choices[0]) is list and isinstance(value, list):
            kinds = [kind for kind in get_args(choices[0]) if is_frame_or_series(kind)]
            if kinds:
                return [as_frame_or_series(each, kinds[0]) for each in value]
        # 2. A table, or a column of labels in its place.
        if Table in choices and is_table:
            return _as_table(value)
        if Table in choices and (labels := with_categories(value)) is not value:
            return labels
        if Table in choices and sort is Sort.NUMBERS and _is_text_column(value):
            return np.asarray(value, str)
        # 3. A keyword, another step's result, a law or numbers.
        if isinstance(value, str) and (word := self.word(value)):
            return word
        if all(is_dataclass(each) and hasattr(each, "_stored_as") for each in choices):
            return _as_result(value, choices)
        is_model = isinstance(value, str) or hasattr(type(value), "cdf")
        if sort is Sort.MODEL or (sort is Sort.MODEL_OR_NUMBERS and is_model):
            return one_law(value)
        if sort in (Sort.NUMBERS, Sort.MODEL_OR_NUMBERS):
            return as_numbers(value, "the values")[()]
        # 4. The rest is for pydantic.
        if bool in choices and sort is Sort.TEXT and isinstance(value, str):
            value = {"true": True, "false": False}.get(value.lower(), value)
        if bool in choices and sort is Sort.OTHER and isinstance(value, bool):
            return value
        return value if self._adapter is None else self._validated(value)

    def _validated(self, value: Any) -> Any:
        plain = plain_array(value, "the values").tolist() if hasattr(value, "__array__") else value
        wants_number = int in self._choices or float in self._choices
        if isinstance(plain, bool) and wants_number and bool not in self._choices:
            raise ModelError(f"expected a number, not {plain}.")
        try:
            return self._adapter.validate_python(plain)
        except _pydantic().ValidationError as error:
            reason = error.errors()[0]["msg"].replace("Input should", "must")
            reason = reason.replace("less than inf", "a finite number")
            raise ModelError(f"{reason}, not {shorten(repr(plain), 40)}.") from None

    @functools.cached_property
    def _adapter(self) -> Any:
        if Any in self._choices or object in self._choices:
            return None
        has_own_config = any(map(is_dataclass, self._choices))
        config = None if has_own_config else {"arbitrary_types_allowed": True}
        try:
            return _pydantic().TypeAdapter(self.annotation, config=config)
        except _pydantic().PydanticUserError:
            return None


def _pydantic() -> Any:
    import pydantic  # slow to import, and a cached run converts no argument

    return pydantic


def _as_table(value: Any) -> Table:
    names = value if isinstance(value, Mapping) else value.columns
    if isinstance(value, Table):
        return value
    return Table({name: with_categories(value[name]) for name in names})


def _is_text_column(value: Any) -> bool:
    if isinstance(value, str | FlawedColumn) or not hasattr(value, "__len__"):
        return False
    return len(value) > 0 and all(isinstance(cell, str) for cell in value)


def _as_result(value: Any, kinds: list[Any]) -> Any:
    if type(value) not in kinds:
        names = " or ".join(str(stored_name(kind)) for kind in kinds)
        raise ModelError(f"expected a {names} result, not a {type(value).__name__}.")
    return value


def _alternatives(annotation: Any) -> list[Any]:
    if get_origin(annotation) is Annotated:
        return _alternatives(get_args(annotation)[0])
    if get_origin(annotation) in (typing.Union, types.UnionType):
        return [each for part in get_args(annotation) for each in _alternatives(part)]
    return [annotation]


def _is(annotation: Any, cls: type) -> bool:
    return isinstance(annotation, type) and issubclass(annotation, cls)


def _is_path(annotation: Any) -> bool:
    return _is(annotation, PurePath) or (get_origin(annotation) or annotation) is os.PathLike


def _is_array(annotation: Any) -> bool:
    origin = get_origin(annotation) or annotation
    if origin is np.ndarray or getattr(origin, "__name__", "") == "NDArray":
        return True
    return not isinstance(annotation, type) and any(annotation == each for each in _ARRAY_LIKE)


def _is_text(annotation: Any) -> bool:
    if get_origin(annotation) is Literal:
        return all(isinstance(choice, str) for choice in get_args(annotation))
    return annotation is str or (get_origin(annotation) is list and get_args(annotation) == (str,))


def _type_text(annotation: Any) -> str:
    if get_origin(annotation) is Literal:
        return " or ".join(map(str, get_args(annotation)))
    names = {float: "number", int: "whole number", bool: "true or false", str: "text", Path: "path"}
    return names.get(annotation) or getattr(annotation, "__name__", "any").lower()
