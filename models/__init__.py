"""Scenarios, the formulation contract and the built-in formulations."""

from hovtcs.models.contract.arrays import Array, ArrayVar, total
from hovtcs.models.contract.columns import Columns, Netted
from hovtcs.models.contract.integrals import require_integral
from hovtcs.models.inputs.errors import InputError

__all__ = ["Array", "ArrayVar", "Columns", "InputError", "Netted", "require_integral", "total"]
