"""Newton's method on the columns in use, which takes path flows near the equilibrium to the exact ones."""

import numpy as np

from hovtcs.solvers.backends.compiled import Array
from hovtcs.solvers.lower.columns.iterate import Iterate
from hovtcs.solvers.lower.columns.path_flows import PathFlows
from hovtcs.solvers.lower.columns.systems import Step, System
from hovtcs.solvers.proof.columns import own_terms, side_errors
from hovtcs.solvers.tolerances import CONVERGED, NEGLIGIBLE, PROOF, TIE

_MOST_STEPS = 20
_PATIENCE = 3  # steps without progress, while more than rounding is left
_PROXIMAL = 1e-9  # since flows by column are not unique
_PRICE_PROXIMAL = 1e-10
_IMMOVABLE = 1e40
_SMALL_SHARE = 1e-3  # a column with less is stiffer, so that the larger ones take up a change


def polish(iterate: Iterate, least_steps: int = 1) -> PathFlows | None:
    """The flows with the least error, if that is near rounding. A step puts what is all but 0 exactly there."""
    best, lowest, stalls = None, np.inf, 0
    for steps in range(_MOST_STEPS):
        gap, resources = iterate.gap(iterate.add_cheaper(CONVERGED * iterate.usual)), iterate.resources
        error = side_errors(resources, iterate.values, own_terms(resources, iterate.values, iterate.point)).max(
            initial=gap
        )
        stalls = 0 if error < 0.5 * lowest else stalls + 1
        if error < max(lowest, CONVERGED):
            best, lowest = iterate.paths, error
        patience = 0 if lowest <= TIE else _PATIENCE
        if (error <= CONVERGED and steps >= least_steps) or stalls > patience or not np.isfinite(error):
            break
        paths, basis = iterate.paths, iterate.basis
        costs, moving = basis.reduced @ iterate.values.costs, paths.flows > 0
        is_cheapest = (iterate.path_costs <= iterate.least[paths.commodities])[basis.rest]
        moving[basis.rest] |= is_cheapest & (costs < -CONVERGED * iterate.usual)
        iterate.advance(ActiveSet(iterate, moving).step(costs, iterate.values.sides), 1.0)
    return best if lowest <= PROOF else None


class ActiveSet:
    """The `moving` columns of each commodity are held at one cost, and each pair's smaller side at 0."""

    def __init__(self, iterate: Iterate, moving: Array) -> None:
        resources, self._moving, self._rest = iterate.resources, moving, iterate.basis.rest
        terms = resources.side_terms(iterate.values, iterate.point)
        relative = iterate.values.sides / terms
        binds = relative[resources.gaps] < relative[resources.quantities]
        self._held = np.concatenate([np.ones(resources.equalities.stop), ~binds, binds])
        terms[resources.equalities] = 1.0
        weights: Array = self._held.copy()
        # A price that the flows leave open stays where it is.
        weights[resources.quantities] = np.maximum(weights[resources.quantities], _PRICE_PROXIMAL)
        weights /= np.maximum(terms, NEGLIGIBLE)
        sizes = iterate.paths.flows + _SMALL_SHARE * iterate.demands[iterate.paths.commodities]
        proximal = np.where(moving, _PROXIMAL * iterate.usual / sizes, _IMMOVABLE)
        self._system = System(iterate.basis, iterate.values, proximal, weights)

    def step(self, costs: Array, sides: Array) -> Step:
        """The one that undoes these errors in the moves' costs and in the sides."""
        step = self._system.undoing((costs.T * self._moving[self._rest]).T, (sides.T * self._held).T)
        step.flows[~self._moving] = 0.0
        return step
