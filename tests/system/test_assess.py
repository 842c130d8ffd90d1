import runpy
from dataclasses import replace

import numpy as np
import pytest
import torch
from geometries import gaussian, random_problem
from statement import pattern, verdict

from unfolded_isac import PowerLimit, Problem, assess, solve
from unfolded_isac.system.simulation.scenario import Scenario

PROBLEM = replace(Scenario(antennas=8, users=3).draw(np.random.default_rng(0), 4), half_beamwidth_deg=[20, 0, 20, 25])


@pytest.fixture(scope="module")
def design():
    return solve(replace(PROBLEM, angle_uncertainty_deg=[[0], [1], [2], [12]]), "null_steering")


@pytest.mark.parametrize("sharing", ["per_user", "pooled"])
@pytest.mark.parametrize("off", [None, "max_leakage_bits", "half_beamwidth_deg"])
def test_every_figure_follows_the_statement_of_the_problem(sharing, off):
    rng = np.random.default_rng(3)
    fields = {
        "power_sharing": sharing,
        "weights": [1, 3],
        "eavesdropper_channels": gaussian(rng, 3, 12),
        "channel_error_variance": [0.01, 0.2],
        "antenna_power_mw": rng.uniform(1, 9, 12),
        "min_rate_bits": [0.5, 2],
        "limits": [PowerLimit("band", gaussian(rng, 2, 12), at_most_mw=[90, 60], at_least_mw=20)],
    }
    problem = random_problem(rng, "cloud", "sector" if off == "half_beamwidth_deg" else "mask", **fields)
    problem = replace(problem, **{off: None} if off else {})
    beams, noise = np.linalg.pinv(problem.channels) * 20 + gaussian(rng, 12, 2) / 4, 3 * gaussian(rng, 12)
    found, expected = assess(problem, beams, noise), verdict(problem, beams, noise)
    np.testing.assert_allclose(found.sinr, expected.sinr)
    np.testing.assert_allclose(found.leakage, expected.leakage, rtol=1e-4)
    np.testing.assert_allclose(found.secrecy_rate, (np.log2(1 + expected.sinr) - expected.leakage).clip(0), atol=1e-4)
    assert found.margins == pytest.approx(expected.margins, rel=1e-4)
    assert (found.method, found.feasible, found.score) == ("given", False, 0)


def test_a_beam_past_the_whole_pool_misses_only_the_total():
    margins = assess(Problem(np.eye(2), [], 1.0, power_sharing="pooled"), np.diag([20, 1])).margins
    assert (margins["user_power"], margins["total_power"]) == pytest.approx((0, -3.01))


def test_an_outside_judge_agrees_on_every_case(shared):
    outside, rng = runpy.run_path(str(shared / "score.py")), np.random.default_rng(0)
    for path in sorted((shared / "cases").glob("*.npz")):
        fields, _ = outside["read_case"](path)
        one, problem = outside["instance"](fields, 0), outside["to_problem"](fields).instance(0)
        _, users, antennas, _ = problem.shape
        rows, combiners = np.reshape(problem.channels, (users, -1, antennas))[:, 0], None
        if problem.user_antennas:
            combiners = gaussian(rng, users, problem.user_antennas)
            rows = np.einsum("kr,krn->kn", combiners.conj(), problem.channels[0])
        beams, noise = 10 * np.linalg.pinv(rows), gaussian(rng, antennas, problem.noise_columns)
        design = assess(problem, beams, noise, combiners)
        score, excess = outside["judge"](one, beams, noise, combiners)
        secrecy, weights = design.secrecy_rate.ravel(), one["weights"]
        own = (secrecy / weights).min() if problem.objective == "max_min" else users * weights @ secrecy
        assert own == pytest.approx(score, abs=1e-3), path.stem
        missed = {name: -margin.item() for name, margin in design.margins.items() if margin < 0}
        assert missed == pytest.approx({name: value for name, value in excess.items() if value > 0}, rel=1e-3)
        powers = abs(outside["toward"](one, np.array([[-35, 12]])) @ np.c_[beams, noise]) ** 2
        assert design.pattern(-35, 12).item() == pytest.approx(powers.sum() / one["target_gain"])


@pytest.mark.parametrize("kind", [np.asarray, torch.tensor])
def test_our_own_beams_get_our_own_metrics(design, kind):
    problem = replace(design.problem, channels=kind(PROBLEM.channels))
    again = assess(problem, design.beams, torch.tensor(design.artificial_noise))
    assert type(again.score) is type(problem.channels)
    assert design.feasible.any()
    for name in ("beams", "rate", "leakage", "fairness", "feasible", "score"):
        np.testing.assert_allclose(getattr(again, name), getattr(design, name), rtol=1e-9)


