"""Text to a checked syntax tree."""

import ast
import io
import itertools
import re
import tokenize
from collections.abc import Iterator
from functools import lru_cache

from mixloom.errors import ExpressionError, LimitError, ignoring_warnings, shorten, suggest

MAX_LENGTH = 1_000_000
MAX_DEPTH = 50
_LONGEST_KEPT = 2000

QUERIES = (
    *("pdf", "logpdf", "pmf", "logpmf", "cdf", "logcdf", "sf", "logsf", "ppf", "isf", "cf"),
    *("interval", "shortest_interval", "highest_density", "moment", "expected_shortfall"),
    *("mean", "median", "var", "std", "stats", "support", "entropy", "expect", "marginal"),
)
"""The methods of a law that an expression may call. No other method of anything can be."""

_ALLOWED = (
    *(ast.Constant, ast.Name, ast.List, ast.Tuple, ast.Call, ast.keyword, ast.Load),
    *(ast.BinOp, ast.Add, ast.Sub, ast.Mult, ast.Div, ast.Pow, ast.UnaryOp, ast.UAdd, ast.USub),
    *(ast.Attribute, ast.Subscript, ast.Slice),
    *(ast.Compare, ast.Eq, ast.NotEq, ast.Lt, ast.LtE, ast.Gt, ast.GtE),
    *(ast.BitAnd, ast.BitOr, ast.Invert),
)
_AS_TYPED = {
    "^": "**",
    "\u2212": "-",
    "\u2013": "-",
    "\xa0": " ",
    "\u201c": '"',
    "\u201d": '"',
    "\u2018": "'",
    "\u2019": "'",
}
_TOO_DEEP = f"the expression is nested more than {MAX_DEPTH} deep."


def parse(text: str) -> ast.expr:
    """The tree may be shared, and must not be changed."""
    return _kept_tree(text) if len(text) < _LONGEST_KEPT else _parsed(text)


def _parsed(text: str) -> ast.expr:
    if len(text) > MAX_LENGTH:
        raise LimitError(f"an expression may have at most {MAX_LENGTH:,} characters.")
    text = " ".join(text.splitlines()).strip()
    text = re.sub(
        r"""("[^"]*"|'[^']*')|[\^\u2212\u2013\xa0\u201c\u201d\u2018\u2019]""",
        lambda found: found[1] or _AS_TYPED[found[0]],
        text,
    )
    try:
        tree = _parse_sum(text)
    except (RecursionError, MemoryError):
        raise LimitError(_TOO_DEEP) from None
    except (SyntaxError, ValueError, tokenize.TokenError) as error:
        reason = getattr(error, "msg", str(error))
        if "too many nested" in reason:
            raise LimitError(_TOO_DEEP) from None
        raise ExpressionError(f"cannot read {shorten(text, 60)!r}: {reason}.") from None
    _check(tree)
    return tree


_kept_tree = lru_cache(maxsize=4096)(_parsed)


def _parse_sum(text: str) -> ast.expr:
    with ignoring_warnings():
        try:
            return ast.parse(text, mode="eval").body
        except RecursionError:
            # Python's parser nests a sum once per term, and gives up at a few thousand.
            cuts = [0, *_term_starts(text), len(text)]
            tree = ast.parse(text[: cuts[1]], mode="eval").body
            for start, stop in itertools.pairwise(cuts[1:]):
                term = ast.parse(text[start + 1 : stop].strip(), mode="eval").body
                tree = ast.BinOp(tree, ast.Add() if text[start] == "+" else ast.Sub(), term)
            return tree


def _term_starts(text: str) -> Iterator[int]:
    depth, after_operand = 0, False
    for token in tokenize.generate_tokens(io.StringIO(text).readline):
        depth += (token.string in ("(", "[")) - (token.string in (")", "]"))
        if token.string in ("+", "-") and not depth and after_operand:
            yield token.start[1]
        after_operand = token.type != tokenize.OP or token.string in (")", "]")


def is_sum(node: ast.AST) -> bool:
    return isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub)


def summands(node: ast.expr) -> list[tuple[float, ast.expr]]:
    """The signs and the terms of `a + b - c`, without recursion."""
    terms = []
    while isinstance(node, ast.BinOp) and is_sum(node):
        terms.append((1.0 if isinstance(node.op, ast.Add) else -1.0, node.right))
        node = node.left
    return [(1.0, node), *reversed(terms)]


def _check(tree: ast.expr) -> None:
    pending: list[tuple[ast.AST, int]] = [(tree, 0)]
    while pending:
        node, depth = pending.pop()
        if depth > MAX_DEPTH:
            raise LimitError(_TOO_DEEP)
        if problem := _problem(node):
            raise ExpressionError(problem)
        if isinstance(node, ast.Name | ast.Constant):
            continue
        continued = node.left if isinstance(node, ast.BinOp) and is_sum(node) else None
        for child in ast.iter_child_nodes(node):
            pending.append((child, depth + (not (child is continued and is_sum(child)))))


def _problem(node: ast.AST) -> str | None:
    match node:
        case ast.Call(func=ast.Attribute(attr=name)) if name not in QUERIES:
            hint = " Draw with the step `sample`." if name == "rvs" else suggest(name, QUERIES)
            return f"only a plain name or a law's query can be called, and {name!r} is none.{hint}"
        case ast.Call(func=function) if not isinstance(function, ast.Name | ast.Attribute):
            return "only a plain name or a law's query can be called."
        case ast.Attribute(attr=name) if name.startswith("_"):
            return f"no field {name!r}: names that start with _ are private."
        case ast.BoolOp() | ast.Not():
            return "write & for `and`, | for `or` and ~ for `not`, as in (x > 0) & ~(y == 1)."
        case ast.keyword(arg=None):
            return "** cannot unpack arguments here."
        case ast.Constant(value=value) if not isinstance(value, int | float | str | None):
            return f"{shorten(repr(value))} is not a real number."
    if not isinstance(node, _ALLOWED):
        return (
            f"{type(node).__name__} is not part of the expression language, which has numbers, "
            "lists, + - * / **, comparisons, names, fields and calls."
        )
    return None
