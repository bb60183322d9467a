"""One local descent: SLSQP on the follower's responses, with exact gradients from their sensitivity."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from hovtcs.solvers.backends.compiled import Array, or_zero
from hovtcs.solvers.backends.scipy_parts import Stop, scipy, slsqp
from hovtcs.solvers.ga.chart import Chart
from hovtcs.solvers.search.fitness import Fitness
from hovtcs.solvers.tolerances import RULE, TIE, UNDERFLOW

if TYPE_CHECKING:
    from hovtcs.solvers.lower.smooth.regions import CriticalRegion, Place

STILL = 1e-10  # of its size: a function that a whole step changes by less does not move
_ON = 1e-6  # of a step: a limit that SLSQP ends this near to is meant to bind
_INSIDE = (1e-11, 1e-8)  # of a step: how far back from a boundary to try, if the follower has no response on it
_SNAP = 1e-9  # of a step: a variable this near to its bound is on it
_STALLED = 1e-12  # of a step: three in a row that are shorter lead nowhere
_UNDEFINED = 1e6  # first steps' worth of the objective: what a design beyond the region's end counts as
_HEADROOM = 3  # SLSQP's first step is as long as the gradient, so a third of a unit
_TOLERANCES = 1e-13, 1e-8  # the range for SLSQP's own, in first steps' worth
_FEW_STEPS = 4  # of SLSQP within one box, and of Gauss and Newton's method onto the limits


@dataclass(frozen=True)
class End:
    """Where a descent ended, and what the region's own response promises there."""

    genes: Array
    place: "Place"
    violation: float
    objective: float


