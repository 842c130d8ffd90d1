"""MATLAB files up to v7, through SciPy. Version 7.3 is HDF5."""

import re
import struct
import zlib
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np
from scipy.io import loadmat

from unfolded_isac.files.variables import Variable, check_entries, subscripts

_COMPRESSED, _SPARSE, _OPAQUE = 15, 5, 17  # an element type and two array classes of the MAT-file format


def read_matlab(path: Path, wanted: Collection[str] = ()) -> dict[str, Any]:
    """The variables that `wanted` names parts of, or all of them if one of those is missing."""
    with path.open("rb") as file:
        shapes = dict(_declared_shapes(file))
        roots = {re.split(r"\W", name)[0] for name in wanted}
        names = roots if roots and roots <= shapes.keys() else shapes.keys()
        for name in names:
            check_entries(name, shapes[name])
        file.seek(0)
        values = loadmat(file, variable_names=list(names) or None)
    return {name: value for name, value in values.items() if not name.startswith("__")}


def _declared_shapes(file: IO[bytes]) -> Iterator[tuple[str, tuple[int, ...]]]:
    """What `scipy.io.whosmat` would list, did it not fail on a workspace with a string, a table or another object.

    Version 4 lists nothing: it has no compression, so its arrays are no larger than the file.
    """
    order = {b"IM": "<", b"MI": ">"}.get(file.read(128)[126:])
    while order and (tag := file.read(8)):
        kind, length = struct.unpack(f"{order}II", tag)
        end = file.tell() + length
        head = file.read(min(length, 4096))
        if kind == _COMPRESSED:
            head = zlib.decompressobj().decompress(head, 4096)[8:]
        flags, rest = _element(head, order)
        if struct.unpack_from(f"{order}I", flags)[0] & 0xFF not in (_SPARSE, _OPAQUE):
            sizes, rest = _element(rest, order)
            if name := _element(rest, order)[0].decode("latin-1"):
                yield name, tuple(np.frombuffer(sizes, f"{order}u4").tolist())
        file.seek(end)


def _element(data: bytes, order: str) -> tuple[bytes, bytes]:
    """The content of the first element, and what follows it. Up to four bytes can share the tag's word."""
    kind, length = struct.unpack_from(f"{order}II", data)
    if kind >> 16:
        return data[4 : 4 + (kind >> 16)], data[8:]
    return data[8 : 8 + length], data[8 + length + -length % 8 :]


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
