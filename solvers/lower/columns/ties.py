"""The rule for equilibria that are not unique, among those at which every resource costs the same."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from hovtcs.solvers.backends.compiled import Array
from hovtcs.solvers.backends.highs import solve_lp, solve_roughly
from hovtcs.solvers.backends.scipy_parts import compressed, listed, scipy
from hovtcs.solvers.backends.sparse import Sparse, stacked
from hovtcs.solvers.lower.columns.iterate import Iterate
from hovtcs.solvers.lower.columns.path_flows import PathFlows
from hovtcs.solvers.tolerances import PROOF, ROUNDING, RULE, TIE, UNDERFLOW

_NUDGE = 1e-7  # of a usual cost: enough to pick among tied columns, and seldom enough to pick a dearer one
_MOST_ROUNDS, _MOST_PROGRAMS = 50, 6


class Rows(NamedTuple):
    """Limits on a change of the point: `low` <= `matrix` @ change <= `high`."""

    matrix: Any
    low: Array
    high: Array


def least_priced(iterate: Iterate) -> bool:
    """Lowers the named prices as far as the same flows allow. True if that changes any."""
    resources = iterate.resources
    places, first = np.flatnonzero(resources.is_price), iterate.point
    for _ in range(_MOST_ROUNDS if first[places].any() else 0):
        if (change := _price_change(iterate, places, first[places])) is None:
            break
        others, known = iterate.paths.others.copy(), len(iterate.paths.flows)
        lowered = iterate.point[places] + change
        others[places - resources.count] = np.where(np.abs(lowered) <= TIE * np.abs(change), 0.0, lowered)
        iterate.move_to(replace(iterate.paths, others=others))
        iterate.add_cheaper(TIE * iterate.usual)
        if len(iterate.paths.flows) == known:
            break
    return bool((iterate.point[places] != first[places]).any())


def _price_change(iterate: Iterate, places: Array, most: Array) -> Array | None:
    """None if the columns in use leave the prices no freedom."""
    resources, values, basis = iterate.resources, iterate.values, iterate.basis
    is_price = resources.is_price
    by_resource = resources.cost_pattern.filled(values.cost_slopes).take_columns(is_price).dense()
    slopes = basis.reduced @ by_resource
    slopes[np.abs(slopes) <= TIE * (abs(basis.reduced) @ np.abs(by_resource))] = 0.0
    in_use = (iterate.paths.flows > TIE * iterate.demands[iterate.paths.commodities])[basis.rest]
    if in_use.any() and np.linalg.matrix_rank(slopes[in_use]) == len(places):
        return None
    gaps, (low, high) = basis.reduced @ values.costs, _side_limits(iterate)
    sides = resources.side_pattern.filled(values.side_slopes).take_columns(is_price)
    prices, rows = iterate.point[places], slopes.any(axis=1)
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


def _side_limits(iterate: Iterate) -> tuple[Array, Array]:
    """On the change of each side. One may leave 0, or fall to it, where its partner is at 0."""
    resources, sides = iterate.resources, iterate.values.sides
    is_zero = np.abs(sides) <= PROOF * resources.side_terms(iterate.values, iterate.point)
    first = resources.equalities.stop
    is_free = np.append(np.zeros(first, dtype=bool), np.roll(is_zero[first:], (len(sides) - first) // 2))
    return np.where(is_free, -np.maximum(sides, 0), 0.0), np.where(is_free, np.inf, 0.0)


def lowest(iterate: Iterate, slopes: Array, rules: Rows | None = None) -> PathFlows | None:
    """The path flows within the `rules` at which a function with these `slopes` in the point is least.

    Every cost is held, so all such flows are an equilibrium too. The linear program's prices then point to the
    tied columns that the solver had no cause to look for. None if it finds no other flows.
    """
    paths, (is_held, limits) = iterate.paths, _what_holds_the_equilibrium(iterate)
    paths = paths.only((paths.flows > 0) | _is_tied(iterate, iterate.whole, paths.commodities))
    wanted = slopes = _net_of_equalities(iterate, slopes, paths, is_held)
    if rules:
        limits.append(rules)
        if (breaches := 1.0 * (rules.high < 0) - (rules.low > 0)).any():
            wanted = _net_of_equalities(iterate, rules.matrix.T @ breaches, paths, is_held)
    if not wanted.any():
        return None
    count = iterate.resources.count
    start = paths = _with_tied(iterate, paths, wanted[:count])
    whole = iterate.pricing.whole(paths.columns, paths.commodities)
    worth, terms = whole @ wanted[:count], abs(whole) @ np.abs(wanted[:count])
    if (worth - paths.least(worth)[paths.commodities] <= RULE * terms).all() and not wanted[count:].any():
        return None
    found = None
    for _ in range(_MOST_PROGRAMS):
        if (solved := _lowest_among(iterate, paths, slopes, is_held, limits)) is None:
            break
        found, start = solved[0], paths
        if len((paths := _with_tied(iterate, paths, solved[1])).flows) == len(start.flows):
            break
    return found if found and not np.array_equal(found.flows, start.flows) else None


def rule_prices(iterate: Iterate, slopes: Array, rules: Rows) -> Array:
    """At the `lowest`, what it costs to keep each rule by moving among tied columns."""
    is_held, limits = _what_holds_the_equilibrium(iterate)
    solved = _lowest_among(
        iterate, iterate.paths.only(iterate.paths.flows > 0), slopes, is_held, [rules, *limits]
    )
    return solved[2][: len(rules.low)] if solved else np.zeros(len(rules.low))


def _what_holds_the_equilibrium(iterate: Iterate) -> tuple[Array, list[Rows]]:
    """The entries of the point that cannot move; then the sides, and the costs in which entries can cancel.

    Prices are held, and so is an entry that a cost feels alone, or with no slope here.
    """
    resources, pattern = iterate.resources, iterate.resources.cost_pattern
    slopes = pattern.filled(iterate.values.cost_slopes * ~resources.is_multiplier[pattern.columns])
    slopes = slopes.only(slopes.values != 0)
    is_loose = np.bincount(slopes.columns, minlength=pattern.shape[1]) > 0
    is_loose[slopes.columns[slopes.row_counts()[slopes.rows] == 1]] = False
    matrix = compressed(slopes.only(is_loose[slopes.columns])).tocsr()
    matrix = matrix[np.diff(matrix.indptr) > 0]
    sides = Rows(compressed(resources.side_pattern.filled(iterate.values.side_slopes)), *_side_limits(iterate))
    return resources.is_felt & ~is_loose, [sides, Rows(matrix, *np.zeros((2, matrix.shape[0])))]


def _net_of_equalities(iterate: Iterate, slopes: Array, paths: PathFlows, is_held: Array) -> Array:
    """Less multiples of the equalities, which change no comparison, and often leave the columns in use none."""
    resources, pattern = iterate.resources, iterate.resources.side_pattern
    is_free, is_other = ~is_held, np.arange(len(slopes)) >= resources.count
    rows = compressed(pattern.filled(iterate.values.side_slopes * is_free[pattern.columns])).tocsr()
    rows, weights = rows[resources.equalities], np.zeros(resources.equalities.stop)
    is_used = np.bincount(paths.columns.indices, minlength=len(slopes)) > 0
    # A projection on each row alone, in the last of these that it has. It is exact where no two rows share one.
    for chosen in (is_free, is_used, is_other):
        squares = (rows * rows) @ chosen
        weights = np.where(squares > 0, rows @ (slopes * chosen) / (squares + UNDERFLOW), weights)
    net = slopes - rows.T @ weights
    return net * (is_free & (np.abs(net) > TIE * np.abs(slopes)))


def _is_tied(iterate: Iterate, whole: Any, commodities: Array) -> Array:
    return whole @ iterate.values.costs - iterate.least[commodities] <= TIE * iterate.usual


def _with_tied(iterate: Iterate, paths: PathFlows, worth: Array) -> PathFlows:
    """With the tied columns that are lower in `worth` than any that it has."""
    pricing, costs = iterate.pricing, iterate.values.costs
    nudge = _NUDGE * iterate.usual * worth / (np.abs(worth).max() or 1.0)
    nudged = np.maximum(costs + nudge, np.minimum(costs, 0))
    known = paths.least(pricing.whole(paths.columns, paths.commodities) @ nudged)
    columns, commodities, _ = pricing.cheaper(nudged, known - TIE * iterate.usual)
    new = _is_tied(iterate, pricing.whole(columns, commodities), commodities)
    return paths.joined(columns[new], commodities[new]) if new.any() else paths


def _lowest_among(
    iterate: Iterate, paths: PathFlows, slopes: Array, is_held: Array, limits: list[Rows]
) -> tuple[PathFlows, Array, Array] | None:
    """With each resource's slope at the program's prices, and those prices.

    Its variables are the moves from each commodity's basic column, and the changes in the free others. Its
    rows are the `limits`, the held uses, then what the basic columns have to give.
    """
    resources, sparse = iterate.resources, scipy("sparse")
    count, whole = resources.count, iterate.pricing.whole(paths.columns, paths.commodities)
    basic, rest = paths.split()
    sides, is_free = sparse.vstack([each.matrix for each in limits], "csr"), ~is_held[count:]
    of_uses = sparse.vstack([sides[:, :count], sparse.eye_array(count, format="csr")[is_held[:count]]], "csr")
    reduced = whole[rest] - whole[basic[paths.commodities[rest]]]
    # A move that alone changes a held use is ruled out. That settles most of a city, which HiGHS is slow at.
    changes = abs(reduced[:, is_held[:count]])
    is_open = changes @ (np.bincount(changes.indices, minlength=changes.shape[1]) == 1) == 0
    rest, reduced = rest[is_open], reduced[is_open]
    commodities, of_others = paths.commodities[rest], sides[:, count:][:, is_free]
    members = sparse.csr_array(
        (np.ones(len(rest)), (commodities, np.arange(len(rest)))), (len(basic), len(rest))
    )
    of_others.resize(of_uses.shape[0], of_others.shape[1])
    matrix = sparse.block_array([[of_uses @ reduced.T, of_others], [members, None]], format="csr")
    unmoved = np.zeros(is_held[:count].sum())
    low = np.concatenate([*(each.low for each in limits), unmoved, np.full(len(basic), -np.inf)])
    high = np.concatenate([*(each.high for each in limits), unmoved, paths.flows[basic]])
    down, up = ((limit - iterate.point)[count:][is_free] for limit in (resources.lower, resources.upper))
    rows = np.flatnonzero(np.diff(matrix.indptr))
    found = solve_roughly(
        np.append(reduced @ slopes[:count], slopes[count:][is_free]),
        listed(matrix[rows]),
        (low[rows], high[rows]),
        (np.append(-paths.flows[rest], down), np.append(np.full(len(rest), np.inf), up)),
        np.append(iterate.demands[commodities], np.maximum(np.abs(paths.others), 1.0)[is_free]),
    )
    if found.point is None or found.prices is None:
        return None
    flows, others, prices = paths.flows.copy(), paths.others.copy(), np.zeros(matrix.shape[0])
    moves, others_change = np.split(found.point, [len(rest)])
    flows[rest] += moves
    flows[basic] -= members @ moves
    others[is_free] += others_change
    prices[rows] = found.prices
    flows[flows <= ROUNDING * iterate.demands[paths.commodities]] = 0.0
    worth = slopes[:count] + of_uses.T @ prices[: of_uses.shape[0]]
    return replace(paths, flows=flows, others=others), worth, prices
