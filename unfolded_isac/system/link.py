"""Link-level simulation: PSK symbols and artificial noise sent through x = W s + n v, and what comes back as echo.

What is measured here uses none of the formulas, so it is a check on them. Each target stands at its sector's centre.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import linear_sum_assignment

from unfolded_isac.system.accuracy import angle_spread, rows_and_slopes, transmitted
from unfolded_isac.system.design import Design
from unfolded_isac.system.instance import detached, one_problem
from unfolded_isac.system.problem import Problem
from unfolded_isac.system.simulation.radar import Radar, rows_toward, wrapped


@dataclass(frozen=True)
class Reception:
    """What receivers make of the users' symbols. The leading axes are [K] for users and [J+E,K] for eavesdroppers."""

    constellation: np.ndarray  # [...,S] received samples, turned to the symbols' phase and scaled to unit power
    sinr: np.ndarray  # [...] linear, fitted to the samples
    symbol_error_rate: np.ndarray  # [...]


@dataclass(frozen=True)
class Link:
    """One instance's transmission of S symbols per user."""

    symbols: np.ndarray  # [K,S] points of the PSK constellation
    sent: np.ndarray  # [N,S] x, in √mW
    users: Reception
    eavesdroppers: Reception  # the J targets, then the E eavesdroppers with known channels


@dataclass(frozen=True)
class Echo:
    """The targets' azimuths as the base station estimates them."""

    angles_deg: np.ndarray  # [J] ascending
    grid_deg: np.ndarray  # [G]
    spectrum: np.ndarray  # [G] the share of the echo's energy that one reflector at each azimuth would explain
    errors_deg: np.ndarray  # [J] in the problem's order: the estimate that belongs to each target, less its azimuth
    angle_std_deg: np.ndarray  # [J] in that order: the root of the Cramér-Rao bound for this very echo


def simulate_link(design: Design, instance: int = 0, *, symbols: int = 10_000, order: int = 4, seed: int = 0) -> Link:
    """Send `symbols` symbols of `order`-PSK to each user. Every receiver knows its channel, but for its error.

    As the formulas assume, an eavesdropper removes the other users' symbols before it listens to one. A user's channel
    error is drawn anew for each symbol.
    """
    problem, rng = one_problem(design.problem, instance), np.random.default_rng(seed)
    one = detached(problem.batch())
    beams, data, sent = _transmit(design, instance, symbols, order, rng)
    channels = one.channels[0].numpy()
    disturbance = one.noise_power_mw.mT.numpy() + one.channel_error_variance.mT.numpy() * (abs(sent) ** 2).sum(0)
    at_users = channels @ sent + _gaussian(rng, data.shape) * np.sqrt(disturbance)

    paths = one.target_gain.mT.sqrt().numpy() * rows_toward(problem.positions, *_directions(problem))
    paths = np.concatenate([paths, *problem.matrices.get("eavesdropper_channels", ())])
    overheard = paths @ sent + _gaussian(rng, (len(paths), symbols)) * one.target_noise_power_mw.sqrt().numpy()
    gains = paths @ beams
    isolated = (overheard - gains @ data)[:, None] + gains[..., None] * data
    users = _receive(at_users, (channels @ beams).diagonal(), data, order)
    return Link(data, sent, users, _receive(isolated, gains, data, order))


def estimate_angles(
    design: Design, instance: int = 0, *, symbols: int = 1000, echo_noise_power_mw: float | None = None, seed: int = 0
) -> Echo:
    """Maximum-likelihood azimuths from the echo y = Σ_j α_j r_jᵀ r_j x + z, with x, J and the elevations known.

    Each α_j has a random phase and the size g_j, for the way out and back. The noise power per antenna is the targets'
    by default.
    """
    problem, rng = one_problem(design.problem, instance), np.random.default_rng(seed)
    one = detached(problem.batch())
    noise = one.target_noise_power_mw.item() if echo_noise_power_mw is None else echo_noise_power_mw
    if not 0 <= noise < np.inf:
        raise ValueError(f"echo_noise_power_mw: must be finite and not negative, got {noise}")
    *_, sent = _transmit(design, instance, symbols, 4, rng)
    azimuths, elevations = _directions(problem)
    half_turn = np.exp(1j * np.pi * rng.random((len(azimuths), 1)))  # of each α_j: its row comes in twice
    rows, slopes = (half_turn * x for x in rows_and_slopes(problem.positions, azimuths[None], elevations[None]))
    sizes = one.target_gain[0].numpy()
    echo = (rows[0].T * sizes) @ (rows[0] @ sent) + np.sqrt(noise) * _gaussian(rng, sent.shape)

    # x spans few dimensions, and only the echo's part along those depends on the angles.
    left, values, right = np.linalg.svd(sent, full_matrices=False)
    kept = values >= 1e-10 * values[0]
    radar, seen = Radar(problem.positions, left[:, kept] * values[kept]), echo @ right[kept].conj().T
    cuts = [radar.cut(*direction) for direction in zip(azimuths, elevations, strict=True)]
    found = wrapped(radar.locate(cuts, seen))
    apart = wrapped(found - azimuths[:, None])
    errors = apart[linear_sum_assignment(apart**2)]
    spread = angle_spread(rows, slopes, radar.probe[None])[0] if cuts else np.zeros(0)
    bound = np.rad2deg(spread * np.where(spread < np.inf, np.sqrt(noise) / sizes, 1))

    grid = radar.grid(*((-90, 90) if all(cut[:2] == (-90, 90) for cut in cuts) else (-180, 180)))
    explained = np.max([radar.fit(grid, each, seen)[0] for each in set(elevations) or [0.0]], 0)
    return Echo(np.sort(found), grid, explained / max(np.linalg.norm(echo) ** 2, 1e-300), errors, bound)


def _transmit(
    design: Design, instance: int, symbols: int, order: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """W, s and x. A design with a noise covariance sends noise of that covariance."""
    for name, value in (("symbols", symbols), ("order", order)):
        if not isinstance(value, int | np.integer) or value < 2:
            raise ValueError(f"{name}: must be a whole number of at least 2, got {value!r}")
    users, index = design.problem.shape[1], instance % len(design)
    beams, factor = np.split(transmitted(design, slice(index, index + 1))[0], [users], 1)
    data = np.exp(2j * np.pi * (rng.integers(order, size=(users, symbols)) + 0.5) / order)
    return beams, data, beams @ data + factor @ _gaussian(rng, (factor.shape[1], symbols))


def _receive(samples: np.ndarray, gains: np.ndarray, data: np.ndarray, order: int) -> Reception:
    aligned = samples * np.exp(-1j * np.angle(gains))[..., None]
    fitted = (aligned * data.conj()).mean(-1, keepdims=True)
    sinr = abs(fitted[..., 0]) ** 2 / (abs(aligned - fitted * data) ** 2).mean(-1)
    wrong = abs(np.angle(aligned * data.conj())) > np.pi / order
    return Reception(aligned / np.sqrt((abs(aligned) ** 2).mean(-1, keepdims=True)), sinr, wrong.mean(-1))


def _directions(one: Problem) -> tuple[np.ndarray, np.ndarray]:
    azimuths = one.tables["target_angles_deg"][0]
    return azimuths, np.broadcast_to(one.tables["target_elevations_deg"][0], azimuths.shape)


def _gaussian(rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)
