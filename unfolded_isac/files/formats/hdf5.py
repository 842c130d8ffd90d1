"""HDF5 files, MATLAB v7.3 among them. Nothing outside the file is opened: no link, raw storage or virtual data set."""

import logging
from collections.abc import Iterator
from itertools import count
from typing import Any

import h5py
import numpy as np

from unfolded_isac.files.contents.capacity import check_entries, check_objects
from unfolded_isac.files.contents.variables import Variable, subscripts

log = logging.getLogger(__name__)

_PARTS = (("real", "imag"), ("re", "im"), ("r", "i"), ("i", "q"))  # a complex number's fields, as writers name them
_MATLAB_NUMBERS = {"double", "single"} | {f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)}


def hdf5_variables(file: h5py.File, matlab: bool) -> Iterator[Variable]:
    """Every numeric data set. MATLAB and Octave store axes in reverse, so theirs are turned back."""
    visited = count()

    def walk(name: str, node: Any, above: tuple[Any, ...]) -> Iterator[Variable]:
        check_objects(next(visited))
        if node in above:  # a cycle
            return
        if isinstance(node, h5py.Dataset) and not h5py.check_ref_dtype(node.dtype):
            reverse = matlab or "OCTAVE_NEW_FORMAT" in above[-1].attrs
            yield from _numbers(name, node, reverse)
        else:
            for child_name, child in _children(name, node):
                yield from walk(child_name, child, (*above, node))

    return walk("", file, ())


def _children(name: str, node: Any) -> Iterator[tuple[str, Any]]:
    if isinstance(node, h5py.Dataset):
        for place, element in _elements(node):
            yield f"{name}{{{place}}}", element
    elif isinstance(node, h5py.Group) and "MATLAB_sparse" not in node.attrs:
        for key in node:
            if key in ("#refs#", "#subsystem#"):
                continue
            if not isinstance(node.get(key, getlink=True), h5py.HardLink):  # a soft link can lead to an external one
                log.warning("Skipped %s, which is a link", key)
                continue
            child = node[key]
            if _matlab_class(node) == "struct" and isinstance(child, h5py.Dataset) and not _matlab_class(child):
                for place, element in _elements(child):  # a struct array keeps one table of references per field
                    yield f"{name}({place}).{key}", element
            else:
                yield f"{name}.{key}" if name else key, child


def _elements(table: h5py.Dataset) -> Iterator[tuple[str, Any]]:
    """The objects that a MATLAB cell refers to, with their subscripts."""
    if h5py.check_ref_dtype(table.dtype) is not h5py.Reference or not table.shape or _stored_outside(table):
        return
    check_objects(table.size)
    references = table[()].T
    for index, reference in np.ndenumerate(references):
        if reference:
            yield subscripts(index, references.shape), table.file[reference]


def _numbers(name: str, data: h5py.Dataset, reverse: bool) -> Iterator[Variable]:
    if _stored_outside(data):
        return
    fields = {field.lower(): field for field in data.dtype.names or ()}
    parts = next(([fields[part] for part in pair] for pair in _PARTS if set(pair) == set(fields)), [])
    kinds = [data.dtype[part].kind for part in parts] or [data.dtype.kind]
    if data.shape is None or not set(kinds) <= set("iufc") or "MATLAB_empty" in data.attrs:
        return
    if _matlab_class(data) not in {"", *_MATLAB_NUMBERS}:
        return

    def load() -> np.ndarray:
        check_entries(f"a chunk of {name}", data.chunks or ())  # it is unpacked whole, however little of it is used
        array = np.asarray(data[()])
        if parts:
            array = array[parts[0]] + 1j * array[parts[1]]
        return array.T if reverse else array

    yield Variable(name, data.shape[::-1] if reverse else data.shape, bool(parts) or kinds == ["c"], load)


def _matlab_class(node: Any) -> str:
    value = node.attrs.get("MATLAB_class", "")
    return value.decode() if isinstance(value, bytes) else str(value)


def _stored_outside(data: h5py.Dataset) -> bool:
    outside = bool(data.is_virtual or data.external)
    if outside:
        log.warning("Skipped %s, which keeps its numbers in other files", data.name)
    return outside
