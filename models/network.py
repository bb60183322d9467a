"""Lanes and credits on a road network, after Yang and Wang (2011). Run an edited copy with --model.

Routes are not written down. `add_route_choice` says what each arc and mode costs, and the solver asks
`Cheapest` for the routes that it lacks. So an edit to `delay`, or to any cost, needs no other change.
"""

from collections import defaultdict
from typing import Any

import pyomo.environ as pyo
from pyomo.mpec import Complementarity, complements

from hovtcs.models import ArrayVar, Columns, InputError, Netted, require_integral, total
from hovtcs.models.travel import codings
from hovtcs.models.travel import network as travel
from hovtcs.models.travel.choices import extra_minutes
from hovtcs.models.travel.externalities import external_minutes
from hovtcs.models.travel.reports import add_reports

PARAMETERS: dict[str, float] = {}  # your own keys and defaults: {"price_cap": 20.0} gives s.price_cap


def delay(s: Any, link: Any, load: Any) -> Any:
    """Minutes on lanes of a link whose car equivalents are `load` times their capacity.

    A link has name, tail, head, capacity, length, free_flow_time, b and power, and any column as link["toll"].
    """
    return link.free_flow_time * (1 + link.b * load**link.power)


def extra(s: Any, taken: Any, first: float, spread: float) -> Any:
    """Minutes off the road for the last who takes a mode, when that share of a pair has `taken` it."""
    return first + spread * taken


def extra_integral(s: Any, taken: Any, first: float, spread: float) -> Any:
    """The integral of `extra` from 0 to `taken`."""
    return (first + spread / 2 * taken) * taken


def build(s: Any) -> Any:
    m = travel.network_model(s)
    add_lane_shares(m, s)
    add_traffic(m, s)
    add_existing_costs(m, s)
    if s.policy == "hot":
        add_lane_tolls(m, s)
    if s.policy == "credits":
        add_credit_market(m, s)
    elif m.charges:
        add_road_tolls(m, s)
    add_route_choice(m, s)
    add_objective(m, s)
    add_reports(m, s)  # any further Expression of m.report is another result
    return m


def add_lane_shares(m: Any, s: Any) -> None:
    up, lanes = m.upper, {name: each.lanes for name, each in m.corridors.items() if each.lanes}
    shares = {c: (0, each.most_share) for c, each in m.corridors.items()}
    up.hov_ratio = pyo.Var(list(m.corridors), bounds=shares, doc="HOV share of capacity ρ")
    if not m.has_lanes:
        up.hov_ratio.fix(0)
    elif lanes:
        counts = {c: (0, m.corridors[c].most_lanes) for c in lanes}
        up.managed_lanes = pyo.Var(list(lanes), domain=pyo.Integers, bounds=counts, doc="Managed lanes")
        up.whole_lanes = pyo.Constraint(
            list(lanes), rule=lambda _, c: lanes[c] * up.hov_ratio[c] == up.managed_lanes[c]
        )
    if any(each.cost for each in m.corridors.values()):
        spent = sum(m.corridors[c].cost * lanes[c] * up.hov_ratio[c] for c in lanes)
        m.report.lane_cost = pyo.Expression(expr=spent, doc="Cost of the managed lanes [money]")
        if s.budget is not None and m.has_lanes:
            up.budget = pyo.Constraint(expr=spent <= s.budget, doc="the managed lanes cost at most the budget")


def share(m: Any, arc: Any) -> Any:
    """Of its link's capacity. An arc is a link's general lanes, or its managed ones."""
    if arc.lanes == "managed":
        return m.upper.hov_ratio[arc.corridor]
    return 1 - m.upper.hov_ratio[arc.corridor] if arc.corridor and not m.corridors[arc.corridor].add else 1


