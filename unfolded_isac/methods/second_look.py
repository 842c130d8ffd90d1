"""The proof of `assess`, for the few designs of `solve` whose sectors the quick search cannot be trusted with.

That search can miss a leakage peak in a narrow valley of the artificial noise, and the least power along the edge at
which an element's pattern levels off. Both cases can be told from figures that a design already has.
"""

from dataclasses import fields, replace

import numpy as np
from torch import Tensor

from unfolded_isac.methods.given import assess_solution
from unfolded_isac.methods.pieces import patched
from unfolded_isac.system.checks import SECTOR_FIELDS
from unfolded_isac.system.design import Design, solution_of
from unfolded_isac.system.geometry.aperture import FRONT_TO_BACK_DB, PEAK_GAIN_DB, fall_range_db
from unfolded_isac.system.metrics import Metrics
from unfolded_isac.system.problem import Problem
from unfolded_isac.system.statement.fields import any_nonzero, as_array
from unfolded_isac.system.statement.tracking import carries_gradient

# The `_steepness` from which a design is doubted, by the number of polarisations. On designs made to mislead it, the
# search misses peaks from about 1e4 with one. With two the figure is a much looser bound, and misses come later.
STEEP = {1: 300.0, 2: 5000.0}


def with_second_look(design: Design) -> Design:
    """A design with a batch axis, whose figures are proved for the instances that need it."""
    problem = design.problem
    if problem.plan is None or not any(any_nonzero(problem.tables[name]) for name in SECTOR_FIELDS):
        return design
    doubtful = np.flatnonzero((_steepness(design) > STEEP[problem.polarisations]) | _crosses_pattern_edge(problem))
    if not len(doubtful):
        return design
    part = design[doubtful]
    device = part.beams.device if isinstance(part.beams, Tensor) else "cpu"
    proved = assess_solution(part.problem, solution_of(part, device), carries_gradient(part.score))
    figures = {each.name: getattr(proved, each.name) for each in fields(Metrics)}
    return patched(design, doubtful, replace(part, **figures))


def _steepness(design: Design) -> np.ndarray:
    """The most masking that a target could get, over the least that it gets in its sector, [B].

    The noise's field changes no faster than the array's phases do, so the root of this bounds how narrow a peak can be.
    """
    problem, tables = design.problem, design.problem.tables
    noise = as_array(design.artificial_noise).reshape(len(design), problem.shape[2], -1)
    if design.noise_covariance is not None:
        noise = as_array(solution_of(design).noise_factor)
    if (feed := problem.matrices.get("element_feed")) is not None:
        noise = feed @ noise
    most = (abs(noise).sum(1, dtype=float) ** 2).sum(1)  # with all elements in phase
    if problem.element_pattern != "isotropic":
        most *= 10 ** (PEAK_GAIN_DB / 10)
    least = problem.table("target_noise_power_mw") / tables["target_gain"]
    if problem.polarisations == 1:  # of two, a listener can choose the quieter
        # What lights a target is masking, or a beam that it overhears at no more than the leakage's SINR.
        lit = (
            (1 + as_array(design.margins["sensing"]))[:, None] * tables["min_sensing_power_mw"] / tables["target_gain"]
        )
        overheard = np.expm1(np.log(2) * as_array(design.leakage)).sum(1, keepdims=True)
        least = np.maximum(least, lit / (1 + overheard))
    return most / least.min(1)


def _crosses_pattern_edge(problem: Problem) -> np.ndarray | bool:
    """Whether the elements' pattern levels off within a target's sector, [B or 1]."""
    if problem.element_pattern == "isotropic":
        return False
    names = "target_angles_deg", "target_elevations_deg", "angle_uncertainty_deg", "elevation_uncertainty_deg"
    least, most = fall_range_db(*(problem.tables[name] for name in names))
    return ((least < FRONT_TO_BACK_DB) & (most > FRONT_TO_BACK_DB)).any(1)
