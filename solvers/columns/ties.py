"""The rule for equilibria that are not unique, among those at which every resource costs the same."""

from dataclasses import replace
from typing import Any

import numpy as np

from hovtcs.solvers.backends.compiled import Array
from hovtcs.solvers.backends.highs import solve_lp
from hovtcs.solvers.backends.scipy_parts import compressed
from hovtcs.solvers.backends.sparse import Sparse, side_by_side, stacked
from hovtcs.solvers.columns.mixes import Mix
from hovtcs.solvers.columns.walk import Walk
from hovtcs.solvers.tolerances import PROOF, TIE

_NUDGE = 1e-7  # of the costs: enough to pick among tied columns, and seldom enough to pick a dearer one
_MOST_ROUNDS = 50


def least_priced(walk: Walk) -> bool:
    """Lowers the named prices as far as the same flows allow. True if that changes any."""
    resources = walk.resources
    places, first = np.flatnonzero(resources.is_price), walk.point
    for _ in range(_MOST_ROUNDS if first[places].any() else 0):
        if (change := _price_change(walk, places, first[places])) is None:
            break
        others, known = walk.mix.others.copy(), len(walk.mix.flows)
        lowered = walk.point[places] + change
        others[places - resources.count] = np.where(np.abs(lowered) <= TIE * np.abs(change), 0.0, lowered)
        walk.move_to(replace(walk.mix, others=others))
        walk.add_cheaper(TIE * walk.usual)
        if len(walk.mix.flows) == known:
            break
    return bool((walk.point[places] != first[places]).any())


def _price_change(walk: Walk, places: Array, most: Array) -> Array | None:
    """None if the columns in use leave the prices no freedom."""
    resources, values, basis = walk.resources, walk.values, walk.basis
    is_price = resources.is_price
    by_resource = resources.cost_pattern.filled(values.cost_slopes).take_columns(is_price).dense()
    slopes = basis.moves @ by_resource
    slopes[np.abs(slopes) <= TIE * (abs(basis.moves) @ np.abs(by_resource))] = 0.0
    in_use = (walk.mix.flows > TIE * walk.demands[walk.mix.owners])[basis.rest]
    if in_use.any() and np.linalg.matrix_rank(slopes[in_use]) == len(places):
        return None
    gaps, (low, high) = basis.moves @ values.costs, _side_limits(walk)
    sides = resources.side_pattern.filled(values.side_slopes).take_columns(is_price)
    prices, rows = walk.point[places], slopes.any(axis=1)
    found = solve_lp(
        np.sign(most),
        stacked(Sparse.of(slopes[rows]), sides),
        (
            np.append(np.where(in_use, 0.0, -gaps)[rows], low),
            np.append(np.where(in_use, 0.0, np.inf)[rows], high),
        ),
        (np.minimum(most, 0) - prices, np.maximum(most, 0) - prices),
        np.abs(most) + np.abs(resources.start[places]),
    )
    return found.point if found.ending == "optimal" else None


def _side_limits(walk: Walk) -> tuple[Array, Array]:
    """On the change of each side. One may leave 0, or fall to it, where its partner is at 0."""
    resources, sides = walk.resources, walk.values.sides
    is_zero = np.abs(sides) <= PROOF * resources.side_terms(walk.values, walk.point)
    first = resources.equalities.stop
    is_free = np.append(np.zeros(first, dtype=bool), np.roll(is_zero[first:], (len(sides) - first) // 2))
    return np.where(is_free, -np.maximum(sides, 0), 0.0), np.where(is_free, np.inf, 0.0)


def lowest(walk: Walk, slopes: Array) -> Mix | None:
    """The mix at which a function with these `slopes` in the point is least, if that is another.

    Whatever a cost depends on is held, so every such mix is an equilibrium too.
    """
    resources, costs = walk.resources, walk.values.costs
    count, felt = resources.count, np.bincount(resources.cost_pattern.columns, minlength=len(slopes)) > 0
    if not (by_use := slopes[:count]).any() and not slopes[~felt].any():
        return None
    # Tied columns that the solver had no cause to look for.
    nudged = costs + _NUDGE * np.abs(costs) * by_use / (np.abs(by_use).max() or 1.0)
    columns = walk.offer.cheapest(nudged)
    prices = walk.offer.whole(columns, np.arange(len(walk.demands))) @ nudged
    owners = np.flatnonzero(prices < walk.mix.least(walk.whole @ nudged) - TIE * walk.usual)
    mix = walk.mix.joined(columns[owners], owners)
    whole = walk.offer.whole(mix.columns, mix.owners)
    kept = (mix.flows > 0) | (whole @ costs - walk.least[mix.owners] <= TIE * walk.usual)
    mix, whole = mix.only(kept), whole[kept]
    worth, terms = whole @ by_use, abs(whole) @ np.abs(by_use)
    if (worth - mix.least(worth)[mix.owners] <= 100 * PROOF * terms).all() and not slopes[count:][
        ~felt[count:]
    ].any():
        return None

    is_tied, is_free = np.bincount(mix.owners)[mix.owners] > 1, ~felt[count:]
    tied, by_column = mix.only(is_tied), whole[is_tied].T.tocsr()
    sides = resources.side_pattern.filled(walk.values.side_slopes)
    is_use = np.arange(len(slopes)) < count
    through_uses = (compressed(sides.take_columns(is_use)) @ by_column).tocoo()
    held, populations = (
        by_column[np.flatnonzero(felt[:count])].tocoo(),
        np.unique(tied.owners, return_inverse=True)[1],
    )
    matrix = stacked(
        side_by_side(_listed(through_uses), sides.take_columns(~is_use & ~felt)),
        _listed(held),
        Sparse(
            populations,
            np.arange(len(populations)),
            np.ones(len(populations)),
            (populations.max(initial=-1) + 1, len(populations)),
        ),
    )
    low, high = (np.pad(each, (0, matrix.shape[0] - len(each))) for each in _side_limits(walk))
    bounds = ((limit - walk.point)[count:][is_free] for limit in (resources.lower, resources.upper))
    found = solve_lp(
        np.append(worth[is_tied], slopes[count:][is_free]),
        matrix,
        (low, high),
        (np.append(-tied.flows, next(bounds)), np.append(np.inf + tied.flows, next(bounds))),
        np.append(walk.demands[tied.owners], np.maximum(np.abs(mix.others), 1.0)[is_free]),
    )
    if found.point is None or not found.point.any():
        return None
    flows, others = mix.flows.copy(), mix.others.copy()
    flows[is_tied] += found.point[: len(tied.flows)]
    others[is_free] += found.point[len(tied.flows) :]
    return replace(mix.filled(np.maximum(flows, 0), walk.demands), others=others)


def _listed(matrix: Any) -> Sparse:
    return Sparse(matrix.row, matrix.col, matrix.data, matrix.shape)
