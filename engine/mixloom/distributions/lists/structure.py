"""A model's structure, read from its sketch: which family it is, and how each name enters.

Each number in the sketch is turned into a graph, as `propagate` has them, so that `analysis` can
follow it. Every answer is a proof or a refusal. With no sketch, nothing is proven.

The *names* are the model's parameters. Its *sketch* is the record of what it does with them.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from mixloom.distributions.core.symbols import PLACE, Queried, Recorded, Sketch, Symbol
from mixloom.distributions.functions.elementary import ELEMENTARY
from mixloom.distributions.graphs import analysis, graph
from mixloom.distributions.graphs.graph import ANYTHING, Input, Node
from mixloom.distributions.graphs.tracing import Traced, as_node
from mixloom.distributions.lists.constructs import ON_NUMBERS
from mixloom.distributions.lists.law_list import as_batch
from mixloom.distributions.parametric.family import Family
from mixloom.errors import ModelError
from mixloom.numerics.arrays import Array

Range = tuple[float, float]
_SWITCHING = {
    *("maximum", "minimum", "fmax", "fmin", "absolute", "fabs", "sign"),
    *("less", "less_equal", "greater", "greater_equal"),
}
_PIECEWISE = _SWITCHING | {
    *("where", "clip", "copysign", "heaviside", "equal", "not_equal"),
    *("floor", "ceil", "rint", "round", "trunc", "remainder", "fmod", "floor_divide"),
}
"""By their names in numpy."""
_ON_ONE_DRAW = {"+", "-", "*", "/", "**", "maximum", "minimum", "clip", "mixture", *ELEMENTARY}
"""Truncation is not among them, since it draws again."""


class Dependence(NamedTuple):
    """One parameter of a family is `fixed[parameter] + slope * name**power`."""

    family: Family
    parameter: str
    power: float
    slope: Array
    fixed: dict[str, Array]
    """Every other parameter, and that one's constant part."""


class _OneFamily(NamedTuple):
    """A model that is a member of one family, with the graph of each parameter."""

    family: Family
    parameters: dict[str, Node]

    def moved_by(self, variable: Input) -> list[str]:
        return [key for key, node in self.parameters.items() if variable in node.inputs]


