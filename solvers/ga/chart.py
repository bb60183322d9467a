"""The coordinates of a local search: some of the genes, then the leader's continuous auxiliary variables."""

import numpy as np

from hovtcs.solvers.backends.compiled import Array, or_zero
from hovtcs.solvers.search.fitness import Fitness


class Chart:
    """A step of 0 is at `genes`, and one of 1 moves a gene by its `unit`, or an auxiliary by its size."""

    def __init__(
        self, fitness: Fitness, genes: Array, design: Array, state: Array, free: Array, unit: Array | float
    ) -> None:
        self._space = space = fitness.space
        self._genes, self._design, self._free = genes, design, free
        self._loose = space.auxiliary & ~space.integer
        regions = fitness.follower.regions
        sizes = regions.auxiliary_sizes(design, state) if regions and self._loose.any() else space.spans
        self._here = np.append(genes[free], design[self._loose])
        self._units = np.append(np.broadcast_to(unit, len(free)), sizes[self._loose])
        self.count, self.gene_count = len(self._here), len(free)
        self.low = (np.append(0.0 * free, space.lower[self._loose]) - self._here) / self._units
        self.high = (np.append(0.0 * free + 1, space.upper[self._loose]) - self._here) / self._units

    def genes(self, step: Array) -> Array:
        genes = self._genes.copy()
        genes[self._free] = self._moved(step)[: len(self._free)].clip(0, 1)
        return genes

    def design(self, step: Array) -> Array:
        design = np.where(self._space.auxiliary, self._design, self._space.decode(self.genes(step)[None])[0])
        design[self._loose] = self._moved(step)[len(self._free) :]
        return design

    def slopes(self, step: Array) -> Array:
        """Of the design, with a column for each coordinate."""
        in_helpers = np.eye(len(self._design))[:, self._loose]
        return np.hstack([self._space.slopes(self.genes(step), self._free), in_helpers]) * self._units

    def _moved(self, step: Array) -> Array:
        return self._here + or_zero(step[: self.count]) * self._units
