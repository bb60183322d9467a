"""The engine's face: quick responses from a few local solves, and proved ones by branch and bound."""

import functools
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import casadi as ca
import numpy as np

from hovtcs.models.contract.bilevel import Bilevel
from hovtcs.solvers.backends.compiled import Array
from hovtcs.solvers.lower.auxiliaries import Auxiliaries
from hovtcs.solvers.lower.interface import Follower, Spread
from hovtcs.solvers.lower.nonconvex.local import LocalProgram
from hovtcs.solvers.lower.nonconvex.optima import Optima
from hovtcs.solvers.lower.response import Response, Status
from hovtcs.solvers.lower.upper import UpperLevel
from hovtcs.solvers.proof.convexity import Grounds
from hovtcs.solvers.proof.global_check import Finding, backward_errors, check_response
from hovtcs.solvers.symbolic.levels import Levels
from hovtcs.solvers.symbolic.limits import require_few_enough_to_branch
from hovtcs.solvers.symbolic.ranges import implied_bounds
from hovtcs.solvers.symbolic.smoothness import require_smooth
from hovtcs.solvers.tolerances import PROOF, SAME_ANSWER, VISIBLE

_SCATTERED = 64  # points at which every design is sampled, for a start
_STARTS = 5  # of them. Local solves see gains that are below SCIP's tolerance, and are a check on its bound.
_REACH = 4  # usual sizes from the start, where a variable has no bound
_REMEMBERED = 32  # responses that branch and bound has found
_RECALLED = 3  # of them are starts where there are whole numbers, which no local solve changes
_TRUSTED = 6  # quick responses in a row must be borne out by global solves before a search relies on them
_AUDITED = 32  # and then still one in this many is
_MOST_CHECKS = 6  # of one design, each of which has found a better response
_PATIENCE = 3  # designs that run into a solver's limits, after which a search asks it no more
_EFFORT, _EFFORT_OF_SCIP = 5.0, 20.0  # measured against the corridor: by local solves or HiGHS, and by SCIP
_SMALL = 20  # variables, up to which a solve's time is mostly overhead
_UNBOUNDED = "The follower's objective is unbounded. Bound it."
_UNSEARCHED = (
    "SCIP could not search the follower's ties for the leader, as when `upper` has an Expr_if or atan of the "
    "response. If there are any, this may not be the leader's best case."
)
_UNDECIDED = (
    "The follower may have a better response, which meets a constraint only to within a solver's tolerance. "
    "The design may lie a hair from where its choice changes, a big M may be too large, or the follower may "
    "be unbounded."
)


