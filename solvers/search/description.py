"""One response as a result."""

from dataclasses import replace

import numpy as np
from pyomo.common.gc_manager import PauseGC

from hovtcs.solvers.designs.space import DesignSpace
from hovtcs.solvers.lower.interface import Follower
from hovtcs.solvers.lower.response import Response, Status
from hovtcs.solvers.proof.convexity import Grounds
from hovtcs.solvers.result import Result
from hovtcs.solvers.search.detail import detail_of

_TIED = (
    "The equilibrium is not unique: some followers are tied between options. This is the leader's best case "
    "among them."
)
_SEVERAL = "This design has more than one equilibrium, and the objective depends on which one is reached."


def describe(follower: Follower, space: DesignSpace, response: Response, in_full: bool = True) -> Result:
    """`response` has been proved, which makes it the follower's best if the follower is convex.

    Unless `in_full`, only the status and the objective are wanted.
    """
    if not (in_full or _grounds(follower, response).fault):
        return Result(status="ok", objective=follower.problem.sense * response.objective + 0.0)
    response, contradiction = follower.with_duals(response)
    assert response.regret is not None

    def raised(table: str) -> tuple[str, ...]:
        return tuple(text for text, value in follower.table(table, response).items() if (value or 0) > 0)

    with PauseGC():  # it would walk a city's whole model again and again, and find nothing
        detail = detail_of(follower, response, results := follower.table("report", response))
    result = Result(
        status="ok",
        objective=follower.problem.sense * response.objective + 0.0,
        design=space.named(response.design),
        results=results,
        identified=follower.table("identified", response),
        residual=response.residual,
        regret=response.regret,
        evaluations=follower.solves,
        warnings=raised("warnings"),
        notes=raised("notes"),
        labels=follower.problem.labels,
        _detail=detail,
    )
    if contradiction:
        return replace(result, status="unverified", reason=f"{contradiction} Trust neither number.")
    if (grounds := _grounds(follower, response)).fault:
        reason = (
            f"{grounds.fault} The response meets the first-order conditions but may not be the follower's best."
        )
        return replace(result, status="unverified", reason=reason, regret=None, optimality=grounds.optimality)
    return _with_ties(_on(grounds, result), follower, response)


def describe_failure(follower: Follower, response: Response) -> Result:
    """For a design without an equilibrium, or one that breaks a rule of `upper`."""
    result = Result(status="infeasible", evaluations=follower.solves, labels=follower.problem.labels)
    if response.status == Status.FAILED:
        reason = response.failure or "The formulation's coding is undefined for its genes."
        result = replace(result, status="failed", reason=reason)
    elif response.has_equilibrium:
        result = replace(result, reason=f"The upper level is broken: {follower.faults(response)}.")
    else:
        faults = follower.faults(response) or "the bounds and equalities of `upper`"
        reason = f"There is no equilibrium, since this cannot be met: {faults}.{response.failure}"
        result = replace(result, reason=reason)
        if not follower.rests_on_convexity(response):
            return result
    if (grounds := _grounds(follower, response)).fault:
        reason = f"{grounds.fault} So this finding may be wrong: {result.reason}"
        return replace(result, status="unverified", reason=reason, optimality=grounds.optimality)
    return result if result.status == "failed" else _on(grounds, result)


def _grounds(follower: Follower, response: Response) -> Grounds:
    """A sample can only disprove, but it is cheap, and sees the other designs that a search has ranked."""
    if (fault := follower.nonconvexity(response)) or response.status == Status.FAILED:
        return Grounds("only sampled", fault=fault)
    return follower.grounds(response)


def _on(grounds: Grounds, result: Result) -> Result:
    result = replace(result, optimality=grounds.optimality)
    if grounds.optimality == "only sampled":
        return result.warned(
            f"{grounds.doubt}. So the follower's convexity is only sampled, and it may have a better response "
            "far from this one. SCIP needs bounds on the variables, and knows neither Expr_if nor atan."
        )
    if grounds.optimality == "solved globally":
        note = f"{grounds.doubt}, so SCIP solved the follower globally, at this design alone."
        regret = None if result.regret is None else max(result.regret, grounds.regret)
        return replace(result, notes=(*result.notes, note), regret=regret).warned(*grounds.warnings)
    return result


def _with_ties(result: Result, follower: Follower, response: Response) -> Result:
    sense, (spread, others) = follower.problem.sense, follower.alternatives(response)
    worse = [each.objective for each in others if each.objective > response.objective]
    if spread.worst == np.inf:
        return replace(result, tied=True).warned(f"{_TIED} Its worst case has no limit.")
    if spread.worst is not None:
        worse.append(spread.worst)
    warnings = [_TIED] * spread.tied + [_SEVERAL] * bool(others)
    if worse:
        result = replace(result, worst_objective=sense * max(worse) + 0.0)
        warnings[-1] += f" In its worst case the objective is {result.worst_objective:.8g}."
    return replace(result, tied=bool(warnings)).warned(*warnings)
