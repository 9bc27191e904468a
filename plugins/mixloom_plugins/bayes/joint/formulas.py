"""What the text of a derived quantity shows: its events, and the part that has all the unknowns."""

import ast
from collections.abc import Callable
from typing import Any

from mixloom.kit import Formula, ModelError, Template, look_up, names_in

_IS_GREATER = {ast.Gt: True, ast.GtE: True, ast.Lt: False, ast.LtE: False}
_MOST_COMPARISONS = 2  # with more, the margin has ridges that the integrals cannot follow


def peeled(formula: Formula, name: str, *, has_atoms: bool) -> tuple[str, str]:
    """The smallest part that holds all the unknowns, and the whole with `name` in its place.

    So `exp(a - b) + 1` gives `a - b` and `exp(name) + 1`. Only the first needs the joint posterior;
    the second is a function of one law, which is best left to `propagate`.
    """
    whole = core = _as_one_comparison(ast.parse(formula.text.strip(), mode="eval").body, has_atoms)
    while True:  # go inwards for as long as just one operand has unknowns in it
        children = list(ast.iter_child_nodes(core))
        if isinstance(core, ast.Call):
            del children[0]  # the function's name
        parts = [getattr(x, "value", x) if isinstance(x, ast.keyword) else x for x in children]
        texts = {ast.unparse(x): x for x in parts if isinstance(x, ast.expr)}
        inner = [x for text, x in texts.items() if set(names_in(text)) & set(formula.variables)]
        if len(inner) != 1 or isinstance(inner[0], ast.List | ast.Tuple):
            break
        [core] = inner
    text = ast.unparse(core)

    class Replacing(ast.NodeTransformer):
        def visit(self, node: ast.AST) -> ast.AST:
            is_core = isinstance(node, ast.expr) and ast.unparse(node) == text
            return ast.Name(name) if is_core else self.generic_visit(node)

    return text, ast.unparse(Replacing().visit(whole))


def _as_one_comparison(tree: ast.expr, has_atoms: bool) -> ast.expr:
    """An event as a margin compared with 0, since that has a density. Other text is unchanged."""
    if isinstance(tree, ast.Compare) and len(tree.ops) == 1:
        difference = ast.BinOp(tree.left, ast.Sub(), tree.comparators[0])
        return ast.Compare(difference, tree.ops, [ast.Constant(0)])
    if (margin := _margin(tree)) is None:
        return tree
    if sum(isinstance(x, ast.Compare) for x in ast.walk(tree)) > _MOST_COMPARISONS:
        raise ModelError(
            f"derived: an event may join {_MOST_COMPARISONS} comparisons. For more, add and "
            "subtract the chances of such events."
        )
    if has_atoms:
        raise ModelError("derived: with atoms in a prior, an event may have only one comparison.")
    return ast.Compare(margin, [ast.Gt()], [ast.Constant(0)])


def _margin(event: ast.expr) -> ast.expr | None:
    """An expression that is positive where the event holds; None if the text is no such event.

    Two events both hold by the lesser of their margins, and either by the greater.
    """
    if isinstance(event, ast.UnaryOp) and isinstance(event.op, ast.Invert):
        inner = _margin(event.operand)
        return inner and ast.UnaryOp(ast.USub(), inner)
    if isinstance(event, ast.Compare) and len(event.ops) == 1:
        if (is_greater := _IS_GREATER.get(type(event.ops[0]))) is None:
            return None
        left, right = event.left, event.comparators[0]
        return (
            ast.BinOp(left, ast.Sub(), right) if is_greater else ast.BinOp(right, ast.Sub(), left)
        )
    if not (isinstance(event, ast.BinOp) and isinstance(event.op, ast.BitAnd | ast.BitOr)):
        return None
    first, second = _margin(event.left), _margin(event.right)
    if first is None or second is None:
        return None
    choice = "minimum" if isinstance(event.op, ast.BitAnd) else "maximum"
    return ast.Call(ast.Name(choice), [first, second], [])


def may_be_piecewise(function: Callable[..., Any], count: int) -> list[bool]:
    """Whether the function may have a flat stretch, a jump or a bend in each of its arguments."""
    structure = Template(lambda *values: look_up("norm")(function(*values)), count).structure
    return [structure.may_be_piecewise(place) for place in range(count)]
