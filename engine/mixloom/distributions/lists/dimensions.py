"""The physical dimension of each name in a model, read from its sketch.

A *sketch* records the operations that the model does to its names, which are its parameters.

In `norm(A * exp(-t / k), s)`, the exponent must be a pure number, so k is measured in the units of
t. And A and s are measured in those of the observation. Each such rule is a linear equation in the
logarithms of the sizes. A model need not obey them all, so they are solved by least squares.

A constant such as the 60 in `t / 60` changes a size too. It is written as a power of the number e,
which so takes part like one more unit.
"""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from mixloom.distributions.core.symbols import Queried, Recorded, Sketch, Symbol, is_law
from mixloom.distributions.lists.structure import operation_of
from mixloom.distributions.parametric.family import Family
from mixloom.numerics.arrays import Array

Powers = dict[Hashable, float]
"""A product of powers. Its keys are symbols' ids, `_OBSERVATION` and `_E`."""

_OBSERVATION = "observation"
_E = "the number e"
_WEAK = 1e-3  # the weight of a rule that holds only if no other one speaks
_DIGITS = 2  # of a power: weak rules disturb the later ones
_LIKE_THEIR_OPERANDS = {
    *("add", "subtract", "negative", "positive", "absolute", "fabs", "hypot", "remainder"),
    *("maximum", "minimum", "fmax", "fmin", "clip", "+", "-", "truncate"),
}
_COMPARISONS = {"less", "less_equal", "greater", "greater_equal", "equal", "not_equal"}
_POWERS = {"sqrt": 0.5, "cbrt": 1 / 3, "square": 2.0, "reciprocal": -1.0}
_SIGNS = {"multiply": 1.0, "*": 1.0, "divide": -1.0, "/": -1.0}  # of the second operand's power
_LOGARITHMS = {"log", "log2", "log10"}
_AT_A_POINT = {"pdf", "logpdf", "cdf", "logcdf", "sf", "logsf"}


def dimensions(sketch: Sketch, names: Sequence[Symbol], columns: Sequence[Symbol]) -> Array:
    """A row for each name: its powers of the observation, of each column, and last of e."""
    known = [_OBSERVATION, *map(id, columns), _E]
    rules = _Rules(known)
    rules.of_law(sketch, {_OBSERVATION: 1.0})
    keys = [*known, *map(id, names), *(key for _, each in rules.equations for key in each)]
    places = {key: place for place, key in enumerate(dict.fromkeys(keys))}
    matrix = np.zeros((len(rules.equations), len(places)))
    for row, (weight, size) in zip(matrix, rules.equations, strict=True):
        row[[places[key] for key in size]] = weight * np.array(list(size.values()))
    given, unknown = np.split(matrix, [len(known)], axis=1)
    return np.asarray(np.linalg.lstsq(unknown, -given)[0][: len(names)].round(_DIGITS))


