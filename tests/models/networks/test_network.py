"""The network formulation against closed forms, the paper, pytraf, and every route listed."""

import numpy as np
import pytest
from conftest import ROOT
from networks import BRAESS, ONE_LINK, ROAD, Net, audit, has_equilibrium, random_design, random_keys, random_net
from pytest import approx
from scipy.optimize import brentq

from hovtcs.experiments import InputError, crosscheck, evaluate, new, solve

ALONE = {"classes": [{"name": "all", "share": 1, "can_carpool": False}]}
# A short road that fills and a long one that does not: 10 + x / 100 and 25 minutes, 1 and 3 miles.
TWO_ROADS = Net([(1, 2, 1000, 1, 10, 1, 1), (1, 2, 1000, 3, 25, 0, 1)], {(1, 2): 2000})
EVEN = {"lov_credits": 1, "hov_credits": 1}


def cars(result):
    return result.to_frame("link_cars").iloc[:, 0].to_dict()


def test_braess(tmp_path):
    result = evaluate(BRAESS.write(tmp_path) | {"policy": "general"})
    assert result.objective == approx(552, rel=1e-9) and result.regret < 1e-9
    assert cars(result) == approx({"1-3": 4, "1-4": 2, "3-2": 2, "3-4": 2, "4-2": 4})


def test_first_best_credits_give_the_system_optimum_at_a_price_of_one_minute(tmp_path):
    """10 + 2x / 100 = 25 puts 750 on the short road, where each costs the others 7.5 minutes."""
    keys = TWO_ROADS.write(tmp_path) | {"credit_weight": "marginal", "value_of_time": 30}
    result = evaluate(keys, design=EVEN)
    assert result.objective == approx(750 * 17.5 + 1250 * 25, rel=1e-9)
    assert [result.results[key] for key in ("credit_price", "credits_issued")] == approx([0.5, 750 * 7.5])


def test_first_best_credits_undo_braess_at_the_least_price_that_does(tmp_path):
    """The middle route saves 13 minutes and takes 27 more credits."""
    result = evaluate(BRAESS.write(tmp_path) | {"credit_weight": "marginal"}, design=EVEN)
    assert (result.objective, result.results["credit_price"]) == approx((498, 13 / 27), rel=1e-7)


@pytest.mark.parametrize(("supply", "short", "price"), [(5000, 1500, 0), (2800, 1600, 0.5), (None, 2000, 2.5)])
def test_the_price_clears_the_market(tmp_path, supply, short, price):
    """x + 3 (2000 - x) credits are used, and 10 + x / 100 + p = 25 + 3p. The default supply only just does."""
    result = evaluate(TWO_ROADS.write(tmp_path) | {"credit_supply": supply}, design=EVEN)
    assert (cars(result)["1-2"], result.results["credit_price"]) == approx((short, price), rel=1e-9, abs=0)


def test_too_few_credits_and_a_closed_road_are_infeasible(tmp_path):
    keys = TWO_ROADS.write(tmp_path) | ALONE
    result = evaluate(keys | {"credit_supply": 1999}, design=EVEN)
    assert result.status == "infeasible" and "enough credits" in result.reason
    result = evaluate(keys | ROAD | {"policy": "hov"}, design={"hov_ratio[road]": 1})
    assert result.status == "infeasible" and "all,1,2" in result.reason


def test_a_trading_cost_picks_a_route_that_is_best_for_neither_buyer_nor_seller(tmp_path):
    """With 2 credits each, 10 + 1.5 p (4 - 2) = 13 + 0 sets the price. No weighing of time and length alone
    picks the middle road, since the thrifty one takes only 13.6 minutes.
    """
    net = Net([(1, 2, 1, 4, 10, 0, 1), (1, 2, 1, 2, 13, 0, 1), (1, 2, 1, 0, 13.6, 0, 1)], {(1, 2): 100})
    keys = net.write(tmp_path) | ALONE | {"credit_supply": 200, "trading_cost": 0.9}
    # Buying 2 costs 3.8 p and selling 2 earns 0.2 p: at p = 3 / 3.8 the thrifty road still costs 13.44.
    result = evaluate(keys, design=EVEN)
    assert cars(result) == approx({"1-2": 0, "1-2#2": 100, "1-2#3": 0}, abs=1e-7)
    assert result.results["credit_price"] == approx(3 / 3.8)