def add_traffic(m: Any, s: Any) -> None:
    low = m.lower
    m.share = {a: share(m, arc) for a, arc in m.arcs.items()}
    low.flow = pyo.Var(m.streams, bounds=(0, None), initialize=0)  # persons, by class, mode, link and lanes
    low.takers = ArrayVar(m.choices, bounds=(0, None), initialize=0)  # by class, further mode and pair
    low.load = pyo.Var(list(m.arcs), bounds=(0, None), initialize=0)

    def cars(_: Any, *a: str) -> Any:
        return sum(low.flow[k, o, *a] / m.modes[o].size for k, o in m.users[a])

    def equivalents(_: Any, *a: str) -> Any:
        return sum(m.traffic[k].pce / m.modes[o].size * low.flow[k, o, *a] for k, o in m.users[a])

    def capacity(arc: Any) -> Any:
        # Lanes with no share are closed, so their load is 0 whatever it is divided by.
        part = pyo.Expr_if(share(m, arc) > 0, share(m, arc), 1) if arc.corridor else 1
        return part * arc.link.capacity * (s.managed_capacity if arc.lanes == "managed" else 1)

    low.cars = pyo.Expression(list(m.arcs), rule=cars)
    low.equivalents = pyo.Expression(list(m.arcs), rule=equivalents)
    low.capacity = pyo.Constraint(
        list(m.arcs), rule=lambda _, *a: low.load[a] * capacity(m.arcs[a]) == low.equivalents[a]
    )
    low.time = pyo.Expression(list(m.arcs), rule=lambda _, *a: delay(s, m.arcs[a].link, low.load[a]))
    # Money a person. The policies add to these.
    m.payment = dict.fromkeys(m.streams, 0)  # tolls, which are the revenue
    m.operating = defaultdict(int)  # what is used up, and so counts in the total cost
    m.transfer = defaultdict(int)  # what is neither, as credits are


def add_existing_costs(m: Any, s: Any) -> None:
    """Those in a vehicle share what it pays. TNTP's factors are minutes for each of them."""
    files = m.roads.network
    for i in m.streams:
        link, size, minute = m.arcs[i[2:]].link, m.modes[i[1]].size, m.groups[i[0]].value_of_time / 60
        m.payment[i] += m.traffic[i[0]].toll_factor * m.tolls.get(link.name, 0) / size
        m.operating[i] += link.length * (s.operating_cost / size + minute * files.distance_factor)
        m.transfer[i] += minute * files.toll_factor * link["toll"] if files.toll_factor else 0


def add_lane_tolls(m: Any, s: Any) -> None:
    up, unit = m.upper, travel.unit(m, "money", [each.toll_per for each in m.corridors.values()])
    up.toll = pyo.Var(list(m.corridors), bounds=(0, None), initialize=0, doc=f"Toll on each link [{unit}]")
    m.lane_toll = {
        link.name: up.toll[c] * travel.units(link, each.toll_per)
        for c, each in m.corridors.items()
        for link in each.links
    }
    for k, o, link, lanes in m.streams:
        if lanes == "managed" and m.modes[o].tolled:
            m.payment[k, o, link, lanes] += m.traffic[k].toll_factor * m.lane_toll[link] / m.modes[o].size
    m.coding |= codings.of_lane_tolls(m)


def add_charges(m: Any, paid_in: str) -> None:
    """One amount for all links of a charge, or one for each. `m.charged` has what that makes on a link."""
    up, charges = m.upper, {key: each for each in m.charges.values() for key in each.amounts}
    bounds = {key: (0, each.most) for key, each in charges.items()}
    unit = travel.unit(m, paid_in, [each.per for each in m.charges.values()])
    up.charge = pyo.Var(list(charges), bounds=bounds, initialize=0, doc=f"Charge [{unit}]")
    m.charged = dict.fromkeys(m.link, 0) | {
        link.name: up.charge[key] * travel.units(link, each.per)
        for each in m.charges.values()
        for key, links in each.amounts.items()
        for link in links
    }


