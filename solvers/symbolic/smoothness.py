"""Refusing a lower level whose value or slope jumps.

A switch that joins smoothly, as Huber's loss does, may stay.
"""

import casadi as ca
import numpy as np

from hovtcs.models.inputs.errors import InputError
from hovtcs.solvers.backends.compiled import Array, Batched
from hovtcs.solvers.symbolic.levels import Levels

_MOST_TRIED = 60
_STARTS = 4
_NEAR, _NEARER = 1e-5, 1e-9  # of a variable's usual size: a jump is as high across both distances


def require_smooth(levels: Levels) -> None:
    rng = np.random.default_rng(0)
    for switch, node, owner in levels.kinks[:: 1 + len(levels.kinks) // _MOST_TRIED]:
        function = Batched(
            [levels.x, levels.y], [ca.densify(switch), ca.densify(ca.gradient(switch, levels.y))]
        )
        for _ in range(_STARTS):
            start = levels.inside(levels.start + levels.usual * rng.normal(size=len(levels.usual)))
            with np.errstate(all="ignore"):
                jumps = _jumps(levels, function, start)
            if jumps:
                raise InputError(
                    f"The follower is not smooth at {str(node)[:200]}, in {owner}. Only the abs() of a linear "
                    "expression that it wants small is rewritten. For max(a, b), minimise a new variable t "
                    "with t >= a and t >= b. One that bends the other way is not convex (non-convex)."
                )


def _jumps(levels: Levels, function: Batched, point: Array) -> bool:
    """Newton's method finds the switch, and the lower level is compared on its two sides."""
    design, sizes = levels.usual_design, levels.usual
    for _ in range(30):
        value, slopes = (each[0] for each in function(design[None], point[None]))
        normal = slopes * sizes / np.linalg.norm(slopes * sizes)
        step = value / np.linalg.norm(slopes * sizes)
        point = np.clip(point - step * normal * sizes, *levels.box)
    sides = [point + distance * normal * sizes for distance in (_NEAR, -_NEAR, _NEARER, -_NEARER)]
    if not np.abs(step) < _NEARER / 10 or any(
        (side != np.clip(side, *levels.box))[normal != 0].any() for side in sides
    ):
        return False
    parts = levels.first_order(np.tile(design, (4, 1)), np.array(sides))
    # Complementarity conditions are slopes already, so they need only be continuous.
    values = np.hstack(parts if levels.problem.is_program else parts[2:3])
    wide, narrow = np.abs(values[0] - values[1]), np.abs(values[2] - values[3])
    return bool(((narrow > 0.5 * wide) & (narrow > 1e-7 * np.abs(values).max(axis=0))).any())
