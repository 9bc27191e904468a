"""The law of a tree of `choices` whose branches share one or two inputs.

A choice is a minimum, a maximum or a `where`, and the branches are the plain formulas among which
the tree chooses.

Given the shared inputs, each branch is a number, or a monotone function of one input of its own.
The tree's tails then follow by multiplication, and are averaged by nested quadrature.
The integrand jumps or bends wherever a `switch` changes sign, so the panels end there.
"""

from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from mixloom.distributions.basic.tabulated import fast_version
from mixloom.distributions.core.base import Distribution
from mixloom.distributions.functions.extremes import of_extreme
from mixloom.distributions.functions.parts import break_points, outline_from_draws
from mixloom.distributions.generic.expectation import weighted
from mixloom.distributions.graphs import graph
from mixloom.distributions.graphs.graph import PIECEWISE, STEPS, Input, Node
from mixloom.distributions.outline import Outline
from mixloom.distributions.propagation import choices, rewriting
from mixloom.distributions.propagation.conditioned import Conditioned, Inner
from mixloom.distributions.propagation.monotony import is_monotone
from mixloom.distributions.propagation.solving import FAR_REACH, Given, Solver, levels_of
from mixloom.distributions.routes.answers import Kind, Query
from mixloom.distributions.routes.router import Route
from mixloom.numerics.arrays import EPS, Array, as_rows, log_complement, log_sum_by
from mixloom.numerics.crossings import crossings
from mixloom.numerics.estimates import EXACT, TOLERANCE, Estimate, total
from mixloom.numerics.integrals.panels import integrate_panels
from mixloom.numerics.integrals.refinement import between_edges

_MOST_SHARED = 2  # each makes a point a hundred times dearer
_REACH = 12.0  # of the quadrature, in normal scores
_BEYOND_REACH = 4e-33  # the mass that lies further out
_PANEL_EDGES = np.array([0, 5, 10, 16, 23, 32, 41, 48, 54, 59, 64])  # places in an input's `levels`
_BESIDE = 1e-12  # in spreads: the two sides of a jump are compared this far from it
_LEAST_JUMP = 1e-10  # in a logarithm; less is its slope across that distance


class _Switch(NamedTuple):
    """Where `node` passes the point that is asked about, or passes 0 if it is a condition."""

    node: Node
    is_condition: bool = False
    is_jump: bool = False
    """Whether it is a whole branch, so that its passing adds to the density."""


def of_choices(node: Node, law_of: Callable[[Node], Distribution]) -> Distribution | None:
    """The formula's law, if it is such a tree of continuous inputs; otherwise None."""
    if (tree := choices.as_tree(node)) is None:
        return None
    shared = choices.shared_inputs(tree)
    if not 0 < len(shared) <= _MOST_SHARED or any(each.law.has_atoms for each in shared):
        return None
    solved: dict[Node, Solver | None] = {}
    for branch in choices.branches(tree):
        if not branch.inputs or _is_mixed(branch, shared) or _may_be_flat(branch):
            return None
        if not branch.inputs.keys() - shared:
            solved[branch] = None
        elif (solver := _solver(branch, shared, law_of)) is None:
            return None
        else:
            solved[branch] = solver
    return SharedChoices(node, tree, shared, solved)


def _is_mixed(branch: Node, shared: list[Input]) -> bool:
    """Whether a step or a choice inside the branch depends on a shared input."""
    inner = (each for each in branch.walk() if each.kind in (*STEPS, *choices.CHOICES))
    return any(each.inputs.keys() & shared for each in inner)


def _may_be_flat(branch: Node) -> bool:
    """Whether an `abs` could cancel another use of its input, as in |z| - z. That makes an atom."""
    inside = (each.inputs for each in branch.walk() if each.kind == "abs")
    return any(branch.inputs[each] > count for inputs in inside for each, count in inputs.items())


def _solver(
    branch: Node, shared: list[Input], law_of: Callable[[Node], Distribution]
) -> Solver | None:
    """A solver for the one unshared input; None if the branch has more, or is not monotone."""
    if branch.inputs.keys() & shared:
        branch = rewriting.collapsed(branch, law_of, keep=shared)
    elif not isinstance(branch, Input):
        branch = Input("a branch", partial(law_of, branch), branch)
    private, *others = (each for each in branch.inputs if each not in shared)
    if others or private.law.has_atoms:
        return None
    solver = Solver(branch, private, FAR_REACH)
    return solver if solver.is_affine or is_monotone(branch, private, FAR_REACH) else None


