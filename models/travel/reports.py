"""The results of a network formulation, from its own flows, times and payments."""

from math import nan
from typing import Any

import pyomo.environ as pyo

from hovtcs.models.contract import arrays
from hovtcs.models.corridor import when
from hovtcs.models.inputs.networks.schemes import units
from hovtcs.models.travel import network as travel
from hovtcs.models.travel.choices import refunded
from hovtcs.models.travel.network import along
from hovtcs.models.travel.vehicles import add_vehicle_report, distance_unit


def add_reports(m: Any, s: Any) -> None:
    _add_totals(m, s)
    _add_corridors(m, s)
    _add_identified(m, s)
    _add_links(m)
    _add_pairs(m, s)
    add_vehicle_report(m)
    _add_charges(m, s)


def show(m: Any, name: str, value: Any, doc: str, *index: Any) -> None:
    """A key of the results. With an `index`, `value` is a function of it."""
    rule = {"rule": lambda _, *i: value(*i)} if index else {"expr": value}
    m.report.add_component(name, pyo.Expression(*map(list, index), **rule, doc=doc))


def _add_totals(m: Any, s: Any) -> None:
    up, low = m.upper, m.lower
    price, totals = getattr(low, "price", 0), {k: m.shares[k] * m.commuters for k in m.groups}
    taking: dict[Any, Any] = {key: arrays.total(low.takers.each(*key)) for key in m.further_modes}
    taking |= {
        (k, first): totals[k] - sum(taking[k, o] for o in rest) for k, (first, *rest) in m.open_to.items()
    }
    low.taking = pyo.Expression(list(taking), rule=lambda _, *key: taking[key])
    revenue = travel.spent(m, m.payment)
    paid = {k: travel.spent(m, m.outlay, (i for i in m.streams if i[0] == k)) for k in m.groups}
    receiving = [group.name for group in refunded(s)]
    up.refund = pyo.Expression(expr=revenue / sum(totals[k] for k in receiving) if receiving else 0)

    def total(values: Any, mode: str, group: str | None = None) -> Any:
        return sum(values[k, o] for k, o in m.extra if m.modes[o].mode == mode and group in (None, k))

    def mean_time(mode: str) -> Any:
        if not any(m.modes[o].mode == mode for _, o in m.extra):
            return nan
        return when(
            total(low.taking, mode) > 1e-12 * m.commuters, total(up.minutes, mode) / total(low.taking, mode)
        )

    def class_cost(k: str) -> Any:
        own = m.groups[k].value_of_time / 60 * sum(up.minutes[k, o] for o in m.open_to[k])
        given = price * arrays.total(m.persons_of[k] * _given(m, k)) if s.policy == "credits" else 0
        return (own + paid[k] + up.trading[k] - given) / totals[k] - up.refund * int(k in receiving)

    show(m, "total_time", up.total_time, "Total time [min]")
    show(m, "total_cost", up.total_cost, "Total cost [money]")
    show(m, "lov_commuters", total(low.taking, "solo"), "Solo drivers [persons]")
    show(m, "hov_commuters", total(low.taking, "carpool"), "Carpoolers [persons]")
    show(m, "lov_time", mean_time("solo"), "Mean time driving alone [min]")
    show(m, "hov_time", mean_time("carpool"), "Mean time carpooling [min]")
    show(m, "cars", sum(low.taking[k, o] / m.modes[o].size for k, o in m.extra if o != "outside"), "Cars")
    show(m, "credit_price", price, "Credit price [money a credit]")
    show(m, "outside_commuters", total(low.taking, "outside"), "Off the road [persons]")
    show(m, "revenue", revenue, "Toll revenue [money]")
    show(m, "class_cost", class_cost, "Cost with payments [money a person]", m.groups)
    kinds = dict.fromkeys(each.mode for each in m.modes.values())
    show(m, "flow", lambda k, mode: total(low.taking, mode, k), "Commuters [persons]", m.groups, kinds)
    if hasattr(low, "traded"):
        show(m, "total_trading_cost", sum(up.trading.values()), "Trading costs [money]")
    if receiving:
        show(m, "refund_a_person", up.refund, "Refund [money a person]")
    if s.carpools:
        sizes = {o: f"{each.size:g}" for o, each in m.modes.items() if each.mode == "carpool"}
        by_size = {j: sum(low.taking[k, o] for k, o in m.extra if sizes.get(o) == j) for j in sizes.values()}
        show(m, "carpoolers", by_size.get, "Carpoolers by size [persons]", by_size)


def _given(m: Any, k: str) -> arrays.Array:
    """The credits of a person in each pair."""
    return arrays.Array([m.given[k, *w] for w in m.pairs_of[k]])


def _add_corridors(m: Any, s: Any) -> None:
    low = m.lower

    def mean_managed(c: str, values: Any) -> Any:
        """By length where the toll is, so that splitting a link changes nothing."""
        parts = {(link.name, "managed"): units(link, m.corridors[c].toll_per) for link in m.corridors[c].links}
        return sum(part * values[a] for a, part in parts.items() if a in m.arcs) / sum(parts.values())

    for lanes in ("general", "managed"):
        shares = {c: m.share.get((each.links[0].name, lanes), 0) for c, each in m.corridors.items()}
        times = {c: when(shares[c] > 0, along(m, c, lanes, low.time)) for c in m.corridors}
        show(m, f"{lanes}_lane_time", times.get, f"{lanes.title()}-lane time, all links [min]", m.corridors)
    show(
        m, "managed_lane_cars", lambda c: mean_managed(c, low.cars), "Managed lanes [cars a link]", m.corridors
    )
    if s.policy == "hot":
        paying = {a: sum(low.flow[k, o, *a] for k, o in m.users[a] if o == "solo") for a in m.arcs}
        show(
            m,
            "hot_commuters",
            lambda c: mean_managed(c, paying),
            "Solo and tolled [persons a link]",
            m.corridors,
        )


