"""HDF5 files, MATLAB v7.3 among them. Nothing outside the file is opened: no link, raw storage or virtual data set."""

from collections.abc import Iterator
from itertools import count
from typing import Any

import h5py
import numpy as np

from unfolded_isac.files.contents.capacity import MAX_WORD_BYTES, check_entries, check_objects
from unfolded_isac.files.contents.notices import warn
from unfolded_isac.files.contents.part import Part
from unfolded_isac.files.contents.variables import Item, Setting, Variable, subscripts

_PARTS = (("real", "imag"), ("re", "im"), ("r", "i"), ("i", "q"))  # a complex number's fields, as writers name them
_MATLAB_NUMBERS = {"double", "single"} | {f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)}


def hdf5_variables(file: h5py.File, matlab: bool) -> Iterator[Item]:
    """Every numeric data set, word and flag. MATLAB and Octave store axes in reverse, so theirs are turned back."""
    visited = count()

    def walk(name: str, node: Any, above: tuple[Any, ...]) -> Iterator[Item]:
        check_objects(next(visited))
        if node in above:  # a cycle
            return
        if isinstance(node, h5py.Dataset) and not h5py.check_ref_dtype(node.dtype):
            yield from _items(name, node, _matlab_class(node), reverse=matlab)
            return
        if (value := _octave_value(node)) is None:
            children = _children(name, node)
        elif isinstance(value, h5py.Dataset):
            yield from _octave_items(name, node, value)
            return
        else:
            children = _octave_children(name, _octave_type(node), value)
        for child_name, child in children:
            yield from walk(child_name, child, (*above, node))

    return walk("", file, ())


def _members(group: h5py.Group) -> Iterator[tuple[str, Any]]:
    for key in group:
        if (member := _member(group, key)) is None:
            warn("Skipped %s, which is a link", key)
        elif key not in ("#refs#", "#subsystem#"):
            yield key, member


def _member(group: h5py.Group, key: str) -> Any:
    """None if it is absent, or a link: a soft link can lead to an external one."""
    return group[key] if isinstance(group.get(key, getlink=True), h5py.HardLink) else None


def _children(name: str, node: Any) -> Iterator[tuple[str, Any]]:
    if isinstance(node, h5py.Dataset):
        for place, element in _elements(node):
            yield f"{name}{{{place}}}", element
    elif isinstance(node, h5py.Group) and "MATLAB_sparse" not in node.attrs:
        for key, child in _members(node):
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


def _items(name: str, data: h5py.Dataset, matlab_class: str, reverse: bool) -> Iterator[Item]:
    """The array, the word or the flag that a data set holds, if it holds one."""
    if _stored_outside(data) or data.shape is None or "MATLAB_empty" in data.attrs:
        return
    fields = {field.lower(): field for field in data.dtype.names or ()}
    parts = next(([fields[part] for part in pair] for pair in _PARTS if set(pair) == set(fields)), [])
    kinds = [data.dtype[part].kind for part in parts] or [data.dtype.kind]

    def load(part: Part) -> np.ndarray:
        array = _read(name, data, part.transposed() if reverse else part)
        if parts:
            array = array[parts[0]] + 1j * array[parts[1]]
        return array.T if reverse else array

    def entries() -> list[Any]:
        return _read(name, data, Part.whole(data.shape)).ravel().tolist()

    if set(kinds) <= set("iufc") and matlab_class in {"", *_MATLAB_NUMBERS}:
        yield Variable(name, data.shape[::-1] if reverse else data.shape, bool(parts) or kinds == ["c"], load)
    elif data.nbytes > MAX_WORD_BYTES:
        return
    elif matlab_class == "char":
        yield Setting(name, lambda: "".join(map(chr, entries())))
    elif data.size == 1 and (matlab_class == "logical" or kinds == ["b"]):
        yield Setting(name, lambda: bool(entries()[0]))
    elif data.size == 1 and h5py.check_string_dtype(data.dtype):
        yield Setting(name, lambda: entries()[0].decode(errors="replace"))


def _read(name: str, data: h5py.Dataset, part: Part) -> np.ndarray:
    """A part of a data set, from the smallest evenly spaced block that holds it."""
    check_entries(f"a chunk of {name}", data.chunks or ())  # it is unpacked whole, however little of it is used
    block: list[slice] = []
    within: list[np.ndarray | None] = []
    for places in part.places:
        if places is None:
            block.append(slice(None))
            within.append(None)
        else:
            first = int(places.min())
            step = max(int(np.gcd.reduce(places - first)), 1)
            block.append(slice(first, int(places.max()) + 1, step))
            within.append((places - first) // step)
    return Part(tuple(within)).of(np.asarray(data[tuple(block)]))


def _octave_value(node: Any) -> Any:
    """Octave's `save -hdf5` makes each variable a group of its `type` and its `value`. None for any other node."""
    return _member(node, "value") if isinstance(node, h5py.Group) and "OCTAVE_NEW_FORMAT" in node.attrs else None


def _octave_type(variable: h5py.Group) -> str:
    kind = _member(variable, "type")
    found = _items("type", kind, "", reverse=False) if isinstance(kind, h5py.Dataset) else ()
    return next((str(item.load()) for item in found if isinstance(item, Setting)), "")


def _octave_items(name: str, variable: h5py.Group, value: h5py.Dataset) -> Iterator[Item]:
    if "OCTAVE_EMPTY_MATRIX" in variable.attrs:  # its value is its shape
        return
    kind = _octave_type(variable)
    for item in _items(name, value, "char" if kind.endswith("string") else "", reverse=True):
        yield item if isinstance(item, Setting) else item._replace(path=value.name, is_logical=kind.startswith("bool"))


def _octave_children(name: str, kind: str, value: h5py.Group) -> Iterator[tuple[str, Any]]:
    """The fields of a struct or the elements of a cell. Sparse matrices and objects have none."""
    if kind == "cell":
        for place, element in _octave_elements(value):
            yield f"{name}{{{place}}}", element
    elif kind == "struct":  # an array of them, with a cell for each field
        for key, field in _members(value):
            cell = _octave_value(field)
            elements = list(_octave_elements(cell)) if isinstance(cell, h5py.Group) else []
            for place, element in elements:
                yield f"{name}({place}).{key}" if len(elements) > 1 else f"{name}.{key}", element
    elif kind in ("scalar struct", ""):
        for key, field in _members(value):
            yield f"{name}.{key}", field


def _octave_elements(cell: h5py.Group) -> Iterator[tuple[str, Any]]:
    """A cell holds its reversed shape as `dims`, and its elements as `_0`, `_1`, … down each column."""
    members = dict(_members(cell))
    dims = members.pop("dims", None)
    if not isinstance(dims, h5py.Dataset) or dims.nbytes > MAX_WORD_BYTES or _stored_outside(dims):
        return
    shape = tuple(dims[()].ravel().tolist()[::-1])
    for key, element in members.items():
        yield subscripts([int(at) for at in np.unravel_index(int(key[1:]), shape, order="F")], shape), element


def _matlab_class(node: Any) -> str:
    value = node.attrs.get("MATLAB_class", "")
    return value.decode() if isinstance(value, bytes) else str(value)


def _stored_outside(data: h5py.Dataset) -> bool:
    outside = bool(data.is_virtual or data.external)
    if outside:
        warn("Skipped %s, which keeps its numbers in other files", data.name)
    return outside
