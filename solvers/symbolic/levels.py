"""Both levels of a formulation, translated once."""

from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from hovtcs.models.contract.bilevel import Bilevel
from hovtcs.models.inputs.errors import InputError
from hovtcs.solvers.backends.compiled import Array, Batched, bounds_of
from hovtcs.solvers.backends.sparse import Sparse
from hovtcs.solvers.backends.translate import Translator, column
from hovtcs.solvers.symbolic.limits import checked_jacobian, require_few_enough
from hovtcs.solvers.symbolic.sizes import usual_design, usual_sizes


@dataclass(frozen=True)
class Tangent:
    """The lower level to first order in the follower's variables, at one point."""

    objective: float
    slopes: Array
    rows: Array
    jacobian: Sparse

    @property
    def defined(self) -> bool:
        parts = (self.objective, self.slopes, self.rows, self.jacobian.values)
        return all(np.isfinite(part).all() for part in parts)


class Levels:
    """In the design `x`, the follower's variables `y` and the named multipliers `prices`.

    Each of the `rows` is 0, or at most 0. Complementarity conditions give their equalities, their quantities
    negated, then their gaps negated; their `objective` is the sum of quantity times gap.
    """

    def __init__(self, problem: Bilevel) -> None:
        require_few_enough(problem)
        self.problem = problem
        variables = list(problem.follower.values())
        self.lower, self.upper = bounds_of(variables)
        for variable, crossed in zip(variables, self.lower > self.upper, strict=True):
            if crossed:
                raise InputError(f"{variable.name} has its lower bound above its upper. Correct the bounds.")
        self.translate = Translator(freeze=True)
        self.x, self.y = self.translate.vector(problem.design.values()), self.translate.vector(variables)
        self.prices = self.translate.vector(problem.multipliers)
        self._translate_lower()
        switching = depends(column(switch for switch, _, _ in self.translate.kinks), self.y)
        self.kinks = [kink for kink, own in zip(self.translate.kinks, switching, strict=True) if own]
        self.has_kinks = bool(self.kinks)
        self.slopes = ca.gradient(self.objective, self.y)
        self.jacobian = checked_jacobian(self.rows, self.y)
        self.pattern = Sparse.pattern(self.jacobian)
        self.curved = depends(self.rows, self.y, order=2)
        bent = self.has_kinks or self.curved.any() or depends(self.slopes, self.y).any()
        self.is_linear = problem.is_program and not bent
        self.hessian = checked_jacobian(self.slopes if problem.is_program else 0 * self.y, self.y, True)
        dense = [ca.densify(each) for each in (self.objective, self.slopes, self.rows)]
        self.first_order = Batched([self.x, self.y], [*dense, self.jacobian])
        with np.errstate(all="ignore"):
            self._choose_sizes(np.array([variable.value or 0.0 for variable in variables]))

    def tangent(self, design: Array, point: Array) -> Tangent:
        objective, slopes, rows, entries = (each[0] for each in self.first_order(design[None], point[None]))
        return Tangent(objective.item(), slopes, rows, self.pattern.filled(entries))

    def inside(self, points: Array) -> Array:
        """Moved off the bounds, where functions such as log are undefined."""
        low, high = self.box
        margin = 1e-2 * np.minimum(self.usual, high - low)
        return np.clip(points, low + margin, high - margin)

    def _translate_lower(self) -> None:
        problem, translate = self.problem, self.translate
        rows = column(translate(row.body, row.source) for row in problem.lower_rows)
        quantities = column(translate(pair.quantity, pair.source) for pair in problem.pairs)
        gaps = column(translate(pair.gap, pair.source) for pair in problem.pairs)
        self.rows = ca.vertcat(rows, -quantities, -gaps)
        self.sources = [row.source for row in problem.lower_rows] + 2 * [pair.source for pair in problem.pairs]
        self.equality = np.zeros(len(self.sources), dtype=bool)
        self.equality[: len(problem.lower_rows)] = [row.equality for row in problem.lower_rows]
        if problem.is_program:
            self.objective = translate(problem.lower_objective, "the objective of `lower`")
        else:
            self.objective = ca.dot(quantities, gaps)
        signed = [(i, *each) for i, rows in enumerate(problem.multipliers.values()) for each in rows]
        named, places, signs = np.array(signed, dtype=int).reshape(-1, 3).T
        # Turns the rows' multipliers into the named ones.
        self.naming = Sparse(named, places, signs + 0.0, (len(problem.multipliers), len(self.sources)))

    def _choose_sizes(self, initial: Array) -> None:
        self.usual_design = design = usual_design(list(self.problem.design.values()))
        self.box = self._box()
        origin = np.clip(initial, *self.box)
        tangent = self.tangent(design, origin)
        bends = Batched([self.x, self.y], [ca.densify(ca.diag(self.hessian))])(design[None], origin[None])[0][0]
        kept = ~self._is_bound
        jacobian = tangent.jacobian.take(kept)
        constants = tangent.rows[kept] - jacobian @ origin
        self.usual = usual_sizes(initial, self.box, jacobian, constants, origin - tangent.slopes / bends)
        self.start = self.inside(initial)

    def _box(self) -> tuple[Array, Array]:
        """The bounds, with those that are written as rows."""
        self._is_bound = (self.pattern.row_counts() == 1) & ~self.curved & ~depends(self.rows, self.x)
        tangent = self.tangent(self.usual_design, np.zeros(len(self.lower)))
        entries = tangent.jacobian.only(self._is_bound[tangent.jacobian.rows])
        limits, equal = -tangent.rows[entries.rows] / entries.values + 0.0, self.equality[entries.rows]
        low, high = self.lower.copy(), self.upper.copy()
        np.maximum.at(low, entries.columns, np.where(equal | (entries.values < 0), limits, -np.inf))
        np.minimum.at(high, entries.columns, np.where(equal | (entries.values > 0), limits, np.inf))
        return np.where(low <= high, low, self.lower), np.where(low <= high, high, self.upper)


def depends(functions: Any, variables: Any, order: int = 1) -> Array:
    """For each function, whether the variables are in it; with `order` 2, other than linearly."""
    if not (functions.numel() and variables.numel()):
        return np.zeros(functions.numel(), dtype=bool)
    return np.array(ca.which_depends(ca.densify(functions), variables, order, True), dtype=bool)


def used_by(functions: Any, variables: Any) -> Array:
    """For each variable, whether any of the functions has it."""
    if not (functions.numel() and variables.numel()):
        return np.zeros(variables.numel(), dtype=bool)
    return np.array(ca.which_depends(ca.densify(functions), variables, 1, False), dtype=bool)


def finite(matrix: Any) -> Any:
    """With 0 for each entry that is infinite or undefined."""
    return ca.SX(matrix.sparsity(), _finite(matrix.nz[:])) if matrix.nnz() else matrix


def _finite(entries: Any) -> Any:
    return ca.if_else(ca.fabs(entries) < np.inf, entries, 0)