class NonconvexFollower(Follower):
    """A state is the follower's variables alone."""

    is_convex, is_large, batch = False, False, 16

    def __init__(self, problem: Bilevel, solver: str | None = None) -> None:
        require_few_enough_to_branch(problem)
        self.problem, self.solver = problem, solver
        self.levels = levels = Levels(problem)
        require_smooth(levels)
        self.local, self.sources = LocalProgram(levels), levels.sources
        self.upper = UpperLevel(problem, levels.translate, (levels.x, levels.y))
        self._auxiliaries = Auxiliaries(levels, self.upper, levels.y, ca.vertcat(levels.objective, levels.rows))
        self.auxiliary = self._auxiliaries.auxiliary
        self._optima = Optima(self.local, self.upper, self.auxiliary)
        self._has_linear_rows = not levels.has_kinks and bool((~levels.curved & ~levels.is_bound).any())
        self._scattered = _scattered(self.local)
        designed = list(problem.design.values())
        self._landmarks = np.array([*implied_bounds(problem, designed), np.zeros(len(designed))])
        self._is_real = np.array([each.is_continuous() for each in designed], dtype=bool) & ~self.auxiliary
        for name in ("report", "identified", "warnings", "notes"):  # so that a fault shows before a search
            self.upper.table(name, levels.usual_design, levels.start)
        terms = self.upper.terms(levels.usual_design, levels.inside(levels.usual))[0]
        self.unit = float(terms) if 0 < terms < 1 else 1.0
        self.reset()

    def reset(self, unset: Array | None = None) -> None:
        self.unset, self.solves = self.auxiliary if unset is None else unset, 0
        self._known, self._findings = list[Array](), dict[bytes, Finding]()
        self._best = Response(np.empty(0), Status.FAILED, np.inf)
        self._borne_out = self._unaudited = self._unsettled = 0

    def answer(self, design: Array) -> Response:
        self.solves += 1
        with np.errstate(all="ignore"):
            return self._globally(design, [])

    def _responses(self, designs: Array) -> Iterator[Response]:
        for design in designs:
            points = self._first_points(design, quickly=True)
            response = self._chosen(design, points)
            if self._optima.is_linear and self._unsettled < _PATIENCE and points:
                response = self._chosen(design, points + self._tied_with(response))
            self._unaudited += 1
            yield self._in_search(response, points) if self._is_doubtful(response) else response

    def _is_doubtful(self, quick: Response) -> bool:
        # Local solves cannot tell that a design is infeasible, so they do not decide which is the least so.
        if quick.status != Status.FEASIBLE and quick.rank < self._best.rank:
            return True
        # In a corner or at 0 terms vanish or cancel, and leave ties that local solves do not settle.
        if self._is_real.any() and (quick.design == self._landmarks).any(axis=0)[self._is_real].all():
            return True
        return self._borne_out < _TRUSTED or self._unaudited >= _AUDITED

    def proved(self, response: Response) -> Response:
        if not response.has_equilibrium or response.regret is not None:
            return response
        with np.errstate(all="ignore"):
            return self._in_search(response, [response.state])

    def adopted(self, design: Array, state: Array) -> Response | None:
        with np.errstate(all="ignore"):
            fresh = self._globally(design, [])  # which counts instead if the follower prefers it
            starts = [state[: self.local.count], *[fresh.state] * fresh.has_equilibrium]
            found = self._globally(design, self._minima(design, starts))
        return found if found.has_equilibrium else None

    def grounds(self, response: Response) -> Grounds:
        point = response.state if response.has_equilibrium else None
        with np.errstate(all="ignore"):
            finding = self._findings.get(_key(response)) or self._checked(response.design, point)[0]
        what = "The follower chooses whole numbers" if self.levels.whole.any() else "The follower is not convex"
        if finding.regret is None:
            return Grounds("only sampled", what, f"{what} (non-convex), and {finding.words}.")
        is_unsearched = response.design[~self.unset].tobytes() in self._optima.unsearched
        return Grounds("solved globally", what, regret=finding.regret, warnings=(_UNSEARCHED,) * is_unsearched)

    def rests_on_convexity(self, refuted: Response) -> bool:
        return True

    def sensitivity(self, response: Response, design_moves: Array) -> Array:
        design, point = response.design, response.state
        moves = self.local.moves(design, point, self.local.basis(design, point)) @ design_moves
        return self.upper.jacobian(design, point).times(np.vstack([moves, design_moves]))

    def alternatives(self, response: Response) -> tuple[Spread, list[Response]]:
        design, point = response.design, response.state
        with np.errstate(all="ignore"):
            worst_case = self._tied_with(response, response.regret or 0.0, sign=-1.0)
            tied = self._tied_responses(design, [point, *worst_case, *self._first_points(design)])
        tied = [each for each in tied if each.has_equilibrium]
        worst = max((each.objective for each in tied), default=response.objective)
        is_worse = worst - response.objective > SAME_ANSWER * self.size_of(response.objective)
        is_apart = any((np.abs(each.state - point) > VISIBLE * self.local.sizes(point)).any() for each in tied)
        return Spread(is_worse or is_apart, worst if is_worse else None), []

    @property
    def effort(self) -> float:
        is_dear = self.levels.whole.any() and not self._optima.is_linear  # quick responses are seldom trusted
        return (_EFFORT_OF_SCIP if is_dear else _EFFORT) * max(1.0, self.local.count / _SMALL)

    def prices(self, response: Response) -> float:
        return 0.0

    def values(self, response: Response) -> tuple[list[tuple[Any, Any]], list[tuple[Any, float]]]:
        variables = [*self.problem.design.values(), *self.problem.follower.values()]
        return [*zip(variables, np.append(response.design, response.state).tolist(), strict=True)], []

    def _first_points(self, design: Array, quickly: bool = False) -> list[Array]:
        """Feasible points that may be optimal. Only if found `quickly` do they owe anything to the search."""
        if self.levels.is_linear and not (quickly and self._unsettled >= _PATIENCE):
            found = self._optima.of_linear(design)
            self._unsettled += found.ending == "failed" and found.point is None
            return [] if found.point is None else self._minima(design, [found.point], is_exact=True)
        # A local solve takes ten times as long to give up on rows that conflict.
        if self._has_linear_rows and self._optima.of_linear(design).ending == "infeasible":
            return []
        starts = [*self._by_promise(design, self._scattered)[: 1 if quickly else _STARTS]]
        if quickly and self._known:
            starts += [
                *self._by_promise(design, np.array(self._known))[: _RECALLED if self.levels.whole.any() else 1]
            ]
            starts += [self._best.state] * self._best.has_equilibrium
        return self._minima(design, {start.tobytes(): start for start in starts}.values())

    def _by_promise(self, design: Array, points: Array) -> Array:
        """The least broken quarter come first, in the order of their objectives."""
        values = np.nan_to_num(self.local.values(np.tile(design, (len(points), 1)), points)[0], nan=np.inf)
        rows = np.where(self.levels.equality, np.abs(values[:, 1:]), np.maximum(values[:, 1:], 0))
        broken = (rows / (rows.max(axis=0, initial=0.0) + np.finfo(float).tiny)).sum(axis=1)
        return points[np.lexsort((values[:, 0], broken > np.sort(broken)[len(broken) // 4]))]

    def _minima(self, design: Array, starts: Iterable[Array], is_exact: bool = False) -> list[Array]:
        found = (
            start if is_exact and self.local.is_feasible(design, start) else self.local.minimum(design, start)
            for start in starts
        )
        return [point for point in found if point is not None]

    def _tied_with(self, response: Response, regret: float = 0.0, sign: float = 1.0) -> list[Array]:
        if not len(response.state):
            return []
        found = self._optima.for_leader(response.design, response.state, regret, self.unset, sign)
        return self._minima(response.design, found, self._optima.is_linear)

    def _in_search(self, quick: Response, points: list[Array]) -> Response:
        if self._unsettled >= _PATIENCE:
            return quick
        response = self._globally(quick.design, points)
        is_same = response.status == quick.status and not (
            quick.has_equilibrium and self.differ(quick, response)
        )
        self._borne_out, self._unaudited = (self._borne_out + 1) * is_same, 0
        if response.has_equilibrium and not any(np.allclose(response.state, each) for each in self._known):
            self._known = [response.state, *self._known][:_REMEMBERED]
        self._best = min(self._best, response, key=lambda each: each.rank)
        return response

    def _globally(self, design: Array, points: list[Array]) -> Response:
        """Each better response that the proof comes up with joins the `points`, until it finds none."""
        points = points + self._first_points(design)
        for _ in range(_MOST_CHECKS):
            best = min(points, key=functools.partial(self.local.objective, design), default=None)
            finding, better = self._checked(design, best)
            if not better:
                break
            points += better
        if finding.regret is None:
            if self.levels.is_linear and best is None and self._optima.of_linear(design).ending == "unbounded":
                return Response(design, Status.FAILED, failure=_UNBOUNDED)
            if finding.other is not None:
                return Response(design, Status.FAILED, failure=_UNDECIDED)
            self._unsettled += 1
        elif points:
            if self.levels.whole.any():
                points.append(self.local.stepped(design, self._chosen(design, points).state))
            points += self._tied_with(self._chosen(design, points), finding.regret)
        response = self._chosen(design, points)
        self._findings[_key(response)] = finding
        return replace(response, regret=finding.regret or 0.0)

    def _checked(self, design: Array, point: Array | None) -> tuple[Finding, list[Array]]:
        """With the better response that SCIP's point leads to. If it leads to none, SCIP is held tighter."""
        local = self.local
        value = np.inf if point is None else local.objective(design, point) - local.tie(design, point)
        for strictly in (False, True):
            if (finding := check_response(self.levels, design, point, strictly)).other is None:
                break
            if better := [
                p for p in self._minima(design, [finding.other]) if local.objective(design, p) < value
            ]:
                return finding, better
        return finding, []

    def _chosen(self, design: Array, points: list[Array]) -> Response:
        """The leader's best of those that are the follower's best."""
        if points:
            return min(self._tied_responses(design, points), key=lambda each: each.rank)
        nearest = self._by_promise(design, self._scattered)[0]
        values = self.local.linearised(design, nearest)[0]
        if not np.isfinite(values).all():
            return Response(design, Status.FAILED, failure="The lower level is undefined at this design.")
        broken = np.flatnonzero(backward_errors(self.levels, design, nearest) > PROOF)
        return Response(design, Status.INFEASIBLE, float(np.abs(values[1:][broken]).sum()), broken=broken)

    def _tied_responses(self, design: Array, points: list[Array]) -> list[Response]:
        local, best = self.local, min(points, key=functools.partial(self.local.objective, design))
        tied = {p.tobytes(): p for p in points if not local.is_better(design, best, p)}
        return [
            self.upper.judged(
                Response(
                    self._auxiliaries.completed(design, point, self.unset),
                    Status.FEASIBLE,
                    state=point + 0.0,
                    residual=float(backward_errors(self.levels, design, point).max(initial=0.0)),
                ),
                local.sizes(point),
            )
            for point in tied.values()
        ]


def _scattered(local: LocalProgram) -> Array:
    """The start and both ends of the ranges; then points between those, of which half lie near the start."""
    levels, rng = local.levels, np.random.default_rng(0)
    reach = _REACH * np.maximum(levels.usual, np.abs(levels.start))
    near = np.clip([levels.start - reach, levels.start + reach], local.low, local.high)
    ends = np.where(np.isfinite([local.low, local.high]), [local.low, local.high], near)
    spread = (rng.uniform(low, high, (_SCATTERED // 2, local.count)) for low, high in (near, ends))
    points = np.vstack([levels.start, np.clip(0.0, *ends), ends, *spread])
    return np.unique(np.where(levels.whole, np.round(points), points), axis=0)


def _key(response: Response) -> bytes:
    return response.design.tobytes() + response.state.tobytes()
