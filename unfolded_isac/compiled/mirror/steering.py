"""Line-of-sight rows, made by stepping from one element to the next.

A regular array has only a few different steps, and each needs its turn of phase worked out only once for a direction.
"""

from typing import Any, NamedTuple

from unfolded_isac.compiled.arena import Arena, complexes, indices, reals
from unfolded_isac.compiled.elementary import phasor
from unfolded_isac.compiled.lanes import Lane, any_lane, convert, imag, make_complex, maximum, real, rint, sqrt
from unfolded_isac.compiled.linking import kernel
from unfolded_isac.compiled.mirror.linear import row_power
from unfolded_isac.compiled.tables import Table, block, zero

STEPS_PER_WAVELENGTH = 2.0**44  # steps are rounded to this grid, so that those that differ only by rounding are equal
LOOK_BACK = 4  # among how many of the latest different steps an equal one is sought


class Walk(NamedTuple):
    positions: Table  # [M,3]
    steps: Table  # [·,3] the different steps, in wavelengths. The first leads from the origin to the first element
    taken: Any  # [M] which of them leads to each element
    turns: Table  # [·] the turn of phase along each, toward the direction that `aim` was last given


@kernel
def walk(arena: Arena, positions: Table, near: bool) -> Walk:
    """Of the elements at `positions` [M,3]. Steps count as one only if they are equal in every lane, and far off."""
    steps, taken, count = reals(arena, positions.rows, 3), indices(arena, positions.rows), 0
    for m in range(positions.rows):
        for axis in range(3):
            step = positions[m, axis] - (positions[m - 1, axis] if m else zero(positions))
            steps[count, axis] = rint(step * STEPS_PER_WAVELENGTH) * (1 / STEPS_PER_WAVELENGTH)
        taken[m] = count
        for earlier in range(max(count - LOOK_BACK, 1), 0 if near else count):
            difference = zero(steps)
            for axis in range(3):
                difference += abs(steps[count, axis] - steps[earlier, axis])
            if not any_lane(difference > 0):
                taken[m] = earlier
        count += taken[m] == count
    return Walk(positions, block(steps, 0, count, 0, 3), taken, complexes(arena, count, 1))


@kernel
def angle(degrees: Lane) -> Lane:
    """Its cosine and sine, as a complex number."""
    return phasor(degrees * (1 / 360))


@kernel
def aim(path: Walk, azimuth: Lane, elevation: Lane, first: int) -> None:
    """Set the turns of the steps from the `first` on, toward a direction whose two angles come from `angle`."""
    x, y, z, steps = real(elevation) * real(azimuth), real(elevation) * imag(azimuth), imag(elevation), path.steps
    for i in range(first, steps.rows):
        path.turns[i] = phasor(steps[i, 0] * x + steps[i, 1] * y + steps[i, 2] * z)


@kernel
def aim_near(path: Walk, azimuth: Lane, elevation: Lane, distance: Lane) -> None:
    """`aim`, at a point. The walk must have been made for one that is `near`."""
    x, y, z, p = real(elevation) * real(azimuth), real(elevation) * imag(azimuth), imag(elevation), path.positions
    inverse, before = 1 / distance, zero(p)
    for m in range(p.rows):
        # d − ‖d u − p‖, written so that no digits cancel at a great distance.
        advance = 2 * (p[m, 0] * x + p[m, 1] * y + p[m, 2] * z) - inverse * row_power(p, m, 0)
        ahead = advance / (1 + sqrt(maximum(1 - inverse * advance, 0)))
        path.turns[m], before = phasor(ahead - before), ahead


@kernel
def line_of_sight(path: Walk, row: Table) -> None:
    """Set the `row` [1,M] of the direction that the walk is aimed at."""
    entry = make_complex(convert(1, row), 0)
    for m in range(row.columns):
        entry *= path.turns[path.taken[m]]
        row[0, m] = entry


@kernel
def two_fields(path: Walk, sent: Table, a: int, b: int) -> tuple[Lane, Lane]:
    """Of two columns of `sent` [M,·] in that direction, by Horner's rule, without the first element's phase."""
    one, other = sent[sent.rows - 1, a], sent[sent.rows - 1, b]
    for m in range(sent.rows - 2, -1, -1):
        turn = path.turns[path.taken[m + 1]]
        one, other = sent[m, a] + one * turn, sent[m, b] + other * turn
    return one, other
