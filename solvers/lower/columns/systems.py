"""Newton's linear system over a set of columns.

A commodity's flow moves between its largest column and the rest, so one with a single column drops out. What
a commodity has to itself is solved for in small blocks. Only the variables that all share are left to factor.
"""

import copy
import functools
import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from hovtcs.solvers.backends.compiled import Array
from hovtcs.solvers.backends.scipy_parts import scipy
from hovtcs.solvers.lower.columns.path_flows import PathFlows
from hovtcs.solvers.symbolic.resources import Resources, Values
from hovtcs.solvers.tolerances import UNDERFLOW

_LARGEST_DENSE = 200
_FEW_ENTRIES = 10_000  # up to which a dense product takes less than setting up a sparse one
_WEAK = 0.5  # the feedback, summed, of the variables that are swept. Below 1 the sweeps converge.
_MOST_SWEEPS = 30
_SWEPT = 1e-7  # a sweep that changes less is the last: the next step of Newton's method mends the rest
_ONLY_ROUNDING = 1e-4  # so is one that changes less than this, and no less than half of the one before
_FULL_ENOUGH = 0.02  # the share of nonzeros from which a dense factoring is faster


@dataclass(frozen=True)
class Step:
    flows: Array
    point: Array
    costs: Array
    sides: Array


class _Pattern:
    """A matrix whose entries are some of a longer array's. Entries in the same place add up."""

    def __init__(self, rows: Array, columns: Array, kept: Array, shape: tuple[int, int]) -> None:
        self._order, self._shape = np.flatnonzero(kept)[np.argsort(rows[kept], kind="stable")], shape
        rows, columns, self._matrix = rows[self._order], columns[self._order], None
        if math.prod(shape) <= _FEW_ENTRIES:
            self._places = rows * shape[1] + columns
        else:
            starts = np.append(0, np.cumsum(np.bincount(rows, minlength=shape[0])))
            places = (each.astype(np.int32) for each in (columns, starts))  # or every product would widen
            self._matrix = scipy("sparse").csr_array((np.ones(len(rows)), *places), shape)

    def __call__(self, entries: Array) -> Any:
        if self._matrix is None:
            summed = np.bincount(self._places, entries[self._order], math.prod(self._shape))
            return summed.astype(float, copy=False).reshape(self._shape)
        matrix = copy.copy(self._matrix)  # a constructor's checks would cost more than the product
        matrix.data = entries[self._order]
        return matrix


class Layout:
    """Which variables are shared, for all sets of columns in which the `private` uses are one commodity's."""

    def __init__(self, resources: Resources, private: Array | None = None) -> None:
        costs, sides, count = resources.cost_pattern, resources.side_pattern, resources.count
        felt = resources.is_felt
        if private is None:
            spreading = np.bincount(costs.columns, costs.columns != costs.rows, costs.shape[1]) > 0
            private = (felt & ~spreading)[:count]
        self.resources, self.private = resources, private
        self.own_entries = np.flatnonzero((costs.rows == costs.columns) & private[costs.rows])
        is_shared = np.append(felt[:count] & ~private, np.ones(costs.shape[1] - count, dtype=bool))
        self.shared, place = np.flatnonzero(is_shared), np.cumsum(is_shared) - 1
        self.size, uses = len(self.shared), self.shared[self.shared < count]
        self.use_count = len(uses)
        self.all_costs, self.all_sides = (
            _Pattern(each.rows, each.columns, each.rows >= 0, each.shape) for each in (costs, sides)
        )
        self.costs = _Pattern(costs.rows, place[costs.columns], is_shared[costs.columns], (count, self.size))
        # A row for each shared use, each equality and each pair, whose two sides are weighed together.
        pairs = resources.gaps.start - resources.quantities.start
        rows = len(uses) + np.where(sides.rows >= resources.gaps.start, sides.rows - pairs, sides.rows)
        rows, of_use = np.append(np.arange(len(uses)), rows), sides.columns < count
        self.through_uses = _Pattern(
            rows, np.append(uses, sides.columns), np.append(uses >= 0, of_use), (self.size, count)
        )
        self.direct = _Pattern(
            rows, place[np.append(uses, sides.columns)], np.append(uses >= 0, ~of_use), (self.size, self.size)
        )


