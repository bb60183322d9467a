"""How the follower's response moves with the design, for as long as the same limits bind."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from hovtcs.solvers.backends.compiled import Array
from hovtcs.solvers.lower.auxiliaries import Auxiliaries
from hovtcs.solvers.lower.response import Response
from hovtcs.solvers.lower.smooth.conditions import Conditions, Linearisation
from hovtcs.solvers.lower.smooth.newton import active_sides
from hovtcs.solvers.lower.smooth.newton_systems import LARGEST_DENSE, SINGULAR, solve_active
from hovtcs.solvers.lower.smooth.outcomes import Outcomes
from hovtcs.solvers.tolerances import CONVERGED, TIE

_MOST_STEPS = 12
_PATIENCE, _ASTRAY = 2, 1e-3  # steps that bring a response no nearer, and the error from which that ends them
_MOST_ENTRIES = 200_000  # of states whose regions are told apart at once
_LARGEST_TIED = 450  # beyond this, the directions of a tie would cost more than a search gains from them


@dataclass(frozen=True)
class Place:
    design: Array
    state: Array
    untied: Array  # how far the design is from keeping each of the region's ties
    at: Linearisation


@dataclass(frozen=True)
class Sensitivity:
    """A column for each move of the design, then one for each of the region's free directions."""

    state: Array
    untied: Array
    margins: Array


