"""What a run says about the channels that it read, so that a wrong axis order or unit does not pass unseen."""

import logging
import math

import numpy as np

from unfolded_isac.system.problem import Problem

log = logging.getLogger(__name__)

PLAUSIBLE_SNR_DB = (-20.0, 60.0)  # for the median user
PLAUSIBLE_GAP_DB = 40.0  # between the SNRs of the median target and the median user


def mean_gains(channels: np.ndarray) -> np.ndarray:
    """Each user's mean power gain between a port and one of its antennas, [B,K], with no copy of the channels."""
    channels = channels.reshape(*channels.shape[:2], -1)
    parts = channels.view(channels.real.dtype)
    return np.einsum("bkn,bkn->bk", parts, parts, dtype=np.float64) / channels.shape[-1]


def report(path: str, problem: Problem, user_gains: np.ndarray) -> None:
    """Log the sizes and the users' SNRs, P_A ‖h_k‖² / (N σ_k²), and warn where they are implausible."""
    count, users, antennas, targets = problem.shape
    batch = problem.batch()
    with np.errstate(divide="ignore"):
        snr = 10 * np.log10(user_gains * (batch.total_power_mw / batch.noise_power_mw).numpy())
    low, median, high = np.quantile(snr, [0, 0.5, 1], method="nearest")
    each = f", R={problem.user_antennas}" if problem.user_antennas else ""
    sizes = f"B={count}, K={users}{each}, N={antennas}, J={targets}"
    log.info("%s: %s; SNR from %.1f to %.1f dB, median %.1f dB", path, sizes, low, high, median)
    if users > antennas:
        log.warning("There are more users (%d) than antennas (%d): check channels.axes", users, antennas)
    if not PLAUSIBLE_SNR_DB[0] <= median <= PLAUSIBLE_SNR_DB[1]:
        log.warning(
            "A median SNR of %.1f dB is implausible. If the channels include path loss, "
            "set scenario.noise_power_dbm, or channels.relative_snr=true",
            median,
        )
    elif targets:
        at_targets = batch.target_gain * batch.total_power_mw / batch.target_noise_power_mw
        target_snr = 10 * math.log10(at_targets.median())
        if abs(target_snr - median) > PLAUSIBLE_GAP_DB:
            log.warning(
                "An SNR of %.1f dB at the targets is implausible beside %.1f dB at the users. Give the targets their "
                "path loss in scenario.target_gain_db, and lower scenario.min_sensing_power_dbm by as much",
                target_snr,
                median,
            )
