"""Local refinement of chromosomes from the values of the objective and constraints alone."""

import warnings
from collections.abc import Iterator

import numpy as np

from hovtcs.solvers.adaptation import Adaptation
from hovtcs.solvers.compiled import Array
from hovtcs.solvers.fitness import Fitness
from hovtcs.solvers.follower import Response, Standing

_STEP = 1e-7
_INSIDE = 0.02
_NEAREST = 1e-4  # to a bound, before a descent steps onto it


class Refiner:
    def __init__(self, fitness: Fitness, equalities: Array, rng: np.random.Generator) -> None:
        self._fitness = fitness
        self._equalities = equalities
        self._rng = rng
        self._free = np.flatnonzero(fitness.space.levels == 0)
        self._tried: list[Array] = []

    def begin(self, first: Array) -> None:
        """Descend once from the first generation. On a smooth problem that is the answer already."""
        responses = self._fitness(first)
        self._first = first[sorted(range(len(first)), key=lambda i: responses[i].rank)]
        inner = [genes for genes in self._first if not _on_edge(genes[self._free])]
        self._descend((inner or self._first)[0])

    def finish(self) -> None:
        fitness = self._fitness
        self._quasi_newton(fitness.best_genes, 0.0, 1.0, np.full(len(self._free), 0.01))
        reserve = 0.3 * fitness.remaining
        for count, start in enumerate(self._starts()):
            # An edge is often a plateau that hides a narrow valley beside it, so it earns more starts.
            enough = max(4, min(24, 3 * len(self._free) ** 2)) if _on_edge(fitness.best_genes) else 4
            if count >= enough or fitness.remaining < reserve:
                break
            self._descend(start)
        for spread in (0.01, 0.2, 0.001, 0.3, 0.05)[: 1 if len(self._free) <= 3 else None]:
            self._adapt(spread)
            self._quasi_newton(fitness.best_genes, 0.0, 1.0, np.full(len(self._free), 0.01))

    def _starts(self) -> Iterator[Array]:
        """The best's whole-number neighbours, then by turns a good design and one of the first generation."""
        levels = self._fitness.space.levels
        for gene in np.flatnonzero(levels):
            for step in (-1, 1):
                neighbour = self._fitness.best_genes.copy()
                neighbour[gene] += step / levels[gene]
                if 0 <= neighbour[gene] <= 1:
                    yield neighbour
        ranked = (genes for genes, _ in sorted(self._fitness.seen.values(), key=lambda seen: seen[1].rank))
        apart = np.where(levels > 0, 1 / np.maximum(levels, 1), 0.25)
        for plain in self._first:
            for genes in ranked:
                if all((np.abs(genes - tried) >= apart).any() for tried in self._tried):
                    yield genes
                    break
            yield plain

    def _descend(self, start: Array) -> None:
        """Approach any bound tenfold at a time, so as not to leap past an optimum just inside it."""
        self._tried.append(start)
        genes = start.copy()
        genes[self._free] = np.clip(genes[self._free], _INSIDE, 1 - _INSIDE)
        if not self._fitness(genes[None])[0].has_equilibrium:
            self._quasi_newton(start, 0.0, 1.0, np.full(len(self._free), 0.1))
            return
        for _ in range(6):
            here = genes[self._free]
            low, high = np.maximum(here / 10, _NEAREST), np.minimum(1 - (1 - here) / 10, 1 - _NEAREST)
            genes = self._quasi_newton(genes, low, high, np.minimum(here, 1 - here))
            here = genes[self._free]
            arrived = np.minimum(here, 1 - here) < 1.01 * _NEAREST
            if (arrived | ((here > 1.01 * low) & (1 - here > 1.01 * (1 - high)))).all():
                break
        if arrived.any():
            genes[self._free] = np.where(arrived, np.round(here), here)
            self._quasi_newton(genes, 0.0, 1.0, np.full(len(self._free), 0.01))

    def _quasi_newton(self, start: Array, low: Array | float, high: Array | float, unit: Array) -> Array:
        """SLSQP on finite differences, in steps of about `unit`. Returns the best genes that it met."""
        from scipy.optimize import Bounds, minimize

        model = _Differences(self._fitness, start, self._free, unit)
        origin = np.zeros(len(unit))
        if not len(unit) or not model.best.has_equilibrium:
            return start.copy()
        values, sizes = model.values(origin), np.abs(model.slopes(origin)).max(axis=1)
        moving = sizes > 1e-8 * np.abs(values)
        if not (moving[0] or model.best.standing == Standing.BREAKS_UPPER):
            return start.copy()
        sizes = np.where(moving, sizes, np.abs(values) + 1.0) * 3
        equal = np.zeros(len(values), dtype=bool)
        equal[1 : 1 + len(self._equalities)] = self._equalities
        # Aim just inside each inequality, so that rounding does not leave the answer outside.
        shift = np.where(equal, 0.0, 1e-10)
        limits = [
            {
                "type": kind,
                "fun": lambda t, rows=rows: -(model.values(t) / sizes + shift)[rows],
                "jac": lambda t, rows=rows: -(model.slopes(t) / sizes[:, None])[rows],
            }
            for kind, wanted in (("eq", equal), ("ineq", ~equal))
            for rows in [np.flatnonzero((wanted & moving)[1:]) + 1]
            if len(rows)
        ]
        with warnings.catch_warnings(action="ignore"):
            minimize(
                lambda t: (model.values(t)[0] - values[0]) / sizes[0] if model.defined(t) else 1e6,
                origin,
                jac=lambda t: model.slopes(t)[0] / sizes[0],
                method="SLSQP",
                bounds=Bounds((low - start[self._free]) / unit, (high - start[self._free]) / unit),
                constraints=limits,
                options={
                    "ftol": np.clip(1e-12 * abs(values[0]) / sizes[0], 1e-12, 1e-6),
                    "maxiter": 20 + 5 * len(unit),
                },
                callback=model.stop_if_stalled,
            )
        return model.best_genes

    def _adapt(self, spread: float) -> None:
        """CMA-ES around the best, for the kinks and cliffs where a follower's constraint starts to bind."""
        count = len(self._free)
        if not count:
            return
        start = self._fitness.best_genes
        size = 4 * (2 + count // 3)
        search = Adaptation(start[self._free], spread, size, self._rng)
        for _ in range(1000 + 100 * count):
            drawn = search.draw()
            genes = np.tile(start, (size, 1))
            genes[:, self._free] = np.clip(drawn, 0, 1)
            responses = self._fitness(genes)
            beyond = np.abs(drawn - genes[:, self._free]).sum(axis=1)
            order = sorted(range(size), key=lambda i: (*responses[i].rank, beyond[i]))
            search.learn(order)
            best, median = responses[order[0]].rank, responses[order[size // 2]].rank
            flat = best[0] == median[0] and median[1] - best[1] <= 1e-9 * abs(best[1]) + 1e-14
            if flat or np.ptp(drawn, axis=0).max() < 1e-11:
                return


class _Differences:
    """The objective and all constraints (≤ 0) around `start`, with their finite differences."""

    def __init__(self, fitness: Fitness, start: Array, free: Array, unit: Array) -> None:
        self._fitness, self._start, self._free, self._unit = fitness, start, free, unit
        self.best, self.best_genes = fitness(start[None])[0], start.copy()
        self._last = self._stack(self.best) if self.best.has_equilibrium else np.empty(0)
        self._recent: list[Array] = []

    def defined(self, step: Array) -> bool:
        return self._respond(step[None])[0].has_equilibrium

    def values(self, step: Array) -> Array:
        response = self._respond(step[None])[0]
        if response.has_equilibrium:
            self._last = self._stack(response)
        return self._last

    def slopes(self, step: Array) -> Array:
        here = self.values(step)
        slopes = np.zeros((len(here), len(step)))
        genes = self._genes(step[None])[0, self._free]
        # On a bound only the sign matters, and designs a hair inside an edge are the hardest to solve.
        least = np.where(np.minimum(genes, 1 - genes) < 1e-9, _NEAREST, 1e-10)
        widths = np.maximum(_STEP, least / self._unit) * np.where(genes > 0.5, -1, 1)
        pending = list(range(len(step))) if self.defined(step) else []
        for side in (1, -1):
            inside = np.abs(self._start[self._free] + (step + side * widths) * self._unit - 0.5) <= 0.5
            asked = [gene for gene in pending if inside[gene]]
            for gene, response in zip(asked, self._respond(step + side * np.diag(widths)[asked]), strict=True):
                if response.has_equilibrium:
                    slopes[:, gene] = (self._stack(response) - here) / (side * widths[gene])
                    pending.remove(gene)
        return slopes

    def stop_if_stalled(self, step: Array) -> None:
        """At a kink or a cliff SLSQP would spend its iterations on steps of no length."""
        self._recent.append(step.copy())
        if not self.defined(step) or (len(self._recent) > 2 and np.ptp(self._recent[-3:], axis=0).max() < 1e-6):
            raise StopIteration

    def _stack(self, response: Response) -> Array:
        room = self._fitness.space.room(response.design[None])[0]
        return np.concatenate([[response.objective], response.upper_rows, -room])

    def _genes(self, steps: Array) -> Array:
        genes = np.tile(self._start, (len(steps), 1))
        genes[:, self._free] = np.clip(genes[:, self._free] + np.nan_to_num(steps) * self._unit, 0, 1)
        return genes

    def _respond(self, steps: Array) -> list[Response]:
        if not len(steps):
            return []
        genes = self._genes(steps)
        responses = self._fitness(genes)
        for row, response in zip(genes, responses, strict=True):
            if response.rank < self.best.rank:
                self.best, self.best_genes = response, row
        return responses


def _on_edge(genes: Array) -> bool:
    return bool((np.minimum(genes, 1 - genes) < 1e-9).any())
