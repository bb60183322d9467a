"""One local descent from function values alone: SLSQP on finite differences of the follower's responses."""

import numpy as np

from hovtcs.solvers.backends.compiled import Array
from hovtcs.solvers.backends.scipy_parts import Stop, slsqp
from hovtcs.solvers.follower.response import Response, Standing
from hovtcs.solvers.search.fitness import Fitness

NEAREST = 1e-4  # designs any nearer to an edge are the hardest to solve
_STEP = 1e-7
_INSIDE_RULE = 1e-10  # so that rounding does not leave the answer outside an inequality
_INSIDE_PIECE = 1e-6  # so that the differences do not reach into the next piece


class Descent:
    """Moves the `free` genes of `start` in steps of about `unit`, and keeps the `best` that it meets.

    The objective has a kink or a cliff wherever one of the follower's constraints starts or stops binding.
    With `one_piece` those places are constraints too, so that what is left is smooth.
    """

    def __init__(
        self, fitness: Fitness, start: Array, free: Array, unit: Array | float, one_piece: bool = False
    ) -> None:
        self._fitness, self._start, self._free = fitness, start.copy(), free
        self._unit = np.broadcast_to(unit, len(free))
        self.best, self.best_genes = fitness(start[None])[0], start.copy()
        self.piece = fitness.piece(self.best) if one_piece else np.empty(0)
        self._last = self._stack(self.best) if self.best.has_equilibrium else np.empty(0)
        self._path = [np.zeros(len(free))]
        self._asked = self._path[0].tobytes(), self.best

    def run(self, low: Array | float = 0.0, high: Array | float = 1.0) -> Array:
        """The best genes met between `low` and `high`."""
        if not len(self._free) or not self.best.has_equilibrium:
            return self.best_genes
        origin = self._path[0]
        values, sizes = self._values(origin), np.abs(self._slopes(origin)).max(axis=1)
        moving = sizes > 1e-8 * np.abs(values)
        if not (moving[0] or self.best.standing == Standing.BREAKS_UPPER):
            return self.best_genes
        sizes = np.where(moving, sizes, np.abs(values) + 1.0) * 3
        equal = np.zeros(len(values), dtype=bool)
        equal[1 : 1 + len(self._fitness.equalities)] = self._fitness.equalities
        inside = np.where(equal, 0.0, _INSIDE_RULE)
        inside[len(inside) - len(self.piece) :] = _INSIDE_PIECE
        inside[0], moving[0], here = -values[0] / sizes[0], False, self._start[self._free]

        def scaled(step: Array) -> Array:
            found = self._values(step) / sizes + inside
            found[0] = found[0] if self._defined(step) else 1e6
            return found

        slsqp(
            scaled,
            lambda step: self._slopes(step) / sizes[:, None],
            origin,
            ((low - here) / self._unit, (high - here) / self._unit),
            np.flatnonzero(moving & equal),
            np.flatnonzero(moving & ~equal),
            tolerance=np.clip(1e-12 * abs(values[0]) / sizes[0], 1e-12, 1e-6),
            steps=20 + 5 * len(origin),
            watch=self._stop_if_stalled,
        )
        return self.best_genes

    def exits(self) -> Array:
        """After a run on one piece: step up to the borders that stopped it, and give genes beyond each."""
        end = self._path[-1]
        if not (len(self.piece) and len(self._free)):
            return np.empty((0, len(self._start)))
        values, slopes = self._values(end)[1:], self._slopes(end)[1:]
        sizes = np.abs(slopes).max(axis=1)
        near = np.flatnonzero((sizes > 0) & (values > -10 * _INSIDE_PIECE * sizes))
        values, slopes = values[near] / sizes[near], slopes[near] / sizes[near, None]
        genes = self._genes(end[None])[0, self._free]
        inverse = np.linalg.pinv(slopes * (np.minimum(genes, 1 - genes) > 1e-9), rcond=1e-6)
        self._respond(end + np.array([inverse @ (-gap - values) for gap in (1e-9, 1e-12)]))
        borders = near >= len(sizes) - len(self.piece)
        return self._genes(end + 1e-3 * inverse.T[borders])

    def _defined(self, step: Array) -> bool:
        return self._at(step).has_equilibrium

    def _at(self, step: Array) -> Response:
        """SLSQP asks about each point several times."""
        if step.tobytes() != self._asked[0]:
            self._asked = step.tobytes(), self._respond(step[None])[0]
        return self._asked[1]

    def _values(self, step: Array) -> Array:
        """The objective, then all that must stay at or below 0."""
        response = self._at(step)
        if response.has_equilibrium:
            self._last = self._stack(response)
        return self._last

    def _slopes(self, step: Array) -> Array:
        here = self._values(step)
        slopes = np.zeros((len(here), len(step)))
        genes = self._genes(step[None])[0, self._free]
        least = np.where((np.minimum(genes, 1 - genes) < 1e-9) & (not len(self.piece)), NEAREST, 1e-10)
        widths = np.maximum(_STEP, least / self._unit) * np.where(genes > 0.5, -1, 1)
        pending = list(range(len(step))) if self._defined(step) else []
        for width in (widths, -widths):
            asked = [gene for gene in pending if 0 <= genes[gene] + width[gene] * self._unit[gene] <= 1]
            for gene, response in zip(asked, self._respond(step + np.diag(width)[asked]), strict=True):
                if response.has_equilibrium:
                    slopes[:, gene] = (self._stack(response) - here) / width[gene]
                    pending.remove(gene)
        return slopes

    def _stop_if_stalled(self, step: Array) -> None:
        """At a kink or a cliff SLSQP would spend its iterations on steps of no length."""
        if not self._defined(step):
            raise Stop
        self._path.append(step.copy())
        if len(self._path) > 3 and np.ptp(self._path[-3:], axis=0).max() < 1e-6:
            raise Stop

    def _stack(self, response: Response) -> Array:
        room = self._fitness.space.room(response.design[None])[0]
        borders = -self.piece * self._fitness.margins(response) if len(self.piece) else self.piece
        return np.concatenate([[response.objective], response.upper_rows, -room, borders])

    def _genes(self, steps: Array) -> Array:
        genes = np.tile(self._start, (len(steps), 1))
        genes[:, self._free] = np.clip(genes[:, self._free] + np.nan_to_num(steps) * self._unit, 0, 1)
        return genes

    def _respond(self, steps: Array) -> list[Response]:
        genes = self._genes(steps)
        responses = self._fitness(genes)
        for row, response in zip(genes, responses, strict=True):
            if response.rank < self.best.rank:
                self.best, self.best_genes = response, row
        return responses
