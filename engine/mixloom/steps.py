"""A step is a plain function. Its signature and docstring give its schema and its help."""

import contextlib
import functools
import inspect
import re
import types
import typing
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields, is_dataclass
from enum import Enum, auto
from pathlib import Path, PurePath
from typing import Annotated, Any, Literal, TypeVar, get_args, get_origin

import numpy as np
import pydantic
from numpy.typing import ArrayLike

from mixloom.distributions.base import Distribution
from mixloom.errors import MixloomError, ModelError, PluginError, shorten, suggest
from mixloom.models import distribution
from mixloom.numerics.arrays import as_numbers
from mixloom.registry import active_registry
from mixloom.table import Table

_Function = TypeVar("_Function", bound=Callable[..., Any])
_ARRAY_LIKE = set(get_args(getattr(ArrayLike, "__value__", ArrayLike))) | {ArrayLike}


def declares_fields(peek: Callable[..., list[str]]) -> Callable[[_Function], _Function]:
    """`peek` takes the step's arguments and cheaply names its result's fields, for `check`."""

    def mark(function: _Function) -> _Function:
        setattr(function, "_peek", peek)  # noqa: B010
        return function

    return mark


def gathers(function: _Function) -> _Function:
    """Run once for a whole sweep. Each argument is a list of (matrix values, value) pairs."""
    setattr(function, "_gathers", True)  # noqa: B010
    return function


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
        if any(_is(each, PurePath) for each in choices):
            return Sort.PATH
        texts = [_is_text(each) for each in choices if each is not bool]
        return Sort.TEXT if texts and all(texts) else Sort.OTHER

    @property
    def type_text(self) -> str:
        choices = [each for each in self._choices if each is not type(None)]
        if self.sort in (Sort.OTHER, Sort.TEXT):
            return " or ".join(map(_type_text, choices))
        others = [
            _type_text(each) for each in choices if get_origin(each) is Literal or each is Table
        ]
        return " or ".join([self.sort.name.lower().replace("_", " "), *others])

    @property
    def default_text(self) -> str:
        return (
            str(self.default).lower()
            if isinstance(self.default, bool | None)
            else str(self.default)
        )

    @property
    def schema(self) -> dict[str, Any]:
        """JSON Schema for the argument in a workflow file, where text may be an expression."""
        described = {"description": self.description or self.type_text}
        if self.sort is Sort.PATH:
            return described | {"type": ["string", "null"]}
        if self.sort in (Sort.TEXT, Sort.OTHER) and self._adapter is not None:
            with contextlib.suppress(pydantic.PydanticUserError):
                if "$defs" not in (own := self._adapter.json_schema()):
                    other = {"pattern": r"\$\{"} if self.sort is Sort.TEXT else {}
                    return described | {"anyOf": [own, {"type": "string", **other}]}
        return described

    def word(self, text: str) -> str | None:
        """The keyword, among those that the parameter takes, that the text spells."""
        words = (
            word for each in self._choices if get_origin(each) is Literal for word in get_args(each)
        )
        spelt = text.strip().replace("-", "").casefold()
        return next(
            (word for word in words if isinstance(word, str) and word.casefold() == spelt), None
        )

    def convert(self, value: Any) -> Any:
        """The value as the function expects it, so that equal arguments look the same."""
        if value is None and (self.default is None or type(None) in self._choices):
            return None
        if Table in self._choices and (isinstance(value, Mapping) or hasattr(value, "columns")):
            names = value if isinstance(value, Mapping) else value.columns
            return (
                value if isinstance(value, Table) else Table({name: value[name] for name in names})
            )
        if isinstance(value, str) and (word := self.word(value)):
            return word
        if isinstance(value, str) and self.sort is Sort.TEXT and bool in self._choices:
            value = {"true": True, "false": False}.get(value.lower(), value)
        if (
            len(self._choices) == 1
            and is_dataclass(kind := self._choices[0])
            and hasattr(kind, "_stored_as")
        ):
            if type(value) is not kind:
                raise ModelError(
                    f"expected a {kind._stored_as} result, not a {type(value).__name__}."
                )
            return value
        sort = self.sort
        if isinstance(value, bool) and bool in self._choices and sort is Sort.OTHER:
            return value
        if sort is Sort.MODEL_OR_NUMBERS:
            is_model = isinstance(value, str) or hasattr(type(value), "cdf")
            sort = Sort.MODEL if is_model else Sort.NUMBERS
        if sort is Sort.MODEL:
            return distribution(value)
        if sort is Sort.NUMBERS:
            return as_numbers(value, "the values")[()]
        if self._adapter is None:
            return value
        plain = np.asarray(value).tolist() if hasattr(value, "__array__") else value
        try:
            if (
                isinstance(plain, bool)
                and {int, float} & set(self._choices)
                and bool not in self._choices
            ):
                raise ModelError(f"expected a number, not {plain}.")
            return self._adapter.validate_python(plain)
        except pydantic.ValidationError as error:
            reason = error.errors()[0]["msg"].replace("Input should", "must")
            raise ModelError(f"{reason}, not {shorten(repr(plain), 40)}.") from None

    @functools.cached_property
    def _adapter(self) -> Any:
        if Any in self._choices or object in self._choices:
            return None
        records = [each for each in self._choices if is_dataclass(each)]
        config = None if records else pydantic.ConfigDict(arbitrary_types_allowed=True)
        try:
            return pydantic.TypeAdapter(self.annotation, config=config)
        except pydantic.PydanticUserError:
            return None


