from dataclasses import replace

import numpy as np
import pytest
import torch

from unfolded_isac import Problem
from unfolded_isac.algorithm.subspace import expand
from unfolded_isac.baselines.common import reduce_in_double
from unfolded_isac.baselines.null_steering import null_steering, steer
from unfolded_isac.baselines.slsqp import slsqp
from unfolded_isac.baselines.wmmse import wmmse
from unfolded_isac.system.metrics import measure
from unfolded_isac.system.simulation.scenario import Scenario

TARGET_FREE = Scenario(antennas=6, users=3, targets=0, snr_db=10, power_sharing="pooled", min_fairness=0)


def metrics(batch, solution):
    return measure(batch, solution.beams, solution.noise)


def test_steering_is_the_textbook_formula_in_antenna_space():
    problem = Scenario(antennas=12, targets=2).draw(np.random.default_rng(0), 1)
    scene, basis = reduce_in_double(problem.batch())
    beams, noise = (part[0].numpy() for part in expand(scene, basis, steer(scene, 3.0))[:2])
    h, angles = problem.channels[0].astype(complex), problem.target_angles_deg[0]
    a = np.exp(1j * np.pi * np.outer(np.arange(12), np.sin(np.deg2rad(np.r_[angles, angles - 10, angles + 10]))))
    expected = np.linalg.solve(h.conj().T @ h + 3 / 2 * a @ a.conj().T + np.eye(12) / 22.5, h.conj().T)
    np.testing.assert_allclose(beams, expected * 22.5**0.5 / np.linalg.norm(expected, axis=0), atol=1e-6)
    np.testing.assert_allclose(h @ noise, 0, atol=1e-9)
    np.testing.assert_allclose(abs(a[:, :2].conj().T @ noise) ** 2, 2)


def test_null_steering_is_near_the_optimum_with_antennas_to_spare():
    batch = Scenario().draw(np.random.default_rng(0), 6).batch()
    closed_form = metrics(batch, null_steering(batch))
    assert closed_form.feasible.all()
    assert closed_form.score.sum() > 0.97 * metrics(batch, slsqp(batch)).score.sum()


def test_wmmse_climbs_to_the_weighted_optimum_within_the_power():
    batch = replace(TARGET_FREE.draw(np.random.default_rng(0), 4), weights=[1, 2, 3]).batch()
    scores = torch.stack([metrics(batch, wmmse(batch, count)).score for count in (0, 1, 2, 5, 100)])
    assert (scores > 0).all()
    assert (scores.diff(dim=0) > 0).all()
    np.testing.assert_allclose(scores[-1], metrics(batch, slsqp(batch)).score, rtol=1e-3)


def test_wmmse_copes_with_silent_users_and_refuses_other_problems():
    problem = TARGET_FREE.draw(np.random.default_rng(0), 2)
    problem.channels[0, 0] = problem.channels[1] = 0
    assert wmmse(problem.batch(), 3).beams.isfinite().all()
    for change in ({"target_angles_deg": [0.0]}, {"power_sharing": "per_user"}):
        with pytest.raises(ValueError, match="no targets and power_sharing='pooled'"):
            wmmse(replace(problem, **change).batch(), 3)


def test_wmmse_reproduces_an_outside_implementation(shared):
    stored = np.load(shared / "wmmse_reference.npz")
    batch = Problem(stored["channels"], [], 1.0, total_power_mw=10.0, power_sharing="pooled", min_fairness=0).batch()
    for count, expected in enumerate(stored["sum_rate_by_iteration"].T):
        np.testing.assert_allclose(metrics(batch, wmmse(batch, count)).rate.sum(-1), expected, atol=1e-3, rtol=0)
