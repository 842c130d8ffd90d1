"""Reads the entries of a stored array that were selected, and no others, as complex channels."""

from collections.abc import Sequence

import numpy as np

from unfolded_isac.files.axes.layout import PAIRS, Layout, arrange, combine, pair_in, stored_places
from unfolded_isac.files.axes.selection import Origin
from unfolded_isac.files.contents.notices import warn
from unfolded_isac.files.contents.part import Part
from unfolded_isac.files.contents.variables import Variable

_TELLING = 32  # this many real parts are never all positive by chance


def read_selected(variable: Variable, axes: Sequence[str], layout: Layout, pair: str, origin: Origin) -> np.ndarray:
    """Complex [B,K,N], or [B,K,R,N] where `axes` names `rx_antenna`. Single precision stays single.

    `layout` and `pair` are what `fitting.fit` gave for `axes`.
    """
    parts = arrange(variable.read(), layout) if origin.is_everything else _read_some(variable, layout, origin)
    if along_an_axis := pair_in(layout):
        if parts.dtype.kind == "c":
            raise ValueError(f"axes: {along_an_axis} takes real numbers, but these are already complex")
        precision = np.float32 if parts.dtype.char in "ef" else np.float64
        array = combine(along_an_axis, *parts.astype(precision, copy=False))
    else:
        array = _as_named(variable, parts[0], axes, pair)
    array = np.ascontiguousarray(array, np.complex64 if array.dtype.char in "efF" else np.complex128)
    channels = array.reshape(-1, *array.shape[2:])
    return channels[:, :, 0] if origin.rx_antennas is None else channels


def _read_some(variable: Variable, layout: Layout, origin: Origin) -> np.ndarray:
    """As `arrange` gives the whole array: [parts, samples, subcarriers, K, R, N]."""
    pair = pair_in(layout)
    wanted = origin.places() | {pair: np.arange(2 if pair else 1).reshape(-1, 1, 1, 1, 1, 1)}
    places = stored_places(layout, variable.shape, wanted)
    distinct = [np.unique(own) for own in places]
    part = Part(tuple(None if len(own) == size else own for own, size in zip(distinct, variable.shape, strict=True)))
    entries = variable.read(part)[tuple(map(np.searchsorted, distinct, places))]
    return np.reshape(entries, np.broadcast_shapes(*(own.shape for own in wanted.values())))


def _as_named(variable: Variable, array: np.ndarray, axes: Sequence[str], pair: str) -> np.ndarray:
    """The complex numbers that an array stands for, where no axis holds two parts. Two arrays may have been joined."""
    if not variable.is_complex:
        warn("%s has no imaginary part; if an axis holds it, name that axis real_imag", variable)
    if variable.pair == "unnamed" and not pair and array.real.min() >= 0 and _is_never_negative(variable):
        raise ValueError(
            f"the first of {variable.name} is never negative, like a magnitude; end axes with {' or '.join(PAIRS)}"
        )
    if pair and variable.labels and variable.labels.interleaved is not None:
        entry = next(entry for entry in axes if pair in entry)
        if "*" in entry and variable.labels.interleaved != entry.rpartition("*")[2].strip().startswith(pair):
            warn("The parts are not in the order that %s says. They are paired by their names", entry)
    meaning = pair or variable.pair
    return combine(meaning, array.real, array.imag) if meaning in ("mag_rad", "mag_deg") else array


def _is_never_negative(variable: Variable) -> bool:
    """Of the first of two joined arrays. All of it decides, since a few entries may be positive by chance."""
    if variable.size < _TELLING:
        return False
    return not (variable.read(Part.whole(variable.shape, with_gaps=True)).real < 0).any()
