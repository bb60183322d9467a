"""The corridor of Zang, Xu and Gao, with the paper's equation numbers. Run an edited copy with --model."""

from math import nan
from typing import Any

import pyomo.environ as pyo

from hovtcs.models import InputError, require_integral

PARAMETERS: dict[str, float] = {}  # your own keys and defaults: {"price_cap": 20.0} gives s.price_cap


def delay(s: Any, load: Any) -> Any:
    """Eq. 16: minutes on a lane group whose cars are `load` times its capacity."""
    return s.free_flow_time * (1 + s.bpr_alpha * load**s.bpr_beta)


def delay_integral(s: Any, load: Any) -> Any:
    """The integral of `delay` from 0 to `load`."""
    return s.free_flow_time * (load + s.bpr_alpha * load ** (s.bpr_beta + 1) / (s.bpr_beta + 1))


def build(s: Any) -> Any:
    if s.beyond_paper:
        raise InputError(f"this formulation has no {s.beyond_paper[0]}. Start from `hovtcs new --real`.")
    require_integral(delay_integral, delay, s)
    m = pyo.ConcreteModel()
    m.upper, m.lower, m.report = pyo.Block(), pyo.Block(), pyo.Block()
    m.warn, m.note, m.identified = pyo.Block(), pyo.Block(), pyo.Block()
    add_lane_share(m, s)
    add_commuters(m, s)
    if s.policy == "credits":
        add_charges(m)
        add_credit_market(m, s)
    add_objective(m, s)
    add_report(m, s)
    return m


def add_lane_share(m: Any, s: Any) -> None:
    up = m.upper
    up.hov_ratio = pyo.Var(bounds=(0, 1), doc="HOV share of capacity ρ")  # Eq. 2
    if s.lanes and s.policy != "general":
        up.managed_lanes = pyo.Var(domain=pyo.Integers, bounds=(0, s.lanes), doc="Managed lanes")
        up.whole_lanes = pyo.Constraint(expr=s.lanes * up.hov_ratio == up.managed_lanes)
    if s.policy == "general":
        up.hov_ratio.fix(0)


def add_commuters(m: Any, s: Any) -> None:
    low, N, D = m.lower, s.commuters, s.carpool_time
    lov_capacity, hov_capacity = (1 - m.upper.hov_ratio) * s.capacity, m.upper.hov_ratio * s.capacity
    n = low.carpoolers = pyo.Var(bounds=(0, N), initialize=N / 2)  # Eq. 4

    # Loads are variables, not quotients, so that lanes with no capacity simply carry nobody.
    low.lov_load = pyo.Var(bounds=(0, None), initialize=N / s.capacity)
    low.hov_load = pyo.Var(bounds=(0, None), initialize=N / s.capacity / s.occupancy)
    low.lov_lanes = pyo.Constraint(expr=low.lov_load * lov_capacity == N - n, doc="solo drivers need a lane")
    low.hov_lanes = pyo.Constraint(
        expr=low.hov_load * hov_capacity == n / s.occupancy, doc="carpools need a lane"
    )
    low.lov_time = pyo.Expression(expr=delay(s, low.lov_load))
    low.hov_time = pyo.Expression(expr=delay(s, low.hov_load) + D)

    low.equilibrium = pyo.Objective(  # Eq. 3 and 9
        expr=s.occupancy * hov_capacity * delay_integral(s, low.hov_load)
        + D * n
        + lov_capacity * delay_integral(s, low.lov_load)
    )


def add_charges(m: Any) -> None:
    up = m.upper
    # Eq. 7 and 8
    k1 = up.lov_credits = pyo.Var(bounds=(0, None), initialize=1, doc="Charge to drive alone κ1 [credits]")
    k2 = up.hov_credits = pyo.Var(bounds=(0, None), initialize=1, doc="Charge to carpool κ2 [credits]")
    up.opposite_charges = pyo.Constraint(  # Eq. 6
        expr=(k1 - 1) * (k2 - 1) <= 0, doc="one charge is at least 1 and the other at most 1"
    )
    m.paper_coding = {("lov_credits", "hov_credits"): decode}
    m.coding = {("lov_credits", "hov_credits"): decode_share_and_strength}


def add_credit_market(m: Any, s: Any) -> None:
    low, N, n = m.lower, s.commuters, m.lower.carpoolers
    k1, k2 = m.upper.lov_credits, m.upper.hov_credits
    # Eq. 10, with each commuter's own credit netted out so that charges near 1 lose no digits.
    low.credit_supply = pyo.Constraint(
        expr=(k1 - 1) * (N - n) + (k2 - 1) * n <= 0, doc="there must be enough credits to go round"
    )
    low.price = pyo.Var()  # minutes a credit
    m.multiplier = pyo.Suffix()
    m.multiplier[low.credit_supply] = low.price