class Step:
    def __init__(self, name: str, function: Callable[..., Any], plugin: str) -> None:
        self.name, self.function, self.plugin = name, function, plugin
        self._signature = inspect.signature(function)
        try:
            hints = typing.get_type_hints(function, include_extras=True)
        except (NameError, TypeError) as error:
            raise PluginError(f"step {name}: its annotations cannot be read: {error}.") from error
        self.gathers = getattr(function, "_gathers", False)
        self.returns = hints.get("return", Any)
        self.description, _, listed = (inspect.getdoc(function) or "").partition("\n\nArgs:\n")
        notes = dict(re.findall(r"^    (\w+): (.*(?:\n        .*)*)", listed, re.MULTILINE))
        self.parameters: dict[str, Parameter] = {}
        self.extra: Parameter | None = None
        for key, given in self._signature.parameters.items():
            note = " ".join(notes.get(key, "").split())
            parameter = Parameter(key, hints.get(key, Any), given.default, note)
            if given.kind is given.VAR_KEYWORD:
                self.extra = parameter
            elif given.kind is not given.VAR_POSITIONAL:
                self.parameters[key] = parameter

    @property
    def summary(self) -> str:
        return self.description.partition("\n")[0]

    def parameter(self, name: str) -> Parameter:
        if found := self.parameters.get(name, self.extra):
            return found
        raise ModelError(f"{self.name} has no argument {name!r}.{suggest(name, self.parameters)}")

    def result_fields(self, arguments: dict[str, Any] | None) -> list[str] | None:
        """The fields that the result will have, if they can be known without running."""
        if is_dataclass(self.returns):
            return [field.name for field in fields(self.returns)]
        peek = getattr(self.function, "_peek", None)
        return None if peek is None or arguments is None else list(peek(**arguments))

    def for_python(self) -> Callable[..., Any]:
        """The function, with its arguments checked as a workflow would check them."""

        @functools.wraps(self.function)
        def checked(*positional: Any, **named: Any) -> Any:
            given = dict(zip(self.parameters, positional, strict=False)) | named
            parameters = {name: self.parameter(name) for name in given}
            try:
                self._signature.bind(*positional, **named)
            except TypeError as error:
                raise ModelError(f"{self.name}: {error}.") from None
            for name, value in given.items():
                try:
                    given[name] = parameters[name].convert(value)
                except MixloomError as error:
                    raise type(error)(f"{self.name}: {name}: {error}") from None
            return self.function(**given)

        return checked


_described = functools.lru_cache(maxsize=1024)(Step)


def find_step(name: str) -> Step:
    registry = active_registry()
    if name not in registry.steps:
        raise ModelError(f"unknown step {name!r}.{suggest(name, registry.steps)}")
    return _described(name, registry.step(name), registry.steps[name].plugin)


def strategies() -> dict[str, Callable[..., Any]]:
    """Every registered strategy. A cached step that asks for them reruns when a plugin is added."""
    registry = active_registry()
    registry.note_use_of_all()
    names = sorted(name for name, entry in registry.steps.items() if entry.kind == "strategies")
    return {name: find_step(name).for_python() for name in names}


def _alternatives(annotation: Any) -> list[Any]:
    if get_origin(annotation) is Annotated:
        return _alternatives(get_args(annotation)[0])
    if get_origin(annotation) in (typing.Union, types.UnionType):
        return [each for part in get_args(annotation) for each in _alternatives(part)]
    return [annotation]


def _is(annotation: Any, cls: type) -> bool:
    return isinstance(annotation, type) and issubclass(annotation, cls)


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