class SharedChoices(Conditioned):
    """`solved` has each branch's solver, or None if the shared inputs make the branch a number."""

    def __init__(
        self, formula: Node, tree: Node, shared: list[Input], solved: dict[Node, Solver | None]
    ) -> None:
        super().__init__(formula, shared, _BEYOND_REACH)
        self._tree, self._solvers = tree, solved
        self.point_cost = 2000.0 * 100 ** (len(shared) - 1)
        self._made_of(*(each.law for each in formula.inputs))

    def support(self) -> tuple[float, float]:
        with np.errstate(all="ignore"):
            return graph.range_of(self._formula)

    def find_outline(self) -> Outline:
        return outline_from_draws(self, self._corners())

    def _corners(self) -> Array:
        """A branch's values where each of its inputs is at an end or a kink."""
        found = [np.empty(0)]
        for branch, solver in self._solvers.items():
            node = branch if solver is None else solver.node
            axes = np.meshgrid(*(break_points(each.law) for each in node.inputs))
            found.append(graph.evaluated(node, dict(zip(node.inputs, axes, strict=True))).ravel())
        corners = np.unique(np.concatenate(found))
        return corners[np.diff(corners, prepend=-np.inf) > 64 * EPS * np.abs(corners)]

    def routes_for(self, query: Query) -> Iterator[Route]:
        if not any(each.is_jump or each.is_condition for each in self._switches):
            yield Route("product rule", partial(self._rule.estimate, query.kind))
        yield Route("conditioning", partial(self._by_quadrature, query.kind))

    def find_moment(self, order: int, about: float) -> float:
        """Over two shared inputs and the value too, quadrature would only use up the budget."""
        if len(self._averaged) == _MOST_SHARED:
            return self.sampled().moment_about(order, about)
        return super().find_moment(order, about)

    def _given(self, kind: Kind, z: Array, given: Given) -> Estimate:
        return self._of_part(self._tree, z, given, kind)

    def _of_part(self, tree: Node, z: Array, given: Given, kind: Kind) -> Estimate:
        """The pdf, cdf or sf of a part of the tree, given every shared input."""
        if (solver := self._solvers.get(tree)) is not None:
            return solver.given(kind, z, {each: given[each] for each in solver.others})
        if tree in self._solvers:
            is_below = graph.evaluated(tree, given) <= z
            holds = np.zeros(is_below.shape) if kind == "pdf" else is_below == (kind == "cdf")
            return Estimate(np.log(1.0 * holds), EXACT)
        first, second = (partial(self._of_part, each, z, given) for each in choices.options(tree))
        if tree.kind != "where":
            return of_extreme(kind, first, second, largest=tree.kind == "maximum")
        holds = graph.evaluated(tree.parts[0], given) != 0
        pairs = zip(first(kind), second(kind), strict=True)
        return Estimate(*(np.where(holds, *pair) for pair in pairs))

    @cached_property
    def _switches(self) -> list[_Switch]:
        switches = []
        for condition in choices.conditions(self._tree):
            steps = (each for each in condition.walk() if each.kind in PIECEWISE)
            switches += [_Switch(each.parts[0], is_condition=True) for each in steps]
        for branch, solver in self._solvers.items():
            if solver is None:
                switches.append(_Switch(branch, is_jump=True))
                continue
            for point in break_points(solver.variable.law).tolist():
                fixed = graph.substituted(solver.node, {solver.variable: graph.constant(point)})
                switches.append(_Switch(fixed))
        return switches

    def _over(self, variable: Input, inner: Inner, kind: Kind, z: Array, given: Given) -> Estimate:
        """The integral of `inner` over one shared input at each z, `given` the outer ones."""
        law, levels = fast_version(variable.law), levels_of(variable.law, _REACH)

        def integrand(kind: Kind, rows: Array, x: Array) -> Estimate:
            return weighted(law.answer("pdf", x).estimate(), inner(kind, rows, x))

        edges = [np.tile(np.append(levels[_PANEL_EDGES], law.outline.kinks), (z.size, 1))]
        jumps = []
        for switch, fixed in self._switches_of(variable):
            rows, x, slopes = _crossings(switch, variable, levels, z, {**given, **fixed})
            edges.append(as_rows(rows, x, z.size))
            if kind == "pdf" and switch.is_jump and not fixed and rows.size:
                jumps.append(_from_jumps(integrand, rows, x, slopes, law.outline.spread, z.size))
        row, left, right = between_edges(np.sort(np.hstack(edges).clip(*levels[[0, -1]]), axis=1))
        # The rule has nodes on a panel's edges, and each must stay on its own side of a jump.
        gap = np.minimum(_beside(left, law.outline.spread) / 8, (right - left) / 4)
        left, right = left + gap, right - gap
        # An inner integral must be the more accurate, or the outer one would see it as noise.
        is_innermost = variable is self._averaged[-1]
        found = integrate_panels(
            partial(integrand, kind),
            row,
            left,
            right,
            row_of=np.arange(z.size),
            log_floor=np.full(z.size, np.log(_BEYOND_REACH)),
            rtol=np.full(z.size, TOLERANCE / (50 if is_innermost else 5)),
        )
        errors = np.where(found.value > -np.inf, np.exp(found.error - found.value), 0.0)
        return total([Estimate(found.value, errors), *jumps])

    def _switches_of(self, variable: Input) -> Iterator[tuple[_Switch, Given]]:
        """The switches that the input moves. A later input is fixed at each of its break points."""
        later = self._averaged[self._averaged.index(variable) + 1 :]
        for switch in self._switches:
            if variable not in switch.node.inputs:
                continue
            if not (inner := [each for each in later if each in switch.node.inputs]):
                yield switch, {}
            for each in inner:
                for point in break_points(each.law):
                    yield switch, {each: np.asarray(point)}


