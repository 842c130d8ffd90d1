"""MATLAB files up to v7, through SciPy. Version 7.3 is HDF5."""

import re
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from scipy.io import loadmat

from unfolded_isac.files.contents.naming import matching
from unfolded_isac.files.contents.variables import Variable, subscripts
from unfolded_isac.files.formats.matlab_sizes import check_sizes, declared_variables


def read_matlab(path: Path, wanted: Collection[str] = ()) -> dict[str, Any]:
    """The variables that `wanted` names parts of, or all of them if one of those is missing."""
    with path.open("rb") as file:
        places = declared_variables(file)
        names = list(places)
        found = [matching(re.split(r"[.{(/]", name.lstrip("/"))[0], names) for name in wanted]
        if found and all(found):
            names = sorted({names[place] for matches in found for place in matches})
        check_sizes(file, [places[name] for name in names])
        file.seek(0)
        values = loadmat(file, variable_names=names if places else None)
    return {name: value for name, value in values.items() if not name.startswith("__")}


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
