"""When no design can beat the system optimum, which marginal-cost tolls on every link bring about.

If all vehicles weigh alike, the objective is a multiple of Σ x t(x) over the links, plus terms that are linear
or convex. If t is convex and never falls, the tolled equilibrium is then its least over all flows. A policy's
flows are among those; and by Jensen's inequality a link that is divided into lanes is no faster than the whole.
"""

from collections.abc import Iterator
from typing import Any

import pyomo.environ as pyo
from pyomo.common.numeric_types import native_types
from pyomo.core.expr import ProductExpression, RelationalExpression

from hovtcs.models.contract.arrays import Array, Repeated, Total, entries_of
from hovtcs.models.contract.columns import Columns
from hovtcs.models.contract.expressions import nodes_in, sign_of, variables_in
from hovtcs.models.travel.externalities import are_alike, slope, worth_of_a_minute
from hovtcs.models.travel.routes import Cheapest

_SMOOTH = {"sum", "mon", "prod", "div", "pow", "neg", "exp", "log", "sqrt"}  # as Pyomo names them


def is_plain(m: Any) -> bool:
    """Whether it has no policy, and the parts that marginal-cost tolls are derived from."""
    has_parts = all(hasattr(m.lower, name) for name in ("flow", "load", "time", "capacity"))
    return (
        getattr(m, "policy", None) == "general" and has_parts and isinstance(getattr(m, "columns", 0), Columns)
    )


def doubt_policy(m: Any, s: Any) -> str | None:
    """Why the argument may fail for the built-in formulation."""
    worth = worth_of_a_minute(m, s)
    if not are_alike([worth[k] * m.modes[o].size / m.traffic[k].pce for k, o in m.barred]):
        return "vehicles differ in persons, value of time or pce, so another split of them may do better"
    if len(m.lane) and (s.managed_capacity > 1 or any(each.add for each in m.corridors.values())):
        return "managed lanes add capacity"
    return None


def doubt_edits(m: Any, plain: Any, built_in: Any, built_in_plain: Any) -> str | None:
    """Why it may fail for a copy, with its policy and with none. Payments and added rules do not matter."""
    if _parts(m) != _parts(built_in) or _parts(plain) != _parts(built_in_plain):
        return "the formulation's objective, loads or choices are not the built-in ones"
    for a in m.arcs:
        link = a[0], "general"
        if (delay := _delay(m, a)) != _delay(plain, link):
            return f"the time on {a[0]} depends on the policy or the lane"
        if delay != _delay(built_in, a) and not _is_convex_and_rising(m.lower.time[a].expr, m.lower.load[a]):
            return f"the time on {a[0]} is not proved convex and rising in that link's load alone"
    return None


def _parts(m: Any) -> list[Any]:
    """All that the argument rests on, but for the times."""
    hook, objectives = m.columns, list(m.upper.component_data_objects(pyo.Objective, active=True))
    rows = (row.expr for row in m.lower.capacity.values() if row.active)
    uses, is_open, costs = (entries_of(each or ()) for each in (hook.uses, hook.open, hook.costs))
    off_the_road = costs[len(m.streams) : len(m.streams) + len(m.further_modes)]
    parts = (*(each.expr for each in objectives), *rows, *uses, *is_open, *off_the_road)
    return [
        [each.sense for each in objectives],
        list(hook.demands),
        type(hook.cheapest) is Cheapest and hook.cheapest.choices,
        [word for part in parts for word in _spelt(part, m.lower.time)],
    ]


def _delay(m: Any, a: Any) -> list[Any]:
    """With the arc's own load spelt alike on every arc."""
    (load,) = _spelt(m.lower.load[a])
    return ["load" if word == load else word for word in _spelt(m.lower.time[a].expr)]


def _spelt(node: Any, by_name: Any = None) -> Iterator[Any]:
    """In prefix notation, so that two models can be compared. The members of `by_name` are left whole."""
    if type(node) in native_types:
        yield node
    elif isinstance(node, Total | Repeated):
        yield type(node)
        yield from _spelt(node.terms if isinstance(node, Total) else node.template, by_name)
    elif isinstance(node, Array):
        yield str(node), node.values
    elif node.is_variable_type():
        yield node.name, node.bounds
    elif not node.is_expression_type():
        yield pyo.value(node)
    elif not node.is_named_expression_type():
        yield _operation(node), node.nargs(), getattr(node, "strict", None)
        for arg in node.args:
            yield from _spelt(arg, by_name)
    elif node.parent_component() is by_name:
        yield node.name
    else:
        yield from _spelt(node.expr, by_name)


def _operation(node: Any) -> str:
    return type(node).__name__ if isinstance(node, RelationalExpression) else node.getname()


def _is_convex_and_rising(time: Any, load: Any) -> bool:
    """By interval arithmetic on its derivatives, so False proves nothing."""
    if any(each is not load for each in variables_in([time], include_fixed=True)):
        return False
    operations = (node for node in nodes_in([time]) if node.is_expression_type())
    if any(not node.is_named_expression_type() and _operation(node) not in _SMOOTH for node in operations):
        return False
    first = _without_zeros(slope(_without_zeros(time), load))
    return sign_of(first) == sign_of(_without_zeros(slope(first, load))) == 1


def _without_zeros(node: Any) -> Any:
    """Pyomo keeps 0 × load, as on a link with B = 0, and finds no interval for it."""
    if type(node) in native_types or not node.is_expression_type():
        return node
    if node.is_named_expression_type():
        return _without_zeros(node.expr)
    args = tuple(map(_without_zeros, node.args))
    is_zero = isinstance(node, ProductExpression) and any(type(arg) in native_types and not arg for arg in args)
    return 0 if is_zero else node.create_node_with_local_data(args)
