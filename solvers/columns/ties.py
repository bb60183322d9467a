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
from hovtcs.solvers.tolerances import PROOF, RULE, TIE

_NUDGE = 1e-7  # of a usual cost: enough to pick among tied columns, and seldom enough to pick a dearer one
_MOST_ROUNDS, _MOST_PROGRAMS = 50, 6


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

    Whatever a cost depends on is held, so every such mix is an equilibrium too. The linear program's prices
    then point to the tied columns that the solver had no cause to look for.
    """
    count, felt = walk.resources.count, np.isin(np.arange(len(slopes)), walk.resources.cost_pattern.columns)
    start = mix = _with_tied(walk, walk.mix.only(_is_tied(walk, walk.whole, walk.mix)), slopes[:count])
    whole = walk.offer.whole(mix.columns, mix.owners)
    worth, terms = whole @ slopes[:count], abs(whole) @ np.abs(slopes[:count])
    if (worth - mix.least(worth)[mix.owners] <= RULE * terms).all() and not slopes[count:][~felt[count:]].any():
        return None
    found = None
    for _ in range(_MOST_PROGRAMS):
        if (solved := _lowest_among(walk, mix, slopes, felt)) is None:
            break
        found, start = solved[0], mix
        if len((mix := _with_tied(walk, mix, solved[1])).flows) == len(start.flows):
            break
    return found if found and not np.array_equal(found.flows, start.flows) else None


def _is_tied(walk: Walk, whole: Any, mix: Mix) -> Array:
    return (mix.flows > 0) | (whole @ walk.values.costs - walk.least[mix.owners] <= TIE * walk.usual)


def _with_tied(walk: Walk, mix: Mix, worth: Array) -> Mix:
    """With the tied columns that are lower in `worth` than any that it has."""
    offer, costs, everyone = walk.offer, walk.values.costs, np.arange(len(walk.demands))
    nudge = _NUDGE * walk.usual * worth / (np.abs(worth).max() or 1.0)
    nudged = np.maximum(costs + nudge, np.minimum(costs, 0))
    best = Mix(offer.cheapest(nudged), everyone, 0.0 * everyone, mix.others)
    whole, known = offer.whole(best.columns, everyone), offer.whole(mix.columns, mix.owners) @ nudged
    new = np.flatnonzero(_is_tied(walk, whole, best) & (whole @ nudged < mix.least(known) - TIE * walk.usual))
    return mix.joined(best.columns[new], new)


def _lowest_among(walk: Walk, mix: Mix, slopes: Array, felt: Array) -> tuple[Mix, Array] | None:
    """With each resource's slope at the program's prices."""
    resources, count = walk.resources, walk.resources.count
    is_split, is_use, is_free = (
        np.bincount(mix.owners)[mix.owners] > 1,
        np.arange(len(felt)) < count,
        ~felt[count:],
    )
    split, sides = mix.only(is_split), resources.side_pattern.filled(walk.values.side_slopes)
    by_column = walk.offer.whole(split.columns, split.owners).T
    of_uses = stacked(sides.take_columns(is_use), Sparse.diagonal(np.ones(count)).take(felt[:count]))
    members = Sparse(
        split.owners,
        np.arange(len(split.owners)),
        np.ones(len(split.owners)),
        (len(walk.demands), len(split.owners)),
    )
    of_others = sides.take_columns(~is_use & ~felt)
    matrix = side_by_side(stacked(_listed((compressed(of_uses) @ by_column).tocoo()), members), of_others)
    low, high = (np.pad(each, (0, matrix.shape[0] - len(each))) for each in _side_limits(walk))
    down, up = ((limit - walk.point)[count:][is_free] for limit in (resources.lower, resources.upper))
    found = solve_lp(
        np.append(by_column.T @ slopes[:count], slopes[count:][is_free]),
        matrix,
        (low, high),
        (np.append(-split.flows, down), np.append(np.inf + split.flows, up)),
        np.append(walk.demands[split.owners], np.maximum(np.abs(mix.others), 1.0)[is_free]),
    )
    if found.point is None or found.prices is None:
        return None
    flows, others = mix.flows.copy(), mix.others.copy()
    flows[is_split] += found.point[: len(split.flows)]
    others[is_free] += found.point[len(split.flows) :]
    moved = replace(mix, flows=np.maximum(flows, 0), others=others)
    return moved, slopes[:count] + of_uses.T @ found.prices[: of_uses.shape[0]]


def _listed(matrix: Any) -> Sparse:
    return Sparse(matrix.row, matrix.col, matrix.data, matrix.shape)
