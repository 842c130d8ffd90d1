"""Designs whose artificial noise dips inside a sector, where a listener's SINR has peaks between any grid's points."""

import numpy as np
from geometries import gaussian, random_positions
from statement import port_rows

from unfolded_isac import Problem


def panel_fields(rng, panel, positions, ports):
    """The fields of a `Problem` for some of `geometries.PANELS`, with the elements at these `positions`."""
    elements = len(positions)
    fields = {
        "pattern": {"element_pattern": "tr38901"},
        "slants": {"element_slants_deg": np.resize([-45.0, 45.0], elements)},
        "feed": {"element_feed": gaussian(rng, elements, ports) / 4},
        "near": {"target_distances": np.linalg.norm(positions, axis=1).max() * rng.uniform(1.5, 4)},
    }
    return {name: value for feature in panel for name, value in fields[feature].items()}


def dipping(rng, kind, panel=(), axes=2, snr_db=60, count=1, noise_beams=1):
    """A problem on one of `geometries.KINDS` with any of `geometries.PANELS`, its beams, and noise [B,N,D].

    In each instance the noise has nulls, or nearly, toward one to three directions of the sector. Several that are
    close together make a narrow valley.
    """
    ports = 12
    elements = 16 if "feed" in panel else ports
    positions = random_positions(rng, kind, elements)
    centres = rng.uniform(-1, 1, (count, 2)) * [180 if kind in ("ring", "cloud") else 90, 50]
    spans = rng.uniform(1, 15, 2) * [1, axes == 2] / (4 if kind == "sparse" else 1)  # whose lobes are narrow
    problem = Problem(
        gaussian(rng, count, 2, ports),
        centres[:, :1],
        10 ** (2 - snr_db / 10),
        target_elevations_deg=centres[:, 1:],
        angle_uncertainty_deg=spans[0],
        elevation_uncertainty_deg=spans[1],
        half_beamwidth_deg=None,
        antenna_positions=positions,
        **panel_fields(rng, panel, positions, ports),
    )
    noise = gaussian(rng, count, ports, noise_beams)
    for index, centre in enumerate(centres):
        directions = centre + spans * rng.uniform(-1, 1, (rng.integers(1, 4), 2))
        rows = np.concatenate([port_rows(problem, *each, problem.target_distances) for each in directions])
        rows = rows[:, 0] if noise_beams > 1 else rows.reshape(-1, ports)  # with several, one polarisation is enough
        noise[index] -= rng.choice([1, 0.999, 0.97]) * np.linalg.pinv(rows) @ rows @ noise[index]
    return problem, gaussian(rng, count, ports, 2), noise
