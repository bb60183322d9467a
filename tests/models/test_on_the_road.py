"""Carpools that mix with traffic, come in sizes and pay to trade."""

import numpy as np
import pytest
from pytest import approx
from scipy.optimize import least_squares

from hovtcs.experiments import InputError, crosscheck, evaluate, sweep

ROAD = {"commuters": 12000, "capacity": 8000, "free_flow_time": 20, "carpools_mix": True}
PAIRS = {"carpool_time": -6, "carpool_time_spread": 40}
BOTH = {"carpools": [{"size": 2, **PAIRS}, {"size": 3, "carpool_time": -2, "carpool_time_spread": 90}]}
LANE, QUARTER = {"policy": "hov", "managed_capacity": 0.8}, {"hov_ratio": 0.25}
CHARGES = QUARTER | {"lov_credits": 1.6, "hov_credits": 0.2}


@pytest.mark.parametrize(
    ("keys", "design", "expected"),
    [
        (PAIRS | {"policy": "general"}, {}, (368024.157, 1800, 31.1187, 0)),
        (PAIRS | LANE, {"hov_ratio": 0}, (368024.157, 1800, 31.1187, 0)),
        (PAIRS | LANE, QUARTER, (352785.966, 3650.572, 31.2498, 0)),
        (PAIRS | LANE | {"carpool_time": -20}, QUARTER, (250797.540, 6000, 25.8998, 0)),
        (BOTH | {"policy": "general"}, {}, (359412.963, 2066.667, 30.4233, 0)),
        (BOTH | LANE, QUARTER, (336834.545, 3966.035, 29.6435, 0)),
        (BOTH | LANE | {"min_occupancy": 3}, QUARTER, (391456.774, 3992.384, 34.5734, 0)),
        (PAIRS, CHARGES, (322683.107, 5142.857, 25.7882, 7.9592)),
        (PAIRS | {"trading_cost": 0.1}, CHARGES, (322683.107, 5142.857, 25.7882, 8.0745)),
    ],
)
def test_values_found_by_bisection(keys, design, expected):
    found = evaluate(ROAD | keys, design=design)
    names = ("total_time", "hov_commuters", "general_lane_time", "credit_price")
    assert [found.results[name] for name in names] == approx(expected, abs=6e-4) and found.warnings == ()


def random_corridor(rng):
    def between(low, high):
        return round(float(rng.uniform(low, high)), 2)

    mix = bool(rng.random() < 0.7)
    sizes = [{"size": 2, "carpool_time": between(-8 * mix, 6), "carpool_time_spread": between(20, 60)}]
    sizes += [{"size": 3, "carpool_time": between(6, 12), "carpool_time_spread": between(60, 99)}] * int(
        rng.integers(2)
    )
    classes = [{"name": name, "share": 0.5, "value_of_time": between(8, 40)} for name in "ab"]
    classes[1] |= {"carpool_time": between(1, 9)} if rng.random() < 0.5 else {}
    return ROAD | {
        "commuters": between(9000, 14000),
        "policy": str(rng.choice(["hov", "hot", "credits"])),
        "carpools_mix": mix,
        "managed_capacity": between(0.6, 1.1),
        "carpools": sizes,
        "min_occupancy": int(rng.integers(2, 2 + len(sizes))),
        "trading_cost": between(0, 0.3),
        "refund": "a",
        "classes": classes,
        "objective": "cost",
    }


