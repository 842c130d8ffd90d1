"""The worst direction in each cell of a sector or of a sidelobe region."""

import math
from typing import NamedTuple

from unfolded_isac.compiled.arena import Arena, mark, reals, release
from unfolded_isac.compiled.elementary import clamp
from unfolded_isac.compiled.lanes import Lane, any_lane, conj, convert, maximum, minimum, power, sqrt, where
from unfolded_isac.compiled.linking import GENERAL, kernel
from unfolded_isac.compiled.mirror.aperture import point
from unfolded_isac.compiled.mirror.groups import Flags, block_power
from unfolded_isac.compiled.mirror.linear import scale_column
from unfolded_isac.compiled.mirror.steering import Walk, aim, angle, two_fields
from unfolded_isac.compiled.tables import Table, fill, zero
from unfolded_isac.system.geometry.continuum import DIP, GRID, RADIUS, REACH, SETTLED, STENCIL, STEPS
from unfolded_isac.system.rows import BOUND, CELL, NOISE

BEST, X, Y = range(3)  # the columns that hold each goal's best ratio, and where in the cell it is


class Cell(NamedTuple):
    flags: Flags
    path: Walk
    axes: int
    elevation: Lane  # from `angle`, of a cell that has only one
    row: Table  # [1,COLUMNS] of the rows' table
    signals: Table  # [M,(K+D)·P] that the elements radiate
    users: int
    sign: float  # 1 where the sum of the powers must be low, and -1 where it must be high
    fields: Table  # [P,K+D] room for the columns' fields in one direction
    values: Table  # [6,2] and for the terms on a stencil


