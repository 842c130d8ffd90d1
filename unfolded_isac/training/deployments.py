"""Random batches with receivers that have several antennas, real panels, accuracy limits and the max-min aim.

A batch has a few of `FEATURES`. Its array and sizes are drawn to suit them, so that most instances have a feasible
design and the limits bind: a network learns nothing from an instance that is hopeless, or that is trivial.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import torch

from unfolded_isac.system.echo import paths_of
from unfolded_isac.system.geometry.arrays import cross_polarised_panel, line_array, panel_array
from unfolded_isac.system.problem import Problem
from unfolded_isac.system.simulation.scenario import draw_angles, draw_channels, subarray_feed
from unfolded_isac.system.statement.accuracy_limit import AccuracyLimit
from unfolded_isac.training.draws import Draws

# The share of batches that has each. A batch has at least one.
FEATURES = {
    "listeners": 0.35,  # eavesdroppers with several antennas
    "colluding": 0.1,
    "noise_beams": 0.05,  # a number other than the default
    "user_antennas": 0.35,
    "polarised": 0.22,
    "fed": 0.08,  # each port drives a column of elements
    "near": 0.06,
    "accuracy": 0.08,
    "max_min": 0.08,
}
TOTAL_POWER_MW = 100.0  # the networks see only ratios
SNR_RANGE_DB = -5.0, 35.0
PATHS = 6  # of a channel that is made of a few paths


def draw_deployment(rng: np.random.Generator, count: int) -> Problem:
    """`count` instances of one size, with one random set of `FEATURES`."""
    draw = Draws(rng, count)
    has: set[str] = set()
    while not has:
        has = {name for name, share in FEATURES.items() if draw.chance(share)}
    if "colluding" in has and draw.chance(0.4):
        has.add("listeners")
    users = draw.one_of(2, 3, 3, 4, 4, 4, 6)
    targets = _target_count(draw, has)
    array = _array(draw, has, users + 3 * targets)
    ports = array["element_feed"].shape[-1] if "fed" in has else len(array["antenna_positions"])

    pooled = draw.chance(0.9 if has & {"accuracy", "max_min"} else 0.5)
    problem = Problem(
        draw_channels(rng, (count, users, ports)),
        noise_power_mw=TOTAL_POWER_MW / draw.decibels(*SNR_RANGE_DB),
        total_power_mw=TOTAL_POWER_MW,
        power_sharing="pooled" if pooled else "per_user",
        max_leakage_bits=draw.sometimes(0.15, 0.1 * draw.decibels(-10, 10), otherwise=0.1),
        min_fairness=0.0 if "max_min" in has else draw.sometimes(0.35, _fairness_floors(draw), otherwise=0.5),
        weights=draw.sometimes(0.25, rng.gamma(draw.uniform(1, 5), size=(count, users)) + 0.05, otherwise=1),
        objective="max_min" if "max_min" in has else "sum",
        colluding="colluding" in has,
        noise_beams=draw.one_of(1, 2, 3, 4) if "noise_beams" in has else None,
        **array,
        **_targets(draw, has, targets, array["antenna_positions"]),
    )
    changes: dict[str, Any] = {"channels": _users(draw, has, problem)}
    if "listeners" in has:
        changes |= _listeners(draw, problem)
    if targets:
        changes |= _sensing(draw, has, problem)
    if draw.chance(0.08):
        changes["channel_error_variance"] = draw.log_uniform(3e-4, 0.03)
    if draw.chance(0.08):
        changes["antenna_power_mw"] = TOTAL_POWER_MW / ports * draw.log_uniform(0.8, 2)
    return replace(problem, **changes)


def _fairness_floors(draw: Draws) -> np.ndarray:
    return draw.sometimes(0.5, draw.uniform(0.35, 0.95), otherwise=0)


def _target_count(draw: Draws, has: set[str]) -> int:
    if "colluding" in has:
        return 1 if "listeners" in has else 2
    if has & {"polarised", "fed", "near"}:
        return draw.one_of(1, 1, 1, 1, 2)
    if "listeners" in has and "accuracy" not in has and draw.chance(0.25):
        return 0
    return draw.one_of(1, 1, 2)


def _array(draw: Draws, has: set[str], fewest_ports: int) -> dict[str, Any]:
    """The fields of `Problem` that describe the array."""
    fields: dict[str, Any] = {}
    if has & {"polarised", "fed"}:
        fields["element_pattern"] = "tr38901" if draw.chance(0.7 if "polarised" in has else 0.4) else "isotropic"
    if "fed" in has:
        height = draw.one_of(2, 3, 4)
        rows, columns = height, draw.one_of(12, 16) // (2 if "polarised" in has else 1)
    else:
        rows, columns = draw.one_of((4, 4), (4, 4), (2, 8), (3, 6), (4, 6))

    if "polarised" in has:
        fields |= cross_polarised_panel(rows, columns)._asdict()
    elif "fed" in has:
        fields["antenna_positions"] = panel_array(rows, columns)
    else:
        elements = draw.one_of(24, 32, 64) if "near" in has else draw.one_of(8, 8, 12, 16, 16, 16, 24)
        fields["antenna_positions"] = line_array(max(elements, fewest_ports + 1))

    if "fed" in has:  # the elements of a column are numbered in a run, and each has an error in gain and phase
        elements = len(fields["antenna_positions"])
        wiring = subarray_feed(elements // height, height)
        fields["element_feed"] = wiring * (1 + 0.15 * draw_channels(draw.rng, (draw.count, elements, 1)))
    return fields


def _targets(draw: Draws, has: set[str], targets: int, positions: np.ndarray) -> dict[str, Any]:
    """Where the targets are, with sectors and edges in proportion to the array's beam."""
    width, height = np.ptp(positions[:, 1:], axis=0)  # in wavelengths
    beam_deg = 29 / width  # about the half-width of the main lobe, from its peak to 4 dB down
    fields: dict[str, Any] = {"target_angles_deg": draw_angles(draw.rng, draw.count, targets, 55, 30)}
    if not targets:
        return fields
    if height:
        highest = 10 if "fed" in has else 30  # a column of elements has a narrow beam in elevation
        fields["target_elevations_deg"] = draw.rng.uniform(-highest / 2, highest, (draw.count, targets))
    if "near" in has:
        fields["target_distances"] = np.maximum(draw.log_uniform(0.03, 0.5) * 2 * width**2, 2 * width)

    span = np.zeros((draw.count, 1))
    if "colluding" not in has and targets == 1 and draw.chance(0.7 if has & {"polarised", "fed", "near"} else 0.15):
        widest = min(beam_deg * draw.rng.uniform(0.3, 1.2), draw.rng.uniform(1.5, 4))
        span = fields["angle_uncertainty_deg"] = widest * draw.uniform(0.6, 1)
        if "polarised" in has and draw.chance(0.8):
            fields["elevation_uncertainty_deg"] = span
    no_edges = draw.chance(0.8 if "accuracy" in has else 0.4 if "polarised" in has else 0.1)
    usual = draw.log_uniform(0.7, 3.5) * beam_deg
    fields["half_beamwidth_deg"] = None if no_edges else (span + usual).clip(max=30)
    return fields


