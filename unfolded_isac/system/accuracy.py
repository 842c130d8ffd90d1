"""How well a design's echo locates and detects its targets.

The array that sends x receives y = Σ_j α_j r_jᵀ r_j x + z over L snapshots, with z ~ CN(0, σ²I).
"""

from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfolded_isac.system.design import Design
from unfolded_isac.system.geometry.steering import line_of_sight
from unfolded_isac.system.statement.fields import POSITIVE, Rule, as_array, checked_table

RESOLVED = 1e-11  # a change of the echo below this share of its full scale is lost in rounding
INVOLVED = 1e-6  # an angle with more than this part in such a change cannot be estimated
SURE = 1e4  # an SNR at which detection is certain at any false-alarm rate; SciPy's series fails far beyond it
ENTRIES = 1 << 21  # of the largest array for the instances that are worked on at once


@dataclass(frozen=True)
class SensingAccuracy:
    """For each target at its sector's centre: [B,J], or [J] without a batch axis, of the same kind as the design.

    Attributes:
        angle_std_deg: The root of the Cramér-Rao bound on the azimuth; infinite where it cannot be estimated.
        detection_probability: Of the target alone, at its known direction and with unknown phase.
        echo_snr: s = L |α_j|² N Σ_c |r_j x_c|² / σ², after matched filtering; linear.
    """

    angle_std_deg: Any
    detection_probability: Any
    echo_snr: Any


