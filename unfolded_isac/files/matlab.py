"""MATLAB files up to v7, through SciPy. Version 7.3 is HDF5."""

from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from scipy.io import loadmat, whosmat

from unfolded_isac.files.variables import Variable, check_entries, subscripts


def read_matlab(path: Path, wanted: Collection[str] = ()) -> dict[str, Any]:
    """The variables whose names begin one of `wanted`, or all of them if there is no such variable."""
    with path.open("rb") as file:
        shapes = {name: shape for name, shape, kind in whosmat(file) if kind != "sparse"}
        names = [name for name in shapes if any(want.startswith(name) for want in wanted)] or list(shapes)
        for name in names:
            check_entries(name, shapes[name])
        values = loadmat(file, variable_names=names)
    return {name: values[name] for name in names if name in values and not name.startswith("__")}


def matlab_variables(path: Path, wanted: Collection[str] = ()) -> Iterator[Variable]:
    for name, value in read_matlab(path, wanted).items():
        yield from _walk(name, value)


def _walk(name: str, value: Any) -> Iterator[Variable]:
    if type(value) is not np.ndarray:  # SciPy's subclasses stand for objects and function handles
        return
    if value.dtype.kind in "iufc":
        yield Variable.of(name, value)
    elif value.dtype.names:
        for index in np.ndindex(value.shape):
            element = name if value.size == 1 else f"{name}({subscripts(index, value.shape)})"
            for field in value.dtype.names:
                yield from _walk(f"{element}.{field}", value[index][field])
    elif value.dtype == object:
        for index in np.ndindex(value.shape):
            yield from _walk(f"{name}{{{subscripts(index, value.shape)}}}", value[index])