def _users(draw: Draws, has: set[str], problem: Problem) -> np.ndarray:
    """Channels [B,K,N] or [B,K,R,N], with uneven path loss in some instances."""
    _, users, _, _ = problem.shape
    antennas = draw.one_of(2, 2, 2, 3, 4) if "user_antennas" in has else 1
    channels = _fading(draw, problem, users, antennas, path_share=0.5 if "polarised" in has else 0.2)
    loss_db = draw.sometimes(0.35, draw.uniform(0, 25), otherwise=0) * draw.rng.random((draw.count, users))
    channels *= 10 ** ((loss_db.min(1, keepdims=True) - loss_db) / 20)[..., None, None]
    if "user_antennas" not in has:
        return channels[:, :, 0]
    if draw.chance(0.3):  # users are listed once for each of their streams
        streams = draw.one_of(2, 2, antennas)
        return channels[:, np.arange(users) // streams]
    return channels


def _listeners(draw: Draws, problem: Problem) -> dict[str, Any]:
    _, users, ports, targets = problem.shape
    spare = max(ports - users - targets * problem.polarisations, 2)
    if targets and spare >= 12 and draw.chance(0.45):
        return {"eavesdropper_channels": _paths_to_a_target(draw, problem)}
    antennas = min(draw.one_of(2, 2, 2, 3, 4), spare)
    count = draw.one_of(1, 1, 2) if 2 * antennas <= spare + 1 else 1
    channels = _fading(draw, problem, count, antennas, path_share=0.15) * draw.log_uniform(0.3, 2)[..., None, None]
    fields: dict[str, Any] = {"eavesdropper_channels": channels}
    if draw.chance(0.1 if targets else 0.7):
        fields["max_leakage_bits"] = None
    return fields


def _paths_to_a_target(draw: Draws, problem: Problem) -> np.ndarray:
    """One listener [B,1,R,N] whose antennas are the paths to the first target: nearly the direct one, then echoes."""
    paths = draw.one_of(3, 4, PATHS)
    spread = np.r_[1, np.full(paths - 1, 50)]  # degrees
    offsets = spread * draw.rng.uniform(-1, 1, (2, draw.count, paths))
    azimuths = (problem.tables["target_angles_deg"][:, :1] + offsets[0]).clip(-80, 80)
    elevations = problem.tables["target_elevations_deg"][:, :1] + offsets[1]
    amplitudes = np.sqrt(paths) * draw.uniform(0.3, 0.8) ** np.arange(paths)
    rows = _rows(problem, azimuths, elevations) * amplitudes[..., None, None]
    return rows.reshape(draw.count, 1, -1, rows.shape[-1])


def _fading(draw: Draws, problem: Problem, receivers: int, antennas: int, path_share: float) -> np.ndarray:
    """Channels [B,receivers,antennas,N] of unit mean gain: Rayleigh, or in `path_share` of batches a few paths."""
    rng, count, ports = draw.rng, draw.count, problem.shape[2]
    if not draw.chance(path_share):
        return draw_channels(rng, (count, receivers * antennas, ports)).reshape(count, receivers, antennas, ports)
    view = draw.log_uniform(20, 70)
    azimuths = view * rng.uniform(-1, 1, (count, receivers * PATHS))
    elevations = view * rng.uniform(-0.6, 0.1, (count, receivers * PATHS))
    rows = _rows(problem, azimuths, elevations)
    rows = rows.reshape(count, receivers, PATHS, *rows.shape[2:])
    rows *= (draw.uniform(0.3, 0.9) ** np.arange(PATHS))[:, None, :, None, None]
    # Each antenna of a receiver hears each path and polarisation with a gain and a phase of its own.
    rows = rows.reshape(count, receivers, -1, ports)
    gains = draw_channels(rng, (count, receivers * antennas, rows.shape[2])).reshape(count, receivers, antennas, -1)
    channels = gains @ rows
    return channels / np.sqrt((abs(channels) ** 2).mean((2, 3), keepdims=True))


def _rows(problem: Problem, azimuths_deg: np.ndarray, elevations_deg: np.ndarray) -> np.ndarray:
    """The array's far-field rows [B,A,P,N] toward directions [B,A]."""
    rows = problem.aperture().rows(torch.tensor(azimuths_deg), torch.tensor(elevations_deg))
    return rows.numpy().astype(np.complex64)


def _sensing(draw: Draws, has: set[str], problem: Problem) -> dict[str, Any]:
    """A sensing floor, which in some instances takes a good part of the power; and the accuracy limit."""
    _, _, ports, targets = problem.shape
    pooled = problem.power_sharing == "pooled"
    reach = TOTAL_POWER_MW * ports / problem.polarisations / targets  # about, at each target, with all the power
    most = 0.4 if pooled else 0.04
    strong = reach * draw.log_uniform(most / 12, most)
    usual = TOTAL_POWER_MW * draw.log_uniform(0.008, 0.06)
    strong_share = 0 if "accuracy" in has else 0.6 if pooled else 0.2
    fields: dict[str, Any] = {"min_sensing_power_mw": draw.sometimes(strong_share, strong, otherwise=usual)}
    if "accuracy" in has:
        power_mw = TOTAL_POWER_MW / targets * draw.log_uniform(most / 8, most)
        fields["limits"] = [AccuracyLimit(_accuracy_deg(problem, power_mw), 1.0, 1, 1.0)]
    return fields


def _accuracy_deg(problem: Problem, power_mw: np.ndarray) -> np.ndarray:
    """The bound [B,J] on the targets' azimuths if each gets `power_mw` along its rows, with a unit echo and noise."""
    _, _, _, targets = problem.shape
    batch, aperture = problem.batch(), problem.aperture()
    elevations = torch.tensor(problem.tables["target_elevations_deg"]).expand_as(batch.target_angles_deg)
    where = batch.target_angles_deg, elevations, batch.target_distances
    directions = torch.nn.functional.normalize(aperture.rows(*where).flatten(1, 2).mH, dim=1)
    sent = directions * torch.tensor(power_mw / problem.polarisations).sqrt()[..., None]
    echo = paths_of(aperture, *where).echo()
    information = 2 * (echo.worst_rows(sent, targets) @ sent[:, None]).abs().square().sum((2, 3))
    return information.rsqrt().numpy()
