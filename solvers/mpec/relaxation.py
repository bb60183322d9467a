"""One local solve of the single-level model: a shrinking relaxation, then its active set."""

from collections.abc import Iterator
from typing import Any

import pyomo.environ as pyo

from hovtcs.models.contract.bilevel import variables_in
from hovtcs.solvers.backends.compiled import Array
from hovtcs.solvers.backends.ipopt_plugin import NAME
from hovtcs.solvers.backends.named_solvers import find_solver, try_solve
from hovtcs.solvers.single_level.model import Point, SingleLevel

_TIGHTEST = 1e-8
# kappa_d keeps variables that nothing determines, such as a free scale, from drifting off.
_LEAN = {"kappa_d": 0.1, "max_iter": 100, "mumps_mem_percent": 200}
# Ipopt's defaults would push a good start back into the middle of the feasible set.
_STAY_CLOSE = _LEAN | {"mu_init": 1e-6, "bound_push": 1e-7, "bound_frac": 1e-7}


class Relaxation:
    def __init__(self, single: SingleLevel, solver: str | None) -> None:
        self._single, self._model = single, single.model
        pyo.TransformationFactory("mpec.simple_nonlinear").apply_to(single.model)
        # One solver for each use, since the built-in one compiles for a structure and its options.
        self._roaming, self._local, *self._polishing = (find_solver(solver) for _ in range(4))
        if solver in (None, NAME):
            self._roaming.options.update(_LEAN | {"tol": 1e-7})
            self._local.options.update(_STAY_CLOSE | {"tol": 1e-9})
            self._polishing[0].options.update(_STAY_CLOSE | {"tol": 1e-11, "mu_init": 1e-9})
            # Where the follower's objective is flat to second order, small residuals hide large errors.
            self._polishing[1].options.update(_STAY_CLOSE | {"tol": 1e-20, "mu_init": 1e-12, "max_iter": 40})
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
        solver = self._roaming if slack > 1e-3 or state is None else self._local
        while slack >= _TIGHTEST:
            m.mpec_bound.set_value(slack)
            if try_solve(solver, m) is None:
                return
            products = [abs(_number(pair.quantity * pair.gap)) for pair in single.pairs]
            solver, slack = self._local, slack / 100 if max(products, default=0) > _TIGHTEST else 0.0
        relaxed = single.solution()
        for polishing in self._polishing:
            if self._polish(polishing) is not None:
                yield single.solution()
        yield relaxed

    def _polish(self, solver: Any) -> bool | None:
        """Hold the smaller side of each pair at 0, which leaves an ordinary smooth problem."""
        conditions = self._single.complementarities
        relations = [condition.c.expr for condition in conditions]
        for condition in conditions:
            condition.ccon.deactivate()
            other = condition.c.body - condition.c.lower
            if condition.v.value <= _number(other):
                condition.v.fix(0.0)
            else:
                condition.c.set_value(other == 0)
        try:
            return try_solve(solver, self._model)
        finally:
            for condition, relation in zip(conditions, relations, strict=True):
                condition.ccon.activate()
                condition.v.unfix()
                condition.c.set_value(relation)


def _number(expression: Any) -> float:
    try:
        return float(expression())
    except (ArithmeticError, ValueError, TypeError):
        return 1.0
