"""The `multiplier` suffix: variables that stand for the multipliers of the follower's constraints."""

from collections.abc import Iterator, Mapping
from typing import Any

import pyomo.environ as pyo

from hovtcs.models.contract.rows import Row
from hovtcs.models.inputs.errors import InputError


def named_multipliers(model: Any) -> Iterator[tuple[Any, Any]]:
    """Each single constraint with its single variable."""
    suffix = getattr(model, "multiplier", None)
    for named, variable in suffix.items() if isinstance(suffix, Mapping) else ():
        if not hasattr(named, "ctype") or getattr(variable, "ctype", None) is not pyo.Var:
            raise InputError(f"multiplier[{named}] must map a constraint of `lower` to a Var.")
        for constraint in named.values() if named.is_indexed() else [named]:
            if variable.is_indexed() and constraint.index() in variable.index_set():
                yield constraint, variable[constraint.index()]
            elif variable.is_indexed() or named.is_indexed():
                raise InputError(f"multiplier[{named.name}] is {variable.name}. Give the two the same index.")
            else:
                yield constraint, variable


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
