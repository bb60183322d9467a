"""Genes spread over the whole design space."""

import numpy as np

from hovtcs.solvers.backends.compiled import Array


def spread_out(rng: np.random.Generator, count: int, gene_count: int) -> Array:
    """A Latin hypercube whose outermost slices lie on the bounds."""
    slices = rng.permuted(np.tile(np.arange(count), (gene_count, 1)), axis=1).T
    genes = (slices + rng.random((count, gene_count))) / count
    return np.where(slices == 0, 0.0, np.where(slices == count - 1, 1.0, genes)) if count > 7 else genes
