"""Checks that turn what a caller passed to `Problem` into arrays, or into an error that names the field."""

import cmath
import math
from dataclasses import MISSING, field
from functools import lru_cache
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from unfolded_isac.system.statement.sizes import MAX_USER_ANTENNAS, check_count, check_rows, check_size

Array = np.ndarray | Tensor

PER_USER_OR_INSTANCE = ("noise_power_mw", "channel_error_variance")  # the fields that may be [K] or [B]

_TINY, _HUGE = math.ulp(0.0), np.finfo(np.float64).max
_FEW = 64  # Python checks this many values sooner than NumPy gets started
_NUMBERS = (float, int)
_COMPLEX = (np.dtype(np.complex64), np.dtype(np.complex128))
_BLOCK = 1 << 20  # channel entries checked at a time


def shared(array: np.ndarray) -> np.ndarray:
    """An array that many problems hold, made read-only: a write to it would change them all."""
    array.flags.writeable = False
    return array


ZERO = shared(np.zeros((1, 1)))  # the table of a field that was left at 0, which is known without a look


class Range(NamedTuple):
    lowest: float
    highest: float
    wording: str


POSITIVE = Range(_TINY, _HUGE, "positive and finite")
NOT_NEGATIVE = Range(0.0, _HUGE, "finite and not negative")


def between(lowest: float, highest: float, unit: str = "") -> Range:
    return Range(lowest, highest, f"between {lowest:g} and {highest:g} {unit}".strip())


class Rule(NamedTuple):
    """What a real field may hold."""

    axis: str  # its axis after the batch axis: "K", "J", "N", "M", or "" for none
    lowest: float
    highest: float
    wording: str
    optional: bool = False  # whether it may be None


def real_field(axis: str, allowed: Range, default: Any = MISSING, *, optional: bool = False) -> Any:
    """A dataclass field that carries its `Rule`. One whose default is None is optional."""
    return field(default=default, metadata={"rule": Rule(axis, *allowed, optional or default is None)})


def any_nonzero(table: np.ndarray) -> bool:
    return table is not ZERO and bool(table.any())


def as_array(values: Any) -> np.ndarray:
    """In NumPy, from any device and without gradients."""
    return values.numpy(force=True) if isinstance(values, Tensor) else np.asarray(values)


def plain(value: Any) -> Any:
    """One number, word or flag as Python's own, if it comes as an array with no axes, which is what `np.load` gives."""
    return value.item() if getattr(value, "shape", None) == () else value


def checked_count(name: str, value: Any, wording: str = "a whole number of at least 1") -> int:
    count = plain(value)
    if isinstance(count, bool) or not isinstance(count, Integral) or count < 1:
        raise ValueError(f"{name}: must be {wording}, got {count!r}")
    return int(count)


def checked_flag(name: str, value: Any) -> bool:
    if not isinstance(flag := plain(value), bool):
        raise ValueError(f"{name}: must be True or False, got {flag!r}")
    return flag


def as_complex(values: Array) -> Array:
    """In complex64 where they have single precision, and else in complex128. Those two are not copied."""
    if isinstance(values, Tensor):
        return values.to(torch.complex64 if values.dtype in (torch.float32, torch.complex64) else torch.complex128)
    if values.dtype in _COMPLEX:
        return values
    return values.astype(np.complex64 if values.dtype.char in "efF" else np.complex128)


def checked_channels(value: Any) -> Array:
    """Finite complex64 or complex128 channels, [K,N], [B,K,N] or [B,K,R,N], of the kind (array or tensor) given."""
    channels = value if isinstance(value, Tensor) else numeric("channels", value, kinds="iufc")
    shape = tuple(channels.shape)
    if len(shape) not in (2, 3, 4) or 0 in shape:
        raise ValueError(f"channels: expected shape [B,K,N], [K,N] or [B,K,R,N] with no empty axis, got {list(shape)}")
    check_size(shape[0] if len(shape) == 2 else shape[1], shape[-1])
    if len(shape) == 4:
        check_count("channels", shape[2], "antennas of a user", MAX_USER_ANTENNAS, "; check the axis order")
    channels = as_complex(channels)
    check_finite(channels)
    return channels


