"""The hook for generated columns on a model that has no roads, and the proof against false answers."""

from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest
from networks import audit, random_keys, random_net
from pyomo.mpec import Complementarity, complements
from pytest import approx
from scipy.sparse import csr_array

from hovtcs.experiments import InputError, crosscheck, evaluate, solve
from hovtcs.experiments.case import Case
from hovtcs.experiments.inputs import load_formulation, load_scenario
from hovtcs.models import Columns
from hovtcs.models.contract.bilevel import Bilevel
from hovtcs.solvers.proof.columns import prove_columns
from hovtcs.solvers.symbolic.resources import Resources


def machines(cheapest=lambda costs: [np.argsort(costs)[:2]], limit=None):
    """Six jobs each need any two of three machines, whose waits are their loads. The first has a fee.

    So 4 - 2 fee / 3 use it, and a fee of 3 earns the most, 6.
    """
    m = pyo.ConcreteModel()
    m.upper, m.lower = pyo.Block(), pyo.Block()
    fee = m.upper.fee = pyo.Var(bounds=(0, 10))
    load = m.lower.load = pyo.Var(range(3), bounds=(0, None))
    m.lower.least = pyo.Var()
    m.upper.revenue = pyo.Objective(expr=fee * load[0], sense=pyo.maximize)
    costs = [load[0] + fee, load[1], load[2]]
    if limit:
        m.lower.queue = pyo.Var(bounds=(0, None), initialize=1)
        m.lower.full = Complementarity(expr=complements(m.lower.queue >= 0, load[0] <= limit))
        costs[0] += m.lower.queue
    m.columns = Columns(
        uses=list(load.values()), costs=costs, demands=[6], least=[m.lower.least], cheapest=cheapest
    )
    return m


def test_both_methods_on_a_model_without_roads():
    check = crosscheck(model=machines())
    assert check.ok and [check.ga.objective, check.mpec.objective] == approx([6, 6], rel=1e-8)
    assert check.mpec.design["fee"] == approx(3, rel=1e-5)


def test_servers_keep_below_their_poles():
    """Five jobs at rates 4 and 3 leave each server 1 to spare, though all on the first would wait -1."""
    m = machines()
    load = m.lower.load
    costs = [1 / (4 - load[0]) + m.upper.fee, (3 - load[1]) ** -1, 9 + load[2]]
    m.columns = replace(m.columns, costs=costs, demands=[5], cheapest=lambda costs: [[costs.argmin()]])
    assert evaluate(model=m, design={"fee": 0}).results["load[0]"] == approx(3)


def test_a_side_condition_gets_its_price():
    result = evaluate(model=machines(limit=1), design={"fee": 1.5})
    assert (result.results["load[0]"], result.results["queue"]) == approx((1, 3))


@pytest.mark.parametrize(
    ("columns", "flows", "fault"),
    [
        ([[1, 1, 0], [1, 0, 1], [0, 1, 1]], [2, 2, 2], None),
        ([[1, 1, 0], [1, 0, 1]], [3, 3], "pay more"),  # an equilibrium among the columns that it knows
        ([[1, 1, 0], [1, 0, 1], [0, 1, 1]], [2 + 1e-8, 2 - 1e-8, 2], "pay more"),
        ([[1, 1, 0], [1, 0, 1], [0, 1, 1]], [1, 1, 1], "not spread"),
        ([[1, 0, 0], [0, 1, 0], [0, 0, 1]], [2, 2, 2], "does not find the cheapest"),
    ],
)
def test_the_proof_sees_all_columns(columns, flows, fault):
    pricing = Resources(Bilevel(machines())).pricing(np.zeros(1))
    matrix, owners = csr_array(np.array(columns, dtype=float)), np.zeros(len(flows), dtype=int)
    verdict = prove_columns(pricing, matrix, owners, np.array(flows, dtype=float), np.empty(0))[0]
    assert verdict.fault is None if fault is None else fault in verdict.fault


@pytest.mark.parametrize(
    ("cheapest", "said"),
    [
        (lambda costs: [[0], [1]], "one column for each population"),
        (lambda costs: [0, 1], "one list for each population"),
        (lambda costs: [[0, 3]], "places from 0 to 2"),
        (lambda costs: [costs < 1], "places from 0 to 2"),
        (lambda costs: 1 / 0, "ZeroDivisionError"),
    ],
)
def test_a_faulty_search_is_named(cheapest, said):
    with pytest.raises(InputError, match=said):
        evaluate(model=machines(cheapest), design={"fee": 1})


