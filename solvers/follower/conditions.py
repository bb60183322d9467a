"""The follower's equilibrium conditions and the leader's functions, derived from the formulation.

Both kinds of lower level become one system in a state z: equations h = 0, and pairs with quantity ≥ 0,
gap ≥ 0 and one of them 0. For a program, z is the variables, the rows' multipliers, then the bounds'.
"""

from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from hovtcs.models.contract.bilevel import Bilevel
from hovtcs.models.inputs.errors import InputError
from hovtcs.solvers.backends.compiled import Array, Batched, bounds_of
from hovtcs.solvers.backends.translate import Translator, column


@dataclass(frozen=True)
class Linearisation:
    """The conditions at several states. Rows are the equations, the quantities, then the gaps."""

    values: Array
    jacobian: Array
    typical: Array  # a size for each entry of the state, never 0
    reach: Array  # how far each row moves when the state moves by its typical size
    errors: Array  # each row's value over the size of the terms that make it up


class Conditions:
    def __init__(self, problem: Bilevel) -> None:
        self.problem = problem
        variables = list(problem.follower.values())
        self.lower, self.upper = bounds_of(variables)
        for variable, crossed in zip(variables, self.lower > self.upper, strict=True):
            if crossed:
                raise InputError(f"{variable.name} has its lower bound above its upper. Correct the bounds.")
        self.scale = np.array([abs(variable.value or 1.0) for variable in variables])
        self.start = self.inside(np.array([variable.value or 0.0 for variable in variables]))
        self.variable_count = len(variables)
        self.equality = np.array([row.equality for row in problem.lower_rows], dtype=bool)

        self._translate = translate = Translator(freeze=True)
        self.x, self.y = translate.vector(problem.design.values()), translate.vector(variables)
        self.rows = column(translate(row.body, row.source) for row in problem.lower_rows)
        self.curved = np.array(
            ca.which_depends(self.rows, self.y, 2, True) if self.rows.numel() else [], dtype=bool
        )
        size = ca.fmax(ca.fabs(self.y), self.scale)
        parts = self._program(size) if problem.is_program else self._complementarity(size)
        self.z, equations, quantities, gaps, typical = parts
        self.equation_count, self.pair_count = equations.numel(), quantities.numel()
        self.size = self.z.numel()
        self._compile_system(ca.vertcat(equations, quantities, gaps), typical)
        self._compile_leader()

    def _program(self, size: Any) -> tuple[Any, ...]:
        self.objective = self._translate(self.problem.lower_objective, "the objective of `lower`")
        self._has_lower, self._has_upper = np.isfinite(self.lower), np.isfinite(self.upper)
        below, above = np.flatnonzero(self._has_lower), np.flatnonzero(self._has_upper)
        room = column([self.y[i] - self.lower[i] for i in below] + [self.upper[i] - self.y[i] for i in above])
        duals, bound_duals = ca.SX.sym("dual", self.rows.numel()), ca.SX.sym("bound", room.numel())
        stationarity = ca.gradient(
            self.objective + ca.dot(duals, self.rows) - ca.dot(bound_duals, room), self.y
        )
        equal, unequal = np.flatnonzero(self.equality), np.flatnonzero(~self.equality)

        objective_size, row_sizes = self._sizes(self.objective, size), self._sizes(self.rows, size)
        self.sizes = Batched([self.x, self.y], [objective_size, row_sizes])
        bound_sizes = column(size[i] for i in (*below, *above))
        self.price_weights = np.zeros((len(self.problem.multipliers), self.rows.numel() + room.numel()))
        for weights, signed_rows in zip(self.price_weights, self.problem.multipliers.values(), strict=True):
            for row, sign in signed_rows:
                weights[row] = sign
        self.price_weights = np.pad(self.price_weights, ((0, 0), (self.variable_count, 0)))
        for variable, signed_rows in self.problem.multipliers.items():
            self._translate.symbols[variable] = sum(sign * duals[row] for row, sign in signed_rows)
        self.is_dual = np.arange(self.price_weights.shape[1]) >= self.variable_count
        return (
            ca.vertcat(self.y, duals, bound_duals),
            column([stationarity, *(self.rows[i] for i in equal)]),
            column([*(-self.rows[i] for i in unequal), room]),
            column([*(duals[i] for i in unequal), bound_duals]),
            ca.vertcat(size, objective_size / row_sizes, objective_size / bound_sizes),
        )

    def _complementarity(self, size: Any) -> tuple[Any, ...]:
        pairs, variables = self.problem.pairs, list(self.problem.follower.values())
        quantities = column(self._translate(pair.quantity, pair.source) for pair in pairs)
        gaps = column(self._translate(pair.gap, pair.source) for pair in pairs)
        self.objective = ca.dot(quantities, gaps)
        row_sizes = self._sizes(ca.vertcat(self.rows, quantities, gaps), size)
        self.sizes = Batched([self.x, self.y], [self._sizes(self.objective, size), row_sizes])
        is_price = np.array([any(v is price for price in self.problem.prices) for v in variables])
        self.price_weights = np.eye(len(variables))[is_price]
        self.is_dual = is_price | ~np.array(ca.which_depends(quantities, self.y, 1, False), dtype=bool)
        return self.y, self.rows, quantities, gaps, size

    def _sizes(self, functions: Any, size: Any) -> Any:
        """How much each function changes when one variable changes by its own size, or else 1."""
        sizes = []
        for function in ca.vertsplit(functions) if functions.numel() else []:
            slopes = ca.jacobian(function, self.y).T
            bends = ca.diag(ca.jacobian(slopes, self.y)) * size**2
            largest = ca.mmax(ca.fabs(ca.vertcat(slopes * size, ca.if_else(ca.fabs(bends) < np.inf, bends, 0))))
            largest = ca.fmax(largest, 1e-3 * ca.fabs(function))
            sizes.append(ca.if_else(ca.logic_and(largest > 0, largest < np.inf), largest, 1))
        return ca.densify(column(sizes))

    def _compile_system(self, system: Any, typical: Any) -> None:
        jacobian = ca.jacobian(system, self.z)
        # A power below 1 has an infinite slope at 0, where the variable's bound decides the matter.
        jacobian = ca.SX(jacobian.sparsity(), _finite(column(jacobian.nonzeros())))
        self._nonzeros = tuple(np.array(each, dtype=int) for each in jacobian.sparsity().get_triplet())
        in_design = ca.jacobian(system, self.x)
        in_design = ca.SX(in_design.sparsity(), _finite(column(in_design.nonzeros())))
        reach = ca.fabs(jacobian) @ typical
        terms = ca.fabs(jacobian) @ ca.fabs(self.z) + ca.fabs(system - jacobian @ self.z)
        # The floors allow for rounding in rows whose terms all vanish.
        floors = np.where(self.is_dual & self.problem.is_program, 1e-9, 1e-4)
        terms += (
            ca.fabs(jacobian) @ (floors * typical)
            + ca.fmin(1e-6 * (ca.fabs(in_design) @ ca.fabs(self.x)), 100 * reach)
            + 1e-300
        )
        if self.problem.is_program:
            # A variable's bound can be met exactly, so nearly is not enough.
            for row in range(
                self.equation_count + (~self.equality).sum(), self.equation_count + self.pair_count
            ):
                terms[row] = ca.fabs(system[row]) + 1e-7 * reach[row]
        # The slope of a logarithm is finite where the logarithm itself is undefined.
        errors = system / terms + ca.if_else(ca.fabs(self.objective) < np.inf, 0, np.inf)
        dense = [ca.densify(each) for each in (system, typical, reach, errors)]
        self._system = Batched([self.x, self.z], [*dense, jacobian])

    def _compile_leader(self) -> None:
        problem, translate = self.problem, self._translate
        objective = translate(problem.objective, "the objective of `upper`")
        rows = column(translate(row.body, row.source) for row in problem.upper_rows)
        both = ca.vertcat(self.x, self.z)
        slopes = ca.jacobian(rows, both)
        terms = ca.fabs(ca.SX(slopes.sparsity(), _finite(column(slopes.nonzeros())))) @ ca.fabs(both)
        self.upper_equality = np.array([row.equality for row in problem.upper_rows], dtype=bool)
        self.leader = Batched([self.x, self.z], [ca.densify(e) for e in (objective, rows, ca.fmax(terms, 1))])
        self._leader_functions = ca.vertcat(objective, rows)
        self.leader_slopes = Batched(
            [self.x, self.z], [ca.densify(ca.jacobian(self._leader_functions, self.z).T)]
        )
        self.follower_objective = Batched([self.x, self.y], [ca.densify(self.objective), ca.densify(self.rows)])
        self._tables = {
            name: Batched([self.x, self.z], [ca.densify(column(translate(e, e) for e in table.values()))])
            for name in ("report", "identified", "warnings", "notes")
            for table in [getattr(problem, name)]
        }

    def table(self, name: str, design: Array, state: Array) -> dict[str, float | None]:
        """The values of one of the formulation's tables of expressions. An undefined one is None."""
        values = self._tables[name](design[None], state[None])[0][0].tolist()
        keys = getattr(self.problem, name)
        return {key: v + 0.0 if np.isfinite(v) else None for key, v in zip(keys, values, strict=True)}

    def linearise(self, designs: Array, states: Array) -> Linearisation:
        values, typical, reach, errors, nonzeros = self._system(designs, states)
        jacobian = np.zeros((len(states), values.shape[1], self.size))
        jacobian[:, self._nonzeros[0], self._nonzeros[1]] = nonzeros
        return Linearisation(values, jacobian, typical, reach, errors)

    def margins(self, design: Array, state: Array) -> Array:
        _, quantities, gaps = self.split(self._system(design[None], state[None])[0][0])
        return quantities - gaps

    def split(self, rows: Array) -> tuple[Array, Array, Array]:
        """Equations, quantities and gaps, along the last axis."""
        first, second = self.equation_count, self.equation_count + self.pair_count
        return rows[..., :first], rows[..., first:second], rows[..., second:]

    def residuals(self, at: Linearisation) -> Array:
        """The largest relative error in any condition, for each state."""
        equations, quantities, gaps = self.split(at.errors)
        worst = np.abs(np.concatenate([equations, np.minimum(quantities, gaps)], axis=1)).max(axis=1)
        return np.where(np.isfinite(at.errors).all(axis=1), worst, np.inf)

    def states(self, designs: Array, points: Array, duals: Array) -> Array:
        """Whole states from variables and row multipliers. Stationarity gives the bounds' multipliers."""
        if not self.problem.is_program:
            return points
        states = np.zeros((len(points), self.size))
        known = self.variable_count + len(self.equality)
        states[:, :known] = np.hstack([points, duals])
        push = self._system(designs, states)[0][:, : self.variable_count]
        states[:, known:] = np.maximum(np.hstack([push[:, self._has_lower], -push[:, self._has_upper]]), 0)
        return states

    def bound_duals(self, states: Array) -> Array:
        """For each variable of a program, its upper bound's multiplier less its lower bound's."""
        duals = np.zeros((len(states), self.variable_count))
        first = self.variable_count + len(self.equality)
        second = first + self._has_lower.sum()
        duals[:, self._has_lower] -= states[:, first:second]
        duals[:, self._has_upper] += states[:, second:]
        return duals

    def inside(self, points: Array) -> Array:
        """Moved off the bounds, where functions such as log are undefined."""
        margin = 1e-2 * np.minimum(self.scale, self.upper - self.lower)
        return np.clip(points, self.lower + margin, self.upper - margin)


def _finite(entries: Any) -> Any:
    return ca.if_else(ca.fabs(entries) < np.inf, entries, 0) if entries.numel() else entries
