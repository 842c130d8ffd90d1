"""Channels that change from one slot to the next."""

import math
from collections.abc import Iterator

import numpy as np
from scipy.special import j0

from unfolded_isac.system.simulation.scenario import draw_channels


def fading(first: np.ndarray, doppler: float, rng: np.random.Generator) -> Iterator[np.ndarray]:
    """The channels of each later slot: Gauss-Markov, with Jakes's correlation J0(2π f_D T) between neighbours.

    Each row keeps the mean gain that it has in `first`.
    """
    correlation, channels = float(j0(2 * math.pi * doppler)), first
    spread = np.sqrt((1 - correlation**2) * (abs(first) ** 2).mean(-1, keepdims=True))
    while True:
        channels = correlation * channels + spread * draw_channels(rng, first.shape)
        yield channels
