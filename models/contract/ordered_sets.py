"""The leader's special ordered sets, as a `Piecewise` has by default, written with binary variables."""

from typing import Any

from pyomo.core.base.piecewise import Piecewise

from hovtcs.models.contract.rows import Row
from hovtcs.models.inputs.errors import InputError


def is_piecewise(block: Any) -> bool:
    return isinstance(block.parent_component(), Piecewise)


def rows_of_set(ordered: Any, choices: Any) -> list[Row]:
    """One of the new `choices` is 1, and only the members that it spans may differ from 0."""
    members = [variable for variable, _ in sorted(ordered.get_items(), key=lambda item: item[1])]
    spans = [choices.add() for _ in range(max(1, len(members) - ordered.level + 1))]
    rows = [Row(sum(spans) - 1, True, ordered, added=True)]
    for place, member in enumerate(members):
        low, high = (0, 1) if is_piecewise(ordered.parent_block()) else member.bounds
        if low is None or high is None:
            raise InputError(f"{member.name} is in {ordered.name}, so it needs both bounds. Give it them.")
        chosen = sum(spans[max(0, place - ordered.level + 1) : place + 1])
        bodies = [member - high * chosen] + [low * chosen - member] * (low < 0)
        rows += [Row(body, False, ordered, added=True) for body in bodies]
    return rows
