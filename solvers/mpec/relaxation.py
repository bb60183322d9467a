"""One local solve of the single-level model: a shrinking relaxation, then its active set."""

import math
from collections.abc import Iterator
from typing import Any

import pyomo.environ as pyo

from hovtcs.models.contract.bilevel import variables_in
from hovtcs.solvers.backends.compiled import Array
from hovtcs.solvers.backends.ipopt_plugin import NAME
from hovtcs.solvers.backends.named_solvers import find_solver, try_solve
from hovtcs.solvers.search.watch import Watch
from hovtcs.solvers.single_level.model import Point, SingleLevel

_TIGHTEST = 1e-8
# kappa_d keeps variables that nothing determines, such as a free scale, from drifting off.
_LEAN = {"kappa_d": 0.1, "max_iter": 100, "mumps_mem_percent": 200}
# Ipopt's defaults would push a good start back into the middle of the feasible set.
_STAY_CLOSE = _LEAN | {"mu_init": 1e-6, "bound_push": 1e-7, "bound_frac": 1e-7}
_ROAMING, _LOCAL = _LEAN | {"tol": 1e-7}, _STAY_CLOSE | {"tol": 1e-9}
_POLISHING = (
    _STAY_CLOSE | {"tol": 1e-11, "mu_init": 1e-9},
    # Where the follower's objective is flat to second order, small residuals hide large errors.
    _STAY_CLOSE | {"tol": 1e-20, "mu_init": 1e-12, "max_iter": 40},
)


class Relaxation:
    """Only bounds and Params change between solves, so the built-in Ipopt translates the model once."""

    def __init__(self, single: SingleLevel, solver: str | None, watch: Watch) -> None:
        self._single, self._model, self._watch = single, single.model, watch
        pyo.TransformationFactory("mpec.simple_nonlinear").apply_to(single.model)
        self._solver, self._built_in = find_solver(solver), solver in (None, NAME)
        caps = self._model.caps = pyo.Param(
            range(len(single.complementarities)), mutable=True, initialize=math.inf
        )
        for condition, cap in zip(single.complementarities, caps.values(), strict=True):
            condition.c.set_value((0, condition.c.body - condition.c.lower, cap))
        self._upper_rows = [(row, variables_in([row.body])) for row in self._model.upper_rows.values()]
        self._bounds = [variable.bounds for variable in self._model.x.values()]

    def descend(self, design: Array, state: Array | None, slack: float, held: Array) -> Iterator[Point]:
        """The polished point, then others to fall back on. `held` marks design variables kept as they are."""
        single, m = self._single, self._model
        single.start_at(design, state)
        for variable, hold, (low, high) in zip(m.x.values(), held, self._bounds, strict=True):
            variable.bounds = (variable.value, variable.value) if hold else (low, high)
        # A rule on held variables alone would only cost Ipopt a degree of freedom. Verification checks it.
        for row, variables in self._upper_rows:
            row.deactivate()
            if any(variable.lb is None or variable.lb != variable.ub for variable in variables):
                row.activate()
        for condition in single.complementarities:
            # The transformation's own variable, which its constraint `ve` ties to one side of the pair.
            condition.v.set_value(abs(_number(condition.ve.body)))
        options = _ROAMING if slack > 1e-3 or state is None else _LOCAL
        while slack >= _TIGHTEST:
            m.mpec_bound.set_value(slack)
            if self._solve(options) is None:
                return
            products = [abs(_number(pair.quantity * pair.gap)) for pair in single.pairs]
            options, slack = _LOCAL, slack / 100 if max(products, default=0) > _TIGHTEST else 0.0
        relaxed = single.solution()
        for polishing in _POLISHING:
            if self._polish(polishing) is not None:
                yield single.solution()
        yield relaxed

    def _solve(self, options: dict[str, Any]) -> bool | None:
        self._watch.check()
        return try_solve(self._solver, self._model, **({"options": options} if self._built_in else {}))

    def _polish(self, options: dict[str, Any]) -> bool | None:
        """Hold the smaller side of each pair at 0, which leaves an ordinary smooth problem."""
        sides = list(zip(self._single.complementarities, self._model.caps.values(), strict=True))
        self._model.mpec_bound.set_value(1.0)
        for condition, cap in sides:
            if condition.v.value <= _number(condition.c.body):
                condition.v.setub(0.0)
            else:
                cap.set_value(0.0)
        try:
            return self._solve(options)
        finally:
            for condition, cap in sides:
                condition.v.setub(None)
                cap.set_value(math.inf)


def _number(expression: Any) -> float:
    try:
        return float(expression())
    except (ArithmeticError, ValueError, TypeError):
        return 1.0
