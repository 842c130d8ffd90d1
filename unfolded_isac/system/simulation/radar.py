"""The maximum-likelihood search for the directions of reflectors, in the echo of a known signal.

A reflector in the direction u returns α Σ_p b_pᵀ r_p x. The r_p are the rows on the way out, one for each polarisation,
and the b_p those on the way back. They are the same where the array that sends also receives.
"""

from typing import NamedTuple

import numpy as np

from unfolded_isac.system.geometry.aperture import Aperture
from unfolded_isac.system.simulation.beam_pattern import Angles, rows_toward

SWEEPS = 12  # of the search over the targets, at most
RESOLUTION_DEG = 1e-5
GRID_DEG = 0.1  # the first grid's spacing where only the azimuth is sought, for all but large arrays
SKY_GRID_DEG = 2.0  # and where the elevation is too
POINTS_PER_LOBE = 8  # of those grids, at the least
ZOOM_POINTS = 21  # along each axis of a finer grid, which spans two of the last one's steps to either side
_ENTRIES = 1 << 21  # of the rows that are made at a time
_TINY = 1e-300


class Region(NamedTuple):
    """Where a target is looked for. Angles are in degrees."""

    azimuths: tuple[float, float]  # the lowest and the highest
    elevation: float | None  # None where it is sought too
    distance: float | None  # in wavelengths, and None in the far field


class Reflector(NamedTuple):
    region: Region
    azimuth: float
    elevation: float
    echo: np.ndarray  # its part of what was seen


class Radar(NamedTuple):
    """An array that has sent the columns of `probe` [N,C], and the one that receives their echo."""

    sender: Aperture
    receiver: Aperture | None  # isotropic elements, with a port for each polarisation; None where `sender` receives
    probe: np.ndarray

    @property
    def positions(self) -> np.ndarray:
        """The elements [·,3] of both arrays, each seen from its own first element."""
        arrays = (array.positions[0].numpy(force=True) for array in (self.sender, self.receiver) if array is not None)
        return np.concatenate([places - places[0] for places in arrays])

    def rows(self, azimuths: Angles, elevations: Angles, distance: float | None) -> tuple[np.ndarray, np.ndarray]:
        """The rows [A,P,N] on the way out, and those [A,P,·] on the way back."""
        out = rows_toward(self.sender, azimuths, elevations, distance).numpy()
        if self.receiver is None:
            return out, out
        elements = rows_toward(self.receiver, azimuths, elevations, distance).numpy()
        return out, np.kron(np.eye(self.sender.polarisations), elements)

    def round_trip(self, azimuth: float, elevation: float, distance: float | None) -> np.ndarray:
        """The echo matrix Σ_p b_pᵀ r_p of one direction."""
        out, back = self.rows(azimuth, elevation, distance)
        return back[0].T @ out[0]

    def side_of(self, azimuth: float) -> tuple[float, float]:
        """The whole circle; but elements in one vertical plane cannot tell front from back, and are told the side."""
        level = self.positions[:, :2]
        along = level[np.linalg.norm(level, axis=1).argmax()]
        if abs(level @ [along[1], -along[0]]).max() > 1e-9 * (along @ along):
            return -180, 180
        front = np.rad2deg(np.arctan2(along[1], along[0])) % 180 - 90 if along.any() else 0
        centre = front if abs(wrapped(azimuth - front)) <= 90 else front + 180
        return centre - 90, centre + 90

    def grid(self, lowest: float, highest: float, widest_step: float = GRID_DEG) -> np.ndarray:
        """Angles close enough that no lobe of the arrays falls between them."""
        lobe = np.rad2deg(1 / max(np.ptp(self.positions, axis=0).max(), 1))
        return np.linspace(lowest, highest, round((highest - lowest) / min(widest_step, lobe / POINTS_PER_LOBE)) + 1)

    def locate(self, regions: list[Region], seen: np.ndarray) -> list[Reflector]:
        """A reflector in each region, by fitting one at a time to what the others leave; the strongest first."""
        waiting, placed, rest = list(regions), [], seen
        while waiting:
            fits = [self.strongest(region, rest) for region in dict.fromkeys(waiting)]
            best = max(fits, key=lambda reflector: np.linalg.norm(reflector.echo))
            placed.append(best)
            waiting.remove(best.region)
            rest = rest - best.echo
        for _ in range(SWEEPS if len(regions) > 1 else 0):
            moved = 0.0
            for index, before in enumerate(placed):
                after = placed[index] = self.strongest(before.region, rest + before.echo)
                rest = rest + before.echo - after.echo
                moved = max(moved, abs(after.azimuth - before.azimuth))
            if moved < RESOLUTION_DEG:
                break
        return placed

    def strongest(self, region: Region, seen: np.ndarray) -> Reflector:
        """The one reflector that fits best, found on ever finer grids."""
        lowest, highest = region.azimuths
        if region.elevation is None:
            azimuths, elevations = self.grid(lowest, highest, SKY_GRID_DEG), self.grid(-90, 90, SKY_GRID_DEG)
        else:
            azimuths, elevations = self.grid(lowest, highest), np.array([region.elevation])
        ends = (-np.inf, np.inf) if highest - lowest == 360 else region.azimuths  # a circle has none
        while True:
            across, up = (angles.ravel() for angles in np.meshgrid(azimuths, elevations))
            explained, reflection = self.fit(across, up, region.distance, seen)
            best = explained.argmax()
            if azimuths[1] - azimuths[0] < RESOLUTION_DEG:
                echo = reflection[best] * self.round_trip(across[best], up[best], region.distance) @ self.probe
                return Reflector(region, across[best], up[best], echo)
            azimuths, elevations = _finer(azimuths, across[best], ends), _finer(elevations, up[best], (-90, 90))

    def fit(
        self, azimuths: np.ndarray, elevations: Angles, distance: float | None, seen: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The energy [A] that a reflector in each direction explains, and its least-squares coefficient."""
        directions = np.stack(np.broadcast_arrays(azimuths, elevations))
        pieces = 1 + len(azimuths) * self.sender.polarisations * len(self.positions) // _ENTRIES
        matches, energies = [], []
        for across, up in np.array_split(directions, pieces, axis=1):
            out, back = self.rows(across, up, distance)
            lit = out @ self.probe
            matches.append(((back.conj() @ seen) * lit.conj()).sum((1, 2)))
            energies.append((_gram(back) * _gram(lit)).real.sum((1, 2)))  # ‖Σ_p b_pᵀ r_p X‖²
        match, energy = np.concatenate(matches), np.concatenate(energies) + _TINY
        return abs(match) ** 2 / energy, match / energy


def wrapped(angles_deg: np.ndarray | float) -> np.ndarray:
    """The same angles within ±180°."""
    return (np.asarray(angles_deg) + 180) % 360 - 180


def _finer(grid: np.ndarray, best: float, ends: tuple[float, float]) -> np.ndarray:
    if len(grid) == 1:
        return grid
    reach = 2 * (grid[1] - grid[0])
    return np.linspace(max(best - reach, ends[0]), min(best + reach, ends[1]), ZOOM_POINTS)


def _gram(rows: np.ndarray) -> np.ndarray:
    return rows @ rows.conj().swapaxes(1, 2)
