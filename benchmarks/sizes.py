"""One `evaluate` of a large follower, as a process."""

import sys
from collections.abc import Iterator
from pathlib import Path

from benchmarks.processes import measure
from hovtcs.models.contract.bilevel import Bilevel
from hovtcs.models.contract.formulation import Formulation

GRID = Path(__file__).with_name("grid_city.py")

_ONE_CALL = """
import runpy, sys, types
from pathlib import Path
import pyomo.environ as pyo
import hovtcs.solvers
sys.path.insert(0, str(Path(sys.argv[1]).parent))
file = runpy.run_path(sys.argv[1])
m = file["build"](types.SimpleNamespace(**file["PARAMETERS"]))
for variable in m.upper.component_data_objects(pyo.Var):
    variable.fix(0)
m.upper.deactivate()
pyo.assert_optimal_termination(pyo.SolverFactory("casadi_ipopt").solve(m))
"""


def growth() -> Iterator[list[str]]:
    yield ["Follower's variables", "`hovtcs evaluate`", "Memory"]
    for blocks in (10, 100):
        count = len(_problem(GRID, blocks=blocks).follower)
        seconds, megabytes = measure(
            "evaluate", "--model", str(GRID), "--set", f"blocks={blocks}", "--design", "toll=0.3"
        )
        yield [f"{count:,}", f"{seconds:.1f} s", f"{megabytes:.0f} MB"]


def against_one_ipopt_call(problems: Path) -> Iterator[list[str]]:
    path = problems / "inputs/large/capacity_design.py"
    design = [f"{key}=0" for key in _problem(path).design]
    runs = {
        "A script that builds it and calls `casadi_ipopt` once": lambda: measure(
            "-c", _ONE_CALL, str(path), program=Path(sys.executable)
        ),
        "`hovtcs evaluate`": lambda: measure("evaluate", "--model", str(path), "--design", *design),
    }
    yield [path.name, "Time", "Ratio", "Memory"]
    medians = {name: sorted(run() for _ in range(3))[1] for name, run in runs.items()}
    for name, (seconds, megabytes) in medians.items():
        ratio = seconds / next(iter(medians.values()))[0]
        yield [name, f"{seconds:.1f} s", f"{ratio:.1f}", f"{megabytes:.0f} MB"]


def _problem(path: Path, **keys: int) -> Bilevel:
    formulation = Formulation(path)
    return Bilevel(formulation.build(formulation.scenario_type.model_validate(keys))[0])
