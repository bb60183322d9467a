"""Scenarios, the formulation contract and the corridor formulations."""

from hovtcs.models.errors import InputError
from hovtcs.models.integrals import require_integral

__all__ = ["InputError", "require_integral"]
