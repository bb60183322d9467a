"""Questions about Pyomo expressions and components."""

import contextlib
import math
from collections.abc import Iterable, Iterator
from typing import Any

from pyomo.common.collections import ComponentSet
from pyomo.common.numeric_types import native_types
from pyomo.contrib.fbbt.fbbt import compute_bounds_on_expr
from pyomo.core.base.var import VarData

from hovtcs.models.contract.arrays import Repeated, Total


def nodes_in(expressions: Iterable[Any]) -> Iterator[Any]:
    """In order of appearance. Unlike Pyomo's own walkers, this visits a shared part only once."""
    walked, waiting = dict[int, Any](), list(expressions)[::-1]
    while waiting:
        node = waiting.pop()
        if (kind := type(node)) in native_types or (key := id(node)) in walked:
            continue
        walked[key] = node
        if kind is VarData:
            yield node
        elif kind is Total or kind is Repeated:
            waiting.append(node.terms if kind is Total else node.template)
        elif hasattr(node, "is_expression_type"):
            yield node
            if node.is_expression_type():
                waiting += node.args[::-1]


def variables_in(expressions: Iterable[Any], include_fixed: bool = False) -> ComponentSet:
    nodes = nodes_in(expressions)
    return ComponentSet(node for node in nodes if node.is_variable_type() and (include_fixed or not node.fixed))


def range_of(expression: Any) -> tuple[float, float]:
    """Limits that the variables' bounds keep it within."""
    low, high = (expression, expression) if type(expression) in native_types else (None, None)
    with contextlib.suppress(Exception):  # Pyomo cannot bound every kind of expression
        low, high = compute_bounds_on_expr(expression)
    return -math.inf if low is None else low, math.inf if high is None else high


def sign_of(expression: Any) -> int:
    """1 if the variables' bounds keep it at or above 0, -1 if at or below, and else 0."""
    low, high = range_of(expression)
    return 1 if low >= 0 else -1 if high <= 0 else 0


def within(component: Any, block: Any) -> bool:
    while component is not None and component is not block:
        component = component.parent_block()
    return component is block