@kernel
def search(
    arena: Arena,
    flags: Flags,
    path: Walk,
    row: Table,
    axes: int,
    signals: Table,
    users: int,
    fields: Table,
    overheard: Table,
) -> None:
    """Set the `fields` [P,K+D] where their power is worst, and the most `overheard`: [1,K], or [1,0] if dark."""
    place, sign = mark(arena), -1.0 if overheard.columns else 1.0
    values = reals(arena, len(STENCIL), 2)
    cell = Cell(flags, path, axes, angle(row[0, CELL + 2]), row, signals, users, sign, fields, values)
    first, quiet, found = users - overheard.columns, users + 1, fill(reals(arena, users + 2, 3), -math.inf)
    least, most = convert(math.inf, row), zero(row)
    for spot in range(GRID**axes):
        _offer(cell, found, first, convert(spot % GRID / (GRID - 1), row), convert(spot // GRID / (GRID - 1), row))
        masking = _terms(cell, quiet)[1]
        least, most = minimum(least, masking), maximum(most, masking)
    dips = least < DIP * most
    if overheard.columns and any_lane(dips):
        for corner in range(2**axes):
            found[quiet, X], found[quiet, Y] = convert(corner % 2, row), convert(corner // 2, row)
            _climb(cell, axes, found, quiet, dips)
            _offer(cell, found, first, found[quiet, X], found[quiet, Y])
    for goal in range(first, users + 1):
        _climb(cell, axes, found, goal, zero(row) < 1)
        if goal < users:
            overheard[0, goal] = found[goal, BEST]
    _look(cell, found[users, X], found[users, Y], users)
    for c in range(fields.columns):
        scale_column(fields, c, 1 / sqrt(row[0, BOUND]))
    release(arena, place)


@kernel
def _offer(cell: Cell, found: Table, first: int, x: Lane, y: Lane) -> None:
    """Let each goal from the `first` to the sum take this point, if it is its best so far."""
    _look(cell, x, y, cell.users)
    for goal in range(first, cell.users + 1):
        above, below = _terms(cell, goal)
        _keep(found, goal, above / below, x, y, above / below > found[goal, BEST])


@kernel
def _climb(cell: Cell, axes: int, found: Table, goal: int, going: Lane) -> None:
    x, y, values, reach = found[goal, X], found[goal, Y], cell.values, convert(REACH, found)
    found[goal, BEST] = -math.inf
    for _ in range(STEPS):
        for spot in range(3 * axes):
            _look(cell, x + RADIUS * STENCIL[spot][0], y + RADIUS * STENCIL[spot][1], goal)
            values[spot, 0], values[spot, 1] = _terms(cell, goal)
        ratio = values[0, 0] / values[0, 1]
        better = going & (ratio > found[goal, BEST])
        _keep(found, goal, ratio, x, y, better)
        for spot in range(3 * axes):
            values[spot] -= found[goal, BEST] * values[spot, 1]
        reach = where(better, reach, reach * 0.5)
        x, y, rise = _newton_step(x, y, values, axes, reach)
        going &= rise > SETTLED * abs(found[goal, BEST]) * values[0, 1]
        if not any_lane(going):
            break


@kernel
def _look(cell: Cell, x: Lane, y: Lane, goal: int) -> None:
    """Set those fields at a place in the cell that a goal needs: the noise's, and one beam's or all."""
    left, right, bottom, top = cell.row[0, CELL], cell.row[0, CELL + 1], cell.row[0, CELL + 2], cell.row[0, CELL + 3]
    azimuth, elevation, users, fields = left + x * (right - left), bottom + y * (top - bottom), cell.users, cell.fields
    first, beams = (0, users) if goal == users else (goal, int(goal < users))
    if GENERAL:
        amplitude, width = point(cell.flags, cell.path, cell.row, azimuth, elevation, 1), fields.rows
        count = (beams + fields.columns - users) * width
        for i in range(0, count, 2):
            a, b = i, min(i + 1, count - 1)
            a, b = (
                a + width * (first if a < beams * width else users - beams),
                b + width * (first if b < beams * width else users - beams),
            )
            one, other = two_fields(cell.path, cell.signals, a, b)
            fields[a % width, a // width], fields[b % width, b // width] = one * amplitude, other * amplitude
        return
    aim(cell.path, angle(azimuth), cell.elevation if cell.axes == 1 else angle(elevation), 1)
    for i in range(0, beams + 1, 2):
        a, b = first + i if i < beams else users, first + i + 1 if i + 1 < beams else users
        fields[0, a], fields[0, b] = two_fields(cell.path, cell.signals, a, b)


@kernel
def _terms(cell: Cell, goal: int) -> tuple[Lane, Lane]:
    """The numerator and the denominator of a beam's leakage; then those of the sum; and last 1 over the masking."""
    users, fields, noise_power, one = cell.users, cell.fields, cell.row[0, NOISE], convert(1, cell.row)
    if goal == users:
        return cell.sign * block_power(fields, 0, fields.rows, 0, fields.columns), one
    heard = power(fields[0, goal]) if goal < users else one
    masking = noise_power + (block_power(fields, 0, 1, users, fields.columns) if GENERAL else power(fields[0, users]))
    if not GENERAL or fields.rows == 1:
        return heard, masking
    # The second polarisation, less what the first tells of its noise: one step of `combining.whitening`.
    overlap = zero(fields)
    for d in range(users, fields.columns):
        overlap += fields[1, d] * conj(fields[0, d])
    overlap /= masking
    second = noise_power * (1 + power(overlap))
    for d in range(users, fields.columns):
        second += power(fields[1, d] - overlap * fields[0, d])
    if goal < users:
        heard = heard * second + power(fields[1, goal] - overlap * fields[0, goal]) * masking
    return heard, masking * second


@kernel
def _keep(found: Table, goal: int, ratio: Lane, x: Lane, y: Lane, better: Lane) -> None:
    found[goal, BEST] = where(better, ratio, found[goal, BEST])
    found[goal, X], found[goal, Y] = where(better, x, found[goal, X]), where(better, y, found[goal, Y])


@kernel
def _newton_step(x: Lane, y: Lane, values: Table, axes: int, reach: Lane) -> tuple[Lane, Lane, Lane]:
    centre, west, east, half, square = values[0], values[1], values[2], 0.5 / RADIUS, 1 / RADIUS**2
    gx, hxx = (east - west) * half, (east + west - 2 * centre) * square
    left, right = -minimum(x, reach), minimum(1 - x, reach)
    if axes == 1:
        dx = _top(gx, hxx, left, right)
        return x + dx, y, dx * (gx + hxx * dx * 0.5)
    south, north = values[3], values[4]
    gy, hyy = (north - south) * half, (north + south - 2 * centre) * square
    hxy, down, up = (values[5] - east - north + centre) * square, -minimum(y, reach), minimum(1 - y, reach)
    determinant = hxx * hyy - hxy * hxy
    stationary = clamp((hxy * gy - hyy * gx) / where(determinant > 0, determinant, 1), left, right)
    highest, best_x, best_y = convert(-math.inf, x), x, y
    for side in range(5):
        if side < 3:
            dx = (stationary, left, right)[side]
            dy = _top(gy + hxy * dx, hyy, down, up)
        else:
            dy = down if side == 3 else up
            dx = _top(gx + hxy * dy, hxx, left, right)
        height = dx * (gx + hxx * dx * 0.5 + hxy * dy) + dy * (gy + hyy * dy * 0.5)
        higher = height > highest
        highest, best_x, best_y = maximum(height, highest), where(higher, x + dx, best_x), where(higher, y + dy, best_y)
    return best_x, best_y, highest


@kernel
def _top(slope: Lane, curvature: Lane, low: Lane, high: Lane) -> Lane:
    end = where(slope + curvature * (low + high) * 0.5 > 0, high, low)
    return where(curvature < 0, clamp(-slope / curvature, low, high), end)
