"""The few directions on which a sector or a sidelobe region is designed, each with the cell that it stands for.

How many there are follows from the array's size in wavelengths. A `plan` holds those counts for each instance.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from unfolded_isac.system.geometry.steering import has_depth
from unfolded_isac.system.rows import Directions
from unfolded_isac.system.statement.fields import any_nonzero

# A sector gets two more samples for each 1/6 of a turn of phase between its centre and its end, at the array's rim.
SECTOR_DENSITY = 6.0
LEAST_RADIUS = 0.25  # wavelengths added to the array's, so that the cells of a tiny array are still small in angle
END_CROWDING = 1.0  # radians: samples follow a sine over ± this, since the worst direction is mostly near an end
SAMPLES_PER_LOBE = 3.0  # of a sidelobe region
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
    elevations, centred = tables["target_elevations_deg"], positions - positions.mean(1, keepdims=True)
    if "target_distances" in tables:
        centred = centred * _magnification(tables["target_distances"], positions)
    radius = np.hypot(centred[..., 0], centred[..., 1]).max(1, keepdims=True)
    tilted = abs(centred[..., 2]).max(1, keepdims=True) + radius * np.sin(
        np.deg2rad(abs(elevations) + up).clip(max=np.pi / 2)
    )
    all_round = has_depth(positions)[:, None]
    lobes = (2 * radius + 0.5) * np.where(all_round, 2 * np.pi, 2)
    cuts = np.where(np.ptp(elevations, axis=1, keepdims=True) > 0, targets, 1)
    columns = [masked * value for value in (np.ceil(SAMPLES_PER_LOBE * lobes) + 2 * (targets + 1), cuts, all_round)]
    for span, reach in ((across, radius), (up, tilted)):
        counts = np.where(span > 0, 3 + 2 * np.floor(SECTOR_DENSITY * (reach + LEAST_RADIUS) * np.deg2rad(span)), 1)
        columns.append(counts * np.ones(targets))
    count = max(map(len, columns))
    return np.concatenate([np.broadcast_to(part, (count, part.shape[1])) for part in columns], 1)


def _magnification(distances: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """At most how much faster the elements' phases part with the angle than in the far field, [B or 1,1,1].

    Directions are seen from the origin, so an array that stands off it, toward a near target, sees them turn faster.
    """
    nearest, reach = distances.min(1), np.linalg.norm(positions, axis=-1).max(1)
    return (nearest / np.maximum(nearest - reach, nearest / MOST_MAGNIFIED))[:, None, None]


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
    azimuth, *wide = of_rows(azimuths, owners) + of_rows(tables["angle_uncertainty_deg"], owners) * along[:, None]
    elevation, *high = (
        of_rows(elevations, owners) + of_rows(tables["elevation_uncertainty_deg"], owners) * upward[:, None]
    )
    distances = None if distances is None else of_rows(distances, owners)
    directions = Directions(azimuth, elevation, (*wide, *high), 1 + int(up.max() > 1), distances)
    return Sampled(directions, tuple(owners.tolist()), 1 / (across * up)[None, owners])


def of_rows(table: np.ndarray, owners: np.ndarray | tuple[int, ...]) -> np.ndarray:
    """A field [B or 1, J or 1] for each row, from the target that the row belongs to."""
    return table if table.shape[1] in (1, len(owners)) else table[:, owners]


def sidelobes(tables: Mapping[str, np.ndarray], counts: np.ndarray) -> tuple[Sampled, np.ndarray]:
    """Directions at least θ0 from all targets, on the cut through each; and which instances have any, [B or 1,1]."""
    count, cuts, all_round = counts[:SECTORS].astype(int)
    angles, width = np.sort(tables["target_angles_deg"], 1), tables["half_beamwidth_deg"]
    posts = np.concatenate([angles[:, -1:] - 360, angles, angles[:, :1] + 360], 1)
    end = 180 if all_round else 90
    low, high = np.maximum(posts[:, :-1] + width, -end), np.minimum(posts[:, 1:] - width, end)
    exists = high >= low - 1e-9  # each of the J + 1 gaps; one of no width is still a direction
    if not all_round:  # lobes are evenly spaced in sin θ
        low, high = np.sin(np.deg2rad(low)), np.sin(np.deg2rad(high))

    # Each gap gets its two ends, and the other samples in proportion to its length.
    lengths = ((high - low).clip(0) + 1e-9) * exists + 1e-30
    spare = count - 2 * exists.sum(1, keepdims=True)
    stops = np.rint(spare * lengths.cumsum(1) / lengths.sum(1, keepdims=True)) + 2 * exists.cumsum(1)
    gap = (np.arange(count)[:, None] >= stops[:, None]).sum(-1)
    low, high, stop, size = (np.take_along_axis(x, gap, 1) for x in (low, high, stops, np.diff(stops, prepend=0)))
    place = np.arange(count) - (stop - size) + np.array([0, -0.5, 0.5])[:, None, None]
    places = low + (high - low).clip(0) * (place / np.maximum(size - 1, 1)).clip(0, 1)
    azimuth, *wide = np.tile(places if all_round else np.rad2deg(np.arcsin(places.clip(-1, 1))), cuts)

    elevation = tables["target_elevations_deg"][:, :cuts].repeat(count, 1)
    distances = tables["target_distances"][:, :1] if "target_distances" in tables else None  # all targets have the same
    directions = Directions(azimuth, elevation, (*wide, elevation, elevation), 1, distances)
    return Sampled(directions, (), np.full((1, 1), 1 / (SAMPLES_PER_LOBE * cuts))), exists.any(1, keepdims=True)


def _nodes(count: int) -> np.ndarray:
    """[3,count]: samples of the interval from -1 to 1, then the lower and the upper end of each one's cell."""
    nodes = np.sin(END_CROWDING * np.linspace(-1, 1, count)) / np.sin(END_CROWDING) * (count > 1)
    ends = np.r_[-1, (nodes[1:] + nodes[:-1]) / 2, 1]
    return np.stack([nodes, ends[:-1], ends[1:]])
