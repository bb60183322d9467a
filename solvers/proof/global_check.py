"""Whether any response is better than a given one, by SCIP. It is told the point, and nothing else."""

from dataclasses import dataclass

import numpy as np

from hovtcs.models.contract.no_bound import NO_BOUND
from hovtcs.solvers.backends.compiled import Array, or_zero
from hovtcs.solvers.backends.scip import Untranslatable
from hovtcs.solvers.proof.allowances import allowances_at, excess
from hovtcs.solvers.proof.structure import Structure
from hovtcs.solvers.symbolic.frozen import Frozen
from hovtcs.solvers.symbolic.levels import Levels
from hovtcs.solvers.tolerances import PROOF, SCIP_FEASIBILITY, SCIP_ZERO

# A count of nodes, unlike a time, gives the same on every run.
LIMITS = {"limits/totalnodes": 20_000, "limits/time": 10.0}
GAP = 10 * SCIP_FEASIBILITY  # of the scaled objective: what SCIP's own tolerance can hide
_FEW_NODES = 1000  # for a first try without heuristics, which take most of a small solve's time
# Where the scaled objective rises to 1e9 within the bounds, SCIP's bound overlooks a narrow well one time in
# four. So past this height it is first asked on a coarser scale, and then with its heuristics.
_WIDEST = 1e6
_PROBES = (0.4, 0.7, 1.0)  # usual sizes, each way. Several, since one may land on a level with the point.


@dataclass(frozen=True)
class Finding:
    regret: float | None = None  # the most that another response can be better by, if that is settled
    words: str = ""  # else what SCIP found, or why it could not tell
    other: Array | None = None  # SCIP's own point, if that keeps the claim from being settled
    refutes: bool = False  # whether it meets the rows to SCIP's tolerance of their terms


def backward_errors(levels: Levels, design: Array, point: Array) -> Array:
    """By how much each row is broken, as a share of its own terms. All are, where one is undefined."""
    tangent = levels.tangent(design, point)
    if not np.isfinite([tangent.objective, *tangent.rows]).all():
        return np.full(len(tangent.rows) or 1, np.inf)
    broken = np.where(levels.equality, tangent.rows, np.maximum(tangent.rows, 0))
    if not broken.any():
        return np.abs(broken)
    allowances = allowances_at(levels, design, point, tangent, levels.hessian_at(design, point), PROOF)
    return PROOF * np.abs(excess(broken, allowances.rows))


def check_response(levels: Levels, design: Array, point: Array | None, strictly: bool = False) -> Finding:
    """The whole proof for a follower that is not convex: the point is feasible, and none is better."""
    if point is not None:
        allowed = np.clip(np.where(levels.whole, np.round(point), point), levels.lower, levels.upper)
        if (allowed != point).any() or (backward_errors(levels, design, point) > PROOF).any():
            return Finding(words="the response breaks a constraint")
    return check_globally(levels, design, point, Structure(levels, design), strictly, may_loosen=True)


def check_globally(
    levels: Levels,
    design: Array,
    point: Array | None,
    structure: Structure,
    strictly: bool = False,
    may_loosen: bool = False,
) -> Finding:
    """Without a `point`, the claim is that none is feasible. If `strictly`, SCIP has its least tolerance.

    If it `may_loosen`, a last try settles for a share of the objective's terms, however much they cancel.
    """
    limits = LIMITS | {"numerics/feastol": SCIP_ZERO if strictly else SCIP_FEASIBILITY}
    try:
        if point is None:
            return _any_point(levels, design, limits)
        terms, few = structure.objective_terms(point), limits | {"limits/totalnodes": _FEW_NODES}
        size, coarse = _objective_size(levels, design, point, terms), _rise(levels, design, point) / _WIDEST
        if found := _beyond_reach(levels, design, point, terms, GAP * size):
            return found
        if coarse > size and (found := _better_point(levels, design, point, coarse, few, False)).refutes:
            return found
        found = _better_point(levels, design, point, size, few, coarse > size)
        if found.regret is not None or found.refutes:
            return found
        return _better_point(levels, design, point, max(size, terms * may_loosen), limits, True)
    except Untranslatable as error:
        return Finding(words=f"SCIP does not know {error}")
    except RuntimeError as error:
        return Finding(words=f"SCIP failed on it ({error})")


