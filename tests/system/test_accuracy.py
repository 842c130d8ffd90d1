from dataclasses import replace

import numpy as np
import pytest
import torch
from geometries import PANELS, gaussian, wide_problem
from statement import angle_std_deg, line_of_sight, port_rows

from unfolded_isac import AccuracyLimit, Problem, assess, line_array, panel_array, ring_array, sensing_accuracy
from unfolded_isac.system import accuracy

RADAR = {"echo_gain": 1e-2, "snapshots": 64, "noise_power_mw": 0.5}


def design_for(azimuths, positions=None, count=2, antennas=8, **fields):
    rng, antennas = np.random.default_rng(0), antennas if positions is None else len(positions)
    problem = Problem(gaussian(rng, count, 2, antennas), azimuths, 1.0, antenna_positions=positions, **fields)
    return assess(problem, gaussian(rng, count, antennas, 2), gaussian(rng, count, antennas))


def margin_of(design, most, **echo):
    limited = replace(design.problem, limits=[AccuracyLimit(most, **echo)])
    return assess(limited, design.beams, design.artificial_noise).margins["accuracy"]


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
    if lost:  # and no echo is strong enough to meet a limit on it
        assert (margin_of(design, 1.0, **RADAR | {"echo_gain": 1e30}) < -1e6).all()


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
    [
        ("echo_gain", -1),
        ("echo_gain", [1, 2, 3]),
        ("snapshots", 0),
        ("noise_power_mw", 0),
        ("false_alarm_rate", 1),
        ("false_alarm_rate", torch.tensor(0.1, requires_grad=True)),
        ("elevation_known", "no"),
        ("receive_positions", np.ones((4, 2))),
        ("receive_positions", np.ones((3, 4, 3))),
    ],
)
def test_a_bad_argument_is_named(name, value):
    with pytest.raises(ValueError, match=f"^{name}: "):
        sensing_accuracy(design_for([10.0]), **RADAR | {name: value})


@pytest.mark.parametrize("elevation_known", [True, False])
@pytest.mark.parametrize("receivers", [None, ring_array(5)[:, ::-1] + 3], ids=["own", "separate"])
@pytest.mark.parametrize("features", [(), *zip(PANELS), (*PANELS, "user_antennas")], ids="+".join)
def test_any_array_has_the_bound_of_finite_differences_and_so_has_the_limit(features, receivers, elevation_known):
    rng = np.random.default_rng(0)
    fields = {"antenna_positions": panel_array(4, 6 if "feed" in features else 3), "target_elevations_deg": [-12, 25]}
    problem = wide_problem(0, "colluding", *features, count=2, **fields)
    beams, noise = gaussian(rng, 2, 12, 2), gaussian(rng, 2, 12, 3)
    design, echo = assess(problem, beams, noise), {"receive_positions": receivers, "elevation_known": elevation_known}
    found, one, sent = sensing_accuracy(design, **RADAR, **echo), problem.select([1]), np.c_[beams[1], noise[1]]
    expected = angle_std_deg(one, sent, **RADAR, **echo)
    np.testing.assert_allclose(found.angle_std_deg[1], expected, rtol=1e-6)
    assert margin_of(design, 0.1, **RADAR, **echo)[1] == pytest.approx(1 - expected.max() / 0.1, abs=1e-5)

    where = one.target_angles_deg[0, 0], -12, 12.0 if "near" in features else None
    [out] = port_rows(one, *where)
    heard = out.T @ out @ sent if receivers is None else np.multiply.outer(line_of_sight(receivers, *where), out @ sent)
    assert found.echo_snr[1, 0] == pytest.approx(64 * 1e-2 * np.linalg.norm(heard) ** 2 / 0.5)


def test_a_line_cannot_tell_an_azimuth_from_an_unknown_elevation():
    design = design_for([20.0], target_elevations_deg=[15.0])
    assert np.isinf(sensing_accuracy(design, **RADAR, elevation_known=False).angle_std_deg).all()
    assert (margin_of(design, 1.0, **RADAR | {"echo_gain": 1e30}, elevation_known=False) < -1e6).all()


