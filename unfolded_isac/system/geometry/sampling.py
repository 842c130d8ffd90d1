"""The few directions on which a sector or a sidelobe region is designed, each with the cell that it stands for.

How many there are follows from the array's size in wavelengths. A `plan` holds those counts for each instance.
`sectors` and `sidelobes` take tables of NumPy arrays or of tensors, as the functions of `limits.py` do.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from unfolded_isac.system.geometry.steering import has_depth
from unfolded_isac.system.rows import Directions
from unfolded_isac.system.statement.fields import any_nonzero, as_array
from unfolded_isac.system.statement.tracking import constant_like, library_of, take_along_rows

# A sector gets two more samples for each 1/6 of a turn of phase between its centre and its end, at the array's rim.
SECTOR_DENSITY = 6.0
LEAST_RADIUS = 0.25  # wavelengths added to the array's, so that the cells of a tiny array are still small in angle
END_CROWDING = 1.0  # radians: samples follow a sine over ± this, since the worst direction is mostly near an end
SAMPLES_PER_LOBE = 3.0  # of a sidelobe region
LEAST_GAP = 1e-9  # above the rounding of an angle in degrees
MOST_MAGNIFIED = 8.0  # for a target among the elements, where one amplitude for all of them is no model anyway

SIDELOBES, CUTS, ALL_ROUND, SECTORS = range(4)  # a plan's columns; the sectors' azimuths and then elevations follow


class Sampled(NamedTuple):
    directions: Directions
    targets: tuple[int, ...]  # that each row belongs to
    share: np.ndarray | None


def plan(tables: Mapping[str, np.ndarray], positions: np.ndarray) -> np.ndarray | None:
    """Each instance's numbers of samples [B or 1,3+2J], as floats; or None where nothing is sampled."""
    across, up = tables["angle_uncertainty_deg"], tables["elevation_uncertainty_deg"]
    targets, masked = tables["target_angles_deg"].shape[1], "max_sidelobe_db" in tables
    if not targets or not (masked or any_nonzero(across) or any_nonzero(up)):
        return None
    elevations = tables["target_elevations_deg"]
    steepest = np.deg2rad(abs(elevations) + up).clip(max=np.pi / 2)
    radius, vertical_radius = _radii(positions, steepest, tables.get("target_distances"))

    all_round = has_depth(positions)[:, None]
    lobes = (2 * radius + 0.5) * np.where(all_round, 2 * np.pi, 2)  # the array's width times the span of its lobes
    in_cut = np.ceil(SAMPLES_PER_LOBE * lobes) + 2 * (targets + 1)  # each gap between targets also has its two ends
    cuts = np.where(np.ptp(elevations, axis=1, keepdims=True) > 0, targets, 1)
    columns = [masked * value for value in (in_cut, cuts, all_round)]
    for span, reach in ((across, radius), (up, vertical_radius)):
        counts = np.where(span > 0, 3 + 2 * np.floor(SECTOR_DENSITY * (reach + LEAST_RADIUS) * np.deg2rad(span)), 1)
        columns.append(counts * np.ones(targets))
    count = max(map(len, columns))
    return np.concatenate([np.broadcast_to(part, (count, part.shape[1])) for part in columns], 1)


