"""NumPy's .npy and .npz. Arrays of Python objects are pickles, and are never loaded."""

import math
import os
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import IO, NamedTuple
from zipfile import ZipFile

import numpy as np
from numpy.lib import format as npy

from unfolded_isac.files.contents.capacity import MAX_WORD_BYTES, check_bytes, check_entries, check_objects
from unfolded_isac.files.contents.notices import warn
from unfolded_isac.files.contents.part import Part
from unfolded_isac.files.contents.variables import Item, Setting, Variable


class _Header(NamedTuple):
    shape: tuple[int, ...]
    is_fortran: bool
    dtype: np.dtype


def npy_variables(path: Path, name: str) -> Iterator[Item]:
    return _items(name, lambda: path.open("rb"), _mapped_part)


def npz_variables(archive: ZipFile) -> Iterator[Item]:
    for name, opened in _members(archive).items():
        yield from _items(name, opened, _streamed_part)


def npz_arrays(archive: ZipFile) -> dict[str, np.ndarray]:
    """Every plain array, with those of text and of flags, as a design file has them."""
    arrays = {}
    for name, opened in _members(archive).items():
        with opened() as file:
            shape, _, dtype = _read_header(file)
            if dtype.kind in "iufcbU":
                check_entries(name, shape)
                check_bytes(math.prod(shape) * dtype.itemsize if dtype.kind == "U" else 0, "for text")
                file.seek(0)
                arrays[name] = npy.read_array(file, allow_pickle=False)
    return arrays


def _members(archive: ZipFile) -> dict[str, Callable[[], IO[bytes]]]:
    """What opens each array, by name."""
    members = [member for member in archive.namelist() if member.endswith(".npy")]
    if not members:
        raise ValueError("this archive is not a .npz, .pt or .xlsx; unpack it, or save a spreadsheet as .xlsx or CSV")
    check_objects(len(members))
    return {member.removesuffix(".npy"): partial(archive.open, member) for member in members}


def _items(
    name: str, opened: Callable[[], IO[bytes]], read_part: Callable[[IO[bytes], _Header, Part], np.ndarray]
) -> Iterator[Item]:
    def load(part: Part) -> np.ndarray:
        with opened() as file:
            if part.is_whole:
                return npy.read_array(file, allow_pickle=False)
            return read_part(file, _read_header(file), part)

    def load_field(field: str, part: Part) -> np.ndarray:
        check_entries(name, (*shape, -(-dtype.itemsize // 16)))  # every field is unpacked; a number has up to 16 bytes
        records = load(Part(part.places[: len(shape)]))
        return Part((None,) * len(shape) + part.places[len(shape) :]).of(records[field])

    with opened() as file:
        shape, _, dtype = _read_header(file)
    if dtype.hasobject:
        warn("Skipped %s, which holds pickled Python objects; save plain arrays with np.savez", name)
    elif dtype.names:  # records, each field of which is an array
        for field in (field for field in dtype.names if dtype[field].base.kind in "iufc"):
            own = dtype[field]
            yield Variable(f"{name}.{field}", shape + own.shape, own.base.kind == "c", partial(load_field, field))
    elif dtype.kind in "iufc":
        yield Variable(name, shape, dtype.kind == "c", load)
    elif dtype.kind in "bSU" and math.prod(shape) == 1 and dtype.itemsize <= MAX_WORD_BYTES:
        yield Setting(name, lambda: load(Part.whole(shape)).astype(bool if dtype.kind == "b" else str).item())


def _read_header(file: IO[bytes]) -> _Header:
    """Leaves the file at the array's first number."""
    read = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
    return _Header(*read(file))


def _mapped_part(file: IO[bytes], header: _Header, part: Part) -> np.ndarray:
    """A part of a plain file. The system reads only the pages that hold it."""
    start = file.tell()
    if file.seek(0, os.SEEK_END) < start + math.prod(header.shape) * header.dtype.itemsize:
        raise ValueError("the file is cut short")
    mapped = np.memmap(file, header.dtype, "r", start, header.shape, "F" if header.is_fortran else "C")
    return np.asarray(part.of(mapped))


def _streamed_part(file: IO[bytes], header: _Header, part: Part) -> np.ndarray:
    """A part of an archive's member, unpacked one slab of its slowest axis at a time, up to the last wanted."""
    shape, part = (header.shape[::-1], part.transposed()) if header.is_fortran else (header.shape, part)
    start, slab_bytes = file.tell(), math.prod(shape[1:]) * header.dtype.itemsize
    places, order = np.unique(part.listed(shape[:1])[0], return_inverse=True)
    slabs = []
    for place in places.tolist():
        file.seek(start + place * slab_bytes)
        if len(data := file.read(slab_bytes)) < slab_bytes:
            raise ValueError("the file is cut short")
        slabs.append(part.after(1).of(np.frombuffer(data, header.dtype).reshape(shape[1:])))
    array = np.stack(slabs)[order]
    return array.T if header.is_fortran else array
