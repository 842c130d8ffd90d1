"""How well a design's echo locates and detects its targets. `echo.py` has the model."""

import math
from dataclasses import dataclass
from numbers import Real
from typing import Any

import torch
from torch import Tensor

from unfolded_isac.system.design import Design, solution_of
from unfolded_isac.system.echo import echo_width, paths_of
from unfolded_isac.system.powers import columns_of
from unfolded_isac.system.problem import Problem
from unfolded_isac.system.statement.accuracy_limit import checked_receive_positions
from unfolded_isac.system.statement.fields import (
    POSITIVE,
    Rule,
    as_array,
    checked_count,
    checked_flag,
    checked_table,
    plain,
)
from unfolded_isac.system.statement.tracking import carries_gradient, tracked_like

SURE = 1e4  # an SNR at which detection is certain at any false-alarm rate; SciPy's series fails far beyond it
ENTRIES = 1 << 20  # of the largest array for the instances that are worked on at once


@dataclass(frozen=True)
class SensingAccuracy:
    """For each target at its sector's centre: [B,J], or [J] without a batch axis.

    The fields are tensors if the design's are, or if they carry a gradient. Otherwise they are NumPy arrays.

    Attributes:
        angle_std_deg: The root of the Cramér-Rao bound on the azimuth; infinite where it cannot be estimated.
        detection_probability: Of the target alone, at its known direction and with unknown phase.
        echo_snr: s = L |α_j|² ‖A_j X‖² / σ², after matched filtering; linear.
    """

    angle_std_deg: Any
    detection_probability: Any
    echo_snr: Any


def sensing_accuracy(
    design: Design,
    echo_gain: Any,
    snapshots: int,
    noise_power_mw: Any,
    false_alarm_rate: float = 1e-6,
    receive_positions: Any = None,
    elevation_known: bool = True,
) -> SensingAccuracy:
    """The Cramér-Rao bound on each target's azimuth, and its probability of detection.

    The receiver gets y = Σ_j α_j A_j x + z over L snapshots, with z ~ CN(0, σ² I). A target's echo matrix is
    A_j = Σ_p r_pᵀ r_p, over the rows r_p of its polarisations. Targets are in the far field unless the problem gives
    `target_distances`, which the receiver then knows.

    All azimuths and all complex α_j are unknown together. The bound is taken at real α_j, with phases referred to the
    origin of the positions, and for snapshots whose covariance is the design's.

    Each result has its first derivatives by the design, by the problem's fields, and by `echo_gain`, `noise_power_mw`
    and `receive_positions`, wherever those are tensors. An infinite bound has a gradient of 0.

    Args:
        design: From `solve`, `assess` or a file.
        echo_gain: |α_j|², out and back: scalar, [J], [B,1] or [B,J]. `Problem.target_gain` plays no part.
        snapshots: L, a whole number.
        noise_power_mw: σ² at each receiving port: scalar or [B].
        false_alarm_rate: The detector's chance of reporting a target that is not there: one plain number.
        receive_positions: [·,3] or [B,·,3] in wavelengths: a separate receiving array of isotropic elements, which hear
            each polarisation on a port of its own. By default the array that sends also receives.
        elevation_known: Whether the receiver knows the targets' elevations, or must estimate them too.
    """
    if not isinstance(design, Design):
        raise TypeError(f"design: expected a Design, got {type(design).__name__}")
    snapshots, false_alarm_rate = checked_count("snapshots", snapshots), _checked_false_alarm_rate(false_alarm_rate)
    elevation_known = checked_flag("elevation_known", elevation_known)
    problem = design.problem
    count, _, _, targets = problem.shape
    instances = count if problem.batched else None
    gain = tracked_like(checked_table("echo_gain", Rule("J", *POSITIVE), echo_gain, instances, targets), echo_gain)
    noise_table = checked_table("noise_power_mw", Rule("", *POSITIVE), noise_power_mw, instances, 1)
    noise = tracked_like(noise_table, noise_power_mw) / snapshots  # after averaging over the snapshots

    information, energy = _sensed(design, _checked_receivers(receive_positions, count), elevation_known)
    estimable = information > 0
    # The roots are taken one by one, so that an extreme gain does not overflow.
    std = (information.where(estimable, 1).rsqrt() * (noise / 2).sqrt() * gain.rsqrt()).where(estimable, torch.inf)
    snr = energy * gain / noise
    results = [std, _detection_probability(snr, false_alarm_rate), snr]
    results = [values if problem.batched else values[0] for values in results]
    if isinstance(design.beams, Tensor):
        return SensingAccuracy(*(values.to(design.beams.device) for values in results))
    return SensingAccuracy(*(results if carries_gradient(snr) else map(as_array, results)))


