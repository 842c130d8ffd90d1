from dataclasses import replace

import numpy as np
import pytest
import torch
from statement import verdict

from unfolded_isac import fair_path, fair_weights, solve, solve_fair
from unfolded_isac.system.simulation.scenario import Scenario

UNEVEN = Scenario(power_sharing="pooled", path_loss_spread_db=20, min_fairness=0).draw(np.random.default_rng(0), 6)


@pytest.mark.parametrize(("method", "options"), [("iterative", {"iterations": 30}), ("unfolded", {}), ("slsqp", {})])
def test_the_full_loop_delivers_fairer_sinrs(method, options):
    fair = solve_fair(UNEVEN, tradeoff=1.0, method=method, **options)
    assert fair.feasible.all()
    assert fair.fairness.mean() > solve(UNEVEN, method, **options).fairness.mean() + 0.05
    np.testing.assert_array_equal(fair.problem.weights, fair_weights(UNEVEN, 1.0, method, **options))


def test_both_designs_honour_every_limit():
    listeners = np.random.default_rng(1).normal(size=(2, 16))
    wide = replace(UNEVEN, angle_uncertainty_deg=2, eavesdropper_channels=listeners, antenna_power_mw=9.0)
    wide = replace(wide, channel_error_variance=1e-3, min_rate_bits=0.1).select([0, 1])
    fair = solve_fair(wide, 1.0, "null_steering")
    inverse = 1 / solve(replace(wide, power_sharing="per_user"), "null_steering").sinr
    np.testing.assert_allclose(fair.problem.weights, inverse / inverse.sum(1, keepdims=True))
    assert fair.feasible.all()
    assert verdict(fair.problem.instance(1), fair.beams[1], fair.artificial_noise[1]).feasible


def test_the_path_holds_the_weights_of_each_tradeoff():
    path = fair_path(UNEVEN, "null_steering")
    assert path.weights.shape == (11, 6, 4)
    np.testing.assert_allclose(path.weighted_fairness[0], 1)
    for index in (0, 3, 10):
        np.testing.assert_allclose(path.weights[index], fair_weights(UNEVEN, path.tradeoffs[index], "null_steering"))


def test_weights_take_the_kind_and_axes_of_the_channels():
    one = replace(UNEVEN, channels=torch.from_numpy(UNEVEN.channels[0]), target_angles_deg=[10.0])
    weights = fair_weights(one, 0.5, "null_steering")
    assert isinstance(weights, torch.Tensor)
    assert weights.shape == (4,)
    assert fair_path(one, "null_steering").weights.shape == (11, 4)


@pytest.mark.parametrize("tradeoff", [-0.1, 2, float("nan"), [0.5, 0.5], "high", None])
def test_a_bad_tradeoff_is_named(tradeoff):
    with pytest.raises((TypeError, ValueError), match=r"^tradeoff: "):
        fair_weights(UNEVEN, tradeoff)


def test_a_bad_term_is_named():
    with pytest.raises(ValueError, match=r"^entropy_weight: "):
        fair_path(UNEVEN, entropy_weight=-1)


def test_a_limit_that_leaves_little_power_does_not_hand_a_starved_user_all_the_weight():
    problem = replace(UNEVEN, antenna_power_mw=0.5)
    assert solve_fair(problem, 1.0).fairness.mean() > solve(problem).fairness.mean() + 0.05
