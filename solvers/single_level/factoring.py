"""Exact rewritings of a single-level model that let SCIP bound it where a factor reaches 0."""

from collections.abc import Callable
from typing import Any

import pyomo.environ as pyo
from pyomo.core.expr import DivisionExpression, NegationExpression, ProductExpression, SumExpression
from pyomo.core.expr.visitor import ExpressionReplacementVisitor
from pyomo.repn import generate_standard_repn

from hovtcs.models.contract.expressions import variables_in


def collect_design_factors(constraint: Any, design: Any) -> None:
    """w × a − w × b == 0 as w × (a − b) == 0 for w linear in `design`, from which a == b follows at once."""
    groups: dict[Any, tuple[Any, list[Any]]] = {}
    for factor, rest in _terms(constraint.body, design):
        key, lead = None, 1.0
        if factor is not None:
            form = generate_standard_repn(factor, quadratic=False)
            if form.is_linear() and form.linear_coefs:
                lead = form.linear_coefs[0]
                ratios = [number / lead for number in (form.constant, *form.linear_coefs)]
                key = (*map(id, form.linear_vars), *ratios)
                factor = ratios[0] + sum(r * v for r, v in zip(ratios[1:], form.linear_vars, strict=True))
            else:
                factor, rest = None, factor * rest
        groups.setdefault(key, (1 if factor is None else factor, []))[1].append(lead * rest)
    constraint.set_value(sum(factor * sum(rests) for factor, rests in groups.values()) == constraint.upper)


def _terms(node: Any, design: Any) -> list[tuple[Any, Any]]:
    """`node` as a sum of (factor in the design alone, or None) × (the rest)."""
    variables = variables_in([node])
    if variables and all(variable.parent_component() is design for variable in variables):
        return [(node, 1)]
    if variables and isinstance(node, SumExpression):
        return [term for arg in node.args for term in _terms(arg, design)]
    if variables and isinstance(node, NegationExpression):
        return [(factor, -rest) for factor, rest in _terms(node.args[0], design)]
    if variables and isinstance(node, ProductExpression):
        left, right = (_terms(arg, design) for arg in node.args)
        if min(len(left), len(right)) == 1:
            return [(b if a is None else a if b is None else a * b, p * q) for a, p in left for b, q in right]
    return [(None, node)]


def name_factors(m: Any) -> None:
    """Give each quotient, and each sum inside a product, a variable of its own.

    SCIP can bound q × b == a where b reaches 0, but not a / b. And it would multiply (N − n) × time out
    into a difference of two unbounded terms, losing the fact that the product is positive.
    """
    m.factors, m.definitions = pyo.VarList(), pyo.ConstraintList()
    known: dict[str, Any] = {}

    def named(node: Any, definition: Callable[[Any], Any]) -> Any:
        if str(node) not in known:
            known[str(node)] = m.factors.add()
            m.definitions.add(definition(known[str(node)]))
        return known[str(node)]

    def factor(node: Any) -> Any:
        if not (hasattr(node, "is_expression_type") and node.is_expression_type() and variables_in([node])):
            return node
        if isinstance(node, ProductExpression | NegationExpression):
            return node.create_node_with_local_data(tuple(map(factor, node.args)))
        if not isinstance(node, SumExpression):
            return node
        form = generate_standard_repn(node, quadratic=False)
        size = max(1.0, *(abs(number) for number in (form.constant, *form.linear_coefs)))
        return size * named(node, lambda name: name == node * (1 / size))

    class Namer(ExpressionReplacementVisitor):
        def exitNode(self, node: Any, data: Any) -> Any:
            node = super().exitNode(node, data)
            if isinstance(node, DivisionExpression) and variables_in([node.args[1]]):
                return named(node, lambda name: name * factor(node.args[1]) == node.args[0])
            if isinstance(node, ProductExpression) and all(variables_in([arg]) for arg in node.args):
                return factor(node.args[0]) * factor(node.args[1])
            return node

    for each in list(m.component_data_objects((pyo.Constraint, pyo.Objective), active=True)):
        each.set_value(Namer().walk_expression(each.expr))
