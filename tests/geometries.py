"""Random problems with sectors, boxes and masks, on every kind of array."""

import numpy as np

from unfolded_isac import Problem

KINDS = ("line", "panel", "ring", "cloud", "sparse")
REGIONS = ("sector", "box", "mask", "wide", "end")  # the last is a masked sector across endfire or across ±180°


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
