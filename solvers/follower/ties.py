"""The one rule for equilibria that are not unique: the leader's best case, and then the least prices."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from hovtcs.solvers.backends.compiled import Array
from hovtcs.solvers.backends.sparse import Sparse
from hovtcs.solvers.follower.conditions import Conditions
from hovtcs.solvers.follower.face import Face
from hovtcs.solvers.follower.face_search import Goal, descend
from hovtcs.solvers.follower.newton import polish
from hovtcs.solvers.follower.outcomes import Outcomes
from hovtcs.solvers.tolerances import ENDLESS, NEAR_ZERO, SAME_ANSWER, TIE

_CORNERS = 4
_MOST_FACES = 6  # a linearised face is laid anew where the last one led
_VISIBLE = 1e-5  # a relative change in a report that a user would notice


@dataclass(frozen=True)
class Spread:
    """What else could happen at the same design."""

    tied: bool = False
    worst: Array | None = None  # the state that the leader likes least, if that is worse


class Ties:
    def __init__(self, conditions: Conditions, outcomes: Outcomes) -> None:
        self._conditions, self._outcomes = conditions, outcomes
        self._everything = np.ones(conditions.size, dtype=bool)

    def choose(self, design: Array, state: Array, thorough: bool) -> Array:
        """With `thorough`, a leader's objective that is not linear is descended from several corners."""
        return self._least_prices(design, self._lowest(Goal(self._outcomes, design), design, state, thorough))

    def spread(self, design: Array, state: Array) -> Spread:
        outcomes, goal = self._outcomes, Goal(self._outcomes, design, worst=True)
        worst = self._lowest(goal, design, state, thorough=True)
        best, other = goal.at(state).objective, goal.at(worst).objective
        if best - other > SAME_ANSWER * max(abs(best), outcomes.unit):
            return Spread(True, worst)

        def report(at: Array) -> Array:
            return np.array(list(outcomes.table("report", design, at).values()), dtype=float)

        here = report(state)
        visible = _VISIBLE * (np.abs(here) + NEAR_ZERO * outcomes.unit)
        for face in self._faces(design, state, self._everything):
            among = face.movable & outcomes.shown & (self._conditions.naming.T.row_counts() == 0)
            for corner in face.corners(among, _CORNERS) if among.any() else ():
                near = self._settled(design, state + 0.1 * (corner - state))
                if (
                    near is not None
                    and (np.abs(report(self._least_prices(design, near)) - here) > visible).any()
                ):
                    return Spread(True)
        return Spread()

    def endless(self, state: Array) -> Array:
        """The entries that a choice among ties has pushed on without end."""
        c, outcomes = self._conditions, self._outcomes
        unlimited = np.isinf(np.where(state > 0, c.ceiling, c.floor))
        return outcomes.seen & unlimited & (np.abs(state) > ENDLESS * outcomes.usual_state)

    def _faces(self, design: Array, state: Array, free: Array) -> Iterator[Face]:
        c = self._conditions
        yield Face(c, design, state, free)
        if not c.problem.is_program and ((at := c.at(design, state)).at_limit & at.closed).any():
            yield Face(c, design, state, free, hold_quantities=True)

    def _lowest(self, goal: Goal, design: Array, state: Array, thorough: bool) -> Array:
        c, seen = self._conditions, self._outcomes.seen
        # A program's variables and multipliers are tied apart, so the half that the leader ignores can stay.
        free = np.isin(c.is_dual, c.is_dual[seen]) if c.problem.is_program else self._everything
        for _ in range(1 if c.problem.is_program else _MOST_FACES):
            best = state
            for face in self._faces(design, state, free):
                if not (face.movable & seen).any():
                    continue
                many = thorough and not self._outcomes.is_linear
                for start in [state, *(face.corners(face.movable & seen, _CORNERS) if many else ())]:
                    found = descend(face, goal, start)
                    if found is not state and goal.at(found).beats(goal.at(best)):
                        settled = self._settled(design, found)
                        best = (
                            settled if settled is not None and goal.at(settled).beats(goal.at(best)) else best
                        )
            if best is state or self.endless(best).any():
                return best
            state = best
        return state

    def _least_prices(self, design: Array, state: Array) -> Array:
        """The same flows, with the named multipliers as near 0 as costs the leader nothing."""
        c, goal = self._conditions, Goal(self._outcomes, design)
        # The program's rounding is relative to the old prices, so a great fall needs another at the new scale.
        for _ in range(3):
            if not (before := np.abs(c.naming @ state).sum()) or self.endless(state).any():
                break
            for free in (c.is_dual, c.is_dual & ~self._outcomes.seen)[
                : 1 + self._outcomes.seen[c.is_dual].any()
            ]:
                lowered = self._lowered(design, state, goal, free)
                if lowered is not None and not goal.at(state).beats(goal.at(lowered)):
                    state = lowered
                    break
            if np.abs(c.naming @ state).sum() > 1e-2 * before:
                break
        return state

    def _lowered(self, design: Array, state: Array, goal: Goal, free: Array) -> Array | None:
        c = self._conditions
        face = Face(c, design, state, free, hold_quantities=not c.problem.is_program)
        if not face.movable[c.naming.columns].any():
            return state
        values, prices = goal.values(state)[0], c.naming @ state
        slopes: Sparse = goal.slopes(state)
        room = np.where(self._outcomes.equality | (np.arange(len(values)) == 0), 0.0, np.maximum(-values, 0))
        no_worse = slopes, np.where(self._outcomes.equality, 0.0, -np.inf), room
        found = face.lowest(state, np.zeros(c.size), hard=no_worse, soft=(c.naming, -prices, -prices))
        if found is None or np.abs(c.naming @ found[0]).sum() >= (1 - TIE) * np.abs(prices).sum():
            return state
        return self._settled(design, found[0])

    def _settled(self, design: Array, state: Array) -> Array | None:
        c = self._conditions
        state = c.stepped(state, 0 * state, self._outcomes.usual_state * (c.poles.places.size == 0))
        if c.at(design, state).residuals <= TIE:
            return state
        polished = polish(c, design[None], state[None])
        return polished.states[0] if polished.residuals[0] <= TIE else None