def _checked_false_alarm_rate(given: Any) -> float:
    rate = given if carries_gradient(given) else plain(given)  # it has no gradient, so one that needs it is refused
    if not (isinstance(rate, Real) and 0 < float(rate) < 1):
        raise ValueError(f"false_alarm_rate: must be one number above 0 and below 1, got {rate!r}")
    return float(rate)


def _checked_receivers(given: Any, count: int) -> Tensor | None:
    """`receive_positions` for each instance, [B,·,3]."""
    if given is None:
        return None
    positions = checked_receive_positions("receive_positions", given)
    if len(positions) not in (1, count) and count:
        raise ValueError(f"receive_positions: is for {len(positions)} instances, and the design has B={count}")
    return tracked_like(positions, given)[:count].expand(count, -1, -1)


def _sensed(design: Design, receivers: Tensor | None, elevation_known: bool) -> tuple[Tensor, Tensor]:
    """`Paths.sense` of all instances, [B,J] on the CPU. They are taken a few at a time, which bounds the memory."""
    count, _, _, targets = design.problem.shape
    if not (count and targets):
        nothing = torch.zeros(count, targets, dtype=torch.float64, device="cpu")
        return nothing, nothing
    step, parts = _instances_at_once(design, receivers, elevation_known), []
    for first in range(0, count, step):
        part = design[first : first + step]
        problem, solution = part.problem, solution_of(part)
        azimuths, elevations = _of_targets(problem, "target_angles_deg"), _of_targets(problem, "target_elevations_deg")
        distances = None if problem.target_distances is None else _of_targets(problem, "target_distances")
        noise = solution.noise if solution.noise_factor is None else solution.noise_factor
        own_receivers = None if receivers is None else receivers[first : first + step]
        paths = paths_of(problem.aperture(), azimuths, elevations, distances, own_receivers, elevation_known)
        parts.append(paths.sense(columns_of(solution.beams, noise)))
    information, energy = (torch.cat(values) for values in zip(*parts, strict=True))
    return information, energy


def _of_targets(problem: Problem, name: str) -> Tensor:
    """A field as [B,J], with its gradient."""
    count, _, _, targets = problem.shape
    return tracked_like(problem.tables[name], getattr(problem, name)).expand(count, targets)


def _instances_at_once(design: Design, receivers: Tensor | None, elevation_known: bool) -> int:
    """The largest arrays are the array's rows, the design's columns, the feed and the echo's derivatives."""
    problem = design.problem
    _, users, antennas, targets = problem.shape
    rows = echo_width(targets, problem.polarisations, elevation_known)
    noise = math.prod(design.artificial_noise.shape) // len(design) // antennas
    columns = users + (noise if design.noise_covariance is None else antennas)
    ports = max(antennas, problem.elements, 0 if receivers is None else problem.polarisations * receivers.shape[1])
    feed = 0 if problem.element_feed is None else problem.elements * antennas
    derivatives = 4 * targets * rows * min(rows, columns)
    return max(ENTRIES // max(ports * rows, antennas * columns, feed, derivatives), 1)


def _detection_probability(snr: Tensor, false_alarm_rate: float) -> Tensor:
    """Marcum's Q function, from SciPy, with its slope by the `snr` attached."""
    from scipy.stats import ncx2  # slow to load, and `import unfolded_isac` does not need it

    snr, threshold = snr.clamp_max(SURE), -2 * math.log(false_alarm_rate)
    probability = torch.from_numpy(ncx2.sf(threshold, 2, 2 * as_array(snr)))
    if not carries_gradient(snr):
        return probability
    slope = torch.from_numpy(2 * ncx2.pdf(threshold, 4, 2 * as_array(snr)))
    return probability + slope * (snr - snr.detach())
