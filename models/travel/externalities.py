"""What one more car costs all the others, from the formulation's own expressions for time."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap
from pyomo.core.expr import Expr_ifExpression
from pyomo.core.expr.calculus.derivatives import differentiate
from pyomo.core.expr.calculus.diff_with_pyomo import DifferentiationException
from pyomo.repn import generate_standard_repn

from hovtcs.models.contract.arrays import entries_of
from hovtcs.models.contract.expressions import nodes_in, variables_in
from hovtcs.models.inputs.errors import InputError

_ROUNDING = 1e-12


def external_minutes(m: Any) -> dict[Any, Any]:
    """For each arc, cars × dt/dcars, summed over every arc whose time depends on its load or flow.

    Cars are car equivalents. Nobody in `m` changes mode.
    """
    found = defaultdict[Any, Any](int)
    _hold_design(m, 'credit_weight = "marginal"')
    for variable, delay in _delays(m, {a: arc.link.capacity * m.lower.load[a] for a, arc in m.arcs.items()}):
        a = variable.index()[-2:]
        found[a] += delay / m.arcs[a].link.capacity if variable.parent_component() is m.lower.load else delay
    return {a: found[a] for a in m.arcs}


def add_marginal_tolls(m: Any, s: Any) -> list[float]:
    """Turns a model with no policy into the yardstick. Returns a first guess at the design `weight`.

    While the design `tolled` is 1, each person pays what they add to the others' time, in place of any
    toll, so that they choose the system optimum. A link's `weight` is what those on it lose in a minute, for a
    unit of its load. If all vehicles weigh alike that is a number. Else it is a design, to be moved until it
    equals `report.weight`: one that followed the flows would cost a city's solve ten times as much.
    """
    low, worth = m.lower, worth_of_a_minute(m, s)
    _hold_design(m, "It")
    for rule in m.upper.component_objects((pyo.Constraint, pyo.SOSConstraint)):
        rule.deactivate()
    up = m.upper.yardstick = pyo.Block()
    loads = {a: _load_a_person(m, a) for a in m.arcs}
    weights = {a: [worth[i[0]] / load for i, load in loads[a].items()] for a in m.arcs}
    mixed = [a for a in m.arcs if not are_alike(weights[a]) and variables_in([low.time[a]])]
    up.tolled, up.weight = pyo.Var(bounds=(0, 1)), pyo.Var(mixed, bounds=(0, None))
    delayed = {a: (up.weight[a] if a in up.weight else weights[a][0]) * low.load[a] for a in m.arcs}
    on_others = ComponentMap()
    for variable, delay in _delays(m, delayed):
        on_others[variable] = on_others.get(variable, 0) + delay
    up.on_others = pyo.Expression(list(m.arcs), rule=lambda _, *a: on_others.get(low.load[a], 0))

    def marginal_cost(i: Any) -> Any:
        toll = loads[i[2:]][i] * up.on_others[i[2:]] + on_others.get(low.flow[i], 0)
        used_up = m.operating[i] if s.objective == "cost" and hasattr(m, "operating") else 0
        return low.time[i[2:]] + (used_up + toll) / worth[i[0]]

    def weight(_: Any, *a: str) -> Any:
        lost = sum(worth[i[0]] * low.flow[i] for i in loads[a])
        return lost / sum(load * low.flow[i] for i, load in loads[a].items())

    marginal = {id(low.flow[i]): marginal_cost(i) for i in m.streams}
    entries = [entries_of(each) for each in (m.columns.uses, m.columns.costs)]
    if len(entries[0]) != len(entries[1]):  # an edit has listed the members of one
        entries = [list(m.columns.uses), list(m.columns.costs)]
    costs = [
        (1 - up.tolled) * cost + up.tolled * marginal[id(use)] if id(use) in marginal else cost
        for use, cost in zip(*entries, strict=True)
    ]
    m.columns = replace(m.columns, costs=costs)
    for block in ("report", "identified", "detail"):
        m.del_component(block)
    m.report = pyo.Block()
    m.report.weight = pyo.Expression(mixed, rule=weight)
    return [weights[a][0] for a in mixed]


def worth_of_a_minute(m: Any, s: Any) -> dict[str, float]:
    """To the objective, for a person of each class."""
    return {k: group.value_of_time / 60 if s.objective == "cost" else 1 for k, group in m.groups.items()}


def are_alike(weights: Sequence[float]) -> bool:
    return math.isclose(min(weights), max(weights), rel_tol=_ROUNDING)


def _load_a_person(m: Any, a: Any) -> dict[Any, float]:
    """For each stream of an arc, from the formulation's own row, so that an edit to it counts."""
    low = m.lower
    row = generate_standard_repn(low.capacity[a].body, quadratic=False)
    terms = ComponentMap(zip(row.linear_vars, row.linear_coefs, strict=True))
    streams = [(*user, *a) for user in m.users[a]]
    if not (row.is_linear() and all(each in terms for each in (low.load[a], *(low.flow[i] for i in streams)))):
        raise InputError(f"{low.capacity[a].name} does not make the load a sum over all the link's vehicles.")
    return {i: -terms[low.flow[i]] / terms[low.load[a]] for i in streams}


def _hold_design(m: Any, what: str) -> None:
    for variable in m.upper.component_data_objects(pyo.Var):
        if variable.value is None:
            raise InputError(
                f"{what} is worked out with {variable.name} at its initial value. Give it one with initialize=."
            )
        variable.fix()


def _delays(m: Any, delayed: Any) -> Iterator[tuple[Any, Any]]:
    """Each load or flow that an arc's time depends on, and what a unit more of it does to the `delayed`."""
    low = m.lower
    for a in m.arcs:
        for variable in variables_in([low.time[a]]):
            if variable.parent_component() is low.load or variable.parent_component() is low.flow:
                # A root has no finite slope at 0, where nobody is delayed.
                yield variable, pyo.Expr_if(low.load[a] > 0, delayed[a] * slope(low.time[a].expr, variable), 0)


def slope(expression: Any, variable: Any) -> Any:
    """Pyomo cannot differentiate an Expr_if, so each side of one is taken in turn."""
    if variable not in variables_in([expression]):
        return 0
    switch = next((node for node in nodes_in([expression]) if isinstance(node, Expr_ifExpression)), None)
    if switch is None:
        try:
            return differentiate(expression, wrt=variable, mode="reverse_symbolic")
        except DifferentiationException as error:
            raise InputError(
                f"A marginal cost needs the slope of the time in {variable.name}. {error}"
            ) from None
    condition, *sides = switch.args
    return pyo.Expr_if(condition, *(slope(_with(expression, switch, side), variable) for side in sides))


def _with(node: Any, old: Any, new: Any) -> Any:
    if node is old or not getattr(node, "is_expression_type", bool)():
        return new if node is old else node
    if node.is_named_expression_type():
        return _with(node.expr, old, new)
    return node.create_node_with_local_data(tuple(_with(arg, old, new) for arg in node.args))
