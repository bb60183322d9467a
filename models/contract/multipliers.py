"""The `multiplier` suffix: variables that stand for the multipliers of the follower's constraints."""

from collections.abc import Iterator, Mapping
from typing import Any

import pyomo.environ as pyo
from pyomo.core.expr import MonomialTermExpression

from hovtcs.models.contract.rows import Row
from hovtcs.models.inputs.errors import InputError


def named_multipliers(model: Any) -> Iterator[tuple[Any, Any, int]]:
    """Each single constraint with its single variable, and -1 if that was given negated, else 1."""
    suffix = getattr(model, "multiplier", None)
    for named, given in suffix.items() if isinstance(suffix, Mapping) else ():
        negated = (
            isinstance(given, MonomialTermExpression)
            and type(given.args[0]) in (int, float)
            and given.args[0] == -1
        )
        variable, sign = (given.args[1], -1) if negated else (given, 1)
        if not hasattr(named, "ctype") or getattr(variable, "ctype", None) is not pyo.Var:
            raise InputError(f"multiplier[{named}] must map a constraint of `lower` to a Var, or to -Var.")
        for constraint in named.values() if named.is_indexed() else [named]:
            if variable.is_indexed() and constraint.index() in variable.index_set():
                yield constraint, variable[constraint.index()], sign
            elif variable.is_indexed() or named.is_indexed():
                raise InputError(f"multiplier[{named.name}] is {variable.name}. Give the two the same index.")
            else:
                yield constraint, variable, sign


def limits_on(variable: Any, may_be_negative: bool) -> list[Row]:
    """The follower decides a multiplier's value, so its bounds can only be rules for the leader."""
    if variable.fixed or not variable.is_continuous():
        raise InputError(
            f"{variable.name} is a multiplier, so it can be neither fixed nor integer. Give it bounds, or a "
            "constraint in `upper`."
        )
    low, high = variable.bounds
    bodies = [] if high is None else [variable - high]
    if low is not None and (low > 0 or may_be_negative):
        bodies.append(low - variable)
    return [Row(body, False, variable) for body in bodies]


def sign_advice(model: Any, variable: Any) -> str:
    """For the multiplier of an equality that has not been negated; else nothing."""
    for constraint, named, sign in named_multipliers(model):
        if named is variable and sign > 0 and constraint.equality:
            return (
                f". Its sign is that of the follower's gain as the right-hand side of {constraint.name} "
                "rises, so a price from supply == demand is negative. For the other sign, write "
                f"m.multiplier[m.{constraint.name}] = -m.{variable.name}"
            )
    return ""
