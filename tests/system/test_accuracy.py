from dataclasses import replace

import numpy as np
import pytest
import torch
from geometries import gaussian

from unfolded_isac import Problem, assess, line_array, panel_array, ring_array, sensing_accuracy

RADAR = {"echo_gain": 1e-2, "snapshots": 64, "noise_power_mw": 0.5}


def design_for(azimuths, positions=None, count=2, antennas=8, **fields):
    rng, antennas = np.random.default_rng(0), antennas if positions is None else len(positions)
    problem = Problem(gaussian(rng, count, 2, antennas), azimuths, 1.0, antenna_positions=positions, **fields)
    return assess(problem, gaussian(rng, count, antennas, 2), gaussian(rng, count, antennas))


def rows(positions, azimuths, elevations):
    unit = np.c_[np.cos(elevations) * np.cos(azimuths), np.cos(elevations) * np.sin(azimuths), np.sin(elevations)]
    return np.exp(2j * np.pi * unit @ positions.T)


def by_differences(positions, azimuths_deg, elevations_deg, gains, sent):
    def echo(unknowns):
        azimuths, real, imaginary = np.split(unknowns, 3)
        toward = rows(positions, azimuths, np.deg2rad(elevations_deg))
        return ((toward.T * (real + 1j * imaginary)) @ toward @ sent).ravel()

    true = np.r_[np.deg2rad(azimuths_deg), np.sqrt(gains), 0 * gains]
    jacobian = np.array([(echo(true + step) - echo(true - step)) / 2e-6 for step in 1e-6 * np.eye(len(true))])
    fisher = 2 * RADAR["snapshots"] / RADAR["noise_power_mw"] * (jacobian.conj() @ jacobian.T).real
    return np.rad2deg(np.sqrt(np.linalg.inv(fisher).diagonal()[: len(gains)]))


@pytest.mark.parametrize("covariance", [False, True])
@pytest.mark.parametrize("positions", [None, panel_array(3, 4), ring_array(5) + np.array([1, 2, 3])])
def test_the_bound_is_that_of_a_fisher_matrix_from_finite_differences(positions, covariance):
    azimuths, elevations, gains = [[-40, 10, 18], [5, 60, -3]], [20, -10, 0], np.array([[1e-2, 1e-4, 1], [1, 2, 3]])
    design = design_for(azimuths, positions, target_elevations_deg=elevations, angle_uncertainty_deg=2, target_gain=7)
    noise = design.artificial_noise[..., None]
    if covariance:
        noise = gaussian(np.random.default_rng(1), *noise.shape[:2], 3)
        design = replace(design, noise_covariance=noise @ noise.conj().swapaxes(1, 2))
    found = sensing_accuracy(design, **RADAR | {"echo_gain": gains}).angle_std_deg
    positions = np.outer(np.arange(8), [0, -0.5, 0]) if positions is None else positions
    for i in range(2):
        expected = by_differences(positions, azimuths[i], elevations, gains[i], np.c_[design.beams[i], noise[i]])
        np.testing.assert_allclose(found[i], expected, rtol=1e-6)


def test_a_matched_filter_on_simulated_echoes_detects_as_often_as_stated():
    positions, snapshots, trials, rng = panel_array(2, 2), 4, 40_000, np.random.default_rng(0)
    design = design_for([25.0], positions, target_elevations_deg=[15.0])[0]
    stated = sensing_accuracy(design, 0.008, snapshots, 0.7, false_alarm_rate=0.01).detection_probability[0]
    symbols = np.fft.fft(np.eye(snapshots))[:3]  # orthogonal, so that the snapshots have the design's covariance
    row = rows(positions, *np.deg2rad([25.0, 15.0]))
    template = (row.T @ row @ np.c_[design.beams, design.artificial_noise] @ symbols).ravel()
    noise = 0.7**0.5 * gaussian(rng, trials, len(template))
    echoes = 0.008**0.5 * np.exp(2j * np.pi * rng.random((trials, 1))) * template + noise
    threshold = np.quantile(abs(noise @ template.conj()), 0.99)
    assert 0.2 < stated < 0.8
    assert (abs(echoes @ template.conj()) > threshold).mean() == pytest.approx(stated, abs=0.02)


@pytest.mark.parametrize(
    ("design", "lost"),
    [
        (design_for([90.0, 10.0]), [True, False]),  # endfire
        (design_for([20.0, 20.0, -30.0]), [True, True, False]),
        (design_for([20.0, 160.0], line_array(6)), [True, True]),  # mirror images
        (design_for([20.0], antennas=1), [True]),
        (design_for([20.0], panel_array(6, 1) + np.array([0, 3, 0])), [True]),  # a vertical line
        (design_for([20.0, 0.0], ring_array(6), target_elevations_deg=[90.0, 0.0]), [True, False]),  # overhead
        (assess(Problem(np.ones((1, 1, 2)), [0.0, 30.0], 1.0), np.array([[[1.0], [-1.0]]])), [True, False]),  # a null
        (design_for([]), []),
    ],
)
def test_an_angle_that_cannot_be_estimated_is_infinite_and_spares_the_others(design, lost):
    found = sensing_accuracy(design, **RADAR)
    assert not np.isnan([found.angle_std_deg, found.detection_probability]).any()
    assert np.isinf(found.angle_std_deg[0]).tolist() == lost


@pytest.mark.filterwarnings("error")
def test_detection_runs_from_the_false_alarm_rate_to_certainty():
    design = design_for([10.0])
    silent = sensing_accuracy(assess(design.problem, 0 * design.beams), **RADAR, false_alarm_rate=1e-3)
    assert np.isinf(silent.angle_std_deg).all()
    np.testing.assert_allclose(silent.detection_probability, 1e-3)
    for gain, expected in ((1e-300, 1e-6), (1e-30, 1e-6), (1e307, 1)):
        np.testing.assert_allclose(sensing_accuracy(design, gain, 64, 1.0).detection_probability, expected)


def test_results_are_of_the_designs_kind():
    design = design_for([10.0, 40.0])
    expected = sensing_accuracy(design, **RADAR).angle_std_deg
    np.testing.assert_allclose(sensing_accuracy(design[1], **RADAR).angle_std_deg, expected[1])
    problem = replace(design.problem, channels=torch.tensor(design.problem.channels, requires_grad=True))
    tracked = assess(problem, torch.tensor(design.beams, requires_grad=True), design.artificial_noise)
    torch.testing.assert_close(sensing_accuracy(tracked, **RADAR).angle_std_deg, torch.tensor(expected))
    assert sensing_accuracy(design[:0], **RADAR).detection_probability.shape == (0, 2)


@pytest.mark.parametrize(
    ("name", "value"),
    [("echo_gain", -1), ("echo_gain", [1, 2, 3]), ("snapshots", 0), ("noise_power_mw", 0), ("false_alarm_rate", 1)],
)
def test_a_bad_argument_is_named(name, value):
    with pytest.raises(ValueError, match=f"^{name}: "):
        sensing_accuracy(design_for([10.0]), **RADAR | {name: value})