class Descent:
    """Keeps to one `region`, whose boundaries are constraints, so all is smooth and it can end on one.

    Its functions are the objective, the rules of `upper`, the dependent variables' bounds, the ties, then the
    boundaries. Its coordinates are the chart's, then the region's free directions.
    """

    def __init__(
        self, fitness: Fitness, genes: Array, region: "CriticalRegion", free: Array, unit: Array | float
    ) -> None:
        assert fitness.follower.regions
        self._fitness, self._outcomes, self.region = fitness, fitness.follower.regions.outcomes, region
        self._chart = chart = Chart(fitness, genes, region.origin.design, region.origin.state, free, unit)
        unlimited = np.full(region.freedom, np.inf)
        self._low, self._high = np.append(chart.low, -unlimited), np.append(chart.high, unlimited)
        self._step = np.zeros(len(self._low))
        self._places: dict[bytes, Place | None] = {self._step.tobytes(): region.origin}
        self._slopes_at: dict[bytes, Array] = {}
        self._last: tuple[Array, Place, Array | None] = self._step, region.origin, None
        self._path = [self._step]

    @property
    def met_a_void(self) -> bool:
        """Whether it tried a design to which the region cannot be continued."""
        return any(place is None for place in self._places.values())

    def run(self, boxed: bool = False) -> End:
        """With `boxed`, no gene moves by more than its unit."""
        origin, low, high = self._step, self._low.copy(), self._high.copy()
        if boxed:
            genes = slice(self._chart.gene_count)
            low[genes], high[genes] = np.maximum(low[genes], -1), np.minimum(high[genes], 1)
        self._measure()
        start, scales = self._values(origin)[0], self._scales

        def scaled(step: Array) -> Array:
            values = self._values(step)
            objective = _UNDEFINED if self._place(step) is None else (values[0] - start) / scales[0]
            return np.append(objective, values[1:] / scales[1:])

        if len(origin) and (self._moving[0] or self._end(origin).violation):
            self._step = slsqp(
                scaled,
                lambda step: self._slopes(self._accepted(step)) / scales[:, None],
                origin,
                (low, high),
                np.flatnonzero(self._limiting & self._equal),
                np.flatnonzero(self._limiting & ~self._equal),
                tolerance=float(np.clip(TIE * abs(start) / scales[0], *_TOLERANCES)),
                steps=_FEW_STEPS if boxed else None,
            )
            if self._step is origin or self._place(self._step) is None:
                self._step = self._path[-1]
            self._step = self._onto_limits(np.clip(self._step, low, high), 0.0)
        return self._end(self._step)

    def fallbacks(self) -> Array:
        """After `run`: genes just inside the limits that bind."""
        return np.array([self._chart.genes(self._onto_limits(self._step, gap)) for gap in _INSIDE])

    def across_plateau(self) -> End:
        """After `run`: each gene that changes nothing, as a toll that nobody pays, goes to a boundary."""
        step = self._step.copy()
        values, slopes = self._values(step) / self._scales, self._slopes(step) / self._scales[:, None]
        felt = np.abs(slopes[np.append(0, np.flatnonzero(self._binding(values)))]).max(axis=0) > STILL
        for gene in np.flatnonzero(~felt[: self._chart.gene_count]):
            rows = self._limiting & (np.abs(slopes[:, gene]) > STILL)
            moves = -values[rows] / slopes[rows, gene]
            moves = moves[(self._low[gene] <= step[gene] + moves) & (step[gene] + moves <= self._high[gene])]
            if len(moves):
                move = moves[np.abs(moves).argmin()]
                step[gene], values = step[gene] + move, values + move * slopes[:, gene]
        if (step != self._step).any() and self._place(step):
            self._step = self._onto_limits(step, 0.0)
        return self._end(self._step)

    def blocking(self) -> Array:
        """After `run`: the boundaries that stand in the way, the dearest first."""
        step, first = self._step, len(self._scales) - len(self.region.margins(self.region.origin))
        values, slopes = self._values(step) / self._scales, self._slopes(step) / self._scales[:, None]
        binding = np.flatnonzero(self._binding(values))
        if not (binding >= first).any():
            return np.empty(0, dtype=int)
        if self._end(step).violation:
            return binding[binding >= first] - first
        unit, both = np.eye(len(step)), binding[self._equal[binding]]
        normals = [
            slopes[binding],
            -slopes[both],
            -unit[step <= self._low + _ON],
            unit[step >= self._high - _ON],
        ]
        try:
            prices = scipy("optimize").nnls(np.vstack(normals).T, -slopes[0])[0][: len(binding)]
        except (RuntimeError, ValueError):
            prices = np.ones(len(binding))
        order = np.argsort(-prices, kind="stable")
        # A boundary without a price may hide a jump, or a tie that is better than both sides.
        return binding[order][binding[order] >= first] - first

    def _measure(self) -> None:
        origin, fitness, upper = self.region.origin, self._fitness, self._outcomes.rules
        values, slopes = self._values(self._step), np.abs(self._slopes(self._step)).max(axis=1, initial=0.0)
        terms = self._outcomes(origin.design[None], origin.state[None])[1][0][: upper.stop]
        room = np.abs(fitness.space.room(origin.design[None])[0])
        self._sizes = np.concatenate([terms, room + UNDERFLOW, np.ones(len(values) - len(terms) - len(room))])
        self._moving = slopes > STILL * self._sizes
        self._scales = _HEADROOM * np.where(self._moving, slopes, np.maximum(np.abs(values), self._sizes))
        self._equal = np.zeros(len(values), dtype=bool)
        self._equal[upper] = self._outcomes.equality[upper]
        self._equal[len(terms) + len(room) :][: len(origin.untied)] = True
        self._limiting = self._moving | (~self._equal & (values < -STILL * self._sizes))
        self._limiting[0] = False

    def _binding(self, scaled: Array) -> Array:
        return self._limiting & (self._equal | (scaled > -_ON))

    def _onto_limits(self, step: Array, gap: float) -> Array:
        """SLSQP leaves a limit a tolerance away, but followers are tied only exactly on it."""
        step = np.where(
            step < self._low + _SNAP, self._low, np.where(step > self._high - _SNAP, self._high, step)
        )
        if self._place(step) is None:
            return self._path[-1]
        binding, free = (
            self._binding(self._values(step) / self._scales),
            (step > self._low) & (step < self._high),
        )

        def errors(at: Array) -> Array:
            return (self._values(at) / self._scales + gap * ~self._equal)[binding]

        for _ in range(_FEW_STEPS * binding.any()):
            if (before := np.abs(errors(step)).max()) < np.finfo(float).eps:
                break
            slopes = (self._slopes(step) / self._scales[:, None])[binding] * free
            moved = np.clip(step - np.linalg.lstsq(slopes, errors(step), rcond=_SNAP)[0], self._low, self._high)
            if self._place(moved) is None or not np.abs(errors(moved)).max() < before:
                break
            step = moved
        return step

    def _end(self, step: Array) -> End:
        values, place = self._values(step), self._place(step)
        assert place
        excess = (np.where(self._equal, np.abs(values), values) / self._sizes)[1:]
        return End(self._chart.genes(step), place, excess[excess > 10 * RULE].sum(), values[0])

    def _accepted(self, step: Array) -> Array:
        """SLSQP asks for slopes only where it has moved to.

        At a kink it would go on with steps of no length.
        """
        if self._place(step) is None:
            raise Stop
        if (step != self._path[-1]).any():
            self._path.append(step.copy())
        if len(self._path) > 3 and np.ptp(self._path[-3:], axis=0).max() < _STALLED:
            raise Stop
        return step

    def _place(self, step: Array) -> "Place | None":
        """SLSQP asks about each point several times."""
        if (key := step.tobytes()) not in self._places:
            place = self._solve(step) if np.isfinite(step).all() else None
            defined = place and np.isfinite(self._outcomes(place.design[None], place.state[None])[0]).all()
            self._places[key] = place if defined else None
        return self._places[key]

    def _solve(self, step: Array) -> "Place | None":
        self._fitness.spend()
        known, place, slopes = self._last
        design, moves = self._chart.design(step), step[self._chart.count :]
        # The tangent is the better start nearby, but can leave the domain of a logarithm.
        found = slopes is not None and self.region.follow(design, place.state + slopes @ (step - known), moves)
        return found or self.region.follow(design, place.state, moves)

    def _values(self, step: Array) -> Array:
        place = self._place(step) or self._last[1]
        own = self._outcomes(place.design[None], place.state[None])[0][0][: self._outcomes.rules.stop]
        return np.concatenate(
            [own, -self._fitness.space.room(place.design[None])[0], place.untied, -self.region.margins(place)]
        )

    def _slopes(self, step: Array) -> Array:
        if (place := self._place(step)) is None:
            step, place = self._last[:2]
        if (key := step.tobytes()) not in self._slopes_at:
            moves = self._chart.slopes(step)
            found = self.region.sensitivity(place, moves)
            moves = np.hstack([moves, np.zeros((len(moves), len(place.untied)))])
            own = self._outcomes.jacobian(place.design, place.state).times(np.vstack([found.state, moves]))
            boundaries = -found.margins
            parts = [
                own[: self._outcomes.rules.stop],
                -self._fitness.space.room_slopes @ moves,
                found.untied,
                boundaries,
            ]
            self._slopes_at[key] = or_zero(np.vstack(parts))
            self._last = step.copy(), place, found.state
        return self._slopes_at[key]
