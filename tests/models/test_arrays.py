"""Arrays of variables against closed forms, and programs that use their members one by one."""

from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest
from networks import Net
from pytest import approx
from scipy.optimize import brentq

from hovtcs.experiments import evaluate
from hovtcs.experiments.case import Case
from hovtcs.experiments.inputs import load_scenario
from hovtcs.models import Array, ArrayVar, Columns, InputError, network, total
from hovtcs.models.contract.formulation import Formulation
from hovtcs.models.travel.routes import Cheapest

CROWDING = np.array([1.0, 2.0, 4.0, 8.0])


def towns(cost=lambda crowding, train: crowding * train):
    """Each of four sends 5 by a shared road that takes as long as it has users, or by a train of its own."""
    m = pyo.ConcreteModel()
    m.upper, m.lower, m.report = pyo.Block(), pyo.Block(), pyo.Block()
    road, fare = pyo.Var(), pyo.Var(bounds=(0, 1))
    m.lower.road, m.upper.fare = road, fare
    m.lower.train, m.lower.least = ArrayVar(range(4)), ArrayVar(range(4))
    train, crowding = m.lower.train.each(), Array(CROWDING.tolist())
    m.upper.time = pyo.Objective(expr=road**2 + total(train * cost(crowding, train)))
    m.report.last = pyo.Expression(expr=m.lower.train[3])
    m.columns = Columns(
        uses=[road, train],
        costs=[road, cost(crowding, train) + fare],
        demands=[5] * 4,
        least=[m.lower.least.each()],
        cheapest=lambda costs: [[0 if costs[0] < costs[1 + town] else 1 + town] for town in range(4)],
    )
    return m


@pytest.mark.parametrize(
    ("cost", "inverse"),
    [
        (lambda crowding, train: 2 * crowding * train, lambda minutes: minutes / 2 / CROWDING),
        (lambda crowding, train: pyo.exp(crowding * train) - 1, lambda minutes: np.log1p(minutes) / CROWDING),
        (lambda crowding, train: 5 * crowding * train**0.5, lambda minutes: (minutes / 5 / CROWDING) ** 2),
        (
            lambda crowding, train: crowding * train / (3 - train),
            lambda minutes: 3 * minutes / (CROWDING + minutes),
        ),
    ],
)
def test_a_template_holds_for_each_member(cost, inverse):
    road = brentq(lambda road: road + np.minimum(inverse(road - 0.5), 5).sum() - 20, 0.5, 20, xtol=1e-14)
    trains, model = np.minimum(inverse(road - 0.5), 5), towns(cost)
    minutes = np.array([pyo.value(cost(*each)) for each in zip(CROWDING, trains, strict=True)])
    result = evaluate(model=model, design={"fare": 0.5})
    assert result.objective == approx(road**2 + trains @ minutes, rel=1e-10)
    assert result.to_frame("train")["train"].tolist() == approx(trains)
    assert result.to_frame("least")["least"].tolist() == approx(minutes + 0.5)
    assert result.results == {"last": approx(trains[3])}
    result.load_into(model)
    assert [each.value for each in model.lower.train.values()] == approx(trains)
    assert pyo.value(model.upper.time) == approx(result.objective)


def test_members_are_no_results_by_default():
    m = towns()
    m.del_component(m.report)
    assert list(evaluate(model=m, design={"fare": 0.5}).results) == ["road"]


def with_a_report(m):
    m.report.lost = pyo.Expression(expr=2 * m.lower.train.each())


def with_a_spare(m):
    m.lower.spare = ArrayVar(range(2))


def with_one_fixed(m):
    m.lower.train[2].fix(0)


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (with_a_report, "report.lost has each of lower.train.*`total`"),
        (with_a_spare, "lower.spare is not all among the `uses`"),
        (with_one_fixed, r"lower.train\[2\] is fixed"),
        (lambda m: total(m.lower.train.each() * Array([1, 2])), "for 2 members has each of lower.train"),
        (lambda m: total(m.lower.road), "lower.road has none"),
        (lambda m: m.lower.train.each("north"), "no members"),
        (lambda m: replace(m.columns, least=[m.lower.train.each()]), "a free variable of its own"),
        (lambda m: replace(m.columns, least=[m.lower.least]), r"each\(\) of an ArrayVar"),
        (lambda m: replace(m.columns, least=m.lower.least.each()), "`least` must be a list"),
        (lambda m: replace(m.columns, demands=dict.fromkeys(range(4), 5)), "`demands` must be a list"),
        (lambda m: Array(dict(enumerate(CROWDING))), "takes a list"),
        (lambda m: Array(m.lower.train), "takes a list"),
        (lambda m: ArrayVar(range(2), bounds=lambda _, town: (0, 1 if town else None)), "Drop the rule"),
        (lambda m: ArrayVar(range(2), domain=lambda _, town: [pyo.Reals, pyo.Binary][town]), "Drop the rule"),
        (lambda m: Array([1, float("nan")]), "Entry 1"),
        (lambda m: Array(np.eye(2)), "Entry 0"),
        (lambda m: total(CROWDING * m.lower.train.each()), r"Array\(numbers\)"),
    ],
)
def test_a_misuse_is_named(edit, message):
    with pytest.raises(InputError, match=message):
        edit(model := towns())
        evaluate(model=model, design={"fare": 0.5})


