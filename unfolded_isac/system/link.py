"""Link-level simulation: PSK symbols and artificial noise sent through x = W s + V z, and what comes back as echo.

What is measured here uses none of the formulas for rates, so it is a check on them. Every antenna gets samples of its
own, and a receiver with several combines them. Each target stands at its sector's centre.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.optimize import linear_sum_assignment

from unfolded_isac.system.design import Design, solution_of
from unfolded_isac.system.echo import paths_of
from unfolded_isac.system.geometry.aperture import Aperture
from unfolded_isac.system.instance import one_problem
from unfolded_isac.system.problem import Problem
from unfolded_isac.system.simulation.beam_pattern import rows_toward
from unfolded_isac.system.simulation.radar import Radar, Region, wrapped
from unfolded_isac.system.statement.accuracy_limit import checked_receive_positions
from unfolded_isac.system.statement.fields import as_array

_RESOLVED = 1e-10  # a part of a signal below this share of the whole is lost in rounding


@dataclass(frozen=True)
class Reception:
    """What receivers make of the users' symbols, each behind its combiner.

    The leading axes are [K] for the users, and [listeners,K] for the eavesdroppers.

    Attributes:
        constellation: [...,S] the combined samples, turned to the symbols' phase and scaled to unit power.
        sinr: [...] linear, fitted to the samples.
        symbol_error_rate: [...].
    """

    constellation: np.ndarray
    sinr: np.ndarray
    symbol_error_rate: np.ndarray


@dataclass(frozen=True)
class Link:
    """One instance's transmission of S symbols to each user.

    Attributes:
        symbols: [K,S] points of the PSK constellation.
        sent: [N,S] x, in √mW.
        users: Behind the design's combiners.
        eavesdroppers: The J targets, and then the E eavesdroppers with known channels. If they collude, they are one.
    """

    symbols: np.ndarray
    sent: np.ndarray
    users: Reception
    eavesdroppers: Reception


@dataclass(frozen=True)
class Echo:
    """The targets' azimuths as the base station estimates them.

    Attributes:
        angles_deg: [J], ascending.
        grid_deg: [G] azimuths.
        spectrum: [G] the share of the echo's energy that one reflector at each of them would explain.
        errors_deg: [J] in the problem's order: the estimate that belongs to each target, less its azimuth.
        angle_std_deg: [J] in that order: the root of the Cramér-Rao bound for this very echo.
    """

    angles_deg: np.ndarray
    grid_deg: np.ndarray
    spectrum: np.ndarray
    errors_deg: np.ndarray
    angle_std_deg: np.ndarray


class _Transmission(NamedTuple):
    beams: np.ndarray  # W [N,K]
    noise: np.ndarray  # V [N,D]
    combiners: np.ndarray  # [K,R], where R is 1 for users with one antenna
    symbols: np.ndarray  # s [K,S]
    sent: np.ndarray  # x [N,S]


class _Target(NamedTuple):
    azimuth: float
    elevation: float
    distance: float | None


def simulate_link(design: Design, instance: int = 0, *, symbols: int = 10_000, order: int = 4, seed: int = 0) -> Link:
    """Send PSK symbols to each user, and measure what the users and the listeners make of them.

    Every receiver knows its channel, but for a user's channel error, which is drawn anew for each symbol. As the
    formulas assume, a listener removes the other users' symbols and then takes its MMSE combiner for the one it wants.

    Args:
        design: From `solve`, `assess` or a file.
        instance: Which of its batch.
        symbols: S, for each user.
        order: The number of points of the PSK constellation.
        seed: Of the symbols and of all noise.
    """
    problem, rng = one_problem(design.problem, instance), np.random.default_rng(seed)
    signal = _transmit(design, instance, symbols, order, rng)
    users = _receive(*_at_users(problem, signal, rng), signal.symbols, order)
    return Link(
        signal.symbols, signal.sent, users, _receive(*_at_listeners(problem, signal, rng), signal.symbols, order)
    )


def estimate_angles(
    design: Design,
    instance: int = 0,
    *,
    symbols: int = 1000,
    echo_noise_power_mw: float | None = None,
    seed: int = 0,
    receive_positions: Any = None,
    elevation_known: bool = True,
) -> Echo:
    """Maximum-likelihood azimuths from the echo y = Σ_j α_j A_j x + z, where A_j = Σ_p r_pᵀ r_p.

    The sum over p is over the polarisations. The receiver knows x, J, and any `target_distances`. Each α_j has a random
    phase and the size g_j, for the way out and back.

    Args:
        design: From `solve`, `assess` or a file.
        instance: Which of its batch.
        symbols: The number of snapshots.
        echo_noise_power_mw: At each receiving port. The targets' noise power by default.
        seed: Of the symbols, the phases and all noise.
        receive_positions: [·,3] or [B,·,3] in wavelengths: a separate receiving array of isotropic elements.
        elevation_known: False makes the receiver search the elevations too.
    """
    problem, rng = one_problem(design.problem, instance), np.random.default_rng(seed)
    noise_mw = _listeners_noise_mw(problem) if echo_noise_power_mw is None else echo_noise_power_mw
    if not 0 <= noise_mw < np.inf:
        raise ValueError(f"echo_noise_power_mw: must be finite and not negative, got {noise_mw}")
    receiver = _receiving_array(receive_positions, len(design), instance)
    sent, targets = _transmit(design, instance, symbols, 4, rng).sent, _targets(problem)

    # x spans few dimensions, and only the echo's part along those depends on the angles.
    left, sizes, right = np.linalg.svd(sent, full_matrices=False)
    kept = sizes >= _RESOLVED * sizes[0]
    radar = Radar(problem.aperture(), receiver, left[:, kept] * sizes[kept])
    reflections = problem.tables["target_gain"][0] * np.exp(2j * np.pi * rng.random(len(targets)))
    ports = len(radar.round_trip(0, 0, None))
    echo = np.sqrt(noise_mw) * _gaussian(rng, (ports, symbols))
    for target, reflection in zip(targets, reflections, strict=True):
        echo += reflection * radar.round_trip(*target) @ sent
    seen = echo @ right[kept].conj().T

    regions = [Region(radar.side_of(t.azimuth), t.elevation if elevation_known else None, t.distance) for t in targets]
    reflectors = radar.locate(regions, seen)
    found = wrapped(np.array([reflector.azimuth for reflector in reflectors]))
    apart = wrapped(found - np.array([target.azimuth for target in targets])[:, None])
    bound = _bound_deg(radar, targets, reflections, noise_mw, elevation_known)

    grid = radar.grid(*((-90, 90) if all(region.azimuths == (-90, 90) for region in regions) else (-180, 180)))
    cuts = {(reflector.elevation, reflector.region.distance) for reflector in reflectors} or {(0.0, None)}
    explained = np.max([radar.fit(grid, elevation, distance, seen)[0] for elevation, distance in cuts], 0)
    spectrum = explained / (np.linalg.norm(echo) ** 2 or 1)
    return Echo(np.sort(found), grid, spectrum, apart[linear_sum_assignment(apart**2)], bound)


def _transmit(design: Design, instance: int, symbols: int, order: int, rng: np.random.Generator) -> _Transmission:
    """Each noise beam has Gaussian symbols of its own. A design with a noise covariance sends noise of that."""
    for name, value in (("symbols", symbols), ("order", order)):
        if not isinstance(value, int | np.integer) or value < 2:
            raise ValueError(f"{name}: must be a whole number of at least 2, got {value!r}")
    solution, users = solution_of(design[[instance]]), design.problem.shape[1]
    beams, noise = (as_array(part[0]).astype(complex) for part in (solution.beams, solution.noise_columns()))
    combiners = np.ones((users, 1)) if solution.combiners is None else as_array(solution.combiners[0])
    data = np.exp(2j * np.pi * (rng.integers(order, size=(users, symbols)) + 0.5) / order)
    return _Transmission(
        beams, noise, combiners, data, beams @ data + noise @ _gaussian(rng, (noise.shape[1], symbols))
    )


def _at_users(problem: Problem, signal: _Transmission, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """The samples [K,S] behind each user's combiner, and the gain [K] of its own symbol there."""
    channels = as_array(problem.channels).reshape(*signal.combiners.shape, -1)  # [K,R,N]
    noise_mw, error_variance = (
        problem.tables[name][0, :, None, None] for name in ("noise_power_mw", "channel_error_variance")
    )
    at_antennas = channels @ signal.sent
    disturbance_mw = noise_mw + error_variance * (abs(signal.sent) ** 2).sum(0)
    at_antennas += np.sqrt(disturbance_mw) * _gaussian(rng, at_antennas.shape)
    weights = signal.combiners.conj()
    return np.einsum("kr,krs->ks", weights, at_antennas), np.einsum("kr,krn,nk->k", weights, channels, signal.beams)


