"""Each method alone, on models whose optimum lies on a tie, behind a helper variable or among whole numbers."""

import itertools
import math

import numpy as np
import pytest
from pytest import approx

from hovtcs.experiments import check, crosscheck, evaluate, solve

both = pytest.mark.parametrize("method", ["ga", "mpec"])

BUYERS = """
    worth = [700, 1300]
    up.price, low.buy = Var([0, 1], bounds=(0, 3000)), Var([0, 1], within=NonNegativeReals)
    low.loss = Objective(expr=sum((up.price[k] - worth[k]) * y + 0.05 * y**2 for k, y in low.buy.items()))
    margins = [(up.price[k] - 100) * low.buy[k] for k in (0, 1)]
"""
PROFITS = [600**2 / 0.4, 1200**2 / 0.4]


@both
def test_defined_variables_need_no_bounds(formulation, method):
    path = formulation(f"""{BUYERS}
        up.profit, up.utility = Var(), Var()
        up.define = Constraint(expr=up.profit == sum(margins))
        up.value = Constraint(expr=up.utility == up.profit + up.profit**3 / 1e14)
        up.goal = Objective(expr=up.utility, sense=maximize)
    """)
    found = solve(model=path, method=method)
    assert (found.design["profit"], found.objective) == approx(
        (sum(PROFITS), sum(PROFITS) + sum(PROFITS) ** 3 / 1e14)
    )
    assert check(model=path).ok


def test_evaluate_solves_for_a_helper_unless_it_is_given(formulation):
    path = formulation(f"""{BUYERS}
        up.profit = Var()
        up.define = Constraint(expr=up.profit == sum(margins))
        up.goal = Objective(expr=up.profit, sense=maximize)
    """)
    prices = {"price[0]": 400, "price[1]": 1300}
    assert evaluate(model=path, design=prices).objective == approx(PROFITS[0])
    given = evaluate(model=path, design=prices | {"profit": 5})
    assert given.objective == 5 and "upper.define" in given.warnings[0]


@both
def test_an_epigraph_variable(formulation, method):
    path = formulation(f"""{BUYERS}
        up.least = Var()
        up.below = Constraint([0, 1], rule=lambda _, k: up.least <= margins[k])
        up.goal = Objective(expr=up.least, sense=maximize)
    """)
    assert solve(model=path, method=method).objective == approx(min(PROFITS))


@both
@pytest.mark.parametrize("representation", ["INC", "DCC"])
def test_the_helpers_of_a_piecewise_cost(formulation, method, representation):
    path = formulation(f"""
        up.toll, up.upkeep, low.trips = Var(bounds=(0, 10)), Var(), Var(bounds=(0, 10))
        points, costs = [0, 2, 3, 10], [0, 2, 12, 19]
        form = dict(pw_constr_type="EQ", pw_repn="{representation}")
        up.curve = Piecewise(up.upkeep, low.trips, pw_pts=points, f_rule=costs, **form)
        low.cost = Objective(expr=low.trips**2 / 2 + (up.toll - 10) * low.trips)
        up.gain = Objective(expr=up.toll * low.trips - up.upkeep, sense=maximize)
    """)
    found = solve({"ga.generations": 12}, model=path, method=method)
    assert (found.objective, found.design["toll"]) == approx((14, 8))


@both
def test_a_market_that_clears_only_on_a_tie(formulation, method):
    path = formulation("""
        up.price, low.sold, low.bought = Var(bounds=(0, 1)), Var(bounds=(0, 9)), Var(bounds=(0, 5))
        low.bill = Objective(expr=(0.37 - up.price) * low.sold + (up.price - 0.8) * low.bought)
        up.fees = Var()
        up.clears = Constraint(expr=low.sold == low.bought)
        up.define = Constraint(expr=up.fees == low.sold / 10)
        up.goal = Objective(expr=up.fees - up.price, sense=maximize)
    """)
    found = solve({"ga.generations": 12}, model=path, method=method)
    assert (found.objective, found.design["price"]) == approx((0.13, 0.37))


@both
def test_a_tie_at_the_root_of_a_curve(formulation, method):
    path = formulation("""
        up.x, low.y = Var(bounds=(-1, 1)), Var(bounds=(-1, 1))
        low.cost = Objective(expr=(up.x - cos(up.x)) * low.y)
        up.near, up.goal = Constraint(expr=(-0.2, low.y, 0.2)), Objective(expr=up.x + (low.y - 0.1) ** 2)
    """)
    assert solve({"ga.generations": 12}, model=path, method=method).objective == approx(0.7390851332)


