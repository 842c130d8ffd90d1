"""A warning for channels and noise powers that are plainly not in the same units."""

import math
import warnings

import numpy as np

from unfolded_isac.system.design import Design
from unfolded_isac.system.statement.fields import as_array

# Of P_A ‖h‖² / (σ² + ε P_A), with the array's gain. Below, no user gets 0.0002 bit/s/Hz; above, no receiver exists.
SNR_RANGE = 1e-4, 1e14
SUSPECT_SINR = 1e10  # rounding holds a design's SINR below the SNR, so the channels are looked at from here on
LOOKED_AT = 1024  # instances, evenly spread


def check_units(design: Design) -> None:
    """Warn if even the strongest user's SNR is absurd. The channels are read only if the design's SINRs are odd."""
    sinr, (lowest, highest) = design.sinr, SNR_RANGE
    first = sinr.item(0) if isinstance(sinr, np.ndarray) else sinr.flatten()[0].item()
    if lowest <= first <= SUSPECT_SINR or lowest <= sinr.max() <= SUSPECT_SINR:
        return
    problem = design.problem.select(slice(None, None, math.ceil(len(design) / LOOKED_AT)), as_read=True)
    gains = (abs(as_array(problem.channels).astype(complex)) ** 2).reshape(*problem.shape[:2], -1).sum(-1)
    power, error = problem.tables["total_power_mw"], problem.tables["channel_error_variance"]
    snr = (gains * power / (problem.tables["noise_power_mw"] + error * power)).max(-1)
    too_weak, too_strong = 0 < snr.max() < lowest, np.median(snr) > highest
    if too_weak or too_strong:
        decibels = 10 * np.log10(snr.max() if too_weak else np.median(snr))
        message = (
            f"the strongest user's SNR at full power is {decibels:.0f} dB, so the units look wrong: channels with path "
            "loss need the true noise_power_mw and target_gain, and those of unit gain need relative ones"
        )
        if error.any():
            message += "; channel_error_variance is in the channels' own units too"
        warnings.warn(message, stacklevel=4)
