"""The directions that a beam figure shows, and the power toward them."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from unfolded_isac.system.batch import Batch
from unfolded_isac.system.geometry.steering import FLAT, has_depth, line_of_sight
from unfolded_isac.system.rows import ELEVATION

_PER_LOBE = 8  # samples of a cut, so that no peak is drawn more than 0.2 dB low
_ENTRIES = 1 << 21  # of the rows made at a time


class View(NamedTuple):
    """What there is to see of one instance's array."""

    positions: Tensor  # [N,3]
    end_deg: int  # azimuths run to ± this: 90 where the back mirrors the front, and else 180
    upright: bool  # whether the elements differ in height, so that elevation needs an axis
    cuts_deg: list[float]  # the targets' elevations, each once

    def azimuths(self) -> np.ndarray:
        """At least every half degree."""
        across = 2 * float((self.positions - self.positions.mean(0))[:, :2].norm(dim=1).max())
        halves = max(int(np.ceil(_PER_LOBE * across * np.deg2rad(0.5))), 1)
        return np.linspace(-self.end_deg, self.end_deg, 4 * self.end_deg * halves + 1)

    def images(self, azimuths: np.ndarray) -> np.ndarray:
        """[3,…]: the azimuths, and the others that are the same to this array. The axes clip those out of sight."""
        if self.end_deg == 90:
            return np.stack([azimuths, 180 - azimuths, -180 - azimuths])
        return np.stack([azimuths, azimuths - 360, azimuths + 360])

    def powers(self, columns: Tensor, azimuths: np.ndarray, elevations: np.ndarray | float) -> np.ndarray:
        """|r x_c|² [A,C] for columns [N,C]."""
        angles = torch.tensor(np.stack(np.broadcast_arrays(azimuths, elevations)), dtype=torch.float64)
        columns = columns.detach().cpu().to(torch.complex128)
        pieces = angles.split(max(_ENTRIES // len(columns), 1), 1)
        return np.concatenate([(line_of_sight(self.positions, *piece) @ columns).abs().square() for piece in pieces])


def view_of(batch: Batch) -> View:
    """Of a batch's first instance."""
    layout, table, _, positions = batch[:1].to("cpu").rows
    depth, height = has_depth(positions[0].numpy()), np.ptp(positions[0, :, 2].numpy())
    cuts = []
    for block, span in layout.spans:
        if block.floor and not block.given:
            rows, owners = table[0, span].numpy(), np.array(block.targets or range(block.size))
            cuts += [round(float(rows[owners == owner, ELEVATION].mean()), 6) + 0.0 for owner in np.unique(owners)]
    behind = bool((batch.target_angles_deg[0].abs() > 90).any())
    return View(positions[0], 180 if depth or behind else 90, bool(height > FLAT), list(dict.fromkeys(cuts)) or [0.0])


def dbm(power_mw: np.ndarray | float) -> np.ndarray:
    return 10 * np.log10(np.maximum(power_mw, 1e-30))