def add_road_tolls(m: Any, s: Any) -> None:
    """The charges in money. Every vehicle pays, in whichever lanes."""
    add_charges(m, "money")
    for k, o, link, lanes in m.streams:
        m.payment[k, o, link, lanes] += m.traffic[k].toll_factor * m.charged[link] / m.modes[o].size
    m.coding |= codings.of_road_tolls(m, lambda: first_best(s))


def add_credit_market(m: Any, s: Any) -> None:
    up, low = m.upper, m.lower
    weights, cars = first_best(s) if s.credit_weight == "marginal" else (travel.weights(m, s), {})
    used = sum(weights[link] * count for link, count in cars.items())
    scheme = travel.scheme(m, s, weights, s.credit_supply or used)
    if m.charges:  # Yang and Wang's link-specific scheme
        add_charges(m, "credits")
        up.hov_credits = pyo.Var(bounds=(0, 1), initialize=1, doc="Part of a charge that a carpooler pays")
        rate, weights = {"solo": 1, "carpool": up.hov_credits}, m.charged
        m.coding |= codings.of_credits(m, scheme.supply, lambda: first_best(s))
    else:
        unit = f"[credits a unit of {'link weight' if s.credit_weight != 'length' else 'length'}]"
        up.lov_credits = pyo.Var(bounds=(0, None), initialize=1, doc=f"Charge to drive alone κ1 {unit}")
        up.hov_credits = pyo.Var(bounds=(0, None), initialize=1, doc=f"Charge to carpool κ2 {unit}")
        rate = {"solo": up.lov_credits, "carpool": up.hov_credits}
        m.coding["lov_credits", "hov_credits"] = scheme.decode
    m.given, m.charged = scheme.allowance, {link: rate["solo"] * weights[link] for link in m.link}
    m.credits = {
        (k, o, link, lanes): rate[m.modes[o].mode] * (m.traffic[k].toll_factor * weights[link])
        for k, o, link, lanes in m.streams
    }

    low.price = pyo.Var(bounds=(0, None), initialize=scheme.usual_price)  # money a credit
    low.credits_used = pyo.Expression(expr=sum(m.credits[i] * low.flow[i] for i in m.streams))
    low.credit_supply = Complementarity(
        expr=complements(low.price >= 0, low.credits_used <= scheme.supply),
        doc="there must be enough credits to go round",
    )
    m.multiplier[low.credit_supply] = low.price
    m.transfer = {i: m.transfer[i] + low.price * m.credits[i] for i in m.streams}
    if s.trading_cost:
        low.traded = pyo.Var(list(m.groups), bounds=(0, None), initialize=0)  # credits bought or sold
    m.report.credits_issued = pyo.Expression(expr=scheme.supply, doc="Credits issued [credits]")
    m.report.credits_used = pyo.Expression(expr=low.credits_used, doc="Credits used [credits]")


def first_best(s: Any) -> tuple[dict[str, float], dict[str, float]]:
    """At the system optimum with no change of mode: each link's cars × dt/dcars, and the cars that pay."""
    alone = travel.everyone_alone(s)
    m = travel.network_model(alone)
    add_traffic(m, alone)
    low, external = m.lower, external_minutes(m)
    for k, o, *a in m.streams:  # those who pay what they cost others choose the optimum
        m.payment[k, o, *a] += m.groups[k].value_of_time / 60 * external[*a]
    add_route_choice(m, alone)
    m.report.external = pyo.Expression(m.link, rule=lambda _, link: external[link, "general"])
    m.upper.nothing = pyo.Objective(expr=0)
    solver = pyo.SolverFactory("hovtcs")
    if not pyo.check_optimal_termination(solver.solve(m, load_solutions=False)):
        raise InputError(f'credit_weight = "marginal" needs the system optimum. {solver.result.reason}')
    solver.result.load_into(m)
    cars = {
        a[0]: sum(m.traffic[k].toll_factor * low.flow[k, o, *a].value for k, o in m.users[a]) for a in m.arcs
    }
    return {link: solver.result.results[f"external[{link}]"] for link in m.link}, cars


