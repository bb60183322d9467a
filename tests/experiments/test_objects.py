"""Models as Python objects, the Pyomo solver, and results in a notebook."""

import io
import subprocess
import sys

import matplotlib
import nbclient
import nbformat
import pyomo.environ as pyo
import pytest
from conftest import ROOT
from pytest import approx

from hovtcs.experiments import InputError, check, crosscheck, evaluate, solve, sweep

matplotlib.use("agg")
QUICK = {"ga.generations": 8}


def market(worth=10.0, sense=pyo.minimize):
    """Two roads at each of two hours. Trips are worth - toll, but the second road carries at most 2."""
    m = pyo.ConcreteModel()
    m.road, m.hour = pyo.Set(initialize=["<b>$a$", "b"]), pyo.Set(initialize=[7, 8])
    m.upper, m.lower = pyo.Block(), pyo.Block()
    toll = m.upper.toll = pyo.Var(bounds=(0, 20))
    trips = m.lower.trips = pyo.Var(m.road, m.hour, bounds=(0, None))
    m.lower.room = pyo.Constraint(m.hour, rule=lambda _, t: trips["b", t] <= 2)
    cost = sum(y**2 / 2 + (toll - worth) * y for y in trips.values())
    m.lower.cost = pyo.Objective(expr=int(sense) * cost, sense=sense)
    m.upper.revenue = pyo.Objective(expr=toll * sum(trips.values()), sense=pyo.maximize)
    return m


def text_of(model):
    model.pprint(ostream=(text := io.StringIO()))
    return text.getvalue()


def test_a_model_is_left_untouched():
    before = text_of(m := market())
    assert crosscheck(QUICK, model=m).ga.objective == approx(72) and check(model=m).ok
    assert evaluate(model=m, design={"toll": 9}).objective == approx(36)
    assert text_of(m) == before


def test_a_function_has_parameters_and_errors_of_its_own():
    def build(s):
        return market(s.worth + 0 / (s.worth - 1))

    build.PARAMETERS = {"worth": 10.0}
    assert solve({"worth": 14}, model=build, method="mpec").objective == approx(128)
    with pytest.raises(InputError, match=r"build, line \d+: ZeroDivisionError"):
        solve({"worth": 1}, model=build)
    with pytest.raises(InputError, match="Choose from: worth.$"):
        solve({"xyz": 1}, model=build)
    for wrong in (pyo.AbstractModel(), 3, lambda: None):
        with pytest.raises(InputError, match="scenario"):
            solve(model=wrong)


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
@pytest.mark.parametrize("method", ["ga", "mpec"])
def test_the_pyomo_solver(method, sense):
    m = market(sense=sense)
    results = pyo.SolverFactory("hovtcs").solve(m, options={"method": method, "generations": 8})
    pyo.assert_optimal_termination(results)
    assert (m.upper.toll.value, m.lower.trips["b", 7].value, results.problem.lower_bound) == approx((6, 2, 72))
    assert m.dual[m.lower.room[7]] == approx(-2 * int(sense))


@pytest.mark.parametrize(
    "rule",
    ["y >= 3", "3 <= y", "y == 3", "3 == y", "-y <= -3", "x <= y", "y - x == 0", "(3, y, 9)", "(-9, -y, -3)"],
)
def test_duals_have_the_signs_that_ipopt_gives_the_follower_alone(rule):
    m = pyo.ConcreteModel()
    m.upper, m.lower, m.dual = pyo.Block(), pyo.Block(), pyo.Suffix(direction=pyo.Suffix.IMPORT)
    x, y = m.upper.x, m.lower.y = pyo.Var(bounds=(3, 4)), pyo.Var()
    m.lower.rule = pyo.Constraint(expr=eval(rule, {"x": x, "y": y}))
    m.upper.cost, m.lower.cost = pyo.Objective(expr=x), pyo.Objective(expr=y**2)
    evaluate(model=m, design={"x": 3}).load_into(m)
    ours = m.dual[m.lower.rule]
    m.upper.deactivate()
    x.fix()
    pyo.SolverFactory("casadi_ipopt").solve(m)
    assert abs(ours) == approx(6) and ours == approx(m.dual[m.lower.rule])


def test_the_pyomo_solver_loads_later_or_warns(caplog):
    m, solver = market(), pyo.SolverFactory("hovtcs", method="mpec")
    results = solver.solve(m, load_solutions=False)
    assert m.upper.toll.value is None and solver.result.ok
    m.solutions.load_from(results)
    assert m.upper.toll.value == approx(6)
    m.lower.never = pyo.Constraint(expr=m.lower.trips["b", 7] >= 3)
    assert solver.solve(m).solver.termination_condition == pyo.TerminationCondition.infeasible
    assert "lower.never" in caplog.text
    caplog.clear()
    with pytest.raises(InputError, match="Did you mean 'method'"):
        solver.solve(m, metod="ga")


