"""The whole problem in NumPy, on plain grids, with none of the package's code: what its metrics are held to."""

from typing import NamedTuple

import numpy as np


class Verdict(NamedTuple):
    sinr: np.ndarray
    leakage: np.ndarray
    margins: dict[str, float]
    secrecy: float  # K times the weighted secrecy rate, whether feasible or not

    @property
    def feasible(self):
        return min(self.margins.values()) >= -1e-4


def line_of_sight(positions, azimuths, elevations):
    """The rows [D,N] toward directions in degrees."""
    theta, phi = np.deg2rad(np.broadcast_arrays(azimuths, elevations)).reshape(2, -1)
    unit = np.c_[np.cos(phi) * np.cos(theta), np.cos(phi) * np.sin(theta), np.sin(phi)]
    return np.exp(2j * np.pi * unit @ positions.T)


def pattern(positions, sent, azimuths, elevations):
    """Each column's power [D,C] over the grid of these azimuths and elevations."""
    return abs(line_of_sight(positions, *np.meshgrid(azimuths, elevations)) @ sent) ** 2


def verdict(problem, beams, noise, line=2001, side=81):
    """Judge one instance without a batch axis. A sector gets `line` points, a box `side`², and a mask 4 `line`."""
    h, angles = np.asarray(problem.channels, complex), np.atleast_1d(problem.target_angles_deg).astype(float)
    (users, antennas), total, width = h.shape, problem.total_power_mw, problem.half_beamwidth_deg
    positions = problem.antenna_positions
    if positions is None:
        positions = np.outer(np.arange(antennas), [0, -problem.antenna_spacing, 0])
    sent = np.column_stack([beams, noise]).astype(complex)
    spent, received = (abs(sent) ** 2).sum(0), abs(h @ sent) ** 2
    wanted, others = received.diagonal(), (received * (1 - np.eye(*received.shape))).sum(1)
    sinr = wanted / (others + np.multiply(problem.channel_error_variance, spent.sum()) + problem.noise_power_mw)
    rate = np.log2(1 + sinr)

    listener_noise = problem.target_noise_power_mw or np.min(problem.noise_power_mw)
    caps = np.inf if problem.max_leakage_bits is None else problem.max_leakage_bits
    names = "target_elevations_deg angle_uncertainty_deg elevation_uncertainty_deg target_gain min_sensing_power_mw"
    targets = np.broadcast_arrays(angles, caps, *(getattr(problem, name) for name in names.split()))
    slack = {"leakage": [1.0], "sensing": [], "beamwidth": []}
    leakage = np.zeros(users)

    def overhear(powers, cap):
        masking = powers[:, users:].sum(1, keepdims=True) + listener_noise
        heard = np.log1p(powers[:, :users] / masking).max(0) / np.log(2)
        np.maximum(leakage, heard, out=leakage)
        slack["leakage"].append(1 - heard.max() / cap)

    for theta, cap, phi, across, up, gain, eta in zip(*targets, strict=True):
        grids = (np.linspace(-s, s, (side if across and up else line) if s else 1) for s in (across, up))
        lit = gain * pattern(positions, sent, theta + next(grids), phi + next(grids))
        overhear(lit, cap)
        slack["sensing"].append(lit.sum(1).min() / eta - 1)
        if width is not None:
            edges = gain * pattern(positions, sent, [theta - width, theta + width], phi)
            slack["beamwidth"].append(1 - edges.sum(1).max() / (eta / 2))
    if problem.eavesdropper_channels is not None:
        overhear(abs(problem.eavesdropper_channels @ sent) ** 2, np.min(caps))
    if problem.max_sidelobe_db is not None:
        end = 180 if np.ptp(positions[:, 0]) else 90
        around = np.r_[np.linspace(-end, end, 4 * line), angles - width, angles + width]
        around = around[abs(around) <= (np.inf if end == 180 else end)]
        outside = (abs((around[:, None] - angles + 180) % 360 - 180) >= width - 1e-9).all(1)
        limit = 10 ** (problem.max_sidelobe_db / 10) * (targets[-1] / targets[-2]).min()
        slack["sidelobe"] = 1 - pattern(positions, sent, around[outside], np.unique(targets[2])).sum(1) / limit
    if problem.antenna_power_mw is not None:
        slack["antenna_power"] = 1 - (abs(sent) ** 2).sum(1) / problem.antenna_power_mw
    if problem.min_rate_bits is not None:
        floors = np.broadcast_to(problem.min_rate_bits, users)
        slack["min_rate"] = rate[floors > 0] / floors[floors > 0] - 1
    for limit in problem.limits:
        along = (abs(np.atleast_2d(limit.rows) @ sent) ** 2).sum(1)
        below = [] if limit.at_most_mw is None else 1 - along / limit.at_most_mw
        slack[limit.name] = np.r_[below, [] if limit.at_least_mw is None else along / limit.at_least_mw - 1]

    pooled = problem.power_sharing == "pooled"
    allotted = np.broadcast_to(0.9 * total / users if problem.user_power_mw is None else problem.user_power_mw, users)
    slack["user_power"] = 1 - spent[:users] / (spent[:users].clip(total) if pooled else allotted)
    slack["total_power"] = [1 - (spent[users:].sum() + (spent[:users] if pooled else allotted).sum()) / total]
    slack["fairness"] = [(sinr.sum() ** 2 / (users * sinr @ sinr) if sinr.any() else 1) - problem.min_fairness]
    aligned = (abs(h) ** 2).sum(1) * spent[users:].sum()
    slack["null_space"] = 1 - received[:, users:].sum(1) / np.maximum(aligned, 1e-300) / 1e-6
    weights = np.broadcast_to(1.0 if problem.weights is None else problem.weights, users)
    margins = {name: float(np.min(values)) if len(values) else 1.0 for name, values in slack.items()}
    return Verdict(sinr, leakage, margins, users * weights @ (rate - leakage).clip(0) / weights.sum())
