"""What a method's name stands for on the command line: arguments of `solve`, or a user's function."""

import re
import sys
from collections.abc import Callable
from functools import reduce
from importlib import import_module
from importlib.util import module_from_spec, spec_from_file_location
from pathlib import Path
from types import ModuleType
from typing import Any

from unfolded_isac.methods.catalogue import METHODS as SOLVERS
from unfolded_isac.network.layers import LAYERS
from unfolded_isac.workbench.trial import SLOW_SOLVERS

METHODS: dict[str, dict[str, Any]] = {name: {"method": name} for name in SOLVERS} | {
    "start": {"method": "iterative", "iterations": 0},
    "learned_start": {"method": "unfolded", "iterations": 0},
    **{f"{kind.method}_torch": {"method": kind.method, "backend": "torch"} for kind in LAYERS.values()},
    "extrapolated": {"method": "iterative", "extrapolate": True},
}
SLOW = (*SLOW_SOLVERS, "extrapolated")

_IMPORT_PATH = re.compile(r"(.+)[.:](\w+)")


def is_import_path(name: str) -> bool:
    return _IMPORT_PATH.fullmatch(name) is not None


def import_function(path: str) -> Callable[..., Any]:
    """The function at `package.module.function`, `package.module:function` or `folder/file.py:function`."""
    place, _, name = path.rpartition(":" if ":" in path else ".")
    if ":" not in path and name in ("py", "mat", "npz", "npy"):
        hint = f"name its function, as in {path}:design" if name == "py" else "give beams as study.compare.beams=FILE"
        raise ValueError(f"{path}: this is a file, not a method; {hint}")
    try:
        module = _from_file(Path(place).expanduser()) if place.endswith(".py") else _from_module(place)
        function: Any = reduce(getattr, name.split("."), module)
    except (Exception, SystemExit) as error:  # the module is the user's, and may raise anything
        raise ImportError(f"{path}: could not import this method ({type(error).__name__}: {error})") from error
    if not callable(function):
        raise TypeError(f"{path}: a method is a function of a problem, and this is of type {type(function).__name__}")
    return function


def _from_module(name: str) -> ModuleType:
    _search(Path.cwd())  # an installed command does not look there by itself
    return import_module(name)


def _from_file(path: Path) -> ModuleType:
    _search(path.parent)  # for the modules beside it
    name = f"_method_{len(sys.modules)}"
    spec: Any = spec_from_file_location(name, path)  # never None, for a name that ends in .py
    module = sys.modules[name] = module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def _search(folder: Path) -> None:
    if (entry := str(folder.resolve())) not in sys.path:
        sys.path.append(entry)
