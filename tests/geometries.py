"""Random problems: with sectors, boxes and masks on every kind of array, and with any mixture of `FEATURES`."""

from dataclasses import replace

import numpy as np
from statement import angle_std_deg, port_rows

from unfolded_isac import AccuracyLimit, PowerLimit, Problem

KINDS = ("line", "panel", "ring", "cloud", "sparse")
REGIONS = ("sector", "box", "mask", "wide", "end")  # the last is a masked sector across endfire or across ±180°
RECEIVERS = ("listeners", "colluding", "noise_beams", "user_antennas", "streams")
PANELS = ("pattern", "slants", "feed", "near")
AIMS = ("accuracy", "receive_array", "unknown_elevation", "max_min")  # the middle two are kinds of accuracy limit
FEATURES = (*RECEIVERS, *PANELS, *AIMS)
PLAIN_FEATURES = ("sector", "mask", "antenna_power", "rate_floors", "channel_error", "pooled", "uncapped", "own_limit")
MIXTURES = (
    ("listeners", "user_antennas", "slants", "pattern"),
    ("slants", "sector", "pooled", "max_min"),
    ("feed", "near", "mask", "user_antennas"),
    ("colluding", "accuracy", "channel_error", "own_limit"),
    ("streams", "listeners", "uncapped", "pooled", "antenna_power"),
    ("user_antennas", "listeners", "slants", "unknown_elevation", "max_min", "rate_floors"),
)


def gaussian(rng, *shape):
    return rng.standard_normal((*shape, 2)).view(complex)[..., 0] / 2**0.5


