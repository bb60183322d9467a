"""From a search's best design to a result that can be trusted, or to the reason why there is none."""

from collections import Counter
from dataclasses import replace

import numpy as np

from hovtcs.solvers.backends.compiled import Array
from hovtcs.solvers.designs.space import DesignSpace
from hovtcs.solvers.follower.responder import Follower, Response, Standing
from hovtcs.solvers.follower.ties import is_tied, runaway
from hovtcs.solvers.proof.convexity import find_nonconvexity
from hovtcs.solvers.result import Result

TIE = (
    "The equilibrium is not unique: some followers are tied between options. This is the leader's best case "
    "among them."
)
SEVERAL = "This design has more than one equilibrium, and the objective depends on which one is reached."
_NO_CONVERGENCE = (
    "The solver reached no point that passes the residual check. The lower level may be unbounded, "
    "undefined or not smooth here; `hovtcs check` may say which."
)


def no_worse(response: Response, than: Response, tolerance: float = 1e-9) -> bool:
    if not (response.standing == than.standing == Standing.FEASIBLE):
        return response.standing < than.standing
    return response.objective <= than.objective + tolerance * abs(than.objective) + 1e-12


def tidied(follower: Follower, space: DesignSpace, best: Response) -> Response:
    """An equally good design without stray digits, if there is one."""
    if best.standing == Standing.FEASIBLE:
        for design in space.tidier(best.design):
            response = follower.respond(design[None], afresh=True)[0]
            if no_worse(response, best):
                return response
    return best


def evaluate_design(follower: Follower, space: DesignSpace, design: Array) -> Result:
    follower.reset()
    response = follower.respond(design[None], afresh=True)[0]
    if not response.has_equilibrium:
        return replace(_failure(follower, response, ""), design=space.named(design))
    result = _describe(follower, space, response)
    if response.standing == Standing.BREAKS_UPPER:
        warning = f"This design breaks a rule of the upper level: {follower.faults(response)}."
        return replace(result, warnings=(*result.warnings, warning))
    return result


def conclude(follower: Follower, space: DesignSpace, best: Response, tally: Counter[Standing]) -> Result:
    """Solve the winner afresh, so that the result is what `evaluate` gives for the same design."""
    counts = {
        "infeasible_designs": tally[Standing.INFEASIBLE] + tally[Standing.BREAKS_UPPER],
        "failed_designs": tally[Standing.FAILED],
    }
    if best.standing != Standing.FEASIBLE:
        opening = f"No design was feasible, of {tally.total()} tried. At the nearest: "
        result = _failure(follower, best, opening)
    else:
        fresh = follower.respond(best.design[None], afresh=True)[0]
        same = no_worse(fresh, best, 1e-7) and no_worse(best, fresh, 1e-7)
        result = _describe(follower, space, fresh if no_worse(fresh, best, 1e-7) else best)
        if result.objective is not None and not (same or result.tied) and fresh.has_equilibrium:
            result = replace(result, warnings=(*result.warnings, SEVERAL))
        if counts["failed_designs"] > 0.05 * tally.total():
            share = f"{tally[Standing.FAILED]} of {tally.total()}"
            warning = f"The lower level failed on {share} designs; a better one may be among them."
            result = replace(result, warnings=(*result.warnings, warning))
    return replace(
        result, infeasible_designs=counts["infeasible_designs"], failed_designs=counts["failed_designs"]
    )


def _failure(follower: Follower, response: Response, opening: str) -> Result:
    if response.standing == Standing.FAILED:
        reason = _NO_CONVERGENCE
        if len(response.state):
            reason = "The objective or a constraint of `upper` is undefined at the equilibrium."
    elif response.has_equilibrium:
        reason = f"The upper level is broken: {follower.faults(response)}."
    else:
        faults = follower.faults(response) or "the bounds and equalities of `upper`"
        reason = f"There is no equilibrium, since this cannot be met: {faults}."
    return Result(
        status="failed" if response.standing == Standing.FAILED else "infeasible",
        reason=opening + reason,
        evaluations=follower.solves,
        labels=follower.problem.labels,
    )


def _describe(follower: Follower, space: DesignSpace, response: Response) -> Result:
    c, design, state = follower.conditions, response.design, response.state

    def raised(table: str) -> tuple[str, ...]:
        return tuple(text for text, value in c.table(table, design, state).items() if (value or 0) > 0)

    with np.errstate(all="ignore"):
        if endless := runaway(c, design, state):
            reason = (
                f"The objective is unbounded: the follower does not mind how large lower.{endless} is, and the "
                "leader gains from that. Bound it or, if it is a multiplier, name it in `multiplier`."
            )
            return Result(status="failed", reason=reason, evaluations=follower.solves, labels=c.problem.labels)
        tied = is_tied(c, design, state)
        designs, points = follower.sample_of_solved()
        nonconvex = find_nonconvexity(
            c, np.vstack([design, designs]), np.vstack([state[: c.variable_count], points])
        )
    result = Result(
        status="ok",
        objective=follower.problem.sense * response.objective + 0.0,
        design=space.named(design),
        results=c.table("report", design, state),
        identified=c.table("identified", design, state),
        residual=response.residual,
        tied=tied,
        evaluations=follower.solves,
        warnings=raised("warnings") + (TIE,) * tied,
        notes=raised("notes"),
        labels=follower.problem.labels,
    )
    if nonconvex is None:
        return result
    reason = f"{nonconvex} The response meets the first-order conditions but may not be the follower's best."
    return replace(result, status="unverified", reason=reason)
