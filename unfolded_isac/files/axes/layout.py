"""From an array's stored axes to complex channels [samples, subcarriers, K, N]."""

import logging
import math
import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

log = logging.getLogger(__name__)

ORDER = ("sample", "subcarrier", "user", "antenna")
PAIRS: dict[str, Callable[[np.ndarray, np.ndarray], np.ndarray]] = {  # axes of two real numbers that make a complex one
    "real_imag": lambda real, imag: real + 1j * imag,
    "mag_rad": lambda magnitude, phase: magnitude * np.exp(1j * phase),
    "mag_deg": lambda magnitude, phase: magnitude * np.exp(1j * np.deg2rad(phase)),
}


class Axis(NamedTuple):
    name: str
    size: int  # 0 until it is known
    spare: int = 0  # on the first of `sample*user`: the positions left over when the rest are grouped


Layout = list[list[Axis]]  # for each stored axis, the axes packed into it, slowest first


def parse_axes(entries: Sequence[str]) -> Layout:
    """One entry for each stored axis: a name, or several packed into it, slowest first, as `antenna:8*subcarrier`."""
    stored = [[_parse_axis(word.strip()) for word in entry.split("*")] for entry in entries]
    names = [axis.name for packed in stored for axis in packed]
    if names.count("antenna") != 1 or names.count("user") > 1 or sum(name in PAIRS for name in names) > 1:
        raise ValueError(f"axes: name antenna once, and user and a pair such as real_imag at most once; got {names}")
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
    if len(sizes) > len(stored) or any(axis.name not in ORDER[:2] for packed in dropped for axis in packed):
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


def length(layout: Layout, name: str) -> int:
    return math.prod(axis.size for packed in layout for axis in packed if axis.name == name)


def arrange(array: np.ndarray, layout: Layout) -> np.ndarray:
    """The stored array as complex [samples, subcarriers, K, N]. Single precision stays single."""
    axes = [axis for packed in layout for axis in packed]
    ranks = [ORDER.index(axis.name) if axis.name in ORDER else -1 for axis in axes]
    array = _without_spare(array, axes).reshape([axis.size for axis in axes])
    array = array.transpose(np.argsort(ranks, kind="stable"))
    for pair in (axis.name for axis in axes if axis.name in PAIRS):
        if array.dtype.kind == "c":
            raise ValueError(f"axes: {pair} takes real numbers, but these are already complex")
        array = combine(pair, *array.astype(np.float32 if array.dtype.char in "ef" else np.float64, copy=False))
    channels = np.ascontiguousarray(array, np.complex64 if array.dtype.char in "efF" else np.complex128)
    return channels.reshape([length(layout, name) for name in ORDER])


def combine(pair: str, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    if pair != "real_imag" and (first < 0).any():
        raise ValueError(f"axes: {pair} takes a linear magnitude and then a phase, but a magnitude is negative")
    with np.errstate(invalid="ignore"):  # the caller reports what is not finite
        return PAIRS[pair](first, second)


def _without_spare(array: np.ndarray, axes: list[Axis]) -> np.ndarray:
    for place, axis in enumerate(axes):
        if axis.spare:
            kept = axis.size * axes[place + 1].size
            log.warning(
                "Dropped the last %d of %d positions, left over from whole groups", axis.spare, kept + axis.spare
            )
            return array.reshape(math.prod(axis.size for axis in axes[:place]), kept + axis.spare, -1)[:, :kept]
    return array
