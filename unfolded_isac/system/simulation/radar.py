"""The maximum-likelihood search for the azimuths of reflectors, in the echo of a known signal."""

from typing import NamedTuple

import numpy as np
import torch

from unfolded_isac.system.geometry.steering import line_of_sight

SWEEPS = 12  # of the search over the targets, at most
RESOLUTION_DEG = 1e-5
GRID_DEG = 0.1  # the first grid's spacing, for all but large arrays
POINTS_PER_LOBE = 8  # of that grid, at the least


class Cut(NamedTuple):
    """Where a target is looked for, in degrees."""

    lowest: float
    highest: float
    elevation: float


class Radar(NamedTuple):
    """An array at `positions` [1,N,3] that has sent the columns of `probe` [N,C]."""

    positions: np.ndarray
    probe: np.ndarray

    def cut(self, azimuth: float, elevation: float) -> Cut:
        """The whole circle; but an array in a vertical plane cannot tell front from back, and is told the side."""
        level = self.positions[0, :, :2] - self.positions[0, 0, :2]
        along = level[np.linalg.norm(level, axis=1).argmax()]
        if abs(level @ [along[1], -along[0]]).max() > 1e-9 * (along @ along):
            return Cut(-180, 180, elevation)
        front = np.rad2deg(np.arctan2(along[1], along[0])) % 180 - 90 if along.any() else 0
        centre = front if abs(wrapped(azimuth - front)) <= 90 else front + 180
        return Cut(centre - 90, centre + 90, elevation)

    def grid(self, lowest: float, highest: float) -> np.ndarray:
        lobe = np.rad2deg(1 / max(np.ptp(self.positions[0, :, :2], axis=0).max(), 1))
        return np.linspace(lowest, highest, round((highest - lowest) / min(GRID_DEG, lobe / POINTS_PER_LOBE)) + 1)

    def locate(self, cuts: list[Cut], seen: np.ndarray) -> np.ndarray:
        """An azimuth on each cut, by fitting one reflector at a time to what the others leave; the strongest first."""
        waiting, placed, rest = list(cuts), [], seen
        while waiting:
            fits = [(cut, *self.strongest(cut, rest)) for cut in dict.fromkeys(waiting)]
            placed.append(best := max(fits, key=lambda fit: np.linalg.norm(fit[2])))
            waiting.remove(best[0])
            rest = rest - best[2]
        for _ in range(SWEEPS if len(cuts) > 1 else 0):
            moved = 0.0
            for index, (cut, before, part) in enumerate(placed):
                angle, better = self.strongest(cut, rest + part)
                placed[index], rest = (cut, angle, better), rest + part - better
                moved = max(moved, abs(angle - before))
            if moved < RESOLUTION_DEG:
                break
        return np.array([angle for _, angle, _ in placed])

    def strongest(self, cut: Cut, seen: np.ndarray) -> tuple[float, np.ndarray]:
        """The azimuth of the one reflector that fits best, on ever finer grids, and its part of the echo."""
        grid = self.grid(cut.lowest, cut.highest)
        ends = (-np.inf, np.inf) if cut.highest - cut.lowest == 360 else cut[:2]
        while True:
            (explained, reflection), spacing = self.fit(grid, cut.elevation, seen), grid[1] - grid[0]
            best = explained.argmax()
            if spacing < RESOLUTION_DEG:
                row = rows_toward(self.positions, grid[[best]], cut.elevation)[0]
                return grid[best], reflection[best] * np.outer(row, row @ self.probe)
            grid = np.linspace(max(grid[best] - spacing, ends[0]), min(grid[best] + spacing, ends[1]), 41)

    def fit(self, azimuths: np.ndarray, elevation: float, seen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The energy that a reflector in each direction explains, and its least-squares coefficient."""
        rows = rows_toward(self.positions, azimuths, elevation)
        lit = rows @ self.probe
        match = ((rows.conj() @ seen) * lit.conj()).sum(1)
        energy = rows.shape[1] * (abs(lit) ** 2).sum(1) + 1e-300
        return abs(match) ** 2 / energy, match / energy


def rows_toward(positions: np.ndarray, azimuths_deg: np.ndarray, elevations_deg: np.ndarray | float) -> np.ndarray:
    angles = (torch.tensor(each, dtype=torch.float64)[None] for each in (azimuths_deg, elevations_deg))
    return line_of_sight(torch.tensor(positions), *angles)[0].numpy()


def wrapped(angles_deg: np.ndarray | float) -> np.ndarray:
    return (np.asarray(angles_deg) + 180) % 360 - 180
