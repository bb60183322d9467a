"""The proof for a follower with columns. It is told who takes which, and works all else out afresh.

The costs come from the formulation at the uses that those columns add up to. They are held against the
cheapest of all columns, not of those that a solver happened to know.
"""

from typing import Any

import numpy as np

from hovtcs.models.contract.arrays import member_at
from hovtcs.solvers.backends.compiled import Array
from hovtcs.solvers.proof.response import Verdict
from hovtcs.solvers.symbolic.levels import depends
from hovtcs.solvers.symbolic.resources import PricingProblem, Resources, Values
from hovtcs.solvers.tolerances import NEAR_ZERO, PROOF, PROOF_CAP, ROUNDING, RULE, UNDERFLOW


def prove_columns(
    pricing: PricingProblem, columns: Any, commodities: Array, flows: Array, others: Array
) -> tuple[Verdict, Array]:
    """With the state: the uses, the `others`, then the least costs."""
    resources, demands, whole = (
        pricing.resources,
        pricing.resources.demands,
        pricing.whole(columns, commodities),
    )
    point = np.concatenate([whole.T @ flows, others])
    values = resources.at(pricing.design, point)

    def refused(fault: str) -> tuple[Verdict, Array]:
        return Verdict(fault), point

    if not (values.defined and (resources.lower <= point).all() and (point <= resources.upper).all()):
        return refused("the lower level is undefined there, or a variable is outside its bounds")
    placed = np.bincount(commodities, flows, len(demands))
    if not ((flows >= 0).all() and (np.abs(placed - demands) <= PROOF * demands).all()):
        return refused("a population is not spread over its columns")
    if point[: resources.count][pricing.closed].any():
        return refused("a closed resource is in use")
    errors = side_errors(resources, values, own_terms(resources, values, point))
    if not errors.max(initial=0.0) <= PROOF:
        return refused(f"{resources.sources[errors.argmax()].name} is broken")

    best = pricing.whole(pricing.cheapest(values.costs), np.arange(len(demands)))
    least = best @ values.costs
    excess = whole @ values.costs - least[commodities]
    # A price that a solver has blown up must not widen what passes for rounding.
    whole_cost = best @ np.abs(values.costs)
    unpriced = best @ np.abs(resources.at(pricing.design, np.where(resources.is_multiplier, 0.0, point)).costs)
    sizes = np.fmin(whole_cost, np.where(unpriced > 0, PROOF_CAP / PROOF * unpriced, np.inf))
    if (ROUNDING * whole_cost > PROOF * sizes).any():
        return refused("a price is so vast that rounding hides the other costs")
    # A commodity whose cheapest column is all but free has the rounding of the costs around it.
    sizes = np.maximum(sizes, NEAR_ZERO * (sizes @ demands) / demands.sum()) + UNDERFLOW
    if (excess < -RULE * sizes[commodities]).any():
        return refused(
            "`cheapest` returns a dearer column than it did before, so it does not find the cheapest"
        )
    regrets = np.bincount(commodities, flows * np.abs(excess), len(demands))
    gap, fault = float(regrets.sum() / (sizes @ demands)), None
    if not (gap <= PROOF and (regrets <= RULE * sizes * demands).all()):
        name = member_at(resources.hook.least, int((regrets / sizes / demands).argmax())).name
        fault = f"some pay more than {name}, and the relative gap is {gap:.1e}"
    return Verdict(fault, float(regrets.sum()), max(gap, errors.max(initial=0.0))), np.append(point, least)


def own_terms(resources: Resources, values: Values, point: Array) -> Array:
    """The size of the terms that make up each side condition at this point."""
    return (
        abs(resources.side_pattern.filled(values.side_slopes)) @ np.abs(point)
        + np.abs(values.sides)
        + UNDERFLOW
    )


def side_errors(resources: Resources, values: Values, terms: Array) -> Array:
    """Against their `terms`, for each equality and then each pair."""
    sides = values.sides / terms
    pairs = np.minimum(sides[resources.quantities], sides[resources.gaps])
    return np.abs(np.concatenate([sides[resources.equalities], pairs]))


class Limits:
    """The pairs whose gap is what the uses leave of some supply: linear in them, and in nothing else."""

    def __init__(self, resources: Resources) -> None:
        self._resources, gaps = resources, resources.sides[resources.gaps, :]
        other = depends(gaps, resources.y, order=2) | depends(gaps, resources.others)
        self.rows = resources.gaps.start + np.flatnonzero(~other)

    def at(self, design: Array) -> list[tuple[int, float, Array]]:
        """The row, the supply and each resource's draw on it, where no resource adds to the supply."""
        resources = self._resources
        values = resources.at(design, resources.start)
        slopes, found = resources.side_pattern.filled(values.side_slopes), []
        for row in self.rows.tolist():
            own = slopes.only(slopes.rows == row)
            draws = np.bincount(own.columns, -own.values, resources.count) + 0.0
            found += [(row, values.sides[row], draws)] * bool((draws >= 0).all())
        return found


def shortfall(pricing: PricingProblem, supply: float, draws: Array) -> float:
    """How much the supply lacks although everyone takes the column that draws least, if it lacks any."""
    needed = pricing.resources.demands @ (pricing.cheapest(draws) @ draws)
    return float(needed - supply) if needed - supply > PROOF * (needed + abs(supply)) else 0.0
