"""A function of the user's, named on the command line by its import path."""

import re
import sys
from collections.abc import Callable
from functools import reduce
from importlib import import_module
from importlib.util import module_from_spec, spec_from_file_location
from pathlib import Path
from types import ModuleType
from typing import Any

# For each kind of function: its arguments, a name that it might have, and where a file of data belongs instead.
_HINTS = {
    "method": ("a problem", "design", "give beams as study.compare.beams=FILE"),
    "channel generator": ("(rng, count)", "draw", "give channels as channels.path=FILE"),
}
_IMPORT_PATH = re.compile(r"(.+)[.:](\w+)")


def is_import_path(name: str) -> bool:
    return _IMPORT_PATH.fullmatch(name) is not None


def import_function(path: str, kind: str = "method") -> Callable[..., Any]:
    """The function at `package.module.function`, `package.module:function` or `folder/file.py:function`.

    Errors call it a `kind`.
    """
    arguments, function_name, for_data = _HINTS[kind]
    place, _, name = path.rpartition(":" if ":" in path else ".")
    if ":" not in path and name in ("py", "mat", "npz", "npy"):
        hint = f"name its function, as in {path}:{function_name}" if name == "py" else for_data
        raise ValueError(f"{path}: this is a file, not a {kind}; {hint}")
    try:
        module = _from_file(Path(place).expanduser()) if place.endswith(".py") else _from_module(place)
        function: Any = reduce(getattr, name.split("."), module)
    except (Exception, SystemExit) as error:  # the module is the user's, and may raise anything
        raise ImportError(f"{path}: could not import this {kind} ({type(error).__name__}: {error})") from error
    if not callable(function):
        raise TypeError(f"{path}: a {kind} is a function of {arguments}, and this is of type {type(function).__name__}")
    return function


def _from_module(name: str) -> ModuleType:
    _search(Path.cwd())  # an installed command does not look there by itself
    return import_module(name)


def _from_file(path: Path) -> ModuleType:
    _search(path.parent)  # for the modules beside it
    name = f"_users_file_{len(sys.modules)}"
    spec: Any = spec_from_file_location(name, path)  # never None, for a name that ends in .py
    module = sys.modules[name] = module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def _search(folder: Path) -> None:
    if (entry := str(folder.resolve())) not in sys.path:
        sys.path.append(entry)
