"""From an array's stored axes to complex channels [samples, subcarriers, K, N]."""

import math
import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from unfolded_isac.system.sizes import check_size

ORDER = ("sample", "subcarrier", "user", "antenna")
PAIRS: dict[str, Callable[[np.ndarray, np.ndarray], np.ndarray]] = {  # axes of two real numbers that make a complex one
    "real_imag": lambda real, imag: real + 1j * imag,
    "mag_rad": lambda magnitude, phase: magnitude * np.exp(1j * phase),
    "mag_deg": lambda magnitude, phase: magnitude * np.exp(1j * np.deg2rad(phase)),
}


class Axis(NamedTuple):
    name: str
    size: int  # 0 until it is known


def parse_axes(entries: Sequence[str]) -> list[list[Axis]]:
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


def fit_axes(stored: list[list[Axis]], shape: tuple[int, ...]) -> list[Axis]:
    """Every axis with its size, checked against the limits. Axes of length 1 are all named, or none of them is."""
    sizes = list(shape) if len(shape) <= len(stored) else [size for size in shape if size != 1]
    dropped = stored[len(sizes) :]  # MATLAB drops a last axis of length 1
    if len(sizes) > len(stored) or any(axis.name not in ORDER[:2] for packed in dropped for axis in packed):
        raise ValueError(f"axes: {len(stored)} names do not fit {len(shape)} axes")
    sizes += [1] * len(dropped)
    axes = [axis for packed, size in zip(stored, sizes, strict=True) for axis in _unpack(packed, size)]
    check_size(_length(axes, "user"), _length(axes, "antenna"))
    return axes


def _unpack(packed: list[Axis], size: int) -> list[Axis]:
    known = math.prod(axis.size or 1 for axis in packed)
    unknown = sum(not axis.size for axis in packed)
    spelled = "*".join(f"{axis.name}:{axis.size}" if axis.size else axis.name for axis in packed)
    if unknown > 1:
        raise ValueError(f"axes: give all sizes but one in {spelled}, as in antenna:8")
    if size % known or (not unknown and size != known):
        raise ValueError(f"axes: {spelled} does not fit an axis of length {size}")
    return [Axis(axis.name, axis.size or size // known) for axis in packed]


def _length(axes: list[Axis], name: str) -> int:
    return math.prod(axis.size for axis in axes if axis.name == name)


def arrange(array: np.ndarray, axes: list[Axis]) -> np.ndarray:
    """The stored array as complex [samples, subcarriers, K, N]. Single precision stays single."""
    single = array.dtype.char in "efF"
    ranks = [ORDER.index(axis.name) if axis.name in ORDER else -1 for axis in axes]
    array = array.reshape([axis.size for axis in axes]).transpose(np.argsort(ranks, kind="stable"))
    for pair in (axis.name for axis in axes if axis.name in PAIRS):
        if array.dtype.kind == "c":
            raise ValueError(f"axes: {pair} takes real numbers, but these are already complex")
        first, second = array.astype(np.float32 if single else np.float64, copy=False)
        if pair != "real_imag" and (first < 0).any():
            raise ValueError(f"axes: {pair} takes a linear magnitude and then a phase, but a magnitude is negative")
        with np.errstate(invalid="ignore"):  # the caller reports what is not finite
            array = PAIRS[pair](first, second)
    channels = np.ascontiguousarray(array, np.complex64 if single else np.complex128)
    return channels.reshape([_length(axes, name) for name in ORDER])