class Structure:
    """Names go by their place among the model's arguments."""

    def __init__(self, sketch: Sketch | None, symbols: Sequence[Symbol]) -> None:
        self._sketch, self._symbols = sketch, symbols
        self._steps = [] if sketch is None else sketch.steps
        self._inputs = [Input.unknown() for _ in symbols]
        self._constants: dict[Any, Array] = {}
        """An input for each list of numbers in the model."""
        self._monotone: dict[tuple[int, Range], bool] = {}

    def depends_on(self, name: int) -> bool:
        """False only if it surely does not."""
        return self._sketch is None or any(x is self._symbols[name] for x in self._steps)

    @property
    def is_known(self) -> bool:
        return self._sketch is not None

    @cached_property
    def operations(self) -> set[str]:
        """The names of all that it does, such as "mixture" and "exp", inside its compounds too."""
        found: set[str] = set()
        for step in self._steps:
            found.add(operation_of(step) or getattr(step.function, "__name__", ""))
            for template in (each for x in step.operands for each in getattr(x, "templates", [])):
                found |= template.structure.operations
        return found - {""}

    @cached_property
    def turn(self) -> float:
        """The length of the circle, if the model is of angles; and otherwise 0.

        It is of angles if a circular family with a known scale is at most shifted and mixed.
        """
        turns = set(_turns_in(self._sketch))
        return turns.pop() if len(turns) == 1 else 0.0

    def core(self, *, only_sums: bool) -> Sketch | None:
        """The smallest part that holds all the names, if the rest only acts on its draw."""
        law, allowed = self._sketch, {"+", "-"} if only_sums else _ON_ONE_DRAW
        while law is not None and operation_of(law) in allowed:
            moving = [x for x in law.operands if isinstance(x, Recorded)]
            if len(moving) != 1 or not isinstance(moving[0], Sketch):
                break
            law = moving[0]
        return None if law is self._sketch else law

    def may_be_piecewise(self, name: int) -> bool:
        """False only if every number in it is surely a smooth function of the name.

        Such a number is 0 either everywhere or at isolated points, and has no flat stretch.
        """
        return self._sketch is None or id(self._symbols[name]) in self._in_piecewise_steps

    @cached_property
    def _in_piecewise_steps(self) -> set[int]:
        return {id(x) for step in self._steps if _is_piecewise(step) for x in step.inputs}

    def may_shrink_to_a_point(self, name: int) -> bool:
        """Along a whole stretch of the name, where a law's factor or exponent is 0."""
        is_scaled = self._sketch is None or bool(self.operations & {"*", "**"})
        return is_scaled and self.may_be_piecewise(name)

    def switches(self, name: int) -> list[Recorded]:
        """Numbers that pass 0 where the model has a corner or a step in the name."""
        found = []
        for step in (each for each in self._steps if isinstance(each, Symbol)):
            if getattr(step.function, "__name__", "") in _SWITCHING:
                is_binary = len(step.operands) > 1
                found.append(Symbol(np.subtract, step.operands) if is_binary else step.operands[0])
        return [each for each in found if any(x is self._symbols[name] for x in each.inputs)]

    def is_monotone(self, name: int, limits: Range = ANYTHING) -> bool:
        """Whether each number that goes into one of its laws is monotone in the name."""
        limits = _coarse(limits)
        if (name, limits) not in self._monotone:
            self._monotone[name, limits] = self._are_monotone({name: limits})
        return self._monotone[name, limits]

    def is_monotone_in_each(self, limits: Sequence[Range]) -> bool:
        """The same for each name in turn, while the others stay within their limits too."""
        return self._are_monotone(dict(enumerate(limits)))

    def _are_monotone(self, limits: Mapping[int, Range]) -> bool:
        if self._sketch is None:
            return False
        ranges, nodes = self._ranges(limits), self._numbers_in_laws()
        ways = [analysis.direction(x, self._inputs[k], ranges) for x in nodes for k in limits]
        return not np.isnan(ways).any()

    def raises_one_parameter(self, name: int, limits: Mapping[int, Range]) -> bool:
        """Whether it enters just one parameter of one family, which surely rises with it."""
        member, variable = self._as_member(name, limits[name]), self._inputs[name]
        if member is None or len(moved := member.moved_by(variable)) != 1:
            return False
        return analysis.direction(member.parameters[moved[0]], variable, self._ranges(limits)) == 1

    def moved_by(self, name: int, limits: Range = ANYTHING) -> list[str] | None:
        """The parameters that the name enters, if the model is a member of one family."""
        member = self._as_member(name, limits)
        return None if member is None else member.moved_by(self._inputs[name])

    def dependence(
        self, name: int, limits: Range, others: Mapping[int, Any] | None = None, parameter: str = ""
    ) -> Dependence | None:
        """If the model is one family, and the name enters just one parameter, as a power.

        `others` has the values of the other names. With `parameter`, the name may also enter
        further parameters, and those are left out of the result.
        """
        if (member := self._as_member(name, limits)) is None:
            return None
        nodes, moved = member.parameters, member.moved_by(self._inputs[name])
        if not (parameter in moved if parameter else len(moved) == 1):
            return None
        parameter = parameter or moved[0]
        form = analysis.power_form(nodes[parameter], self._inputs[name], is_positive=limits[0] >= 0)
        if form is None:
            return None
        known = self._constants | {self._inputs[k]: x for k, x in (others or {}).items()}
        nodes = nodes | {parameter: form.offset}
        fixed = {
            key: np.atleast_1d(graph.evaluated(node, known))
            for key, node in nodes.items()
            if key == parameter or key not in moved
        }
        slope = np.atleast_1d(graph.evaluated(form.slope, known))
        return Dependence(member.family, parameter, form.power, slope, fixed)

    def _ranges(self, limits: Mapping[int, Range]) -> dict[Input, Range]:
        """Of every input of the graphs. A name without limits may have any value."""
        _ = self._nodes  # which finds the constants
        listed = {each: (x.min(), x.max()) for each, x in self._constants.items()}
        return listed | {each: limits.get(k, ANYTHING) for k, each in enumerate(self._inputs)}

    @cached_property
    def _nodes(self) -> dict[int, Node]:
        """The graph of each number in the sketch."""
        assert self._sketch is not None
        nodes: dict[int, Node] = dict(zip(map(id, self._symbols), self._inputs, strict=True))
        length = self._sketch.length
        for step in self._sketch.steps:
            if isinstance(step, Sketch) or id(step) in nodes:
                continue
            if isinstance(step, Queried):  # a function of which nothing is known
                inputs = tuple(nodes[id(each)] for each in step.inputs)
                nodes[id(step)] = Node("call", inputs, (step.function,))
                continue
            parts = [nodes[id(x)] if isinstance(x, Recorded) else x for x in step.operands]
            if step.function is None:
                node = nodes[id(step)] = Input.unknown()
                self._constants[node] = np.arange(length) if step is PLACE else np.array(ANYTHING)
            elif all(part in self._constants for part in parts if isinstance(part, Node)):
                node = nodes[id(step)] = Input.unknown()
                self._constants[node] = step.function(
                    *(self._constants[x] if isinstance(x, Node) else x for x in parts)
                )
            else:
                nodes[id(step)] = _applied(step, parts)
        return nodes

    def _node(self, operand: Any) -> Node:
        return self._nodes[id(operand)] if isinstance(operand, Recorded) else as_node(operand)

    def _numbers_in_laws(self) -> Iterator[Node]:
        for step in self._steps:
            for operand in step.operands if isinstance(step, Sketch) else ():
                if isinstance(operand, Symbol):
                    node = self._node(operand)
                    # A compound inside it may do anything with the number.
                    is_hidden = operation_of(step) == "compound"
                    yield Node("call", (node,), (None,)) if is_hidden else node

    def _as_member(self, name: int, limits: Range) -> _OneFamily | None:
        if self._sketch is None:
            return None
        return self._member_in(self._sketch, self._ranges({name: limits}))

    def _member_in(self, law: Any, ranges: analysis.Ranges) -> _OneFamily | None:
        """Through any shifts, and any scalings that are surely positive."""
        if not isinstance(law, Sketch):
            if (batch := as_batch(law)) is None:
                return None
            values = (as_node(value.item()) for value in batch.values)
            return _OneFamily(batch.family, dict(zip(batch.family.parameters, values, strict=True)))
        if isinstance(family := law.function, Family):
            values = (self._node(each) for each in law.operands)
            return _OneFamily(family, dict(zip(family.parameters, values, strict=True)))
        numbers = [x for x in law.operands if isinstance(x, Symbol | float | int | np.generic)]
        if (operation := operation_of(law)) not in ("+", "-", "*", "/") or len(numbers) != 1:
            return None
        is_first = numbers[0] is law.operands[1]
        found = self._member_in(law.operands[1 - is_first], ranges)
        if found is None or (operation in ("-", "/") and not is_first):
            return None
        (family, nodes), number = found, Traced(self._node(numbers[0]))
        if operation in ("*", "/") and (
            family.discrete or graph.ranges_of(number.node, ranges)[number.node][0] < 0
        ):
            return None
        combine = ON_NUMBERS[operation]
        moved = ("loc",) if operation in ("+", "-") else ("loc", "scale")
        changed = {key: combine(Traced(nodes[key]), number).node for key in moved}
        return _OneFamily(family, nodes | changed)