def _add_identified(m: Any, s: Any) -> None:
    """What two optima must share, since the charges themselves need not be the same."""
    up, out, ratio = m.upper, m.report, m.upper.hov_ratio
    m.identified.hov_ratio = pyo.Expression(list(m.corridors), rule=lambda _, c: ratio[c], doc=ratio.doc)
    m.identified.hov_commuters = pyo.Expression(expr=out.hov_commuters, doc=out.hov_commuters.doc)
    if hasattr(up, "lov_credits"):
        gap = m.lower.price * (up.lov_credits - up.hov_credits)
        m.identified.price_gap = pyo.Expression(expr=gap, doc="Price × (κ1 − κ2) [money]")


def _add_links(m: Any) -> None:
    """What --out writes. Another Expression named link_..., lane_... or pair_... is another column."""
    low, out = m.lower, m.detail

    def add(name: str, index: Any, value: Any) -> None:
        out.add_component(name, pyo.Expression(index, rule=lambda _, *i: value(*i)))

    def riders(*a: str) -> Any:
        return sum(low.flow[k, o, *a] for k, o in m.users[a])

    def both(link: str, value: Any) -> Any:
        return sum(value(*a) for a in ((link, "general"), (link, "managed")) if a in m.arcs)

    def capacity(link: str) -> Any:
        arc = m.arcs[link, "general"]
        is_wider = arc.corridor and m.corridors[arc.corridor].add
        return arc.link.capacity * (both(link, lambda *a: m.share[a]) if is_wider else 1)

    def time(link: str) -> Any:
        if (link, "managed") not in m.arcs:
            return low.time[link, "general"]
        minutes = both(link, lambda *a: low.cars[a] * low.time[a])
        return pyo.Expr_if(out.link_cars[link] > 0, minutes / out.link_cars[link], low.time[link, "general"])

    add("link_cars", m.link, lambda link: both(link, lambda *a: low.cars[a]))
    add("link_persons", m.link, lambda link: both(link, riders))
    add("link_load", m.link, lambda link: both(link, lambda *a: low.equivalents[a]) / capacity(link))
    add("link_time", m.link, time)
    add("lane_share", m.lane, lambda *a: m.share[a])
    add("lane_cars", m.lane, lambda *a: low.cars[a])
    add("lane_persons", m.lane, riders)
    add("lane_time", m.lane, lambda *a: when(m.share[a] > 0, low.time[a]))


def _add_pairs(m: Any, s: Any) -> None:
    """Each value is written once for all pairs of a class."""
    low, receiving = m.lower, [group.name for group in refunded(s)]

    def add(name: str, value: Any) -> None:
        parts = (arrays.Repeated(value(k), len(m.pairs_of[k])) for k in m.groups)
        m.detail.add_component(name, arrays.ArrayExpression(m.population, parts))

    def taking(k: str, mode: str) -> Any:
        first, *rest = m.open_to[k]
        if m.modes[first].mode == mode:  # those who share already, and have no other mode
            return m.persons_of[k]
        return sum(low.takers.each(k, o) for o in rest if m.modes[o].mode == mode)

    def least_minutes(k: str) -> Any:
        """A person's own credits are worth the same whatever they choose, so `least_cost` leaves them out."""
        own = 60 / m.groups[k].value_of_time * _given(m, k) * low.price if s.policy == "credits" else 0
        return low.least_cost.each(k) - own

    def cost(k: str) -> Any:
        minutes = least_minutes(k) - sum(m.surplus[k, o] for o in m.open_to[k][1:])
        return m.groups[k].value_of_time / 60 * minutes - m.upper.refund * int(k in receiving)

    add("pair_persons", m.persons_of.get)
    add("pair_carpoolers", lambda k: taking(k, "carpool"))
    if "outside" in m.modes:
        add("pair_outside", lambda k: taking(k, "outside"))
    add("pair_least_minutes", least_minutes)
    add("pair_cost", cost)


def _add_charges(m: Any, s: Any) -> None:
    """The details are what one who drives alone pays on the whole link."""
    charges = m.charges
    if charges:
        paying = {
            c: sum(m.detail.link_cars[link.name] * units(link, each.per) for link in each.links)
            for c, each in charges.items()
        }
        for per, name, doc in (
            ("link", "charged_cars", "Cars on the charged links [cars]"),
            ("length", "charged_distance", f"Vehicle distance on the charged links [{distance_unit(m)}]"),
        ):
            show(m, name, paying.get, doc, [c for c, each in charges.items() if each.per == per])
        paid = m.report.credit_price if s.policy == "credits" else m.report.revenue
        m.identified.add_component(paid.local_name, pyo.Expression(expr=paid, doc=paid.doc))
    if charges or s.policy == "credits":
        name = "link_credits" if s.policy == "credits" else "link_charge"
        m.detail.add_component(name, pyo.Expression(m.link, rule=m.charged))
    if s.policy == "hot":
        tolls = {a: m.lane_toll[a[0]] for a in m.lane if a[1] == "managed"}
        m.detail.lane_toll = pyo.Expression(list(tolls), rule=tolls)
