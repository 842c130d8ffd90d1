"""The few kinds of random draw that the training mixture is written in."""

from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

T = TypeVar("T")


@dataclass(frozen=True)
class Draws:
    """`chance` and `one_of` decide for a whole batch. The others give one value for each instance, [count,1]."""

    rng: np.random.Generator
    count: int

    def chance(self, share: float) -> bool:
        return self.rng.random() < share

    def one_of(self, *choices: T) -> T:
        """A choice that is listed twice is twice as likely."""
        return choices[self.rng.integers(len(choices))]

    def uniform(self, low: float, high: float) -> np.ndarray:
        return self.rng.uniform(low, high, (self.count, 1))

    def log_uniform(self, low: float, high: float) -> np.ndarray:
        return np.exp(self.uniform(np.log(low), np.log(high)))

    def decibels(self, low: float, high: float) -> np.ndarray:
        """Power ratios that are uniform in dB."""
        return 10 ** (self.uniform(low, high) / 10)

    def sometimes(self, share: float, values: Any, otherwise: Any) -> np.ndarray:
        """The `values` in about `share` of the instances."""
        return np.where(self.rng.random((self.count, 1)) < share, values, otherwise)