@pytest.mark.parametrize("apart_deg", [4, 0.3, 0.03, 0.01])
def test_close_targets_have_the_bound_of_exact_arithmetic(apart_deg):
    """In double precision, the Fisher matrix of the closest pair has no correct digit in its least eigenvalue."""
    mp = pytest.importorskip("mpmath").mp  # which PyTorch brings, through SymPy
    design = design_for([10.0, 10.0 + apart_deg], antennas=4)[0]
    with mp.workdps(60):
        sent = mp.matrix(np.c_[design.beams, design.artificial_noise].tolist())

        def echo(degrees):
            row = mp.matrix([[mp.expjpi(-index * mp.sin(mp.radians(degrees))) for index in range(4)]])
            return np.array((row.T * row * sent).tolist()).ravel()

        angles, step = [mp.mpf(each) for each in design.problem.tables["target_angles_deg"][0]], mp.mpf(10) ** -20
        slopes = [(echo(each + step) - echo(each - step)) / (2 * step) for each in angles]
        slopes += [phase * echo(each) for each in angles for phase in (1, 1j)]
        fisher = mp.matrix([[2 * mp.re(mp.fdot(a, b, conjugate=True)) for b in slopes] for a in slopes])
        expected = np.array([float(mp.sqrt((fisher**-1)[target, target])) for target in range(2)])
    np.testing.assert_allclose(sensing_accuracy(design, 1.0, 1, 1.0).angle_std_deg, expected, rtol=1e-4)
    assert margin_of(design, expected, echo_gain=1.0, snapshots=1, noise_power_mw=1.0) == pytest.approx(0, abs=1e-4)


def test_every_result_has_its_gradient_by_everything_that_it_depends_on():
    rng = np.random.default_rng(0)
    fields = {
        "antenna_positions": panel_array(2, 3),
        "target_angles_deg": [[-20.0, 15], [30, 5]],
        "target_elevations_deg": [-12.0, 25],
        "target_distances": 9.0,
        "element_slants_deg": rng.uniform(-90, 90, 6),
        "element_feed": gaussian(rng, 6, 4),
    }
    columns = {"beams": gaussian(rng, 2, 4, 2), "artificial_noise": gaussian(rng, 2, 4, 2)}
    echo = {"echo_gain": [4e-3, 6e-3], "noise_power_mw": [0.5, 0.7], "receive_positions": ring_array(4)[:, ::-1]}
    values, channels = fields | columns | echo, gaussian(rng, 2, 2, 4)

    def results(name, value):
        given = values | {name: value}
        problem = Problem(channels, noise_power_mw=1.0, element_pattern="tr38901", **{x: given[x] for x in fields})
        design = assess(problem, *(given[x] for x in columns))
        found = sensing_accuracy(design, snapshots=1, elevation_known=False, **{x: given[x] for x in echo})
        return torch.stack([torch.as_tensor(each) for each in vars(found).values()]).sum((1, 2))

    for name, value in values.items():
        value = torch.tensor(np.array(value), requires_grad=True)
        direction = torch.tensor(rng.standard_normal(value.shape)) * value.detach().abs().max()
        direction = direction * (1 + 2j) if value.is_complex() else direction
        with torch.no_grad():
            expected = (results(name, value + 1e-6 * direction) - results(name, value - 1e-6 * direction)) / 2e-6
        gradients = [torch.autograd.grad(each, value, retain_graph=True)[0] for each in results(name, value)]
        found = torch.stack([(gradient.conj() * direction).real.sum() for gradient in gradients])
        assert name == "receive_positions" or expected.abs().min() > 1e-3  # which moves only the bound
        torch.testing.assert_close(found, expected, rtol=1e-5, atol=1e-7, msg=name)


def test_an_infinite_bound_leaves_the_gradient_of_the_others_finite():
    design = design_for([20.0, 20.0, -30.0])
    beams = torch.tensor(design.beams, requires_grad=True)
    sensing_accuracy(assess(design.problem, beams), **RADAR).angle_std_deg[:, 2].sum().backward()
    assert beams.grad.isfinite().all()
    assert beams.grad.abs().max() > 0


def test_instances_that_are_taken_one_at_a_time_have_the_same_results(monkeypatch):
    design = design_for([[10.0, 40.0], [0, 20], [5, 50]], count=3)
    echo = RADAR | {"receive_positions": np.random.default_rng(0).uniform(-1, 1, (3, 5, 3))}
    together = sensing_accuracy(design, **echo)
    monkeypatch.setattr(accuracy, "ENTRIES", 1)
    np.testing.assert_allclose(sensing_accuracy(design, **echo).angle_std_deg, together.angle_std_deg, rtol=1e-12)