def random_positions(rng, kind, antennas):
    index = np.arange(antennas)
    if kind == "line":
        return np.outer(index, [0, rng.choice([-0.5, 0.5, 0.3]), 0])
    if kind == "panel":
        columns = rng.integers(2, 5)
        return 0.5 * np.c_[0 * index, index // columns, index % columns]
    if kind == "ring":
        turn = 2 * np.pi * index / antennas
        return antennas / (4 * np.pi) * np.c_[np.cos(turn), np.sin(turn), 0 * turn]
    if kind == "cloud":
        return rng.uniform(-1, 1, (antennas, 3)) * rng.uniform(0.2, 2, 3) + rng.uniform(-5, 5, 3)
    return np.outer(np.sort(rng.uniform(0, 1.5 * antennas, antennas)), [0, 1, 0])


def random_problem(rng, kind, region, antennas=12, snr_db=20, **fields):
    """One instance with two users, of one of the `KINDS` and one of the `REGIONS`."""
    targets = rng.integers(1, 3)
    own = {
        "antenna_positions": random_positions(rng, kind, antennas),
        "target_elevations_deg": rng.uniform(-50, 50, targets),
        "target_gain": rng.uniform(0.5, 2, targets),
        "angle_uncertainty_deg": rng.uniform(0.5, 8, targets),
        "elevation_uncertainty_deg": rng.uniform(0.5, 8, targets) * (region == "box"),
        "half_beamwidth_deg": rng.uniform(20, 35),
        "max_sidelobe_db": rng.uniform(0, 10) if region in ("mask", "end") else None,
    }
    azimuths = rng.uniform(-1, 1, targets) * (180 if kind in ("ring", "cloud") else 80)
    if region == "wide":
        own |= {"angle_uncertainty_deg": rng.uniform(15, 60, targets), "half_beamwidth_deg": None}
    if region == "end":
        azimuths[0] = rng.choice([-1, 1]) * ((180 if kind in ("ring", "cloud") else 90) - rng.uniform(0, 0.5))
    return Problem(gaussian(rng, 2, antennas), azimuths, 100 / 10 ** (snr_db / 10), **own | fields)


def wide_problem(seed, *features, count=1, users=2, antennas=12, **fields):
    """A batch of `count` instances at 20 dB with some `FEATURES` and `PLAIN_FEATURES`. Most can be solved.

    "listeners" is an eavesdropper with two antennas, "colluding" has two targets, and "streams" lists the first user
    twice. `antennas` counts the ports, and must be even for "slants". `fields` are passed on to the `Problem`.
    """
    if unknown := set(features) - {*FEATURES, *PLAIN_FEATURES}:
        raise ValueError(f"features: there is no {unknown.pop()!r}")
    rng, wanted = np.random.default_rng(seed), set(features)
    channels = gaussian(rng, count, users, 2, antennas)
    if "streams" in wanted:
        channels[:, 1] = channels[:, 0]
    angles = rng.uniform(-10, 10, (count, 1)) + ([-30, 30] if "colluding" in wanted else [20])
    elements = antennas * (2 if "feed" in wanted else 1)
    places = np.arange(elements) // (2 if "slants" in wanted else 1)  # two crossed elements share a place
    storeys = 2 if "unknown_elevation" in wanted else 1
    by_feature = {
        "listeners": {"eavesdropper_channels": 0.5 * gaussian(rng, count, 1, 2, antennas)},
        "colluding": {"colluding": True},
        "noise_beams": {"noise_beams": 3},
        "pattern": {"element_pattern": "tr38901", "target_elevations_deg": [-12.0]},
        "slants": {"element_slants_deg": np.resize([-45.0, 45.0], elements)},
        "feed": {"element_feed": np.kron([[1], [1j]], np.eye(antennas)) + 0.05 * gaussian(rng, 2 * antennas, antennas)},
        "near": {"target_distances": 12.0},
        "unknown_elevation": {"target_elevations_deg": [-12.0]},
        "max_min": {"objective": "max_min", "weights": np.linspace(1, 2, users), "min_fairness": 0.0},
        "sector": {"angle_uncertainty_deg": 3.0},
        "mask": {"max_sidelobe_db": 10.0},
        "antenna_power": {"antenna_power_mw": 90 / antennas},
        "rate_floors": {"min_rate_bits": 3.0},
        "channel_error": {"channel_error_variance": 0.01},
        "pooled": {"power_sharing": "pooled"},
        "uncapped": {"max_leakage_bits": None},
        "own_limit": {"limits": [PowerLimit("telescope", gaussian(rng, 1, antennas), at_most_mw=0.1)]},
    }
    stated = {"half_beamwidth_deg": 25.0}
    if wanted & {"slants", "unknown_elevation"}:
        stated["antenna_positions"] = 0.5 * np.c_[0 * places, places // storeys, places % storeys]
    for feature in features:
        stated |= by_feature.get(feature, {})
    if "target_elevations_deg" in stated:
        stated["target_elevations_deg"] = np.resize(stated["target_elevations_deg"], angles.shape[1])
    several = wanted & {"user_antennas", "streams"}
    problem = Problem(channels if several else channels[:, :, 0], angles, 1.0, **stated | fields)
    if not wanted & {"accuracy", "receive_array", "unknown_elevation"}:
        return problem
    receivers = random_positions(rng, "ring", 8)[:, ::-1] if "receive_array" in wanted else None
    limit = _accuracy_limit(problem, receivers, "unknown_elevation" not in wanted)
    return replace(problem, limits=[*problem.limits, limit])


def _accuracy_limit(problem, receive_positions, elevation_known):
    """A limit that asks for half the error of plain beams that give each target a power of about 2 mW."""
    echo = {"echo_gain": 1e-4, "snapshots": 64, "noise_power_mw": 0.5, "receive_positions": receive_positions}
    errors = []
    for index in range(len(problem.channels)):
        one = problem.select([index])
        where = np.ravel(one.target_angles_deg), np.ravel(one.target_elevations_deg)[0]
        rows = port_rows(one, *where, None if one.target_distances is None else np.ravel(one.target_distances)[0])
        sent = np.linalg.pinv(np.concatenate(rows)) * (2 / rows.shape[1]) ** 0.5
        errors.append(angle_std_deg(one, sent, **echo, elevation_known=elevation_known))
    return AccuracyLimit(0.5 * np.array(errors), **echo, elevation_known=elevation_known)
