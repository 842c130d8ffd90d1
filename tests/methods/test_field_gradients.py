"""Every real or complex field gets its gradient, held to central differences in double precision."""

from dataclasses import fields, replace
from functools import cache

import numpy as np
import pytest
import torch
from geometries import gaussian

from unfolded_isac import AccuracyLimit, Beamformer, PowerLimit, Problem, assess, compare, line_array, solve
from unfolded_isac.methods import measured

RNG = np.random.default_rng(3)
B, K, N, M = 2, 2, 8, 12
PAPER = {
    "channels": gaussian(RNG, B, K, N),
    "target_angles_deg": [[-25.0, 30.0], [-35.0, 20.0]],
    "noise_power_mw": [[1.0, 1.3]],
    "target_noise_power_mw": 0.8,
    "target_gain": [1.0, 1.4],
    "total_power_mw": [100.0, 120.0],
    "user_power_mw": [35.0, 42.0],
    "max_leakage_bits": [0.1, 0.15],
    "min_sensing_power_mw": [2.0, 2.5],
    "half_beamwidth_deg": 17.0,
    "min_fairness": 0.97,
    "weights": [0.4, 0.7],
    "antenna_spacing": 0.47,
}
PLAIN = {"channels": PAPER["channels"], "target_angles_deg": [25.0], "noise_power_mw": 1.0, "half_beamwidth_deg": 22.0}
# Each case is the fields that stay fixed, and those that are differentiated. A limit's are named "limit.field".
CASES = {
    "paper": ({}, PAPER),
    "limits": (
        PLAIN,
        {
            "antenna_positions": line_array(N) + 0.1 * RNG.standard_normal((N, 3)),
            "target_elevations_deg": [8.0],
            "eavesdropper_channels": 0.3 * gaussian(RNG, B, 1, N),
            "channel_error_variance": [[0.01, 0.02]],
            "antenna_power_mw": RNG.uniform(12, 16, N),
            "min_rate_bits": [3.0, 4.0],
            "PowerLimit.rows": gaussian(RNG, B, 1, N),
            "PowerLimit.at_most_mw": [[9.0], [8.0]],
        },
    ),
    "floor": (PLAIN | {"PowerLimit.rows": gaussian(np.random.default_rng(0), 1, N)}, {"PowerLimit.at_least_mw": 90.0}),
    "sector": (
        PLAIN | {"antenna_positions": line_array(N) + 0.1 * RNG.standard_normal((N, 3))},
        {"target_angles_deg": [25.0], "angle_uncertainty_deg": 2.0, "elevation_uncertainty_deg": 1.5},
    ),
    "mask": (PLAIN, {"max_sidelobe_db": 13.0, "target_angles_deg": [25.0], "half_beamwidth_deg": 22.0}),
    "panel": (
        PLAIN | {"element_pattern": "tr38901", "antenna_positions": line_array(M)},
        {
            "channels": gaussian(RNG, B, K, 2, N),
            "eavesdropper_channels": 0.3 * gaussian(RNG, 1, 1, 2, N),
            "element_slants_deg": np.resize([40.0, -47.0], M),
            "element_feed": gaussian(RNG, M, N) / M**0.5,
            "target_distances": 40.0,
        },
    ),
    "colluding": (
        PLAIN | {"colluding": True},
        {"target_angles_deg": [-20.0, 35.0], "target_gain": [1.0, 1.5], "antenna_spacing": 0.47},
    ),
    "accuracy": (
        PLAIN,
        {
            "target_angles_deg": [25.0],
            "AccuracyLimit.max_angle_std_deg": 0.05,
            "AccuracyLimit.echo_gain": 0.1,
            "AccuracyLimit.noise_power_mw": 0.5,
            "AccuracyLimit.receive_positions": line_array(6) + 0.05 * RNG.standard_normal((6, 3)),
        },
    ),
}
NOT_CONTINUOUS = {"power_sharing", "limits", "colluding", "noise_beams", "element_pattern", "objective"}
NOT_CONTINUOUS |= {"PowerLimit.name", "AccuracyLimit.snapshots", "AccuracyLimit.elevation_known"}
STEP = 1e-6


def build(values):
    def of(kind):
        return {name.partition(".")[2]: value for name, value in values.items() if name.startswith(f"{kind}.")}

    limits = [PowerLimit("own", **of("PowerLimit"))] if of("PowerLimit") else []
    limits += [AccuracyLimit(snapshots=64, **of("AccuracyLimit"))] if of("AccuracyLimit") else []
    return Problem(**{name: value for name, value in values.items() if "." not in name}, limits=limits)


def loss(design):
    """Reads every result that is smooth, each with a weight of its own."""
    parts = [design.rate, design.leakage, *(design.margins[name] for name in design.margins if name != "null_space")]
    return sum((1 + 0.1 * place) * part.sum() for place, part in enumerate(parts)) + design.score.sum()


def leaves(values):
    return {name: torch.tensor(np.asarray(value), requires_grad=True) for name, value in values.items()}


def design_of(way, case, values, **options):
    problem = build(CASES[case][0] | values)
    if way != "assess":
        return solve(problem, way, backend="torch", **options)
    rng = np.random.default_rng(0)
    return assess(problem, gaussian(rng, B, N, K), gaussian(rng, B, N, 2))


@cache
def gradients(way, case):
    tensors = leaves(CASES[case][1])
    loss(design_of(way, case, tensors, differentiable=True)).backward()
    return {name: tensor.grad for name, tensor in tensors.items()}