class Basis:
    """`whole` is the known columns with their netted resources."""

    def __init__(self, layout: Layout, paths: PathFlows, whole: Any) -> None:
        commodities, counts = paths.commodities, np.bincount(paths.commodities)
        self.basic, rest = paths.split()
        self.rest = rest = rest[
            np.argsort((counts[commodities] * len(counts) + commodities)[rest], kind="stable")
        ]
        self.commodities = commodities[rest]
        self.against = self.basic[self.commodities]
        whole = whole.toarray() if math.prod(whole.shape) <= _FEW_ENTRIES else whole
        self.reduced = whole[rest] - whole[self.against]
        self.by_resource = self.reduced.T if isinstance(whole, np.ndarray) else self.reduced.T.tocsr()
        moves, shape = np.tile(np.arange(len(rest)), 2), (len(commodities), len(rest))
        spread = _Pattern(np.append(rest, self.against), moves, moves >= 0, shape)
        self.by_column = spread(np.repeat([1.0, -1.0], len(rest)))
        self._lay_out_blocks(counts[self.commodities] - 1)
        self.layout = self._fitting(layout)

    def _lay_out_blocks(self, widths: Array) -> None:
        """A commodity's moves stand together, and so do the commodities with equally many."""
        count = len(widths)
        self._firsts = np.maximum.accumulate(np.arange(count) * (np.diff(self.commodities, prepend=-1) != 0))
        self._starts = np.append(0, np.cumsum(widths))
        self._rows = np.repeat(np.arange(count), widths)
        columns = np.arange(len(self._rows)) - self._starts[self._rows] + self._firsts[self._rows]
        self._diagonal = self._starts[:-1] + np.arange(count) - self._firsts
        self._blocks = _Pattern(self._rows, columns, self._rows >= 0, (count, count))
        sizes, firsts = np.unique(widths, return_index=True)
        edges = self._starts[np.append(firsts, count)].tolist()
        self._groups = list(zip(sizes.tolist(), edges, edges[1:], strict=False))

    def _fitting(self, layout: Layout) -> Layout:
        """Also finds, for each private use, every two moves that change it."""
        places = np.flatnonzero(layout.private)
        own = scipy("sparse").csr_array(self.by_resource[places])
        counts, commodities = np.diff(own.indptr), self.commodities[own.indices]
        use = np.repeat(np.arange(len(places)), counts)
        if (apart := commodities != commodities[own.indptr[use]]).any():
            private = layout.private.copy()
            private[places[use[apart]]] = False
            return self._fitting(Layout(layout.resources, private))
        first = np.repeat(np.arange(len(use)), counts[use])
        second = np.arange(len(first)) - np.searchsorted(first, first) + own.indptr[use[first]]
        row, column = own.indices[first], own.indices[second]
        places_in_blocks = self._starts[row] + column - self._firsts[column]
        self._own = places[use[first]], places_in_blocks, own.data[first] * own.data[second]
        return layout

    def inverse_blocks(self, proximal: Array, own_slopes: Array) -> Any:
        entries = proximal[self.against][self._rows]
        entries[self._diagonal] += proximal[self.rest]
        uses, places, products = self._own
        entries += np.bincount(places, products * own_slopes[uses], len(entries))
        for size, start, end in self._groups:
            blocks = entries[start:end].reshape(-1, size, size)
            blocks[:] = 1 / blocks if size == 1 else np.linalg.inv(blocks)
        return self._blocks(entries)


class System:
    """Each column's cost is to rise by `proximal` for each unit of flow that it gains.

    `weights` has a factor for each side: 1 for an equality, and for a pair what its two sides count for.
    Raises `LinAlgError` if it is singular.
    """

    def __init__(self, basis: Basis, values: Values, proximal: Array, weights: Array) -> None:
        self._basis, layout = basis, basis.layout
        self.cost_slopes = layout.all_costs(values.cost_slopes)
        self.side_slopes = layout.all_sides(values.side_slopes)
        resources, ones = layout.resources, np.ones(layout.use_count)
        own_slopes = np.zeros(resources.count)
        own_slopes[resources.cost_pattern.rows[layout.own_entries]] = values.cost_slopes[layout.own_entries]
        weighed = values.side_slopes * weights[resources.side_pattern.rows]
        self._weights, self._inverse = weights, basis.inverse_blocks(proximal, own_slopes)
        self._effects = layout.through_uses(np.append(-ones, weighed)) @ basis.by_resource
        self._answers = self._inverse @ (basis.reduced @ layout.costs(values.cost_slopes))
        self._solve = _factored(layout.direct(np.append(ones, weighed)), self._effects, self._answers)

    def undoing(self, costs: Array, sides: Array) -> Step:
        """The step that undoes these errors in the moves' costs and in the sides."""
        resources, weighed = self._basis.layout.resources, _by_row(self._weights, sides)
        pairs = weighed[resources.quantities] + weighed[resources.gaps]
        return self.step(-costs, -np.concatenate([weighed[resources.equalities], pairs]))

    def step(self, pulls: Array, misses: Array) -> Step:
        """`pulls` is what each move's cost is to change by, and `misses` the same for each side condition.

        With a column in both for each of several steps, so has each part of the step.
        """
        basis, uses, alone = self._basis, self._basis.layout.use_count, self._inverse @ pulls
        targets = -(self._effects @ alone)
        targets[uses:] += misses
        shared = self._solve(targets)
        reduced = alone - self._answers @ shared
        point = np.concatenate([basis.by_resource @ reduced, shared[uses:]])
        return Step(basis.by_column @ reduced, point, self.cost_slopes @ point, self.side_slopes @ point)


