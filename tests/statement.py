"""The whole problem in NumPy, on plain grids, with none of the package's code: what its metrics are held to."""

from typing import NamedTuple

import numpy as np

STEP_DEG = 1e-4  # of the finite differences behind the Fisher matrix


class Verdict(NamedTuple):
    sinr: np.ndarray
    leakage: np.ndarray
    margins: dict[str, float]
    secrecy: float  # the objective, whether feasible or not: K Σ μ_k SR_k, or the least SR_k / μ_k

    @property
    def feasible(self):
        return min(self.margins.values()) >= -1e-4


def verdict(problem, beams, noise, combiners=None, line=2001, side=81):
    """Judge one instance. A sector gets `line` points, a box `side`², and a mask 4 `line`.

    `noise` is [N] or [N,D]. Users with several antennas take `combiners` [K,R], or their MMSE ones. Each argument
    may have a batch axis of length 1, as a problem with four axes of channels must.
    """
    beams = _last_axes(beams, 2)
    sent = np.column_stack([beams, np.reshape(noise, (len(beams), -1))]).astype(complex)
    users, spent = beams.shape[1], (abs(sent) ** 2).sum(0)
    background = _values(problem.noise_power_mw) + _values(problem.channel_error_variance) * spent.sum()
    h = _combined_channels(problem.channels, sent, np.broadcast_to(background, users), combiners)
    received = abs(h @ sent) ** 2
    sinr = received.diagonal() / ((received * (1 - np.eye(*received.shape))).sum(1) + background)
    rate = np.log2(1 + sinr)

    leakage, slack = np.zeros(users), {"leakage": [1.0]}
    noise_power = problem.noise_power_mw if problem.target_noise_power_mw is None else problem.target_noise_power_mw
    for rows, cap in _listeners(problem, line, side):
        heard = np.log1p(overheard(rows, sent[:, :users], sent[:, users:], np.min(noise_power))).max(0) / np.log(2)
        leakage = np.maximum(leakage, heard)
        slack["leakage"].append(1 - heard.max() / cap)
    slack |= _slack_in_directions(problem, sent, line, side) | _slack_of_own_limits(problem, sent)
    slack |= _slack_in_power(problem, sent, users)
    if problem.min_rate_bits is not None:
        floors = np.broadcast_to(_values(problem.min_rate_bits), users)
        slack["min_rate"] = rate[floors > 0] / floors[floors > 0] - 1
    slack["fairness"] = (sinr.sum() ** 2 / (users * sinr @ sinr) if sinr.any() else 1) - _values(problem.min_fairness)
    aligned = (abs(h) ** 2).sum(1) * spent[users:].sum()
    slack["null_space"] = 1 - received[:, users:].sum(1) / np.maximum(aligned, 1e-300) / 1e-6
    margins = {name: float(np.min(values)) if len(values) else 1.0 for name, values in slack.items()}
    return Verdict(sinr, leakage, margins, _objective(problem, (rate - leakage).clip(0)))


def verdicts(design, **grids):
    """The `verdict` on each instance of a design in NumPy."""
    if not design.problem.batched:
        return [verdict(design.problem, design.beams, design.artificial_noise, **grids)]
    combiners = [None] * len(design.beams) if design.combiners is None else design.combiners
    parts = enumerate(zip(design.beams, design.artificial_noise, combiners, strict=True))
    return [verdict(design.problem.select([index]), *own, **grids) for index, own in parts]


def line_of_sight(positions, azimuths, elevations, distance=None):
    """The rows [D,M] of isotropic elements toward directions in degrees, far off or at a `distance` in wavelengths."""
    theta, phi = np.deg2rad(np.broadcast_arrays(azimuths, elevations)).reshape(2, -1)
    unit = np.c_[np.cos(phi) * np.cos(theta), np.cos(phi) * np.sin(theta), np.sin(phi)]
    if distance is None:
        return np.exp(2j * np.pi * unit @ positions.T)
    paths = np.sqrt(((distance * unit[:, None] - positions) ** 2).sum(2))
    return np.exp(2j * np.pi * (distance - paths))


def pattern(positions, sent, azimuths, elevations):
    """Each column's power [D,C] over the grid of these azimuths and elevations."""
    return abs(line_of_sight(positions, *np.meshgrid(azimuths, elevations)) @ sent) ** 2


