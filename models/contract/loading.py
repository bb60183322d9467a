"""A solution by the names of a model's components, and putting one into a model."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import pyomo.environ as pyo
from pyomo.core.expr import EqualityExpression

from hovtcs.models.contract.bilevel import Bilevel, indexed
from hovtcs.models.contract.rows import Row, is_no_bound
from hovtcs.models.inputs.errors import InputError


def duals_of(problem: Bilevel, priced: list[tuple[Row, float]]) -> dict[str, float]:
    """In Pyomo's sign: the slope of the follower's own objective in each constraint's bound."""
    duals: dict[str, float] = {}
    for row, multiplier in priced:
        if row.added or row.source not in problem.senses:
            continue
        constraint, name = row.source, row.source.name
        if row.equality:
            relation = constraint.expr
            swapped = isinstance(relation, EqualityExpression) and not pyo.is_potentially_variable(
                relation.args[0]
            )
            side = 1 if swapped else -1
        elif len(constraint.expr.args) == 3:
            side = -1 if name in duals or is_no_bound(constraint.expr.args[0], -1) else 1
        else:
            side = -1 if pyo.is_potentially_variable(constraint.expr.args[0]) else 1
        duals[name] = duals.get(name, 0.0) + side * problem.senses[constraint] * multiplier
    return duals


def family_of(component: Any, indices: Sequence[Any]) -> tuple[str, list[tuple[Any, ...]], list[str]]:
    """Its name, these indices of it after those of the blocks around it, and the names of their sets."""
    names, sets, outer = list[str](), list[str](), tuple[Any, ...]()
    own = [each if type(each) is tuple else (each,) * component.is_indexed() for each in indices]
    index = own[0]
    while (block := component.parent_block()) is not None:
        names.insert(0, component.local_name)
        if component.is_indexed():
            sets[:0] = (list(_set_names(component.index_set())) + [""] * len(index))[: len(index)]
        component = block.parent_component()
        index = block.index() if type(block.index()) is tuple else (block.index(),) * component.is_indexed()
        outer = index + outer
    return ".".join(names), [outer + each for each in own] if outer else own, sets


def _set_names(index_set: Any) -> Iterator[str]:
    for each in index_set.subsets():
        named = each.parent_block() is not None and each.parent_block().component(each.local_name) is each
        yield from [each.local_name if named and each.dimen == 1 else ""] * (
            each.dimen if type(each.dimen) is int else 1
        )


def members_in(model: Any, solution: Mapping[str, Any]) -> tuple[list[Any], list[Any]]:
    """The model's variables with their values, and its constraints with their duals."""
    if not isinstance(model, pyo.ConcreteModel):
        raise InputError(f"A result is loaded into a ConcreteModel, not a {type(model).__name__}.")
    components = {each.name: each for each in model.component_objects(pyo.Var)}
    rows = (
        {each.name: each for each in model.component_data_objects(pyo.Constraint)} if solution["duals"] else {}
    )
    values = list[Any]()
    for name, indices, numbers in solution["values"]:
        for index, number in zip(indices, numbers, strict=True):
            if name not in components or index not in components[name]:
                raise _lacking(name if index is None else indexed(name, index))
            values.append((components[name][index], number))
    for name in (name for name in solution["duals"] if name not in rows):
        raise _lacking(name)
    return values, [(rows[name], dual) for name, dual in solution["duals"].items()]


def _lacking(name: str) -> InputError:
    return InputError(f"The model has no {name}. Load the result into the model that it came from.")


def load(model: Any, solution: Mapping[str, Any]) -> None:
    """The duals go into the Suffix `dual`, which is added if the model has none."""
    values, duals = members_in(model, solution)
    for variable, value in values:
        variable.set_value(value, skip_validation=True)
    if duals and not hasattr(model, "dual"):
        model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    for suffix in (getattr(block, "dual", None) for block in (model, model.lower)):
        if isinstance(suffix, pyo.Suffix):
            suffix.clear_all_values()
            suffix.update(duals)
