"""Finding a Pyomo NLP solver by name, and calling it quietly."""

import contextlib
import importlib
import logging
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pyomo.environ as pyo
from pyomo.opt import SolverStatus

from hovtcs.models.inputs.errors import InputError, brief
from hovtcs.solvers.backends.ipopt_plugin import NAME


def find_solver(name: str | None) -> Any:
    """The built-in Ipopt, a registered solver, or an executable that reads NL files."""
    if name in (None, NAME):
        return pyo.SolverFactory(NAME, options={"max_iter": 300})
    assert name is not None
    # A plug-in registers its solver on import, and IDAES puts its own executables on the PATH.
    for module in (None, f"pyomo_{name}", "idaes"):
        with contextlib.suppress(Exception), silenced():
            if module:
                importlib.import_module(module)
            if Path(name).is_file():
                solver = pyo.SolverFactory("ipopt", executable=str(Path(name).resolve()))
            elif name in pyo.SolverFactory or module == "idaes":
                solver = pyo.SolverFactory(name)
            else:
                continue
            if solver.available(exception_flag=False):
                if Path(name).name.startswith(("ipopt", "pounce")):
                    solver.options["tol"], solver.options["bound_relax_factor"] = 1e-10, 0
                return solver
    raise InputError(
        f"The solver {brief(name)} is not available. Put it on the PATH, or use the built-in Ipopt."
    )


def try_solve(solver: Any, model: Any, **keywords: Any) -> bool | None:
    """Load whatever point the solver ends at, and say if it converged. None if it gave no point, or threw."""
    try:
        with silenced():
            results = solver.solve(model, **keywords)
    except InputError:
        raise
    except Exception:
        return None
    return None if results.solver.status == SolverStatus.error else pyo.check_optimal_termination(results)


@contextlib.contextmanager
def silenced() -> Iterator[None]:
    """Pyomo logs to stdout, which is kept for results."""
    before = logging.root.manager.disable
    logging.disable(logging.CRITICAL)
    try:
        yield
    finally:
        logging.disable(before)
