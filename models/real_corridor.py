"""A corridor with classes, elastic demand and HOT lanes. Run an edited copy with --model.

It takes the delay function, the lane share and the charges from the paper's corridor. To change one in a
copy, drop it from the import and define it here.
"""

from typing import Any

import pyomo.environ as pyo
from pyomo.mpec import Complementarity, complements

from hovtcs.models import require_integral
from hovtcs.models.corridor import add_charges, add_lane_share, add_shared_report, delay, delay_integral, when

PARAMETERS: dict[str, float] = {}  # your own keys and defaults: {"price_cap": 20.0} gives s.price_cap


def build(s: Any, complementarity: bool = False) -> Any:
    require_integral(delay_integral, delay, s)
    m = pyo.ConcreteModel()
    m.upper, m.lower, m.report = pyo.Block(), pyo.Block(), pyo.Block()
    m.warn, m.note, m.identified = pyo.Block(), pyo.Block(), pyo.Block()
    m.multiplier = pyo.Suffix()
    m.groups = {group.name: group for group in s.groups}
    add_lane_share(m, s)
    add_prices(m, s)
    add_traffic(m, s)
    add_costs(m, s)
    if has_convex_program(s) and not complementarity:
        add_convex_program(m, s)
    else:
        add_equilibrium_conditions(m, s)
    add_objective(m, s)
    add_report(m, s)
    return m


def has_convex_program(s: Any) -> bool:
    """No objective has the equilibrium as its optimum if a credit or a car weighs differently by user."""
    if s.policy == "credits":
        return len({group.value_of_time for group in s.groups}) == 1
    return s.policy != "hot" or s.occupancy == 1 or not any(group.can_carpool for group in s.groups)


def options(s: Any) -> list[str]:
    return ["solo", "carpool"] + ["solo_hot"] * (s.policy == "hot") + ["outside"] * (s.outside_time is not None)


def taking(m: Any, option: str) -> Any:
    """The commuters of all classes who take an option."""
    return sum(m.lower.flow[k, o] for k, o in m.lower.choices if o == option)


def add_prices(m: Any, s: Any) -> None:
    if s.policy == "hot":
        m.upper.toll = pyo.Var(bounds=(0, None), initialize=0, doc="Toll [money]")
        typical = sum(g.commuters * g.value_of_time for g in s.groups) / s.commuters * s.free_flow_time / 120
        m.coding = {("toll",): lambda gene: (typical * odds(gene),)}
    if s.policy == "credits":
        add_charges(m)
        if s.outside_time is not None:
            # Those who stay off the road sell their credits, so both charges may exceed 1.
            m.upper.opposite_charges.deactivate()
            m.coding = m.paper_coding = {("lov_credits", "hov_credits"): lambda a, b: (odds(a), odds(b))}


def odds(gene: float) -> float:
    """Stretch [0, 1] over [0, 1e6], with 1 in the middle."""
    return gene / max(1 - gene, 1e-6)


def add_traffic(m: Any, s: Any) -> None:
    low, ratio = m.lower, m.upper.hov_ratio
    low.choices = pyo.Set(
        dimen=2,
        initialize=[(k, o) for k, g in m.groups.items() for o in options(s) if o != "carpool" or g.can_carpool],
    )
    low.flow = pyo.Var(
        low.choices, bounds=(0, None), initialize=lambda _, k, o: m.groups[k].commuters / len(options(s))
    )
    low.demand = pyo.Constraint(
        list(m.groups),
        rule=lambda _, k: sum(low.flow[k, o] for o in open_to(m, s, k)) == m.groups[k].commuters,
        doc="everyone takes an option",
    )
    low.lov_load = pyo.Var(bounds=(0, None), initialize=s.commuters / s.capacity)
    low.hov_load = pyo.Var(bounds=(0, None), initialize=s.commuters / s.capacity / s.occupancy)
    low.lov_lanes = pyo.Constraint(
        expr=low.lov_load * (1 - ratio) * s.capacity == taking(m, "solo"), doc="solo drivers need a lane"
    )
    low.hov_lanes = pyo.Constraint(
        expr=low.hov_load * ratio * s.capacity == taking(m, "carpool") / s.occupancy + taking(m, "solo_hot"),
        doc="carpools need a lane",
    )
    low.general_time = pyo.Expression(expr=delay(s, low.lov_load))
    low.managed_time = pyo.Expression(expr=delay(s, low.hov_load))


def open_to(m: Any, s: Any, k: str) -> list[str]:
    return [o for o in options(s) if (k, o) in m.lower.choices]


def add_costs(m: Any, s: Any) -> None:
    """What each option costs a member of each class: minutes on the road, minutes off it, and money."""
    up, low = m.upper, m.lower
    names = ("running", "marginal_extra", "mean_extra", "payment")
    for name in names:
        low.add_component(name, pyo.Expression(low.choices))
    credits = {}
    if s.policy == "credits":
        low.price = pyo.Var(initialize=s.groups[0].value_of_time / 60 * s.free_flow_time)  # money a credit
        credits = {"solo": up.lov_credits - 1, "carpool": up.hov_credits - 1, "outside": -1}
        low.credit_shortage = pyo.Expression(expr=sum(credits[o] * low.flow[k, o] for k, o in low.choices))
    for k, o in low.choices:
        group = m.groups[k]
        first, spread = {
            "carpool": (group.carpool_time, group.carpool_time_spread),
            "outside": (s.outside_time, s.outside_spread),
        }.get(o, (0, 0))
        low.running[k, o] = {"solo": low.general_time, "outside": 0}.get(o, low.managed_time)
        low.marginal_extra[k, o] = first + spread * low.flow[k, o] / group.commuters
        low.mean_extra[k, o] = first + spread * low.flow[k, o] / group.commuters / 2
        low.payment[k, o] = low.price * credits[o] if credits else up.toll if o == "solo_hot" else 0


