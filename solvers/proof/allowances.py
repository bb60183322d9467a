"""How far the lower level's rows and slopes can fall and rise when a point changes in its last digits.

They are measured, not derived: beside a pole, a slope would allow anything.
"""

import functools
from dataclasses import dataclass

import numpy as np

from hovtcs.solvers.backends.compiled import Array, or_zero
from hovtcs.solvers.backends.sparse import Sparse
from hovtcs.solvers.symbolic.levels import Levels, Tangent
from hovtcs.solvers.tolerances import DESIGN_SHARE, UNDERFLOW

_PROBES = 6


@dataclass(frozen=True)
class Allowances:
    """`rows` and `slopes` each hold the falls, then the rises."""

    rows: Array
    slopes: Array
    jacobian: Sparse


def allowances_at(
    levels: Levels, design: Array, point: Array, tangent: Tangent, hessian: Sparse, share: float
) -> Allowances:
    """The largest changes among probes that move each number by up to a `share` of itself."""
    moves = share * _moves(len(point) + len(design))
    wanted = point * (1 + moves[:, : len(point)])
    points = np.clip(wanted, np.minimum(levels.box[0], point), np.maximum(levels.box[1], point))
    designs = design * (1 + DESIGN_SHARE * moves[:, len(point) :])
    slopes, rows, entries = map(_changes, levels.first_order(designs, points)[1:])
    # A bound is data, and has its rounding on the side where no probe can go.
    rounding = DESIGN_SHARE * share * np.abs(point) * (points != wanted).any(axis=0)
    return Allowances(
        rows + or_zero(abs(tangent.jacobian) @ rounding) + UNDERFLOW,
        slopes + or_zero(abs(hessian) @ rounding) + UNDERFLOW,
        levels.pattern.filled(entries.max(axis=0)),
    )


def excess(values: Array, allowances: Array) -> Array:
    """Each value over the allowance that could take it to 0."""
    return values / np.where(values > 0, allowances[0], allowances[1])


def _changes(values: Array) -> Array:
    """Opposite probes that change a value the same way have met a pole or a hump, so the lesser counts."""
    there, back = or_zero(values[1:] - values[0]).reshape(2, _PROBES, -1)
    lesser = np.where(np.abs(there) < np.abs(back), there, back)
    changes = np.where(np.sign(there) == np.sign(back), lesser, [there, back])
    return np.maximum([-changes.min(axis=(0, 1)), changes.max(axis=(0, 1))], 0)


@functools.lru_cache(maxsize=8)
def _moves(count: int) -> Array:
    """No move; then all one way and mixed ways; then the opposite of each. Uneven, so as not to cancel."""
    rng = np.random.default_rng(0)
    moves = rng.uniform(0.5, 1, (_PROBES, count))
    moves[1:] *= rng.choice([-1, 1], (_PROBES - 1, count))
    return np.vstack([np.zeros(count), moves, -moves])
