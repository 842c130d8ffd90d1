"""Line-of-sight rows, made by stepping from one element to the next. On a regular array most steps are the same."""

from unfolded_isac.compiled.elementary import phasor
from unfolded_isac.compiled.lanes import Lane, any_lane, convert, imag, make_complex, real, where
from unfolded_isac.compiled.linking import kernel
from unfolded_isac.compiled.tables import Table

CHANGE = 3  # the column that says how much a step differs from the one before
SAME = 1e-13  # wavelengths: steps this alike differ only by rounding


@kernel
def walk(steps: Table) -> None:
    """Turn the positions in `steps` [N,4] into the step to each from the one before, the first from the origin."""
    for n in range(steps.rows - 1, 0, -1):
        for axis in range(3):
            steps[n, axis] -= steps[n - 1, axis]
    for n in range(steps.rows):
        change = convert(n == 0, steps)
        for axis in range(3):
            change += abs(steps[n, axis] - steps[max(n - 1, 0), axis])
        steps[n, CHANGE] = change


@kernel
def line_of_sight(steps: Table, azimuth_deg: Lane, elevation_deg: Lane, row: Table) -> None:
    azimuth, elevation = phasor(azimuth_deg * (1 / 360)), phasor(elevation_deg * (1 / 360))
    x, y, z = real(elevation) * real(azimuth), real(elevation) * imag(azimuth), imag(elevation)
    entry = turn = make_complex(convert(1, row), 0)
    for n in range(steps.rows):
        changed = steps[n, CHANGE] > SAME
        if any_lane(changed):
            turn = where(changed, phasor(steps[n, 0] * x + steps[n, 1] * y + steps[n, 2] * z), turn)
        entry *= turn
        row[0, n] = entry
