"""Random changes that take a batch of the paper's problem far from Table I, and beyond the paper."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch

from unfolded_isac.system.geometry.arrays import line_array, panel_array, ring_array
from unfolded_isac.system.geometry.steering import line_of_sight
from unfolded_isac.system.problem import Problem
from unfolded_isac.system.simulation.scenario import draw_channels
from unfolded_isac.system.statement.power_limit import PowerLimit
from unfolded_isac.training.draws import Draws

SNR_RANGE_DB = -30.0, 80.0
NEIGHBOURS = 0.6  # the share of users that have a neighbour, in an instance that has any
OWN_PART_RANGE = 0.03, 0.8  # of the power in such a user's channel; the rest is along its neighbour's
# The share of widened batches that has each. A batch has any number of them.
SHARES = {
    "array": 0.4,
    "few_paths": 0.3,
    "sector": 0.5,
    "no_edges": 0.1,
    "eavesdroppers": 0.25,
    "no_cap": 0.1,
    "error": 0.25,
    "antenna": 0.2,
    "floor": 0.2,
    "mask": 0.08,
    "own": 0.08,
}


def far_from_table(problem: Problem, rng: np.random.Generator, share: float) -> Problem:
    """Each of the SNR, the sensing floor, the cap and the fairness floor is extreme in `share` of the instances."""
    (count, _, antennas, _), tables = problem.shape, problem.tables
    draw = Draws(rng, count)

    def sometimes(usual: np.ndarray, other: np.ndarray, often: float = 1.0) -> np.ndarray:
        return draw.sometimes(often * share, other, otherwise=usual)

    total, noise = tables["total_power_mw"], tables["noise_power_mw"]
    louder = sometimes(np.ones(1), total / draw.decibels(*SNR_RANGE_DB) / noise, 2)
    changes = {
        "noise_power_mw": noise * louder,
        "target_noise_power_mw": tables["target_noise_power_mw"] * louder,
        "min_sensing_power_mw": sometimes(tables["min_sensing_power_mw"], _strong_sensing(problem, antennas, rng)),
        "max_leakage_bits": sometimes(tables["max_leakage_bits"], draw.log_uniform(0.5, 30), 0.5),
        "min_fairness": sometimes(tables["min_fairness"], 1 - draw.log_uniform(1e-5, 0.1), 0.5),
    }
    return replace(problem, **changes)


def with_neighbours(problem: Problem, rng: np.random.Generator, share: float) -> Problem:
    """In `share` of the instances, some users stand near the one before them, so that their channels are alike.

    Measured channels often have such pairs, and independent draws almost never do. The best design may then serve only
    one of the two, which a network has to learn.
    """
    count, users, _, _ = problem.shape
    norms = np.linalg.norm(problem.channels, axis=-1, keepdims=True)
    directions = problem.channels / norms
    is_neighbour = (rng.random((count, 1)) < share) & (rng.random((count, users)) < NEIGHBOURS)
    least, most = np.log(OWN_PART_RANGE)
    own_part = np.where(is_neighbour, np.exp(rng.uniform(least, most, (count, users))), 1)[..., None]
    for user in range(1, users):
        own = own_part[:, user]
        mixed = np.sqrt(own) * directions[:, user] + np.sqrt(1 - own) * directions[:, user - 1]
        directions[:, user] = mixed / np.linalg.norm(mixed, axis=-1, keepdims=True)
    return replace(problem, channels=directions * norms)


def widened(problem: Problem, rng: np.random.Generator) -> Problem:
    """The batch with a random set of the fields that the paper does not have."""
    has = {name for name, share in SHARES.items() if rng.random() < share}
    count, users, antennas, targets = problem.shape
    draw = Draws(rng, count)
    if "eavesdroppers" in has and rng.random() < 0.3:
        problem, targets = _without_targets(problem), 0
        has |= {"no_cap"} if rng.random() < 0.7 else set()
    if rng.random() < 0.3 or "mask" in has:
        problem = replace(problem, power_sharing="pooled")
    if targets and has & {"array", "sector", "mask"}:
        problem = _placed(problem, rng, has)
    elif "eavesdroppers" in has:
        problem = _resized(problem, rng, max(antennas, users + 4))
    if "few_paths" in has:
        problem = replace(problem, channels=_few_paths(problem, rng))

    antennas, total = problem.shape[2], problem.tables["total_power_mw"]
    gains = (abs(problem.channels) ** 2).mean(-1)
    changes: dict[str, Any] = {}
    if "eavesdroppers" in has:
        shape = count, int(rng.integers(1, 5)), antennas
        changes["eavesdropper_channels"] = draw_channels(rng, shape) * draw.log_uniform(0.3, 2)[..., None]
    if "no_cap" in has:
        changes["max_leakage_bits"] = None
    if "no_edges" in has and "mask" not in has:
        changes["half_beamwidth_deg"] = None
    if "error" in has:
        changes["channel_error_variance"] = gains * draw.log_uniform(3e-4, 0.2)
    if "antenna" in has:
        changes["antenna_power_mw"] = total / antennas * draw.log_uniform(0.6, 2)
    if "floor" in has:  # a share of what the weakest user would get from zero-forcing at equal powers
        noise = problem.tables["noise_power_mw"] + changes.get("channel_error_variance", 0) * total
        sinr = (gains * max(antennas - users - 2 * targets, 0.5) * total / users / noise).min(1, keepdims=True)
        changes["min_rate_bits"] = np.log2(1 + sinr) * rng.uniform(0.2, 0.8, (count, 1))
        changes["weights"] = rng.gamma(rng.uniform(1, 4, (count, 1)), size=(count, users)) + 1e-3
        changes["min_fairness"] = problem.tables["min_fairness"] * (rng.random((count, 1)) < 0.4)
    if "own" in has:
        rows = draw_channels(rng, (count, int(rng.integers(1, 3)), antennas))
        bound = ("at_most_mw", 1e-5, 0.3) if rng.random() < 0.6 else ("at_least_mw", 0.02, 0.04 * antennas + 0.02)
        changes["limits"] = [PowerLimit("own", rows, **{bound[0]: total * draw.log_uniform(*bound[1:])})]
    return replace(problem, **changes)


def _placed(problem: Problem, rng: np.random.Generator, has: set[str]) -> Problem:
    """On an array with room for sectors and masks, and with edges as wide as its beam needs."""
    count, users, _, targets = problem.shape
    draw = Draws(rng, count)
    kind = rng.choice(["panel", "ring", "line"], p=[0.65, 0.2, 0.15]) if "array" in has else "line"
    across = int(rng.choice([8, 12, 16, 16, 18, 24] + [32, 64] * ("mask" not in has)))
    across = max(across, users + 4 * targets)
    if kind == "panel":
        across = int(rng.choice([6, 8, 8]))
        positions = panel_array(rows=int(rng.choice([3, 4, 4, 6])), columns=across)
    else:
        positions = ring_array(across) if kind == "ring" else line_array(across)
    problem = _resized(problem, rng, len(positions))
    beam_deg = 29 / np.ptp(positions[:, 1])  # about the half-width of its main lobe, from peak to 4 dB down

    kept = 1 if "mask" in has or ("sector" in has and kind == "panel") else min(targets, 2)
    changes: dict[str, Any] = {"antenna_positions": positions}
    changes["target_angles_deg"] = problem.tables["target_angles_deg"][:, :kept].clip(-55, 55)
    if kind != "line":
        changes["target_elevations_deg"] = rng.uniform(-20, 40, (count, kept))
    span = np.zeros((count, 1))
    if "sector" in has:
        widest = beam_deg * (
            rng.uniform(0.2, 0.55) if kind == "panel" else Draws(rng, 1).log_uniform(0.3, 3 / kept).item()
        )
        span = changes["angle_uncertainty_deg"] = widest * rng.uniform(0.6, 1, (count, 1))
        changes["elevation_uncertainty_deg"] = span * (kind == "panel" and rng.random() < 0.8)
    changes["half_beamwidth_deg"] = (
        span + beam_deg * rng.uniform(1.2, 3.5 - (kind == "panel") * 1.5, (count, 1))
    ).clip(max=40)
    strong = _strong_sensing(problem, len(positions), rng, kept) * np.minimum(1, beam_deg / (2 * span + 1e-9))
    usual = problem.tables["total_power_mw"] * draw.log_uniform(0.005, 0.08)
    changes["min_sensing_power_mw"] = np.where(rng.random((count, 1)) < (1 if "mask" in has else 0.35), strong, usual)
    if "mask" in has:
        changes["max_sidelobe_db"] = rng.uniform(-16, -5, count)
        changes["half_beamwidth_deg"] = (span + beam_deg * rng.uniform(2.8, 5, (count, 1))).clip(max=50)
    return replace(problem, **changes)


def _strong_sensing(
    problem: Problem, antennas: int, rng: np.random.Generator, targets: int | None = None
) -> np.ndarray:
    """A floor that takes a good part of what the array could put on each target with the power that n may have."""
    count, _, _, given = problem.shape
    draw = Draws(rng, count)
    most = 0.45 if problem.power_sharing == "pooled" else 0.05
    reach = problem.tables["total_power_mw"] * problem.tables["target_gain"] * antennas / max(targets or given, 1)
    return reach * draw.log_uniform(most / 12, most)


def _resized(problem: Problem, rng: np.random.Generator, antennas: int) -> Problem:
    """With Rayleigh channels of the same mean gains, for another number of antennas."""
    gains = (abs(problem.channels) ** 2).mean(-1, keepdims=True)
    return replace(problem, channels=draw_channels(rng, (*problem.shape[:2], antennas)) * np.sqrt(gains))


def _without_targets(problem: Problem) -> Problem:
    return replace(problem, target_angles_deg=[], min_fairness=problem.tables["min_fairness"] * (problem.shape[1] > 2))


def _few_paths(problem: Problem, rng: np.random.Generator) -> np.ndarray:
    """Channels of the same mean gains from a direct path and a few weaker ones, all within one narrow view."""
    (count, users, antennas, _), paths = problem.shape, 5
    draw = Draws(rng, count)
    view = draw.log_uniform(10, 70)
    first_target = problem.tables["target_angles_deg"][:, :1].sum(1, keepdims=True)  # 0 where there is none
    azimuths = rng.uniform(-1, 1, (count, users * paths)) * view + first_target * draw.uniform(0, 1)
    elevations = rng.uniform(-0.6, 0.1, (count, users * paths)) * view
    rows = line_of_sight(*map(torch.tensor, (problem.positions, azimuths, elevations))).numpy()
    amplitudes = draw_channels(rng, (count, users, paths)) * rng.uniform(0.2, 0.8, (count, 1, 1)) ** np.arange(paths)
    channels = (amplitudes[..., None] * rows.reshape(count, users, paths, antennas)).sum(2)
    gains = (abs(problem.channels) ** 2).mean(-1, keepdims=True) / (abs(channels) ** 2).mean(-1, keepdims=True)
    return (channels * np.sqrt(gains)).astype(np.complex64)
