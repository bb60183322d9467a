"""The linear system of an active set. Small ones are solved many at a time; large ones stay sparse.

Either may be singular, since flows by origin or the multipliers of repeated rows are not unique. It then
gets a short step that fits.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from hovtcs.solvers.backends.compiled import Array
from hovtcs.solvers.backends.scipy_parts import compressed, scipy
from hovtcs.solvers.backends.sparse import Sparse, side_by_side, stacked
from hovtcs.solvers.lower.smooth.conditions import Conditions, Linearisation

LARGEST_DENSE = 80
SINGULAR = 1e-10  # the least singular value that counts, in a scaled system
# Added to the diagonal so that a sparse factoring needs no pivots. With less it breaks down on road networks.
_PRIMAL_SHIFT, _DUAL_SHIFT = 1e-6, 1e-7
_CORRECTIONS = 12


def solve_active(
    conditions: Conditions, at: Linearisation, pinned: Array, targets: Array
) -> tuple[Array, Array]:
    """The changes that move each pinned quantity, and each other gap, by `targets`; and which are singular.

    The last axis of `targets` holds several right-hand sides.
    """
    size, pattern = conditions.size, conditions.pattern
    pairs, is_quantity = pattern.rows % size, pattern.rows < size
    reach = np.where(pinned, at.reach[:, :size], at.reach[:, size:])
    entries = at.entries * at.typical[:, pattern.columns] / reach[:, pairs]
    entries = np.where((pinned[:, pairs] == is_quantity) & np.isfinite(entries), entries, 0.0)
    targets = targets / reach[:, :, None]
    targets[~np.isfinite(targets)] = 0.0
    if size <= LARGEST_DENSE:
        matrices, rest = np.zeros((len(pinned), size, size)), ~is_quantity
        matrices[:, pairs[is_quantity], pattern.columns[is_quantity]] = entries[:, is_quantity]
        matrices[:, pairs[rest], pattern.columns[rest]] += entries[:, rest]
        solved, singular = _solve_dense(matrices, targets)
    else:
        square = Sparse(pairs, pattern.columns, pattern.values, (size, size))
        solved, singular = np.empty_like(targets), np.empty(len(pinned), dtype=bool)
        for i, matrix in enumerate(map(square.filled, entries)):
            if conditions.problem.is_program:
                solved[i], singular[i] = _solve_monotone(matrix, targets[i], pinned[i], conditions.is_dual)
            else:
                solved[i], singular[i] = _solve_square(matrix, targets[i])
    return solved * at.typical[:, :, None], singular


def shortest_fit(matrix: Sparse, targets: Array) -> Array:
    """The shortest solution that fits best, for a scaled matrix of any shape."""
    height, width = matrix.shape
    if max(height, width) <= LARGEST_DENSE:
        return np.linalg.lstsq(matrix.dense(), targets, rcond=SINGULAR)[0]
    above = side_by_side(Sparse.diagonal(np.full(height, _DUAL_SHIFT)), matrix)
    below = side_by_side(-matrix.T, Sparse.diagonal(np.full(width, _DUAL_SHIFT)))
    factors, whole = factored(stacked(above, below), pivot=1e-3), compressed(matrix)
    solved = np.zeros((width, targets.shape[1]))
    for _ in range(4):
        solved += factors.solve(np.vstack([targets - whole @ solved, 0 * solved]))[height:]
    return solved


@functools.lru_cache(4)
def _arbitrary(size: int) -> Array:
    """A target that comes back huge exactly when the matrix is near singular."""
    return np.cos(np.arange(size) ** 2.0)


def _solve_dense(matrices: Array, targets: Array) -> tuple[Array, Array]:
    columns = np.abs(matrices).max(axis=1)
    columns[columns == 0] = 1.0
    matrices /= columns[:, None, :]
    both = np.empty((*targets.shape[:2], targets.shape[2] + 1))
    both[:, :, :-1], both[:, :, -1] = targets, _arbitrary(targets.shape[1])
    try:
        solved = np.linalg.solve(matrices, both)
    except np.linalg.LinAlgError:
        solved = np.full(both.shape, np.inf)
        if len(matrices) > 1:
            regular = np.linalg.slogdet(matrices)[0] != 0
            solved[regular] = np.linalg.solve(matrices[regular], both[regular])
    singular = ~(np.abs(solved[:, :, -1]).max(axis=1) < 1 / SINGULAR)
    for member in np.flatnonzero(singular):
        solved[member] = _fit_dense(matrices[member], both[member])
    return solved[:, :, :-1] / columns[:, :, None], singular


def _fit_dense(matrix: Array, targets: Array) -> Array:
    """Rows that only hold one unknown at a value are met exactly, and the others as well as can be."""
    rows = np.flatnonzero(np.count_nonzero(matrix, axis=1) == 1)
    places, first = np.unique(matrix[rows].nonzero()[1], return_index=True)
    rows, solved = rows[first], np.zeros_like(targets)
    solved[places] = targets[rows] / matrix[rows, places][:, None]
    others, free = (np.ones(len(matrix), dtype=bool) for _ in range(2))
    others[rows], free[places] = False, False
    remainder = (targets - matrix @ solved)[others]
    solved[free] = np.linalg.lstsq(matrix[others][:, free], remainder, rcond=SINGULAR)[0]
    return solved


def _solve_monotone(matrix: Sparse, targets: Array, pinned: Array, is_dual: Array) -> tuple[Array, bool]:
    """A convex program's system with a shifted diagonal can be factored in any order, so with little fill."""
    solved, free = targets * pinned[:, None], ~pinned
    if not free.any():
        return solved, False
    remainder = (targets - compressed(matrix) @ solved)[free]
    matrix = matrix.take(free).take_columns(free)
    shift = Sparse.diagonal(np.where(is_dual[free], _DUAL_SHIFT, _PRIMAL_SHIFT))
    parts = zip(*((each.rows, each.columns, each.values) for each in (matrix, shift)), strict=True)
    rows, columns, values = map(np.concatenate, parts)
    try:
        factors = factored(Sparse(rows, columns, values, matrix.shape), pivot=0.0)
    except RuntimeError:
        return solved, True
    solved[free] = np.array([_corrected(matrix, factors.solve, target) for target in remainder.T]).T
    return solved, bool(np.abs(factors.solve(_arbitrary(len(remainder)))).max() > 1e-2 / _PRIMAL_SHIFT)