def operation_of(step: Recorded) -> str:
    """Its name in the language, such as "+" or "mixture"; empty for a family or a function."""
    first = step.function.args[0] if isinstance(step.function, partial) else ""
    return first if isinstance(first, str) else ""


def _turns_in(law: Any) -> Iterator[float]:
    if not isinstance(law, Sketch):
        return
    if isinstance(family := law.function, Family):
        if family.circular and not isinstance(scale := law.operands[-1], Recorded):
            yield 2 * np.pi * float(scale)
    elif operation_of(law) == "compound":
        yield from _turns_in(law.operands[0].templates[0].sketch)
    elif operation_of(law) in ("+", "-", "mixture"):
        for operand in law.operands:
            yield from _turns_in(operand)


def _is_piecewise(step: Recorded) -> bool:
    if isinstance(step, Sketch):  # a compound, through the formulas inside it
        inner = (each for x in step.operands for each in getattr(x, "templates", []))
        return any(x.structure.may_be_piecewise(k) for x in inner for k in range(len(x.symbols)))
    return isinstance(step, Queried) or getattr(step.function, "__name__", "") in _PIECEWISE


def _applied(step: Recorded, parts: list[Any]) -> Node:
    """What the graph has no rule for is a function of which nothing is known."""
    assert step.function is not None
    if isinstance(step.function, np.ufunc) or step.function is np.where:
        traced: list[Any] = [Traced(x) if isinstance(x, Node) else x for x in parts]
        with suppress(TypeError, ModelError):
            return as_node(step.function(*traced))
    return Node(
        "call", tuple(x if isinstance(x, Node) else as_node(x) for x in parts), (step.function,)
    )


def _coarse(limits: Range) -> Range:
    """Out to the nearest of a few usual ends, so that a proof serves many calls."""
    lower = max(end for end in (-np.inf, 0.0, 1.0) if not end > limits[0])
    return lower, min(end for end in (0.0, 1.0, np.inf) if not end < limits[1])
