"""MATLAB files up to v7, through SciPy. Version 7.3 is HDF5."""

import re
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from scipy.io import loadmat

from unfolded_isac.files.contents.naming import matching
from unfolded_isac.files.contents.variables import Item, Setting, Variable, subscripts
from unfolded_isac.files.formats.matlab_sizes import declared_variables, survey


def read_matlab(path: Path, wanted: Collection[str] = ()) -> tuple[dict[str, Any], dict[str, set[tuple[int, ...]]]]:
    """The variables that `wanted` names parts of, or all of them if one of those is missing.

    Returns:
        Their values by name, and the shapes of the logical arrays in each.
    """
    with path.open("rb") as file:
        places = declared_variables(file)
        names = list(places)
        found = [matching(re.split(r"[.{(/]", name.lstrip("/"))[0], names) for name in wanted]
        if found and all(found):
            names = sorted({names[place] for matches in found for place in matches})
        logical = survey(file, [places[name] for name in names])
        file.seek(0)
        values = loadmat(file, variable_names=names if places else None)
    return {name: value for name, value in values.items() if not name.startswith("__")}, logical


def matlab_variables(path: Path, wanted: Collection[str] = ()) -> Iterator[Item]:
    values, logical = read_matlab(path, wanted)
    for name, value in values.items():
        for inner_name, array in _walk(name, value):
            if array.dtype.kind == "U":
                yield Setting.of(inner_name, array.item())
                continue
            is_logical = array.dtype == np.uint8 and array.shape in logical[name] and array.max(initial=0) <= 1
            yield Variable.of(inner_name, array)._replace(is_logical=bool(is_logical))


def _walk(name: str, value: Any) -> Iterator[tuple[str, np.ndarray]]:
    if type(value) is not np.ndarray:  # SciPy's subclasses stand for objects and function handles
        return
    if value.dtype.kind in "iufc" or (value.dtype.kind == "U" and value.size == 1):
        yield name, value
    elif value.dtype.names:
        for index in np.ndindex(value.shape):
            element = name if value.size == 1 else f"{name}({subscripts(index, value.shape)})"
            for field in value.dtype.names:
                yield from _walk(f"{element}.{field}", value[index][field])
    elif value.dtype == object:
        for index in np.ndindex(value.shape):
            yield from _walk(f"{name}{{{subscripts(index, value.shape)}}}", value[index])
