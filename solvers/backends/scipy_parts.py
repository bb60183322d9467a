"""SciPy's modules, loaded on first use, and its SLSQP made safe to call."""

import contextlib
import functools
import importlib
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from hovtcs.solvers.backends.compiled import Array, or_zero
from hovtcs.solvers.backends.sparse import Sparse

_DEPENDENT = 1e-6  # the sine of the angle below which an equality adds nothing to the others
_STEPS, _STEPS_A_VARIABLE = 20, 5  # BFGS needs a few for each variable to learn the curvature


class Stop(Exception):
    """Raised by a function that `slsqp` calls, to end it.

    A callback would also see steps that are then refused.
    """


@functools.cache
def scipy(part: str) -> Any:
    """Once Pyomo is loaded any part brings scipy.stats with it, which takes longer than a corridor's solve."""
    return importlib.import_module(f"scipy.{part}")


def compressed(matrix: Sparse) -> Any:
    return scipy("sparse").csc_array((matrix.values, (matrix.rows, matrix.columns)), shape=matrix.shape)


def listed(matrix: Any) -> Sparse:
    entries = matrix.tocoo()
    return Sparse(entries.row, entries.col, entries.data, entries.shape)


def slsqp(
    values: Callable[[Array], Array],
    slopes: Callable[[Array], Array],
    start: Array,
    bounds: tuple[Array, Array],
    equal: Array,
    unequal: Array,
    tolerance: float,
    steps: int | None = None,
) -> Array:
    """Minimise `values(x)[0]`, with the values at the places `equal` at 0 and those at `unequal` at most 0."""
    limits = [
        {"type": kind, "fun": lambda x, at=at: -values(x)[at], "jac": lambda x, at=at: -slopes(x)[at]}
        for kind, at in (("eq", _independent(equal, slopes, start)), ("ineq", unequal))
        if len(at)
    ]
    with warnings.catch_warnings(action="ignore"), contextlib.suppress(Stop):
        return scipy("optimize").minimize(
            lambda x: values(x)[0],
            start,
            jac=lambda x: np.ascontiguousarray(slopes(x)[0]),
            method="SLSQP",
            bounds=scipy("optimize").Bounds(*bounds),
            constraints=limits,
            options={"ftol": tolerance, "maxiter": steps or _STEPS + _STEPS_A_VARIABLE * len(start)},
        ).x  # fmt: skip
    return start


def _independent(places: Array, slopes: Callable[[Array], Array], start: Array) -> Array:
    """SLSQP stops at dependent equalities, and corrupts memory if they outnumber the variables."""
    if not len(places):
        return places
    return places[independent_rows(or_zero(slopes(start)[places]), _DEPENDENT)]


def independent_rows(rows: Array, least_sine: float) -> Array:
    rows = rows / (np.linalg.norm(rows, axis=1, keepdims=True) + 1e-300)
    triangle, order = scipy("linalg").qr(rows.T, mode="r", pivoting=True)
    return np.sort(order[: np.count_nonzero(np.abs(np.diag(triangle)) > least_sine)])