def add_objective(m: Any, s: Any) -> None:
    up, low, n = m.upper, m.lower, m.lower.carpoolers
    up.total_time = pyo.Expression(expr=(s.commuters - n) * low.lov_time + n * low.hov_time)  # Eq. 1 and 5
    up.total_cost = pyo.Expression(expr=s.value_of_time / 60 * up.total_time)
    if s.objective == "time":
        up.objective = pyo.Objective(expr=up.total_time, doc="Total time [min]")
    else:
        up.objective = pyo.Objective(expr=up.total_cost, doc="Total cost [money]")


def add_report(m: Any, s: Any) -> None:
    up, low, out = m.upper, m.lower, m.report
    n, solo = low.carpoolers, s.commuters - low.carpoolers
    out.total_time = pyo.Expression(expr=up.total_time, doc="Total time [min]")
    out.total_cost = pyo.Expression(expr=up.total_cost, doc="Total cost [money]")
    out.lov_commuters = pyo.Expression(expr=solo, doc="Solo drivers [persons]")
    out.hov_commuters = pyo.Expression(expr=n, doc="Carpoolers [persons]")
    out.lov_time = pyo.Expression(expr=when(solo > 0, low.lov_time), doc="Time driving alone [min]")
    out.hov_time = pyo.Expression(expr=when(n > 0, low.hov_time), doc="Time carpooling [min]")
    out.cars = pyo.Expression(expr=solo + n / s.occupancy, doc="Cars")
    add_shared_report(m, s, s.value_of_time / 60 * low.price if s.policy == "credits" else 0)
    out.flow = pyo.Expression(["all"], ["solo", "carpool"], doc="Commuters [persons]")
    out.flow["all", "solo"], out.flow["all", "carpool"] = solo, n


def add_shared_report(m: Any, s: Any, price: Any) -> None:
    up, low, out = m.upper, m.lower, m.report
    k1, k2 = (up.lov_credits, up.hov_credits) if s.policy == "credits" else (1, 1)
    ctp = (k1 - 1) / (1 - k2) if s.policy == "credits" else nan  # Eq. 17
    out.credit_price = pyo.Expression(expr=price, doc="Credit price [money a credit]")
    out.ctp = pyo.Expression(expr=ctp, doc="Credit toll proportion CTP")

    # A `warn` or `note` is shown when its expression is positive.
    m.warn.slow_carpool_lane = pyo.Expression(
        expr=when(out.hov_commuters * (1 - up.hov_ratio) > 0, low.hov_load - low.lov_load - 1e-7),
        doc="The carpool lane is slower than the general lanes. The model keeps carpools in it; real ones "
        "would leave.",
    )
    if s.outside_time is None:
        m.note.free_scale = pyo.Expression(
            expr=price, doc="The scale of the charges is free: all with this CTP give the same traffic."
        )

    # What two optima must share, since the charges themselves need not be the same.
    same = m.identified
    same.hov_ratio = pyo.Expression(expr=up.hov_ratio, doc=up.hov_ratio.doc)
    same.hov_commuters = pyo.Expression(expr=out.hov_commuters, doc=out.hov_commuters.doc)
    same.ctp = pyo.Expression(expr=when(out.credit_price > 0, ctp), doc=out.ctp.doc)
    same.price_gap = pyo.Expression(expr=price * (k1 - k2), doc="Price × (κ1 − κ2) [money]")


def when(condition: Any, value: Any) -> Any:
    """`value`, reported as missing unless `condition` holds."""
    return pyo.Expr_if(condition, value, nan)


def decode(xi2: float, xi3: float) -> tuple[float, float]:
    """Eq. 11: two genes to (κ1, κ2). The third gene is ρ itself."""
    return xi2 / xi3, (1 - xi2) / (1 - xi3)


def encode(k1: float, k2: float) -> tuple[float, float]:
    """The inverse of Eq. 11, from the appendix's Proposition 2."""
    xi3 = (k2 - 1) / (k2 - k1)
    return k1 * xi3, xi3


def decode_share_and_strength(solo_share: float, strength: float) -> tuple[float, float]:
    """The charges of Eq. 11 by the solo share that uses all credits, and by how far they stand from 1.

    A search can then move the share without jumping from favouring carpools to favouring solo drivers.
    """
    if strength >= 0.25:  # at 1, carpools go free
        gap = (strength - 0.25) / max(0.75 * solo_share + 1 - strength, 1e-6)
    else:  # at 0, solo drivers do
        gap = (strength - 0.25) / max(0.25 * (1 - solo_share) + strength, 1e-6)
    return 1 + gap * (1 - solo_share), 1 - gap * solo_share
