"""Every command as a Python function. Names load on first use, so that `--help` imports no solver."""

import importlib
import sys
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from hovtcs.experiments.api import check, crosscheck, evaluate, new, solve
    from hovtcs.experiments.batch.run import sweep
    from hovtcs.experiments.batch.store import SweepStopped
    from hovtcs.experiments.calibration.outcome import Calibration
    from hovtcs.experiments.calibration.run import calibrate
    from hovtcs.experiments.paper.reproduction import Reproduction, reproduce
    from hovtcs.experiments.planning.comparison import Comparison
    from hovtcs.experiments.planning.policies import compare
    from hovtcs.models.inputs.errors import InputError
    from hovtcs.solvers.api import CrossCheck, Diagnosis
    from hovtcs.solvers.result import Result

__all__ = [
    "Calibration", "Comparison", "CrossCheck", "Diagnosis", "InputError", "Reproduction", "Result",
    "SweepStopped",
    "calibrate", "check", "compare", "crosscheck", "evaluate", "new", "reproduce", "solve", "sweep",
]  # fmt: skip

_HOMES = {
    "experiments.api": ("check", "crosscheck", "evaluate", "new", "solve"),
    "experiments.batch.run": ("sweep",),
    "experiments.batch.store": ("SweepStopped",),
    "experiments.calibration.outcome": ("Calibration",),
    "experiments.calibration.run": ("calibrate",),
    "experiments.paper.reproduction": ("Reproduction", "reproduce"),
    "experiments.planning.comparison": ("Comparison",),
    "experiments.planning.policies": ("compare",),
    "models.inputs.errors": ("InputError",),
    "solvers.api": ("CrossCheck", "Diagnosis"),
    "solvers.result": ("Result",),
}


if "pyomo.environ" in sys.modules:
    importlib.import_module("hovtcs.solvers")  # registers the Pyomo solvers


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"hovtcs.{home}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
