"""The follower's verified response to designs: Ipopt, then Newton's method, then a residual check."""

import enum
from dataclasses import dataclass, field

import numpy as np

from hovtcs.models.contract.bilevel import Bilevel
from hovtcs.models.contract.rows import describe
from hovtcs.solvers.backends.compiled import Array
from hovtcs.solvers.follower.conditions import Conditions
from hovtcs.solvers.follower.ipopt_problem import INFEASIBLE_SLACK, Attempt, ElasticProblem
from hovtcs.solvers.follower.newton import TOLERANCE, polish
from hovtcs.solvers.follower.ties import leaders_best, least_prices

_REMEMBERED = 256
_SUSPECT_SLACK = {"warm": 1e-6, "cold": 10 * INFEASIBLE_SLACK}  # above what convergence alone leaves


class Standing(enum.IntEnum):
    FEASIBLE = 0
    BREAKS_UPPER = 1
    INFEASIBLE = 2
    FAILED = 3


@dataclass(frozen=True)
class Response:
    design: Array
    standing: Standing
    violation: float = 0.0
    objective: float = np.nan  # to be minimised
    state: Array = field(default_factory=lambda: np.empty(0))
    upper_rows: Array = field(default_factory=lambda: np.empty(0))
    broken: Array = field(default_factory=lambda: np.empty(0, dtype=int))  # places among the rows at fault
    residual: float = np.nan
    ambiguous: bool = False  # the state or its multipliers may not be unique

    @property
    def rank(self) -> tuple[int, float]:
        """Lower is better. Infeasible designs come last, the less infeasible of them first."""
        return self.standing, self.objective if self.standing == Standing.FEASIBLE else self.violation

    @property
    def has_equilibrium(self) -> bool:
        return self.standing <= Standing.BREAKS_UPPER


