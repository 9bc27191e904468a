"""Averaging over each latent in the smallest part of a model that holds it.

In `compound(gamma(2, scale=s) + lognorm(0.5), s=...)` only the gamma depends on s, so the model is
`compound(gamma(2, scale=s), s=...) + lognorm(0.5)`. That holds for any operation on one draw of
each operand, if no two operands share a latent; and for a mixture, even if they do.
"""

import ast
import copy
from collections.abc import Callable
from typing import Any

from mixloom.expressions.functions import ELEMENTWISE
from mixloom.expressions.names import called_name, free_names
from mixloom.expressions.syntax import is_sum, summands

Average = Callable[[ast.expr, list[str]], Any]
"""From a part of the model and the latents in it to its law."""


class Separation:
    """`tree` is the model with a name in `laws` for each averaged part."""

    def __init__(self, tree: ast.expr, latents: list[str], average: Average) -> None:
        self._latents, self._average = latents, average
        self.laws: dict[str, Any] = {}
        self.tree = self._split(tree)
        """None if the model cannot be taken apart."""

    def _latents_in(self, *nodes: ast.AST) -> list[str]:
        names = {name for node in nodes for name in free_names(node)}
        return [name for name in self._latents if name in names]

    def _part(self, node: ast.expr) -> ast.expr:
        if not (latents := self._latents_in(node)):
            return node
        if (split := self._split(node)) is not None:
            return split
        self.laws[name := f"averaged part {len(self.laws)}"] = self._average(node, latents)
        return ast.Name(name)

    def _split(self, node: ast.expr) -> ast.expr | None:
        match node:
            case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign, operand=operand):
                return ast.UnaryOp(sign, self._part(operand))
            case ast.BinOp() if is_sum(node):
                return self._split_sum(summands(node))
            case ast.BinOp(left=left, op=ast.Mult() | ast.Div() | ast.Pow() as sign, right=right):
                if self._are_apart([left, right]):
                    return ast.BinOp(self._part(left), sign, self._part(right))
            case ast.Call(func=ast.Name()):
                return self._split_call(node)
        return None

    def _are_apart(self, nodes: list[ast.expr]) -> bool:
        return sum(len(self._latents_in(node)) for node in nodes) == len(self._latents_in(*nodes))

    def _split_sum(self, terms: list[tuple[float, ast.expr]]) -> ast.expr | None:
        groups: list[list[tuple[float, ast.expr]]] = []
        for term in terms:
            joined = [term]
            for group in list(groups):
                if not self._are_apart([_sum_of(group), term[1]]):
                    groups.remove(group)
                    joined = group + joined
            groups.append(joined)
        if len(groups) == 1:
            return None
        return _sum_of([(1.0, self._part(_sum_of(group))) for group in groups])

    def _split_call(self, call: ast.Call) -> ast.expr | None:
        name, arguments = called_name(call), call.args
        if self._latents_in(*call.keywords) or not arguments:
            return None
        first, rest, changed = arguments[0], arguments[1:], copy.copy(call)
        if name in (*ELEMENTWISE, "clip") and self._are_apart(arguments):
            changed.args = [self._part(each) for each in arguments]
        elif name == "iid_sum" and not self._latents_in(first):  # its count is drawn once
            changed.args = [first, *map(self._part, rest)]
        elif name == "mixture" and isinstance(first, ast.List) and not self._latents_in(*rest):
            changed.args = [ast.List([self._part(each) for each in first.elts]), *rest]
        else:
            return None
        return changed


def _sum_of(terms: list[tuple[float, ast.expr]]) -> ast.expr:
    (sign, whole), *others = terms
    whole = whole if sign > 0 else ast.UnaryOp(ast.USub(), whole)
    for sign, term in others:
        whole = ast.BinOp(whole, ast.Add() if sign > 0 else ast.Sub(), term)
    return whole
