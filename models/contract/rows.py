"""Pyomo's constraints and complementarity conditions in one form each."""

import math
from dataclasses import dataclass
from typing import Any

import pyomo.environ as pyo
from pyomo.core.expr import EqualityExpression, InequalityExpression, RangedExpression
from pyomo.core.expr.numvalue import is_potentially_variable

from hovtcs.models.inputs.errors import InputError


@dataclass(frozen=True, eq=False)
class Row:
    """`body == 0` or `body <= 0`."""

    body: Any
    equality: bool
    source: Any
    added: bool = False  # by a rewriting, so that its multiplier is not that of `source`


@dataclass(frozen=True, eq=False)
class Pair:
    """`quantity >= 0` and `gap >= 0`, and one of them is 0."""

    quantity: Any
    gap: Any
    source: Any


def describe(component: Any) -> str:
    doc = component.parent_component().doc
    return f"{component.name} ({doc})" if doc else component.name


def rows_of(constraint: Any) -> list[Row]:
    """A range gives its lower side, then its upper. Its limits may hold variables."""
    relation = constraint.expr
    if constraint.equality and isinstance(relation, EqualityExpression | RangedExpression):
        return [Row(_left_minus_right(relation), True, constraint)]
    if not isinstance(relation, InequalityExpression | RangedExpression):
        raise InputError(f"{constraint.name} is always true or always false. Remove it.")
    return [Row(-slack, False, constraint) for slack in _slacks(relation)]


def conditions_of(condition: Any, helpers: Any) -> tuple[list[Row], list[Pair]]:
    """A `Complementarity` as rows and pairs. `helpers` is a VarList, for the variable that a range needs."""
    sides = condition._args
    for side in sides:
        if isinstance(side, EqualityExpression):
            return [Row(_left_minus_right(side), True, condition)], []
    first, second = (_slacks(side) for side in sides)
    if len(first) == len(second) == 1:
        quantity, gap = first[0], second[0]
        if _is_variable(gap) and not _is_variable(quantity):
            quantity, gap = gap, quantity
        return [], [Pair(quantity, gap, condition)]
    if sorted((len(first), len(second))) != [0, 2]:
        raise InputError(f"{condition.name} must have exactly two finite bounds, as pyomo.mpec requires.")
    (above_lower, below_upper), free = (first, sides[1]) if first else (second, sides[0])
    push = helpers.add()
    return [], [Pair(above_lower, free + push, condition), Pair(push, below_upper, condition)]


def _left_minus_right(equality: Any) -> Any:
    if isinstance(equality, RangedExpression):
        return equality.args[1] - equality.args[2]
    return equality.args[0] - equality.args[1]


def _slacks(relation: Any) -> list[Any]:
    """The expressions that an inequality or range holds at or above 0."""
    if not isinstance(relation, InequalityExpression | RangedExpression):
        return []
    terms = relation.args
    steps = zip(terms, terms[1:], strict=False)
    return [high - low for low, high in steps if not (_unlimited(low) or _unlimited(high))]


def _unlimited(term: Any) -> bool:
    return term is None or (not is_potentially_variable(term) and math.isinf(pyo.value(term)))


def _is_variable(term: Any) -> bool:
    return hasattr(term, "is_variable_type") and term.is_variable_type()