class Regions:
    """The critical regions of the design space. On each, the same limits of the follower bind."""

    def __init__(self, conditions: Conditions, outcomes: Outcomes, auxiliaries: Auxiliaries) -> None:
        self._conditions, self.outcomes, self.auxiliary_sizes = conditions, outcomes, auxiliaries.sizes
        self.are_flat = conditions.levels.is_linear  # the response is a vertex, which jumps at a boundary
        self.are_many = conditions.size > LARGEST_DENSE and not self.are_flat

    def at(
        self, design: Array, state: Array, sides: Array | None = None, ties: bool = True
    ) -> "CriticalRegion":
        return CriticalRegion(self._conditions, design, state, sides, ties)

    def signatures(self, responses: list[Response]) -> Iterator[tuple[int, bytes]]:
        """The places of as many responses as can be afforded, each with a name for its region."""
        c = self._conditions
        places = range(0, len(responses), 1 + len(responses) * c.size // _MOST_ENTRIES)
        designs, states = (
            np.array([getattr(responses[i], key) for i in places]) for key in ("design", "state")
        )
        return zip(places, map(np.ndarray.tobytes, active_sides(c, c.linearise(designs, states))), strict=True)


class CriticalRegion:
    """`sides` is -1 where a quantity is held at its low limit, 1 at its high one, and 0 where its gap is 0.

    The response is continued smoothly past its boundaries, where one of its `margins` turns negative. On
    a tie the design leaves it `freedom` directions to move in, and must itself keep as many conditions.
    """

    def __init__(
        self, conditions: Conditions, design: Array, state: Array, sides: Array | None = None, ties: bool = True
    ) -> None:
        self._conditions = c = conditions
        at = c.at(design, state)
        self.sides = active_sides(c, at[None])[0] if sides is None else sides
        self._pinned, self._limits = self.sides != 0, np.where(self.sides < 0, c.low, c.high)
        self._held = np.arange(c.size) + c.size * ~self._pinned
        self._choose_boundaries(at)
        self._along = self._across = np.empty((c.size, 0))
        self._typical, self._reach = np.maximum(at.typical, np.abs(state)), at.reach[self._held]
        if ties and c.size <= _LARGEST_TIED and np.isfinite(at.values).all() and self._is_singular(at):
            left, strengths, right = np.linalg.svd(self._matrix(at))
            self._across, self._along = left[:, strengths < SINGULAR], right[strengths < SINGULAR].T
        self.freedom = self._along.shape[1]
        self.origin = Place(design, state, np.zeros(self.freedom), at)

    def follow(self, design: Array, start: Array, moves: Array) -> Place | None:
        """The response at `design` by Newton's method, with `moves` along the free directions."""
        c, state, untied = self._conditions, start, np.zeros(self.freedom)
        misfits = list[float]()
        for step in range(_MOST_STEPS):
            at = c.at(design, state)
            missing = np.where(self._pinned, self._limits, 0.0) - at.values[self._held]
            missing -= self._reach * (self._across @ untied)
            error = np.abs(missing / at.reach[self._held]).max()
            if not np.isfinite(error):
                return None
            if error <= (CONVERGED if step < 4 else TIE) and (step or not self.freedom):
                return Place(design, state, untied, at)
            # Far up a power law the relative error stands still, so progress is judged by the absolute one.
            misfits.append(np.abs(missing).sum())
            if error > _ASTRAY and step > _PATIENCE and misfits[-1] >= misfits[-1 - _PATIENCE]:
                return None
            drift = moves - self._along.T @ ((state - self.origin.state) / self._typical)
            changes, more = (each[:, 0] for each in self._solve(at, missing[:, None], drift[:, None]))
            moved, untied = state + changes, untied + more
            if len(places := c.poles.places):
                c.poles.curved(state[None], changes[None], moved[None])
                moved[places] = np.clip(moved, c.floor, c.ceiling)[places]
            state = np.where(self._pinned, self._limits, moved) if c.problem.is_program else moved
        return None

    def margins(self, place: Place) -> Array:
        """For each boundary, the room to it."""
        return self._signs * (place.at.values[self._rows] - self._offsets) / self._heights

    def sensitivity(self, place: Place, design_moves: Array) -> Sensitivity:
        c, count = self._conditions, design_moves.shape[1]
        direct = c.design_slopes(place.design, place.state).times(design_moves)
        direct = np.hstack([direct, np.zeros((len(direct), self.freedom))])
        state, untied = self._solve(
            place.at, -direct[self._held], np.eye(self.freedom, count + self.freedom, count)
        )
        values = (direct + c.pattern.filled(place.at.entries).times(state))[self._rows]
        return Sensitivity(state, untied, values * (self._signs / self._heights)[:, None])

    def beyond(self, boundaries: Array) -> Array:
        """The sides of the region across these boundaries."""
        sides = self.sides.copy()
        sides[self._rows[boundaries] % len(sides)] = self._flipped[boundaries]
        return sides

    def _choose_boundaries(self, at: Linearisation) -> None:
        c = self._conditions
        low, high = c.can_bind
        pinned = np.flatnonzero(self._pinned & (low | high))
        falling, rising = np.flatnonzero(~self._pinned & low), np.flatnonzero(~self._pinned & high)
        self._rows = np.concatenate([c.size + pinned, falling, rising])
        self._flipped = np.repeat([0, -1, 1], [len(pinned), len(falling), len(rising)])
        self._signs = -np.append(self.sides[pinned], self._flipped[len(pinned) :])
        self._offsets = np.concatenate([0.0 * pinned, c.low[falling], c.high[rising]])
        self._heights = np.where(at.reach > 1e-299, at.reach, 1.0)[self._rows]

    def _is_singular(self, at: Linearisation) -> bool:
        targets = np.zeros((1, len(self.sides), 1))
        return bool(solve_active(self._conditions, at[None], self._pinned[None], targets)[1][0])

    def _matrix(self, at: Linearisation) -> Array:
        whole = self._conditions.pattern.filled(at.entries).dense()[self._held] * self._typical
        self._reach = np.where(self._reach > 1e-299, self._reach, 1.0)
        return whole / self._reach[:, None]

    def _solve(self, at: Linearisation, targets: Array, moves: Array) -> tuple[Array, Array]:
        if not self._along.shape[1]:
            return solve_active(self._conditions, at[None], self._pinned[None], targets[None])[0][0], moves
        count = len(moves)
        bordered = np.block([[self._matrix(at), self._across], [self._along.T, np.zeros((count, count))]])
        try:
            solved = np.linalg.solve(bordered, np.vstack([targets / self._reach[:, None], moves]))
        except np.linalg.LinAlgError:
            return np.nan * targets, moves
        return solved[:-count] * self._typical[:, None], solved[-count:]
