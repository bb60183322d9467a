"""Bounds on variables that follow from the constraints of both levels."""

import contextlib
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.contrib.fbbt.fbbt import fbbt

from hovtcs.models.contract.bilevel import Bilevel, variables_in
from hovtcs.models.contract.rows import Row
from hovtcs.solvers.backends.compiled import Array, bounds_of
from hovtcs.solvers.backends.named_solvers import silenced
from hovtcs.solvers.backends.scipy_optimize import scipy_optimize
from hovtcs.solvers.designs.equalities import linear_row


def implied_bounds(problem: Bilevel, wanted: list[Any]) -> tuple[Array, Array]:
    rows = [row for row in problem.upper_rows + problem.lower_rows if variables_in([row.body])]
    variables = list(variables_in([*wanted, *(row.body for row in rows)]))
    saved = [(variable._lb, variable._ub) for variable in variables]
    try:
        _propagate(rows)
        if not np.isfinite(bounds_of(wanted)).all():
            _close_by_linear_programs(rows, variables)
            _propagate(rows)
        return bounds_of(wanted)
    finally:
        for variable, bounds in zip(variables, saved, strict=True):
            variable.bounds = bounds


def _propagate(rows: list[Row]) -> None:
    scratch = pyo.ConcreteModel()
    scratch.rows = pyo.Constraint(
        range(len(rows)), rule=lambda _, i: (0 if rows[i].equality else None, rows[i].body, 0)
    )
    with silenced():
        for constraint in [*scratch.rows.values()] * 5:
            with contextlib.suppress(Exception):
                fbbt(constraint)


def _close_by_linear_programs(rows: list[Row], variables: list[Any]) -> None:
    """Propagation looks at one row at a time, so it misses a bound that only several rows give together."""
    optimize = scipy_optimize()
    places = {id(variable): place for place, variable in enumerate(variables)}
    linear = []
    for row in rows:
        if (entries := linear_row(row.body, places)) is not None:
            weights, most = entries[:-1], entries[-1]
            linear.append(optimize.LinearConstraint(weights, most if row.equality else -np.inf, most))
    region = {"constraints": linear, "bounds": optimize.Bounds(*bounds_of(variables))}
    for variable, direction in zip(variables, np.eye(len(variables)), strict=True):
        for known, sign, limit in ((variable.lb, 1, variable.setlb), (variable.ub, -1, variable.setub)):
            if known is None and (extreme := optimize.milp(sign * direction, **region)).success:
                limit(sign * extreme.fun)