def add_convex_program(m: Any, s: Any) -> None:
    low, ratio = m.lower, m.upper.hov_ratio
    persons_a_car = 1 if s.policy == "hot" else s.occupancy
    minutes = (1 - ratio) * s.capacity * delay_integral(s, low.lov_load)
    minutes += persons_a_car * ratio * s.capacity * delay_integral(s, low.hov_load)
    minutes += sum(low.flow[choice] * low.mean_extra[choice] for choice in low.choices)
    if s.policy == "hot":
        minutes += sum(
            low.flow[k, o] * low.payment[k, o] * 60 / m.groups[k].value_of_time for k, o in low.choices
        )
    # In money, so that the multiplier of the credit constraint is too.
    low.equilibrium = pyo.Objective(expr=minutes * s.groups[0].value_of_time / 60)
    if s.policy == "credits":
        low.credit_supply = pyo.Constraint(
            expr=low.credit_shortage <= 0, doc="there must be enough credits to go round"
        )
        m.multiplier[low.credit_supply] = low.price


def add_equilibrium_conditions(m: Any, s: Any) -> None:
    low = m.lower
    low.least_cost = pyo.Var(list(m.groups), initialize=s.free_flow_time)

    def only_the_cheapest(_: Any, k: str, o: str) -> Any:
        cost = low.running[k, o] + low.marginal_extra[k, o] + low.payment[k, o] * 60 / m.groups[k].value_of_time
        return complements(low.flow[k, o] >= 0, cost - low.least_cost[k] >= 0)

    low.equilibrium = Complementarity(low.choices, rule=only_the_cheapest)
    if s.policy == "credits":
        low.credit_supply = Complementarity(
            expr=complements(low.price >= 0, low.credit_shortage <= 0),
            doc="there must be enough credits to go round",
        )
        m.multiplier[low.credit_supply] = low.price


def add_objective(m: Any, s: Any) -> None:
    up, low = m.upper, m.lower
    up.minutes = pyo.Expression(
        low.choices, rule=lambda _, k, o: low.flow[k, o] * (low.running[k, o] + low.mean_extra[k, o])
    )
    up.total_time = pyo.Expression(expr=sum(up.minutes.values()))
    up.total_cost = pyo.Expression(
        expr=sum(m.groups[k].value_of_time / 60 * up.minutes[k, o] for k, o in low.choices)
    )
    if s.objective == "time":
        up.objective = pyo.Objective(expr=up.total_time, doc="Total time [min]")
    else:
        up.objective = pyo.Objective(expr=up.total_cost, doc="Total cost [money]")
    if s.max_managed_time is not None:
        # Times ρ, since a lane that does not exist has no time to keep.
        up.service_floor = pyo.Constraint(
            expr=up.hov_ratio * (low.managed_time - s.max_managed_time) <= 0,
            doc="the managed lanes take at most max_managed_time",
        )


def add_report(m: Any, s: Any) -> None:
    up, low, out, ratio = m.upper, m.lower, m.report, m.upper.hov_ratio

    def show(name: str, value: Any, doc: str) -> None:
        out.add_component(name, pyo.Expression(expr=value, doc=doc))

    def mean_time(*taken: str) -> Any:
        chosen = [choice for choice in low.choices if choice[1] in taken]
        if not chosen:
            return float("nan")
        commuters = sum(low.flow[choice] for choice in chosen)
        return when(commuters > 0, sum(up.minutes[choice] for choice in chosen) / commuters)

    def class_cost(_: Any, k: str) -> Any:
        value = m.groups[k].value_of_time / 60
        total = sum(value * up.minutes[k, o] + low.flow[k, o] * low.payment[k, o] for o in open_to(m, s, k))
        return total / m.groups[k].commuters

    solo, tolled, carpoolers = taking(m, "solo"), taking(m, "solo_hot"), taking(m, "carpool")
    show("total_time", up.total_time, "Total time [min]")
    show("total_cost", up.total_cost, "Total cost [money]")
    show("lov_commuters", solo + tolled, "Solo drivers [persons]")
    show("hov_commuters", carpoolers, "Carpoolers [persons]")
    show("lov_time", mean_time("solo", "solo_hot"), "Time driving alone [min]")
    show("hov_time", mean_time("carpool"), "Time carpooling [min]")
    show("cars", solo + tolled + carpoolers / s.occupancy, "Cars")
    add_shared_report(m, s, low.price if s.policy == "credits" else 0)
    show("hot_commuters", tolled, "Solo drivers paying the toll [persons]")
    show("outside_commuters", taking(m, "outside"), "Off the road [persons]")
    show("general_lane_time", when(ratio < 1, low.general_time), "General-lane time [min]")
    show("managed_lane_time", when(ratio > 0, low.managed_time), "Managed-lane time [min]")
    show("revenue", up.toll * tolled if s.policy == "hot" else 0, "Toll revenue [money]")
    out.class_cost = pyo.Expression(list(m.groups), rule=class_cost, doc="Cost with payments [money a person]")
    out.flow = pyo.Expression(
        list(m.groups),
        options(s),
        rule=lambda _, k, o: low.flow[k, o] if (k, o) in low.choices else 0,
        doc="Commuters [persons]",
    )
