from dataclasses import replace

import numpy as np
import pytest
import torch
from geometries import gaussian, wide_problem
from statement import verdict

from unfolded_isac import Problem
from unfolded_isac.baselines import last_resort as module
from unfolded_isac.baselines.common import merit
from unfolded_isac.baselines.last_resort import last_resort
from unfolded_isac.baselines.null_steering import null_steering
from unfolded_isac.baselines.slsqp import slsqp
from unfolded_isac.system.solution import Solution

CROWDED = Problem(gaussian(np.random.default_rng(0), 12, 32), [-20.0, 30.0], 1.0, antenna_power_mw=3.3)


def scarce(*features):
    """A problem whose rate floors are 1% below the best that all users can have, and an infeasible design for it."""
    problem = wide_problem(0, *features, antennas=8, min_fairness=0.0)
    batch = replace(problem, objective="max_min").batch()
    problem = replace(problem, min_rate_bits=0.99 * merit(batch, slsqp(batch)).item() / 2)
    closed_form = null_steering(problem.batch())
    assert merit(problem.batch(), closed_form) < 0
    return problem, closed_form


@pytest.mark.parametrize("features", [("sector", "antenna_power"), ("user_antennas", "listeners")], ids="+".join)
def test_a_scarce_feasible_design_is_found_even_where_slsqp_is_too_dear(features, monkeypatch):
    problem, warm = scarce(*features)
    batch = problem.batch()
    assert merit(batch, last_resort(batch, warm)) > 0.999 * merit(batch, slsqp(batch)) > 0
    monkeypatch.setattr(module, "FEWEST_ITERATIONS", 1000)
    found = last_resort(batch, warm)
    assert verdict(
        problem, *(x if x is None else x.numpy() for x in (found.beams, found.noise, found.combiners))
    ).feasible


def test_a_hopeless_instance_gets_few_steps_and_restarts_ask_for_more():
    batch = replace(CROWDED, min_rate_bits=9.0).batch()
    warm = null_steering(batch)
    found, again = last_resort(batch, warm), last_resort(batch, warm)
    assert 0 < found.iterations < 200
    assert merit(batch, warm) <= merit(batch, found) < 0
    assert torch.equal(found.beams, again.beams)
    assert module.REPAIRING.steps(500_000, restarts=3) >= 4 * module.REPAIRING.steps(500_000, restarts=0) > 0


def test_a_problem_too_large_for_any_step_keeps_its_design():
    batch = replace(CROWDED, eavesdropper_channels=gaussian(np.random.default_rng(1), 1000, 32)).batch()
    warm = Solution(torch.ones(1, 32, 12), torch.ones(1, 32))
    found = last_resort(batch, warm, restarts=100)
    assert found.beams is warm.beams
    assert found.iterations.tolist() == [0]