class Follower:
    """Compiled once for a model. `solves` counts the designs solved since `reset`."""

    def __init__(self, problem: Bilevel, solver: str | None = None) -> None:
        self.problem = problem
        self.solver = solver
        self.conditions = Conditions(problem)
        self._elastic = ElasticProblem(self.conditions, solver)
        self.reset()

    def reset(self) -> None:
        """Forget earlier designs, so that a result depends on its own search alone."""
        self.solves = 0
        self._first_designs = self._known_designs = np.empty((0, len(self.problem.design)))
        self._first_states = self._known_states = np.empty((0, self.conditions.size))

    def respond(self, designs: Array, afresh: bool = False) -> list[Response]:
        """One response for each row. Unless `afresh`, each starts from the nearest design solved before."""
        self.solves += len(designs)
        chunk = min(32, 1 + 1_000_000 // self.conditions.size**2)  # the Jacobians are dense
        with np.errstate(all="ignore"):
            return [
                response
                for first in range(0, len(designs), chunk)
                for response in self._respond(designs[first : first + chunk], afresh)
            ]

    def check(self, design: Array, point: Array, duals: Array) -> Response | None:
        """The response at a point found elsewhere, if that point polishes to an equilibrium."""
        with np.errstate(all="ignore"):
            states = self.conditions.states(design[None], point[None], duals[None])
            return self._verified(design[None], states)[0]

    def sample_of_solved(self) -> tuple[Array, Array]:
        """Some of the first designs solved, which are spread widest, with the follower's variables."""
        return self._first_designs, self._first_states[:, : self.conditions.variable_count]

    def prices(self, response: Response) -> float:
        """The named multipliers' sizes, summed."""
        return float(np.abs(self.conditions.price_weights @ response.state).sum())

    def faults(self, response: Response) -> str:
        """The constraints that a design breaks, or that together leave it no equilibrium."""
        if response.has_equilibrium:
            sources = [self.problem.upper_rows[row].source for row in response.broken]
        else:
            rows = self._elastic.least_conflict(response.design, response.broken)
            sources = [self._elastic.sources[row] for row in rows]
        return "; ".join(dict.fromkeys(map(describe, sources)))

    def _random_start(self, rng: np.random.Generator) -> Array:
        c = self.conditions
        spread = c.scale * 10 ** rng.uniform(0, 1.5)
        low = np.maximum(c.lower, c.start - spread)
        return c.inside(rng.uniform(low, np.minimum(c.upper, c.start + spread)))

    def _respond(self, designs: Array, afresh: bool) -> list[Response]:
        c = self.conditions
        found: dict[int, Response] = {}
        starts = np.tile(c.start, (len(designs), 1))
        # A design at which the model is undefined would stop Ipopt for all that are stacked with it.
        members = np.flatnonzero(np.isfinite(np.hstack(c.follower_objective(designs, starts))).all(axis=1))
        feasible = np.zeros(len(designs), dtype=bool)
        for mode in ("cold",) if afresh or not len(self._known_designs) else ("warm", "cold"):
            if not len(members):
                break
            origins = self._nearest(designs[members]) if mode == "warm" else starts[members]
            attempt = self._elastic.solve(designs[members], origins, mode=mode)
            suspects = members[~feasible[members] & (attempt.slack > _SUSPECT_SLACK[mode])]
            if len(suspects):
                trial = self._elastic.solve(designs[suspects], starts[suspects], weight=0.0)
                feasible[suspects] = trial.converged
                for place in np.flatnonzero(trial.infeasible).tolist():
                    found[suspects[place]] = _infeasible(designs[suspects[place]], trial, place)
            kept = np.array([i not in found for i in members])
            states = c.states(designs[members], attempt.points, attempt.duals)[kept]
            verified = self._verified(designs[members[kept]], states) if kept.any() else []
            found |= {i: response for i, response in zip(members[kept], verified, strict=True) if response}
            members = members[[i not in found for i in members]]
        responses = [found.get(i) or self._alone(design) for i, design in enumerate(designs)]
        solved = [response for response in responses if response.has_equilibrium]
        self._known_designs = np.vstack([self._known_designs, *(r.design for r in solved)])[-_REMEMBERED:]
        self._known_states = np.vstack([self._known_states, *(r.state for r in solved)])[-_REMEMBERED:]
        if len(self._first_designs) < 24:
            self._first_designs, self._first_states = self._known_designs, self._known_states
        return responses

    def _alone(self, design: Array) -> Response:
        """A hard design on its own. A convex program needs other starts only where it is undefined."""
        c, rng = self.conditions, np.random.default_rng(0)
        starts = [c.start, *(self._random_start(rng) for _ in range(7))]
        defined = [
            s for s in starts if np.isfinite(np.hstack(c.follower_objective(design[None], s[None]))).all()
        ]
        for start in defined[: 1 if self.problem.is_program else None]:
            attempt = self._elastic.solve(design[None], start[None], weight=0.0)
            if attempt.infeasible[0]:
                return _infeasible(design, attempt, 0)
            # Each solve is scaled at the point that the one before reached.
            points = attempt.points if start is defined[0] else start[None]
            for mode in ("cold", "exact", "exact"):
                points = np.where(np.isfinite(points), points, start)
                attempt = self._elastic.solve(design[None], points, mode=mode)
                points = attempt.points
                for doubt in (1.0, 1e3):
                    if response := self._polished(design[None], attempt, doubt)[0]:
                        return response
        return Response(design, Standing.FAILED)

    def _nearest(self, designs: Array) -> Array:
        spread = np.abs(designs).mean(axis=0) + 1e-300
        distances = (np.abs(designs[:, None] - self._known_designs[None]) / spread).sum(axis=2)
        return self._known_states[distances.argmin(axis=1)]

    def _polished(self, designs: Array, attempt: Attempt, doubt: float = 1.0) -> list[Response | None]:
        return self._verified(designs, self.conditions.states(designs, attempt.points, attempt.duals), doubt)

    def _verified(self, designs: Array, states: Array, doubt: float = 1.0) -> list[Response | None]:
        c = self.conditions
        polished = polish(c, designs, states, doubt)
        states, residuals = polished.states, polished.residuals
        ambiguous = np.flatnonzero(polished.ambiguous & (residuals <= TOLERANCE))
        for i in ambiguous:
            chosen = least_prices(c, designs[i], leaders_best(c, designs[i], states[i]))
            states[i] = np.nan if chosen is None else chosen
        if len(ambiguous):
            residuals[ambiguous] = c.residuals(c.linearise(designs[ambiguous], states[ambiguous]))
        objectives, rows, terms = c.leader(designs, states)
        excess = np.where(c.upper_equality, np.abs(rows), rows)
        broken = excess > TOLERANCE * terms
        violations = np.where(broken, excess, 0.0).sum(axis=1).tolist()
        defined = np.isfinite(objectives[:, 0]) & np.isfinite(rows).all(axis=1)

        def response(i: int) -> Response:
            if not defined[i]:
                return Response(designs[i], Standing.FAILED, state=states[i])
            standing = Standing.BREAKS_UPPER if violations[i] else Standing.FEASIBLE
            return Response(
                designs[i],
                standing,
                violations[i],
                float(objectives[i, 0]),
                states[i],
                rows[i],
                broken[i].nonzero()[0],
                float(residuals[i]),
                bool(polished.ambiguous[i]),
            )

        return [response(i) if residuals[i] <= TOLERANCE else None for i in range(len(designs))]


def _infeasible(design: Array, attempt: Attempt, place: int) -> Response:
    return Response(design, Standing.INFEASIBLE, float(attempt.slack[place]), broken=attempt.conflicts(place))
