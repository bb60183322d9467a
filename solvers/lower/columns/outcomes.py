"""The upper level over a state that is the uses, the other variables, then the least costs."""

import functools

import casadi as ca
import numpy as np

from hovtcs.solvers.backends.compiled import Array, Batched, or_zero
from hovtcs.solvers.backends.scipy_parts import compressed
from hovtcs.solvers.lower.columns.ties import Rows
from hovtcs.solvers.lower.response import Response
from hovtcs.solvers.lower.upper import UpperLevel
from hovtcs.solvers.symbolic.resources import Resources


class ColumnOutcomes(UpperLevel):
    def __init__(self, resources: Resources) -> None:
        state = ca.vertcat(resources.y, resources.least)
        super().__init__(resources.problem, resources.translate, (resources.x, state))

    def objective_gradient(self, design: Array, state: Array) -> Array:
        jacobian = self.jacobian(design, state)
        return jacobian.T @ (np.arange(jacobian.shape[0]) == 0)

    def rules_at(self, response: Response, width: int) -> Rows:
        """Linearised in the first `width` entries of the state. One that counts as kept may stay as it is."""
        matrix = compressed(self.jacobian(response.design, response.state)).tocsr()[self.rules, :width]
        room, is_equality = -response.upper_rows, self.equality[self.rules]
        is_kept = ~np.isin(np.arange(len(room)), response.broken)
        room = np.where(is_kept, np.maximum(room, 0) * ~is_equality, room)
        return Rows(matrix, np.where(is_equality, room, -np.inf), room)

    def report_gradient(self, design: Array, state: Array, weights: Array) -> Array:
        """Of a weighted sum of the reports, in the state."""
        return or_zero(self._report_gradient(design[None], state[None], weights[None])[0][0])

    @functools.cached_property
    def _report_gradient(self) -> Batched:
        reports = self._table("report")[0]
        weights = ca.MX.sym("weight", reports.numel())
        gradient = ca.gradient(
            ca.dot(weights, ca.if_else(ca.fabs(reports) < np.inf, reports, 0)), self._inputs[1]
        )
        return Batched([*self._inputs, weights], [ca.densify(gradient)])
