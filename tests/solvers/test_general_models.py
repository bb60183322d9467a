"""Bilevel models other than the corridor."""

from dataclasses import replace

import pytest
from published import PROBLEMS, Problem, side_by_side
from pytest import approx

from hovtcs.experiments import InputError, crosscheck, evaluate, solve

CLARK = PROBLEMS["ClarkWesterberg1990"]


def both(check):
    assert check.agree and check.certified, check.verdict
    return check.ga, check.mpec


@pytest.mark.parametrize("name", PROBLEMS)
def test_published_optima(name, tmp_path):
    problem = PROBLEMS[name]
    check = crosscheck(model=problem.write(tmp_path))
    for found in both(check):
        assert found.objective == approx(problem.best, rel=1e-4, abs=1e-4)
        assert found.residual <= 1e-9
    assert check.bound == approx(problem.best, rel=1e-4, abs=1e-4)


@pytest.mark.parametrize("method", ["ga", "mpec"])
@pytest.mark.slow
def test_ten_design_variables_with_many_local_optima(method, tmp_path):
    problem = side_by_side(CLARK, 10)
    assert solve(model=problem.write(tmp_path), method=method).objective == approx(problem.best, rel=1e-4)


@pytest.mark.parametrize(
    ("changes", "sign"),
    [
        ({"lower": f"-({CLARK.lower})", "lower_sense": "maximize"}, 1),
        ({"upper": f"-({CLARK.upper})", "upper_sense": "maximize"}, -1),
        ({"y": {"y1": (-1e9, 1e9)}}, 1),
        ({"y": {"y1": (None, None)}}, 1),
        ({"lower_constraints": [*CLARK.lower_constraints, "y1 <= 1e6", "Constraint.Feasible"]}, 1),
    ],
    ids=["follower maximises", "leader maximises", "idle bounds", "no bounds", "idle constraints"],
)
def test_restating_a_problem_changes_nothing(changes, sign, tmp_path):
    check = crosscheck(model=replace(CLARK, **changes).write(tmp_path))
    for found in both(check):
        assert (found.objective, found.design["x1"], found.results["y1"]) == approx((sign * 5, 1, 3), abs=1e-5)
    assert sign * check.bound <= 5 + 1e-9


def test_a_follower_whose_objective_is_flat_to_second_order(tmp_path):
    problem = Problem(
        source="Gümüş & Floudas (2001), Journal of Global Optimization 20:1-31, Example 1",
        best=2250,
        x={"x1": (0, 12.5)},
        y={"y1": (0, 50)},
        upper="16*x1**2 + 9*y1**2",
        lower="(x1 + y1 - 20)**4",
        upper_constraints=["-4*x1 + y1 <= 0"],
        lower_constraints=["4*x1 + y1 <= 50"],
    )
    for method in ("ga", "mpec"):
        assert solve(model=problem.write(tmp_path), method=method).objective == approx(2250, rel=1e-5)


def test_indexed_nested_fixed_and_ranged(formulation):
    # The follower goes as high as x allows: y = 2x + 1. So x = (1, 2) hits the targets 3 and 5.
    model = formulation("""
        up.inner, low.inner = Block(), Block()
        x = up.inner.x = Var(["a", "b"], bounds=(0, 4))
        y = low.inner.y = Var(["a", "b"])
        up.shift, low.aim = Var(), Var()
        up.shift.fix(1); low.aim.fix(20)
        low.inner.window = Constraint(["a", "b"], rule=lambda _, i: inequality(x[i], y[i], 2 * x[i] + up.shift))
        low.goal = Objective(expr=sum((y[i] - low.aim) ** 2 for i in y))
        up.goal = Objective(expr=(y["a"] - 3) ** 2 + (y["b"] - 5) ** 2)
        m.report = Block()
        m.report.total = Expression(expr=y["a"] + y["b"])
    """)
    for found in both(crosscheck(model=model)):
        assert found.design == approx({"shift": 1, "inner.x[a]": 1, "inner.x[b]": 2}, abs=1e-4)
        assert found.results == approx({"total": 8}, abs=1e-4)


def test_upper_equalities_on_the_design_and_on_the_follower(formulation):
    # y = x0, so x0 = 0.5; the rest is shared equally.
    model = formulation("""
        up.x, low.y = Var(range(3), bounds=(0, 1)), Var()
        up.shares = Constraint(expr=sum(up.x.values()) == 1)
        up.target = Constraint(expr=low.y**2 == 0.25)
        up.goal = Objective(expr=sum(x**2 for x in up.x.values()))
        low.goal = Objective(expr=(low.y - up.x[0]) ** 2)
    """)
    for found in both(crosscheck(model=model)):
        assert list(found.design.values()) == approx([0.5, 0.25, 0.25], abs=1e-4)


