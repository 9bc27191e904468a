"""The exact law of a formula, wherever there is a way to it.

Parts that share no input are independent, and combine as laws do. What remains is entangled, and
takes the first of these ways that is open.

1. A quadratic form in normals has a closed form. Some other formulas come apart once rewritten.
2. A formula in one variable is a `curve`.
3. A discrete input with few values gives a mixture over those.
4. A tree of minima and maxima is simple, given the inputs that its branches have `shared`.
5. A formula in up to three inputs is solved for one, and `conditioned` on the others.
6. If just one input is repeated, the law is a compound over it.
"""

from collections.abc import Iterator
from functools import partial, reduce
from typing import cast

import numpy as np

from mixloom.distributions.algebra.sums import combine
from mixloom.distributions.basic.atoms import Atoms
from mixloom.distributions.compounds.compound import Compound
from mixloom.distributions.compounds.hierarchy import Hierarchy
from mixloom.distributions.core.base import Distribution
from mixloom.distributions.functions.derived import derive
from mixloom.distributions.functions.parts import joined
from mixloom.distributions.graphs import graph
from mixloom.distributions.graphs.graph import PIECEWISE, Input, Node
from mixloom.distributions.multivariate.vector import VectorDistribution
from mixloom.distributions.outline import Outline
from mixloom.distributions.propagation import rewriting
from mixloom.distributions.propagation.choices import with_common_terms_outside
from mixloom.distributions.propagation.conditioned import Solved
from mixloom.distributions.propagation.curve import of_one_variable
from mixloom.distributions.propagation.landmarks import Landmarks
from mixloom.distributions.propagation.monotony import is_monotone
from mixloom.distributions.propagation.product_rule import ProductRule
from mixloom.distributions.propagation.shared import of_choices
from mixloom.distributions.propagation.solving import (
    BULK_REACH,
    FAR_REACH,
    FULL_REACH,
    Solver,
    influence,
)
from mixloom.distributions.routes.answers import Query
from mixloom.distributions.routes.router import Route
from mixloom.distributions.tables.table import is_slow
from mixloom.numerics.arrays import TINY

_MOST_VARIABLES = 3  # one is solved for, and the others are integrated
_MOST_CASES = 300  # of a discrete input
_MOST_TRIED = 12  # inputs of a formula that may get a product rule
_MOST_IN_A_RULE = 4  # once its parts have been made into inputs
_SLOW_PENALTY = 10  # so many times more must an input with a slow law matter, to be solved for
_ROOT_PENALTY = 3  # and so many, if that takes a search for a root
_CAN_BE_FLAT = PIECEWISE - {"abs"}


class NoExactForm(Exception):
    pass


def law_of(node: Node) -> Distribution:
    if isinstance(node, Input) and node.law.dim == 1:
        return node.law
    if not node.inputs:
        return Atoms(node.numbers)
    if (image := _linear_form_of_a_vector(node)) is not None:
        return image
    if node.kind in ("input", "call", "coordinate"):
        raise NoExactForm
    if node.kind in ("sum", "product"):
        return _of_sum_or_product(node)
    if sum(len(part.inputs) for part in node.parts) > len(node.inputs):
        return _entangled(node)
    laws = [law_of(part) for part in node.parts]
    if node.kind == "positive":
        return Atoms([0.0, 1.0], [laws[0].cdf(0.0), laws[0].sf(0.0)])
    if node.kind == "zero":
        return Atoms([0.0, 1.0], [1 - laws[0].pmf(0.0), laws[0].pmf(0.0)])
    if node.kind == "where":
        return joined([(1 - laws[0].pmf(0.0), laws[1]), (laws[0].pmf(0.0), laws[2])])
    return derive("**" if node.kind == "power" else node.kind, *laws, *node.numbers)


def _linear_form_of_a_vector(node: Node) -> Distribution | None:
    vector, *others = node.inputs
    *weights, shift = node.numbers if node.kind == "sum" else (1.0, 0.0)
    parts = node.parts if node.kind == "sum" else (node,)
    if others or any(part.kind != "coordinate" for part in parts):
        return None
    row = np.bincount([part.numbers[0] for part in parts], weights, vector.law.dim)
    return cast(VectorDistribution, vector.law).linear_image(row[None], np.array([shift]))


def _of_sum_or_product(node: Node) -> Distribution:
    groups = rewriting.independent_groups(node)
    if len(groups) == 1 and len(node.parts) > 1:
        return _entangled(node)
    join = graph.summed if node.kind == "sum" else graph.multiplied
    pairs = [group[0] if len(group) == 1 else (1.0, join(group)) for group in groups]
    numbers, laws = zip(*((number, law_of(part)) for number, part in pairs), strict=True)
    if node.kind == "sum":
        return combine([*numbers, 1.0], [*laws, node.numbers[-1]])
    return reduce(partial(derive, "*"), map(partial(derive, "**"), laws, numbers))


