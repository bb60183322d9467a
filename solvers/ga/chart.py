"""The coordinates of a local search: some of the genes, then the leader's continuous helpers."""

import numpy as np

from hovtcs.solvers.backends.compiled import Array
from hovtcs.solvers.follower.piece import Place
from hovtcs.solvers.follower.responder import Follower
from hovtcs.solvers.search.fitness import Fitness


class Chart:
    """A step of 0 is at `genes`, and a step of 1 moves a gene by its `unit`, or a helper by its size."""

    def __init__(self, fitness: Fitness, genes: Array, origin: Place, free: Array, unit: Array | float) -> None:
        assert isinstance(fitness.follower, Follower)
        self._space = space = fitness.space
        self._genes, self._design, self._free = genes, origin.design, free
        self._loose = space.helpers & ~space.integer
        sizes = (
            fitness.follower.completion.sizes(origin.design, origin.state) if self._loose.any() else space.spans
        )
        self._here = np.append(genes[free], origin.design[self._loose])
        self._units = np.append(np.broadcast_to(unit, len(free)), sizes[self._loose])
        self.count, self.gene_count = len(self._here), len(free)
        self.low = (np.append(0.0 * free, space.lower[self._loose]) - self._here) / self._units
        self.high = (np.append(0.0 * free + 1, space.upper[self._loose]) - self._here) / self._units

    def genes(self, step: Array) -> Array:
        genes = self._genes.copy()
        genes[self._free] = np.clip(self._moved(step)[: len(self._free)], 0, 1)
        return genes

    def design(self, step: Array) -> Array:
        design = np.where(self._space.helpers, self._design, self._space.decode(self.genes(step)[None])[0])
        design[self._loose] = self._moved(step)[len(self._free) :]
        return design

    def slopes(self, step: Array) -> Array:
        """Of the design, with a column for each coordinate."""
        in_helpers = np.eye(len(self._design))[:, self._loose]
        return np.hstack([self._space.slopes(self.genes(step), self._free), in_helpers]) * self._units

    def _moved(self, step: Array) -> Array:
        return self._here + np.nan_to_num(step[: self.count]) * self._units
