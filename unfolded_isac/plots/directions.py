"""The directions that a beam figure shows."""

from typing import NamedTuple

import numpy as np

from unfolded_isac.system.batch import Batch
from unfolded_isac.system.geometry.aperture import Aperture
from unfolded_isac.system.geometry.steering import FLAT, has_depth
from unfolded_isac.system.rows import DISTANCE, ELEVATION
from unfolded_isac.system.statement.fields import as_array

_PER_LOBE = 8  # samples of a cut, so that no peak is drawn more than 0.2 dB low


class Cut(NamedTuple):
    """The azimuths through a target."""

    elevation_deg: float
    distance: float | None  # in wavelengths, and None in the far field

    def __str__(self) -> str:
        """Words that follow a curve's name. The level cut in the far field needs none."""
        height = f" at {self.elevation_deg:.3g}° elevation" if self.elevation_deg else ""
        return height + ("" if self.distance is None else f", {self.distance:.4g} λ away")


class View(NamedTuple):
    """What there is to see of one instance's array."""

    aperture: Aperture
    end_deg: int  # azimuths run to ± this: 90 for a flat array with its targets in front, and else 180
    upright: bool  # whether the elements differ in height, so that elevation needs an axis
    target_cuts: list[Cut]  # one for each target

    @property
    def cuts(self) -> list[Cut]:
        """The targets' cuts, each once; or the level one in the far field, if there is no target."""
        return list(dict.fromkeys(self.target_cuts)) or [Cut(0.0, None)]

    def azimuths(self) -> np.ndarray:
        """At least every half degree."""
        level = as_array(self.aperture.positions[0, :, :2])
        across = 2 * np.linalg.norm(level - level.mean(0), axis=1).max()
        per_half_degree = max(int(np.ceil(_PER_LOBE * across * np.deg2rad(0.5))), 1)
        return np.linspace(-self.end_deg, self.end_deg, 4 * self.end_deg * per_half_degree + 1)

    def images(self, azimuths: np.ndarray) -> np.ndarray:
        """[3,…]: the azimuths, and the others that are the same to this array. The axes clip those out of sight."""
        if self.end_deg == 90 and self.aperture.pattern == "isotropic":  # the back then mirrors the front
            return np.stack([azimuths, 180 - azimuths, -180 - azimuths])
        return np.stack([azimuths, azimuths - 360, azimuths + 360])


def view_of(batch: Batch) -> View:
    """Of a batch's first instance."""
    one = batch[:1].to("cpu")
    cuts = []
    for block, span in one.rows.layout.spans:
        if block.floor and block.targets and not (block.given or block.echo):
            for target in np.unique(block.targets):
                centre = as_array(one.rows.table[0, span])[np.equal(block.targets, target)].mean(0).round(6) + 0.0
                cuts.append(
                    Cut(centre[ELEVATION].item(), None if one.target_distances is None else centre[DISTANCE].item())
                )
    positions = as_array(one.aperture.positions[0])
    all_round = has_depth(positions) or bool((one.target_angles_deg.abs() > 90).any())
    return View(one.aperture, 180 if all_round else 90, bool(np.ptp(positions[:, 2]) > FLAT), cuts)


def dbm(power_mw: np.ndarray | float) -> np.ndarray:
    return 10 * np.log10(np.maximum(power_mw, 1e-30))