def _entangled(node: Node) -> Distribution:
    if node.kinds() & {"call", "coordinate"}:
        raise NoExactForm
    if len(node.inputs) > 1:
        if (form := rewriting.as_quadratic_form(node)) is not None:
            return form
        if (simpler := rewriting.factored(node) or with_common_terms_outside(node)) is not None:
            return law_of(simpler)
    node = rewriting.collapsed(node, law_of)
    if len(node.inputs) > _MOST_VARIABLES:
        node = rewriting.collapsed(rewriting.with_normals_merged(node), law_of)
    variables = list(node.inputs)
    if len(variables) == 1:
        if (law := of_one_variable(node, variables[0])) is None:
            raise NoExactForm
        return law
    for each in variables:
        if not each.law.has_density and (atoms := each.law.list_atoms(TINY)).size <= _MOST_CASES:
            cases = zip(each.law.pmf(atoms).tolist(), atoms.tolist(), strict=True)
            return joined((weight, _given(node, each, atom)) for weight, atom in cases if weight)
    if (chosen := of_choices(node, law_of)) is not None:
        return chosen
    is_continuous = not any(each.law.has_atoms for each in variables)
    if is_continuous and len(variables) <= _MOST_VARIABLES and (solver := _best_solver(node)):
        return Solved(solver)
    repeated = [each for each in variables if node.inputs[each] > 1]
    free = [each for each in variables if each not in repeated and not each.law.has_atoms]
    if len(repeated) == 1 and free and not node.kinds() & _CAN_BE_FLAT:
        return _GivenOne(node, repeated[0], free[0])
    raise NoExactForm


class _GivenOne(Compound):
    """A formula that is simple once its one repeated input is given."""

    def __init__(self, node: Node, repeated: Input, free: Input) -> None:
        super().__init__(Hierarchy(partial(_given, node, repeated), repeated.name, repeated.law))
        self._formula_landmarks = Landmarks(node, free)

    def find_outline(self) -> Outline:
        found, flat = super().find_outline(), self._formula_landmarks.flat_values
        inside = flat[(flat > found.lower) & (flat < found.upper)]
        return found._replace(kinks=np.union1d(found.kinks, inside))

    def routes_for(self, query: Query) -> Iterator[Route]:
        yield from self._formula_landmarks.routes(self, query)
        yield from super().routes_for(query)


def _given(node: Node, variable: Input, value: float) -> Distribution:
    fixed = graph.constant(float(np.asarray(value).item()))
    return law_of(graph.substituted(node, {variable: fixed}))


def _best_solver(node: Node) -> Solver | None:
    """For the input that matters most, so that the average over the others is smooth."""

    def can_stall(variable: Input) -> bool:
        return any(each.kind in _CAN_BE_FLAT and variable in each.inputs for each in node.walk())

    # A step that multiplies the solved input can make an atom.
    if node.kinds() & graph.STEPS.keys():
        return None
    candidates = [each for each in node.inputs if not can_stall(each)]
    for reach in (FULL_REACH, FAR_REACH, BULK_REACH):
        solvers = [Solver(node, each, reach) for each in candidates]
        if usable := [s for s in solvers if s.is_affine or is_monotone(node, s.variable, reach)]:
            return max(usable, key=_merit)
    return None


def _merit(solver: Solver) -> float:
    is_dear = is_slow(solver.variable.law)
    penalty = _SLOW_PENALTY**is_dear * _ROOT_PENALTY ** (not solver.is_affine)
    return float(influence(solver.node, solver.variable) / penalty)


def quick_rule(node: Node) -> ProductRule | None:
    """For a smooth formula of several inputs, whose exact law would nest integrals."""
    is_smooth = not node.kinds() & {*PIECEWISE, "call", "coordinate"}
    has_several = 3 <= len(node.inputs) <= _MOST_TRIED
    if not (is_smooth and has_several) or graph.degree(node, node.inputs) == 1:
        return None

    def is_fit(solver: Solver) -> bool:
        law = solver.variable.law
        is_plain = not is_slow(law) and not law.has_atoms and not law.outline.kinks.size
        if not (is_plain and all(np.isinf(law.support()))):
            return False
        is_small = len(node.inputs) <= _MOST_IN_A_RULE  # or the check would be dear
        return solver.is_affine or (
            is_small and is_monotone(solver.node, solver.variable, FULL_REACH)
        )

    forms = [node, *rewriting.with_a_normal_apart(node)]
    solvers = (Solver(form, each, FULL_REACH) for form in forms for each in form.inputs)
    if (best := max(filter(is_fit, solvers), key=_merit, default=None)) is None:
        return None
    shorter = rewriting.collapsed(best.node, law_of, keep=[best.variable])
    if len(shorter.inputs) > _MOST_IN_A_RULE:
        return None
    solver = Solver(shorter, best.variable, FULL_REACH)
    return ProductRule(node, shorter, solver.others, solver.given, may_shorten=True)
