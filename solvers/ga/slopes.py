"""Descents for a follower with columns, whose pieces are far too many and too small to walk one by one."""

from collections.abc import Iterator

import numpy as np

from hovtcs.solvers.backends.compiled import Array
from hovtcs.solvers.backends.scipy_parts import Stop, slsqp
from hovtcs.solvers.columns.responder import ColumnFollower
from hovtcs.solvers.follower.response import Response
from hovtcs.solvers.search.fitness import Fitness
from hovtcs.solvers.search.hops import hop
from hovtcs.solvers.tolerances import SAME_ANSWER

_UNIT = 0.15  # of a gene's range: the length of a first step
_MOST_NEIGHBOURS = 20
_UNDEFINED = 1e3
_PATIENCE = 4  # steps that gain nothing, as at a kink


class Slopes:
    """What `Walks` is for other followers: SLSQP on true responses, with gradients from their sensitivity."""

    is_finely_cut = True

    def __init__(self, fitness: Fitness, follower: ColumnFollower) -> None:
        self._fitness, self._follower = fitness, follower
        self._free = np.flatnonzero(fitness.space.levels == 0)

    def pieces(self, responses: list[Response]) -> Iterator[tuple[int, bytes]]:
        """Where no price is paid all is flat. A design that breaks a rule leads to that rule's edge."""
        return enumerate(bytes([each.standing, self._follower.prices(each) > 0]) for each in responses)

    def hop(self) -> None:
        def from_beside(place: int, distance: float) -> Response | None:
            start, gene = self._fitness.best_genes.copy(), self._free[place]
            start[gene] = np.clip(start[gene] + distance, 0, 1)
            moved = abs(start[gene] - self._fitness.best_genes[gene])
            return self.descend(start, min(moved / 3, _UNIT)) if moved > min(abs(distance) / 2, 0.01) else None

        fitness, before = self._fitness, None
        while before is None or fitness.improves_on(before):
            hop(self._follower, lambda: fitness.best, len(self._free), from_beside)
            # A whole-number neighbour may be better only once the other genes have followed it.
            before = fitness.best
            for neighbour in (
                fitness.space.neighbours(fitness.best_genes)[:_MOST_NEIGHBOURS] if len(self._free) else ()
            ):
                self.descend(neighbour)

    def descend(self, start: Array, unit: float = _UNIT) -> Response:
        fitness, space, free = self._fitness, self._fitness.space, self._free
        met, gains = fitness(start[None]), [np.inf]

        def genes(step: Array) -> Array:
            moved = start.copy()
            moved[free] = np.clip(start[free] + unit * np.nan_to_num(step), 0, 1)
            return moved

        def values(step: Array) -> Array:
            met.append(response := fitness(genes(step)[None])[0])
            room = -space.room(response.design[None])[0]
            if not response.has_equilibrium:
                return np.concatenate([[_UNDEFINED * scales[0]], met[0].upper_rows, room]) / scales
            return np.concatenate([[response.objective - met[0].objective], response.upper_rows, room]) / scales

        def slopes(step: Array) -> Array:
            (response,) = fitness(genes(step)[None])
            moves = space.slopes(genes(step), free) * unit
            gains.append(response.objective)
            still = len(gains) > _PATIENCE + 2 and np.ptp(gains[-_PATIENCE:]) <= 0.01 * SAME_ANSWER * abs(
                gains[-1]
            )
            if not response.has_equilibrium or still:
                raise Stop
            try:
                return (
                    np.vstack([self._follower.slopes(response, moves), -space.room_slopes @ moves])
                    / scales[:, None]
                )
            except np.linalg.LinAlgError:
                raise Stop from None

        origin, scales = np.zeros(len(free)), np.ones(1)
        try:
            steepest = np.abs(slopes(origin)).max(axis=1)
        except Stop:
            return met[0]
        size = self._follower.size_of(met[0].objective)
        if not np.isfinite(steepest).all() or (steepest[0] <= 1e-10 * size and not met[0].violation):
            return met[0]
        scales = np.where(steepest > 0, steepest, 1.0)
        scales[0] = max(steepest[0], 1e-10 * size)
        equal = np.zeros(len(scales), dtype=bool)
        equal[: len(self._follower.outcomes.equality)] = self._follower.outcomes.equality
        limits = np.flatnonzero(steepest[1:] > 0) + 1
        bounds = -start[free] / unit, (1 - start[free]) / unit
        tolerance = 1e-3 * SAME_ANSWER * size / scales[0]
        slsqp(
            values,
            slopes,
            origin,
            bounds,
            limits[equal[limits]],
            limits[~equal[limits]],
            min(tolerance, 1e-8),
            20 + 5 * len(free),
        )
        return min(met, key=lambda each: each.rank)
