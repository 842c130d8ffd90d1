"""An array in a file, known by name and shape before it is read, and the ways in which several make one."""

import math
from collections.abc import Callable, Sequence
from itertools import product
from typing import NamedTuple, Protocol

import numpy as np

from unfolded_isac.files.contents.capacity import check_entries
from unfolded_isac.files.contents.naming import find_pairs
from unfolded_isac.files.contents.notices import warn
from unfolded_isac.files.contents.part import Part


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
    load: Callable[[Part], np.ndarray]
    pair: str = ""
    labels: Labels | None = None  # of the last two axes
    is_logical: bool = False  # a mask of MATLAB or Octave, which is read only by its own name
    path: str = ""  # another name that finds it: where it lies in an HDF5 file of Octave

    @classmethod
    def of(cls, name: str, array: np.ndarray) -> "Variable":
        return cls(name, array.shape, array.dtype.kind == "c", lambda part: part.of(array))

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def read(self, part: Part | None = None) -> np.ndarray:
        """The whole array, or a part of it."""
        check_entries(self.name, self.shape)
        return self.load(Part.whole(self.shape) if part is None else part)

    def taken(self, places: Sequence[int], axis: int) -> "Variable":
        """The array with only these places along one axis, in this order. Nothing is read yet."""
        taken, shape = np.array(places, int), list(self.shape)
        shape[axis] = len(taken)

        def load(part: Part) -> np.ndarray:
            wanted = part.places[axis]
            return self.load(part.along(axis, taken if wanted is None else taken[wanted]))

        return self._replace(shape=tuple(shape), load=load)

    def __str__(self) -> str:
        return f"{self.name} ({'complex' if self.is_complex else 'real'} {list(self.shape)})"


class Setting(NamedTuple):
    """A word or a flag in a file, such as the name of an element pattern. It is never taken for channels."""

    name: str
    load: Callable[[], str | bool]

    @classmethod
    def of(cls, name: str, value: str | bool) -> "Setting":
        return cls(name, lambda: value)


Item = Variable | Setting  # what a reader finds in a file


class Contents(Protocol):
    """What a file or a folder holds. As text, it lists that for an error."""

    def named(self, name: str) -> Variable:
        """The array of this name, as it is stored."""

    def setting(self, name: str) -> str | bool | float:
        """The word, the flag or the one number of this name."""

    def only_candidate(self) -> Variable:
        """The one array that can be the channels."""

    def complex_array(self, names: Sequence[str]) -> Variable:
        """What one name, two for the parts, or none picks, with any parts joined."""


def single_number(variable: Variable) -> float:
    """The one number that an array holds, however often it repeats it."""
    if variable.is_complex or len(values := np.unique(variable.read())) != 1:
        raise ValueError(f"{variable} must hold one real number, the same for all instances")
    return values.item()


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

    def load(wanted: Part) -> np.ndarray:
        places = wanted.listed(outer)
        chosen = [parts[np.ravel_multi_index(index, outer)] for index in product(*places)]
        arrays = np.stack([each.load(wanted.after(len(outer))) for each in chosen])
        return arrays.reshape(*map(len, places), *arrays.shape[1:])

    return parts[0]._replace(name=name, shape=shape, is_complex=is_complex, load=load, path="")


def side_by_side(name: str, left: Variable, right: Variable) -> Variable:
    """Two real tables with the same rows as one."""
    if left.shape[0] != right.shape[0]:
        raise ValueError(f"variable: two parts must be of one shape, but these are {left} and {right}")
    width = left.shape[1]
    shape = (left.shape[0], width + right.shape[1])

    def load(part: Part) -> np.ndarray:
        rows, columns = part.listed(shape)
        on_the_left = columns < width
        table = np.empty((len(rows), len(columns)))
        table[:, on_the_left] = left.load(part.along(1, columns[on_the_left]))
        table[:, ~on_the_left] = right.load(part.along(1, columns[~on_the_left] - width))
        return table

    return Variable(name, shape, False, load)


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

    def load(wanted: Part) -> np.ndarray:
        parts = first.load(wanted), in_order_of(first, second).load(wanted)
        single = all(part.dtype.char in "ef" for part in parts)
        joined = np.empty(parts[0].shape, np.complex64 if single else np.complex128)
        joined.real, joined.imag = parts
        return joined

    return first._replace(name=name, is_complex=True, load=load, pair=pair, path="")


def in_order_of(first: Variable, second: Variable) -> Variable:
    """The second table, with its rows and columns where the first has those of the same names."""
    if not first.labels or not second.labels:
        return second
    names = [second.labels.rows, second.labels.columns]
    for axis, ours in ((-2, first.labels.rows), (-1, first.labels.columns)):
        places = {name: place for place, name in enumerate(names[axis])}
        if ours and sorted(ours) == sorted(places) and len(ours) == len(names[axis]):
            second, names[axis] = second.taken([places[name] for name in ours], axis), ours
    return second._replace(labels=Labels(names[0], names[1]))


def join_given(parts: Sequence[Variable]) -> Variable:
    """The one array that was asked for, or its two parts: in the order given, unless their names say otherwise."""
    if len(parts) == 1:
        return parts[0]
    name = " and ".join(part.name for part in parts)
    for pair in find_pairs([part.name for part in parts]):
        if pair.first:
            warn("Taking %s for the first part and %s for the second, by their names", parts[1], parts[0])
        return join(name, parts[pair.first], parts[pair.second], pair.kind)
    return join(name, parts[0], parts[1], "unnamed")
