"""The follower's problem as Ipopt sees it: scaled for each design, and elastic.

Each constraint may be broken at a price. An infeasible design then has a solution like any other, so it
cannot spoil the designs that are solved with it, and its slack measures how infeasible it is.
"""

from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr.visitor import replace_expressions

from hovtcs.solvers.backends.compiled import Array, Nlp, bounds_of, limits_of
from hovtcs.solvers.backends.ipopt_plugin import NAME
from hovtcs.solvers.backends.named_solvers import find_solver, try_solve
from hovtcs.solvers.backends.translate import Translator, column
from hovtcs.solvers.follower.conditions import Conditions

INFEASIBLE_SLACK = 1e-10
_PENALTY = 1e3
_STACK_VARIABLES = 1000  # beyond this, Ipopt's fixed cost a call no longer matters

# The problem arrives scaled, and Newton's method has the last word on accuracy.
_LEAN = {"nlp_scaling_method": "none", "mumps_scaling": 0, "mumps_permuting_scaling": 0}
_LEAN |= {"mumps_pivot_order": 0, "mumps_mem_percent": 100, "min_refinement_steps": 0}
# Left at its default, the barrier drives a variable that the design leaves undetermined up to overflow.
_LEAN |= {"kappa_d": 0.5}
_COLD = _LEAN | {"tol": 1e-9, "max_iter": 150}
_EXACT = _LEAN | {"tol": 1e-13, "max_iter": 150, "acceptable_tol": 1e-11, "acceptable_iter": 4}
_PUSHES = ("bound_push", "bound_frac", "slack_bound_push", "slack_bound_frac", "mult_bound_push")
_WARM = _LEAN | {"tol": 1e-4, "max_iter": 12, "mu_init": 1e-9, "warm_start_init_point": "yes"}
_WARM |= {f"warm_start_{push}": 1e-10 for push in _PUSHES}
_OPTIONS = {"cold": _COLD, "warm": _WARM, "exact": _EXACT}


@dataclass(frozen=True)
class Attempt:
    points: Array
    duals: Array  # in the formulation's units
    slack: Array  # the scaled violation of the constraints, summed
    converged: Array
    pressure: Array  # the scaled multipliers, as shares of the penalty

    @property
    def infeasible(self) -> Array:
        """After a search for feasibility: slack is left, and it bears the whole penalty, as noise does not."""
        pressed = np.abs(self.pressure).max(axis=1, initial=0.0) > 0.99
        return self.converged & (self.slack > INFEASIBLE_SLACK) & pressed

    def conflicts(self, member: int) -> Array:
        """After a search for feasibility, the rows that cannot hold together."""
        return np.flatnonzero(np.abs(self.pressure[member]) > 1e-6)