# Two pairs, each on a link of its own that takes 10 + cars / 100 minutes. Half of the lanes of the first are
# for carpools of two, who spend 1 + 10 Q / N minutes more. So 10 + (1000 - Q) / 50 = 11 + Q / 100 + Q / 100.
TWO_ROADS = Net([(1, 2, 1000, 1, 10, 1, 1), (3, 4, 1000, 1, 10, 1, 1)], {(1, 2): 1000, (3, 4): 500})
LANE = {"policy": "hov", "carpool_time": 1, "carpool_time_spread": 10, "occupancy": 2, "yardstick": False}
LANE |= {"corridors": [{"name": "road", "links": ["1-2"]}]}
HALF = {"hov_ratio[road]": 0.5}


def test_a_network_has_no_object_for_each_pair(tmp_path):
    case = Case(
        formulation := Formulation(), load_scenario(formulation, TWO_ROADS.write(tmp_path) | LANE, None)
    )
    result, model = case.evaluate(HALF), case.problem.model
    assert result.to_frame("pair_carpoolers")["pair_carpoolers"].tolist() == approx([475, 0])
    assert [len(each.made) for each in (model.lower.takers, model.lower.least_cost)] == [1, 1]
    assert not model.detail.pair_cost.made


def test_an_edited_curve_of_carpool_times_holds_in_every_report(tmp_path, monkeypatch):
    """Now 10 + (1000 - Q) / 50 = 11 + Q / 100 + 10 (Q / 1000)^2."""
    keys = TWO_ROADS.write(tmp_path) | LANE
    monkeypatch.setattr(network, "extra", lambda s, taken, first, spread: first + spread * taken**2)
    with pytest.raises(InputError, match="extra_integral is not the integral"):
        evaluate(keys, model=network.build, design=HALF)
    monkeypatch.setattr(network, "extra_integral", lambda s, x, first, spread: first * x + spread * x**3 / 3)
    result, pooled = evaluate(keys, model=network.build, design=HALF), max(np.roots([1e-5, 0.03, -19]))
    alone, in_lane = 30 - pooled / 50, 11 + pooled / 100 + 10 / 3 * (pooled / 1000) ** 2
    assert result.objective == approx((1000 - pooled) * alone + pooled * in_lane + 500 * 15)
    costs = result.to_frame("pair_cost")["pair_cost"]
    assert costs @ np.array([1000, 500]) == approx(result.results["total_cost"])


def test_a_program_may_use_the_built_in_networks_members_one_by_one(tmp_path):
    def build(s):
        m = network.build(s)
        m.report.pooled = pyo.Expression(expr=sum(m.lower.takers.values()))
        m.report.second = pyo.Expression(expr=m.detail.pair_least_minutes[list(m.persons)[1]])
        first = next(iter(m.lower.takers.values()))
        m.columns.costs[[id(each) for each in m.columns.uses].index(id(first))] += 3
        return m

    result = evaluate(TWO_ROADS.write(tmp_path) | LANE, model=build, design=HALF)
    assert (result.results["pooled"], result.results["second"]) == approx((400, 15))
    assert result.results["hov_commuters"] == approx(400)


def test_a_subclass_of_cheapest_decides_the_columns(tmp_path):
    class NoCarpools(Cheapest):
        def __call__(self, costs):
            return super().__call__(np.append(costs[:-2], [np.inf] * 2))

    def build(s):
        m = network.build(s)
        m.columns.cheapest.__class__ = NoCarpools
        return m

    result = evaluate(TWO_ROADS.write(tmp_path) | LANE, model=build, design=HALF)
    assert result.objective == approx(1000 * 30 + 500 * 15)
