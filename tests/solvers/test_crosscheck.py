"""GA, MPEC and bound on the corridor, against the closed form of the system optimum."""

import pytest
from oracles import Corridor
from pytest import approx
from scipy.optimize import minimize_scalar

from hovtcs.experiments import crosscheck, evaluate
from hovtcs.experiments.case import Case

SCENARIOS = [
    ("credits", {}),
    ("credits", {"carpool_time": 5}),
    ("credits", {"carpool_time": 10}),
    ("credits", {"carpool_time": 80}),
    ("credits", {"commuters": 8000}),
    ("credits", {"occupancy": 3, "bpr_beta": 3.5}),
    ("hov", {"carpool_time": 32.5}),
    ("hov", {"carpool_time": 32.6}),
    ("hov", {"commuters": 9790}),
    ("hov", {"commuters": 9800}),
]


@pytest.mark.parametrize(("policy", "keys"), SCENARIOS)
def test_both_methods_and_the_bound_meet_the_optimum(policy, keys):
    total, ratio, carpoolers = Corridor(**keys).optimum(policy)
    check = crosscheck(keys | {"policy": policy})
    assert check.agree and check.certified and check.differing == ()
    assert total * (1 - 1e-5) <= check.bound <= total * (1 + 1e-9)
    for found in (check.ga, check.mpec):
        assert found.objective == approx(total, rel=1e-6)
        assert found.design["hov_ratio"] == (ratio if ratio in (0, 1) else approx(ratio, abs=1e-4))
        assert found.results["hov_commuters"] == approx(carpoolers, abs=1)
        assert found.warnings == ()
    _, price = Corridor(**keys).equilibrium(*check.mpec.design.values())
    assert check.mpec.results["credit_price"] == approx(price, rel=1e-5, abs=1e-5)


@pytest.mark.parametrize("policy", ["hov", "credits"])
@pytest.mark.parametrize(
    ("lanes", "keys"), [(1, {}), (3, {}), (4, {}), (5, {"carpool_time": 45, "occupancy": 3})]
)
def test_whole_lanes(policy, lanes, keys, capfd):
    oracle = Corridor(**keys)

    def best_at(ratio):
        if policy == "hov" or ratio in (0, 1):
            return oracle.total(ratio, oracle.equilibrium(ratio)[0])
        return minimize_scalar(lambda n: oracle.total(ratio, n), bounds=(0, oracle.commuters)).fun

    total, count = min((best_at(count / lanes), count) for count in range(lanes + 1))
    check = crosscheck(keys | {"policy": policy, "lanes": lanes, "ga.generations": 24})
    assert check.certified and capfd.readouterr() == ("", "")
    for found in (check.ga, check.mpec):
        assert found.objective == approx(total, rel=1e-6)
        assert (found.design["managed_lanes"], found.design["hov_ratio"]) == (count, count / lanes)


def test_a_starved_ga_is_a_disagreement(hovtcs):
    run = hovtcs("crosscheck", "--set", "ga.population=4", "ga.generations=1", "--json")
    assert (run.code, run.json["agree"], run.json["better"]) == (1, False, "mpec")
    assert "GA stopped short" in run.json["verdict"]
    assert run.json["ga"]["evaluations"] <= 9


def test_agreeing_on_a_poor_design_is_caught_by_the_bound(monkeypatch):
    poor = evaluate({"policy": "hov"}, design={"hov_ratio": 0})
    monkeypatch.setattr(Case, "solve", lambda *_, **__: poor)
    check = crosscheck({"policy": "hov"})
    assert check.agree and not check.certified and not check.ok
    assert check.gap == approx(1 - Corridor().optimum("hov")[0] / poor.objective, abs=1e-4)
    assert "better design" in check.verdict


def test_without_time_for_the_bound_nothing_is_certified():
    check = crosscheck({"policy": "hov"}, time_limit=1e-9)
    assert check.agree and not check.certified and check.bound is None
