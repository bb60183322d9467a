"""The built-in Ipopt as a Pyomo solver, and other solvers in its place."""

import os
import sys
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pytest
from oracles import Corridor
from pytest import approx

import hovtcs.solvers  # noqa: F401
from hovtcs.experiments import InputError, evaluate, solve
from hovtcs.experiments.case import Case
from hovtcs.models.contract.formulation import Formulation
from hovtcs.models.inputs.scenario import Scenario
from hovtcs.solvers.backends import ipopt_plugin as ipopt
from hovtcs.solvers.backends.named_solvers import find_solver

TABLE_4 = {"hov_ratio": 0.34, "lov_credits": 1.2, "hov_credits": 0.8}


def bowl(sense):
    """Each variable is pulled to 3 and held back by a limit, so each dual is 2 (limit − 3), or its negative."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(5), initialize=0)
    m.limit = pyo.Param(mutable=True, initialize=1)
    m.goal = pyo.Objective(expr=int(sense) * sum((m.x[i] - 3) ** 2 for i in m.x), sense=sense)
    m.below = pyo.Constraint(expr=m.x[0] <= m.limit)
    m.above = pyo.Constraint(expr=m.x[1] >= 5)
    m.equal = pyo.Constraint(expr=m.x[2] == 2)
    m.between = pyo.Constraint(expr=(-1, m.x[3], 0))
    m.x[4].setub(2.5)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    m.ipopt_zU_out = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    return m


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
@pytest.mark.parametrize("name", ["casadi_ipopt", "pounce"])
def test_duals_are_the_objectives_slope_in_each_limit(name, sense):
    m = bowl(sense)
    assert pyo.check_optimal_termination(find_solver(name).solve(m))
    duals = [m.dual[each] for each in (m.below, m.above, m.equal, m.between)]
    assert duals == approx([int(sense) * slope for slope in (-4, 4, -2, -6)], abs=1e-6)


def test_loading_later_gives_values_and_duals():
    m = bowl(pyo.minimize)
    results = pyo.SolverFactory("casadi_ipopt").solve(m, load_solutions=False)
    assert m.x[0].value == 0
    m.solutions.load_from(results)
    assert (m.x[0].value, m.dual[m.below], m.ipopt_zU_out[m.x[4]]) == approx((1, -4, -1), abs=1e-6)


def test_new_values_reuse_the_compiled_model_and_new_structure_does_not(monkeypatch):
    compiled, compile_nlp = [], ipopt.Nlp
    monkeypatch.setattr(ipopt, "Nlp", lambda *parts: compiled.append(parts) or compile_nlp(*parts))
    m, solver = bowl(pyo.minimize), pyo.SolverFactory("casadi_ipopt")
    m.shift = pyo.Expression(expr=0)
    m.above.set_value(m.x[1] + m.shift >= 5 + m.x[4])
    m.x[4].fix(1)

    def solved():
        solver.solve(m)
        return m.x[0].value, m.x[1].value

    assert solved() == approx((1, 6))
    m.limit, m.x[4] = 2, 2
    assert (*solved(), len(compiled)) == approx((2, 7, 1))
    m.shift.set_value(1)
    assert solved() == approx((2, 6))
    m.below.deactivate()
    assert solved() == approx((3, 6))
    m.x[4].unfix()
    assert solved() == approx((3, 5))


def test_an_infeasible_model_is_reported(caplog):
    m = bowl(pyo.minimize)
    m.clash = pyo.Constraint(expr=m.x[0] >= 2)
    ending = pyo.SolverFactory("casadi_ipopt").solve(m).solver.termination_condition
    assert ending == pyo.TerminationCondition.infeasible and "infeasible" in caplog.text
    caplog.clear()


def test_an_expression_that_cannot_be_translated_is_named():
    m = bowl(pyo.minimize)
    m.mystery = pyo.ExternalFunction(lambda x: x)
    m.odd = pyo.Constraint(expr=m.mystery(m.x[0]) <= 1)
    with pytest.raises(InputError, match=r"mystery\(x\[0\].* in odd"):
        pyo.SolverFactory("casadi_ipopt").solve(m)


@pytest.mark.parametrize("name", [None, "pounce"])
def test_the_solvers_own_dual_is_the_price_before_any_polish(name):
    follower = Case(Formulation(), Scenario(), name).compiled.follower
    attempt = follower.candidates.from_cold(np.array([list(TABLE_4.values())]))
    assert attempt.duals[0, -1] == approx(Corridor().equilibrium(*TABLE_4.values())[1], rel=1e-5)


def test_the_ipopt_on_the_path_is_used(tmp_path, monkeypatch):
    pounce, calls = Path(sys.executable).with_name("pounce"), tmp_path / "calls"
    (tmp_path / "ipopt").write_text(f'#!/bin/sh\necho "$@" >> "{calls}"\nexec "{pounce}" "$@"\n')
    (tmp_path / "ipopt").chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    assert evaluate(design=TABLE_4, solver="ipopt").results["credit_price"] == approx(71.78169444)
    assert ".nl" in calls.read_text()


def test_the_mpec_runs_on_another_solver():
    found = solve({"policy": "hov"}, method="mpec", solver="pounce")
    assert (found.objective, found.design) == (approx(Corridor().optimum("hov")[0]), {"hov_ratio": 1})


def test_an_unknown_solver_is_bad_input(hovtcs):
    run = hovtcs("solve", "--solver", "nonesuch")
    assert (run.code, run.out) == (2, "")
    assert "'nonesuch' is not available" in run.err


def one_variable(start=1.0):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=start)
    m.goal = pyo.Objective(expr=m.x - 2 * pyo.log(m.x))
    return m


@pytest.mark.parametrize(
    "keywords",
    [
        {"options": {"max_iter": "100", "tol": "1e-9", "halt_on_ampl_error": "yes", "OF_mu_init": 0.01}},
        {"options_string": "max_iter=50 mu_strategy=adaptive"},
        {"suffixes": ["dual"], "report_timing": False, "keepfiles": True, "symbolic_solver_labels": True},
    ],
)
def test_what_scripts_pass_to_ipopt(keywords):
    m, solver = one_variable(), pyo.SolverFactory("casadi_ipopt", solver_io="nl")
    assert solver.solve(m, **keywords).solver.time > 0 and m.x.value == approx(2)
    assert solver.version() >= (3, 14) and not solver.warm_start_capable()


def test_a_log_file_and_a_named_bad_option(tmp_path):
    solver = pyo.SolverFactory("casadi_ipopt")
    solver.solve(one_variable(), logfile=tmp_path / "ipopt.log")
    assert "Optimal Solution Found" in (tmp_path / "ipopt.log").read_text()
    solver.set_options("max_iter=many")
    with pytest.raises(ValueError, match="max_iter = 'many'"):
        solver.solve(one_variable())


def test_a_poor_ending_warns_and_an_error_raises(caplog):
    solver = pyo.SolverFactory("casadi_ipopt")
    results = solver.solve(one_variable(), options={"max_cpu_time": 1e-9})
    assert results.solver.termination_condition == pyo.TerminationCondition.maxTimeLimit
    assert "warning status" in caplog.text
    caplog.clear()
    for m, options in ((one_variable(-1.0), {}), (one_variable(), {"linear_solver": "ma27"})):
        with pytest.raises(ValueError, match="bad status: error"):
            solver.solve(m, options=options)
        assert solver.solve(m, options=options, load_solutions=False).solver.status == pyo.SolverStatus.error


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_a_warm_start_from_multipliers(tmp_path, sense):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3), bounds=(0, 1), initialize=0.5)
    m.goal = pyo.Objective(
        expr=int(sense) * sum((m.x[i] - t) ** 2 for i, t in enumerate((-3, 2, 9))), sense=sense
    )
    m.room = pyo.Constraint(expr=sum(m.x.values()) <= 1.5)
    for name in ("dual", "ipopt_zL_out", "ipopt_zU_out", "ipopt_zL_in", "ipopt_zU_in"):
        m.add_component(name, pyo.Suffix(direction=pyo.Suffix.IMPORT_EXPORT))
    solver = pyo.SolverFactory("casadi_ipopt")
    solver.solve(m)
    m.ipopt_zL_in.update(m.ipopt_zL_out), m.ipopt_zU_in.update(m.ipopt_zU_out)
    warm = "warm_start_init_point=yes warm_start_bound_push=1e-9 warm_start_mult_bound_push=1e-9 mu_init=1e-9"
    solver.solve(m, options_string=warm, logfile=tmp_path / "log")
    first = next(line for line in (tmp_path / "log").read_text().splitlines() if line.startswith("   0 "))
    assert float(first.split()[3]) < 1e-6  # the dual infeasibility
