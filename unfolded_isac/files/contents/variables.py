"""An array in a file, known by name and shape before it is read, and the ways in which several make one."""

import logging
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from unfolded_isac.files.contents.capacity import check_entries
from unfolded_isac.files.contents.naming import find_pairs

log = logging.getLogger(__name__)


class Labels(NamedTuple):
    """The names that a table gives to its rows and columns. Either list may be empty."""

    rows: list[str]
    columns: list[str]
    interleaved: bool | None = None  # where they named parts: whether each first part stood just before its second


class Variable(NamedTuple):
    """A numeric array in a file. Cells and structs give it a name such as `runs(2).H{3}`.

    Where two real arrays were joined, `load` gives first + j·second, and `pair` says what the two are: a kind of
    `naming.Pair`, or "unnamed".
    """

    name: str
    shape: tuple[int, ...]
    is_complex: bool
    load: Callable[[], np.ndarray]
    pair: str = ""
    labels: Labels | None = None  # of the last two axes

    @classmethod
    def of(cls, name: str, array: np.ndarray) -> "Variable":
        return cls(name, array.shape, array.dtype.kind == "c", lambda: array)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def read(self) -> np.ndarray:
        check_entries(self.name, self.shape)
        return self.load()

    def __str__(self) -> str:
        return f"{self.name} ({'complex' if self.is_complex else 'real'} {list(self.shape)})"


class Contents(Protocol):
    """What a file or a folder holds. As text, it lists that for an error."""

    def named(self, name: str) -> Variable:
        """The array of this name, as it is stored."""

    def only_candidate(self) -> Variable:
        """The one array that can be the channels."""

    def complex_array(self, names: Sequence[str]) -> Variable:
        """What one name, two for the parts, or none picks, with any parts joined."""


def subscripts(index: Sequence[int], shape: Sequence[int]) -> str:
    """An element's place as MATLAB writes it: counted from 1, and one number in a row or a column."""
    if sum(size > 1 for size in shape) <= 1:
        return str(sum(index) + 1)
    return ",".join(str(place + 1) for place in index)


def stack(name: str, parts: Sequence[Variable], outer: tuple[int, ...]) -> Variable:
    """Arrays of one shape as a single array, with the axes `outer` in front."""
    for part in parts:
        check_alike(parts[0], part)
    shape = outer + parts[0].shape
    is_complex = any(part.is_complex for part in parts)

    def load() -> np.ndarray:
        return np.stack([part.load() for part in parts]).reshape(shape)

    return parts[0]._replace(name=name, shape=shape, is_complex=is_complex, load=load)


def check_alike(first: Variable, other: Variable) -> None:
    if (other.shape, other.pair) != (first.shape, first.pair):
        raise ValueError(f"{other} does not match {first}, so they do not make one array")
    if first.labels and other.labels and first.labels.columns and other.labels.columns:
        pairs = zip(first.labels.columns, other.labels.columns, strict=True)
        if sorted(first.labels.columns) == sorted(other.labels.columns) and any(a != b for a, b in pairs):
            raise ValueError(f"{other.name} has its columns in another order than {first.name}")


def join(name: str, first: Variable, second: Variable, pair: str) -> Variable:
    """Two real arrays as one."""
    if first.shape != second.shape or first.is_complex or second.is_complex:
        raise ValueError(f"variable: two parts must be real and of one shape, but these are {first} and {second}")

    def load() -> np.ndarray:
        parts = first.load(), in_order_of(first, second).load()
        single = all(part.dtype.char in "ef" for part in parts)
        joined = np.empty(first.shape, np.complex64 if single else np.complex128)
        joined.real, joined.imag = parts
        return joined

    return first._replace(name=name, is_complex=True, load=load, pair=pair)


def in_order_of(first: Variable, second: Variable) -> Variable:
    """The second table, with its rows and columns where the first has those of the same names."""
    if not first.labels or not second.labels:
        return second
    array, names = second.load(), [second.labels.rows, second.labels.columns]
    for axis, ours in ((-2, first.labels.rows), (-1, first.labels.columns)):
        places = {name: place for place, name in enumerate(names[axis])}
        if ours and sorted(ours) == sorted(places) and len(ours) == len(names[axis]):
            array, names[axis] = array.take([places[name] for name in ours], axis), ours
    return second._replace(load=lambda: array, labels=Labels(names[0], names[1]))


def join_given(parts: Sequence[Variable]) -> Variable:
    """The one array that was asked for, or its two parts: in the order given, unless their names say otherwise."""
    if len(parts) == 1:
        return parts[0]
    name = " and ".join(part.name for part in parts)
    for pair in find_pairs([part.name for part in parts]):
        if pair.first:
            log.warning("Taking %s for the first part and %s for the second, by their names", parts[1], parts[0])
        return join(name, parts[pair.first], parts[pair.second], pair.kind)
    return join(name, parts[0], parts[1], "unnamed")
