"""Newton's method on the columns in use, which takes a mix near the equilibrium to the exact one."""

import numpy as np

from hovtcs.solvers.backends.compiled import Array
from hovtcs.solvers.columns.interior import DEBUG, P
from hovtcs.solvers.columns.mixes import Mix
from hovtcs.solvers.columns.systems import Step, System
from hovtcs.solvers.columns.walk import Walk
from hovtcs.solvers.proof.columns import side_errors
from hovtcs.solvers.tolerances import CONVERGED, PROOF

_MOST_STEPS = 20
_PATIENCE = 2  # steps without progress
_STIFFNESS = 1e-9  # since flows by column are not unique
_IMMOVABLE = 1e40
_SMALL_SHARE = 1e-3  # a column with less is stiffer, so that the larger ones take up a change


def polish(walk: Walk) -> Mix | None:
    """The mix with the least error, if that is near rounding."""
    best, lowest, stalls, resting = None, np.inf, 0, np.zeros(0, dtype=bool)
    for n in range(_MOST_STEPS):
        relative = walk.values.sides / walk.resources.side_terms(walk.values, walk.point)
        error = max(
            walk.gap(walk.add_cheaper(CONVERGED * walk.usual)),
            side_errors(walk.resources, relative).max(initial=0),
        )
        if DEBUG:
            print(
                f"  nw {n} {error:.1e} used {(walk.mix.flows > 0).sum()} of {len(walk.mix.flows)} resting {resting.sum()}"
            )
        stalls = 0 if error < 0.5 * lowest else stalls + 1
        if error < lowest:
            best, lowest = walk.mix, error
        if (error <= CONVERGED and n) or stalls > P.get("pat", _PATIENCE) or not np.isfinite(error):
            break
        resting = _step(walk, np.pad(resting, (0, len(walk.mix.flows) - len(resting))))
    return best if lowest <= 0.1 * PROOF else None


class ActiveSet:
    """The `moving` columns of each population are held at one cost, and each pair's smaller side at 0."""

    def __init__(self, walk: Walk, moving: Array, damping: Array | float = 0.0) -> None:
        self._resources = resources = walk.resources
        self._moving, self._rest = moving, walk.basis.rest
        terms = resources.side_terms(walk.values, walk.point)
        relative = walk.values.sides / terms
        binds = relative[resources.gaps] < relative[resources.quantities]
        self._weights = np.concatenate([np.ones(resources.equalities.stop), ~binds, binds])
        terms[resources.equalities] = 1.0
        self._weights /= np.maximum(terms, 1e-100)
        # A price that the flows leave open stays where it is.
        weights = self._weights.copy()
        weights[resources.quantities] += CONVERGED / np.maximum(terms[resources.quantities], 1e-100)
        sizes = walk.mix.flows + P.get("ss", _SMALL_SHARE) * walk.demands[walk.mix.owners]
        stiffness = np.where(moving, (P.get("st", _STIFFNESS) * walk.usual + damping) / sizes, _IMMOVABLE)
        self._system = System(walk.basis, walk.values, stiffness, weights)

    def step(self, costs: Array, sides: Array) -> Step:
        """The one that undoes these errors in the moves' costs and in the sides."""
        resources, weighed = self._resources, self._weights * sides
        misses = np.append(
            weighed[resources.equalities], weighed[resources.quantities] + weighed[resources.gaps]
        )
        step = self._system.step(-costs * self._moving[self._rest], -misses)
        step.flows[~self._moving] = 0.0
        return step


def _step(walk: Walk, resting: Array) -> Array:
    """Returns the columns that it would take below 0, which then sit out one step."""
    mix, basis = walk.mix, walk.basis
    costs, moving = basis.moves @ walk.values.costs, mix.flows > 0
    may_enter = ~resting & (walk.prices <= walk.least[mix.owners])
    moving[basis.rest] |= may_enter[basis.rest] & (costs < -CONVERGED * walk.usual)
    apart = (walk.prices - walk.least[mix.owners]) * moving
    damping = (
        -P.get("k", 0) * mix.least(-apart)[mix.owners] + P.get("kg", 0) * walk.gap(walk.least) * walk.usual
    )
    step = ActiveSet(walk, moving, damping).step(costs, walk.values.sides)
    walk.advance(step, 1.0)
    return mix.flows + step.flows < 0
