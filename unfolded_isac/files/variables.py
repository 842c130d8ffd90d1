"""The arrays that a file holds, known by name and shape before any is read, and the choice among them."""

import math
import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

MAX_ENTRIES = 1 << 30  # numbers in one array: 16 GiB in complex128
_LISTED = 20  # variables named in an error
_SUBSCRIPTS = re.compile(r"[{(](\d+(?:,\d+)*)[})]")


class Variable(NamedTuple):
    """A numeric array in a file. Cells and structs give it a name such as `runs(2).H{3}`."""

    name: str
    shape: tuple[int, ...]
    is_complex: bool
    load: Callable[[], np.ndarray]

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


def check_entries(name: str, shape: Sequence[int]) -> None:
    """Refuse an array past the limit, from its declared shape."""
    if math.prod(shape) > MAX_ENTRIES:
        raise ValueError(f"{name} of shape {list(shape)} exceeds the limit of {MAX_ENTRIES:,} numbers; split the file")


def subscripts(index: Sequence[int], shape: Sequence[int]) -> str:
    """An element's place as MATLAB writes it: counted from 1, and one number in a row or a column."""
    if sum(size > 1 for size in shape) <= 1:
        return str(sum(index) + 1)
    return ",".join(str(place + 1) for place in index)


def stack(name: str, parts: Sequence[Variable], outer: tuple[int, ...]) -> Variable:
    """Arrays of one shape as a single array, with the axes `outer` in front."""
    shape = outer + parts[0].shape
    is_complex = any(part.is_complex for part in parts)
    return Variable(name, shape, is_complex, lambda: np.stack([part.load() for part in parts]).reshape(shape))


class Workspace:
    """Named arrays. A cell or struct array whose elements share a shape is also one array, without subscripts."""

    def __init__(self, variables: Iterable[Variable]) -> None:
        families = defaultdict(list)
        for variable in variables:
            families[_SUBSCRIPTS.sub("", variable.name)].append(variable)
        self._listed = [whole for name, members in families.items() for whole in _joined(name, members)]
        members = [member for family in families.values() for member in family]
        self._named = {_plain(variable.name): variable for variable in members + self._listed}

    def named(self, name: str) -> Variable:
        if _plain(name) not in self._named:
            raise ValueError(f"variable: there is no numeric array {name!r}; {self}")
        return self._named[_plain(name)]

    def only_candidate(self) -> Variable:
        """The one array that can be the channels. Beside a complex array, smaller real ones are taken for settings."""
        arrays = [variable for variable in self._listed if variable.size > 1]
        largest = max((variable.size for variable in arrays if variable.is_complex), default=0)
        candidates = [variable for variable in arrays if variable.is_complex or variable.size >= largest]
        if not candidates:
            raise ValueError(f"there are no channels; {self}")
        if len(candidates) > 1:
            example = max(candidates, key=lambda variable: (variable.is_complex, variable.size))
            raise ValueError(
                f"several variables could be the channels; {self}; pass one, such as variable={_plain(example.name)}, "
                "or a real and an imaginary part as variable=[first,second]"
            )
        return candidates[0]

    def __str__(self) -> str:
        shown = sorted(self._listed, key=lambda variable: not variable.is_complex)[:_LISTED]
        rest = f" and {len(self._listed) - _LISTED} more" if len(self._listed) > _LISTED else ""
        return f"the file holds {', '.join(map(str, shown)) or 'no numeric array'}{rest}"


def _joined(name: str, members: list[Variable]) -> list[Variable]:
    """The elements of a cell or struct array as one array if they fill a grid with one shape, or else as they are."""
    places = [tuple(map(int, re.findall(r"\d+", ",".join(_SUBSCRIPTS.findall(member.name))))) for member in members]
    if len({(len(place), member.shape) for place, member in zip(places, members, strict=True)}) > 1:
        return members
    grid = tuple(max(column) for column in zip(*places, strict=True))
    if not grid or math.prod(grid) != len(members):
        return members
    return [stack(name, [members[i] for i in sorted(range(len(members)), key=places.__getitem__)], grid)]


def _plain(name: str) -> str:
    """`runs(2).H{3,1}` as `runs.2.H.3.1`, and `/a/b` as `a.b`, which need no quotes on a command line."""
    return re.sub(r"[{}(),/.]+", ".", name.replace(" ", "")).strip(".")
