from dataclasses import replace

import numpy as np
import pytest
import statement
import torch
from geometries import gaussian, wide_problem
from scipy.stats import norm

from unfolded_isac import Problem, assess, panel_array, ring_array, sensing_accuracy, solve
from unfolded_isac.system.link import estimate_angles, simulate_link
from unfolded_isac.system.metrics import measure
from unfolded_isac.system.simulation.scenario import Scenario


@pytest.fixture(scope="module")
def design():
    problem = Scenario(targets=2, snr_db=10).draw(np.random.default_rng(0), 2)
    noise = np.array([[5.0, 10, 20, 10]])
    return solve(replace(problem, target_gain=[1.0, 0.5], noise_power_mw=noise, max_leakage_bits=1.0), "slsqp")


@pytest.mark.parametrize("covariance", [False, True])
def test_measured_sinrs_agree_with_the_formulas(design, covariance):
    """With beams that interfere and leak, and noise that reaches the users, so that every term counts."""
    rng = np.random.default_rng(1)
    beams = design.beams + 0.2 * rng.standard_normal(design.beams.shape)
    factor = 0.3 * rng.standard_normal((2, 16, 3 if covariance else 1)) + design.artificial_noise[..., None]
    held = factor @ factor.conj().swapaxes(1, 2) if covariance else None
    rough = replace(design, beams=beams, artificial_noise=factor[..., 0], noise_covariance=held)
    expected = measure(design.problem.batch(), torch.from_numpy(beams), torch.from_numpy(factor))
    link = simulate_link(rough, 1, symbols=100_000, order=8)
    np.testing.assert_allclose(link.users.sinr, expected.sinr[1], rtol=0.02)
    np.testing.assert_allclose(np.log2(1 + link.eavesdroppers.sinr.max(0)), expected.leakage[1], rtol=0.02, atol=5e-3)


def test_the_error_rate_of_one_user_is_that_of_qpsk_in_gaussian_noise():
    alone = solve(Problem(np.array([[1j, 0.0]]), [], noise_power_mw=30.0), "null_steering")
    link, per_bit = simulate_link(alone, symbols=100_000), norm.sf(3**0.5)
    assert link.users.symbol_error_rate[0] == pytest.approx(2 * per_bit - per_bit**2, rel=0.04)
    assert link.eavesdroppers.constellation.shape == (0, 1, 100_000)
    assert estimate_angles(alone).angles_deg.shape == (0,)


def test_users_decode_and_eavesdroppers_all_but_guess():
    link = simulate_link(solve(Scenario().draw(np.random.default_rng(0), 1), "null_steering"))
    assert (link.users.symbol_error_rate == 0).all()
    assert (link.eavesdroppers.symbol_error_rate > 0.6).all()
    assert abs(link.users.constellation - link.symbols).mean() < 0.15


def test_echoes_give_the_angles_and_noise_blurs_them(design):
    angles = np.sort(design.problem.target_angles_deg[1])
    exact, usual, noisy = (estimate_angles(design, 1, echo_noise_power_mw=noise) for noise in (0.0, None, 500.0))
    np.testing.assert_allclose(exact.angles_deg, angles, atol=2e-3)
    assert abs(usual.angles_deg - angles).max() < min(0.2, abs(noisy.angles_deg - angles).max())
    assert abs(usual.grid_deg[usual.spectrum.argmax()] - angles).min() < 1


def rough(positions, azimuths, **fields):
    """Random beams on any geometry."""
    rng = np.random.default_rng(0)
    channels, listeners, sent = rng.standard_normal((3, 3, len(positions), 2)).view(complex)[..., 0]
    problem = Problem(channels[:2], azimuths, 1.0, antenna_positions=positions, eavesdropper_channels=listeners)
    return assess(replace(problem, **fields), sent[:2].T, sent[2])


def test_the_link_has_the_geometry_the_eavesdroppers_and_the_channel_error():
    design = rough(ring_array(6), [140.0], target_elevations_deg=[25.0], channel_error_variance=0.5, target_gain=0.3)
    link, columns = simulate_link(design, symbols=100_000), np.c_[design.beams, design.artificial_noise]
    np.testing.assert_allclose(link.users.sinr, design.sinr, rtol=0.05)
    heard = abs(design.problem.eavesdropper_channels @ columns) ** 2
    np.testing.assert_allclose(link.eavesdroppers.sinr[1:], heard[:, :2] / (heard[:, 2:] + 1), rtol=0.05, atol=2e-3)
    target = assess(replace(design.problem, eavesdropper_channels=None), design.beams, design.artificial_noise)
    np.testing.assert_allclose(np.log2(1 + link.eavesdroppers.sinr[0]), target.leakage, rtol=0.05)


