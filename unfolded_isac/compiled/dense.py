"""A linear layer on lanes, which is nearly half of the NQT network's arithmetic.

Its weights lie in panels of WIDTH outputs: a row of biases, then one row for each input.
"""

from typing import Any

import numpy as np
from numba import types

from unfolded_isac.compiled.arena import Arena, indices, reals
from unfolded_isac.compiled.lanes import WIDTH, Real, any_lane, convert, intrinsic
from unfolded_isac.compiled.linking import kernel
from unfolded_isac.compiled.tables import Table, block, get_lane

Scalars = Any  # how kernels annotate a pointer to floats


def panels(weight: np.ndarray, bias: np.ndarray) -> np.ndarray:
    """The flat layout of a layer with `weight` [outputs, inputs] and `bias` [outputs]."""
    padded = np.pad(np.column_stack([bias, weight]), ((0, -len(bias) % WIDTH), (0, 0)))
    return padded.reshape(-1, WIDTH, padded.shape[1]).transpose(0, 2, 1).ravel()


@intrinsic
def scalars(_: Any, array: types.Array) -> Any:
    """A pointer to an array's data, which is indexed with no checks."""
    return types.CPointer(array.dtype)(
        array
    ), lambda context, builder, _, values: context.make_array(array)(context, builder, values[0]).data


@intrinsic
def _advance(_: Any, pointer: types.CPointer, count: Any) -> Any:
    return pointer(pointer, types.int64), lambda _, builder, __, values: builder.gep(values[0], [values[1]])


@intrinsic
def _side_by_side(_: Any, pointer: types.CPointer, first: Any) -> Any:
    """The WIDTH scalars from the `first` on, one in each lane."""
    kind = Real(pointer.dtype.bitwidth)

    def lower(_: Any, builder: Any, __: Any, values: Any) -> Any:
        place = builder.gep(values[0], [values[1]])
        return builder.load(builder.bitcast(place, kind.vector.as_pointer()), align=kind.bits // 8)

    return kind(pointer, types.int64), lower


@kernel
def dense(arena: Arena, inputs: Table, weights: Scalars, outputs: int, alone: bool) -> tuple[Table, Scalars]:
    """The layer's outputs for each row of `inputs`, and the weights that follow its own.

    After a ReLU many inputs are 0 in every lane. Leaving those out changes no sum.
    """
    panel = WIDTH * (inputs.columns + 1)
    out, live = reals(arena, inputs.rows, (outputs + WIDTH - 1) // WIDTH * WIDTH), indices(arena, inputs.columns)
    for row in range(inputs.rows):
        count = 0
        for i in range(inputs.columns):
            live[count] = i
            count += any_lane(abs(inputs[row, i]) > 0)
        if alone:
            for first in range(0, outputs, 4 * WIDTH):
                _four_panels_for_one(inputs, row, live, count, weights, out, first)
        else:
            for first in range(0, outputs, 8):
                _eight(inputs, row, live, count, _advance(weights, first // WIDTH * panel + first % WIDTH), out, first)
    return block(out, 0, inputs.rows, 0, outputs), _advance(weights, out.columns // WIDTH * panel)


@kernel
def _eight(inputs: Table, row: int, live: Any, count: int, panel: Scalars, out: Table, at: int) -> None:
    """Eight outputs at a time: that many sums in flight keep the multipliers busy."""
    w = panel
    a, b, c, d = convert(w[0], out), convert(w[1], out), convert(w[2], out), convert(w[3], out)
    e, f, g, h = convert(w[4], out), convert(w[5], out), convert(w[6], out), convert(w[7], out)
    for i in range(count):
        x, w = inputs[row, live[i]], _advance(panel, WIDTH * (live[i] + 1))
        a, b, c, d = a + x * w[0], b + x * w[1], c + x * w[2], d + x * w[3]
        e, f, g, h = e + x * w[4], f + x * w[5], g + x * w[6], h + x * w[7]
    out[row, at], out[row, at + 1], out[row, at + 2], out[row, at + 3] = a, b, c, d
    out[row, at + 4], out[row, at + 5], out[row, at + 6], out[row, at + 7] = e, f, g, h


@kernel
def _four_panels_for_one(inputs: Table, row: int, live: Any, count: int, w: Scalars, out: Table, at: int) -> None:
    """With one instance the lanes are free to hold a panel's outputs. The sums, and their rounding, are the same."""
    last, size = out.columns - WIDTH, inputs.columns + 1
    a, b, c, d = at, min(at + WIDTH, last), min(at + 2 * WIDTH, last), min(at + 3 * WIDTH, last)
    p, q = _side_by_side(w, a * size), _side_by_side(w, b * size)
    r, s = _side_by_side(w, c * size), _side_by_side(w, d * size)
    for i in range(count):
        x, own = get_lane(inputs, row, live[i], 0), _advance(w, WIDTH * (live[i] + 1))
        p, q = p + x * _side_by_side(own, a * size), q + x * _side_by_side(own, b * size)
        r, s = r + x * _side_by_side(own, c * size), s + x * _side_by_side(own, d * size)
    out[row, a], out[row, b], out[row, c], out[row, d] = p, q, r, s
    for first in range(a, d + 1, WIDTH):
        for lane in range(WIDTH - 1, -1, -1):
            out[row, first + lane] = get_lane(out, row, first, lane)
