"""How an equilibrium moves with the design, for as long as the same columns are in use."""

import numpy as np

from hovtcs.solvers.backends.compiled import Array
from hovtcs.solvers.columns.active import ActiveSet
from hovtcs.solvers.columns.walk import Walk


def state_slopes(walk: Walk, design_moves: Array) -> Array:
    """A column for each move of the design."""
    resources, offer, mix, values, basis = walk.resources, walk.offer, walk.mix, walk.values, walk.basis
    active, slopes = ActiveSet(walk, mix.flows > 0), []
    by_design = (each @ design_moves for each in resources.design_slopes(offer.design, walk.point))
    for costs, sides, amounts in zip(*(each.T for each in by_design), strict=True):
        point, prices = np.zeros(len(walk.point)), np.zeros(len(mix.flows))
        if resources.hook.netted:
            grown = offer.netted(
                mix.owners, np.sign(offer.nets(mix.columns, mix.owners)) * (mix.columns @ amounts)
            )
            point[: resources.count], prices = grown.T @ mix.flows, grown @ values.costs
            costs = costs + resources.cost_pattern.filled(values.cost_slopes) @ point
            sides = sides + resources.side_pattern.filled(values.side_slopes) @ point
        prices = prices + walk.whole @ costs
        step = active.step(prices[basis.rest] - prices[basis.against], sides)
        slopes.append(np.append(point + step.point, (prices + walk.whole @ step.costs)[basis.largest]))
    return np.array(slopes).T