def add_route_choice(m: Any, s: Any) -> None:
    """Each person takes the mode and route that cost the fewest minutes, with money at their value of time."""
    low, minutes = m.lower, {k: 60 / group.value_of_time for k, group in m.groups.items()}
    m.extra = {(k, o): extra_minutes(s, m.groups[k], m.modes[o]) for k in m.groups for o in m.open_to[k]}
    m.outlay = {i: m.payment[i] + m.operating[i] + m.transfer[i] for i in m.streams}
    costs = [low.time[i[2:]] + minutes[i[0]] * m.outlay[i] for i in m.streams]
    uses, netted = list(low.flow.values()), None
    m.off_road, m.surplus = {}, {}  # minutes a person of the pair; and what keener ones save against the last
    for k, o in m.further_modes:  # each line holds for all pairs of the class
        require_integral(extra_integral, extra, s, *m.extra[k, o])
        taken = low.takers.each(k, o) / m.persons_of[k]
        uses.append(low.takers.each(k, o))
        costs.append(extra(s, taken, *m.extra[k, o]))
        m.off_road[k, o] = extra_integral(s, taken, *m.extra[k, o])
        m.surplus[k, o] = taken * costs[-1] - m.off_road[k, o]
    if hasattr(low, "traded"):
        first = len(m.streams) + len(m.choices)
        netted = Netted(
            amounts=[m.credits[i] for i in m.streams] + [0] * (len(m.further_modes) + len(m.groups)),
            offsets=[-m.given[i] for i in m.persons],
            resources=[first + place for place, k in enumerate(m.groups) for _ in m.pairs_of[k]],
        )
        uses += low.traded.values()
        costs += [minutes[k] * s.trading_cost * low.price for k in m.groups]
    # In minutes, for the marginal person.
    low.least_cost = ArrayVar(m.population, initialize=0, doc="by class, origin and destination")
    m.columns = Columns(
        uses=uses,
        costs=costs,
        demands=list(m.persons.values()),
        least=[low.least_cost.each()],
        cheapest=travel.cheapest(m, netted),
        open=[m.share[i[2:]] for i in m.streams] + [1] * (len(uses) - len(m.streams)),
        netted=netted,
        charges=list(m.upper.charge.values()) if m.charges else [],  # of equally good ones, the least
    )


def add_objective(m: Any, s: Any) -> None:
    up, low = m.upper, m.lower
    terms: dict[Any, list[Any]] = {key: [] for key in m.extra}
    for i in m.streams:
        terms[i[:2]].append(low.flow[i] * low.time[i[2:]])
    for k, o in m.further_modes:
        terms[k, o].append(total(m.persons_of[k] * m.off_road[k, o]))
    up.minutes = pyo.Expression(list(terms), rule=lambda _, *key: sum(terms[key]))
    trades = hasattr(low, "traded")
    up.trading = pyo.Expression(
        list(m.groups), rule=lambda _, k: s.trading_cost * low.price * low.traded[k] if trades else 0
    )
    up.total_time = pyo.Expression(expr=sum(up.minutes.values()))
    up.operating = pyo.Expression(expr=travel.spent(m, m.operating))
    worth = sum(m.groups[k].value_of_time / 60 * up.minutes[k, o] for k, o in terms)
    up.total_cost = pyo.Expression(expr=worth + up.operating + sum(up.trading.values()))
    if s.objective == "time":
        up.objective = pyo.Objective(expr=up.total_time, doc="Total time [min]")
    else:
        up.objective = pyo.Objective(expr=up.total_cost, doc="Total cost [money]")
    if s.max_managed_time is not None and m.has_lanes:
        times = {c: travel.along(m, c, "managed", low.time) for c in m.corridors}
        # Times ρ, since a lane that does not exist has no time to keep.
        up.service_floor = pyo.Constraint(
            list(m.corridors),
            rule=lambda _, c: up.hov_ratio[c] * (times[c] - s.max_managed_time) <= 0,
            doc="the managed lanes take at most max_managed_time",
        )
