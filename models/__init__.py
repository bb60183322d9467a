"""Scenarios, the formulation contract and the built-in formulations."""

from hovtcs.models.contract.columns import Columns, Netted
from hovtcs.models.contract.integrals import require_integral
from hovtcs.models.inputs.errors import InputError

__all__ = ["Columns", "InputError", "Netted", "require_integral"]