@both
def test_a_bid_for_each_hour(formulation, method):
    rivals, loads = {15: 100, 40: 60, 70: 300}, [110, 135, 170, 205, 240, 150]
    path = formulation(f"""
        rivals, loads, hours = {rivals}, {loads}, range({len(loads)})
        up.bid, low.own, low.price = Var(hours, bounds=(0, 100)), Var(hours, bounds=(0, 70)), Var(hours)
        low.run = Var(list(rivals), hours, bounds=lambda _, g, t: (0, rivals[g]))
        low.demand = Constraint(hours, rule=lambda _, t: low.own[t] + sum(low.run[:, t]) >= loads[t])
        others = sum(g * low.run[g, t] for g, t in low.run)
        low.cost = Objective(expr=others + sum(up.bid[t] * low.own[t] for t in hours))
        m.multiplier = Suffix()
        m.multiplier[low.demand] = low.price
        up.profit = Objective(expr=sum((low.price[t] - 20) * low.own[t] for t in hours), sense=maximize)
    """)

    def profit(load, price):
        return (price - 20) * np.clip(load - sum(size for cost, size in rivals.items() if cost < price), 0, 70)

    best = sum(max(profit(load, price) for price in rivals) for load in loads)
    assert solve({"ga.generations": 24}, model=path, method=method).objective == approx(best)


@both
def test_an_optimum_without_multipliers(formulation, method):
    # Dempe and Dutta (2012): the follower's only feasible point has none for any x but 0.
    path = formulation("""
        up.x, low.y = Var(bounds=(-5, 5)), Var(bounds=(-5, 5))
        low.cost, low.rule = Objective(expr=up.x**2 * low.y), Constraint(expr=low.y**2 <= 0)
        up.cost = Objective(expr=(up.x - 2) ** 2 + low.y**2)
    """)
    assert solve({"ga.generations": 12}, model=path, method=method).objective == approx(0, abs=1e-6)


@both
def test_a_feasible_set_that_no_start_is_in(formulation, method):
    path = formulation("""
        up.a, up.b, low.y = Var(bounds=(0, 100)), Var(bounds=(0, 100)), Var()
        low.cost = Objective(expr=low.y**2)
        low.rule = Constraint(expr=low.y**2 + (up.a - 61) ** 2 + (up.b - 7) ** 2 <= 0.01)
        up.cost = Objective(expr=up.a + low.y)
    """)
    assert solve(model=path, method=method).objective == approx(60.9)


def projects(formulation, count):
    rng = np.random.default_rng(count)
    gains, costs = rng.integers(1, 30, count), rng.integers(3, 20, count)
    path = formulation(f"""
        gains, costs, ids = {gains.tolist()}, {costs.tolist()}, range({count})
        up.build, low.use = Var(ids, within=Binary), Var(ids, bounds=(0, None))
        up.budget = Constraint(expr=sum(costs[i] * up.build[i] for i in ids) <= {costs.sum() // 3})
        low.cost = Objective(expr=sum(low.use[i] ** 2 / 2 - gains[i] * up.build[i] * low.use[i] for i in ids))
        up.goal = Objective(expr=sum(low.use.values()), sense=maximize)
    """)
    best = np.zeros(costs.sum() // 3 + 1)
    for gain, cost in zip(gains, costs, strict=True):
        best[cost:] = np.maximum(best[cost:], best[:-cost] + gain)
    return path, best[-1], costs


def test_few_whole_designs_are_listed(formulation):
    path, best, costs = projects(formulation, 8)
    within = sum(costs @ choice <= costs.sum() // 3 for choice in itertools.product((0, 1), repeat=8))
    found = solve(model=path)
    assert found.objective == approx(best) and within <= found.evaluations <= within + 4


@both
def test_many_whole_designs_within_a_budget(formulation, method):
    path, best, _ = projects(formulation, 22)
    found = solve({"ga.generations": 30}, model=path, method=method)
    assert found.objective == approx(best)
    assert method == "mpec" or found.infeasible_designs == 0


def test_abs_in_the_leader_keeps_the_bound(formulation):
    path = formulation("""
        up.x, low.y = Var(bounds=(0, 4)), Var(bounds=(0, None))
        low.cost = Objective(expr=low.y**2 / 2 - (up.x - 1) * low.y)
        up.cost = Objective(expr=abs(low.y - 2) + up.x / 10)
    """)
    found = crosscheck({"ga.generations": 24}, model=path)
    assert found.ok and found.certified and (found.mpec.objective, found.bound) == approx((0.3, 0.3), abs=1e-5)


def test_a_curved_rule_on_the_response(formulation):
    path = formulation("""
        up.x, low.y = Var([0, 1], bounds=(0, 10)), Var([0, 1])
        low.cost = Objective(expr=sum((low.y[k] - up.x[k] + 3) ** 2 for k in (0, 1)))
        up.circle = Constraint(expr=low.y[0] ** 2 + low.y[1] ** 2 == 1)
        up.cost = Objective(expr=low.y[0] + 2 * low.y[1])
    """)
    assert solve({"ga.generations": 12}, model=path).objective == approx(-math.sqrt(5))