@pytest.mark.parametrize("most", [5, 500])
def test_integer_design_variables(formulation, most):
    # y = n x. The best whole n is 3, and then (3x − 2)² + x² is least at x = 0.6.
    model = formulation(f"""
        up.n, up.x, low.y = Var(domain=Integers, bounds=(0, {most})), Var(bounds=(0, 1)), Var(bounds=(0, None))
        up.goal = Objective(expr=(low.y - 2) ** 2 + up.x**2 + (up.n - 2.6) ** 2)
        low.goal = Objective(expr=(low.y - up.n * up.x) ** 2)
    """)
    for found in both(crosscheck(model=model)):
        assert (found.design, found.objective) == ({"n": 3, "x": approx(0.6, abs=1e-4)}, approx(0.56))


@pytest.mark.parametrize(
    ("rule", "pull", "expected"),
    [
        ("low.y <= up.x", 5, 6),
        ("low.y >= up.x", 0, 4),
        ("low.y - up.x == 0", 5, 6),
        ("low.y - up.x == 0", 0, -4),
        ("inequality(up.x, low.y, 3)", 5, 4),
        ("inequality(up.x, low.y, 3)", 0, -4),
    ],
)
@pytest.mark.parametrize("objective", ["expr=(low.y - {})**2", "expr=-(low.y - {})**2, sense=maximize"])
def test_a_multiplier_has_its_documented_sign_in_both_methods(formulation, rule, pull, expected, objective):
    model = formulation(f"""
        up.x, low.y, low.price = Var(bounds=(1, 2.5)), Var(), Var()
        low.rule = Constraint(expr={rule})
        low.goal = Objective({objective.format(pull)})
        m.multiplier = Suffix()
        m.multiplier[low.rule] = low.price
        up.goal = Objective(expr=(low.price - {expected}) ** 2 + (up.x - 2) ** 2)
    """)
    assert evaluate(model=model, design={"x": 2}).results["price"] == approx(expected)
    assert solve(model=model, method="mpec").objective == approx(0, abs=1e-9)


def test_ties_go_to_the_leader_and_are_reported(formulation):
    model = formulation("""
        up.x, low.y, low.idle = Var(bounds=(0, 1)), Var(bounds=(0, 1)), Var(bounds=(0, 3))
        up.goal = Objective(expr=(up.x - 0.3) ** 2 + (low.idle - 2) ** 2)
        low.goal = Objective(expr=(low.y - up.x) ** 2)
    """)
    for found in both(crosscheck({"ga.generations": 8}, model=model)):
        assert found.results["idle"] == approx(2, abs=1e-5)
        assert found.tied and "not unique" in found.warnings[0]


def test_a_bound_holds_where_the_optimum_has_no_multipliers(formulation):
    # At x = 0 the follower's only point is y = 0, and no KKT multiplier exists.
    model = formulation("""
        up.x, low.y = Var(bounds=(0, 1)), Var(bounds=(-2, 2))
        up.goal, low.goal = Objective(expr=up.x - low.y), Objective(expr=low.y)
        low.disc = Constraint(expr=low.y**2 <= up.x)
    """)
    assert -1e-2 <= crosscheck({"ga.generations": 4}, model=model, time_limit=2).bound <= 0


@pytest.mark.parametrize(
    "condition", ["complements(low.q >= 0, gap >= 0)", "complements(inequality(0, low.q, 100), gap)"]
)
def test_a_lower_level_of_complementarity_conditions(formulation, condition):
    # Buyers take q = 10 − x, so the best price is 5.
    body = f"""
        up.x, low.q = Var(bounds=(0, 20)), Var()
        gap = up.x - (10 - low.q)
        low.market = Complementarity(expr={condition})
        up.goal = Objective(expr=up.x * low.q, sense=maximize)
    """
    model = formulation(body, "from pyomo.mpec import Complementarity, complements")
    assert evaluate(model=model, design={"x": 15}).results["q"] == 0
    assert [found.objective for found in both(crosscheck(model=model))] == approx([25, 25])


CAPPED = """
    up.c, low.y, low.p = Var(bounds=(1, 8)), Var([1, 2]), Var([1, 2])
    low.goal = Objective(expr=sum((low.y[i] - 10 * i) ** 2 for i in (1, 2)))
    low.cap = Constraint([1, 2], rule=lambda _, i: low.y[i] <= up.c)
    up.goal = Objective(expr=low.p[1] * up.c, sense=maximize)
"""
NAMED = CAPPED + "m.multiplier = Suffix(); m.multiplier[low.cap] = low.p\n"


