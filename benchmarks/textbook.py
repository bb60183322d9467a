"""A paper-ga run against the loop that a modeller would write first, and against plain NumPy."""

import shutil
import time
from collections.abc import Iterator
from typing import Any
from unittest import mock

import numpy as np
import pyomo.environ as pyo
from scipy.optimize import differential_evolution

from hovtcs.experiments.case import Case
from hovtcs.models.contract.formulation import Formulation
from hovtcs.models.inputs.scenario import Scenario
from hovtcs.solvers.backends.named_solvers import silenced
from hovtcs.solvers.search.fitness import Fitness
from tests.oracles import Corridor

ROAD = Corridor()
N, C, D = ROAD.commuters, ROAD.capacity, ROAD.carpool_time


def against_textbook_and_numpy() -> Iterator[list[str]]:
    best = ROAD.optimum("credits")[0]
    designs, ours = _chromosomes_of_a_run()
    name, solver = _executable()
    yield [
        "",
        "Time",
        "Against the textbook loop",
        "Worst flow error / N",
        "Worst price error",
        "Miss of the optimum",
    ]

    start = time.perf_counter()
    with silenced():
        theirs = [_textbook_solve(solver, *design) for design in designs]
    slow = time.perf_counter() - start
    yield [
        f"Textbook loop, {len(designs):,} chromosomes ({name})",
        f"{slow:.1f} s",
        "1×",
        *_errors(designs, theirs),
        "",
    ]

    def row(label: str, run: Any, errors: list[str]) -> list[str]:
        seconds = []
        for _ in range(5):
            start = time.perf_counter()
            objective = run()
            seconds.append(time.perf_counter() - start)
        middle = float(np.median(seconds))
        return [label, f"{middle:.3f} s", f"{slow / middle:.0f}×", *errors, f"{abs(objective / best - 1):.0e}"]

    distinct = len({tuple(design) for design in designs})
    yield row(
        f"`paper-ga`, the same chromosomes ({distinct:,} distinct)",
        lambda: _run("paper-ga"),
        _errors(designs, ours),
    )
    yield row("`ga`", lambda: _run("ga"), ["", ""])
    yield row("NumPy by hand under SciPy's differential evolution", _numpy_search, ["", ""])


def _run(method: str) -> float | None:
    """From building the model to the verified result."""
    return Case(Formulation(), Scenario()).solve(method, seed=0).objective


def _chromosomes_of_a_run() -> tuple[list[Any], list[tuple[Any, Any]]]:
    responses: list[Any] = []
    evaluate = Fitness.__call__

    def recording(fitness: Fitness, genes: Any) -> Any:
        responses.extend(found := evaluate(fitness, genes))
        return found

    case = Case(Formulation(), Scenario())
    with mock.patch.object(Fitness, "__call__", recording):
        case.solve("paper-ga", seed=0)
    reports = [case.compiled.follower.table("report", each) for each in responses]
    return [each.design.tolist() for each in responses], [
        (r["hov_commuters"], r["credit_price"]) for r in reports
    ]


def _executable() -> tuple[str, Any]:
    if shutil.which("ipopt"):
        return "ipopt", pyo.SolverFactory("ipopt")
    import pyomo_pounce  # noqa: F401

    return "pounce", pyo.SolverFactory("pounce")


def _textbook_solve(solver: Any, ratio: float, k1: float, k2: float) -> tuple[float, float]:
    m = pyo.ConcreteModel()
    n = m.n = pyo.Var(bounds=(0, N), initialize=N / 2)
    carpools = n * (30 + D + 0.9 * (n / 2 / (ratio * C)) ** 4)
    m.beckmann = pyo.Objective(expr=carpools + (N - n) * (30 + 0.9 * ((N - n) / ((1 - ratio) * C)) ** 4))
    m.credits = pyo.Constraint(expr=k1 * (N - n) + k2 * n <= N)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    solver.solve(m)
    return n.value, -m.dual[m.credits]


def _errors(designs: list[Any], found: list[tuple[Any, Any]]) -> list[str]:
    exact = np.array([ROAD.equilibrium(*design) for design in designs])
    flows, prices = np.abs(np.array(found) - exact).T
    return [f"{flows.max() / N:.0e}", f"{(prices / np.maximum(exact[:, 1], 1)).max():.0e}"]


def _numpy_search() -> float:
    def total_time(genes: Any) -> Any:
        ratio, xi2, solo_share = genes

        def times(n: Any) -> tuple[Any, Any]:
            return 30 + 4.5 * ((N - n) / ((1 - ratio) * C)) ** 4, 30 + D + 4.5 * (n / 2 / (ratio * C)) ** 4

        low, high = np.zeros_like(ratio), np.full_like(ratio, N)
        for _ in range(45):
            n = (low + high) / 2
            more = np.greater(*times(n))
            low, high = np.where(more, n, low), np.where(more, high, n)
        cleared = N * (1 - solo_share)
        n = np.where(xi2 > solo_share, np.maximum(n, cleared), np.minimum(n, cleared))
        lov, hov = times(n)
        return (N - n) * lov + n * hov

    first = np.random.default_rng(0).random((32, 3))
    settings: dict[str, Any] = {
        "maxiter": 64,
        "tol": 0,
        "polish": False,
        "vectorized": True,
        "updating": "deferred",
    }
    return differential_evolution(total_time, [(1e-9, 1 - 1e-9)] * 3, init=first, rng=0, **settings).fun