def _at_listeners(problem: Problem, signal: _Transmission, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """The samples [listeners,K,S] behind each listener's combiner for each user, and that user's gain there."""
    listeners, noise_mw = _listeners(problem), _listeners_noise_mw(problem)
    samples = np.empty((len(listeners), *signal.symbols.shape), complex)
    gains = np.empty(samples.shape[:2], complex)
    for index, rows in enumerate(listeners):
        at_antennas = rows @ signal.sent + np.sqrt(noise_mw) * _gaussian(rng, (len(rows), signal.sent.shape[1]))
        fields, masking = rows @ signal.beams, rows @ signal.noise
        without_users = at_antennas - fields @ signal.symbols
        combiners = np.linalg.solve(masking @ masking.conj().T + noise_mw * np.eye(len(rows)), fields)  # [R,K]
        combiners[0, ~combiners.any(0)] = 1  # a user that does not reach the listener leaves it only noise
        gains[index] = (combiners.conj() * fields).sum(0)
        samples[index] = combiners.conj().T @ without_users + gains[index, :, None] * signal.symbols
    return samples, gains


def _listeners(problem: Problem) -> list[np.ndarray]:
    """The rows [R,N] of each listener's antennas. A target has one for each polarisation."""
    targets, aperture = _targets(problem), problem.aperture()
    amplitudes = np.sqrt(np.broadcast_to(problem.tables["target_gain"][0], len(targets)))
    listeners = [
        amplitude * rows_toward(aperture, *target)[0].numpy()
        for amplitude, target in zip(amplitudes, targets, strict=True)
    ]
    if (given := problem.matrices.get("eavesdropper_channels")) is not None:
        listeners += [np.atleast_2d(rows) for rows in given[0]]
    return [np.concatenate(listeners)] if problem.colluding and listeners else listeners


def _receive(samples: np.ndarray, gains: np.ndarray, data: np.ndarray, order: int) -> Reception:
    aligned = samples * np.exp(-1j * np.angle(gains))[..., None]
    fitted = (aligned * data.conj()).mean(-1, keepdims=True)
    sinr = abs(fitted[..., 0]) ** 2 / (abs(aligned - fitted * data) ** 2).mean(-1)
    wrong = abs(np.angle(aligned * data.conj())) > np.pi / order
    return Reception(aligned / np.sqrt((abs(aligned) ** 2).mean(-1, keepdims=True)), sinr, wrong.mean(-1))


def _bound_deg(
    radar: Radar, targets: list[_Target], reflections: np.ndarray, noise_mw: float, elevation_known: bool
) -> np.ndarray:
    """The root of the Cramér-Rao bound [J] for the symbols that were sent, and for the α_j with their phases."""
    if not targets:
        return np.zeros(0)
    azimuths, elevations = torch.tensor([[target[:2] for target in targets]], dtype=torch.float64).unbind(-1)
    near = targets[0].distance is not None
    distances = torch.tensor([[target.distance for target in targets]], dtype=torch.float64) if near else None
    receivers = None if radar.receiver is None else radar.receiver.positions
    paths = paths_of(radar.sender, azimuths, elevations, distances, receivers, elevation_known)
    information, _ = paths.sense(torch.tensor(radar.probe)[None], torch.tensor(reflections / abs(reflections))[None])
    precision = 2 * abs(reflections) ** 2 * as_array(information[0])
    return np.sqrt(np.divide(noise_mw, precision, out=np.full(len(targets), np.inf), where=precision > 0))


def _receiving_array(positions: Any, count: int, instance: int) -> Aperture | None:
    if positions is None:
        return None
    positions = checked_receive_positions("receive_positions", positions)
    if len(positions) not in (1, count):
        raise ValueError(f"receive_positions: is for {len(positions)} instances, and the design has B={count}")
    return Aperture(torch.tensor(positions[[instance % len(positions)]]))


def _targets(one: Problem) -> list[_Target]:
    count, tables = one.shape[3], one.tables
    names = "target_angles_deg", "target_elevations_deg", "target_distances"
    columns = [np.broadcast_to(tables[name][0], count).tolist() if name in tables else [None] * count for name in names]
    return [_Target(*where) for where in zip(*columns, strict=True)]


def _listeners_noise_mw(one: Problem) -> float:
    noise_mw = one.table("target_noise_power_mw")
    assert noise_mw is not None  # it has a default
    return noise_mw.item()


def _gaussian(rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)