class ElasticProblem:
    def __init__(self, conditions: Conditions, solver: str | None) -> None:
        self._conditions = conditions
        self._external = None if solver in (None, NAME) else find_solver(solver)
        self._stacks: dict[tuple[int, str], Nlp] = {}
        self._build()

    def _build(self) -> None:
        c, problem = self._conditions, self._conditions.problem
        rows = [(row.body, row.equality, row.source) for row in problem.lower_rows]
        rows += [(-pair.quantity, False, pair.source) for pair in problem.pairs]
        rows += [(-pair.gap, False, pair.source) for pair in problem.pairs]
        self.sources = [source for _, _, source in rows]
        self._equal = np.flatnonzero([equality for _, equality, _ in rows])
        objective = (
            problem.lower_objective if problem.is_program else sum(p.quantity * p.gap for p in problem.pairs)
        )

        m = self._model = pyo.ConcreteModel()
        m.design = pyo.Param(range(len(problem.design)), mutable=True, initialize=0.5, within=pyo.Reals)
        m.weight = pyo.Param(range(1 + len(rows)), mutable=True, initialize=1.0, within=pyo.Reals)
        limits = list(zip((c.lower / c.scale).tolist(), (c.upper / c.scale).tolist(), strict=True))
        m.y = pyo.Var(range(c.variable_count), bounds=lambda _, i: limits[i])
        m.over = pyo.Var(range(len(rows)), bounds=(0, None))
        m.under = pyo.Var(self._equal.tolist(), bounds=(0, None))
        swaps = {id(v): m.design[i] for i, v in enumerate(problem.design.values())}
        swaps |= {id(v): float(c.scale[i]) * m.y[i] for i, v in enumerate(problem.follower.values())}

        def row(_: Any, i: int) -> Any:
            body = m.weight[1 + i] * replace_expressions(rows[i][0], swaps) - m.over[i]
            return body + m.under[i] == 0 if rows[i][1] else body <= 0

        m.rows = pyo.Constraint(range(len(rows)), rule=row)
        m.objective = pyo.Objective(
            expr=m.weight[0] * replace_expressions(objective, swaps)
            + _PENALTY * (sum(m.over.values()) + sum(m.under.values()))
        )
        m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
        self._variables = [*m.y.values(), *m.over.values(), *m.under.values()]
        self._parameters = [*m.design.values(), *m.weight.values()]
        self._bounds, self._limits = bounds_of(self._variables), limits_of(list(m.rows.values()))

        translate = Translator(freeze=True)
        x, p = translate.vector(self._variables), translate.vector(self._parameters)
        g = column(translate(constraint.body) for constraint in m.rows.values())
        self._member = ca.Function("member", [x, p], [translate(m.objective.expr), g])
        # Only convex rows can prove a design infeasible, and equilibrium costs are seldom convex.
        self._conclusive = np.ones(len(rows), dtype=bool)
        if not problem.is_program:
            self._conclusive = ~np.array(ca.which_depends(g, x, 2, True), dtype=bool)

    def least_conflict(self, design: Array, rows: Array) -> list[int]:
        """Of rows that cannot hold together, those without which the rest could."""
        needed = rows.tolist()
        for row in rows[:12].tolist():
            rest = np.isin(np.arange(len(self.sources)), [other for other in needed if other != row])
            attempt = self.solve(design[None], self._conditions.start[None], 0.0, enforced=rest)
            if attempt.infeasible[0]:
                needed.remove(row)
        return needed

    def solve(
        self,
        designs: Array,
        starts: Array,
        weight: float = 1.0,
        mode: str = "cold",
        enforced: Array | None = None,
    ) -> Attempt:
        """A `weight` of 0 seeks feasibility alone.

        Mode "warm" starts from the whole states of designs nearby; "exact" allows no slack and takes its time.
        """
        c, count, rows = self._conditions, len(designs), len(self.sources)
        points = starts[:, : c.variable_count]
        objective_size, row_sizes = c.sizes(designs, points)
        if enforced is None:
            enforced = self._conclusive | (weight > 0)
        inputs = {
            "p": np.hstack([designs, weight / objective_size, enforced / row_sizes]),
            "x0": np.hstack([points / c.scale, np.zeros((count, rows + len(self._equal)))]),
            "lam_g0": np.zeros((count, rows)),
            "lam_x0": np.zeros((count, len(self._variables))),
        }
        if mode == "warm":
            if c.problem.is_program:
                duals = starts[:, c.variable_count : c.variable_count + rows]
                inputs["lam_g0"] = duals * row_sizes / objective_size
                inputs["lam_x0"][:, : c.variable_count] = c.bound_duals(starts) * c.scale / objective_size
            inputs["lam_x0"][:, c.variable_count :] = -_PENALTY
        upper = self._bounds[1].copy()
        if mode == "exact":
            upper[c.variable_count :] = 0.0

        x, duals = np.full(inputs["x0"].shape, np.nan), np.full((count, rows), np.nan)
        converged = np.zeros(count, dtype=bool)
        most = 1 if self._external else min(32, max(1, _STACK_VARIABLES // len(self._variables)))
        for members in np.array_split(np.arange(count), -(-count // most)):
            given = {name: values[members] for name, values in inputs.items()}
            solve = self._solve_externally if self._external else self._solve_stacked
            try:
                x[members], duals[members], converged[members] = solve(given, upper, mode)
            except RuntimeError:
                continue
        return Attempt(
            points=np.clip(x[:, : c.variable_count] * c.scale, c.lower, c.upper),
            duals=duals * objective_size / row_sizes / (weight or 1.0),
            slack=x[:, c.variable_count :].sum(axis=1),
            converged=converged,
            pressure=duals / _PENALTY,
        )

    def _solve_stacked(self, given: dict[str, Array], upper: Array, mode: str) -> tuple[Array, Array, bool]:
        """All members as one problem. Few sizes are compiled, so members repeat to fill one."""
        count = len(given["p"])
        size = count if count <= 4 else -(-count // 4) * 4
        if (size, mode) not in self._stacks:
            x = ca.SX.sym("x", len(self._variables), size)
            p = ca.SX.sym("p", len(self._parameters), size)
            f, g = self._member.map(size)(x, p)
            self._stacks[size, mode] = Nlp(ca.vec(x), ca.vec(p), ca.sum2(f), ca.vec(g), _OPTIONS[mode])
        filled = np.arange(size) % count
        limits = {"lbx": self._bounds[0], "ubx": upper, "lbg": self._limits[0], "ubg": self._limits[1]}
        found, status = self._stacks[size, mode](
            **{name: values[filled] for name, values in given.items()},
            **{name: np.tile(values, size) for name, values in limits.items()},
        )
        x, duals = (found[name].reshape(size, len(found[name]) // size)[:count] for name in ("x", "lam_g"))
        return x, duals, status in ("Solve_Succeeded", "Solved_To_Acceptable_Level")

    def _solve_externally(self, given: dict[str, Array], upper: Array, mode: str) -> tuple[Array, Array, bool]:
        m = self._model
        for parameter, number in zip(self._parameters, given["p"][0].tolist(), strict=True):
            parameter.set_value(number)
        for variable, number, limit in zip(
            self._variables, given["x0"][0].tolist(), upper.tolist(), strict=True
        ):
            variable.setub(limit)
            variable.set_value(number, skip_validation=True)
        m.dual.clear()
        outcome = try_solve(self._external, m)
        if outcome is None:
            raise RuntimeError("the solver gave no point")
        duals = [-m.dual.get(constraint, 0.0) for constraint in m.rows.values()]
        return np.array([[variable.value for variable in self._variables]]), np.array([duals]), outcome