def oracle(s, ratio, toll=0.0, charges=(1.0, 1.0)):
    """The conditions in NumPy, smoothed after Fischer and Burmeister, with the smoothing taken to 0."""
    rows = []  # class, size, managed, toll paid, first minutes, spread, credits bought
    for k, each in enumerate(s["classes"]):
        rows += [
            (k, 1, managed, toll * managed, 0, 0, charges[0] - 1)
            for managed in range(1 + (s["policy"] == "hot"))
        ]
        for pool in s["carpools"]:
            first = (
                pool["carpool_time"]
                + each.get("carpool_time", least := s["carpools"][0]["carpool_time"])
                - least
            )
            free = pool["size"] >= s["min_occupancy"]
            lanes = [1] * (free or s["policy"] == "hot") + [0] * (s["carpools_mix"] or not free)
            paid = toll / pool["size"] * (not free)
            rows += [
                (k, pool["size"], m, paid * m, first, pool["carpool_time_spread"], charges[1] - 1)
                for m in lanes
            ]
    group, size, managed, paid, first, spread, bought = np.array(rows, dtype=float).T
    group, persons = group.astype(int), s["commuters"] / 2
    value = np.array([each["value_of_time"] / 60 for each in s["classes"]])[group]
    alike = (group[:, None] == group) & (size[:, None] == size)

    def running(shares):
        room = s["capacity"] * np.array([1 - ratio, ratio * s["managed_capacity"]])
        loads = np.bincount(managed.astype(int), persons * shares / size, 2) / room
        return (20 * (1 + 0.15 * loads**4))[managed.astype(int)]

    def conditions(point, smoothing):
        shares, least, price = point[:-3], point[-3:-1], point[-1]
        money = paid + price * (bought + s["trading_cost"] * np.abs(bought))
        gaps = (running(shares) + first + spread * (alike @ shares) + money / value - least[group]) / 30
        a, b = np.append(shares, price / 10), np.append(gaps, -bought @ shares if bought.any() else 1.0)
        return np.append(a + b - np.sqrt(a**2 + b**2 + smoothing), np.bincount(group, shares) - 1)

    point = np.append(np.full(len(rows), 2 / len(rows)), [30, 30, 1])
    for smoothing in 10.0 ** np.arange(-2, -21, -2):
        point = least_squares(conditions, point, args=(smoothing,), xtol=1e-15, ftol=1e-15, gtol=1e-15).x
    shares, price = point[:-3], point[-1]
    minutes = persons * shares * (running(shares) + first + spread * (alike @ shares) / 2)
    trading, revenue = persons * s["trading_cost"] * price * np.abs(bought), persons * paid @ shares
    own = (minutes * value + shares * (trading + persons * (paid + price * bought)))[group == 0].sum()
    return {
        "total_time": minutes.sum(),
        "total_cost": minutes @ value + trading @ shares,
        "hov_commuters": persons * shares[size > 1].sum(),
        "credit_price": price,
        "revenue": revenue,
        "class_cost[a]": (own - revenue) / persons,
    }


@pytest.mark.parametrize(
    "seed", [*range(12), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(12, 80))]
)
def test_random_corridors_against_an_oracle(seed):
    rng = np.random.default_rng(seed)
    keys, ratio, toll, charges = (
        random_corridor(rng),
        rng.uniform(0.2, 0.5),
        rng.uniform(0.1, 3),
        rng.uniform([1.1, 0], [1.8, 0.5]),
    )
    prices = {
        "hov": {},
        "hot": {"toll": toll},
        "credits": dict(zip(("lov_credits", "hov_credits"), charges, strict=True)),
    }
    found = evaluate(keys, design={"hov_ratio": ratio} | prices[keys["policy"]])
    expected = oracle(
        keys, ratio, toll * (keys["policy"] == "hot"), charges if keys["policy"] == "credits" else (1, 1)
    )
    assert {key: found.results[key] for key in expected} == approx(expected, rel=1e-6, abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(10))
def test_both_methods_agree_on_random_corridors(seed):
    found = crosscheck(random_corridor(np.random.default_rng(seed)) | {"lanes": 3 + seed % 2}, time_limit=2)
    assert found.ok, found.verdict


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"carpool_time": -1}, "carpools_mix"),
        ({"carpools": [{"size": 2}, {"size": 2}]}, "repeated"),
        ({"carpools": [{"size": 2, "time": 3}]}, r"carpools\[1\].time"),
        ({"refund": "poor"}, "no class"),
        ({"refund": 3}, "class's name"),
        ({"trading_cost": 2}, "trading_cost"),
    ],
)
def test_bad_keys_are_named(keys, words):
    with pytest.raises(InputError, match=words):
        evaluate(keys, design=CHARGES)


def test_a_formulations_own_parameters_and_results_win(formulation, tmp_path):
    body = """
        up.x, low.y, m.report = Var(bounds=(0, s.refund + s.carpools)), Var(), Block()
        up.f, low.f = Objective(expr=low.y), Objective(expr=(low.y + up.x + len(s.groups)) ** 2)
        m.report.trading_cost = Expression(expr=up.x)
    """
    path = formulation(body, "PARAMETERS = {'refund': 2.0, 'carpools': 1, 'currency': 3, 'uncertain': True}")
    row = sweep({"scenario": {"refund": 5}}, tmp_path / "out", model=path, methods=["mpec"]).iloc[0]
    assert (row.refund, row.trading_cost, row.objective) == approx((5, 6, -7))


def test_a_rounding_error_on_a_closed_lane_is_no_second_equilibrium():
    keys = {
        "commuters": 8000,
        "capacity": 6000,
        "carpool_time": -2,
        "value_of_time": 18,
        "managed_capacity": 0.9,
    }
    found = evaluate(
        ROAD | PAIRS | keys | {"lanes": 2}, design={"managed_lanes": 2, "lov_credits": 1, "hov_credits": 1}
    )
    assert found.objective == approx(8000 * (20 + 3 * (4000 / 5400) ** 4 + 18)) and not found.tied
