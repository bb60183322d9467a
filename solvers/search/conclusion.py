"""From a search's best designs to a result that can be trusted, or to the reason why there is none."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import replace

from hovtcs.solvers.backends.compiled import Array
from hovtcs.solvers.designs.space import DesignSpace
from hovtcs.solvers.lower.interface import Follower
from hovtcs.solvers.lower.response import Response, Status
from hovtcs.solvers.result import Result
from hovtcs.solvers.search.description import describe, describe_failure
from hovtcs.solvers.search.watch import Watch
from hovtcs.solvers.tolerances import RULE, SAME_ANSWER

_MANY_FAILED = 0.05


def evaluate_design(follower: Follower, space: DesignSpace, design: Array, in_full: bool = True) -> Result:
    follower.reset(space.auxiliary)
    response = follower.answer(design)
    if not response.has_equilibrium:
        return replace(describe_failure(follower, response), design=space.named(design))
    result = describe(follower, space, response, in_full)
    if response.status == Status.BREAKS_UPPER:
        return result.warned(f"This design breaks a rule of the upper level: {follower.faults(response)}.")
    return result


def conclude(
    follower: Follower,
    space: DesignSpace,
    best: Response,
    others: Iterable[Response],
    tally: Counter[Status],
    watch: Watch,
    tidy: bool = True,
) -> Result:
    """The result is what `evaluate` gives for its design, or says that it is not.

    With `tidy`, stray digits are dropped.
    """
    failed = tally[Status.FAILED]
    if best.status == Status.FEASIBLE:
        best = follower.least_charged(best) if tidy and not watch.stopped else best
        result = _confirmed(follower, space, best, others, tidy and not watch.stopped)
        if failed > _MANY_FAILED * tally.total():
            result = result.warned(
                f"The lower level failed on {failed} of {tally.total()} designs; a better may be among them."
            )
    elif watch.stopped:
        result = Result(
            status="failed", reason=f"The search met no feasible design before the {watch.stopped}."
        )
    else:
        result = describe_failure(follower, best)
        opening = f"No design was feasible, of {tally.total()} tried"
        opening += f" ({failed} failed)" * (0 < failed < tally.total())
        opening += "; that does not prove that there is none" * bool(space.gene_count)
        result = replace(result, reason=f"{opening}. At the nearest: {result.reason}")
    if watch.stopped and result.objective is not None:
        result = result.warned(
            f"The search was stopped early by the {watch.stopped}. This is its best design so far."
        )
    if not watch.stopped:
        watch.tell(1.0, result.objective)
    infeasible = tally[Status.INFEASIBLE] + tally[Status.BREAKS_UPPER]
    return replace(result, infeasible_designs=infeasible, failed_designs=failed, stopped_early=watch.stopped)


def _confirmed(
    follower: Follower, space: DesignSpace, best: Response, others: Iterable[Response], tidy: bool
) -> Result:
    for design in space.tidier(best.design) if tidy and not follower.is_large else ():
        if follower.no_worse(fresh := follower.answer(design), best, RULE):
            return describe(follower, space, fresh)
    # A search presses against the edge of a tolerance, where another solve may land on the other side.
    equals = [each for each in others if each is not best and follower.no_worse(each, best, SAME_ANSWER)]
    equals.sort(key=lambda each: each.rank)
    answers = []
    for finalist in [best, *(equals[2**power - 1] for power in range(len(equals).bit_length()))]:
        answers.append(follower.answer(finalist.design))
        if follower.no_worse(answers[-1], best, SAME_ANSWER):
            return describe(follower, space, answers[-1])
    own = None if answers[0].status == Status.INFEASIBLE else follower.adopted(best.design, best.state)
    if own and follower.no_worse(own, best, SAME_ANSWER):
        return _not_reached_afresh(describe(follower, space, own), follower, answers[0])
    return _contradicted(follower, space, best, answers[0])


def _not_reached_afresh(result: Result, follower: Follower, fresh: Response) -> Result:
    if fresh.has_equilibrium:
        outcome = f"goes to another, with the objective {follower.problem.sense * fresh.objective:.10g}"
        outcome += ", which breaks a rule of `upper`" * (fresh.status == Status.BREAKS_UPPER)
    else:
        outcome = "finds none"
    return result.warned(
        "The search found this equilibrium and the proof accepts it, but a fresh solve, as by `evaluate`, "
        f"{outcome}."
    )


def _contradicted(follower: Follower, space: DesignSpace, found: Response, fresh: Response) -> Result:
    sense = follower.problem.sense
    if fresh.status == Status.FEASIBLE:
        result = describe(follower, space, fresh)
        outcome = f"gives {sense * fresh.objective:.10g}"
    else:
        result = replace(describe_failure(follower, fresh), design=space.named(found.design))
        outcome = "gives none"
    reason = (
        f"The search found the objective {sense * found.objective:.10g} at this design, but a fresh solve "
        f"{outcome}. {result.reason or 'The follower may have several separate responses.'}"
    )
    return replace(result, status="unverified", reason=reason)