def test_no_field_is_left_out_of_these_tests():
    names = {each.name for each in fields(Problem)}
    names |= {f"{kind.__name__}.{each.name}" for kind in (PowerLimit, AccuracyLimit) for each in fields(kind)}
    assert names - NOT_CONTINUOUS == {name for _, varied in CASES.values() for name in varied}


@pytest.mark.parametrize("way", ["assess", "unfolded"])
@pytest.mark.parametrize(("case", "name"), [(case, name) for case, (_, varied) in CASES.items() for name in varied])
def test_the_gradient_is_the_slope(way, case, name):
    varied, rng = CASES[case][1], np.random.default_rng(1)
    value = np.asarray(varied[name])
    direction = gaussian(rng, *value.shape) if value.dtype.kind == "c" else rng.uniform(0.5, 1.5, value.shape)
    direction = direction * abs(value).max()
    ahead, behind = (loss(design_of(way, case, varied | {name: value + step * direction})) for step in (STEP, -STEP))
    slope = (ahead - behind) / (2 * STEP)
    gradient = gradients(way, case)[name]
    assert abs(slope) > 1e-4 or (way, name) == ("assess", "weights")  # these beams are infeasible, and score 0
    assert (gradient.numpy().conj() * direction).real.sum() == pytest.approx(slope, rel=1e-3, abs=1e-7)


@pytest.mark.parametrize(("case", "name"), [("paper", "antenna_spacing"), ("sector", "angle_uncertainty_deg")])
def test_autos_gradient_is_the_slope_of_the_layers_that_it_ran(case, name):
    test_the_gradient_is_the_slope("auto", case, name)


def test_gradients_pass_through_pieces_and_selections(monkeypatch, forget_prepared):
    fixed, varied = CASES["limits"]
    whole = gradients("unfolded", "limits")
    monkeypatch.setattr(measured, "CHUNK_ENTRIES", 1)
    forget_prepared()
    for parts in (lambda problem: [problem], lambda problem: [problem.instance(0), problem.select([False, True])]):
        tensors = leaves(varied)
        problems = [replace(part) for part in parts(build(fixed | tensors))]
        sum(loss(solve(problem, "unfolded", differentiable=True)) for problem in problems).backward()
        for name, tensor in tensors.items():
            np.testing.assert_allclose(tensor.grad, whole[name], rtol=1e-6, atol=1e-9, err_msg=name)


def test_a_tensor_that_an_optimiser_changes_in_place_is_read_again():
    angles, most = torch.tensor([25.0], requires_grad=True), torch.tensor(5.0, requires_grad=True)
    rows = CASES["limits"][1]["PowerLimit.rows"]
    problem = Problem(PAPER["channels"], angles, 1.0, limits=[PowerLimit("own", rows, most)])
    beamformer = Beamformer(problem, "unfolded", backend="torch")
    with torch.no_grad():
        angles += 10
        most /= 10
        fresh = Problem(PAPER["channels"], [35.0], 1.0, limits=[PowerLimit("own", rows, 0.5)])
        for design in (solve(problem, "unfolded", backend="torch"), beamformer()):
            np.testing.assert_array_equal(design.beams, solve(fresh, "unfolded", backend="torch").beams)


def test_a_gradient_that_cannot_be_given_is_an_error_by_name():
    angle = torch.tensor(25.0, requires_grad=True)
    with pytest.raises(TypeError, match=r"^target_angles_deg: a list cannot pass gradients on"):
        Problem(PAPER["channels"], [angle], 1.0)
    with pytest.raises(ValueError, match=r"^target_angles_deg: requires a gradient, which method='slsqp'"):
        Beamformer(Problem(PAPER["channels"], angle, 1.0), "slsqp")()
    point = Problem(PAPER["channels"], [25.0], 1.0, angle_uncertainty_deg=torch.zeros(1, requires_grad=True))
    with pytest.raises(ValueError, match=r"^angle_uncertainty_deg: has no gradient at 0"):
        solve(point, differentiable=True)


@pytest.mark.parametrize("name", ["azimuths_deg", "elevations_deg", "distances", "target_distances"])
def test_a_pattern_has_its_gradient_by_where_it_is_taken(name):
    def power(value):
        where = {"azimuths_deg": 10.0, "elevations_deg": 15.0, "target_distances": 9.0, name: value}
        problem = Problem(PAPER["channels"], [25.0], 1.0, target_distances=where.pop("target_distances"))
        return assess(problem, PAPER["channels"].conj().swapaxes(1, 2)).pattern(**where).sum()

    value = torch.tensor(12.0, dtype=torch.float64, requires_grad=True)
    power(value).backward()
    assert value.grad.item() == pytest.approx((power(12.0 + 1e-5) - power(12.0 - 1e-5)) / 2e-5, rel=1e-5)


def test_minibatches_and_comparisons_follow_an_optimiser_and_a_finished_design_does_not():
    angles = torch.tensor([[25.0], [30.0]], requires_grad=True)
    problem = Problem(PAPER["channels"], angles, 1.0)
    earlier = solve(problem, "null_steering")
    with torch.no_grad():
        angles -= 60
    expected = solve(Problem(PAPER["channels"], [[-35.0], [-30.0]], 1.0), "null_steering")
    np.testing.assert_allclose(solve(problem.select([1]), "null_steering").beams, expected.beams[1:])
    np.testing.assert_allclose(solve(problem.instance(1), "null_steering").beams, expected.beams[1])
    given = []
    compare(problem, {"own": lambda copy: given.append(solve(copy, "null_steering")) or given[0]}, timing=False)
    np.testing.assert_allclose(given[0].beams, expected.beams)
    assert earlier[1].problem.target_angles_deg.item() == earlier[1:].problem.target_angles_deg.item() == 30
