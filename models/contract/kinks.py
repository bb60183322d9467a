"""Exact smooth forms of a convex abs(), and of a cone that is written in squares."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core import expr as nodes
from pyomo.repn import generate_standard_repn

from hovtcs.models.contract.expressions import nodes_in, sign_of, variables_in
from hovtcs.models.contract.rows import Row


class Smoother:
    """Each abs() that its level wants small becomes one of the `sizes`, a variable held above it by two rows.

    `is_own` tells the variables that the level chooses. Any other abs() stays as it is.
    """

    def __init__(self, sizes: Any, is_own: Callable[[Any], bool], is_follower: bool) -> None:
        self._sizes, self._is_own, self._is_follower = sizes, is_own, is_follower
        self._added: list[Row] = []

    def level(self, objective: Any, source: Any, rows: list[Row]) -> tuple[Any, list[Row]]:
        """`objective` is minimised."""
        if not any(
            isinstance(node, nodes.AbsExpression) for node in nodes_in([objective, *(r.body for r in rows)])
        ):
            return objective, rows
        objective = self._rewritten(objective, 1, source)
        rows = [
            replace(row, body=self._rewritten(row.body, 0 if row.equality else 1, row.source)) for row in rows
        ]
        return objective, rows + self._added

    def _has_kink(self, node: Any) -> bool:
        return any(isinstance(each, nodes.AbsExpression) and self._varies(each) for each in nodes_in([node]))

    def _varies(self, node: Any) -> bool:
        return any(map(self._is_own, variables_in([node])))

    def _rewritten(self, node: Any, trend: int, source: Any) -> Any:
        """`trend` is 1 if the level wants `node` small, -1 if large, and 0 if that is not known."""
        if not self._has_kink(node):
            return node
        if node.is_named_expression_type():
            return self._rewritten(node.expr, trend, source)
        if isinstance(node, nodes.AbsExpression):
            return self._size(node, trend, source)
        parts = zip(node.args, self._trends(node), strict=True)
        return node.create_node_with_local_data(
            tuple(self._rewritten(arg, trend * own, source) for arg, own in parts)
        )

    def _size(self, node: Any, trend: int, source: Any) -> Any:
        (inner,) = node.args
        if sign := sign_of(inner):
            return sign * self._rewritten(inner, sign * trend, source)
        if trend <= 0 or self._has_kink(inner) or (self._is_follower and not self._is_affine(inner)):
            return node
        size = self._sizes.add()
        self._added += [Row(side - size, False, source, added=True) for side in (inner, -inner)]
        return size

    def _trends(self, node: Any) -> list[int]:
        """For each argument, whether the node rises with it (1), falls (-1), or may do either (0)."""
        args = node.args
        if isinstance(node, nodes.SumExpression):
            return [1] * len(args)
        if isinstance(node, nodes.NegationExpression):
            return [-1]
        if isinstance(node, nodes.ProductExpression | nodes.DivisionExpression):
            plain = [not (self._varies if self._is_follower else self._has_kink)(arg) for arg in args]
            second = sign_of(args[0]) * (plain[0] and isinstance(node, nodes.ProductExpression))
            return [sign_of(args[1]) * plain[1], second]
        # The leader's new variables must enter linearly, so that they can be solved for.
        if self._is_follower and isinstance(node, nodes.PowExpression) and not variables_in([args[1]]):
            return [int(sign_of(args[0]) > 0 and pyo.value(args[1]) >= 1), 0]
        if self._is_follower and isinstance(node, nodes.UnaryFunctionExpression) and node.getname() == "exp":
            return [1]
        return [0] * len(args)

    def _is_affine(self, node: Any) -> bool:
        if not self._varies(node) or not node.is_expression_type():
            return True
        if isinstance(node, nodes.ProductExpression):
            return not all(map(self._varies, node.args)) and all(map(self._is_affine, node.args))
        if isinstance(node, nodes.DivisionExpression):
            return not self._varies(node.args[1]) and self._is_affine(node.args[0])
        plain = node.is_named_expression_type() or isinstance(
            node, nodes.SumExpression | nodes.NegationExpression
        )
        return plain and all(map(self._is_affine, node.args))


def as_cone(row: Row, is_own: Callable[[Any], bool]) -> Row:
    """squares <= t ** 2, where t keeps one sign, as sqrt(squares) <= |t|. Only that form is convex."""
    if row.equality:
        return row
    terms = _terms(row.body, 1.0)
    falling = [i for i, (weight, term) in enumerate(terms) if weight < 0 and _base(term) is not None]
    if len(falling) != 1 or len(terms) < 2:
        return row
    weight, term = terms.pop(falling[0])
    base, squares = _base(term), sum(factor * each for factor, each in terms)
    if not (any(map(is_own, variables_in([base]))) and variables_in([squares]) and (sign := sign_of(base))):
        return row
    if not (all(factor > 0 and _base(each) is not None for factor, each in terms) or _never_negative(squares)):
        return row
    return Row(pyo.sqrt(squares) - sign * math.sqrt(-weight) * base, False, row.source, added=True)


def _terms(node: Any, weight: float) -> list[tuple[float, Any]]:
    if not hasattr(node, "is_expression_type") or not node.is_expression_type():
        return [(weight, node)]
    if node.is_named_expression_type() or isinstance(node, nodes.SumExpression):
        return [term for arg in node.args for term in _terms(arg, weight)]
    if isinstance(node, nodes.NegationExpression):
        return _terms(node.args[0], -weight)
    if isinstance(node, nodes.ProductExpression):
        for factor, rest in (node.args, node.args[::-1]):
            if pyo.is_fixed(factor) and (number := pyo.value(factor, exception=False)) is not None:
                return _terms(rest, weight * number)
    return [(weight, node)]


def _base(term: Any) -> Any:
    """What `term` is the square of, if anything."""
    if (
        isinstance(term, nodes.PowExpression)
        and not variables_in([term.args[1]])
        and pyo.value(term.args[1]) == 2
    ):
        return term.args[0]
    return term.args[0] if isinstance(term, nodes.ProductExpression) and term.args[0] is term.args[1] else None


def _never_negative(quadratic: Any) -> bool:
    form = generate_standard_repn(quadratic, quadratic=True)
    if form.nonlinear_expr is not None:
        return False
    places = {id(variable): i for i, variable in enumerate(variables_in([quadratic]), 1)}
    matrix = np.zeros((len(places) + 1,) * 2)
    matrix[0, 0] = form.constant
    for variable, weight in zip(form.linear_vars, form.linear_coefs, strict=True):
        matrix[0, places[id(variable)]] = weight
    for (first, second), weight in zip(form.quadratic_vars, form.quadratic_coefs, strict=True):
        matrix[places[id(first)], places[id(second)]] += weight
    values = np.linalg.eigvalsh(matrix + matrix.T)
    return bool(values[0] >= -1e-13 * values[-1])
