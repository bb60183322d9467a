"""Several followers, kinks, cones and the sign of a price, as modellers write them."""

import numpy as np
import pytest
from pytest import approx

from hovtcs.experiments import InputError, check, crosscheck, evaluate, solve

QUICK = {"ga.generations": 16}

FIRMS = """
    costs, up.tax, low.firm = [10, 16, 22], Var(bounds=(0, 90)), Block(range(3))
    for firm in low.firm.values(): firm.q = Var(bounds=(0, {most}))
    total = sum(firm.q for firm in low.firm.values())
    for i, firm in low.firm.items(): firm.gain = Objective(expr={gain}, sense=maximize)
    up.revenue = Objective(expr=up.tax * total, sense=maximize)
"""
COURNOT = "(100 - total - costs[i] - up.tax) * firm.q"


def both_give(path, best, **keys):
    found = crosscheck(QUICK, model=path, time_limit=2, **keys)
    assert found.ok, found.verdict
    assert (found.ga.objective, found.mpec.objective) == approx((best, best), rel=1e-6)
    return found


def test_independent_followers(formulation):
    both_give(
        formulation(FIRMS.format(most=None, gain="(100 - costs[i] - up.tax) * firm.q - firm.q**2 / 2")),
        42 * 126,
    )


def test_cournot_firms_under_a_tax(formulation):
    # Together they make (300 - 48 - 3 tax) / 4.
    found = both_give(formulation(FIRMS.format(most=None, gain=COURNOT)), 42 * 31.5)
    assert found.ga.to_frame("firm.q")["q"].tolist() == approx([16.5, 10.5, 4.5])
    assert 0 <= found.ga.regret < 1e-9


def test_firms_at_their_capacity(formulation):
    found = evaluate(model=formulation(FIRMS.format(most=20, gain=COURNOT)), design={"tax": 0})
    assert list(found.results.values()) == approx([20, 20, 19])


def test_a_shared_constraint_has_one_price(formulation):
    path = formulation(f"""{FIRMS.format(most=None, gain=COURNOT)}
        low.cap, low.permit, m.multiplier = Constraint(expr=total <= 30), Var(), Suffix()
        m.multiplier[low.cap] = low.permit
    """)
    assert evaluate(model=path, design={"tax": 4}).results["permit"] == approx((252 - 120) / 3 - 4)


def test_a_rival_at_its_worst_point_is_not_ok(formulation):
    path = formulation(FIRMS.format(most=50, gain="(firm.q - total / 4 - up.tax / 9) ** 2"))
    assert evaluate(model=path, design={"tax": 20}).status == "unverified"


def test_a_variable_that_no_follower_chooses_is_refused(formulation):
    body = "low.price = Var()\n" + FIRMS.format(most=None, gain="(low.price - up.tax - firm.q) * firm.q")
    with pytest.raises(InputError, match="lower.price belongs to none.*Expression"):
        solve(model=formulation(body))


def test_a_lasso_follower(formulation):
    path = formulation("""
        up.penalty, low.w, seen = Var(bounds=(0, 5)), Var(range(3)), [4.0, -0.5, 1.0]
        low.fit = Objective(expr=sum((w - seen[j]) ** 2 / 2 + up.penalty * abs(w) for j, w in low.w.items()))
        up.error = Objective(expr=2 + (low.w[0] - 2.5) ** 2 + low.w[1] ** 2 + low.w[2] ** 2)
    """)
    found = both_give(path, 2)
    assert found.certified and found.mpec.results == approx({"w[0]": 2.5, "w[1]": 0, "w[2]": 0}, abs=1e-4)


def test_abs_in_a_followers_constraint_keeps_its_multiplier(formulation):
    path = formulation("""
        up.radius, low.y, low.price, m.multiplier = Var(bounds=(0, 5)), Var([0, 1]), Var(), Suffix()
        low.ball = Constraint(expr=abs(low.y[0]) + abs(low.y[1]) <= up.radius)
        m.multiplier[low.ball] = low.price
        low.fit = Objective(expr=-((low.y[0] + 3) ** 2) / 2 - (low.y[1] - 0.5) ** 2 / 2, sense=maximize)
        up.gain = Objective(expr=low.price)
    """)
    assert evaluate(model=path, design={"radius": 1}).results == approx({"y[0]": -1, "y[1]": 0, "price": 2})


