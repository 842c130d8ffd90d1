"""The networks and the iteration beyond the paper, against closed forms and the problem's own statement."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.linalg
from geometries import gaussian
from statement import verdict

from unfolded_isac import PowerLimit, Problem, panel_array, solve
from unfolded_isac.baselines.wmmse import wmmse

RNG = np.random.default_rng(0)
BASE = Problem(np.complex64(gaussian(RNG, 3, 16)), [15.0], 1.0, half_beamwidth_deg=20, power_sharing="pooled")
CHANGES = {
    "sector": {"angle_uncertainty_deg": 4},
    "box": {
        "antenna_positions": panel_array(2, 8),
        "target_elevations_deg": [20.0],
        "angle_uncertainty_deg": 3,
        "elevation_uncertainty_deg": 3,
    },
    "eavesdroppers": {"eavesdropper_channels": gaussian(RNG, 2, 16)},
    "antennas": {"antenna_power_mw": 4.0},
    "rate floor": {"min_rate_bits": [7, 0, 0], "min_fairness": 0, "weights": [0.01, 1, 1]},
    "mask": {"max_sidelobe_db": 15},
    "protected": {"limits": [PowerLimit("telescope", gaussian(RNG, 1, 16), at_most_mw=1e-2)]},
    "charged": {"limits": [PowerLimit("charger", gaussian(RNG, 1, 16), at_least_mw=300)]},
}


@pytest.mark.parametrize("change", CHANGES)
def test_each_method_meets_a_limit_that_binds_and_auto_matches_slsqp(change):
    problem = replace(BASE, **CHANGES[change])
    unaware = solve(replace(BASE, weights=problem.weights, min_fairness=problem.min_fairness))
    assert not verdict(problem, unaware.beams, unaware.artificial_noise).feasible
    best = solve(problem, "slsqp").score
    for method, share in (("auto", 0.99), ("preconditioned", 0.95), ("unfolded", 0.9), ("iterative", 0.5)):
        design = solve(problem, method, **{"iterations": 100} if method == "iterative" else {})
        found = verdict(problem, design.beams, design.artificial_noise)
        assert design.method != "slsqp"
        assert found.feasible, method
        assert design.score == pytest.approx(found.secrecy, rel=1e-3)
        assert design.score > share * best, method


@pytest.mark.parametrize("noise", [100.0, 10.0, 1.0, 0.1])
def test_one_user_and_one_eavesdropper_get_the_secrecy_capacity(noise):
    h, g = gaussian(np.random.default_rng(1), 2, 32, 1, 4)
    problem = Problem(h, [], noise, eavesdropper_channels=g, max_leakage_bits=None, power_sharing="pooled")
    pencils = np.eye(4) + 100 / noise * np.stack([h, g], 1).conj().swapaxes(2, 3) * np.stack([h, g], 1)
    capacity = np.log2([scipy.linalg.eigvalsh(*pencil)[-1] for pencil in pencils])
    score = solve(problem).score
    assert (score <= capacity * (1 + 1e-9)).all()
    assert (score >= 0.995 * capacity).all()


def test_a_limit_of_ones_own_on_the_identity_is_the_antenna_limit():
    problem = replace(BASE, channels=np.complex64(gaussian(np.random.default_rng(2), 16, 4, 16)))
    built_in = solve(replace(problem, antenna_power_mw=4.0))
    own = solve(replace(problem, limits=[PowerLimit("amplifiers", np.eye(16), at_most_mw=4.0)]))
    np.testing.assert_allclose(own.score, built_in.score, rtol=1e-5)
    np.testing.assert_allclose(own.margins["amplifiers"], built_in.margins["antenna_power"], atol=1e-5)


def test_designing_for_channel_error_beats_ignoring_it():
    problem = replace(BASE, noise_power_mw=0.1, channel_error_variance=0.1)
    unaware = solve(replace(problem, channel_error_variance=0))
    honest = verdict(problem, unaware.beams, unaware.artificial_noise).secrecy
    assert honest < solve(problem).score < 0.7 * unaware.score


def test_as_many_users_as_antennas_get_the_sum_rate_of_wmmse():
    channels = gaussian(np.random.default_rng(3), 128, 4, 4)
    problem = Problem(channels, [], 1.0, total_power_mw=10, power_sharing="pooled", min_fairness=0)
    theirs = wmmse(problem.batch(), 200).beams.numpy()
    rival = sum(verdict(problem.instance(i), theirs[i], np.zeros(4)).secrecy for i in range(128))
    assert solve(problem).score.sum() >= rival


def test_instances_that_take_different_samples_do_not_change_each_other():
    problem = replace(BASE, channels=np.stack([BASE.channels] * 3), angle_uncertainty_deg=[[0.0], [9.0], [2.0]])
    together = solve(problem)
    for row in range(3):
        np.testing.assert_array_equal(together.beams[row], solve(problem.instance(row)).beams)
