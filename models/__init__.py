"""Scenarios, the formulation contract and the corridor formulations."""

from hovtcs.models.contract.integrals import require_integral
from hovtcs.models.inputs.errors import InputError

__all__ = ["InputError", "require_integral"]
