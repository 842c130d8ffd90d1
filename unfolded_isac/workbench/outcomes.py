"""How a design counts in a result row."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfolded_isac.system.design import Design
from unfolded_isac.system.solution import Solution
from unfolded_isac.workbench.estimates import mean_of, percent_of
from unfolded_isac.workbench.tables import Row

Outcomes = dict[str, np.ndarray]


def to_numpy(values: Any) -> np.ndarray:
    return values.numpy(force=True) if isinstance(values, Tensor) else np.asarray(values)


def solution_of(design: Design) -> Solution:
    """A design's beams and noise as CPU tensors, with its noise covariance factored."""
    beams, noise = torch.as_tensor(design.beams).cpu(), torch.as_tensor(design.artificial_noise).cpu()
    if design.noise_covariance is None:
        return Solution(beams, noise)
    values, vectors = torch.linalg.eigh(torch.as_tensor(design.noise_covariance).cpu().to(torch.complex128))
    return Solution(beams, noise, noise_factor=vectors * values.clamp_min(0).sqrt()[:, None])


def outcomes(design: Design) -> Outcomes:
    """One value per instance for each column. An instance that the method did not solve has rates of zero.

    Solved means feasible, except for SDR. That has no leakage cap or fairness floor, and counts as solved when it
    met its SINR thresholds and the limits that it does have.
    """
    feasible = solved = to_numpy(design.feasible)
    score = to_numpy(design.score)
    if design.noise_covariance is not None:
        solved = to_numpy(design.converged)
        weights = to_numpy(design.problem.batch().weights)
        score = solved * weights.shape[1] * (weights * to_numpy(design.secrecy_rate)).sum(-1)
    return {
        "secrecy": solved * to_numpy(design.secrecy_rate).sum(-1),
        "score": score,
        "rate": solved * to_numpy(design.rate).sum(-1),
        "leakage": to_numpy(design.leakage).max(-1),
        "fairness": to_numpy(design.fairness),
        "feasible": feasible,
        "solved": solved,
    }


def summarise(values: Outcomes, rows: slice | np.ndarray = slice(None)) -> Row:
    """The estimates over some instances. Leakage and fairness are those of the solved ones."""
    solved = values["solved"][rows]
    return {
        "instances": len(solved),
        **{name: mean_of(values[name][rows]) for name in ("secrecy", "score", "rate")},
        **{name: mean_of(values[name][rows][solved]) for name in ("leakage", "fairness")},
        **{name: percent_of(values[name][rows]) for name in ("feasible", "solved")},
    }


def gains(values: Outcomes, before: Outcomes) -> Row:
    """The change from `before`, instance by instance. That of fairness is on the instances that both solved."""
    both = values["solved"] & before["solved"]
    return {
        "gain": mean_of(values["secrecy"] - before["secrecy"]),
        "fairness_gain": mean_of((values["fairness"] - before["fairness"])[both]),
    }