def test_zones_carry_no_through_traffic(tmp_path):
    links = [(1, 2, 1, 1, 1, 0, 1), (2, 3, 1, 1, 1, 0, 1), (1, 4, 1, 1, 5, 0, 1), (4, 3, 1, 1, 0, 0.15, 4)]
    for first, minutes in ((1, 2), (4, 5)):
        keys = Net(links, {(1, 3): 10, (1, 2): 1}, first).write(tmp_path)
        assert evaluate(keys | {"policy": "general"}).objective == approx(10 * minutes + 1)


CORRIDORS = [
    ({"policy": "hov", "carpool_time": 2, "carpool_time_spread": 30}, {"hov_ratio": 0.1}),
    ({"policy": "hot", "carpool_time_spread": 20, "refund": "all"}, {"hov_ratio": 0.4, "toll": 9}),
    ({"trading_cost": 0.1, "outside_time": 70}, {"hov_ratio": 0.3, "lov_credits": 1.6, "hov_credits": 0.2}),
    (
        {
            "policy": "hot",
            "carpools": [{"size": 2, "carpool_time": 3}, {"size": 3, "carpool_time": 8}],
            "min_occupancy": 3,
            "carpool_time_spread": 40,
            "managed_capacity": 0.9,
            "value_of_time_sigma": 0.5,
            "value_of_time_classes": 3,
        },
        {"hov_ratio": 0.25, "toll": 6},
    ),
]


@pytest.mark.parametrize(("keys", "design"), CORRIDORS)
def test_one_link_is_the_corridor(tmp_path, keys, design):
    corridor = evaluate(keys | {"carpools_mix": True}, design=design).results
    named = {key + "[road]" * ("credits" not in key): value for key, value in design.items()}
    network = evaluate(keys | ONE_LINK.write(tmp_path) | ROAD, design=named).results
    shared = {key: value for key, value in network.items() if (corridor.get(key), value).count(None) == 0}
    # A network's solo drivers are not told apart by whether they pay a toll somewhere.
    shared = {key: value for key, value in shared.items() if "toll" not in design or "solo]" not in key}
    assert len(shared) >= 12 and shared == approx({key: corridor[key] for key in shared}, rel=1e-7, abs=1e-6)


@pytest.mark.slow
def test_one_link_has_the_papers_optimum(tmp_path):
    check = crosscheck(ONE_LINK.write(tmp_path) | ROAD)
    assert check.ok and check.bound is None and not check.certified and "no global bound" in check.verdict
    for result in (check.ga, check.mpec):
        assert result.objective == approx(554733, abs=0.5)
        assert result.design["hov_ratio[road]"] == approx(0.341, abs=1e-3)


@pytest.mark.parametrize("seed", range(8))
def test_random_networks_agree_with_pytraf(tmp_path, seed):
    import pytraf

    net = random_net(np.random.default_rng(seed), awkward=False)
    keys = net.write(tmp_path)
    peer = pytraf.Network.from_tntp(keys["network"])
    flows = peer.assign(pytraf.Demand.from_tntp(peer, keys["trips"]), gap=1e-13, max_iter=20_000).links.flow
    times = [
        time * (1 + b * (x / c) ** p) for x, (_, _, c, _, time, b, p) in zip(flows, net.links, strict=True)
    ]
    result = evaluate(keys | ALONE | {"policy": "general"})
    assert result.objective == approx(flows @ times, rel=1e-7)
    assert list(cars(result).values()) == approx(flows, abs=1e-4 * flows.max())


@pytest.mark.parametrize(
    "seed", [*range(10), *(pytest.param(n, marks=pytest.mark.slow) for n in range(10, 120))]
)
def test_no_route_of_all_is_cheaper(tmp_path, seed):
    rng = np.random.default_rng(seed)
    net = random_net(rng)
    keys = random_keys(rng, net)
    for design in (random_design(rng, keys) for _ in range(2)):
        result = evaluate(keys | net.write(tmp_path), design=design)
        assert result.status == ("ok" if has_equilibrium(net, keys, design) else "infeasible")
        if not result.ok:
            continue
        gap, cost, credits_left = audit(net, keys, result)
        assert abs(gap) < 1e-10 and cost == approx(result.results["total_cost"], rel=1e-10)
        assert credits_left > -1e-10 and (credits_left < 1e-10 or result.results["credit_price"] == 0)


