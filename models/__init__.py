"""Scenarios, the formulation contract and the built-in formulations."""

import importlib
from typing import TYPE_CHECKING, Any

from hovtcs.models.contract.integrals import require_integral
from hovtcs.models.inputs.errors import InputError

if TYPE_CHECKING:
    from hovtcs.models.contract.arrays import Array, ArrayVar, total
    from hovtcs.models.contract.columns import Columns, Netted

__all__ = ["Array", "ArrayVar", "Columns", "InputError", "Netted", "require_integral", "total"]

_HOMES = {"arrays": ("Array", "ArrayVar", "total"), "columns": ("Columns", "Netted")}


def __getattr__(name: str) -> Any:
    """These load on first use, so that `--help` does not import Pyomo."""
    for home, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"hovtcs.models.contract.{home}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
