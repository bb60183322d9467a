import casadi as ca
import numpy as np
import pyomo.environ as pyo
import pytest
from pytest import approx

from hovtcs.solvers.backends.bulk import BulkTranslator


def random_expression(m, rng, depth):
    if not depth:
        return [*m.x.values(), m.held, m.factor, m.named, 1.5, 1, 0][rng.integers(9)]
    a, b = (random_expression(m, rng, depth - 1) for _ in range(2))
    return [
        lambda: a + b,
        lambda: a - 3 * b,
        lambda: -(a * b),
        lambda: 0.5 * (a + b + 1),
        lambda: a / (1 + b**2),
        lambda: a / 4 + (2 + abs(b)) ** -1.5,
        lambda: pyo.Expr_if(m.x[0] > b, a, pyo.atan(b)),
    ][rng.integers(7)]()


@pytest.mark.parametrize("seed", range(5))
def test_it_gives_what_pyomo_does(seed):
    m, rng = pyo.ConcreteModel(), np.random.default_rng(seed)
    m.x, m.held = pyo.Var(range(3), initialize=lambda _, i: rng.normal()), pyo.Var()
    m.held.fix(0.7)
    m.factor, m.named = pyo.Param(mutable=True, initialize=-2), pyo.Expression(expr=m.x[0] * m.x[1] + 1)
    translate, deep = BulkTranslator(list(m.x.values())), m.x[0]
    for _ in range(1500):
        deep = pyo.sin(deep) + m.x[1]
    for _ in range(2):  # the second time, the named expression is known
        expressions = [deep, *(random_expression(m, rng, depth % 5) for depth in range(40))]
        function = ca.Function("f", translate.vectors, [translate.all(expressions, expressions)])
        found = function([each.value for each in m.x.values()]).elements()
        assert found == approx([pyo.value(each) for each in expressions], rel=1e-12, abs=1e-13)


def test_a_root_at_0_leaves_the_other_slopes_and_a_factor_of_0_leaves_none():
    m = pyo.ConcreteModel()
    m.x, m.price = pyo.Var(range(3)), pyo.Var()
    translate = BulkTranslator([*m.x.values(), m.price])
    costs = [b * m.x[i] ** power + 2 * m.price for i, (b, power) in enumerate([(1, 0.5), (0, 4), (1, 0)])]
    slopes = ca.jacobian(translate.all(costs, costs), translate.vectors[0])
    assert slopes.sparsity().get_col() == [0, 3, 3, 3]
    assert ca.Function("f", translate.vectors, [slopes])([0, 0, 0, 1])[:, 3].elements() == [2, 2, 2]
