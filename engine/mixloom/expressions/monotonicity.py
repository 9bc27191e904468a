"""Proving from a formula's text that it is monotone, which no finite number of probes can do.

A chain of monotone functions is monotone. So the variable must occur once, and every operation on
the way out from it must be monotone over the range that its operand takes.
"""

import ast

import numpy as np

from mixloom.distributions.compounds.hierarchy import Hierarchy
from mixloom.distributions.parametric.batch import Batch
from mixloom.distributions.parametric.family import Family
from mixloom.expressions.evaluator import Formula

_MONOTONE = {
    *("sqrt", "exp", "expm1", "log", "log1p", "log2", "log10", "sinh", "tanh", "erf", "erfc"),
    *("arcsin", "arccos", "arctan", "arcsinh", "arccosh", "arctanh", "expit", "logit"),
    *("minimum", "maximum", "floor", "ceil", "sign"),
}
_MONOTONE_BESIDE_ZERO = {"abs", "cosh"}


def moves_steadily(model: Hierarchy) -> bool:
    """Whether the latent surely moves just one parameter of a family, and always the same way."""
    laws, source = model.probe_laws, model.source
    if not (isinstance(source, Formula) and isinstance(laws, Batch)):
        return False
    with np.errstate(all="ignore"):
        moving = np.count_nonzero(np.ptp(laws.parameters(), axis=1))
        return bool(moving <= 1) and is_monotone(source, *model.mixing.support())


def is_monotone(formula: Formula, lower: float, upper: float) -> bool:
    """Whether it surely is, between two values of its one variable. For a law, its parameters."""

    def mentions(node: ast.AST) -> int:
        return sum(isinstance(n, ast.Name) and n.id in formula.variables for n in ast.walk(node))

    def keeps_its_sign(node: ast.expr) -> bool:
        ends = formula.evaluator(np.array([lower, upper]))(node)
        return isinstance(ends, np.ndarray) and bool(np.prod(np.sign(ends)) >= 0)

    def holds(node: ast.expr) -> bool:
        match node:
            case ast.Name():
                return True
            case ast.UnaryOp(operand=operand):
                return holds(operand)
            case ast.BinOp(left=left, op=operator, right=right):
                inner = left if mentions(left) else right
                may_turn = isinstance(operator, ast.Pow if inner is left else ast.Div)
                return holds(inner) and (not may_turn or keeps_its_sign(inner))
            case ast.Call(func=ast.Name(id=name), args=arguments, keywords=keywords):
                [inner] = filter(mentions, [*arguments, *(each.value for each in keywords)])
                if name in _MONOTONE_BESIDE_ZERO:
                    return holds(inner) and keeps_its_sign(inner)
                return holds(inner) and (name in _MONOTONE or name in families)
        return False

    families = {name for name, thing in formula.functions.items() if isinstance(thing, Family)}
    return mentions(formula.tree) == 1 and holds(formula.tree)
