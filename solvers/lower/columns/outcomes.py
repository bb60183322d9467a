"""The upper level over a state that is the uses, the other variables, then the least costs."""

import functools

import casadi as ca
import numpy as np

from hovtcs.solvers.backends.compiled import Array, Batched, or_zero
from hovtcs.solvers.lower.upper import UpperLevel
from hovtcs.solvers.symbolic.resources import Resources


class ColumnOutcomes(UpperLevel):
    def __init__(self, resources: Resources) -> None:
        state = ca.vertcat(resources.y, resources.least)
        super().__init__(resources.problem, resources.translate, (resources.x, state))

    def objective_gradient(self, design: Array, state: Array) -> Array:
        jacobian = self.jacobian(design, state)
        return jacobian.T @ (np.arange(jacobian.shape[0]) == 0)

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
