"""Rewriting a formula so that its inputs occur less often. Its law stays the same."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np

from mixloom.distributions.core.base import Distribution
from mixloom.distributions.graphs import graph
from mixloom.distributions.graphs.graph import (
    Input,
    Node,
    factors_of,
    multiplied,
    summed,
    weighted_parts,
)
from mixloom.distributions.parametric.member import Member

_MOST_ROTATIONS = 4  # each gives a form of the formula that must be tried

Pairs = list[tuple[float, Node]]


def independent_groups(node: Node) -> list[Pairs]:
    """A sum's terms or a product's factors, grouped so that no two groups share an input."""
    groups: list[tuple[set[Input], Pairs]] = []
    for number, part in weighted_parts(node):
        inputs, pairs = set(part.inputs), [(number, part)]
        for other in [group for group in groups if group[0] & inputs]:
            groups.remove(other)
            inputs, pairs = inputs | other[0], other[1] + pairs
        groups.append((inputs, pairs))
    return [pairs for _, pairs in groups]


def factored(node: Node) -> Node | None:
    """x*y + x*z as x*(y + z), if all of a sum's terms have a factor in common."""
    if node.kind != "sum":
        return None
    for exponent, factor in factors_of(node.parts[0]):
        if all((exponent, factor) in factors_of(part) for part in node.parts):
            divided = (multiplied([(1, part), (-exponent, factor)]) for part in node.parts)
            rest = summed(zip(node.numbers, divided, strict=False))
            return summed([(1.0, multiplied([(exponent, factor), (1, rest)]))], node.numbers[-1])
    return None


def normal_law(variable: Input) -> Member | None:
    law = variable.law if variable.source is None else None
    return law if isinstance(law, Member) and law.batch.family.is_normal else None


def _standardised(normal: Input) -> Input:
    """A new input with the standard normal law."""
    return Input(normal.name, lambda: normal.law.standard_form()[0])


def as_quadratic_form(node: Node) -> Distribution | None:
    """The formula's law, if it is at most quadratic and all its inputs are normal."""
    laws = [law for each in node.inputs if (law := normal_law(each)) is not None]
    if len(laws) < len(node.inputs) or graph.degree(node, node.inputs) > 2:
        return None
    # The gradient at the mean and one deviation along each input gives all the coefficients.
    scales = np.array([law.batch.scale.item() for law in laws])
    steps = np.hstack([np.zeros((scales.size, 1)), np.diag(scales)])
    given = {
        each: law.batch.loc + row for each, law, row in zip(node.inputs, laws, steps, strict=True)
    }
    values = graph.values_of(node, given)
    slopes = [graph.slopes_of(node, values, each)[node] + 0 * steps[0] for each in node.inputs]
    gradients = scales[:, None] * slopes
    form = (gradients[:, 1:] - gradients[:, :1]) / 2
    batch = laws[0].batch
    found: Distribution = batch.family.closed_form(
        "quadratic_form", batch, (form + form.T) / 2, gradients[:, 0], values[node][0]
    )
    return found


def with_normals_merged(node: Node) -> Node:
    """a*N1 + b*N2 as sqrt(a**2 + b**2)*N, where a and b may depend on the other inputs."""
    normals: list[Input] = []
    for each, count in node.inputs.items():
        is_a_lone_normal = count == 1 and normal_law(each) is not None
        if is_a_lone_normal and graph.degree(node, [*normals, each]) == 1:
            normals.append(each)
    if len(normals) < 2 or node.kind != "sum":
        return node
    squares, at_means = [], {each: graph.constant(each.law.mean()) for each in normals}
    for each in normals:
        ends = (graph.substituted(node, at_means | {each: graph.constant(k)}) for k in (1.0, 0.0))
        slope = summed(zip((each.law.std(), -each.law.std()), ends, strict=True))
        squares.append((1.0, multiplied([(2, slope)])))
    noise = multiplied([(1, graph.made("sqrt", [summed(squares)])), (1, _standardised(normals[0]))])
    return summed([(1.0, graph.substituted(node, at_means)), (1.0, noise)])


def with_a_normal_apart(root: Node) -> Iterator[Node]:
    """Forms of the formula with the same law, in each of which one normal occurs in one sum.

    They come from rotating independent normals, which may enter only through a few sums.
    """
    normals = {each: law for each in root.inputs if (law := normal_law(each)) is not None}
    sums = [node for node in root.walk() if normals.keys() & set(node.parts)]
    if not 1 < len(sums) <= min(len(normals), _MOST_ROTATIONS):
        return
    if any(node.kind != "sum" for node in sums):
        return
    standard = list(map(_standardised, normals))
    at_means: dict[Node, Node] = {x: graph.constant(law.mean()) for x, law in normals.items()}
    for last in sums:
        order = [*(node for node in sums if node is not last), last]
        weights = [dict(zip(node.parts, node.numbers, strict=False)) for node in order]
        loadings = [
            [own.get(each, 0) * law.std() for own in weights] for each, law in normals.items()
        ]
        # The factor R is triangular, so its last normal enters the last sum alone.
        noises = dict(zip(order, np.linalg.qr(np.array(loadings)).R.T, strict=True))
        new: dict[Node, Node] = {}
        for node in root.walk():
            parts = [new[part] for part in node.parts]
            new[node] = graph.rebuilt(node, parts) if parts else at_means.get(node, node)
            if node in noises:
                noise = zip(noises[node].tolist(), standard, strict=False)
                new[node] = summed([(1.0, new[node]), *noise])
        yield new[root]


def collapsed(
    root: Node, law_of: Callable[[Node], Distribution], keep: Sequence[Input] = ()
) -> Node:
    """The formula, with one new input for each largest part whose inputs occur nowhere else.

    That input's law is `law_of(part)`. A part with one of the inputs in `keep` stays open.
    """
    uses: Counter[Node] = Counter([root])
    for node in reversed(root.walk()):
        for part in node.parts:
            uses[part] += uses[node]

    def is_private(node: Node, copies: int) -> bool:
        """Whether so many copies of the node hold every use of its inputs, and none is kept."""
        counts = node.inputs.items()
        return node.inputs.keys().isdisjoint(keep) and all(
            root.inputs[i] == copies * n for i, n in counts
        )

    def as_input(node: Node) -> Node:
        name = f"({', '.join(each.name for each in node.inputs)})"
        return Input(name, partial(law_of, node), node) if node.parts else node

    new: dict[Node, Node] = {}
    for node in root.walk():
        if not node.parts or (node is not root and is_private(node, uses[node])):
            new[node] = as_input(node)
        elif node.kind in ("sum", "product"):
            join = summed if node.kind == "sum" else multiplied
            pairs = list(weighted_parts(node))
            private = [(number, part) for number, part in pairs if is_private(part, uses[node])]
            rest = [(number, new[part]) for number, part in pairs if (number, part) not in private]
            whole = join([*rest, (1, as_input(join(private)))] if private else rest)
            new[node] = summed([(1.0, whole)], node.numbers[-1] if node.kind == "sum" else 0.0)
        else:
            new[node] = graph.rebuilt(node, [new[part] for part in node.parts])
    return new[root]
