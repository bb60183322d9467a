"""The user's own modules that a formulation imports. They are read afresh, whatever was imported before."""

import ast
import contextlib
import os
import sys
import sysconfig
from collections.abc import Iterator
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from pathlib import Path
from typing import Any

from hovtcs.models.inputs.files import read_bytes

_LIBRARY = tuple(os.path.join(sysconfig.get_path(name), "") for name in ("stdlib", "platstdlib"))


def is_users(name: str, file: object) -> bool:
    """Whether a module is plain source that was not installed."""
    if not (isinstance(file, str) and file.endswith(".py")) or name.partition(".")[0] == "hovtcs":
        return False
    return not (file.startswith(_LIBRARY) or "site-packages" in file or "dist-packages" in file)


class _Source(SourceFileLoader):
    def get_code(self, fullname: str) -> Any:
        """Cached bytecode misses an edit within the second that keeps the file's size."""
        return self.source_to_code(self.get_data(self.path), self.path)


class Neighbours:
    """Those are the modules and packages in the formulation's folder, and single files anywhere on the path."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._modules: dict[str, Any] = {}

    @contextlib.contextmanager
    def importable(self) -> Iterator[None]:
        """The caller's own copies are put back afterwards."""
        hidden = self._taken_out()
        sys.modules.update(self._modules)
        sys.path.append(str(self._folder))
        sys.meta_path.insert(0, self)
        sys.path_importer_cache.pop(str(self._folder), None)
        try:
            yield
        finally:
            sys.meta_path.remove(self)
            sys.path.pop(len(sys.path) - 1 - sys.path[::-1].index(str(self._folder)))
            self._modules = self._taken_out()
            sys.modules.update(hidden)

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        spec = None if name in sys.builtin_module_names else PathFinder.find_spec(name, path)
        if not (spec and spec.origin and self._owns(name, spec.origin)):
            return None
        spec.loader = _Source(name, spec.origin)
        return spec

    def texts_beside(self) -> list[bytes]:
        """Of those in the folder that have been imported."""
        files = [Path(self._modules[name].__file__ or "") for name in sorted(self._modules) if self._file(name)]
        return [read_bytes(file) for file in files if self._folder in file.parents]

    def texts(self, source: str) -> list[bytes]:
        """Of all that have been imported or that an import statement names, such as one inside `build`."""
        files = {name: Path(file) for name in self._modules if (file := self._file(name))}
        waiting = [source.encode(), *map(read_bytes, files.values())]
        while waiting:
            for name in _imported_by(waiting.pop()) - files.keys():
                if (found := self._located(name)) is not None:
                    files[name] = found
                    waiting.append(read_bytes(found))
        return [read_bytes(files[name]) for name in sorted(files)]

    def _file(self, name: str) -> str | None:
        return vars(self._modules[name]).get("__file__")

    def _located(self, name: str) -> Path | None:
        spec, path = None, [*sys.path, str(self._folder)]
        for part in name.split("."):
            if not path or not (spec := PathFinder.find_spec(part, path)):
                return None
            path = [os.path.dirname(spec.origin)] if spec.origin and spec.submodule_search_locations else []
            path = path or [str(self._folder / part)] * (spec.origin is None)
        return Path(spec.origin) if spec and spec.origin and self._owns(name, spec.origin) else None

    def _owns(self, name: str, file: object) -> bool:
        if name.startswith(("__main__", "__mp_main__", "hovtcs_formulation")) or not is_users(name, file):
            return False
        assert isinstance(file, str)
        alone = "." not in name and os.path.basename(file) == f"{name}.py"
        return alone or os.path.realpath(file).startswith(
            os.path.join(self._folder, name.partition(".")[0], "")
        )

    def _taken_out(self) -> dict[str, Any]:
        # Reading a lazy module's attributes would import it, so only its dict is looked at.
        files = {
            name: getattr(module, "__dict__", {}).get("__file__") for name, module in sys.modules.copy().items()
        }
        owned = {name for name, file in files.items() if self._owns(name, file)}
        # A folder without __init__.py has no file, but holds its modules as attributes.
        owned |= {name.partition(".")[0] for name in owned} & files.keys()
        return {name: sys.modules.pop(name) for name in owned}


def _imported_by(source: bytes) -> set[str]:
    names = set()
    with contextlib.suppress(SyntaxError, ValueError):
        for node in ast.walk(ast.parse(source)):
            if isinstance(node, ast.Import):
                names |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom) and node.module and not node.level:
                names |= {node.module, *(f"{node.module}.{alias.name}" for alias in node.names)}
    return names
