"""A global bound from SCIP. Every model here is a relaxation: no variable or multiplier is capped."""

import contextlib
import time
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common import tee
from pyomo.common.enums import CaptureOutputMode

from hovtcs.models.contract.bilevel import variables_in
from hovtcs.solvers.backends.compiled import Array
from hovtcs.solvers.backends.named_solvers import silenced
from hovtcs.solvers.designs.space import DesignSpace
from hovtcs.solvers.follower.responder import Follower, Response, Standing
from hovtcs.solvers.single_level.factoring import collect_design_factors, name_factors
from hovtcs.solvers.single_level.model import Optimality, Point, SingleLevel

TOLERANCE = 1e-5  # relative above 1

_OPTIONS: dict[str, Any] = {
    "display/verblevel": 0,
    "limits/time": 60.0,
    "numerics/feastol": 1e-7,
    # Presolve would substitute the named factors back.
    "presolving/donotaggr": True,
    "presolving/donotmultaggr": True,
}


@dataclass(frozen=True)
class Bound:
    value: float | None  # on the minimised objective
    source: str  # the relaxation that gave it, or why there is none
    design: Array | None = None  # SCIP's own best, not verified


@dataclass(frozen=True)
class _Stage:
    optimality: Optimality
    name: str
    share: float  # of the time left
    gives_up: bool = False  # as soon as it cannot meet the known design


def global_bound(follower: Follower, space: DesignSpace, best: Response, time_limit: float) -> Bound:
    """The high-point relaxation, then the follower's optimality conditions if that leaves a gap."""
    deadline = time.monotonic() + time_limit
    margin = TOLERANCE * max(1.0, abs(best.objective))
    found = Bound(None, "SCIP found no finite bound within the time limit")
    for stage in _stages(follower):
        # SCIP's LP solver fails now and then on one path through the tree and not on another.
        for seed in range(3):
            seconds = stage.share * (deadline - time.monotonic())
            if seconds <= 0:
                return found
            try:
                options = {"limits/time": seconds, "randomization/randomseedshift": seed}
                value, point = _solve(follower, space, best, stage, options)
                if value > best.objective + margin:
                    raise ArithmeticError("its bound excluded a verified design")
            except Exception as error:
                if found.value is None:
                    found = Bound(None, f"SCIP failed: {error}")
                continue
            if np.isfinite(value) and (found.value is None or value > found.value):
                found = replace(found, value=min(value, best.objective), source=stage.name)
            if point and stage.optimality != "none":
                found = replace(found, design=point[0])
            if value >= best.objective - margin:
                return found
            break
    return found


def _stages(follower: Follower) -> list[_Stage]:
    problem, curved = follower.problem, follower.conditions.curved
    relaxed = _Stage("none", "high-point relaxation", 1.0)
    # KKT conditions hold at every optimum only if the constraints are linear, or multipliers are presumed.
    presumed = any(variable in problem.multipliers for variable in variables_in(problem.upper_expressions()))
    if not problem.is_program:
        exact = _Stage("kkt", "equilibrium conditions", 0.8)
    elif presumed or not curved.any():
        exact = _Stage("kkt", "KKT conditions", 0.8)
    elif (curved & follower.conditions.equality).any():
        return [relaxed]
    else:
        exact = _Stage("fritz-john", "Fritz John conditions", 0.8)
    return [replace(relaxed, share=0.5, gives_up=True), exact, relaxed]


def promising_point(follower: Follower, space: DesignSpace, known: Response) -> Point | None:
    """SCIP's best KKT point within a count of nodes, which unlike a time gives the same on every run."""
    try:
        return _solve(follower, space, known, _Stage("kkt", "", 1.0), {"limits/totalnodes": 4000})[1]
    except Exception:
        return None


def _solve(
    follower: Follower, space: DesignSpace, known: Response, stage: _Stage, options: dict[str, Any]
) -> tuple[float, Point | None]:
    """The bound and SCIP's best point."""
    from pyomo.contrib.solver.common.factory import SolverFactory
    from pyomo.contrib.solver.common.results import SolutionStatus, TerminationCondition

    single = SingleLevel(follower.conditions, space, [known], stage.optimality)
    m, options = single.model, _OPTIONS | options
    _add_discrete_choices(single, space, stage)
    if known.standing == Standing.FEASIBLE:
        best, size = (
            known.objective / single.objective_scale,
            max(1.0, abs(known.objective)) / single.objective_scale,
        )
        # Designs worse than a verified one cannot be optimal. The margin keeps that one in, as a check on SCIP.
        m.cutoff = pyo.Constraint(expr=(None, m.objective.expr, best + 1e-3 * size))
        options["limits/absgap"] = 0.5 * TOLERANCE * size
        if stage.gives_up:
            options["limits/primal"] = best - 2 * TOLERANCE * size
    for constraint in single.stationarity:
        collect_design_factors(constraint, m.x)
    name_factors(m)
    with silenced(), _output_discarded():
        results = SolverFactory("scip_direct").solve(
            m, load_solutions=False, raise_exception_on_nonoptimal_result=False, solver_options=options
        )
    if results.termination_condition == TerminationCondition.interrupted:
        raise KeyboardInterrupt
    bound = results.objective_bound * single.objective_scale
    if results.solution_status == SolutionStatus.noSolution:
        return bound, None
    with silenced():
        results.solution_loader.load_vars()
    return bound, single.solution()


def _add_discrete_choices(single: SingleLevel, space: DesignSpace, stage: _Stage) -> None:
    """Whole-number variables, and each pair as a special ordered set, which needs no big M."""
    m = single.model
    for variable, whole in zip(m.x.values(), space.integer, strict=True):
        if whole:
            variable.domain = pyo.Integers
    m.sides = pyo.Var(range(len(single.pairs)), (0, 1), bounds=(0, None))
    m.side_values = pyo.ConstraintList()
    for place, pair in enumerate(single.pairs):
        m.side_values.add(m.sides[place, 0] == pair.quantity)
        m.side_values.add(m.sides[place, 1] == pair.gap)
        if stage.optimality != "none":
            m.add_component(
                f"either_{place}", pyo.SOSConstraint(var=m.sides, index=[(place, 0), (place, 1)], sos=1)
            )


@contextlib.contextmanager
def _output_discarded() -> Iterator[None]:
    """SCIP's LP solver prints at any verbosity, and SCIP holds the GIL: Pyomo's pipe would fill for good."""
    before, tee.OVERRIDE_CAPTURE_OUTPUT = tee.OVERRIDE_CAPTURE_OUTPUT, CaptureOutputMode.DISABLE
    try:
        with tee.redirect_fd(1, synchronize=False), tee.redirect_fd(2, synchronize=False):
            yield
    finally:
        tee.OVERRIDE_CAPTURE_OUTPUT = before
