"""Seeded problems for the tests of the algorithms and the networks."""

from dataclasses import replace

import numpy as np
import torch
from geometries import wide_problem

from unfolded_isac import PowerLimit
from unfolded_isac.system.simulation.scenario import Scenario

ROWS = np.random.default_rng(7).standard_normal((2, 1, 10, 2)).view(complex)[..., 0] / 2**0.5
OWN_LIMITS = PowerLimit("telescope", ROWS[0], at_most_mw=0.05), PowerLimit("charger", ROWS[1], at_least_mw=20)
WIDER = {  # than the paper's problem, each in one way
    "sector": {"angle_uncertainty_deg": 3},
    "eavesdroppers": {"eavesdroppers": 2},
    "no cap": {"eavesdroppers": 2, "max_leakage_bits": None},
    "channel error": {"channel_error_variance": 0.01},
    "antenna limits": {"antenna_power_mw": 7},
    "rate floors": {"min_rate_bits": [7, 0, 0], "power_sharing": "pooled", "min_fairness": 0},
    "mask": {"max_sidelobe_db": 3, "half_beamwidth_deg": 20},
    "own limits": {"limits": OWN_LIMITS},
}
EVERYTHING = {key: value for name in WIDER if name != "eavesdroppers" for key, value in WIDER[name].items()}
DEPLOYMENT = "user_antennas", "listeners", "slants", "pattern", "feed", "near", "accuracy", "max_min", "pooled"


def draw(count=4, seed=0, limits=(), **scenario):
    """In double precision, with uneven weights."""
    rng = np.random.default_rng(seed)
    drawn = Scenario(**scenario).draw(rng, count)
    weights = rng.uniform(0.5, 1.5, drawn.shape[:2])
    return replace(drawn, channels=drawn.channels.astype(complex), weights=weights, limits=limits)


def draw_wider(name, count=4, **scenario):
    """With 10 antennas, 3 users and one of `WIDER`, or "everything"."""
    return draw(count, antennas=10, users=3, **(EVERYTHING if name == "everything" else WIDER[name]) | scenario)


# A problem and a start for each way through the layers.
TRAINING_CASES = {
    "paper": lambda: (draw(targets=2), "regularised"),
    "crowded": lambda: (draw(antennas=4, power_sharing="pooled"), "matched_filter"),
    "everything": lambda: (draw_wider("everything"), "regularised"),
    "deployment": lambda: (wide_problem(0, *DEPLOYMENT, count=2), "regularised"),
}


def random_design(scene, seed=0, size=0.1):
    count, users, coordinates = scene.h.shape
    generator = torch.Generator().manual_seed(seed)
    sent = size * torch.randn(count, coordinates, users + 1, dtype=scene.h.dtype, generator=generator)
    sent[:, :users, -1] = 0  # n lies in the null space
    return sent
