"""NumPy's .npy and .npz. Arrays of Python objects are pickles, and are never loaded."""

import logging
import math
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import IO
from zipfile import ZipFile

import numpy as np
from numpy.lib import format as npy

from unfolded_isac.files.contents.capacity import check_bytes, check_entries, check_objects
from unfolded_isac.files.contents.variables import Variable

log = logging.getLogger(__name__)


def npy_variables(path: Path, name: str) -> Iterator[Variable]:
    return _variable(name, lambda: path.open("rb"), "iufc")


def npz_variables(archive: ZipFile, kinds: str = "iufc") -> Iterator[Variable]:
    members = [member for member in archive.namelist() if member.endswith(".npy")]
    if not members:
        raise ValueError("this archive is not a .npz, .pt or .xlsx; unpack it, or save a spreadsheet as .xlsx or CSV")
    check_objects(len(members))
    for member in members:
        yield from _variable(member.removesuffix(".npy"), partial(archive.open, member), kinds)


def _variable(name: str, opened: Callable[[], IO[bytes]], kinds: str) -> Iterator[Variable]:
    def load() -> np.ndarray:
        with opened() as file:
            return npy.read_array(file, allow_pickle=False)

    def load_field(field: str) -> np.ndarray:
        check_entries(name, (*shape, -(-dtype.itemsize // 16)))  # every field is unpacked; a number has up to 16 bytes
        return load()[field]

    with opened() as file:
        read_header = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
        shape, _, dtype = read_header(file)
    if dtype.hasobject:
        log.warning("Skipped %s, which holds pickled Python objects; save plain arrays with np.savez", name)
    elif dtype.names:  # records, each field of which is an array
        for field in (field for field in dtype.names if dtype[field].base.kind in "iufc"):
            own = dtype[field]
            yield Variable(f"{name}.{field}", shape + own.shape, own.base.kind == "c", partial(load_field, field))
    elif dtype.kind in kinds:
        if dtype.kind == "U":
            check_bytes(math.prod(shape) * dtype.itemsize, "for text")
        yield Variable(name, shape, dtype.kind == "c", load)
