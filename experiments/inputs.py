"""The inputs that all commands share, checked before any solver is loaded."""

import math
import os
import sys
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import pyomo.environ as pyo

from hovtcs.models.contract.formulation import Formulation
from hovtcs.models.contract.in_memory import InMemory
from hovtcs.models.contract.neighbours import is_users
from hovtcs.models.inputs.errors import InputError, brief, suggestion
from hovtcs.models.inputs.files import read_toml
from hovtcs.models.inputs.networks.sources import anchored
from hovtcs.models.inputs.scenario import METHODS, Scenario
from hovtcs.models.inputs.settings import flatten, make_scenario, plain

PathLike = str | os.PathLike[str]
ModelLike = Any  # a path, a ConcreteModel or a function of the scenario
Settings = Mapping[str, Any]
ScenarioLike = PathLike | Settings | None
Progress = Callable[[int, int], None]  # steps done, steps in all


def load_formulation(model: ModelLike | None) -> Formulation:
    if isinstance(model, pyo.ConcreteModel) or (callable(model) and not hasattr(model, "component_objects")):
        return InMemory(model)
    expected = "a path, a ConcreteModel or a function of the scenario"
    return Formulation(None if model is None else checked_path("model", model, expected))


def received_formulation(shipped: Mapping[str, Any]) -> Formulation:
    """In a worker process, from `Formulation.shipped`. The sender's folders come before this process's."""
    sys.path[:0] = [folder for folder in shipped["search_path"] if folder not in sys.path and _is_plain(folder)]
    if "pickled" in shipped:
        return InMemory.received(shipped["pickled"])
    return Formulation(Path(shipped["path"]), shipped["source"]) if "path" in shipped else Formulation()


def _is_plain(folder: str) -> bool:
    """Another machine's libraries are of no use here."""
    return is_users("", os.path.join(folder, "module.py")) and not os.path.exists(os.path.join(folder, "os.py"))


def load_scenario(formulation: Formulation, scenario: ScenarioLike, overrides: Settings | None) -> Scenario:
    return scenario_and_keys(formulation, scenario, overrides)[0]


def scenario_and_keys(
    formulation: Formulation, scenario: ScenarioLike, overrides: Settings | None
) -> tuple[Scenario, dict[str, Any]]:
    """With the keys that were set, as they were given but for files, which are named from here."""
    kind = formulation.scenario_type
    changes = anchored(kind, flatten(checked_settings("overrides", overrides)), Path())
    if scenario is None or isinstance(scenario, Mapping):
        values, where = anchored(kind, flatten(scenario or {}), Path()) | changes, ""
    else:
        path = checked_path("scenario", scenario, "a path or a dict")
        if path.suffix == ".py":
            raise InputError(f"{path} is no scenario. Give a formulation with --model {path}.")
        values = anchored(kind, flatten(read_keys(path)), path.parent) | changes
        where = f"{scenario}{' with --set' if changes else ''}: "
    return make_scenario(kind, values, where), {key: plain(value) for key, value in values.items()}


def read_keys(path: Path) -> dict[str, Any]:
    if not (keys := read_toml(path)):
        warnings.warn(
            f"{path} is empty: it sets no key, so every one has its default. Was it saved?", stacklevel=2
        )
    return keys


def checked_path(name: str, value: object, expected: str = "a path") -> Path:
    if not isinstance(value, str | os.PathLike):
        raise InputError(f"'{name}' must be {expected}, not a {type(value).__name__}.")
    return Path(os.path.expanduser(value))


def checked_settings(name: str, value: Any) -> dict[str, Any]:
    if value is not None and not hasattr(value, "keys"):
        raise InputError(f"'{name}' must be a dict of keys and values, not {brief(value)}.")
    return {} if value is None else dict(value)


def checked_method(method: object, allowed: tuple[str, ...] = METHODS) -> str:
    if not isinstance(method, str) or method not in allowed:
        raise InputError(f"Unknown method {brief(method)}. {suggestion(str(method), allowed)}")
    return method


def checked_count(name: str, value: object, least: int = 0, most: int = 2**63) -> int:
    number = plain(value)
    if isinstance(number, bool) or not isinstance(number, int) or not least <= number <= most:
        span = f"from {least} to {most:,}" if most < 2**63 else f"of {least} or more"
        raise InputError(f"'{name}' must be a whole number {span}, not {brief(value)}.")
    return number


def checked_amount(name: str, value: object, most: float = 1e6) -> float:
    if (
        isinstance(value, bool)
        or not isinstance(value, int | float)
        or math.isnan(value)
        or not 0 < value <= most
    ):
        raise InputError(f"'{name}' must be a number above 0 and at most {most:g}, not {brief(value)}.")
    return float(value)


def all_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def output_folder(out: PathLike) -> Path:
    folder = checked_path("out", out)
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot make the folder {folder}: {error.strerror}. Choose another.") from None
    return folder
