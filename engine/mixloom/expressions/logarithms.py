"""The logarithm of a formula, taken before its value can underflow."""

import ast
from typing import Any

import numpy as np

from mixloom.expressions.evaluator import Evaluator, Formula
from mixloom.expressions.syntax import is_sum, summands
from mixloom.numerics.arrays import Array, as_numbers

_LOG_IN_RANGE = 600  # beyond this, a plain sum's terms may have overflowed or underflowed


def log_of(formula: Formula, x: Array) -> tuple[Array, Array]:
    """The sign of formula(x), and the logarithm of its absolute value."""
    sign, logs = _signed_log(formula.tree, formula.evaluator(x))
    return np.broadcast_to(sign, x.shape), np.broadcast_to(logs, x.shape)


def _signed_log(node: ast.expr, evaluate: Evaluator) -> tuple[Any, Any]:
    match node:
        case ast.Call(func=ast.Name(id="exp"), args=[exponent], keywords=[]):
            return 1.0, as_numbers(evaluate(exponent), "the argument of exp")
        case ast.Call(func=ast.Name(id="sqrt"), args=[base], keywords=[]):
            sign, logs = _signed_log(base, evaluate)
            return np.sqrt(sign), logs / 2
        case ast.BinOp(left=left, op=ast.Mult() | ast.Div() as operator, right=right):
            sign, logs = _signed_log(left, evaluate)
            other_sign, other = _signed_log(right, evaluate)
            return sign * other_sign, (
                logs + other if isinstance(operator, ast.Mult) else logs - other
            )
        case ast.BinOp(left=base, op=ast.Pow(), right=exponent):
            sign, logs = _signed_log(base, evaluate)
            power = as_numbers(evaluate(exponent), "an exponent")
            return np.where(sign == 0, 1.0, sign) ** power, np.where(power == 0, 0.0, power * logs)
    value = as_numbers(evaluate(node), "a density's formula")
    sign, logs = np.sign(value), np.log(np.abs(value))
    if is_sum(node) and not np.all(np.abs(logs) < _LOG_IN_RANGE):
        # Only where the plain sum is out of range: elsewhere it cancels more gracefully.
        terms = [(plus, *_signed_log(term, evaluate)) for plus, term in summands(node)]
        peak = np.max(np.broadcast_arrays(*(each for _, _, each in terms)), axis=0)
        total = sum(plus * sign * np.exp(each - peak) for plus, sign, each in terms)
        rescued = ~(np.abs(logs) < _LOG_IN_RANGE) & np.isfinite(peak)
        sign = np.where(rescued, np.sign(total), sign)
        logs = np.where(rescued, peak + np.log(np.abs(total)), logs)
    return sign, logs
