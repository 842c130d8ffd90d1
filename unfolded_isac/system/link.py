"""Link-level simulation: PSK symbols and artificial noise sent through x = W s + n v, and what comes back as echo.

Nothing here uses the SINR formulas, so it is a check on them.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from unfolded_isac.system.batch import Batch
from unfolded_isac.system.design import Design
from unfolded_isac.system.instance import one_instance
from unfolded_isac.system.steering import steering

SWEEPS = 6  # of the angle search over the targets
RESOLUTION_DEG = 1e-3


@dataclass(frozen=True)
class Reception:
    """What receivers make of the users' symbols. The leading axes are [K] for users and [J,K] for eavesdroppers."""

    constellation: np.ndarray  # [...,S] received samples, turned to the symbols' phase and scaled to unit power
    sinr: np.ndarray  # [...] linear, fitted to the samples
    symbol_error_rate: np.ndarray  # [...]


@dataclass(frozen=True)
class Link:
    """One instance's transmission of S symbols per user."""

    symbols: np.ndarray  # [K,S] points of the PSK constellation
    sent: np.ndarray  # [N,S] x, in √mW
    users: Reception
    eavesdroppers: Reception


@dataclass(frozen=True)
class Echo:
    """The targets' angles as the base station estimates them."""

    angles_deg: np.ndarray  # [J] ascending
    grid_deg: np.ndarray  # [G]
    spectrum: np.ndarray  # [G] the share of the echo's energy that one reflector at each angle would explain


def simulate_link(design: Design, instance: int = 0, *, symbols: int = 10_000, order: int = 4, seed: int = 0) -> Link:
    """Send `symbols` symbols of `order`-PSK to each user. Every receiver knows its channel.

    As the leakage formula assumes, an eavesdropper removes the other users' symbols before it listens to one.
    """
    one, rng = one_instance(design.problem, instance), np.random.default_rng(seed)
    beams, data, sent = _transmit(design, instance, symbols, order, rng)
    channels = one.channels[0].numpy()
    at_users = channels @ sent + _gaussian(rng, data.shape) * one.noise_power_mw.mT.sqrt().numpy()

    paths = one.target_gain.mT.sqrt().numpy() * _rows(one, one.target_angles_deg[0].numpy())
    at_targets = paths @ sent + _gaussian(rng, (len(paths), symbols)) * one.target_noise_power_mw.sqrt().numpy()
    gains = paths @ beams
    isolated = (at_targets - gains @ data)[:, None] + gains[..., None] * data
    users = _receive(at_users, (channels @ beams).diagonal(), data, order)
    return Link(data, sent, users, _receive(isolated, gains, data, order))


def estimate_angles(
    design: Design, instance: int = 0, *, symbols: int = 1000, echo_noise_power_mw: float | None = None, seed: int = 0
) -> Echo:
    """Maximum-likelihood angles from the echo r = Σ_j α_j² a(θ_j) a(θ_j)ᴴ x + z, with x and J known.

    Each α_j has |α_j|² = g_j and a random phase. The noise power per antenna is the targets' by default.
    """
    one, rng = one_instance(design.problem, instance), np.random.default_rng(seed)
    noise = one.target_noise_power_mw.item() if echo_noise_power_mw is None else echo_noise_power_mw
    if not 0 <= noise < np.inf:
        raise ValueError(f"echo_noise_power_mw: must be finite and not negative, got {noise}")
    *_, sent = _transmit(design, instance, symbols, 4, rng)
    rows = _rows(one, one.target_angles_deg[0].numpy())
    reflection = one.target_gain[0].numpy() * np.exp(2j * np.pi * rng.random(len(rows)))
    echo = (rows.conj().T * reflection) @ (rows @ sent) + np.sqrt(noise) * _gaussian(rng, sent.shape)

    # x spans few dimensions, and only the echo's part along those depends on the angles.
    left, values, right = np.linalg.svd(sent, full_matrices=False)
    kept = values > 1e-10 * values[0]
    probe, seen = left[:, kept] * values[kept], echo @ right[kept].conj().T
    grid = np.linspace(-90, 90, max(1801, 8 * len(sent)))
    angles, parts = np.zeros(len(rows)), np.zeros((len(rows), *seen.shape), complex)
    for target in np.tile(np.arange(len(rows)), SWEEPS):  # fit one reflector at a time to what the others leave
        rest = seen - (parts.sum(0) - parts[target])
        angles[target], parts[target] = _strongest(one, grid, probe, rest)
    explained, _ = _fit(_rows(one, grid), probe, seen)
    return Echo(np.sort(angles), grid, explained / max(np.linalg.norm(echo) ** 2, 1e-300))


def _strongest(one: Batch, grid: np.ndarray, probe: np.ndarray, seen: np.ndarray) -> tuple[float, np.ndarray]:
    """The angle of the one reflector that fits best, on ever finer grids, and its part of the echo."""
    while True:
        rows, spacing = _rows(one, grid), grid[1] - grid[0]
        explained, reflection = _fit(rows, probe, seen)
        best = explained.argmax()
        if spacing < RESOLUTION_DEG:
            return grid[best], reflection[best] * np.outer(rows[best].conj(), rows[best] @ probe)
        grid = np.linspace(max(grid[best] - spacing, -90), min(grid[best] + spacing, 90), 41)


def _fit(rows: np.ndarray, probe: np.ndarray, seen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The energy that a reflector in each direction explains, and its least-squares coefficient."""
    lit = rows @ probe
    match = ((rows @ seen) * lit.conj()).sum(1)
    energy = rows.shape[1] * (abs(lit) ** 2).sum(1) + 1e-300
    return abs(match) ** 2 / energy, match / energy


def _transmit(
    design: Design, instance: int, symbols: int, order: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """W, s and x. A design with a noise covariance sends noise of that covariance."""
    for name, value in (("symbols", symbols), ("order", order)):
        if not isinstance(value, int | np.integer) or value < 2:
            raise ValueError(f"{name}: must be a whole number of at least 2, got {value!r}")

    def pick(field: Any) -> np.ndarray:
        return torch.as_tensor(field[instance] if design.problem.batched else field).numpy(force=True).astype(complex)

    beams, factor = pick(design.beams), pick(design.artificial_noise)[:, None]
    if design.noise_covariance is not None:
        values, vectors = np.linalg.eigh(pick(design.noise_covariance))
        factor = vectors * np.sqrt(values.clip(0))
    data = np.exp(2j * np.pi * (rng.integers(order, size=(beams.shape[1], symbols)) + 0.5) / order)
    return beams, data, beams @ data + factor @ _gaussian(rng, (factor.shape[1], symbols))


def _receive(samples: np.ndarray, gains: np.ndarray, data: np.ndarray, order: int) -> Reception:
    aligned = samples * np.exp(-1j * np.angle(gains))[..., None]
    fitted = (aligned * data.conj()).mean(-1, keepdims=True)
    sinr = abs(fitted[..., 0]) ** 2 / (abs(aligned - fitted * data) ** 2).mean(-1)
    wrong = abs(np.angle(aligned * data.conj())) > np.pi / order
    return Reception(aligned / np.sqrt((abs(aligned) ** 2).mean(-1, keepdims=True)), sinr, wrong.mean(-1))


def _rows(one: Batch, angles_deg: np.ndarray) -> np.ndarray:
    return steering(torch.tensor(angles_deg), one.channels.shape[-1], one.antenna_spacing).numpy()


def _gaussian(rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)
