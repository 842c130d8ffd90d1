"""The sizes that a MATLAB v5 to v7 file declares, read before SciPy allocates them, inside cells and structs too.

`scipy.io.whosmat` sees only the top level, and fails on a workspace with a string, a table or another object.
"""

import math
import struct
import zlib
from collections import defaultdict
from collections.abc import Iterator
from typing import IO, NamedTuple

import numpy as np

from unfolded_isac.files.contents.capacity import MAX_ENTRIES, check_entries, check_objects

_MATRIX, _COMPRESSED = 14, 15  # element types of the MAT-file format
_CONTAINERS, _SPARSE, _OPAQUE = (1, 2, 3, 16), 5, 17  # array classes: cell, struct, object and function; and two more
_LOGICAL = 0x200  # among an array's flags
_HEADER = 4096  # bytes that hold any array's flags, sizes and name
_BLOCK = 1 << 20  # bytes unpacked at a time


class _Array(NamedTuple):
    name: str
    kind: int
    shape: tuple[int, ...]
    length: int  # in bytes, unpacked
    is_logical: bool


class _Stream:
    """One top-level element, unpacked only as far as it is read."""

    def __init__(self, file: IO[bytes], place: int) -> None:
        file.seek(126)
        self.order = "<" if file.read(2) == b"IM" else ">"
        file.seek(place)
        kind, length = struct.unpack(f"{self.order}II", file.read(8))
        self.end = place + 8 + length
        self._file, self._unpacker = file, zlib.decompressobj() if kind == _COMPRESSED else None
        if not self._unpacker:
            file.seek(place)

    def read(self, size: int) -> bytes:
        if not self._unpacker:
            return self._file.read(min(size, max(self.end - self._file.tell(), 0)))
        data = b""
        while len(data) < size and not self._unpacker.eof:
            packed = self._unpacker.unconsumed_tail or self._file.read(_HEADER)
            more = self._unpacker.decompress(packed, size - len(data))
            if not packed and not more:
                break
            data += more
        return data

    def arrays(self) -> Iterator[_Array]:
        """The element's array and then each one inside it. They simply follow each other, so there is no recursion."""
        while len(tag := self.read(8)) == 8:
            kind, length = struct.unpack(f"{self.order}II", tag)
            if kind == _MATRIX and length:
                flags = struct.unpack_from(f"{self.order}I", self._small())[0]
                array_class = flags & 0xFF
                shape = (
                    () if array_class == _OPAQUE else tuple(np.frombuffer(self._small(), f"{self.order}u4").tolist())
                )
                yield _Array(self._small().decode("latin-1"), array_class, shape, length, bool(flags & _LOGICAL))
            elif not kind >> 16:
                for left in range(length + -length % 8, 0, -_BLOCK):
                    self.read(min(left, _BLOCK))

    def _small(self) -> bytes:
        """The content of the next element. Up to four bytes can share the tag's word."""
        tag = self.read(8)
        kind, length = struct.unpack(f"{self.order}II", tag)
        if kind >> 16:
            return tag[4 : 4 + (kind >> 16)]
        if length > _HEADER:
            raise ValueError("the file is damaged: an array's header is too long")
        return self.read(length + -length % 8)[:length]


def declared_variables(file: IO[bytes]) -> dict[str, int]:
    """Where each variable starts. Version 4 lists none: it has no compression, so it holds no more than its size."""
    places: dict[str, int] = {}
    if file.read(128)[126:] not in (b"IM", b"MI"):
        return places
    place, size = 128, file.seek(0, 2)
    while place < size:
        stream = _Stream(file, place)
        array = next(stream.arrays(), None)
        if array and array.name and array.kind not in (_SPARSE, _OPAQUE):
            if array.name in places:
                raise ValueError(f"the file holds two variables named {array.name}")
            places[array.name] = place
        place = stream.end
    return places


def survey(file: IO[bytes], places: list[int]) -> dict[str, set[tuple[int, ...]]]:
    """Check the sizes of these variables. SciPy reads them whole and together, so the limits hold for their sum.

    Returns:
        For each variable, the shapes of the logical arrays in it, which SciPy reads as plain uint8.
    """
    objects = entries = 0
    logical = defaultdict(set)
    for place in places:
        name = ""
        for array in _Stream(file, place).arrays():
            inner, name = bool(name), name or array.name
            size = math.prod(array.shape)
            if array.is_logical:
                logical[name].add(array.shape)
            if array.kind in _CONTAINERS:
                check_objects(size)
            elif array.kind == _SPARSE:
                entries += array.length // 8
            elif array.kind != _OPAQUE:
                check_entries(name, array.shape)
                entries += size
                if array.length > 16 * size + _HEADER:  # a complex double has 16 bytes
                    raise ValueError(f"the file is damaged: {name} holds more than its shape {list(array.shape)} takes")
            check_objects(objects := objects + 1)
            if entries > MAX_ENTRIES:
                raise ValueError(
                    f"with {name}, the file exceeds the limit of {MAX_ENTRIES:,} numbers; pass variable, or split it"
                )
            if not inner and array.kind not in _CONTAINERS:
                break
    return logical