@pytest.mark.parametrize(("bounds", "cap"), [((0, None), 5), ((0, 6), 7), ((14, None), 3)])
def test_indexed_multipliers_and_their_bounds(formulation, bounds, cap):
    # The multipliers are 2 (10 i - c), so the leader's best is c = 5 unless a bound on one forbids it.
    for found in both(crosscheck(model=formulation(NAMED + f"low.p[1].bounds = {bounds}"))):
        assert [found.results["p[1]"], found.results["p[2]"]] == approx([20 - 2 * cap, 40 - 2 * cap], abs=1e-3)
        assert found.objective == approx(cap * (20 - 2 * cap))


@pytest.mark.parametrize(
    ("edit", "words"),
    [
        ("low.p[1].fix(8)", "neither fixed nor integer"),
        ("low.p[1].domain = Integers", "neither fixed nor integer"),
        ("m.multiplier[low.cap] = low.p[1]", "the same index"),
    ],
)
def test_a_multiplier_that_cannot_be_one_is_refused(formulation, edit, words):
    with pytest.raises(InputError, match=words):
        solve(model=formulation(NAMED + edit))


@pytest.mark.parametrize("method", ["ga", "mpec"])
def test_a_tie_that_leaves_the_leader_unbounded_is_no_answer(formulation, method):
    found = solve({"ga.generations": 1}, model=formulation(CAPPED), method=method)
    assert found.status == "failed" and "unbounded" in found.reason


def test_no_answer_where_the_followers_objective_is_undefined_though_its_slope_is_not(formulation):
    model = formulation("""
        up.capacity, low.flow = Var(bounds=(5, 20)), Var(bounds=(0, None), initialize=1)
        low.demand = Constraint(expr=low.flow == 10)
        low.goal = Objective(expr=-log(up.capacity - low.flow))
        up.goal = Objective(expr=low.flow / (up.capacity - low.flow) + up.capacity)
    """)
    assert evaluate(model=model, design={"capacity": 8}).status == "failed"
    assert evaluate(model=model, design={"capacity": 12}).objective == approx(17)


@pytest.mark.parametrize("bounds", [(0, 1e5), (-1e6, 1e6)])
def test_the_ga_finds_an_optimum_of_ordinary_size_within_huge_bounds(formulation, bounds):
    model = formulation(f"""
        up.toll, low.trips = Var(bounds={bounds}), Var(bounds=(0, None))
        low.goal = Objective(expr=low.trips**2 / 2 + (up.toll - 10) * low.trips)
        up.goal = Objective(expr=up.toll * low.trips, sense=maximize)
    """)
    assert solve(model=model).objective == approx(25)


def test_a_range_that_only_several_constraints_give_together(tmp_path):
    problem = Problem(
        source="Shimizu & Aiyoshi (1981), IEEE Trans. Automatic Control 26(2):460-466, Example 2",
        best=225,
        x={"x1": (None, None), "x2": (None, 15)},
        y={"y1": (0, 10), "y2": (0, 10)},
        upper="(x1 - 30)**2 + (x2 - 20)**2 - 20*y1 + 20*y2",
        lower="(x1 - y1)**2 + (x2 - y2)**2",
        upper_constraints=["x1 + 2*x2 >= 30", "x1 + x2 <= 25"],
    )
    for found in both(crosscheck(model=problem.write(tmp_path))):
        assert (found.objective, found.design) == (approx(225), approx({"x1": 20, "x2": 5}))


def test_bounds_that_leave_out_zero(tmp_path):
    problem = replace(CLARK, x={"x1": (0.5, 8)}, y={"y1": (1, 8)})
    assert [found.objective for found in both(crosscheck(model=problem.write(tmp_path)))] == approx([5, 5])


def test_a_range_can_come_from_constraints_but_must_come_from_somewhere(tmp_path):
    unbounded = replace(PROBLEMS["FloudasHandbook935"], x={"x1": (None, None)})
    with pytest.raises(InputError, match="no range for the design variable upper.x1"):
        solve(model=unbounded.write(tmp_path))
    assert solve(model=unbounded.write(tmp_path), method="mpec").objective == approx(0.5)
    limited = replace(unbounded, upper_constraints=["2*x1 <= 20"])
    assert solve(model=limited.write(tmp_path)).objective == approx(0.5)