def _corrected(matrix: Sparse, solve: Callable[[Array], Array], target: Array) -> Array:
    """Takes the shift's effect out again, by conjugate residuals, for as long as that helps much."""
    solved, missing = np.zeros(len(target)), target
    steps: list[tuple[Array, Array]] = []
    for _ in range(_CORRECTIONS):
        step = solve(missing)
        effect = matrix @ step
        for earlier, its_effect in steps:
            share = effect @ its_effect
            step, effect = step - share * earlier, effect - share * its_effect
        length, size = np.linalg.norm(effect), np.linalg.norm(missing)
        # What is left then lies where the matrix is singular, and chasing it would blow the step up.
        if not length > 1e-4 * size:
            break
        steps.append((step / length, effect / length))
        share = missing @ steps[-1][1]
        solved, missing = solved + share * steps[-1][0], missing - share * steps[-1][1]
        if np.linalg.norm(missing) <= 1e-10 * np.linalg.norm(target) + 1e-16:
            break
    return solved


def _solve_square(matrix: Sparse, targets: Array) -> tuple[Array, bool]:
    # SuperLU corrupts memory on a matrix whose pattern alone makes it singular.
    if scipy("sparse.csgraph").structural_rank(compressed(matrix)) < len(targets):
        return shortest_fit(matrix, targets), True
    try:
        factors = factored(matrix, pivot=0.1)
        if np.abs(factors.solve(_arbitrary(len(targets)))).max() < 1 / SINGULAR:
            return factors.solve(targets), False
    except RuntimeError:
        pass
    return shortest_fit(matrix, targets), True


def factored(matrix: Sparse, pivot: float) -> Any:
    order = {"permc_spec": "MMD_AT_PLUS_A", "options": {"SymmetricMode": True}} if pivot < 0.1 else {}
    return scipy("sparse.linalg").splu(compressed(matrix), diag_pivot_thresh=pivot, **order)


class Refactored:
    """Square matrices of one pattern, ordered and compressed once, since that costs more than a factoring."""

    def __init__(self, pattern: Sparse, pivot: float) -> None:
        self._pattern, self._pivot = pattern, pivot

    def solver(self, values: Array) -> Callable[[Array], Array]:
        """Raises `RuntimeError` if the matrix with these entries is singular."""
        places, owners, matrix = self._ordered
        matrix.data = np.bincount(owners, values)
        options = {"permc_spec": "NATURAL", "options": {"SymmetricMode": True}}
        factors = scipy("sparse.linalg").splu(matrix, diag_pivot_thresh=self._pivot, **options)

        def solve(target: Array) -> Array:
            moved = np.empty_like(target)
            moved[places] = target
            return factors.solve(moved)[places]

        return solve

    @functools.cached_property
    def _ordered(self) -> tuple[Array, Array, Any]:
        """Where each row and column goes, where each entry does, and the matrix that takes them."""
        pattern, size = self._pattern, self._pattern.shape[0]
        # A dominant diagonal makes the order that of the pattern alone.
        diagonal = np.arange(size)
        rows, columns = np.append(pattern.rows, diagonal), np.append(pattern.columns, diagonal)
        heavy = np.append(np.ones(len(pattern.rows)), np.full(size, len(pattern.rows) + 1.0))
        places = factored(Sparse(rows, columns, heavy, pattern.shape), 0.0).perm_c.astype(int)
        cells, owners = np.unique(places[pattern.columns] * size + places[pattern.rows], return_inverse=True)
        return (
            places,
            owners,
            compressed(Sparse(cells % size, cells // size, np.ones(len(cells)), pattern.shape)),
        )