def port_rows(problem, azimuths, elevations, distance=None):
    """The ports' rows [D,P,N] over the grid of these azimuths and elevations, one for each polarisation."""
    azimuths, elevations = (angles.ravel() for angles in np.meshgrid(azimuths, elevations))
    fields = line_of_sight(_positions(problem), azimuths, elevations, distance)
    if problem.element_pattern == "tr38901":
        wrapped = np.angle(np.exp(1j * np.deg2rad([azimuths, elevations])), deg=True)
        gain_dbi = 8 - (12 * (wrapped[0] / 65) ** 2 + 12 * (wrapped[1] / 65) ** 2).clip(max=30)
        fields = np.sqrt(10 ** (gain_dbi / 10))[:, None] * fields
    parts = [fields]
    if problem.element_slants_deg is not None:
        parts = [fields * share(np.deg2rad(_values(problem.element_slants_deg))) for share in (np.cos, np.sin)]
    if problem.element_feed is not None:
        parts = [part @ _last_axes(problem.element_feed, 2) for part in parts]
    return np.stack(parts, 1)


def overheard(rows, beams, noise, noise_power):
    """The SINR [D,K] of each beam at listeners with the rows [D,R,N], who have taken out the other beams."""
    # Along the left singular vectors of the artificial noise's fields, the listener's noises are independent.
    axes, strengths, _ = np.linalg.svd(rows @ noise)
    masking = np.pad(strengths**2, ((0, 0), (0, rows.shape[1] - strengths.shape[1]))) + noise_power
    return (abs(axes.conj().swapaxes(1, 2) @ rows @ beams) ** 2 / masking[..., None]).sum(1)


def angle_std_deg(problem, sent, echo_gain, snapshots, noise_power_mw, receive_positions=None, elevation_known=True):
    """The root of the Cramér-Rao bound [J] on each target's azimuth, for the columns `sent` [N,C].

    The echo is Σ_j α_j A_j X. The unknowns are each target's azimuth and α, and its elevation unless that is known.
    """
    targets = _targets(problem)

    def echo(target, sideways=0.0, upward=0.0):
        where = target.azimuth + sideways, target.elevation + upward, target.distance
        [out] = port_rows(problem, *where)
        if receive_positions is None:
            return (out.T @ out @ sent).ravel()
        [back] = line_of_sight(_last_axes(receive_positions, 2), *where)
        return np.multiply.outer(back, out @ sent).ravel()  # each polarisation has a port of its own

    by_azimuth, by_others = [], []
    for target, gain in zip(targets, np.broadcast_to(_values(echo_gain), len(targets)), strict=True):
        scale = gain**0.5 / (2 * STEP_DEG)
        by_azimuth.append(scale * (echo(target, STEP_DEG) - echo(target, -STEP_DEG)))
        by_others += [echo(target), 1j * echo(target)]
        if not elevation_known:
            by_others.append(scale * (echo(target, 0, STEP_DEG) - echo(target, 0, -STEP_DEG)))
    # One over a bound is the information in the part of that slope which no mixture of the other slopes explains.
    slopes = np.array(by_azimuth + by_others).view(float)
    lengths = np.linalg.norm(slopes, axis=1)
    units = slopes / np.where(lengths > 0, lengths, 1)[:, None]
    unexplained = []
    for index in range(len(targets)):
        others = np.delete(units, index, 0).T
        unexplained.append(np.linalg.norm(slopes[index] - others @ np.linalg.lstsq(others, slopes[index], 1e-7)[0]))
    with np.errstate(divide="ignore"):
        return np.sqrt(_values(noise_power_mw) / (2 * snapshots)) / unexplained


class _Target(NamedTuple):
    azimuth: float
    elevation: float
    across: float  # how far to either side it may be
    up: float  # and how far above or below
    gain: float
    eta: float
    cap: float
    distance: float | None


def _targets(problem):
    names = "target_angles_deg target_elevations_deg angle_uncertainty_deg elevation_uncertainty_deg target_gain"
    given = [getattr(problem, name) for name in (*names.split(), "min_sensing_power_mw")]
    given += [np.inf if problem.max_leakage_bits is None else problem.max_leakage_bits, problem.target_distances]
    return [_Target(*values) for values in zip(*np.broadcast_arrays(*map(np.ravel, given)), strict=True)]


def _sector(problem, target, line, side):
    """The rows [D,P,N], with the target's gain, toward everywhere that it may be."""
    count = side if target.across and target.up else line
    across, up = (np.linspace(-span, span, count if span else 1) for span in (target.across, target.up))
    return target.gain**0.5 * port_rows(problem, target.azimuth + across, target.elevation + up, target.distance)


def _listeners(problem, line, side):
    """Each kind of listener's rows [D,R,N], with the cap on what it may hear."""
    found = [(_sector(problem, target, line, side), target.cap) for target in _targets(problem)]
    smallest = np.inf if problem.max_leakage_bits is None else np.min(problem.max_leakage_bits, initial=np.inf)
    if problem.eavesdropper_channels is not None and np.size(problem.eavesdropper_channels):
        spies = np.asarray(problem.eavesdropper_channels, complex)
        found.append((_last_axes(spies, 3) if spies.ndim == 4 else _last_axes(spies, 2)[:, None], smallest))
    if problem.colluding and found:
        return [(np.concatenate([row for rows, _ in found for row in rows])[None], smallest)]
    return found


