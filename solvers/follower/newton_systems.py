"""Linear algebra on scaled active-set systems, in which many rows only hold one unknown at a value."""

import numpy as np

from hovtcs.solvers.backends.compiled import Array

_SINGULAR = 1e-10
_LARGE = 100


def solve_each(matrices: Array, targets: Array) -> tuple[Array, Array]:
    """The solutions, and which systems are singular. Those get the shortest step that fits best."""
    matrices[~np.isfinite(matrices)] = 0.0
    targets[~np.isfinite(targets)] = 0.0
    columns = _column_sizes(matrices)
    matrices /= columns[:, None, :]
    if targets.shape[1] < _LARGE:
        solved, singular = _solve_regular(matrices, targets)
    else:
        solved, singular = np.empty_like(targets), np.ones(len(targets), dtype=bool)
    for member in np.flatnonzero(singular):
        solved[member], singular[member] = _solve_reduced(matrices[member], targets[member])
    return solved / columns, singular


def null_space(matrix: Array) -> Array:
    """Orthonormal columns that `matrix` maps to 0."""
    rows, places = _singletons(matrix)
    rest = np.delete(np.delete(matrix, rows, axis=0), places, axis=1)
    columns = _column_sizes(rest)
    _, singular_values, basis = np.linalg.svd(rest / columns)
    null = basis[np.count_nonzero(singular_values > _SINGULAR) :].T / columns[:, None]
    whole = np.zeros((matrix.shape[1], null.shape[1]))
    whole[np.delete(np.arange(len(whole)), places)] = np.linalg.qr(null)[0]
    return whole


def _solve_regular(matrices: Array, targets: Array) -> tuple[Array, Array]:
    # A second, arbitrary target comes back huge exactly when the matrix is near singular.
    both = np.empty((*targets.shape, 2))
    both[:, :, 0], both[:, :, 1] = targets, np.cos(np.arange(targets.shape[1]) ** 2.0)
    try:
        solved = np.linalg.solve(matrices, both)
    except np.linalg.LinAlgError:
        solved = np.full(both.shape, np.inf)
        if len(matrices) > 1:
            regular = np.linalg.slogdet(matrices)[0] != 0
            solved[regular] = np.linalg.solve(matrices[regular], both[regular])
    return solved[:, :, 0], ~(np.abs(solved[:, :, 1]).max(axis=1, initial=0.0) < 1 / _SINGULAR)


def _solve_reduced(matrix: Array, target: Array) -> tuple[Array, bool]:
    rows, places = _singletons(matrix)
    solution = np.zeros(len(target))
    solution[places] = target[rows] / matrix[rows, places]
    others, free = (np.ones(len(target), dtype=bool) for _ in range(2))
    others[rows], free[places] = False, False
    rest, remainder = matrix[others][:, free], (target - matrix @ solution)[others]
    solved, singular = _solve_regular(rest[None], remainder[None])
    solution[free] = np.linalg.lstsq(rest, remainder, rcond=_SINGULAR)[0] if singular[0] else solved[0]
    return solution, bool(singular[0])


def _singletons(matrix: Array) -> tuple[Array, Array]:
    """Rows with one nonzero, and its column; one row for each such column."""
    rows = np.flatnonzero(np.count_nonzero(matrix, axis=1) == 1)
    places, first = np.unique(matrix[rows].nonzero()[1], return_index=True)
    return rows[first], places


def _column_sizes(matrices: Array) -> Array:
    sizes = np.abs(matrices).max(axis=-2, initial=0.0)
    sizes[sizes == 0] = 1.0
    return sizes
