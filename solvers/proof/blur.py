"""How much the lower level's rows and slopes change when a point changes in its last digits.

They are measured, not derived: a curvature such as that of y log y near 0 would allow anything.
"""

import functools
from dataclasses import dataclass

import numpy as np

from hovtcs.solvers.backends.compiled import Array
from hovtcs.solvers.backends.sparse import Sparse
from hovtcs.solvers.symbolic.levels import Levels

_PROBES = 6


@dataclass(frozen=True)
class Blur:
    rows: Array
    slopes_down: Array
    slopes_up: Array
    jacobian: Sparse


def blur_around(levels: Levels, design: Array, point: Array, leeway: Array, design_share: float) -> Blur:
    """The largest changes among probes within `leeway` of the point. An undefined probe allows nothing."""
    moves = _moves(len(point) + len(design))
    points = np.clip(point + moves[:, : len(point)] * leeway, levels.lower, levels.upper)
    designs = design * (1 + design_share * moves[:, len(point) :])
    slopes, rows, entries = (
        np.where(np.isfinite(changes := values - values[0]), changes, 0.0)
        for values in levels.first_order(designs, points)[1:]
    )
    return Blur(
        np.abs(rows).max(axis=0),
        -slopes.min(axis=0),
        slopes.max(axis=0),
        levels.pattern.filled(np.abs(entries).max(axis=0)),
    )


@functools.lru_cache(maxsize=8)
def _moves(count: int) -> Array:
    """No move; then all one way and mixed ways, each with its opposite. Uneven, so as not to cancel."""
    rng = np.random.default_rng(0)
    moves = rng.uniform(0.5, 1, (_PROBES, count))
    moves[1:] *= rng.choice([-1, 1], (_PROBES - 1, count))
    return np.vstack([np.zeros(count), moves, -moves])
