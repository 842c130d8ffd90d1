"""What the `axes` of a stored array mean: their names, their sizes, and where each entry of the channels lies."""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

ORDER = ("sample", "subcarrier", "user", "rx_antenna", "antenna")  # of the channels' axes, once they are read
PAIRS: dict[str, Callable[[np.ndarray, np.ndarray], np.ndarray]] = {  # axes of two real numbers that make a complex one
    "real_imag": lambda real, imag: real + 1j * imag,
    "mag_rad": lambda magnitude, phase: magnitude * np.exp(1j * phase),
    "mag_deg": lambda magnitude, phase: magnitude * np.exp(1j * np.deg2rad(phase)),
}


class Axis(NamedTuple):
    name: str
    size: int  # 0 until it is known
    spare: int = 0  # on the first of `sample*user`: the positions left over when the rest are grouped


class Sizes(NamedTuple):
    """The length of each axis in `ORDER`. Axes that share a name count as one, and one that is absent has 1."""

    samples: int
    subcarriers: int
    users: int
    rx_antennas: int
    antennas: int


Layout = list[list[Axis]]  # for each stored axis, the axes packed into it, slowest first


def parse_axes(entries: Sequence[str]) -> Layout:
    """One entry for each stored axis: a name, or several packed into it, slowest first, as `antenna:8*subcarrier`."""
    stored = [[_parse_axis(word.strip()) for word in entry.split("*")] for entry in entries]
    names = [axis.name for packed in stored for axis in packed]
    if "antenna" not in names or names.count("user") > 1 or sum(name in PAIRS for name in names) > 1:
        raise ValueError(
            f"axes: name antenna, and user and a pair such as real_imag at most once; a user's own antennas are "
            f"rx_antenna; got {names}"
        )
    return stored


def _parse_axis(word: str) -> Axis:
    match = re.fullmatch(r"([a-z_]+)(?::([1-9]\d*))?", word)
    if not match or match[1] not in (*ORDER, *PAIRS):
        raise ValueError(f"axes: unknown axis {word!r}; use {', '.join((*ORDER, *PAIRS))}, with any size as antenna:8")
    return Axis(match[1], int(match[2] or 2 * (match[1] in PAIRS)))


def spell(packed: list[Axis]) -> str:
    return "*".join(f"{axis.name}:{axis.size}" if axis.size else axis.name for axis in packed)


def fit_axes(stored: Layout, shape: tuple[int, ...]) -> Layout:
    """Every axis with its size. Axes of length 1 are all named, or none of them is."""
    sizes = list(shape) if len(shape) <= len(stored) else [size for size in shape if size != 1]
    if len(stored) < len(sizes) == sum(map(len, stored)):  # axes that were named as packed are stored apart
        stored = [[axis] for packed in stored for axis in packed]
    dropped = stored[len(sizes) :]  # MATLAB drops a last axis of length 1
    may_be_dropped = {"sample", "subcarrier", "rx_antenna"} | ({"antenna"} & names_in(stored[: len(sizes)]))
    if len(sizes) > len(stored) or not names_in(dropped) <= may_be_dropped:
        raise ValueError(f"axes: {len(stored)} names do not fit {len(shape)} axes")
    sizes += [1] * len(dropped)
    return [_unpack(packed, size) for packed, size in zip(stored, sizes, strict=True)]


def _unpack(packed: list[Axis], size: int) -> list[Axis]:
    known = math.prod(axis.size or 1 for axis in packed)
    unknown = sum(not axis.size for axis in packed)
    if unknown > 1:
        raise ValueError(f"axes: give all sizes but one in {spell(packed)}, as in antenna:8")
    fitted = [Axis(axis.name, axis.size or size // known) for axis in packed]
    left = size % known if unknown else size - known
    for place in range(len(packed) - 1) if left and size > known else ():
        sizes = {axis.name: axis.size for axis in packed[place : place + 2]}
        if sizes.get("sample") == 0 and "user" in sizes and not left * sizes["user"] % known:
            fitted[place] = fitted[place]._replace(spare=left * sizes["user"] // known)
            return fitted
    if left:
        raise ValueError(f"axes: {spell(packed)} does not fit an axis of length {size}")
    return fitted


def names_in(layout: Layout) -> set[str]:
    return {axis.name for packed in layout for axis in packed}


def pair_in(layout: Layout) -> str:
    """The name of the axis of two real numbers, or "" if there is none."""
    return next(iter(names_in(layout) & PAIRS.keys()), "")


def sizes_of(layout: Layout) -> Sizes:
    return Sizes(*(math.prod(axis.size for own in layout for axis in own if axis.name == name) for name in ORDER))


def arrange(array: np.ndarray, layout: Layout) -> np.ndarray:
    """A whole stored array with the axes of `ORDER`, after a first axis for its two parts or its one."""
    axes = [axis for packed in layout for axis in packed]
    ranks = [ORDER.index(axis.name) if axis.name in ORDER else -1 for axis in axes]
    array = array.reshape([axis.size for axis in axes]).transpose(np.argsort(ranks, kind="stable"))
    return array.reshape(-1, *sizes_of(layout))


def stored_places(layout: Layout, shape: tuple[int, ...], wanted: Mapping[str, np.ndarray]) -> list[np.ndarray]:
    """Where some entries lie along each axis of the stored array.

    Args:
        layout: What `fit_axes` gave for the array.
        shape: The array's, with any axes of length 1 that `layout` does not name.
        wanted: The entries' places along each named axis, as arrays that broadcast. Axes that share a name count as
            one, the first of them slowest.
    """
    left = dict(wanted)
    found = []
    for packed in reversed(layout):
        places, stride, faster = np.zeros((), int), 1, 1
        for axis in reversed(packed):
            if axis.size > 1:
                left[axis.name], own = np.divmod(left[axis.name], axis.size)
                places = places + stride * own
            stride, faster = stride * axis.size + axis.spare * stride // faster, axis.size
        if stride > 1:
            found.append(places)
    return [found.pop() if size > 1 else np.zeros((), int) for size in shape]


def combine(pair: str, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    if pair != "real_imag" and (first < 0).any():
        raise ValueError(f"axes: {pair} takes a linear magnitude and then a phase, but a magnitude is negative")
    with np.errstate(invalid="ignore"):  # the caller reports what is not finite
        return PAIRS[pair](first, second)
