"""Checks that turn what a caller passed to `Problem` into arrays, or into an error that names the field."""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from unfolded_isac.system.limits import check_size

Array = np.ndarray | Tensor

_TINY, _HUGE = math.ulp(0.0), np.finfo(np.float64).max
_POSITIVE = (_TINY, _HUGE, "positive and finite")
_NOT_NEGATIVE = (0.0, _HUGE, "finite and not negative")
_FEW = 64  # Python checks this many values sooner than NumPy gets started
_BLOCK = 1 << 20  # channel entries checked at a time


class Rule(NamedTuple):
    axis: str  # the field's axis after the batch axis: "K", "J", or "" for none
    lowest: float
    highest: float
    wording: str


RULES = {
    "target_angles_deg": Rule("J", -90.0, 90.0, "between -90 and 90 degrees"),
    "noise_power_mw": Rule("K", *_POSITIVE),
    "target_noise_power_mw": Rule("", *_POSITIVE),
    "target_gain": Rule("J", *_POSITIVE),
    "total_power_mw": Rule("", *_POSITIVE),
    "user_power_mw": Rule("K", *_NOT_NEGATIVE),
    "max_leakage_bits": Rule("J", *_POSITIVE),
    "min_sensing_power_mw": Rule("J", *_POSITIVE),
    "half_beamwidth_deg": Rule("", 0.0, 90.0, "between 0 and 90 degrees"),
    "min_fairness": Rule("", 0.0, 1.0, "between 0 and 1"),
    "weights": Rule("K", *_NOT_NEGATIVE),
}


def checked_channels(value: Any) -> Array:
    """Finite complex64 or complex128 channels, [K,N] or [B,K,N], of the kind (array or tensor) that came in."""
    channels = value if isinstance(value, Tensor) else _numeric("channels", value, kinds="iufc")
    shape = tuple(channels.shape)
    if len(shape) not in (2, 3) or 0 in shape:
        raise ValueError(f"channels: expected shape [B,K,N] or [K,N] with no empty axis, got {list(shape)}")
    check_size(*shape[-2:])
    if isinstance(channels, Tensor):
        if channels.dtype not in (torch.complex64, torch.complex128):
            channels = channels.to(torch.complex64 if channels.dtype == torch.float32 else torch.complex128)
    elif channels.dtype not in (np.complex64, np.complex128):
        channels = channels.astype(np.complex64 if channels.dtype.char in "efF" else np.complex128)
    _check_finite(channels if len(shape) == 3 else channels[None])
    return channels


def _check_finite(channels: Array) -> None:
    quick = isinstance(channels, np.ndarray) and channels.flags.c_contiguous
    if quick and math.isfinite(np.vdot(channels, channels).real):
        return
    step = max(1, _BLOCK // (channels.shape[1] * channels.shape[2]))
    for first in range(0, len(channels), step):
        block = channels[first : first + step]
        finite = block.isfinite().cpu().numpy() if isinstance(block, Tensor) else np.isfinite(block)
        if not finite.all():
            instance, user, antenna = np.argwhere(~finite)[0]
            raise ValueError(
                f"channels: NaN or infinity at instance {first + instance}, user {user}, antenna {antenna}"
            )


def checked_field(name: str, value: Any, count: int | None, width: int | None) -> np.ndarray:
    """A real field as float64 [B or 1, width or 1].

    `count` is B, or None for a problem without a batch axis. A `width` of None accepts any.
    """
    if isinstance(value, float | int):
        return scalar_field(name, value)
    array = _numeric(name, value, kinds="iuf").astype(np.float64, order="C")
    _check_range(name, array)
    if array.ndim == 0:
        return array.reshape(1, 1)
    rows = count or 1
    table = array
    if array.ndim == 1:
        table = array[:, None] if _runs_over_instances(name, len(array), count, width) else array[None]
    if table.ndim != 2 or len(table) not in (1, rows) or (width is not None and table.shape[1] not in (1, width)):
        raise ValueError(f"{name}: expected {_shapes(name, count, width)}, got shape {list(array.shape)}")
    return table


@lru_cache(maxsize=256)
def scalar_field(name: str, value: float) -> np.ndarray:
    """One checked number as a [1,1] array. Problems share it, so nothing may write to it."""
    array = np.full((1, 1), value, np.float64)
    _check_range(name, array)
    return array


def _runs_over_instances(name: str, length: int, count: int | None, width: int | None) -> bool:
    """Whether a 1-D field holds one value per instance, rather than one per user or target."""
    if name != "noise_power_mw":
        return not RULES[name].axis
    if length == count == width and length > 1:
        raise ValueError(
            f"noise_power_mw: {length} values could be one per instance or one per user, since B = K; "
            f"pass shape [{length},1] or [1,{length}]"
        )
    return length == count


def _shapes(name: str, count: int | None, width: int | None) -> str:
    axis = RULES[name].axis
    if not axis:
        return "a scalar" if count is None else f"a scalar or [B] with B={count}"
    sizes = ", ".join(f"{letter}={size}" for letter, size in (("B", count), (axis, width)) if size is not None)
    shapes = f"[{axis}]" if count is None else f"[{axis}], [B,1] or [B,{axis}]"
    return f"a scalar or shape {shapes}" + (f" with {sizes}" if sizes else "")


def _numeric(name: str, value: Any, kinds: str) -> np.ndarray:
    if isinstance(value, Tensor):
        value = (value.float() if value.dtype == torch.bfloat16 else value).numpy(force=True)
    try:
        array = np.asarray(value)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name}: expected a rectangular array of numbers") from error
    if array.dtype.kind not in kinds:
        raise TypeError(f"{name}: expected {'' if 'c' in kinds else 'real '}numbers, got {array.dtype} values")
    return array


def _check_range(name: str, array: np.ndarray) -> None:
    _, lowest, highest, wording = RULES[name]
    for value in array.ravel().tolist() if array.size <= _FEW else (array.min(), array.max()):
        if not lowest <= value <= highest:
            raise ValueError(f"{name}: must be {wording}, got {value:g}")