def check_finite(channels: Array) -> None:
    """Refuse channels with NaN or infinity, and say where the first is."""
    if isinstance(channels, Tensor):
        if cmath.isfinite(channels.detach().sum().item()):  # one pass shows it, unless the sum itself overflows
            return
    elif channels.flags.c_contiguous and math.isfinite(np.vdot(channels, channels).real):
        return
    channels = channels[None] if channels.ndim == 2 else channels
    step = max(1, _BLOCK // math.prod(channels.shape[1:]))
    for first in range(0, len(channels), step):
        block = channels[first : first + step]
        finite = block.isfinite().cpu().numpy() if isinstance(block, Tensor) else np.isfinite(block)
        if not finite.all():
            instance, user, *_, antenna = np.argwhere(~finite)[0]
            raise ValueError(
                f"channels: NaN or infinity at instance {first + instance}, user {user}, antenna {antenna}"
            )


def checked_matrices(
    name: str, value: Any, kinds: str, count: int | None, shape: dict[str, int | None], hint: str = ""
) -> np.ndarray:
    """One finite array for all instances or one for each, in double precision: [B or 1, *shape].

    `shape` names the axes after B and gives their lengths, where None accepts any. `kinds` are NumPy's. The `hint`
    follows the error for a wrong shape.
    """
    array = numeric(name, value, kinds)
    stack = array[None] if array.ndim == len(shape) else array
    fits = stack.ndim == len(shape) + 1 and all(
        size in (None, found) for size, found in zip(shape.values(), stack.shape[1:], strict=True)
    )
    if not fits or len(stack) not in (1, count):
        raise ValueError(f"{name}: expected shape {_matrix_shapes(shape, count)}, got {list(array.shape)}{hint}")
    check_rows(name, math.prod(stack.shape[1:-1]))
    if not np.isfinite(stack).all():
        raise ValueError(f"{name}: NaN or infinity at index {np.argwhere(~np.isfinite(array))[0].tolist()}")
    return stack.astype(np.complex128 if "c" in kinds else np.float64, order="C")


def _matrix_shapes(shape: dict[str, int | None], count: int | None) -> str:
    """The shapes that `checked_matrices` accepts, in words."""
    axes = ",".join(shape)
    if len(shape) == 3:  # without B, these would be taken for a batch of matrices
        shapes = f"[1,{axes}]" if count is None else f"[B or 1,{axes}]"
    else:
        shapes = f"[{axes}]" if count is None else f"[{axes}] or [B,{axes}]"
    known = [f"{axis}={size}" for axis, size in ({"B": count} | shape).items() if size is not None and axis.isalpha()]
    return f"{shapes} with {', '.join(known)}" if known else shapes


def checked_table(name: str, rule: Rule, value: Any, count: int | None, width: int | None) -> np.ndarray:
    """A real field as float64 [B or 1, width or 1].

    `count` is B, or None for a problem without a batch axis. A `width` of None accepts any.
    """
    if isinstance(value, _NUMBERS):
        return _scalar_table(name, rule, value)
    array = numeric(name, value, kinds="iuf").astype(np.float64, order="C")
    _check_range(name, rule, array)
    if array.ndim == 0:
        return array.reshape(1, 1)
    table = array
    if array.ndim == 1:
        table = array[:, None] if _runs_over_instances(name, rule, len(array), count, width) else array[None]
    fits = table.ndim == 2 and len(table) in (1, count) and (width is None or table.shape[1] in (1, width))
    if not fits:
        raise ValueError(f"{name}: expected {_shapes(rule.axis, count, width)}, got shape {list(array.shape)}")
    return table


@lru_cache(maxsize=256, typed=True)
def _scalar_table(name: str, rule: Rule, value: float) -> np.ndarray:
    """One checked number as a [1,1] array."""
    if isinstance(value, bool) and rule.optional:  # False would pass for 0, which is a limit like any other
        raise TypeError(f"{name}: expected a number or None, got {value}")
    array = np.full((1, 1), value, np.float64)
    _check_range(name, rule, array)
    return shared(array)


def _runs_over_instances(name: str, rule: Rule, length: int, count: int | None, width: int | None) -> bool:
    """Whether a 1-D field holds one value per instance, rather than one per user or target."""
    if name not in PER_USER_OR_INSTANCE:
        return not rule.axis
    if length == count == width and length > 1:
        raise ValueError(
            f"{name}: {length} values could be one per instance or one per user, since B = K; "
            f"pass shape [{length},1] or [1,{length}]"
        )
    return length == count


def _shapes(axis: str, count: int | None, width: int | None) -> str:
    if not axis:
        return "a scalar" if count is None else f"a scalar or [B] with B={count}"
    sizes = ", ".join(f"{letter}={size}" for letter, size in (("B", count), (axis, width)) if size is not None)
    shapes = f"[{axis}]" if count is None else f"[{axis}], [B,1] or [B,{axis}]"
    return f"a scalar or shape {shapes}" + (f" with {sizes}" if sizes else "")


def numeric(name: str, value: Any, kinds: str) -> np.ndarray:
    """A value as an array with one of NumPy's `kinds` of numbers, from any device and without its gradient."""
    if isinstance(value, Tensor):
        value = (value.float() if value.dtype == torch.bfloat16 else value).numpy(force=True)
    try:
        array = np.asarray(value)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name}: expected a rectangular array of numbers") from error
    except RuntimeError as error:  # PyTorch's answer to a list that holds a tensor with a gradient
        raise TypeError(f"{name}: a list cannot pass gradients on; make one tensor of it with torch.stack") from error
    if array.dtype.kind not in kinds:
        raise TypeError(f"{name}: expected {'' if 'c' in kinds else 'real '}numbers, got {array.dtype} values")
    return array


def _check_range(name: str, rule: Rule, array: np.ndarray) -> None:
    _, lowest, highest, wording, _ = rule
    values = array.ravel().tolist() if array.size <= _FEW else (array.min(), array.max())
    for value in values:
        if not lowest <= value <= highest:
            raise ValueError(f"{name}: must be {wording}, got {value:g}")