def test_frames_tables_and_plots():
    found = crosscheck(QUICK, model=market())
    trips = found.ga.to_frame("trips")
    assert trips.index.names == ["road", "hour"] and trips.loc[("b", 8), "trips"] == approx(2)
    assert found.to_frame().loc["toll", ["ga", "mpec"]].tolist() == approx([6, 6])
    for shown in (found, found.ga):
        assert "&lt;b&gt;$a$" in shown._repr_html_() and "commuters" not in shown._repr_html_()
    with matplotlib.rc_context({"text.usetex": True}):
        for axes in (found.ga.plot(), found.mpec.plot(), found.plot("trips")):
            axes.figure.savefig(io.BytesIO())
    assert sorted(bar.get_height() for bar in axes.patches) == approx([2, 2, 4, 4])
    matplotlib.pyplot.close("all")
    with pytest.raises(InputError, match="Did you mean 'trips'"):
        found.ga.to_frame("trip")
    with pytest.raises(InputError, match="has no upper.toll"):
        found.ga.load_into(pyo.ConcreteModel())


NOTEBOOK = """
import functools, sys, numpy as np
sys.path.append({tests!r})
from hovtcs.experiments import sweep
from test_objects import market
PARAMETERS, EXTRA = {{"worth": 10.0}}, np.array([{extra}])
@functools.cache
def extra():
    return sum(float(each) for each in EXTRA if "a" in {{"a", "b"}})
def build(s):
    return market(s.worth + extra())
frame = sweep({{"grid": {{"worth": [10, 14]}}}}, "out", model=build, methods=["mpec"], jobs=1)
print(*frame.objective.round(), "commuters" in frame)
"""


@pytest.mark.slow
def test_a_sweep_of_a_function_resumes_until_the_function_changes(tmp_path):
    def run(extra):
        code = NOTEBOOK.format(tests=str(ROOT / "tests/experiments"), extra=extra)
        code = f"import sys; sys.path.append({str(ROOT / 'tests')!r}){code}"
        return subprocess.run([sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True)

    assert run(0).stdout == run(0).stdout == "72.0 128.0 False\n"
    assert len((tmp_path / "out/runs.jsonl").read_text().splitlines()) == 2
    assert "edited since" in run(1).stderr


def test_a_sweep_of_a_model(tmp_path):
    assert sweep({}, tmp_path / "out", model=market(), methods=["mpec"]).objective.tolist() == approx([72])
    with pytest.raises(InputError, match="edited since"):
        sweep({}, tmp_path / "out", model=market(11), methods=["mpec"])


@pytest.mark.parametrize("place", ["beside", "on the path", "inside build"])
def test_an_edit_to_an_imported_module_is_seen(tmp_path, formulation, monkeypatch, place):
    helper = tmp_path / ("lib" if place == "on the path" else "") / "my_numbers.py"
    helper.parent.mkdir(exist_ok=True)
    helper.write_text("WORTH = 10\n")
    monkeypatch.syspath_prepend(helper.parent)
    monkeypatch.setitem(sys.modules, "my_numbers", imported := __import__("my_numbers"))
    importing, late = "from my_numbers import WORTH", place == "inside build"
    body = f"""{importing * late}
        up.toll, low.trips = Var(bounds=(0, 20)), Var(bounds=(0, None))
        up.revenue = Objective(expr=up.toll * low.trips, sense=maximize)
        low.cost = Objective(expr=low.trips**2 / 2 + (up.toll - WORTH) * low.trips)
    """
    given = {"model": formulation(body, importing * (not late))}
    assert sweep({}, tmp_path / "out", methods=["mpec"], **given).objective.tolist() == approx([25])
    helper.write_text("WORTH = 12\n")
    assert solve(method="mpec", **given).objective == approx(36)
    with pytest.raises(InputError, match="edited since"):
        sweep({}, tmp_path / "out", methods=["mpec"], **given)
    assert sys.modules.pop("my_numbers") is imported


def test_a_functions_own_import_is_hashed_and_a_stale_one_is_told(tmp_path, monkeypatch):
    def build(s):
        import late_numbers

        return market(late_numbers.WORTH)

    (tmp_path / "late_numbers.py").write_text("WORTH = 10\n")
    monkeypatch.syspath_prepend(tmp_path)
    assert sweep({}, tmp_path / "out", model=build, methods=["mpec"]).objective.tolist() == approx([72])
    (tmp_path / "late_numbers.py").write_text("WORTH = 14\n")
    with (
        pytest.warns(UserWarning, match="late_numbers.py differs"),
        pytest.raises(InputError, match="edited since"),
    ):
        sweep({}, tmp_path / "out", model=build, methods=["mpec"])
    del sys.modules["late_numbers"]


@pytest.mark.slow
def test_the_notebook_runs_in_a_real_kernel(tmp_path):
    notebook = nbformat.read(ROOT / "examples/first_model.ipynb", as_version=4)
    nbclient.NotebookClient(notebook, timeout=300, resources={"metadata": {"path": str(tmp_path)}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    assert not [each for each in outputs if each.get("name") == "stderr"]
    assert sum("image/png" in each.get("data", {}) for each in outputs) == 2
    assert any("certified global" in each.get("data", {}).get("text/html", "") for each in outputs)
    assert any("toll 6" in each.get("text", "") for each in outputs)