@pytest.mark.parametrize("seed", [1, 5, 8, 25])
def test_slopes_match_differences(tmp_path, seed):
    rng, formulation = np.random.default_rng(seed), load_formulation(None)
    net = random_net(rng)
    keys = random_keys(rng, net)
    case = Case(formulation, load_scenario(formulation, keys | net.write(tmp_path), None))
    follower, design = case.compiled.follower, np.array([0.3] * len(keys["corridors"]) + [1.2, 0.45])
    steps = 1e-6 * np.eye(len(design))
    ups, downs = ([each.objective for each in follower.respond(design + sign * steps)] for sign in (1, -1))
    slopes = follower.sensitivity(follower.respond(design[None])[0], np.eye(len(design)))[0]
    assert slopes == approx((np.array(ups) - downs) / 2e-6, rel=1e-4, abs=1e-6 * ups[0]) and slopes.any()


def test_separate_equilibria_are_told(tmp_path):
    """With no spread in carpool times, pairs can swap which of them carpools."""
    rng = np.random.default_rng(110)
    net = random_net(rng)
    keys = random_keys(rng, net)
    result = evaluate(keys | net.write(tmp_path), design={"hov_ratio[a]": 0.74})
    assert abs(audit(net, keys, result)[0]) < 1e-10 and result.worst_objective > result.objective
    assert any("more than one equilibrium" in text for text in result.warnings)


def two_classes(through_helpers=False, cost=lambda cars: cars):
    """Six cars and four vans share two roads that take x + toll and 2 + x.

    So 6 - toll / 2 take the first, in any mix. A van there does three times the harm of a car.
    """
    m = pyo.ConcreteModel()
    m.upper, m.lower = pyo.Block(), pyo.Block()
    toll = m.upper.toll = pyo.Var(bounds=(0, 4))
    use = m.lower.use = pyo.Var(["car", "van"], range(2), bounds=(0, None))
    m.lower.least = pyo.Var(range(2))
    felt = use
    if through_helpers:
        felt = m.lower.felt = pyo.Var(use.index_set())
        m.lower.same = pyo.Constraint(use.index_set(), rule=lambda _, *key: felt[key] == use[key])
    m.upper.harm = pyo.Objective(expr=use["car", 0] + 3 * use["van", 0] + toll**2)
    times = [cost(felt["car", road] + felt["van", road]) + fixed for road, fixed in enumerate((toll, 2))]
    m.columns = Columns(
        uses=list(use.values()),
        costs=times * 2,
        demands=[6, 4],
        least=list(m.lower.least.values()),
        cheapest=lambda costs: [[costs[:2].argmin()], [2 + costs[2:].argmin()]],
    )
    return m


@pytest.mark.parametrize("through_helpers", [False, True])
def test_classes_that_can_swap_are_tied(through_helpers):
    result = evaluate(model=two_classes(through_helpers), design={"toll": 0})
    assert result.tied and (result.objective, result.worst_objective) == approx((6, 2 + 3 * 4))


@pytest.mark.parametrize("rule", [lambda vans: vans >= 1, lambda vans: vans == 1])
def test_a_rule_of_the_leader_chooses_among_ties(rule):
    m = two_classes()
    m.upper.deliveries = pyo.Constraint(expr=rule(m.lower.use["van", 0]))
    result = evaluate(model=m, design={"toll": 0})
    assert result.ok and result.objective == approx(5 + 3)
    assert solve(model=m).objective == approx(8 - 1 / 16, rel=1e-8)  # of 8 - toll / 2 + toll ** 2


def test_a_cost_that_is_undefined_at_no_use_is_named():
    result = evaluate(model=two_classes(cost=pyo.log), design={"toll": 0})
    assert not result.ok and "Keep it finite there" in result.reason


@pytest.mark.parametrize("seed", range(4))
def test_the_ga_finds_a_dip_at_the_edge_of_a_plateau(seed):
    """From a fee of 6 nobody takes the first machine, and only the last 0.075 before that does better."""
    m = machines()
    m.upper.del_component(m.upper.revenue)
    load = m.lower.load[0]
    m.upper.harm = pyo.Objective(expr=pyo.log(1e-2 + (load - 0.025) ** 2))
    assert solve(model=m, seed=seed).design["fee"] == approx(6 - 1.5 * 0.025, rel=1e-4)


@pytest.mark.parametrize("ideal", [0.05, 0.1])
@pytest.mark.parametrize("lure", [0.12, 0.15, 0.19])
def test_the_mpec_comes_down_from_a_fee_that_nobody_pays(ideal, lure):
    """The fee has no upper bound, and a fee of 0 is a local optimum."""
    m = machines()
    m.upper.del_component(m.upper.revenue)
    m.upper.fee.setub(None)
    miss = (m.lower.load[0] - ideal) ** 2
    m.upper.harm = pyo.Objective(expr=-1 / (1 + 25 * miss) - lure * miss / (1 + miss))
    assert solve(model=m, method="mpec").design["fee"] == approx(6 - 1.5 * ideal, rel=1e-4)