KNOWN_MISSES = {
    2: "the MPEC is 2e-4 short: from every start, smoothing closes a lane that the optimum keeps",
    22: "the MPEC is 2e-3 short of an optimum that lies on a tie",
}


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(24))
def test_the_methods_agree_on_random_networks(tmp_path, request, seed):
    if seed in KNOWN_MISSES:
        request.applymarker(pytest.mark.xfail(reason=KNOWN_MISSES[seed], raises=AssertionError, strict=True))
    rng = np.random.default_rng(seed)
    net = random_net(rng)
    keys = random_keys(rng, net)
    if seed % 3 == 0:
        keys |= {"budget": 2, "corridors": [each | {"lanes": 3, "cost": 1} for each in keys["corridors"]]}
    check = crosscheck(keys | net.write(tmp_path))
    assert check.ok and all(abs(audit(net, keys, each)[0]) < 1e-10 for each in (check.ga, check.mpec))


@pytest.mark.parametrize("method", ["ga", "mpec"])
def test_whole_lanes_within_a_budget(tmp_path, method):
    """Two roads that share nothing, so each number of lanes is worth what it is on a corridor."""
    net = Net([(1, 2, 6000, 1, 30, 0.15, 4), (3, 4, 6000, 1, 30, 0.15, 4)], {(1, 2): 14000, (3, 4): 16000})
    shared = {"policy": "hov", "carpool_time": 2, "carpool_time_spread": 60, "lanes": 3}
    totals = [
        [
            evaluate(shared | {"carpools_mix": True, "commuters": n}, design={"managed_lanes": k}).objective
            for k in range(4)
        ]
        for n in net.trips.values()
    ]
    best = min((totals[0][a] + totals[1][b], a, b) for a in range(4) for b in range(4) if 2 * a + 3 * b <= 7)
    assert best[0] > sum(map(min, totals))
    corridors = [{"name": "a", "links": ["1-2"], "cost": 2}, {"name": "b", "links": [2], "cost": 3}]
    result = solve(shared | net.write(tmp_path) | {"corridors": corridors, "budget": 7}, method=method)
    assert (result.objective, result.design["managed_lanes[a]"], result.design["managed_lanes[b]"]) == approx(
        best
    )


def edited(tmp_path, old, replacement):
    path = new(tmp_path / "mine.py", network=True)
    assert path.read_text("utf-8").count(old) == 1
    path.write_text(path.read_text("utf-8").replace(old, replacement), "utf-8")
    return path


DELAY = "link.free_flow_time * (1 + link.b * load**link.power)"


def test_an_edited_delay_is_followed_by_the_routes_and_the_first_best(tmp_path):
    model = edited(tmp_path, DELAY, "link.free_flow_time * pyo.exp(link.b * load)")
    keys = TWO_ROADS.write(tmp_path) | {"credit_weight": "marginal"}
    assert cars(evaluate(keys | {"policy": "general"}, model=model))["1-2"] == approx(1000 * np.log(2.5))
    best = brentq(lambda load: 10 * np.exp(load) * (1 + load) - 25, 0, 1)
    assert cars(evaluate(keys, design=EVEN, model=model))["1-2"] == approx(1000 * best)


@pytest.mark.parametrize("method", ["ga", "mpec"])
def test_an_edited_objective_is_followed(tmp_path, method):
    """Half of a road whose time is 10 + x / 100 is tolled. x = 1000 - 25 t pay, so revenue peaks at t = 20."""
    revenue = (
        'expr=up.toll["road"] * low.cars["1-2", "managed"], sense=pyo.maximize)\n        up.hov_ratio.fix(0.5'
    )
    model = edited(
        tmp_path, 'pyo.Objective(expr=up.total_time, doc="Total time [min]"', f"pyo.Objective({revenue}"
    )
    keys = Net(TWO_ROADS.links[:1], TWO_ROADS.trips).write(tmp_path) | ROAD | ALONE | {"policy": "hot"}
    result = solve(keys, model=model, method=method)
    assert result.objective == approx(10_000, rel=1e-9) and result.design["toll[road]"] == approx(20, rel=1e-4)


def test_a_delay_has_no_equilibrium_beyond_its_pole(tmp_path):
    """Davidson's function: 10 (1 + 0.1 u / (1 - u)) = 25 at u = 15 / 16, but is also 8 at u = 2."""
    model = edited(tmp_path, DELAY, "link.free_flow_time * (1 + 0.1 * link.b * load / (1 - load))")
    assert cars(evaluate(TWO_ROADS.write(tmp_path) | {"policy": "general"}, model=model))["1-2"] == approx(
        937.5
    )
    keys = Net(TWO_ROADS.links[:1], TWO_ROADS.trips).write(tmp_path) | ALONE | {"policy": "general"}
    assert evaluate(keys, model=model).status == "failed"


