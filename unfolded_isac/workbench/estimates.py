"""Means with 95% intervals."""

import math
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

_QUANTILE = 0.975


class Estimate(NamedTuple):
    """A mean and the ends of its 95% interval. NaN stands for what the sample is too small to give."""

    mean: float
    low: float
    high: float


UNKNOWN = Estimate(math.nan, math.nan, math.nan)


def mean_of(values: np.ndarray) -> Estimate:
    """The mean, with Student's interval."""
    from scipy.special import stdtrit  # here, to keep `import unfolded_isac` quick

    count = len(values)
    mean = float(values.mean()) if count else math.nan
    half = float(stdtrit(count - 1, _QUANTILE) * values.std(ddof=1)) / math.sqrt(count) if count > 1 else math.nan
    return Estimate(mean, mean - half, mean + half)


def share_of(values: np.ndarray, standard: np.ndarray) -> Estimate:
    """One mean as a percentage of another on the same instances, with the delta method's interval."""
    level = float(standard.mean())
    if level <= 0:
        return UNKNOWN
    ratio = float(values.mean()) / level
    return mean_of(100 * (ratio + (values - ratio * standard) / level))


def percent_of(flags: np.ndarray) -> Estimate:
    """The percentage of true flags, with Wilson's interval, which does not vanish at 0 or 100."""
    count, share = len(flags), float(flags.mean())
    pull = NormalDist().inv_cdf(_QUANTILE) ** 2 / count
    centre = (share + pull / 2) / (1 + pull)
    half = math.sqrt(pull * share * (1 - share) + pull**2 / 4) / (1 + pull)
    return Estimate(100 * share, 100 * max(centre - half, 0), 100 * min(centre + half, 1))