def _beside(x: Array, spread: float) -> Array:
    """How far from x the two sides of a jump are compared."""
    return np.asarray(_BESIDE * spread + 64 * EPS * np.abs(x))


def _crossings(
    switch: _Switch, variable: Input, levels: Array, z: Array, given: Given
) -> tuple[Array, Array, Array]:
    """Each place where the switch changes sign: its row, the input there, and the switch's slope.

    Its poles and turning points are found first, since one can hide a crossing in the same cell.
    """
    known = {each: np.broadcast_to(values, z.shape) for each, values in given.items()}

    def inputs_at(rows: Array, x: Array) -> dict[Input, Array]:
        return {each: values[rows] for each, values in known.items()} | {variable: x}

    def values_at(rows: Array, x: Array) -> dict[Node, Array]:
        return graph.values_of(switch.node, inputs_at(rows, x))

    def excess(rows: Array, x: Array) -> Array:
        return np.asarray(values_at(rows, x)[switch.node] - (0 if switch.is_condition else z[rows]))

    def divisor(node: Node, rows: Array, x: Array) -> Array:
        return graph.evaluated(node, inputs_at(rows, x))

    def slope(rows: Array, x: Array) -> Array:
        found = graph.slopes_of(switch.node, values_at(rows, x), variable)[switch.node]
        return np.broadcast_to(found, x.shape)

    grid = np.tile(levels, (z.size, 1))
    for node in _divisors(switch.node, variable):
        poles = as_rows(*crossings(partial(divisor, node), grid), z.size).clip(levels[0])
        gap = _beside(poles, variable.law.outline.spread)
        grid = np.sort(np.hstack([grid, poles - gap, poles + gap]).clip(levels[0]), axis=1)
    if graph.degree(switch.node, [variable]) > 1:
        turns = as_rows(*crossings(slope, grid, exactly=False), z.size).clip(levels[0])
        grid = np.sort(np.hstack([grid, turns]), axis=1)
    row, x = crossings(excess, grid, exactly=False)
    return row, x, slope(row, x)


def _divisors(formula: Node, variable: Input) -> Iterator[Node]:
    """The parts that depend on the input, and at whose zeros the formula may have a pole."""
    for node in formula.walk():
        if node.kind == "tan" and variable in node.inputs:
            yield graph.made("cos", node.parts)
        elif node.kind in ("product", "power"):
            factors = zip(node.numbers, node.parts, strict=True)
            yield from (part for power, part in factors if power < 0 and variable in part.inputs)


def _from_jumps(
    integrand: Inner, rows: Array, x: Array, slopes: Array, spread: float, count: int
) -> Estimate:
    """A branch that is a number given the shared inputs has its density where it passes z.

    It counts with the chance that it decides there, which is the jump in either tail.
    """
    sides = x[:, None] + _beside(x, spread)[:, None] * [-1, 1]
    below, above = (np.sort(integrand(kind, rows, sides).log_value).T for kind in ("cdf", "sf"))
    less, more = np.where(below[1] < above[1], below, above)  # the smaller tail cancels less
    jump = np.where(more - less > _LEAST_JUMP, more + log_complement(less - more), -np.inf)
    return Estimate(log_sum_by(rows, jump - np.log(np.abs(slopes)), count), EXACT)