def test_an_added_payment_stays_under_every_policy(tmp_path):
    """A mile costs 1, so 11 + x / 100 = 28."""
    model = edited(
        tmp_path, "dict.fromkeys(m.streams, 0)", '{i: m.arcs[i[2:]].link["length"] for i in m.streams}'
    )
    keys = TWO_ROADS.write(tmp_path) | ALONE | {"credit_supply": 1e4}
    assert cars(evaluate(keys, design=EVEN, model=model))["1-2"] == approx(1700)
    design = {"hov_ratio[road]": 0.5, "toll[road]": 0}
    assert cars(evaluate(keys | ROAD | {"policy": "hot"}, design=design, model=model))["1-2"] == approx(1700)


def test_the_first_best_counts_delay_to_other_links_and_follows_a_switch(tmp_path):
    """Each car on the short road also holds up the long one by 0.002 minutes, once there are over 100.

    The total x (10 + x / 100) + (2000 - x) (25 + 0.002 (x - 100)) is least at x = 675.
    """
    crossing = ' + (a[0] == "1-2#2") * 2.0 * pyo.Expr_if((u := low.load["1-2", "general"]) > 0.1, u - 0.1, 0)'
    model = edited(
        tmp_path, "delay(s, m.arcs[a].link, low.load[a])", "delay(s, m.arcs[a].link, low.load[a])" + crossing
    )
    result = evaluate(TWO_ROADS.write(tmp_path) | {"credit_weight": "marginal"}, design=EVEN, model=model)
    assert (cars(result)["1-2"], result.results["credit_price"]) == approx((675, 1))


def test_a_released_copy_still_runs(tmp_path):
    (tmp_path / "old.py").write_bytes((ROOT / "tests/stored/format_1_network.txt").read_bytes())
    keys = TWO_ROADS.write(tmp_path) | {"credit_weight": "marginal"}
    assert cars(evaluate(keys, design=EVEN, model=tmp_path / "old.py"))["1-2"] == approx(750)


def test_a_negative_link_cost_is_refused(tmp_path):
    with pytest.raises(InputError, match="link 1-2 has a negative cost"):
        evaluate(
            TWO_ROADS.write(tmp_path) | {"policy": "general"}, model=edited(tmp_path, DELAY, DELAY + " - 11")
        )


def test_a_tie_goes_to_the_leader_and_is_told(tmp_path):
    """At a toll of D, paying and carpooling alone in a car cost the same, but only one of them wastes time."""
    keys = ONE_LINK.write(tmp_path) | ROAD | {"policy": "hot", "occupancy": 1, "carpool_time": 5}
    result = evaluate(keys, design={"hov_ratio[road]": 0.5, "toll[road]": 5})

    def time(count):
        return 30 * (1 + 0.15 * (count / 3000) ** 4)

    inside = brentq(lambda count: time(count) + 5 - time(10000 - count), 0, 10000)
    least = inside * time(inside) + (10000 - inside) * time(10000 - inside)
    assert result.tied and (result.objective, result.worst_objective) == approx((least, least + 5 * inside))


def test_keys_that_the_links_replace_are_warned_of(tmp_path):
    keys = ONE_LINK.write(tmp_path) | {"policy": "general", "carpools_mix": True, "occupancy": 3}
    result = evaluate(keys | {"capacity": 1, "commuters": 5, "bpr_beta": 2, "budget": 9})
    assert {text.split("'")[1] for text in result.warnings} == {"capacity", "commuters", "bpr_beta", "budget"}
    with pytest.raises(InputError, match="'trips' needs 'network'"):
        evaluate({"trips": keys["trips"], "policy": "general"})


def test_a_formulations_own_keys_win_over_the_networks(formulation):
    path = formulation(
        "low.y = Var()\nlow.cost = Objective(expr=(low.y - s.budget * s.nodes) ** 2)\n"
        "up.goal = Objective(expr=low.y)",
        'PARAMETERS = {"budget": -2.0, "nodes": 3, "network": "grid", "trips": 1.0}',
    )
    result = evaluate({"nodes": 4, "network": "ring"}, model=path)
    assert result.objective == approx(-8)
