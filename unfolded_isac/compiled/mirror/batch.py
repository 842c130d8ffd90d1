"""A tile of instances in double precision, gathered from a `Problem`'s arrays, with every default filled in."""

from typing import NamedTuple

import numpy as np

from unfolded_isac.compiled.arena import Arena, complexes, reals
from unfolded_isac.compiled.elementary import phasor
from unfolded_isac.compiled.lanes import Lane, convert, imag, kernel, make_complex, minimum, sqrt
from unfolded_isac.compiled.tables import Table, block, column_sum, fill, set_lane
from unfolded_isac.system.problem import USER_POWER_SHARE

Span = tuple[int, int]  # a tile's first instance, and how many it has


class Tile(NamedTuple):
    rows: Table  # [R,N]: the channels, then `target_rows`
    noise_power: Table  # [K]
    user_power: Table  # [K]
    weights: Table  # [K]
    target_noise: Table  # [J] σ_e² / η
    max_leakage_bits: Table  # [J]
    total_power: Lane
    min_fairness: Lane
    pooled: bool


@kernel
def gather(
    arena: Arena, channels: np.ndarray, tables: tuple[np.ndarray, ...], pooled: bool, spacing: float, span: Span
) -> Tile:
    """The instances in `span`; spare lanes repeat the first. `tables` follows `RULES`, with no rows for a default."""
    angles, noise, target_noise, gain, total, user_power, leakage, eta, width, fairness, weights = tables
    users, antennas, targets = channels.shape[1], channels.shape[2], angles.shape[1]
    rows = complexes(arena, users + 3 * targets, antennas)
    _channels(rows, channels, span)

    total_power, noise_power = _field(arena, total, 1, span)[0], _field(arena, noise, users, span)
    limits, mu = _field(arena, user_power, users, span), _field(arena, weights, users, span)
    if not len(user_power):
        fill(limits, USER_POWER_SHARE * total_power / users)
    lowest, weight_sum = noise_power[0], column_sum(mu)
    for k in range(users):
        lowest, mu[k] = minimum(lowest, noise_power[k]), mu[k] / weight_sum

    theta, theta0 = _field(arena, angles, targets, span), _field(arena, width, 1, span)[0]
    gains, needs = _field(arena, gain, targets, span), _field(arena, eta, targets, span)
    masking = _field(arena, target_noise, targets, span)
    for j in range(targets):
        masking[j] = (masking[j] if len(target_noise) else lowest) / needs[j]
        for side, sign in enumerate((0, -1, 1)):
            row = block(rows, users + side * targets + j, 1, 0, antennas)
            _steer(row, theta[j] + sign * theta0, spacing, sqrt(gains[j] / needs[j]))
    caps, floor = _field(arena, leakage, targets, span), _field(arena, fairness, 1, span)[0]
    return Tile(rows, noise_power, limits, mu, masking, caps, total_power, floor, pooled)


@kernel
def _channels(rows: Table, channels: np.ndarray, span: Span) -> None:
    for k in range(channels.shape[1]):
        for n in range(channels.shape[2]):
            first = channels[span[0], k, n]
            rows[k, n] = make_complex(convert(first.real, rows), first.imag)
        for lane in range(1, span[1]):
            for n in range(channels.shape[2]):
                set_lane(rows, k, n, lane, channels[span[0] + lane, k, n])


@kernel
def _field(arena: Arena, values: np.ndarray, width: int, span: Span) -> Table:
    """[width] from [B or 1, width or 1], or ones where there are no values."""
    field, varies = reals(arena, width, 1), len(values) > 1
    for i in range(width):
        at = min(i, values.shape[1] - 1)
        field[i] = values[span[0] * varies, at] if len(values) else 1.0
        for lane in range(1, span[1] * varies):
            set_lane(field, i, 0, lane, values[span[0] + lane, at])
    return field


@kernel
def _steer(row: Table, angle_deg: Lane, spacing: float, scale: Lane) -> None:
    turn, entry = phasor(-spacing * imag(phasor(angle_deg / 360))), make_complex(scale, 0)
    for n in range(row.columns):
        row[0, n] = entry
        entry *= turn