def _radii(positions: np.ndarray, steepest: np.ndarray, distances: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """How fast the elements' phases can part as the azimuth turns, and as the elevation does, in turns per radian.

    In the far field that is how far an element is from the axis of the turn, for elevations up to `steepest` radians.
    """
    centre = positions.mean(1, keepdims=True)
    centred = positions - centre
    level = np.hypot(centred[..., 0], centred[..., 1]).max(1, keepdims=True)
    upright = abs(centred[..., 2]).max(1, keepdims=True)
    if distances is None:
        return level, upright + level * np.sin(steepest)
    # Directions are seen from the origin, so the elements see a near target turn faster. And to an array that stands
    # off the origin, the target also comes nearer or goes away, which changes the phases along its other axis too.
    nearest = distances.min(1, keepdims=True)
    gap = np.maximum(nearest - np.linalg.norm(positions, axis=-1).max(1, keepdims=True), nearest / MOST_MAGNIFIED)
    approach = (np.linalg.norm(centre, axis=-1) / gap).clip(max=1)
    sideways, upward = level + upright * approach, upright + level * (np.sin(steepest) + approach).clip(max=1)
    most = distances.max(1, keepdims=True)  # no range changes faster than the target moves
    return np.minimum(sideways * nearest / gap, most), np.minimum(upward * nearest / gap, most)


def row_counts(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """How many rows the sectors take, and the sidelobes, by a plan or by one row of it."""
    across, up = np.split(counts[..., SECTORS:], 2, -1)
    return (across * up).sum(-1), counts[..., SIDELOBES] * counts[..., CUTS]


def sectors(tables: Mapping[str, np.ndarray], counts: np.ndarray | None) -> Sampled:
    """A grid over each target's sector, by one row of a plan."""
    azimuths, elevations = tables["target_angles_deg"], tables["target_elevations_deg"]
    distances = tables.get("target_distances")
    if counts is None or counts[SECTORS:].max() == 1:
        return Sampled(Directions(azimuths, elevations, distances=distances), tuple(range(azimuths.shape[1])), None)
    across, up = counts[SECTORS:].astype(int).reshape(2, -1)
    owners = np.repeat(np.arange(len(across)), across * up)
    along = np.concatenate([_nodes(a).repeat(u, 1) for a, u in zip(across, up, strict=True)], 1)
    upward = np.concatenate([np.tile(_nodes(u), a) for a, u in zip(across, up, strict=True)], 1)

    def spread(centres: np.ndarray, half_widths: np.ndarray, nodes: np.ndarray) -> np.ndarray:
        """[3,B or 1,rows]: the samples, and the two ends of their cells."""
        return of_rows(centres, owners) + of_rows(half_widths, owners) * constant_like(nodes[:, None], centres)

    azimuth, left, right = spread(azimuths, tables["angle_uncertainty_deg"], along)
    elevation, bottom, top = spread(elevations, tables["elevation_uncertainty_deg"], upward)
    distances = None if distances is None else of_rows(distances, owners)
    directions = Directions(azimuth, elevation, (left, right, bottom, top), 2 if up.max() > 1 else 1, distances)
    return Sampled(directions, tuple(owners.tolist()), constant_like(1 / (across * up)[None, owners], azimuths))


def of_rows(table: np.ndarray, owners: np.ndarray | tuple[int, ...]) -> np.ndarray:
    """A field [B or 1, J or 1] for each row, from the target that the row belongs to."""
    return table if table.shape[1] in (1, len(owners)) else table[:, np.asarray(owners)]


def sidelobes(tables: Mapping[str, np.ndarray], counts: np.ndarray) -> tuple[Sampled, np.ndarray]:
    """Directions at least θ0 from all targets, on the cut through each; and which instances have any, [B or 1,1]."""
    count, cuts, all_round = counts[:SECTORS].astype(int).tolist()
    angles, elevations = tables["target_angles_deg"], tables["target_elevations_deg"]
    library = library_of(angles)
    low, high = _gaps(angles, tables["half_beamwidth_deg"], end=180 if all_round else 90)
    exists = high >= low - LEAST_GAP  # a gap of no width is still a direction
    if all_round:
        places = _samples_of_gaps(low, high, exists, count)
    else:  # lobes are evenly spaced in sin θ
        low, high = library.sin(library.deg2rad(low)), library.sin(library.deg2rad(high))
        places = _degrees_of_sines(_samples_of_gaps(low, high, exists, count))
    azimuth, left, right = library.tile(places, (cuts,))

    elevation = elevations[:, np.arange(cuts).repeat(count)]
    distances = tables["target_distances"][:, :1] if "target_distances" in tables else None  # all targets have the same
    directions = Directions(azimuth, elevation, (left, right, elevation, elevation), 1, distances)
    share = constant_like(np.full((1, 1), 1 / (SAMPLES_PER_LOBE * cuts)), angles)
    return Sampled(directions, (), share), exists.any(axis=1, keepdims=True)


def _gaps(angles: np.ndarray, width: np.ndarray, end: float) -> tuple[np.ndarray, np.ndarray]:
    """The two ends [B or 1,J+1] of each gap between the main lobes, within ±`end` degrees. They may have crossed."""
    angles = take_along_rows(angles, angles.argsort(1))
    posts = library_of(angles).concatenate([angles[:, -1:] - 360, angles, angles[:, :1] + 360], 1)
    return (posts[:, :-1] + width).clip(min=-end), (posts[:, 1:] - width).clip(max=end)


def _samples_of_gaps(low: np.ndarray, high: np.ndarray, exists: np.ndarray, count: int) -> np.ndarray:
    """[3,B or 1,count]: the samples, then the lower and the upper end of each one's cell.

    Each gap that exists gets its two ends, and a number of the other samples in proportion to its length.
    """
    spans = (high - low).clip(min=0)
    exists = as_array(exists)
    lengths = (as_array(spans) + LEAST_GAP) * exists + 1e-30  # never all 0, even where no gap exists
    spare = count - 2 * exists.sum(1, keepdims=True)
    stops = np.rint(spare * lengths.cumsum(1) / lengths.sum(1, keepdims=True)) + 2 * exists.cumsum(1)
    gap = (np.arange(count)[:, None] >= stops[:, None]).sum(-1)  # that each sample lies in
    stop, size = take_along_rows(stops, gap), take_along_rows(np.diff(stops, prepend=0), gap)
    place = np.arange(count) - (stop - size) + np.array([0, -0.5, 0.5])[:, None, None]
    fraction = (place / np.maximum(size - 1, 1)).clip(0, 1)
    gap, fraction = constant_like(gap, low), constant_like(fraction, low)
    return take_along_rows(low, gap) + take_along_rows(spans, gap) * fraction


def _degrees_of_sines(sines: np.ndarray) -> np.ndarray:
    """The arcsine. At ±1, where its slope is infinite, the angle is a fixed end of the mask and has no gradient."""
    library, inside = library_of(sines), abs(sines) < 1
    return library.where(inside, library.rad2deg(library.arcsin(sines * inside)), 90 * library.sign(sines))


def _nodes(count: int) -> np.ndarray:
    """[3,count]: samples of the interval from -1 to 1, then the lower and the upper end of each one's cell."""
    nodes = np.sin(END_CROWDING * np.linspace(-1, 1, count)) / np.sin(END_CROWDING) * (count > 1)
    ends = np.r_[-1, (nodes[1:] + nodes[:-1]) / 2, 1]
    return np.stack([nodes, ends[:-1], ends[1:]])
