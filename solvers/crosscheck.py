"""The GA against the MPEC, and both against a global bound."""

import math
from dataclasses import asdict, dataclass, replace
from typing import Any

from hovtcs.models.contract.agreement import difference
from hovtcs.solvers.bound import stages as scip
from hovtcs.solvers.designs.given import complete_design
from hovtcs.solvers.designs.space import DesignSpace
from hovtcs.solvers.follower.responder import Follower, Standing
from hovtcs.solvers.result import FORMAT_VERSION, Result

# An optimum is flat, so its position is far less sharp than its value.
_SAME_QUANTITY = 1e-2


@dataclass(frozen=True, kw_only=True)
class CrossCheck:
    ok: bool  # the methods agree and no better design is known
    agree: bool
    verdict: str
    better: str | None = None
    difference: float | None = None
    differing: tuple[str, ...] = ()  # identified quantities on which the two optima differ
    certified: bool = False
    bound: float | None = None
    gap: float | None = None
    bound_source: str | None = None
    ga: Result
    mpec: Result

    def to_dict(self) -> dict[str, Any]:
        sides = {"ga": self.ga.to_dict(), "mpec": self.mpec.to_dict()}
        return {"format_version": FORMAT_VERSION, **asdict(self), **sides}


def cross_check(
    follower: Follower, ga: Result, mpec: Result, tolerance: float, time_limit: float
) -> CrossCheck:
    sense = follower.problem.sense
    verified = {name: result for name, result in (("ga", ga), ("mpec", mpec)) if result.ok}
    values = {name: sense * (result.objective or 0.0) for name, result in verified.items()}
    if not verified:
        verdict = f"Neither method has a verified answer. {ga.reason}"
        return CrossCheck(ok=False, agree=False, verdict=verdict, ga=ga, mpec=mpec)
    better = min(values, key=values.__getitem__)
    apart = difference(values["ga"], values["mpec"]) if len(verified) == 2 else None
    agree = apart is not None and apart <= tolerance
    differing = tuple(key for key in ga.identified if apart is not None and not _same(ga, mpec, key))
    verdict = _agreement(differing) if agree else _disagreement(ga, mpec, better, apart)
    check = CrossCheck(
        ok=agree,
        agree=agree,
        verdict=verdict,
        better=None if agree else better,
        difference=apart,
        differing=differing,
        ga=ga,
        mpec=mpec,
    )
    return _with_bound(check, follower, verified[better], values[better], time_limit)


def _same(ga: Result, mpec: Result, key: str) -> bool:
    first, second = ga.identified[key], mpec.identified[key]
    if first is None or second is None:
        return first is second
    return math.isclose(first, second, rel_tol=_SAME_QUANTITY, abs_tol=1e-3)


def _agreement(differing: tuple[str, ...]) -> str:
    if not differing:
        return "GA and MPEC agree."
    keys = ", ".join(differing)
    return f"GA and MPEC agree on the objective but differ in {keys}: the optimum is flat or not unique."


def _disagreement(ga: Result, mpec: Result, better: str, apart: float | None) -> str:
    if apart is None:
        name, other = ("MPEC", mpec) if better == "ga" else ("GA", ga)
        return (
            f"GA and MPEC disagree: the {better.upper()} is better, as the {name} has no answer. {other.reason}"
        )
    if better == "ga":
        cause = "the MPEC stopped at a local optimum, or the optimum has no KKT multipliers"
    elif mpec.tied:
        cause = "the MPEC's design leaves followers exactly tied, which a search seldom hits"
    else:
        cause = "the GA stopped short. Raise ga.population and ga.generations, or try another --seed"
    return f"GA and MPEC disagree: the {better.upper()} is better by {apart:.1e}. Likely cause: {cause}."


def _with_bound(
    check: CrossCheck, follower: Follower, best: Result, value: float, time_limit: float
) -> CrossCheck:
    space, sense = DesignSpace(follower.problem), follower.problem.sense
    response = follower.respond(complete_design(space, best.design)[None], afresh=True)[0]
    found = scip.global_bound(
        follower, space, replace(response, standing=Standing.FEASIBLE, objective=value), time_limit
    )
    if found.value is None:
        return replace(check, verdict=f"{check.verdict} There is no global bound: {found.source}.")
    gap = (value - found.value) / max(1.0, abs(value))
    check = replace(check, bound=sense * found.value + 0.0, gap=gap, bound_source=found.source)
    if gap <= scip.TOLERANCE:
        subject = "The optimum" if check.agree else "The better one"
        return replace(check, certified=True, verdict=f"{check.verdict} {subject} is certified global.")
    check = replace(
        check, verdict=f"{check.verdict} Not certified: a gap of {100 * gap:.3g} % to the bound remains."
    )
    if found.design is not None:
        rival = follower.respond(space.settle(found.design[None]), afresh=True)[0]
        if rival.standing == Standing.FEASIBLE and rival.objective < value - scip.TOLERANCE * max(
            1.0, abs(value)
        ):
            design = " ".join(f"{key}={number:.10g}" for key, number in space.named(rival.design).items())
            both = f"SCIP found a better design, with objective {sense * rival.objective:.10g}: {design}."
            return replace(check, ok=False, verdict=f"{check.verdict} {both}")
    return check