def _factored(direct: Any, effects: Any, answers: Any) -> Callable[[Array], Array]:
    """Of `direct` less the feedback, which is `effects @ answers`."""
    size = direct.shape[0]
    if size <= _LARGEST_DENSE:
        return _dense(_as_array(direct) - _as_array(effects @ answers))
    # With few moves the factors are dense, but their product must not be.
    feedback = scipy("sparse").csr_array(effects) @ scipy("sparse").csr_array(answers)
    matrix = direct - feedback
    diagonal, strengths = matrix.diagonal(), np.abs(feedback.diagonal() / direct.diagonal())
    # Most variables barely feed back into themselves. Sweeps solve for those, and only the rest are factored.
    order = np.argsort(strengths)
    is_weak = np.isin(np.arange(size), order[np.cumsum(strengths[order]) <= _WEAK])
    core, sweep = np.flatnonzero(~is_weak), np.where(is_weak, 1 / diagonal, 0.0)
    solve_core, whole = _whole(matrix[core][:, core]), functools.cache(lambda: _whole(matrix))

    def solve(targets: Array) -> Array:
        solved, last = _by_row(sweep, targets), np.inf
        for _ in range(_MOST_SWEEPS):
            before = solved.copy()
            solved[core] += solve_core((targets - matrix @ solved)[core])
            solved += _by_row(sweep, targets - matrix @ solved)
            change = (np.abs(solved - before).max(axis=0) / (np.abs(solved).max(axis=0) + UNDERFLOW)).max()
            if change <= _SWEPT or last / 2 < change <= _ONLY_ROUNDING:
                return solved
            last = change
        return whole()(targets)

    return solve


def _as_array(matrix: Any) -> Array:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def _whole(matrix: Any) -> Callable[[Array], Array]:
    return _dense(matrix.toarray()) if matrix.nnz >= _FULL_ENOUGH * matrix.shape[0] ** 2 else _sparse(matrix)


def _dense(matrix: Array) -> Callable[[Array], Array]:
    """Overwrites the matrix, which on a city is the largest thing in memory."""
    if not len(matrix):
        return lambda targets: targets
    heights = np.maximum(matrix.max(axis=1), -matrix.min(axis=1))
    lapack = scipy("linalg").lapack
    matrix /= heights[:, None]
    factors, pivots, fault = lapack.dgetrf(matrix.T, overwrite_a=True)
    if fault or not np.isfinite(factors).all():
        raise np.linalg.LinAlgError
    return lambda targets: lapack.dgetrs(factors, pivots, _by_row(1 / heights, targets), trans=1)[0]


def _sparse(matrix: Any) -> Callable[[Array], Array]:
    # SuperLU corrupts memory on a matrix whose pattern alone makes it singular.
    if scipy("sparse.csgraph").structural_rank(matrix) < matrix.shape[0] or not np.isfinite(matrix.data).all():
        raise np.linalg.LinAlgError
    heights = abs(matrix).max(axis=1).toarray().ravel()
    options = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 1e-3, "options": {"SymmetricMode": True}}
    try:
        with warnings.catch_warnings(action="ignore"):
            factors = scipy("sparse.linalg").splu((matrix / heights[:, None]).tocsc(), **options)
    except RuntimeError:
        raise np.linalg.LinAlgError from None
    return lambda targets: factors.solve(_by_row(1 / heights, targets))


def _by_row(factors: Array, rows: Array) -> Array:
    return (rows.T * factors).T
