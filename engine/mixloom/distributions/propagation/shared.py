"""The law of a tree of `choices` whose branches share one or two inputs.

Given those, each branch is a number, or a monotone function of one input of its own. The tree's
tails then follow by multiplication, and are averaged over the shared inputs by nested quadrature.
The integrand jumps or bends wherever a `switch` changes sign, so the panels end there.
"""

from collections.abc import Callable, Iterator, Mapping
from functools import cache, cached_property, partial
from typing import NamedTuple

import numpy as np

from mixloom.distributions.basic.tabulated import fast_version
from mixloom.distributions.core.base import Distribution
from mixloom.distributions.functions.parts import outline_from_draws
from mixloom.distributions.generic.expectation import weighted
from mixloom.distributions.graphs import graph
from mixloom.distributions.graphs.graph import PIECEWISE, STEPS, Input, Node
from mixloom.distributions.outline import Outline
from mixloom.distributions.propagation import choices, rewriting, sampled
from mixloom.distributions.propagation.input_rules import LEFT_OUT
from mixloom.distributions.propagation.monotony import is_monotone
from mixloom.distributions.propagation.product_rule import converged, mesh
from mixloom.distributions.propagation.solving import FAR_REACH, Solver, levels_of
from mixloom.distributions.routes.answers import Kind, Query, other_tail
from mixloom.distributions.routes.router import Route
from mixloom.numerics.arrays import EPS, TINY, Array, as_rows, blocks, log_complement, log_sum_by
from mixloom.numerics.estimates import EXACT, TOLERANCE, Estimate, total
from mixloom.numerics.integrals.panels import integrate_panels
from mixloom.numerics.integrals.refinement import between_edges
from mixloom.numerics.roots import first_crossing
from mixloom.numerics.sampling import Scores

_MOST_SHARED = 2
_REACH, _BEYOND_REACH = 12.0, 4e-33  # in normal scores, and the mass that lies further out
_PANEL_EDGES = np.array([0, 5, 10, 16, 23, 32, 41, 48, 54, 59, 64])  # among an input's levels
_ROWS_AT_ONCE = 512  # bounds the memory
_BESIDE = 1e-12  # in spreads: the two sides of a jump are compared this far from it
_LEAST_JUMP = 1e-10  # in a logarithm; less is its slope across that distance

Given = Mapping[Input, Array]


class _Switch(NamedTuple):
    """Where `node` passes the point that is asked about, or passes 0 if it is a condition."""

    node: Node
    is_condition: bool = False
    is_jump: bool = False
    """Whether it is a whole branch, so that its passing adds to the density."""


def of_choices(node: Node, law_of: Callable[[Node], Distribution]) -> Distribution | None:
    """None unless the formula is such a tree, of continuous inputs."""
    if (tree := choices.as_tree(node)) is None:
        return None
    shared = choices.shared_inputs(tree)
    if not 0 < len(shared) <= _MOST_SHARED or any(each.law.has_atoms for each in shared):
        return None
    solved: dict[Node, Solver | None] = {}
    for branch in choices.branches(tree):
        if not branch.inputs or _is_mixed(branch, shared):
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


def _solver(
    branch: Node, shared: list[Input], law_of: Callable[[Node], Distribution]
) -> Solver | None:
    if branch.inputs.keys() & shared:
        branch = rewriting.collapsed(branch, law_of, keep=shared)
    elif not isinstance(branch, Input):
        branch = Input("a branch", partial(law_of, branch), branch)
    [own, *others] = [each for each in branch.inputs if each not in shared]
    if others or own.law.has_atoms:
        return None
    solver = Solver(branch, own, FAR_REACH)
    return solver if solver.is_affine or is_monotone(branch, own, FAR_REACH) else None


