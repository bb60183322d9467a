"""The solvers. Importing this package registers `hovtcs` and `casadi_ipopt` with Pyomo's SolverFactory."""

from hovtcs.solvers import plugin as _plugin  # noqa: F401
from hovtcs.solvers.backends import ipopt_plugin as _ipopt_plugin  # noqa: F401

__all__: list[str] = []
