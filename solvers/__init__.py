"""The solvers. Importing this package registers `casadi_ipopt` with Pyomo's SolverFactory."""

from hovtcs.solvers.backends import ipopt_plugin as _ipopt_plugin  # noqa: F401

__all__: list[str] = []