class _Rules:
    """Collects the equations. A law is told the size of its values; a number works out its own."""

    def __init__(self, known: list[Any]) -> None:
        self.equations: list[tuple[float, Powers]] = []
        """Each has its weight, and a size that should be 1."""
        self._known = set(known)
        self._sizes: dict[int, tuple[Recorded, Powers]] = {}

    def of_law(self, law: Any, size: Powers) -> None:
        """Add the equations for a law whose values have this size. It may be a number, in a sum."""
        if not isinstance(law, Sketch):
            self._require(law, size)
        elif isinstance(family := law.function, Family):
            for parameter, operand in zip(family.parameters, law.operands, strict=True):
                self._require(operand, size if parameter in ("loc", "scale") else {})
        elif (operation := operation_of(law)) in _LIKE_THEIR_OPERANDS:
            for operand in law.operands:
                self.of_law(operand, size)
        elif operation in ("mixture", "iid_sum"):
            half = len(law.operands) // 2  # the laws come first, and then their weights or count
            for place, operand in enumerate(law.operands):
                self.of_law(operand, size if place < half else {})
        elif operation in _SIGNS:
            first, second = law.operands
            if is_law(first):
                self.of_law(first, _times(size, self._of(second), -_SIGNS[operation]))
            else:
                rest = _times(size, self._of(first), -1)
                self.of_law(second, _times({}, rest, _SIGNS[operation]))
        elif operation == "compound":
            self._of_compound(*law.operands, size=size)
        else:  # a function such as exp
            self._of_pure_numbers(law.operands)

    def _of_pure_numbers(self, operands: Sequence[Any]) -> None:
        for operand in operands:
            if isinstance(operand, Recorded):
                self.of_law(operand, {})

    def _of_compound(self, model: Any, *operands: Any, size: Powers) -> None:
        if all(template.sketch is not None for template in model.templates):
            latents = {name: Symbol() for name in model.parents}
            conditional, laws = model.parts(latents, *operands)
            self.of_law(conditional, size)
            for name, latent in latents.items():
                self.of_law(laws[name], self._of(latent))

    def _require(self, operand: Any, size: Powers) -> None:
        """Add that the operand has this size. A constant only hints, and 0 or infinity suit any."""
        if isinstance(operand, Recorded):
            self.equations.append((1.0, _times(self._of(operand), size, -1)))
        elif is_law(operand) or _is_a_factor(operand):
            self.equations.append((_WEAK, _times(self._of(operand), size, -1)))

    def _of(self, operand: Any) -> Powers:
        """The size of a number, worked out once."""
        if not isinstance(operand, Recorded):
            return {_E: float(np.log(abs(operand)))} if _is_a_factor(operand) else {}
        if id(operand) not in self._sizes:  # the operand is kept, so that no other gets its id
            self._sizes[id(operand)] = operand, self._worked_out(operand)
        return self._sizes[id(operand)][1]

    def _worked_out(self, step: Recorded) -> Powers:
        """The size of a step's result, with the equations that the step imposes on its operands."""
        name, operands = getattr(step.function, "__name__", ""), step.operands
        if step.function is None:
            return {id(step): 1.0}
        if isinstance(step, Queried) and operation_of(step) in _AT_A_POINT:
            self.of_law(operands[0], self._of(operands[1]))
        elif name in _SIGNS:
            return _times(self._of(operands[0]), self._of(operands[1]), _SIGNS[name])
        elif name in _POWERS:
            return _times({}, self._of(operands[0]), _POWERS[name])
        elif name == "power":
            return self._of_a_power(*operands)
        elif name == "subtract" and all(map(_is_a_logarithm, operands)):
            self._in_common([each.operands[0] for each in operands])
        elif name in _LIKE_THEIR_OPERANDS:
            return self._in_common(operands)
        elif name == "where":
            self._of(operands[0])
            return self._in_common(operands[1:])
        elif name in _COMPARISONS:
            self._in_common(operands)
        elif isinstance(step, Queried):  # such as a mean or a quantile
            self.of_law(operands[0], {id(step): 1.0})
        else:
            self._of_pure_numbers(operands)
        # A function such as exp mostly gives a pure number, but it can take on any size.
        self.equations.append((_WEAK, {id(step): 1.0}))
        return {id(step): 1.0}

    def _of_a_power(self, base: Any, exponent: Any) -> Powers:
        self._require(exponent, {})
        if not isinstance(base, Recorded):
            return {}
        if not isinstance(exponent, Recorded):
            return _times({}, self._of(base), exponent)
        if any(id(each) in self._known for each in exponent.inputs):  # as in k**t
            self._require(base, {})
        return self._of(base)  # a fitted exponent is about 1

    def _in_common(self, operands: Sequence[Any]) -> Powers:
        """Require one size of all the operands, and return it: that of the best known."""
        sizes = [self._of(each) for each in operands if isinstance(each, Recorded)]
        size = min(sizes, key=lambda each: len(each.keys() - self._known), default={})
        for operand in operands:
            self._require(operand, size)
        return size


def _times(first: Powers, second: Powers, power: float) -> Powers:
    """first * second**power."""
    return {key: first.get(key, 0.0) + power * second.get(key, 0.0) for key in first | second}


def _is_a_factor(constant: Any) -> bool:
    return isinstance(constant, float | int | np.number) and 0 < abs(float(constant)) < np.inf


def _is_a_logarithm(operand: Any) -> bool:
    return isinstance(operand, Symbol) and getattr(operand.function, "__name__", "") in _LOGARITHMS
