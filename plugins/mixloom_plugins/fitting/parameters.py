"""Which parameters of a family are fitted, and the range of each.

A family only tests values, and scipy's declare no ranges. So all of this is found by trying values.
"""

import itertools
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from mixloom import Family
from mixloom.kit import Array, Batch, Chart, ModelError, suggest

_USUAL_SHAPES = (1.5, 0.5, 3.0, 1.0, 10.0)  # combined until the family accepts them
_MOST_COMBINATIONS = 1000  # enough for every combination of four shapes
_NUDGE = 1e-5  # a relative change of a shape, which shows whether an end moves with it

# A shape's range runs between two of these ends. There is a probe between each pair of neighbours.
_ENDS = np.array([-np.inf, -1.0, 0.0, 0.5, 1.0, 2.0, np.inf, np.inf])
_PROBES = np.array([-1e3, -0.5, 0.25, 0.75, 1.5, 2.5, 1e3])


def refuse_unknown(names: Iterable[str], family: Family, where: str, *others: str) -> None:
    """`others` are further arguments that the user may have meant."""
    if unknown := [name for name in names if name not in family.parameters]:
        hint = suggest(unknown[0], [*family.parameters, *others])
        raise ModelError(f"{where}: {family.name} has no parameter {unknown[0]!r}.{hint}")


def usual_member(family: Family, fixed: Mapping[str, float]) -> Batch:
    """One with the `fixed` shapes and ordinary other ones, a location of 0 and a scale of 1."""
    free = [name for name in family.shapes if name not in fixed]
    combinations = itertools.product(_USUAL_SHAPES, repeat=len(free))
    for shapes in itertools.islice(combinations, _MOST_COMBINATIONS):
        values = {"loc": 0.0, "scale": 1.0, **dict(zip(free, shapes, strict=True)), **fixed}
        member = batch_of(family, values)
        if member.valid()[0]:
            return member.standard_members()
    member.check()  # says what is wrong
    return member


def batch_of(family: Family, values: Mapping[str, Array | float]) -> Batch:
    """Members from their parameters by name. They need not be valid."""
    return Batch(family, [np.asarray(values[name]) for name in family.parameters])


def parameters_of(members: Batch) -> dict[str, Array]:
    return dict(zip(members.family.parameters, members.values, strict=True))


def firm_ends(usual: Batch, fixed: Mapping[str, float]) -> Array:
    """The ends of the standard support, or infinity for one that moves with a free shape."""
    free = [name not in fixed for name in usual.family.shapes]
    shapes = [value * (1 + _NUDGE * own) for value, own in zip(usual.theta, free, strict=True)]
    ends, moved = (np.hstack(usual.family.support(*each)) for each in (usual.theta, shapes))
    return np.where(ends == moved, ends, [-np.inf, np.inf])


def held_by_default(family: Family, ends: Array) -> dict[str, float]:
    """A family whose support has an end keeps its usual place, as in a textbook."""
    lower, upper = np.isfinite(ends)
    if family.discrete or lower != upper:
        return {"loc": 0.0}
    return {"loc": 0.0, "scale": 1.0} if lower and family.shapes else {}


def charts_of(free: Sequence[str], usual: Batch, centre: float, width: float) -> list[Chart]:
    """A map to the line for each. A location is measured from `centre`, in units of `width`."""
    own = {"loc": Chart(-np.inf, np.inf, centre, width), "scale": Chart(0.0, np.inf)}
    return [own.get(name) or _chart_of_a_shape(name, usual, free) for name in free]


def _chart_of_a_shape(name: str, usual: Batch, free: Sequence[str]) -> Chart:
    """One shape may limit another, so each other one that is free is varied too."""
    others = [each for each in free if each in usual.family.shapes and each != name]
    is_allowed = np.zeros(_PROBES.size, bool)
    for changed in [{}, *({other: _PROBES.repeat(_PROBES.size)} for other in others)]:
        values = parameters_of(usual) | changed | {name: np.tile(_PROBES, _PROBES.size)}
        is_valid = batch_of(usual.family, values).valid()
        is_allowed |= is_valid.reshape(-1, _PROBES.size).any(axis=0)
    allowed = np.flatnonzero(is_allowed)
    if not (_PROBES[allowed] % 1).any():
        raise ModelError(f"{name} is a whole number, so it cannot be fitted. Give it in `fixed`.")
    return Chart(_ENDS[allowed[0]], _ENDS[allowed[-1] + 1])