def _beyond_reach(levels: Levels, design: Array, point: Array, terms: float, gap: float) -> Finding | None:
    """SCIP's bound holds only as far as its infinity, which an unbounded follower runs into."""
    is_open = np.isinf(np.where(point < 0, *levels.box)) & (point != 0)
    if not is_open.any():
        return None
    doubled = point * (1 + np.vstack([is_open, np.diag(is_open)[is_open]]))
    values = levels.first_order(np.tile(design, (len(doubled), 1)), doubled)[0][:, 0]
    for other in doubled[values < levels.tangent(design, point).objective - gap]:
        if (backward_errors(levels, design, other) <= PROOF).all():
            words = f"the follower gains by moving on to {levels.named(other)}"
            return Finding(words=words, other=other, refutes=True)
    if terms >= NO_BOUND and not levels.is_linear:
        return Finding(words=f"its objective's terms pass {NO_BOUND:g}, which SCIP takes for infinity")
    return None


def _any_point(levels: Levels, design: Array, limits: dict[str, float]) -> Finding:
    # A row without the follower's variables is the design's own fault, and SCIP is not given it.
    errors = backward_errors(levels, design, levels.start)
    if np.isfinite(errors).all() and (errors[levels.pattern.row_counts() == 0] > PROOF).any():
        return Finding(0.0)
    bound, other = Frozen(levels, design, levels.start, levels.usual).least(0.0, 1.0, limits)
    if other is not None and _is_feasible(levels, design, other, limits):
        return Finding(words=f"its constraints hold at {levels.named(other)}", other=other, refutes=True)
    return Finding(0.0) if bound == np.inf else _unsettled(other)


def _better_point(
    levels: Levels, design: Array, point: Array, size: float, limits: dict[str, float], heuristics: bool
) -> Finding:
    here, gap = levels.tangent(design, point).objective, float(GAP * size)
    bound, other = Frozen(levels, design, point, sizes_at(levels, point)).least(
        levels.problem.lower_objective - here,
        size,
        limits | {"limits/absgap": GAP / 2, "limits/dual": -GAP / 2},
        heuristics,
    )
    gain = -np.inf if other is None else here - levels.tangent(design, other).objective
    if other is not None and gain > gap and _is_feasible(levels, design, other, limits):
        words = f"the follower gains {gain:.4g} by moving to {levels.named(other)}"
        return Finding(words=words, other=other, refutes=True)
    if abs(bound) <= gap:
        return Finding(gap)
    if bound > 0:
        return Finding(words="SCIP's bound excludes a response that meets all the constraints")
    # Where its point or its bound is about as far below as the gap allows, its tolerance is the likely cause.
    return _unsettled(other if gain > gap / 2 or bound > -2 * gap else None)


def _unsettled(other: Array | None) -> Finding:
    if other is None:
        return Finding(words="SCIP did not settle it within its limits")
    return Finding(words="SCIP's best response meets a constraint only to its tolerance", other=other)


def sizes_at(levels: Levels, point: Array) -> Array:
    """Each variable's own value, unless that is as good as 0."""
    return np.where(np.abs(point) > GAP * levels.usual, np.abs(point), levels.usual)


def _objective_size(levels: Levels, design: Array, point: Array, terms: float) -> float:
    """What the gap is a share of."""
    here = levels.tangent(design, point)
    probes = levels.inside(point + np.outer(np.outer(_PROBES, (1, -1)), levels.usual))
    changes = np.abs(levels.first_order(np.tile(design, (len(probes), 1)), probes)[0][:, 0] - here.objective)
    usual = np.median(np.nan_to_num(changes, posinf=0.0).reshape(len(_PROBES), -1).max(axis=1))
    # SCIP may break a row by its tolerance, which is worth what the slopes off the bounds say.
    is_loose = (levels.lower < point) & (point < levels.upper) & ~levels.whole
    priced = np.abs(or_zero(here.slopes) * point)[is_loose].sum()
    # Where all terms vanish, a guess of their size may tighten the tolerance, but not widen it past 1.
    return float(max(priced, PROOF / GAP * terms, min(usual, 1.0))) or 1.0


def _rise(levels: Levels, design: Array, point: Array) -> float:
    """Roughly how far a curved objective gets from its value here, within the bounds that there are."""
    ends = np.where(np.isfinite(levels.box), levels.box, point)
    places = [point, *levels.inside(np.vstack([ends, ends.mean(axis=0)]))]
    here, *others = (levels.tangent(design, each).objective for each in places)
    return 0.0 if levels.is_linear else float(np.nan_to_num(np.abs(np.array(others) - here), posinf=0.0).max())


def _is_feasible(levels: Levels, design: Array, point: Array, limits: dict[str, float]) -> bool:
    return bool((backward_errors(levels, design, point) <= limits["numerics/feastol"]).all())
