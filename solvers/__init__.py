"""The solvers. Importing this package registers `casadi_ipopt` with Pyomo's SolverFactory."""

from hovtcs.solvers import ipopt as _ipopt  # noqa: F401

__all__: list[str] = []
