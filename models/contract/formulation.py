"""Loading a formulation file and building its model, with errors that point at the user's line."""

import contextlib
import hashlib
import itertools
import logging
import sys
import traceback
import types
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from hovtcs.models.inputs.errors import InputError
from hovtcs.models.inputs.files import read_bytes, read_text
from hovtcs.models.inputs.scenario import CLASS_DEFAULTS, Scenario
from hovtcs.models.inputs.settings import scenario_type

PAPER_FILE = Path(__file__).parent.with_name("corridor.py")
REAL_FILE = Path(__file__).parent.with_name("real_corridor.py")

_module_numbers = itertools.count()


class Formulation:
    """A user's file, or without one the built-in corridors. `source` stands in for a file that is elsewhere."""

    def __init__(self, path: Path | None = None, source: str | None = None) -> None:
        self.path = path
        self.source = source
        self.scenario_type = Scenario
        if path is None:
            self._digested = [PAPER_FILE.read_bytes(), REAL_FILE.read_bytes()]
            return
        self._folder = path.resolve().parent
        self.source = read_text(path) if source is None else source
        self._module = types.ModuleType(f"hovtcs_formulation_{next(_module_numbers)}")
        self._module.__file__ = str(path)
        sys.modules[self._module.__name__] = self._module  # dataclasses look their module up
        before = set(sys.modules)
        with self._users_code():
            exec(compile(self.source, str(path), "exec"), self._module.__dict__)
            self.scenario_type = scenario_type(getattr(self._module, "PARAMETERS", {}))
        self._digested = [self.source.encode(), *self._forget_neighbours(set(sys.modules) - before)]
        if not callable(getattr(self._module, "build", None)):
            raise InputError(f"{path} has no function build(scenario). Start from `hovtcs new FILE.py`.")

    @property
    def sha256(self) -> str:
        return hashlib.sha256(b"\0".join(self._digested)).hexdigest()

    def build(self, scenario: Scenario) -> tuple[Any, list[str]]:
        """The Pyomo model, and the keys that were changed from their defaults but that it never read."""
        if self.path is None:
            from hovtcs.models import corridor, real_corridor

            return (real_corridor if scenario.beyond_paper else corridor).build(scenario), scenario.overridden
        watched = _Watched(scenario)
        with self._users_code():
            model = self._module.build(watched)
        fields = type(scenario).model_fields
        changed = [key for key, field in fields.items() if key != "ga" and scenario[key] != field.default]
        return model, [key for key in changed if key not in watched._read]

    def _forget_neighbours(self, imported: set[str]) -> list[bytes]:
        """The text of modules imported from beside the file, unloaded so that an edit to one is seen."""
        texts = []
        for name in sorted(imported):
            file = getattr(sys.modules[name], "__file__", None)
            home = self._folder / name.partition(".")[0]
            if file and (Path(file) == home.with_suffix(".py") or home in Path(file).parents):
                texts.append(read_bytes(Path(file)))
                del sys.modules[name]
        return texts

    @contextlib.contextmanager
    def _users_code(self) -> Iterator[None]:
        sys.path.append(str(self._folder))
        # Pyomo logs each error before it raises it, and stdout is kept for results.
        quiet = logging.getLogger("pyomo.core")
        quiet.addFilter(_below_error)
        try:
            with contextlib.redirect_stdout(sys.stderr):
                yield
        except (Exception, SystemExit) as error:
            frames = [f for f in traceback.extract_tb(error.__traceback__) if f.filename == str(self.path)]
            line = frames[-1].lineno if frames else getattr(error, "lineno", None)
            place = f"{self.path}, line {line}" if line else str(self.path)
            what = str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
            raise InputError(f"{place}: {what}") from error
        finally:
            quiet.removeFilter(_below_error)
            sys.path.remove(str(self._folder))


class RealCorridor(Formulation):
    """The built-in corridor with classes for every scenario, so that all report the same keys."""

    def build(self, scenario: Scenario) -> tuple[Any, list[str]]:
        from hovtcs.models import real_corridor

        return real_corridor.build(scenario), scenario.overridden


def _below_error(record: logging.LogRecord) -> bool:
    return record.levelno < logging.ERROR


class _Watched:
    """A scenario that notes which keys are read."""

    _BEHIND_GROUPS = {*CLASS_DEFAULTS, "commuters", "classes", "value_of_time_sigma", "value_of_time_classes"}

    def __init__(self, scenario: Scenario) -> None:
        self._scenario = scenario
        self._read: set[str] = set()

    def __getattr__(self, key: str) -> Any:
        if key.startswith("_"):
            raise AttributeError(key)
        if not hasattr(self._scenario, key):
            raise AttributeError(f"the scenario has no key '{key}'. Declare your own in PARAMETERS.")
        self._read.add(key)
        if key == "groups":
            self._read |= self._BEHIND_GROUPS - set(self._scenario.overridden)
        return getattr(self._scenario, key)

    __getitem__ = __getattr__
