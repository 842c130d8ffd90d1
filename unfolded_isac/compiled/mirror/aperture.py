"""A real array, in the general kernel: elements with a pattern and a polarisation, driven by ports."""

import math
from typing import NamedTuple

from unfolded_isac.compiled.arena import Arena, complexes, mark, release
from unfolded_isac.compiled.elementary import exp
from unfolded_isac.compiled.lanes import Lane, convert, minimum, power, rint
from unfolded_isac.compiled.linking import kernel
from unfolded_isac.compiled.mirror.groups import Flags
from unfolded_isac.compiled.mirror.linear import product
from unfolded_isac.compiled.mirror.steering import Walk, aim, aim_near, angle, line_of_sight
from unfolded_isac.compiled.tables import Table
from unfolded_isac.system.geometry.aperture import FALL_DB, FRONT_TO_BACK_DB, HALF_POWER_WIDTH_DEG, PEAK_GAIN_DB
from unfolded_isac.system.rows import AZIMUTH, DISTANCE, ELEVATION


class Panel(NamedTuple):
    shares: Table  # [M,P] of each element's amplitude in each polarisation
    feed: Table  # [M,N], or no rows for the identity


@kernel
def point(flags: Flags, path: Walk, row: Table, azimuth_deg: Lane, elevation_deg: Lane, first: int) -> Lane:
    """`aim` in a direction at the distance of a `row` [1,COLUMNS] of the table. Returns an element's amplitude."""
    if flags.wide.near:
        aim_near(path, angle(azimuth_deg), angle(elevation_deg), row[0, DISTANCE])
    else:
        aim(path, angle(azimuth_deg), angle(elevation_deg), first)
    if not flags.wide.patterned:
        return convert(1, row)
    off_axis = power(_from_broadside(azimuth_deg)) + power(_from_broadside(elevation_deg))
    fall_db = minimum(off_axis * (FALL_DB / HALF_POWER_WIDTH_DEG**2), FRONT_TO_BACK_DB)
    return exp((PEAK_GAIN_DB - fall_db) * (math.log(10) / 20))


@kernel
def _from_broadside(degrees: Lane) -> Lane:
    return degrees - 360 * rint(degrees * (1 / 360))


@kernel
def set_rows(arena: Arena, flags: Flags, panel: Panel, path: Walk, row: Table, out: Table) -> None:
    """Set the ports' rows `out` [P,N] toward the direction of a `row` of the table."""
    place, elements = mark(arena), panel.shares.rows
    amplitude, phases = point(flags, path, row, row[0, AZIMUTH], row[0, ELEVATION], 0), complexes(arena, 1, elements)
    line_of_sight(path, phases)
    at_elements = complexes(arena, out.rows, elements) if panel.feed.rows else out
    for p in range(out.rows):
        for m in range(elements):
            at_elements[p, m] = phases[0, m] * (amplitude * panel.shares[m, p])
    if panel.feed.rows:
        product(at_elements, elements, panel.feed, out)
    release(arena, place)


@kernel
def signals(arena: Arena, panel: Panel, sent: Table) -> Table:
    """What each element radiates of `sent` [N,C], as [M,C·P]."""
    elements, polarisations = panel.shares.rows, panel.shares.columns
    fed = product(panel.feed, sent.rows, sent, complexes(arena, elements, sent.columns)) if panel.feed.rows else sent
    out = complexes(arena, elements, sent.columns * polarisations)
    for m in range(elements):
        for c in range(sent.columns):
            for p in range(polarisations):
                out[m, c * polarisations + p] = fed[m, c] * panel.shares[m, p]
    return out