def sensing_accuracy(
    design: Design, echo_gain: Any, snapshots: int, noise_power_mw: Any, false_alarm_rate: float = 1e-6
) -> SensingAccuracy:
    """The Cramér-Rao bound on each target's azimuth, and its probability of detection. Neither has a gradient.

    All azimuths and all complex α_j are unknown together, and the elevations are known. The bound is taken at real α_j,
    with phases referred to the origin of the positions, and for snapshots whose covariance is the design's.

    Args:
        design: From `solve`, `assess` or a file.
        echo_gain: |α_j|², out and back: scalar, [J], [B,1] or [B,J]. `Problem.target_gain` plays no part.
        snapshots: L.
        noise_power_mw: σ² at each receiving element: scalar or [B].
        false_alarm_rate: The detector's chance of reporting a target that is not there.
    """
    from scipy.stats import ncx2  # slow to load, and `import unfolded_isac` does not need it

    if not isinstance(design, Design):
        raise TypeError(f"design: expected a Design, got {type(design).__name__}")
    if not isinstance(snapshots, Integral) or snapshots < 1:
        raise ValueError(f"snapshots: must be a whole number of at least 1, got {snapshots!r}")
    if not (isinstance(false_alarm_rate, Real) and 0 < float(false_alarm_rate) < 1):
        raise ValueError(f"false_alarm_rate: must be one number above 0 and below 1, got {false_alarm_rate!r}")
    problem = design.problem
    count, users, antennas, targets = problem.shape
    instances = count if problem.batched else None
    gain = checked_table("echo_gain", Rule("J", *POSITIVE), echo_gain, instances, targets)
    noise = checked_table("noise_power_mw", Rule("", *POSITIVE), noise_power_mw, instances, 1)

    positions = np.broadcast_to(problem.positions, (count, antennas, 3))
    angles = [np.broadcast_to(problem.tables[f"target_{x}_deg"], (count, targets)) for x in ("angles", "elevations")]
    spread, lit = np.zeros((2, count, targets))
    columns = users + (1 if design.noise_covariance is None else antennas)
    step = max(ENTRIES // max(antennas * (columns + targets), 24 * targets**3), 1)
    for first in range(0, count if targets else 0, step):
        some = slice(first, first + step)
        sent = transmitted(design, some)
        rows, slopes = rows_and_slopes(positions[some], *(each[some] for each in angles))
        spread[some] = angle_spread(rows, slopes, sent)
        lit[some] = (abs(rows @ sent) ** 2).sum(-1)

    with np.errstate(over="ignore"):
        snr = snapshots * antennas * (lit * gain) / noise
        std = np.rad2deg(spread * np.sqrt(noise / snapshots) / np.sqrt(gain))
    detection = ncx2.sf(-2 * np.log(float(false_alarm_rate)), 2, 2 * snr.clip(max=SURE))
    results = [values if problem.batched else values[0] for values in (std, detection, snr)]
    if isinstance(design.beams, Tensor):
        return SensingAccuracy(*(torch.tensor(values, device=design.beams.device) for values in results))
    return SensingAccuracy(*results)


def transmitted(design: Design, instances: slice) -> np.ndarray:
    """X [B,N,C] in complex128: the beams, then the artificial noise, or a factor of its covariance."""

    def picked(field: Any) -> np.ndarray:
        part = (field if design.problem.batched else field[None])[instances]
        return np.asarray(as_array(part), complex)

    noise = picked(design.artificial_noise)[..., None]
    if design.noise_covariance is not None:
        values, vectors = np.linalg.eigh(picked(design.noise_covariance))
        noise = vectors * np.sqrt(values.clip(0))[:, None]
    return np.concatenate([picked(design.beams), noise], -1)


def rows_and_slopes(
    positions: np.ndarray, azimuths_deg: np.ndarray, elevations_deg: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The line-of-sight rows [B,J,N], and their derivatives by the azimuth in radians."""
    rows = line_of_sight(*map(torch.tensor, (positions, azimuths_deg, elevations_deg))).numpy()
    azimuth, level = np.deg2rad(azimuths_deg), np.cos(np.deg2rad(elevations_deg))
    turning = level[..., None] * np.stack([-np.sin(azimuth), np.cos(azimuth)], -1)
    return rows, 2j * np.pi * (turning @ positions[..., :2].swapaxes(1, 2)) * rows


def angle_spread(rows: np.ndarray, slopes: np.ndarray, sent: np.ndarray) -> np.ndarray:
    """The root of the bound [B,J] in radians, for Σ_j r_jᵀ r_j X in noise of power 1, with X = `sent` [B,N,C].

    Dividing by |α_j| / σ gives it for other sizes, and the phase of an α_j can be put into its row. The Fisher matrix
    is 2 Dᵀ D, for the echo's real Jacobian D, whose singular values keep twice as many digits.
    """
    count, targets, antennas = rows.shape
    both = np.concatenate([rows, slopes], 1)
    scale = antennas * np.linalg.norm(sent, axis=(1, 2)).clip(1e-300)  # no column of D for an α is longer
    # Only 2J dimensions matter on either side of the echo.
    sides = both, both @ sent / scale[:, None, None]
    (back, d_back), (out, d_out) = (np.split(np.linalg.qr(x.swapaxes(1, 2))[1].swapaxes(1, 2), 2, 1) for x in sides)

    def outer(left: np.ndarray, right: np.ndarray) -> np.ndarray:
        return (left[..., None] * right[..., None, :]).reshape(count, targets, -1)

    rate = abs(slopes).max(-1).clip(1)  # of the phase at the rim: with this, the angles' columns are no longer either
    echo = outer(back, out)
    columns = np.concatenate([(outer(d_back, out) + outer(back, d_out)) / rate[..., None], echo, 1j * echo], 1)
    jacobian = np.concatenate([columns.real, columns.imag, np.zeros((count, 3 * targets, 3 * targets))], -1)
    directions, sizes, _ = np.linalg.svd(jacobian, full_matrices=False)
    parts, resolved = directions[:, :targets], sizes[:, None] > RESOLVED
    spread = np.linalg.norm(parts * resolved / sizes[:, None].clip(RESOLVED), axis=-1) / (
        2**0.5 * rate * scale[:, None]
    )
    unlit = np.linalg.norm(echo, axis=-1) <= RESOLVED
    return np.where(unlit | (np.linalg.norm(parts * ~resolved, axis=-1) > INVOLVED), np.inf, spread)
