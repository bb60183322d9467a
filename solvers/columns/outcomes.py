"""What a state means to the leader. A state is the uses, the other variables, then the least costs."""

import functools
import math
from typing import Any

import casadi as ca
import numpy as np

from hovtcs.solvers.backends.compiled import Array, Batched
from hovtcs.solvers.backends.sparse import Sparse
from hovtcs.solvers.backends.translate import column
from hovtcs.solvers.follower.base import UNDEFINED_UPPER
from hovtcs.solvers.follower.response import Response, Standing
from hovtcs.solvers.symbolic.levels import finite
from hovtcs.solvers.symbolic.limits import checked_jacobian
from hovtcs.solvers.symbolic.resources import Resources
from hovtcs.solvers.tolerances import RULE


class ColumnOutcomes:
    """The `functions` are the minimised objective, then the rules of `upper`."""

    def __init__(self, resources: Resources) -> None:
        self._resources, problem = resources, resources.problem
        self._inputs = [resources.x, ca.vertcat(resources.y, resources.least)]
        objective = resources.translate(problem.objective, "the objective of `upper`")
        rules = column(resources.translate(row.body, row.source) for row in problem.upper_rows)
        self.functions = ca.densify(ca.vertcat(objective, rules))
        self.equality = np.array([False, *(row.equality for row in problem.upper_rows)])
        both = ca.vertcat(*self._inputs[::-1])
        slopes = ca.vertcat(checked_jacobian(objective, both), checked_jacobian(rules, both))
        self._pattern, self._first_order = (
            Sparse.pattern(slopes),
            Batched(self._inputs, [self.functions, slopes]),
        )
        self._table = functools.cache(self._compiled)

    def __call__(self, design: Array, state: Array) -> tuple[Array, Sparse]:
        """The functions' values, and their slopes in the state, then in the design."""
        values, slopes = (each[0] for each in self._first_order(design[None], state[None]))
        return values, self._pattern.filled(np.where(np.isfinite(slopes), slopes, 0.0))

    def response(self, design: Array, state: Array, residual: float, regret: float) -> Response:
        values, slopes = self(design, state)
        if not np.isfinite(values).all():
            return Response(design, Standing.FAILED, failure=UNDEFINED_UPPER)
        excess = np.where(self.equality, np.abs(values), values)[1:]
        broken = np.flatnonzero(excess > RULE * (abs(slopes) @ np.abs(np.append(state, design)))[1:])
        standing = Standing.BREAKS_UPPER if len(broken) else Standing.FEASIBLE
        violation = float(excess[broken].sum())
        return Response(
            design, standing, violation, float(values[0]), state, values[1:], broken, residual, False, regret
        )

    def table(self, name: str, design: Array, state: Array) -> list[float | None]:
        values = self._table(name)[1](design[None], state[None])[0][0]
        return [value + 0.0 if math.isfinite(value) else None for value in values.tolist()]

    def report_slopes(self, design: Array, state: Array, weights: Array) -> Array:
        """Of a weighted sum of the reports, in the state."""
        slopes = self._report_slopes(design[None], state[None], weights[None])[0][0]
        return np.where(np.isfinite(slopes), slopes, 0.0)

    @functools.cached_property
    def _report_slopes(self) -> Batched:
        reports = self._table("report")[0]
        weights = ca.SX.sym("weight", reports.numel())
        slopes = ca.gradient(ca.dot(weights, finite(reports)), self._inputs[1])
        return Batched([*self._inputs, weights], [ca.densify(slopes)])

    def _compiled(self, name: str) -> tuple[Any, Batched]:
        table = getattr(self._resources.problem, name)
        expressions = table.values() if isinstance(table, dict) else table
        whole = ca.densify(column(self._resources.translate(each, each) for each in expressions))
        return whole, Batched(self._inputs, [whole])
