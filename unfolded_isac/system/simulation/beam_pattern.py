"""What one instance's columns send toward many directions, and what a listener in each of them overhears.

Directions are in degrees, as arrays [A] or scalars. A `distance` is in wavelengths, and None is the far field.
"""

import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from unfolded_isac.system.geometry.aperture import Aperture
from unfolded_isac.system.powers import eavesdrop, power

Angles = np.ndarray | float

_ENTRIES = 1 << 21  # of the rows or fields that are made at a time


def rows_toward(aperture: Aperture, azimuths: Angles, elevations: Angles, distance: float | None = None) -> Tensor:
    """The ports' rows [A,P,N], one for each polarisation."""
    where = [np.atleast_1d(azimuths), elevations] + ([] if distance is None else [distance])
    tables = (torch.tensor(values, dtype=torch.float64)[None] for values in np.broadcast_arrays(*where))
    return aperture.rows(*tables)[0].detach()


def power_toward(
    aperture: Aperture, columns: Tensor, azimuths: Angles, elevations: Angles, distance: float | None = None
) -> np.ndarray:
    """The power [A,C] of each of the `columns` [N,C], summed over the polarisations."""
    columns = _plain(columns)
    pieces = _rows_in_pieces(aperture, columns, azimuths, elevations, distance)
    return np.concatenate([power(rows @ columns).sum(1).numpy() for rows in pieces])


def leakage_toward(
    aperture: Aperture,
    sent: Tensor,
    users: int,
    noise_mw: float,
    azimuths: Angles,
    elevations: Angles,
    distance: float | None = None,
) -> np.ndarray:
    """`leakage_through` the line of sight of each direction, for a listener that has every polarisation: [A,K]."""
    pieces = _rows_in_pieces(aperture, sent, azimuths, elevations, distance)
    return np.concatenate([leakage_through(rows, sent, users, noise_mw) for rows in pieces])


def leakage_through(listeners: Tensor, sent: Tensor, users: int, noise_mw: float) -> np.ndarray:
    """The rate [A,K] at which each of the `listeners` [A,R,N] overhears each user, behind its best combiner.

    `sent` [N,K+D] holds the users' beams, and then the artificial noise.
    """
    fields = _plain(listeners) @ _plain(sent)
    sinr, _ = eavesdrop(fields, users, fields.real.new_full(fields.shape[:1], noise_mw))
    return np.log1p(sinr.numpy()) / math.log(2)


def matched_beam(aperture: Aperture, azimuth: float, elevation: float, distance: float | None = None) -> Tensor:
    """The column [N,1] of power 1 that puts the most power in one direction."""
    return torch.linalg.svd(rows_toward(aperture, azimuth, elevation, distance)[0], full_matrices=False).Vh[:1].mH


def share_along(
    aperture: Aperture, receivers: Tensor, azimuths: Angles, elevations: Angles, distance: float | None = None
) -> np.ndarray:
    """The share [A,G] of the energy of each of the `receivers` [G,R,N] that one direction's line of sight explains."""
    columns = _plain(receivers).flatten(0, 1).mH
    along = []
    for rows in _rows_in_pieces(aperture, columns, azimuths, elevations, distance):
        fields = rows @ columns
        projected = (fields.conj() * (torch.linalg.pinv(rows @ rows.mH, hermitian=True) @ fields)).real
        along.append(projected.sum(1).unflatten(1, receivers.shape[:2]).sum(-1))
    energy = power(_plain(receivers)).sum((1, 2))
    return (torch.cat(along) / energy.clamp_min(torch.finfo(energy.dtype).tiny)).numpy()


def _rows_in_pieces(
    aperture: Aperture, columns: Tensor, azimuths: Angles, elevations: Angles, distance: float | None
) -> Iterator[Tensor]:
    azimuths, elevations = np.broadcast_arrays(np.atleast_1d(azimuths), elevations)
    step = max(_ENTRIES // (aperture.polarisations * max(aperture.positions.shape[1], *columns.shape)), 1)
    for first in range(0, len(azimuths), step):
        yield rows_toward(aperture, azimuths[first : first + step], elevations[first : first + step], distance)


def _plain(values: Tensor) -> Tensor:
    return values.detach().cpu().to(torch.complex128)
