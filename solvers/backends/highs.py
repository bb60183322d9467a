"""Linear programs by HiGHS, refined until they are right to rounding in every row and column.

HiGHS's tolerances are absolute, so alone it takes a near tie for a tie. Each further round solves for what is
still wrong, magnified (Gleixner, Steffy and Wolter's iterative refinement).
"""

import functools
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from hovtcs.solvers.backends.compiled import Array
from hovtcs.solvers.backends.sparse import Sparse, power_of_two, side_by_side
from hovtcs.solvers.tolerances import CONVERGED, NEAR_ZERO, ROUNDING

Ending = Literal["optimal", "infeasible", "unbounded", "failed"]

_ROUNDS = 8
_FAR = 1e7  # a bound or cost this many units large would only cost the simplex method its digits
_DROPPED = 1e-12  # HiGHS takes a smaller coefficient for 0, and allows no lower setting
_OVERLOOKED = 1e-6  # and the simplex method may refuse to pivot on one below this
_BALANCING_PASSES = 12  # each hands the scales on by one row, and a rough balance is enough
_WORTH_PRESOLVING = 3000  # nonzeros
_ENDINGS: dict[str, Ending] = {"kOptimal": "optimal", "kInfeasible": "infeasible", "kUnbounded": "unbounded"}


@dataclass(frozen=True)
class Solution:
    """`cost + matrix.T @ prices` is each variable's reduced cost. A failed refinement leaves the last point."""

    ending: Ending
    point: Array | None = None
    prices: Array | None = None
    basis: Any = None


def solve_lp(
    cost: Array,
    matrix: Sparse,
    limits: tuple[Array, Array],
    bounds: tuple[Array, Array],
    sizes: Array,
    basis: Any = None,
) -> Solution:
    """The least `cost @ x` with `matrix @ x` within `limits`. `sizes` are the variables' usual sizes."""
    if not (np.isfinite(cost).all() and np.isfinite(matrix.values).all()) or np.isnan(limits).any():
        return Solution("failed")
    found = _scaled_lp(cost, matrix, limits, bounds, sizes, basis)
    if found.ending == "optimal" or _least_share(matrix, sizes) > _OVERLOOKED:
        return found
    # The sizes were a guess, and with them HiGHS may have overlooked the one coefficient that helps.
    sizes = balanced_sizes(matrix)
    again = _scaled_lp(cost, matrix, limits, bounds, sizes, None)
    if again.ending == "optimal":
        return again
    is_sure = again.ending == found.ending and _least_share(matrix, sizes) > _DROPPED
    return replace(found, ending=found.ending if is_sure else "failed")


def solve_roughly(
    cost: Array, matrix: Sparse, limits: tuple[Array, Array], bounds: tuple[Array, Array], sizes: Array
) -> Solution:
    """To HiGHS's own tolerances, for a caller that checks the point itself."""
    return _scaled_lp(cost, matrix, limits, bounds, sizes, None, rounds=1)


def balanced_sizes(matrix: Sparse) -> Array:
    """Sizes of the variables that bring the entries of each row near each other (Curtis and Reid, 1972)."""
    matrix = matrix.only(matrix.values != 0)
    logs, sizes = np.log2(np.abs(matrix.values)), np.zeros(matrix.shape[1])
    in_row, in_column = (np.maximum(each.row_counts(), 1) for each in (matrix, matrix.T))
    for _ in range(_BALANCING_PASSES):
        heights = np.bincount(matrix.rows, logs + sizes[matrix.columns], len(in_row)) / in_row
        sizes = np.bincount(matrix.columns, heights[matrix.rows] - logs, len(in_column)) / in_column
    return np.exp2(np.round(sizes))


def _least_share(matrix: Sparse, sizes: Array) -> float:
    """The smallest entry, against the largest of its row."""
    scaled = matrix.only(matrix.values != 0).scaled(columns=sizes)
    return float((np.abs(scaled.values) / scaled.row_maxima()[scaled.rows]).min(initial=1.0))


def _scaled_lp(
    cost: Array,
    matrix: Sparse,
    limits: tuple[Array, Array],
    bounds: tuple[Array, Array],
    sizes: Array,
    basis: Any,
    rounds: int = _ROUNDS,
) -> Solution:
    sizes = power_of_two(sizes)
    matrix = matrix.scaled(columns=sizes)
    heights = power_of_two(matrix.row_maxima())
    least, most = limits[0] / heights, limits[1] / heights
    # An inequality gets a column of its own, since refining the prices puts a cost on its slack.
    ranged = least != most
    slacks = Sparse.diagonal(np.full(len(heights), -1.0)).take_columns(ranged)
    found = _refined(
        np.concatenate([cost * sizes, np.zeros(slacks.shape[1])]),
        side_by_side(matrix.scaled(rows=1 / heights), slacks),
        np.where(ranged, 0.0, least),
        np.concatenate([bounds[0] / sizes, least[ranged]]),
        np.concatenate([bounds[1] / sizes, most[ranged]]),
        basis,
        rounds,
    )
    if found.point is None or found.prices is None:
        return found
    return Solution(found.ending, found.point[: len(sizes)] * sizes, found.prices / heights, found.basis)


