"""The refinement that `ga` adds to its generations. It needs no derivatives of the formulation."""

import contextlib
import itertools
from collections.abc import Iterator

import numpy as np

from hovtcs.solvers.backends.compiled import Array
from hovtcs.solvers.follower.response import Response, Standing
from hovtcs.solvers.ga.cma_es import Adaptation
from hovtcs.solvers.ga.descent import NEAREST, Descent
from hovtcs.solvers.search.fitness import Fitness, OutOfBudget
from hovtcs.solvers.tolerances import TIE

_INSIDE = 0.02
_SCAN_POINTS = 32
_MOST_JUMPS = 4


class Refiner:
    def __init__(self, fitness: Fitness, rng: np.random.Generator) -> None:
        self._fitness = fitness
        self._rng = rng
        self._free = np.flatnonzero(fitness.space.levels == 0)
        self._tried: list[Array] = []
        self._ends: list[Response] = []
        self._pieces: set[bytes] = set()

    def begin(self, first: Array) -> None:
        """Descend once from the first generation. On a smooth problem that is the answer already."""
        ranked = self._ranked(first)
        self._descend(next((genes for genes in ranked if _is_inside(genes[self._free])), ranked[0]))

    def finish(self) -> None:
        fitness, count = self._fitness, len(self._free)
        self._walk(fitness.best_genes)
        Descent(fitness, fitness.best_genes, self._free, 0.01).run()
        self._scan()
        self._scan_edges()
        reserve = (0.15 if count <= 3 else 0.6) * fitness.remaining
        for number, start in enumerate(self._starts()):
            # An edge is often a plateau that hides a narrow valley beside it, so it earns more starts.
            enough = max(4, min(24, 3 * count**2)) if _on_edge(fitness.best_genes) else 4
            if number >= enough or fitness.remaining < reserve:
                break
            self._descend(start)
        # With few genes, a value that two descents reach from different starts is exact already.
        if count <= 3 and sum(not _clearly_better(fitness.best, end) for end in self._ends) >= 2:
            return
        for spread in (0.01, 0.2, 0.3, 0.05)[: 1 if count <= 3 else None]:
            self._scan()
            self._adapt(spread)
            Descent(fitness, fitness.best_genes, self._free, 0.01).run()

    def least_priced(self) -> Response:
        """Of the designs as good as the best, that with the lowest prices: a free scale ends on its bound."""
        fitness, best = self._fitness, self._fitness.best
        if best.standing != Standing.FEASIBLE or not fitness.prices(best):
            return best
        genes = np.tile(fitness.best_genes, (2 * len(self._free), 1))
        genes[np.arange(len(genes)), np.repeat(self._free, 2)] = np.arange(len(genes)) % 2
        with contextlib.suppress(OutOfBudget):
            fitness(genes)
        seen = [best, *(response for _, response in fitness.seen.values())]
        return min((each for each in seen if fitness.no_worse(each, fitness.best, TIE)), key=fitness.prices)

    def _ranked(self, genes: Array) -> Array:
        responses = self._fitness(genes)
        return genes[sorted(range(len(genes)), key=lambda i: responses[i].rank)]

    def _starts(self) -> Iterator[Array]:
        """The best's whole-number neighbours, then from each piece by turns a good design and any design."""
        levels = self._fitness.space.levels
        for gene in np.flatnonzero(levels):
            for step in (-1, 1):
                neighbour = self._fitness.best_genes.copy()
                neighbour[gene] += step / levels[gene]
                if 0 <= neighbour[gene] <= 1:
                    yield neighbour
        apart = np.where(levels > 0, 1 / np.maximum(levels, 1), 0.1)
        pieces: dict[bytes, list[Array]] = {}
        for genes, response in sorted(self._fitness.seen.values(), key=lambda seen: seen[1].rank):
            if response.has_equilibrium and (len(self._free) > 3 or _is_inside(genes[self._free])):
                pieces.setdefault(self._piece_name(genes, response), []).append(genes)
        for turn in range(8):
            for members in pieces.values():
                for genes in self._rng.permutation(members) if turn % 2 else members:
                    if all((np.abs(genes - tried) >= apart).any() for tried in self._tried):
                        yield genes
                        break

    def _piece_name(self, genes: Array, response: Response) -> bytes:
        return self._fitness.piece(response).tobytes() + np.floor(genes * self._fitness.space.levels).tobytes()

    def _descend(self, start: Array) -> None:
        """Keep to one piece and near bounds tenfold at a time, so as not to leap onto a plateau."""
        self._tried.append(start)
        fitness, free, genes = self._fitness, self._free, start.copy()
        genes[free] = np.clip(genes[free], _INSIDE, 1 - _INSIDE)
        # With many genes, or with cliffs about, a plain descent would stall at its first kink.
        if len(free) > 3 or fitness.tally[Standing.INFEASIBLE] > 0.2 * fitness.tally.total():
            self._walk(start)
            return
        for _ in range(6):
            here = genes[free]
            low, high = np.maximum(here / 10, NEAREST), np.minimum(1 - (1 - here) / 10, 1 - NEAREST)
            genes = Descent(fitness, genes, free, np.minimum(here, 1 - here), one_piece=True).run(low, high)
            here = genes[free]
            arrived = np.minimum(here, 1 - here) < 1.01 * NEAREST
            if (arrived | ((here > 1.01 * low) & (1 - here > 1.01 * (1 - high)))).all():
                break
        genes[free] = np.where(arrived, np.round(here), here)
        self._ends += fitness(Descent(fitness, genes, free, 0.01).run()[None])

    def _walk(self, start: Array) -> None:
        """Solve the smooth piece that `start` is on, then the pieces next to it while they are better."""
        fitness, waiting, best = self._fitness, [start], None
        while waiting:
            descent = Descent(fitness, waiting.pop(0), self._free, 0.5, one_piece=True)
            name = self._piece_name(descent.best_genes, descent.best)
            if not descent.best.has_equilibrium or (best is not None and name in self._pieces):
                continue
            self._pieces.add(name)
            descent.run()
            exits = descent.exits()
            if best is None or _clearly_better(descent.best, best):
                best, waiting = descent.best, list(self._ranked(exits))

    def _scan(self) -> None:
        """Each gene of the best over its whole range, for a better valley that lies along one axis."""
        for gene in range(self._fitness.space.gene_count):
            self._scan_line(self._fitness.best_genes, gene)

    def _scan_edges(self) -> None:
        """With two genes the edges are cheap to scan, and a tie on one shows from nowhere else."""
        if self._fitness.space.gene_count == 2:
            for gene, end in itertools.product(self._free.tolist(), (0.0, 1.0)):
                self._scan_line(np.full(2, end), gene)

    def _scan_line(self, through: Array, gene: int) -> None:
        fitness, before = self._fitness, self._fitness.best
        even = (np.arange(_SCAN_POINTS) + self._rng.random()) / _SCAN_POINTS
        values = np.append(even, fitness.space.near_zero(gene))
        genes = np.tile(through, (len(values), 1))
        genes[:, gene] = values
        responses = fitness(genes)[:_SCAN_POINTS]
        if _clearly_better(fitness.best, before):
            self._walk(fitness.best_genes)
        if gene in self._free:
            waiting = [genes[i : i + 2] for i in _jumps(responses, np.inf)]
            for ends in itertools.islice(waiting, _MOST_JUMPS):
                waiting += self._close_in_on_jump(ends, gene)

    def _close_in_on_jump(self, ends: Array, gene: int) -> list[Array]:
        """Where the objective jumps the followers are tied, and their best mix can beat both sides.

        Returns the ends of other jumps that came apart from this one on the way.
        """
        fitness, before, height, others = self._fitness, self._fitness.best, 0.0, []
        for _ in range(15):
            genes = np.linspace(ends[0], ends[1], 9)
            responses = fitness(genes)
            steps, jumps = _steps(responses), _jumps(responses, 0.0)
            if not (steps.max() > 0.7 * height or len(jumps) > 1):
                break
            others += [genes[i : i + 2] for i in jumps if i != steps.argmax()]
            height, ends = steps.max(), genes[steps.argmax() :][:2]
        if _clearly_better(fitness.best, before):
            Descent(fitness, fitness.best_genes, self._free[self._free != gene], 0.1).run()
        return others

    def _adapt(self, spread: float) -> None:
        """CMA-ES around the best, for kinks and cliffs of any shape. A walk finishes what it narrows down."""
        fitness, count = self._fitness, len(self._free)
        if not count:
            return
        start, size = fitness.best_genes, 4 * (2 + count // 3)
        search = Adaptation(start[self._free], spread, size, self._rng)
        walked, leader = False, None
        for _ in range(1000 + 100 * count):
            drawn = search.draw()
            genes = np.tile(start, (size, 1))
            genes[:, self._free] = np.clip(drawn, 0, 1)
            responses = fitness(genes)
            beyond = np.abs(drawn - genes[:, self._free]).sum(axis=1)
            order = sorted(range(size), key=lambda i: (*responses[i].rank, beyond[i]))
            search.learn(order)
            width = np.ptp(genes, axis=0).max()
            if width < 3e-3 and not walked:
                walked = True
                self._walk(genes[order[0]])
            leader = fitness.best if any(response is fitness.best for response in responses) else leader
            best, median = responses[order[0]].rank, responses[order[size // 2]].rank
            variation = median[1] - best[1] if best[0] == median[0] else np.inf
            # Once narrow, it is worth going on only while it still leads.
            settled = (
                walked and _clearly_better(fitness.best, responses[order[0]]) and fitness.best is not leader
            )
            if variation <= 1e-9 * abs(best[1]) + 1e-14 or width < (1e-6 if settled else 1e-11):
                return


def _clearly_better(response: Response, than: Response) -> bool:
    standing, value = than.rank
    return response.rank < (standing, value - 1e-8 * abs(value) - 1e-12)


def _steps(responses: list[Response]) -> Array:
    return np.abs(np.diff([response.objective for response in responses]))


def _jumps(responses: list[Response], beyond: float) -> Array:
    """Steps well above all but one of the four around them, since that one may be a jump too."""
    steps = _steps(responses)
    padded = np.pad(steps, 2, constant_values=beyond)
    around = np.sort([padded[shift : shift + len(steps)] for shift in (0, 1, 3, 4)], axis=0)
    noise = 1e-9 * np.abs([response.objective for response in responses[1:]])
    return np.flatnonzero(steps > 1.5 * around[-2] + noise)


def _is_inside(genes: Array) -> bool:
    return bool((np.minimum(genes, 1 - genes) >= _INSIDE).all())


def _on_edge(genes: Array) -> bool:
    return bool((np.minimum(genes, 1 - genes) < 1e-9).any())
