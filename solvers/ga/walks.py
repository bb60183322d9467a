"""Walks from piece to piece of the design space. On a piece, the same limits of the follower bind."""

from collections.abc import Iterator

import numpy as np

from hovtcs.solvers.backends.compiled import Array
from hovtcs.solvers.follower.newton import active_sides
from hovtcs.solvers.follower.newton_systems import LARGEST_DENSE
from hovtcs.solvers.follower.piece import Piece, Place
from hovtcs.solvers.follower.responder import Follower
from hovtcs.solvers.follower.response import Response, Standing
from hovtcs.solvers.ga.descent import Descent, End, FreeDescent
from hovtcs.solvers.search.fitness import Fitness
from hovtcs.solvers.tolerances import SAME_ANSWER

_MOST_TRIED = 6  # borders of one piece that are crossed singly
_UNIT = 0.3
_MOST_BOXES = 60
_BESIDE = 1e-6  # of a gene's range
_BORDER_STEPS = 8


class Walks:
    def __init__(self, fitness: Fitness) -> None:
        assert isinstance(fitness.follower, Follower)
        self._fitness, self._conditions = fitness, fitness.follower.conditions
        self.is_linear = fitness.follower.levels.is_linear
        self.is_finely_cut = self._conditions.size > LARGEST_DENSE and not self.is_linear
        self._free = np.flatnonzero(fitness.space.levels == 0)
        self._ends: dict[bytes, End] = {}

    def pieces(self, responses: list[Response]) -> Iterator[tuple[int, bytes]]:
        """The places of as many responses as can be afforded, each with a name for its piece."""
        places = range(0, len(responses), 1 + len(responses) * self._conditions.size // 200_000)
        designs, states = (
            np.array([getattr(responses[i], key) for i in places]) for key in ("design", "state")
        )
        sides = active_sides(self._conditions, self._conditions.linearise(designs, states))
        return zip(places, (each.tobytes() for each in sides), strict=True)

    def descend(self, start: Array) -> Response:
        return self.downhill(self.freely(start) if self.is_finely_cut else start)

    def freely(self, start: Array) -> Array:
        """Downhill without regard to borders, until a kink stops it."""
        (response,) = self._fitness(start[None])
        if not response.has_equilibrium:
            return start
        piece = Piece(self._conditions, response.design, response.state, ties=False)
        return FreeDescent(self._fitness, start, piece, self._free, _UNIT).run().genes

    def downhill(self, start: Array) -> Response:
        """Solve the piece that `start` is on, then those across the borders that stopped it, while
        they are better.
        """
        fitness = self._fitness
        (best,) = fitness(start[None])
        if not best.has_equilibrium:
            return best
        waiting: list[tuple[Array, Array, Array, Array | None]] = [(start, best.design, best.state, None)]
        leader, tried = None, set()
        while waiting:
            genes, design, state, sides = waiting.pop(0)
            piece = Piece(self._conditions, design, state, sides)
            if (name := self._name(piece.sides, genes)) in tried:
                continue
            tried.add(name)
            descent, end = self._solved(genes, piece)
            if leader is not None and not self._beats(end, leader):
                continue
            best = min(best, self._responded(descent, end), key=lambda each: each.rank)
            if name in self._ends and not self._beats(end, self._ends[name]):
                break
            leader = self._ends[name] = end
            borders = descent.blocking()
            crossings = [borders] * (len(borders) > 1) + [
                borders[[i]] for i in range(min(len(borders), _MOST_TRIED))
            ]
            waiting = [(end.genes, end.place.design, end.place.state, piece.beyond(each)) for each in crossings]
        return best

    def along(self, start: Array, gene: int, direction: int, most: int) -> None:
        """Respond exactly on each border along one gene.

        Followers are tied there, which can beat both sides.
        """
        genes, sides, real = start.copy(), None, np.empty(0, dtype=bool)
        for _ in range(most):
            genes[gene] += direction * _BESIDE
            if not 0 < genes[gene] < 1:
                return
            (response,) = self._fitness(genes[None])
            if not response.has_equilibrium:
                return
            piece = Piece(self._conditions, response.design, response.state, ties=False)
            # Where the response is not unique, a border can give way without any change of piece.
            if sides is None or (piece.sides != sides).any():
                sides, real = piece.sides, np.ones(len(piece.margins(piece.origin)), dtype=bool)
            if (border := self._border(genes, gene, direction, piece, real)) is None:
                return
            genes, real[border[1]] = border[0], False
            self._fitness(genes[None])

    def _solved(self, genes: Array, piece: Piece) -> tuple[Descent, End]:
        """SLSQP may lose its way where a piece folds over and ends. It is then led there in shrinking boxes."""
        descent = Descent(self._fitness, genes, piece, self._free, _UNIT)
        end, radius = descent.run(), _UNIT / 8
        for _ in range(_MOST_BOXES if end.violation and descent.met_a_void else 0):
            boxed = Descent(self._fitness, genes, piece, self._free, radius)
            if self._beats(reached := boxed.run(boxed=True), end):
                descent, end, genes = boxed, reached, reached.genes
                piece = Piece(self._conditions, end.place.design, end.place.state, piece.sides)
            elif boxed.met_a_void or (reached.violation and not end.violation):
                radius /= 4
            else:
                break
        return descent, end

    def _border(
        self, start: Array, gene: int, direction: int, piece: Piece, real: Array
    ) -> tuple[Array, Array] | None:
        """The genes at the first of the `real` borders, or at the gene's end, and the borders that
        are met there.
        """
        space, genes, place = self._fitness.space, start.copy(), piece.origin
        near, far = start[gene], (1 + direction) / 2
        for _ in range(_BORDER_STEPS):
            slopes = direction * piece.sensitivity(place, space.slopes(genes, np.array([gene]))).margins[:, 0]
            margins, falling = piece.margins(place), real & (slopes < -1e-10)
            steps = np.where(falling, margins / -slopes, np.inf)
            step = steps.min(initial=np.inf)
            aim = np.clip(genes[gene] + direction * step, min(near, far), max(near, far))
            if abs(aim - genes[gene]) <= 1e-15:
                return genes, steps < _BESIDE
            here, genes[gene] = genes[gene], aim
            if (moved := self._followed(piece, place, genes)) is None:
                far, genes[gene] = (here + aim) / 2, here
            else:
                place = moved
        return (genes, steps < _BESIDE) if abs(step) < _BESIDE else None

    def _followed(self, piece: Piece, place: Place, genes: Array) -> Place | None:
        self._fitness.spend()
        return piece.follow(self._fitness.space.decode(genes[None])[0], place.state, np.empty(0))

    def _responded(self, descent: Descent, end: End) -> Response:
        """Only the follower's true response counts."""
        fitness = self._fitness
        (found,) = fitness(end.genes[None])
        promised = Response(found.design, Standing.FEASIBLE, objective=end.objective)
        if end.violation or fitness.follower.no_worse(found, promised, SAME_ANSWER):
            return found
        return min([found, *fitness(descent.fallbacks())], key=lambda each: each.rank)

    def _beats(self, end: End, other: End) -> bool:
        if end.violation or other.violation:
            return end.violation < 0.99 * other.violation
        return end.objective < other.objective - 0.1 * SAME_ANSWER * self._fitness.follower.size_of(
            other.objective
        )

    def _name(self, sides: Array, genes: Array) -> bytes:
        return sides.tobytes() + np.floor(genes * self._fitness.space.levels).tobytes()