@pytest.mark.parametrize(
    ("positions", "azimuths"),
    [
        (ring_array(12), [179.99, -60.0]),
        (panel_array(3, 6), [150.0, -20.0]),
        (panel_array(3, 6)[:, [1, 0, 2]], [-70.0]),
    ],
)
def test_echoes_give_the_azimuths_on_any_geometry(positions, azimuths):
    design = rough(positions, azimuths, target_elevations_deg=[30.0, -10.0][: len(azimuths)])
    echo = estimate_angles(design, symbols=50, echo_noise_power_mw=0.0)
    np.testing.assert_allclose(echo.angles_deg, np.sort(azimuths), atol=1e-3)
    assert abs(echo.errors_deg).max() < 1e-3


def test_the_estimate_attains_the_bound_of_its_echo():
    design = rough(panel_array(2, 4), [25.0], target_elevations_deg=[20.0], target_gain=0.1)
    echoes = [estimate_angles(design, symbols=200, seed=seed) for seed in range(150)]
    assert np.std([echo.errors_deg / echo.angle_std_deg for echo in echoes]) == pytest.approx(1, abs=0.15)
    bound = sensing_accuracy(design, echo_gain=0.1**2, snapshots=200, noise_power_mw=1.0).angle_std_deg
    assert np.mean([echo.angle_std_deg for echo in echoes]) == pytest.approx(bound[0], rel=0.02)


def rough_and_wide(*features, **fields):
    """Random beams, two noise beams and any combiners, so that no receiver has it easy."""
    problem, rng = wide_problem(3, *features, **fields), np.random.default_rng(0)
    combiners = gaussian(rng, 1, 2, 2) if problem.user_antennas else None
    return assess(problem, gaussian(rng, 1, 12, 2), 0.5 * gaussian(rng, 1, 12, 2), combiners)


@pytest.mark.parametrize(
    ("features", "listeners"),
    [
        (("user_antennas", "channel_error", "listeners"), 2),
        (("streams", "slants", "pattern", "feed", "near"), 1),
        (("colluding", "listeners", "slants"), 1),
    ],
)
def test_receivers_that_combine_their_antennas_measure_the_designs_rates(features, listeners):
    design = rough_and_wide(*features)
    link = simulate_link(design, symbols=60_000)
    assert link.eavesdroppers.sinr.shape == (listeners, 2)
    rates, leakage = (np.log2(1 + sinr) for sinr in (link.users.sinr, link.eavesdroppers.sinr.max(0)))
    np.testing.assert_allclose(rates, design.rate[0], atol=0.03)
    np.testing.assert_allclose(leakage, design.leakage[0], atol=0.03)


def test_a_second_antenna_cancels_one_noise_beam_and_decodes():
    """Each antenna alone is drowned in the noise beam, and their difference is free of it."""
    both = np.array([[[[0, 1, 1], [0, 0, 1]]]])
    problem = Problem(np.array([[[1.0, 1, 0]]]), [], 0.01, eavesdropper_channels=both)
    beams, noise = np.array([[[0.0], [1], [0]]]), np.array([[0.0, 0, 9]])
    together = simulate_link(assess(problem, beams, noise))
    apart = simulate_link(assess(replace(problem, eavesdropper_channels=both[0]), beams, noise))
    assert together.eavesdroppers.symbol_error_rate.max() == 0
    assert apart.eavesdroppers.symbol_error_rate.min() > 0.6


@pytest.mark.parametrize(
    "receiver",
    [{}, {"receive_positions": panel_array(2, 3)}, {"elevation_known": False}],
    ids=["same array", "own array", "unknown elevation"],
)
def test_the_echo_of_a_real_panel_gives_the_azimuth_and_has_the_stated_bound(receiver):
    design = rough_and_wide("slants", "pattern", "feed", "near", "unknown_elevation", target_gain=0.02)
    assert abs(estimate_angles(design, symbols=20, echo_noise_power_mw=0.0, **receiver).errors_deg[0]) < 1e-3
    sent = np.c_[design.beams[0], design.artificial_noise[0]]
    bound = statement.angle_std_deg(design.problem, sent, 0.02**2, 4000, 1.0, **receiver)
    assert estimate_angles(design, symbols=4000, **receiver).angle_std_deg == pytest.approx(bound, rel=0.03)


def test_the_estimate_attains_its_bound_on_a_cross_polarised_panel():
    design = rough_and_wide("slants", "pattern", target_gain=0.1)
    echoes = [estimate_angles(design, symbols=100, seed=seed) for seed in range(60)]
    assert np.std([echo.errors_deg / echo.angle_std_deg for echo in echoes]) == pytest.approx(1, abs=0.25)


def test_bad_arguments_are_named(design):
    for name, value in (("instance", 2), ("symbols", 0), ("order", 1)):
        with pytest.raises(ValueError, match=f"^{name}: "):
            simulate_link(design, **{name: value})
    with pytest.raises(ValueError, match=r"^echo_noise_power_mw: "):
        estimate_angles(design, echo_noise_power_mw=-1)