class SharedChoices(Distribution):
    table_tolerance = 1e-11
    advice = "Try a formula in which fewer inputs occur twice."

    def __init__(
        self, formula: Node, tree: Node, shared: list[Input], solved: dict[Node, Solver | None]
    ) -> None:
        self._formula, self._tree, self._shared, self._solvers = formula, tree, shared, solved
        self.point_cost = 2000.0 * 100 ** (len(shared) - 1)
        self._meshes = cache(partial(mesh, shared, may_compress=False))
        self._made_of(*(each.law for each in formula.inputs))

    def __repr__(self) -> str:
        return f"<a choice among formulas in {', '.join(x.name for x in self._formula.inputs)}>"

    @cached_property
    def rtol(self) -> float:  # type: ignore[override]
        return max(each.law.rtol for each in self._formula.inputs)

    def support(self) -> tuple[float, float]:
        with np.errstate(all="ignore"):
            return graph.range_of(self._formula)

    def find_outline(self) -> Outline:
        return outline_from_draws(self, self.support(), self._corners(), np.empty(0))

    def _corners(self) -> Array:
        """A branch's values where each of its inputs is at an end or a kink."""
        found = [np.empty(0)]
        for branch, solver in self._solvers.items():
            node = branch if solver is None else solver.node
            axes = np.meshgrid(*(_break_points(each.law) for each in node.inputs))
            found.append(graph.evaluated(node, dict(zip(node.inputs, axes, strict=True))).ravel())
        corners = np.unique(np.concatenate(found))
        return corners[np.diff(corners, prepend=-np.inf) > 64 * EPS * np.abs(corners)]

    def routes_for(self, query: Query) -> Iterator[Route]:
        if not any(each.is_jump or each.is_condition for each in self._switches):
            yield Route("product rule", partial(self._by_rule, query.kind))
        yield Route("conditioning", partial(self._by_quadrature, query.kind))

    def _by_rule(self, kind: Kind, z: Array) -> Estimate:
        def terms(given: Given, rows: Array) -> Estimate:
            return self._given(self._tree, kind, z[rows, None], given)

        logs, errors = converged(self._meshes, terms, z.size)
        errors += LEFT_OUT * np.exp(-logs) / (self.outline.spread if kind == "pdf" else 1.0)
        return Estimate(np.where(errors < TOLERANCE, logs, np.nan), errors)

    def find_moment(self, order: int, about: float) -> float:
        """Over two shared inputs and the value too, quadrature would only use up the budget."""
        if len(self._shared) == _MOST_SHARED:
            return self.sampled().moment_about(order, about)
        return super().find_moment(order, about)

    def _by_quadrature(self, kind: Kind, z: Array) -> Estimate:
        logs, errors = self._average(kind, z, {})
        errors += _BEYOND_REACH * np.exp(-logs) / (self.outline.spread if kind == "pdf" else 1.0)
        return Estimate(logs, errors)

    def _given(self, tree: Node, kind: Kind, z: Array, given: Given) -> Estimate:
        """The pdf, cdf or sf of a part of the tree, given every shared input."""
        if tree.kind not in choices.CHOICES or tree in self._solvers:
            if (solver := self._solvers[tree]) is not None:
                own = {each: given[each] for each in self._shared if each in solver.node.inputs}
                return solver.given(kind, z, own, many=True)
            is_below = graph.evaluated(tree, given) <= z
            holds = np.zeros(is_below.shape) if kind == "pdf" else is_below == (kind == "cdf")
            return Estimate(np.log(1.0 * holds), EXACT)
        first, second = (partial(self._given, each) for each in choices.options(tree))
        if tree.kind == "where":
            holds = graph.evaluated(tree.parts[0], given) != 0
            pairs = zip(first(kind, z, given), second(kind, z, given), strict=True)
            return Estimate(*(np.where(holds, *pair) for pair in pairs))
        inner: Kind = "cdf" if tree.kind == "maximum" else "sf"
        if kind == inner:
            return first(kind, z, given).times(second(kind, z, given))
        decides = first(kind, z, given)
        if kind == other_tail(inner):
            return total([decides, weighted(first(inner, z, given), second(kind, z, given))])
        behind = weighted(first(inner, z, given), second(kind, z, given))
        return total([weighted(second(inner, z, given), decides), behind])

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
            for point in _break_points(solver.variable.law).tolist():
                fixed = graph.substituted(solver.node, {solver.variable: graph.constant(point)})
                switches.append(_Switch(fixed))
        return switches

    def _average(self, kind: Kind, z: Array, given: Given) -> Estimate:
        """Over the shared inputs that are not given. Each of those has a value for each z."""
        if len(given) == len(self._shared):
            logs, errors = self._given(self._tree, kind, z, given)
            return Estimate(np.broadcast_to(logs, z.shape), errors)
        logs, errors = np.empty(z.size), np.empty(z.size)
        for block in blocks(z.size, _ROWS_AT_ONCE):
            known = {each: values[block] for each, values in given.items()}
            logs[block], errors[block] = self._over_next(kind, z[block], known)
        return Estimate(logs, errors)

    def _over_next(self, kind: Kind, z: Array, given: Given) -> Estimate:
        variable = self._shared[len(given)]
        law, levels = fast_version(variable.law), levels_of(variable.law, _REACH)

        def inner(kind: Kind, rows: Array, x: Array) -> Estimate:
            known = {each: values[rows] for each, values in given.items()} | {variable: x}
            return weighted(law.answer("pdf", x).estimate(), self._average(kind, z[rows], known))

        def integrand(rows: Array, x: Array) -> Estimate:
            return inner(kind, np.repeat(rows, x.shape[1]), x.ravel()).reshape(x.shape)

        edges = [np.tile(np.append(levels[_PANEL_EDGES], law.outline.kinks), (z.size, 1))]
        jumps = []
        for switch, fixed in self._switches_of(variable):
            rows, x, slopes = _crossings(switch, variable, levels, z, {**given, **fixed})
            edges.append(as_rows(rows, x, z.size))
            if kind == "pdf" and switch.is_jump and not fixed and rows.size:
                jumps.append(_from_jumps(inner, rows, x, slopes, law.outline.spread, z.size))
        row, left, right = between_edges(np.sort(np.hstack(edges).clip(*levels[[0, -1]]), axis=1))
        # The rule has nodes on a panel's edges, and each must stay on its own side of a jump.
        gap = np.minimum(_beside(left, law.outline.spread) / 8, (right - left) / 4)
        left, right = left + gap, right - gap
        is_innermost = variable is self._shared[-1]
        found = integrate_panels(
            integrand,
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
        """Those that it moves. A later input is put at each of its own break points in turn."""
        later = self._shared[self._shared.index(variable) + 1 :]
        for switch in self._switches:
            if variable not in switch.node.inputs:
                continue
            if not (inner := [each for each in later if each in switch.node.inputs]):
                yield switch, {}
            for each in inner:
                for point in _break_points(each.law):
                    yield switch, {each: np.asarray(point)}

    def from_scores(self, scores: Scores) -> Array:
        return sampled.from_scores(self._formula, scores)

    def _rvs(self, count: int, generator: "np.random.Generator") -> Array:
        draws = {each: each.law.rvs(count, generator) for each in self._formula.inputs}
        return graph.evaluated(self._formula, draws)


def _beside(x: Array, spread: float) -> Array:
    return np.asarray(_BESIDE * spread + 64 * EPS * np.abs(x))


def _break_points(law: Distribution) -> Array:
    return np.append(law.outline.kinks, [end for end in law.support() if np.isfinite(end)])


def _crossings(
    switch: _Switch, variable: Input, levels: Array, z: Array, given: Given
) -> tuple[Array, Array, Array]:
    """Each place where the switch changes sign: its row, the input there, and the switch's slope.

    The switch's turning points are found first, since two crossings can hide on either side of one.
    """
    known = {each: np.broadcast_to(values, z.shape) for each, values in given.items()}

    def value_and_slope(rows: Array, x: Array) -> tuple[Array, Array]:
        own = {each: values[rows] for each, values in known.items()} | {variable: x}
        values = graph.values_of(switch.node, own)
        slope = graph.slopes_of(switch.node, values, variable)[switch.node]
        excess = values[switch.node] - (0.0 if switch.is_condition else z[rows])
        return excess + 0 * x, slope + 0 * (x + rows)

    def zeros(which: int, grid: Array) -> tuple[Array, Array]:
        found = value_and_slope(np.arange(z.size)[:, None], grid)[which]
        row, cell = np.nonzero(np.diff(found >= 0, axis=1) & ~np.isnan(np.diff(found, axis=1)))
        sign = np.where(found[row, cell] >= 0, -1.0, 1.0)
        before, after = (sign * found[row, cell + side] for side in (0, 1))
        x = first_crossing(
            lambda some, x: sign[some] * value_and_slope(row[some], x)[which],
            grid[row, cell],
            grid[row, cell + 1],
            values=(before, after),
            ftol=TINY + 4 * EPS * np.abs(after - before),
        )
        return row, x

    grid = np.tile(levels, (z.size, 1))
    if graph.degree(switch.node, [variable]) > 1:
        turns = as_rows(*zeros(1, grid), z.size).clip(levels[0])
        grid = np.sort(np.hstack([grid, turns]), axis=1)
    row, x = zeros(0, grid)
    return row, x, value_and_slope(row, x)[1]


def _from_jumps(
    inner: Callable[[Kind, Array, Array], Estimate],
    rows: Array,
    x: Array,
    slopes: Array,
    spread: float,
    count: int,
) -> Estimate:
    """A branch that is a number given the shared inputs has its density where it passes z.

    It counts with the chance that it decides there, which is the jump in either tail.
    """
    step = _beside(x, spread)
    tails: tuple[Kind, Kind] = "cdf", "sf"
    sides = np.sort(
        [[inner(k, rows, x + way * step).log_value for way in (-1, 1)] for k in tails], 1
    )
    less, more = np.where(sides[0, 1] < sides[1, 1], *sides)  # the smaller tail cancels less
    jump = np.where(more - less > _LEAST_JUMP, more + log_complement(less - more), -np.inf)
    return Estimate(log_sum_by(rows, jump - np.log(np.abs(slopes)), count), EXACT)
