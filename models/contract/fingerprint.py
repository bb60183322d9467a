"""A digest of a function or a model in memory, which is the same in another process until it is changed."""

import contextlib
import dis
import hashlib
import importlib.util
import io
import sys
import types
from pathlib import Path
from typing import Any

from hovtcs.models.contract.neighbours import is_users

_PLAIN = (type(None), bool, int, float, complex, str, bytes, range, type(...))


class Fingerprint:
    """It follows all that a function refers to, down to installed libraries, which count by their names."""

    def __init__(self, value: Any) -> None:
        self.modules: dict[str, types.ModuleType] = {}  # the user's own, of those that were met
        self._seen: dict[int, Any] = {}
        self.sha256 = self._digest(value)

    def _digest(self, value: Any) -> str:
        if isinstance(value, _PLAIN):
            return repr(value)
        if id(value) not in self._seen:
            self._seen[id(value)] = value, "cycle"
            parts = [part if type(part) is _Done else self._digest(part) for part in self._parts(value)]
            self._seen[id(value)] = value, hashlib.sha256("\0".join(parts).encode(errors="replace")).hexdigest()
        return self._seen[id(value)][1]

    def _parts(self, value: Any) -> list[Any]:
        if isinstance(value, types.CodeType):
            return [value.co_code, value.co_names, value.co_consts]
        if isinstance(value, types.ModuleType):
            if not self._is_users(value.__name__):
                return [value.__name__]
            with contextlib.suppress(OSError, TypeError, KeyError):
                return [Path(vars(value)["__file__"]).read_bytes(), _public(value)]
            return [_public(value)]
        if isinstance(value, types.FunctionType | type):
            if "<" not in value.__qualname__ and not self._is_users(value.__module__):
                return [value.__module__, value.__qualname__]
            return [value.__bases__, _public(value)] if isinstance(value, type) else _function_parts(value)
        if callable(value) and "__wrapped__" in getattr(value, "__dict__", ()):
            return [value.__wrapped__]
        if isinstance(value, set | frozenset):
            return [_Done(digest) for digest in sorted(map(self._digest, value))]
        if isinstance(value, dict | list | tuple):
            return [type(value).__name__, *(value.items() if isinstance(value, dict) else value)]
        if isinstance(value, property | staticmethod | classmethod):
            return [getattr(value, "fget", None), getattr(value, "__func__", None)]
        if hasattr(value, "component_objects") and hasattr(value, "pprint"):
            value.pprint(ostream=(text := io.StringIO()))
            return [text.getvalue(), getattr(value, "coding", None), getattr(value, "paper_coding", None)]
        if type(value).__module__.startswith("pandas") and hasattr(value, "to_csv"):
            return [value.to_csv()]
        try:
            reduced = value.__reduce_ex__(4)
        except Exception:
            return [type(value)]
        if isinstance(reduced, str):
            return [reduced]
        return [*reduced[:3], *(list(items or ()) for items in reduced[3:5])]

    def _is_users(self, name: str | None) -> bool:
        if name not in sys.modules or name == "__main__":
            return True
        if own := is_users(name, vars(sys.modules[name]).get("__file__")):
            self.modules[name] = sys.modules[name]
        return own


class _Done(str):
    pass


def _public(space: Any) -> dict[str, Any]:
    return {name: value for name, value in sorted(vars(space).items()) if name[:2] != "__" or callable(value)}


def _function_parts(function: types.FunctionType) -> list[Any]:
    codes, space = [function.__code__], function.__globals__
    for code in codes:
        codes += [each for each in code.co_consts if isinstance(each, types.CodeType)]
    steps = [(step.opname, step.argval) for code in codes for step in dis.get_instructions(code)]
    used = {name: space[name] for kind, name in steps if kind in ("LOAD_GLOBAL", "LOAD_NAME") and name in space}
    imported = [_users_module(name) for kind, name in steps if kind == "IMPORT_NAME"]
    cells = []
    for cell in function.__closure__ or ():
        with contextlib.suppress(ValueError):
            cells.append(cell.cell_contents)
    return [
        function.__code__,
        function.__defaults__,
        function.__kwdefaults__,
        used,
        imported,
        cells,
        vars(function),
    ]


def _users_module(name: str) -> types.ModuleType | None:
    """Imported now, so that the digest is the same before the function has run and after."""
    with contextlib.suppress(Exception):
        top = importlib.util.find_spec(name.partition(".")[0])
        if top and (top.origin is None or is_users(name, top.origin)):
            return importlib.import_module(name)
    return None