def test_abs_in_the_leader_adds_no_key(formulation):
    path = formulation("""
        up.x, low.y = Var(bounds=(0, 9)), Var()
        low.cost = Objective(expr=(low.y - up.x) ** 2)
        up.miss = Objective(expr=sum(abs(low.y - target) for target in (1, 2, 7)))
    """)
    found = both_give(path, 6)
    assert found.certified and found.ga.design == found.mpec.design == approx({"x": 2})
    assert evaluate(model=path, design={"x": 0}).objective == approx(10)


def test_a_piecewise_in_its_default_form(formulation):
    path = formulation("""
        up.toll, up.upkeep, low.trips = Var(bounds=(0, 10)), Var(), Var(bounds=(0, 10))
        points, costs = [0, 2, 3, 10], [0, 2, 12, 19]
        up.curve = Piecewise(up.upkeep, low.trips, pw_pts=points, f_rule=costs, pw_constr_type="EQ")
        low.cost = Objective(expr=low.trips**2 / 2 + (up.toll - 10) * low.trips)
        up.gain = Objective(expr=up.toll * low.trips - up.upkeep, sense=maximize)
    """)
    assert both_give(path, 14).mpec.design == approx({"toll": 8, "upkeep": 2})
    assert evaluate(model=path, design={"toll": 7.5}).design["upkeep"] == approx(7)


@pytest.mark.parametrize(
    "squares",
    ["low.a**2 + low.b**2", "(low.a * low.a + 2 * low.a * low.b + low.b**2) / 2 + (low.a - low.b)**2 / 2"],
)
@pytest.mark.parametrize("limit", [1e-3, 0.7])
def test_a_cone_in_squares(formulation, squares, limit):
    path = formulation(f"""
        up.limit, low.a, low.b, low.risk = Var(bounds=(0, 2)), Var(), Var(), Var(bounds=(0, 5))
        low.cone, low.allowed = Constraint(expr={squares} <= low.risk**2), Constraint(expr=low.risk <= up.limit)
        low.gain = Objective(expr=3 * low.a + 4 * low.b, sense=maximize)
        up.gain = Objective(expr=3 * low.a + 4 * low.b - 5 * up.limit**2, sense=maximize)
    """)
    assert evaluate(model=path, design={"limit": limit}).objective == approx(5 * limit - 5 * limit**2, abs=1e-8)


KINKED = """
    up.x, low.y = Var(bounds=(0, 1)), Var(bounds=(-2, 2))
    low.cost = Objective(expr=(low.y - up.x) ** 2 + {})
    up.cost = Objective(expr=low.y)
"""


@pytest.mark.parametrize(
    "kink",
    [
        "-abs(low.y - 0.3)",
        "abs(low.y**2 - 1)",
        "Expr_if(low.y >= 0.3, low.y, 0.3)",
        "floor(low.y)",
        "abs(abs(low.y) - 1)",
    ],
)
def test_any_other_kink_in_the_follower_is_refused(formulation, kink):
    with pytest.raises(InputError, match=r"not smooth at .*lower\.y.*t >= a"):
        solve(model=formulation(KINKED.format(kink)))


@pytest.mark.parametrize(
    ("smooth", "best"),
    [("Expr_if(low.y >= 0, low.y**2, 0)", 0.25), ("abs(low.y) ** 3", (np.sqrt(4 + 12) - 2) / 6)],
)
def test_a_switch_that_joins_smoothly_is_kept(formulation, smooth, best):
    assert evaluate(model=formulation(KINKED.format(smooth)), design={"x": 0.5}).objective == approx(best)


MARKET = """
    up.offer, low.sold, low.rival = Var(bounds=(0, 100)), Var(bounds=(0, None)), Var(bounds=(0, None))
    low.price, m.multiplier = Var(bounds=({least}, None)), Suffix()
    low.offered = Constraint(expr=low.sold <= up.offer)
    low.balance = Constraint(expr=low.sold + low.rival == 100)
    low.cost = Objective(expr=10 * low.rival + low.rival**2 / 2)
    m.multiplier[low.balance] = {sign}low.price
    up.revenue = Objective(expr=low.price * low.sold, sense=maximize)
"""


def test_the_other_sign_of_an_equalitys_price(formulation):
    assert both_give(formulation(MARKET.format(least=0, sign="-")), 55 * 55).certified
    assert evaluate(
        model=formulation(MARKET.format(least=None, sign="")), design={"offer": 55}
    ).objective == approx(-55 * 55)


def test_a_negative_price_is_explained(formulation):
    advice, path = (
        "m.multiplier[m.lower.balance] = -m.lower.price",
        formulation(MARKET.format(least=1, sign="")),
    )
    assert advice in solve(QUICK, model=path).reason
    assert any(
        advice in each.message for each in check(model=formulation(MARKET.format(least=None, sign=""))).findings
    )