def solve_mixed(
    cost: Array,
    matrix: Sparse,
    limits: tuple[Array, Array],
    bounds: tuple[Array, Array],
    sizes: Array,
    whole: Array,
    seconds: float = np.inf,
) -> Solution:
    """The same with some variables `whole`. Branch and bound chooses those, and `solve_lp` the rest."""
    if (
        whole.any()
        and np.isfinite(cost).all()
        and np.isfinite(matrix.values).all()
        and not np.isnan(limits).any()
    ):
        sizes = np.where(whole, 1.0, sizes)
        scaled, worth = matrix.scaled(columns=sizes), np.abs(cost * sizes).max() or 1.0
        heights = power_of_two(scaled.row_maxima())
        sides = (*(each / sizes for each in bounds), *(each / heights for each in limits))
        scaled = scaled.scaled(rows=1 / heights)
        ending, point, _, _ = _run(cost * sizes / worth, scaled, sides, None, whole, seconds)
        if ending != "optimal":
            return Solution(ending)
        bounds = np.where(whole, np.round(point), bounds[0]), np.where(whole, np.round(point), bounds[1])
    return solve_lp(cost, matrix, limits, bounds, sizes)


def _refined(
    cost: Array, matrix: Sparse, targets: Array, low: Array, high: Array, basis: Any, rounds: int
) -> Solution:
    point, prices = np.clip(0.0, low, high), np.zeros(len(targets))
    missing, reduced, magnitudes = targets - matrix @ point, cost, abs(matrix)
    length = usual_length = max(1.0, np.abs(missing).max(initial=0.0))
    worth = usual_worth = np.abs(cost).max(initial=0.0) or 1.0
    last, is_rounding = Solution("failed"), False
    for _ in range(rounds):
        down, up = (low - point) / length, (high - point) / length
        near = np.where(down < -_FAR, -np.inf, down), np.where(up > _FAR, np.inf, up)
        ending, step, change, basis = _run(
            np.clip(reduced / worth, -_FAR, _FAR), matrix, (*near, missing / length, missing / length), basis
        )
        if ending == "unbounded" and ((near[0] != down) | (near[1] != up)).any():
            length *= _FAR
            continue
        if ending != "optimal":
            return last if ending == "infeasible" and is_rounding else Solution(ending, last.point, last.prices)
        point = np.where(step <= down, low, np.where(step >= up, high, _sum(point, length * step)))
        prices = _sum(prices, -worth * change)
        last = Solution("failed", point, prices)

        missing, reduced = targets - matrix @ point, cost + matrix.T @ prices
        terms = np.abs(targets) + magnitudes @ np.abs(point) + NEAR_ZERO
        missing[np.abs(missing) <= CONVERGED * terms] = 0.0
        # So small a miss may be the data's own, magnified by a tiny coefficient, and proves nothing.
        is_rounding = bool((np.abs(missing) <= _OVERLOOKED * terms).all())
        # A column with no cost has no scale of its own.
        floor = NEAR_ZERO * np.abs(prices).max(initial=0.0) * (cost == 0)
        terms = np.abs(cost) + magnitudes.T @ np.abs(prices) + floor
        reduced[np.abs(reduced) <= CONVERGED * terms] = 0.0
        gain = np.maximum(reduced * (point > low), -reduced * (point < high)).max(initial=0.0)
        if missing.any():
            length, worth = np.abs(missing).max(), usual_worth
        elif gain > 0:
            length, worth = usual_length, gain
        else:
            return Solution("optimal", point, prices, basis)
    return last


def _sum(first: Array, second: Array) -> Array:
    """What is left of two terms that cancel is rounding."""
    total = first + second
    return np.where(np.abs(total) <= 10 * ROUNDING * np.abs(first), 0.0, total)


def _run(
    cost: Array,
    matrix: Sparse,
    sides: tuple[Array, ...],
    basis: Any,
    whole: Array | bool = False,
    seconds: float = np.inf,
) -> tuple[Ending, Array, Array, Any]:
    """`sides` are the columns' lower and upper bounds, then the rows'."""
    height, width = matrix.shape
    if not width:
        return "infeasible" if sides[-1].any() else "optimal", cost, np.zeros(height), None
    highs, order = _highs(), np.argsort(matrix.columns, kind="stable")
    starts = np.searchsorted(matrix.columns[order], np.arange(width + 1))
    entries = starts.astype(np.int32), matrix.rows[order].astype(np.int32), matrix.values[order]
    by_column, minimise, kinds = 1, 1, np.full(width, whole, dtype=np.int32)
    highs.passModel(width, height, len(order), by_column, minimise, 0.0, cost, *sides, *entries, kinds)
    highs.setOptionValue("presolve", "on" if len(order) > _WORTH_PRESOLVING or kinds.any() else "off")
    highs.setOptionValue("solver", "choose" if kinds.any() else "simplex")
    highs.setOptionValue("time_limit", highs.getRunTime() + seconds if kinds.any() else np.inf)
    if basis is not None:
        highs.setBasis(basis)
    highs.run()
    found = highs.getSolution()
    ending = _ENDINGS.get(highs.getModelStatus().name, "failed")
    return ending, np.array(found.col_value), np.array(found.row_dual), highs.getBasis()


@functools.cache
def _highs() -> Any:
    import highspy

    highs = highspy.Highs()
    options: dict[str, Any] = {
        "output_flag": False,
        "mip_rel_gap": 0.0,
        "mip_abs_gap": 1e-9,
        "small_matrix_value": _DROPPED,
    }
    options |= {"primal_feasibility_tolerance": 1e-9, "dual_feasibility_tolerance": 1e-9}
    options |= {"mip_feasibility_tolerance": 1e-9, "mip_heuristic_run_feasibility_jump": False}
    for name, value in options.items():
        highs.setOptionValue(name, value)
    return highs
