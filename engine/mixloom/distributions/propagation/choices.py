"""A formula as a tree of choices (minimum, maximum and where) among plain branches.

Given the inputs that its branches share, they are independent, and the tree's tails are products
of theirs. That is what makes a network of tasks, or a system of failure modes, exact.
"""

from collections import Counter
from collections.abc import Iterator
from functools import reduce

from mixloom.distributions.graphs import graph
from mixloom.distributions.graphs.graph import Input, Node

CHOICES = ("minimum", "maximum", "where")
_OPPOSITE = {"minimum": "maximum", "maximum": "minimum"}
_RISING = {"exp", "log", "sqrt", "log1p", "expm1", "log10", "log2", "tanh", "arctan", "expit"}
_MOST_STEPS = 256  # of the rewriting, each of which may double the branches


def options(node: Node) -> tuple[Node, ...]:
    """The parts that a choice chooses between: all but the condition of a `where`."""
    return node.parts[1:] if node.kind == "where" else node.parts


def branches(tree: Node) -> Iterator[Node]:
    """The leaves of the tree: its options that are not choices themselves."""
    if tree.kind not in CHOICES:
        yield tree
        return
    for option in options(tree):
        yield from branches(option)


def conditions(tree: Node) -> Iterator[Node]:
    if tree.kind not in CHOICES:
        return
    if tree.kind == "where":
        yield tree.parts[0]
    for option in options(tree):
        yield from conditions(option)


def shared_inputs(tree: Node) -> list[Input]:
    """The inputs that must be held fixed for the branches to be independent.

    The two sides of a `where` never both count, so only the inputs of its condition are needed.
    """
    if tree.kind not in CHOICES:
        return []
    first, second = options(tree)
    shared = tree.parts[0].inputs if tree.kind == "where" else first.inputs & second.inputs
    return list(dict.fromkeys([*shared, *shared_inputs(first), *shared_inputs(second)]))


def as_tree(node: Node) -> Node | None:
    """The same formula with its choices outermost: exp(max(a, b)) becomes max(exp(a), exp(b)).

    A choice whose inputs occur only once stays inside its branch. None if no choice comes out on
    top, or if the rewriting takes too many steps.
    """
    repeated = {each for each, count in node.inputs.items() if count > 1}
    steps = 0

    def lifted(node: Node) -> Node:
        nonlocal steps
        steps += 1
        if steps > _MOST_STEPS or not repeated & node.inputs.keys():
            return node
        if node.kind in CHOICES:
            condition = node.parts[:-2]  # empty, unless it is a `where`
            return graph.made(node.kind, [*condition, *map(lifted, options(node))])
        for place, part in enumerate(node.parts):
            inner = lifted(part)
            is_entangled = inner.kind in CHOICES and repeated & inner.inputs.keys()
            if is_entangled and (kind := _kind_outside(node, place, inner.kind)):
                around = (
                    graph.rebuilt(node, [*node.parts[:place], each, *node.parts[place + 1 :]])
                    for each in options(inner)
                )
                return graph.made(kind, [*inner.parts[:-2], *map(lifted, around)])
        return node

    tree = lifted(node)
    return tree if tree.kind in CHOICES and steps <= _MOST_STEPS else None


def _kind_outside(node: Node, place: int, kind: str) -> str | None:
    """What a choice in this place becomes outside the node; None if it cannot be moved out."""
    if kind == "where" or node.kind in _RISING:
        return kind
    if node.kind == "sum":
        return kind if node.numbers[place] > 0 else _OPPOSITE[kind]
    others = [*node.parts[:place], *node.parts[place + 1 :]]
    are_positive = all(isinstance(x, Input) and x.law.support()[0] >= 0 for x in others)
    return kind if node.kind == "product" and node.numbers[place] == 1 and are_positive else None


def with_common_terms_outside(node: Node) -> Node | None:
    """max(a + b, a + c) as a + max(b, c); None if no two options have a term in common."""
    if node.kind not in _OPPOSITE:
        return None
    flat = _flattened(node, node.kind)
    terms = [list(_terms(option)) for option in flat]
    [(common, count)] = Counter(term for addends in terms for term in addends).most_common(1)
    if count < 2:
        return None
    weight, part = common
    having = [option for option, addends in zip(flat, terms, strict=True) if common in addends]
    rests = [graph.summed([(1.0, option), (-weight, part)]) for option in having]
    inner = graph.summed([(weight, part), (1.0, _chosen(node.kind, rests))])
    return _chosen(node.kind, [inner, *(option for option in flat if option not in having)])


def _terms(node: Node) -> Iterator[tuple[float, Node]]:
    return graph.weighted_parts(node) if node.kind == "sum" and node.parts else iter([(1.0, node)])


def _flattened(node: Node, kind: str) -> list[Node]:
    """The distinct options of nested choices of one kind: a, b, c of max(max(a, b), c)."""
    if node.kind != kind:
        return [node]
    return list(dict.fromkeys(each for part in node.parts for each in _flattened(part, kind)))


def _chosen(kind: str, among: list[Node]) -> Node:
    return reduce(lambda first, second: graph.made(kind, [first, second]), among)