def test_no_noise_is_silence_and_a_column_of_noise_is_a_vector(design):
    one = design[0]
    assert assess(one.problem, one.beams).score == assess(one.problem, one.beams, np.zeros(8)).score
    assert assess(one.problem, one.beams, one.artificial_noise[:, None]).score == pytest.approx(one.score)


@pytest.mark.parametrize(
    ("beams", "noise", "message"),
    [
        (np.ones((4, 3, 8)), None, r"^beams: expected shape \[B,N,K\] = \[4, 8, 3\].*transposed"),
        (np.ones((8, 3)), None, r"^beams: expected shape"),
        (np.ones((3, 8, 3)), None, r"^beams: expected shape"),
        (None, None, r"^beams: expected numbers"),
        ("W", None, r"^beams: expected numbers"),
        (np.full((4, 8, 3), np.nan), None, r"^beams: NaN or infinity at instance 0"),
        (np.ones((4, 8, 3)), np.ones((4, 7)), r"^artificial_noise: expected shape \[B,N\]"),
        (np.ones((4, 8, 3)), np.full((4, 8), np.inf), r"^artificial_noise: NaN or infinity"),
    ],
)
def test_bad_beams_are_named_in_one_line(beams, noise, message):
    with pytest.raises((TypeError, ValueError), match=message + r"[^\n]*$"):
        assess(PROBLEM, beams, noise)


@pytest.mark.parametrize("pick", [slice(1, 3), slice(None, None, -2), [3, 0], np.array([True, False, True, True])])
def test_picked_instances_keep_their_own_problem(design, pick):
    part = design[pick]
    assert len(part) == len(design.score[pick])
    np.testing.assert_array_equal(part.margins["sensing"], design.margins["sensing"][pick])
    np.testing.assert_allclose(assess(part.problem, part.beams, part.artificial_noise).leakage, design.leakage[pick])


def test_an_index_drops_the_batch_axis(design):
    last = design[-1]
    assert (len(last), last.beams.shape, last.problem.batched) == (1, (8, 3), False)
    assert last.problem.angle_uncertainty_deg == 12
    assert [one.score for one in design] == design.score.tolist()
    assert last[0].score == last[last.feasible | True].score.item() == design.score[3]
    with pytest.raises(IndexError):
        design[4]
    for wrong in ("score", (0, 1)):
        with pytest.raises(TypeError, match=r"^design\[...\]: "):
            design[wrong]


def test_a_design_is_true_even_without_instances(design):
    none = design[design.score < 0]
    assert len(none) == 0
    assert none
    assert none.pattern([0, 1]).shape == (0, 2)
    assert "0/0" in repr(none)


def test_the_pattern_is_the_power_in_each_direction():
    rng = np.random.default_rng(0)
    positions, sent, azimuths = rng.normal(size=(2, 5, 3)), gaussian(rng, 2, 5, 3), np.array([-170.0, 3, 80])
    problem = Problem(gaussian(rng, 2, 2, 5), [10], 1.0, target_gain=7.0, antenna_positions=positions)
    design = assess(problem, sent[..., :2], sent[..., 2])
    expected = [pattern(*each, azimuths, 20).sum(1) for each in zip(positions, sent, strict=True)]
    np.testing.assert_allclose(design.pattern(azimuths, 20), expected)
    np.testing.assert_allclose(design[1].pattern(3, [20, 20]), [expected[1][1]] * 2)
    for angles, name in ((([0, 1], [0, 1, 2]), "elevations_deg"), (([np.nan],), "azimuths_deg")):
        with pytest.raises(ValueError, match=f"^{name}: "):
            design.pattern(*angles)


def test_a_design_of_tensors_can_be_reversed():
    channels = torch.randn(3, 2, 4, dtype=torch.complex128, generator=torch.Generator().manual_seed(0))
    design = assess(Problem(channels, [[0.0], [10.0], [20.0]], 1.0), channels.mH)
    assert torch.equal(design[::-1].sinr, design.sinr.flip(0))
    for problem in (design[::-1].problem, design.problem.select(slice(None, None, -1))):
        assert torch.equal(problem.channels, channels.flip(0))
        assert problem.target_angles_deg.ravel().tolist() == [20, 10, 0]