def _combined_channels(channels, sent, background, combiners):
    """The rows [K,N] that the users have behind their combiners."""
    channels = np.asarray(channels, complex)
    if channels.ndim < 4:
        return _last_axes(channels, 2)
    channels = _last_axes(channels, 3)
    if combiners is None:
        combiners = []
        for user, fields in enumerate(channels @ sent):
            others = np.delete(fields, user, 1)
            covariance = others @ others.conj().T + background[user] * np.eye(len(fields))
            best = np.linalg.solve(covariance, fields[:, user])
            combiners.append(best if best.any() else np.eye(len(fields))[0])
    pairs = zip(_last_axes(combiners, 2).astype(complex), channels, strict=True)
    return np.array([combiner.conj() @ rows / np.linalg.norm(combiner) for combiner, rows in pairs])


def _slack_in_directions(problem, sent, line, side):
    targets, slack = _targets(problem), {"sensing": [], "beamwidth": []}
    width = None if problem.half_beamwidth_deg is None else _values(problem.half_beamwidth_deg).item()

    def lit(rows):
        return (abs(rows @ sent) ** 2).sum((1, 2))

    for target in targets:
        slack["sensing"].append(lit(_sector(problem, target, line, side)).min() / target.eta - 1)
        if width is not None:
            sides = [target.azimuth - width, target.azimuth + width]
            edges = target.gain * lit(port_rows(problem, sides, target.elevation, target.distance))
            slack["beamwidth"].append(1 - edges.max() / (target.eta / 2))
    if problem.max_sidelobe_db is not None:
        angles = np.array([target.azimuth for target in targets], float)
        end = 180 if np.ptp(_positions(problem)[:, 0]) else 90
        around = np.r_[np.linspace(-end, end, 4 * line), angles - width, angles + width]
        around = around[abs(around) <= (np.inf if end == 180 else end)]
        outside = (abs((around[:, None] - angles + 180) % 360 - 180) >= width - 1e-9).all(1)
        cuts = np.unique([target.elevation for target in targets])
        limit = 10 ** (_values(problem.max_sidelobe_db) / 10) * min(target.eta / target.gain for target in targets)
        slack["sidelobe"] = 1 - lit(port_rows(problem, around[outside], cuts, targets[0].distance)) / limit
    return slack


def _slack_of_own_limits(problem, sent):
    slack = {}
    for limit in problem.limits:
        if limit.name == "accuracy":
            names = "echo_gain snapshots noise_power_mw receive_positions elevation_known"
            found = angle_std_deg(problem, sent, *(getattr(limit, name) for name in names.split()))
            slack[limit.name] = 1 - found / _values(limit.max_angle_std_deg)
        else:
            along = (abs(_last_axes(np.atleast_2d(limit.rows), 2) @ sent) ** 2).sum(1)
            below = [] if limit.at_most_mw is None else 1 - along / _values(limit.at_most_mw)
            above = [] if limit.at_least_mw is None else along / _values(limit.at_least_mw) - 1
            slack[limit.name] = np.r_[below, above]
    return slack


def _slack_in_power(problem, sent, users):
    total, spent, slack = _values(problem.total_power_mw), (abs(sent) ** 2).sum(0), {}
    if problem.power_sharing == "pooled":
        allotted, most = spent[:users], spent[:users].clip(total)
    else:
        given = 0.9 * total / users if problem.user_power_mw is None else _values(problem.user_power_mw)
        allotted = most = np.broadcast_to(given, users)
    slack["user_power"] = 1 - spent[:users] / np.maximum(most, 1e-300)
    slack["total_power"] = 1 - (spent[users:].sum() + allotted.sum()) / total
    if problem.antenna_power_mw is not None:
        slack["antenna_power"] = 1 - (abs(sent) ** 2).sum(1) / _values(problem.antenna_power_mw)
    return slack


def _objective(problem, secrecy):
    weights = np.broadcast_to(1.0 if problem.weights is None else _values(problem.weights), secrecy.shape)
    weights = weights / weights.sum()
    if problem.objective == "max_min":
        return min(rate / weight for rate, weight in zip(secrecy, weights, strict=True) if weight > 0)
    return len(secrecy) * weights @ secrecy


def _positions(problem):
    if problem.antenna_positions is not None:
        return _last_axes(problem.antenna_positions, 2)
    feed = problem.element_feed
    elements = np.shape(problem.channels)[-1] if feed is None else np.shape(feed)[-2]
    return np.outer(np.arange(elements), [0, -problem.antenna_spacing, 0])


def _values(field):
    """A real field of one instance, as a vector."""
    return np.asarray(field, float).ravel()


def _last_axes(array, count):
    """The array without a batch axis of length 1, if it has one."""
    return np.reshape(np.asarray(array), np.shape(array)[-count:])
