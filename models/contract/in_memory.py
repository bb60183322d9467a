"""A formulation that is a Python object: a `ConcreteModel`, or a function of the scenario."""

import ast
import base64
import contextlib
import functools
import inspect
import io
import pickle
import warnings
from collections.abc import Iterator
from importlib.machinery import SourceFileLoader
from pathlib import Path
from typing import Any

import pyomo.environ as pyo

from hovtcs.models.contract.fingerprint import Fingerprint
from hovtcs.models.contract.formulation import Formulation, users_errors
from hovtcs.models.inputs.errors import InputError
from hovtcs.models.inputs.settings import scenario_type


class InMemory(Formulation):
    """A function's `PARAMETERS` are its own attribute, or else those beside it in its module or notebook."""

    def __init__(self, given: Any, parameters: Any = None) -> None:
        self.path, self._given = None, given
        is_model = isinstance(given, pyo.ConcreteModel)
        function = given.func if isinstance(given, functools.partial) else given
        self.name = given.name if is_model else getattr(function, "__name__", type(function).__name__)
        self._file = getattr(getattr(function, "__code__", None), "co_filename", self.name)
        if parameters is None and not is_model:
            _require_one_argument(given, self.name)
            beside = getattr(function, "__globals__", {}).get("PARAMETERS", {})
            parameters = getattr(given, "PARAMETERS", getattr(function, "PARAMETERS", beside))
        self._parameters = parameters or {}
        self.scenario_type = scenario_type(self._parameters)

    @property
    def sha256(self) -> str:
        return self._fingerprint.sha256

    def had(self, digest: str) -> bool:
        return digest == self.sha256

    @functools.cached_property
    def _fingerprint(self) -> Fingerprint:
        return Fingerprint([self._given, self._parameters])

    def _shipped(self) -> dict[str, Any]:
        """The user's modules go by value, so that a worker has just what the caller has."""
        import cloudpickle

        modules = self._fingerprint.modules.values()
        for module in filter(_is_stale, modules):
            warnings.warn(
                f"{module.__file__} differs from what was imported. Reload it to use an edit.", stacklevel=2
            )
        for by_value in (modules, ()):
            with contextlib.ExitStack() as stack:
                for module in by_value:
                    if module.__name__ not in cloudpickle.list_registry_pickle_by_value():
                        cloudpickle.register_pickle_by_value(module)
                        stack.callback(cloudpickle.unregister_pickle_by_value, module)
                try:
                    return {"pickled": base64.b64encode(_pickled((self._given, self._parameters))).decode()}
                except Exception as error:
                    failure = error
        raise InputError(
            f"The model {self.name} cannot be sent to other processes: {failure}. Make that object inside the "
            "function, or put the model in a file."
        )

    @classmethod
    def received(cls, pickled: str) -> "InMemory":
        return cls(*pickle.loads(base64.b64decode(pickled)))

    def _built(self, scenario: Any) -> Any:
        with self._users_code():
            model = self._given if isinstance(self._given, pyo.ConcreteModel) else self._given(scenario)
            # A function may hand out a model that it keeps.
            return model.clone() if isinstance(model, pyo.ConcreteModel) else model

    @contextlib.contextmanager
    def _users_code(self) -> Iterator[None]:
        with users_errors(str(self._file), str(self.name)):
            yield


def _require_one_argument(function: Any, name: str) -> None:
    try:
        inspect.signature(function).bind(None)
    except TypeError:
        raise InputError(f"The model {name} must take one argument, the scenario: def build(s).") from None
    except ValueError:
        pass


def _is_stale(module: Any) -> bool:
    """Whether a function or a plain constant in its file is not the one in memory."""
    if type(getattr(module, "__loader__", None)) is not SourceFileLoader:
        return False  # another loader may have rewritten it
    try:
        tree, space = ast.parse(Path(module.__file__).read_bytes()), vars(module)
    except (OSError, SyntaxError, TypeError, ValueError):
        return False
    codes = {
        each.co_name: each for each in compile(tree, module.__file__, "exec").co_consts if inspect.iscode(each)
    }
    for name, code in codes.items():
        loaded = (
            getattr(inspect.unwrap(space[name]), "__code__", None)
            if inspect.isfunction(space.get(name))
            else None
        )
        if loaded and loaded.co_name == name and Fingerprint(loaded).sha256 != Fingerprint(code).sha256:
            return True
    last = {
        node.targets[0].id: node.value
        for node in tree.body
        if isinstance(node, ast.Assign) and isinstance(node.targets[0], ast.Name)
    }
    for name, node in last.items():
        with contextlib.suppress(ValueError, TypeError):
            # An empty container is there to be filled.
            if (value := ast.literal_eval(node)) not in (None, [], {}) and value != space.get(name):
                return True
    return False


def _pickled(value: Any) -> bytes:
    import cloudpickle

    class Pickler(cloudpickle.Pickler):
        def reducer_override(self, each: Any) -> Any:
            """A cached function would go by its name, which a notebook's has only here."""
            if callable(each) and not isinstance(each, type) and hasattr(each, "cache_parameters"):
                return _cached, (each.__wrapped__, each.cache_parameters())
            return super().reducer_override(each)

    Pickler(stream := io.BytesIO()).dump(value)
    return stream.getvalue()


def _cached(function: Any, settings: dict[str, Any]) -> Any:
    return functools.lru_cache(**settings)(function)
