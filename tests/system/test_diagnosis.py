from dataclasses import replace

import numpy as np
import pytest
import torch
from geometries import gaussian
from statement import angle_std_deg

from unfolded_isac import AccuracyLimit, PowerLimit, Problem, assess, line_array, panel_array, ring_array, solve
from unfolded_isac.system.diagnosis import diagnose, proved_impossible
from unfolded_isac.system.metrics import measure
from unfolded_isac.system.simulation.scenario import Scenario, draw_channels


def problem(users=2, antennas=8, angles=(10.0,), **fields):
    channels = draw_channels(np.random.default_rng(0), (1, users, antennas))[0]
    return Problem(channels, list(angles), **({"noise_power_mw": 1.0, "half_beamwidth_deg": 15.0} | fields))


def explained(instance):
    """The diagnosis of a design that sends nothing."""
    _, users, antennas, _ = instance.shape
    return assess(instance, np.zeros((antennas, users))).explain()


def toward(angle_deg):
    return np.exp(-1j * np.pi * np.sin(np.deg2rad(angle_deg)) * np.arange(8))[None]


H = problem().channels


@pytest.mark.parametrize(
    ("cause", "impossible", "remedy"),
    [
        ("user_powers", problem(user_power_mw=60.0), {"user_power_mw": 45.0}),
        ("power_budget", problem(min_sensing_power_mw=900.0), {"min_sensing_power_mw": 20.0}),
        ("narrow_beam", problem(half_beamwidth_deg=0.0), {"half_beamwidth_deg": 10.0}),
        ("narrow_beam", problem(half_beamwidth_deg=1.0), {"half_beamwidth_deg": 10.0}),
        ("endfire", problem(angles=[89.0], half_beamwidth_deg=5.0), {"target_angles_deg": [0.0]}),
        ("target_on_edge", problem(angles=[10.0, 25.0]), {"half_beamwidth_deg": 30.0}),
        ("no_null_space", problem(4, 4, half_beamwidth_deg=30.0), {"max_leakage_bits": 2.0}),
        ("power_budget", problem(user_power_mw=50.0), {"user_power_mw": 45.0}),
        ("noise_beam", replace(problem(angles=[0.0]), channels=np.ones((1, 8))), {"target_angles_deg": [40.0]}),
        ("sector_on_edge", problem(angle_uncertainty_deg=15.0), {"angle_uncertainty_deg": 3.0}),
        ("sector_on_edge", problem(angle_uncertainty_deg=21.0), {"angle_uncertainty_deg": 3.0}),
        ("sector_on_edge", problem(angle_uncertainty_deg=14.9), {"half_beamwidth_deg": None}),
        ("target_on_edge", problem(angles=[0, 17.0], angle_uncertainty_deg=[3, 0]), {"half_beamwidth_deg": None}),
        ("narrow_beam", problem(antenna_positions=panel_array(4, 2)), {"antenna_positions": panel_array(2, 4)}),
        ("narrow_beam", problem(antenna_positions=panel_array(8, 1)), {"half_beamwidth_deg": None}),
        ("min_rate", problem(min_rate_bits=[3, 0], user_power_mw=[60, 0.1], min_fairness=0.9), {"min_fairness": 0.5}),
        ("silent_user", replace(problem(min_rate_bits=1.0), channels=H * [[1], [0]]), {"min_rate_bits": [1, 0]}),
        ("min_rate", problem(min_rate_bits=[1, 7.5]), {"min_rate_bits": [1, 3]}),
        ("min_rate", problem(angles=[], min_rate_bits=8.0, power_sharing="pooled"), {"min_rate_bits": 6.0}),
        ("antenna_power", problem(antenna_power_mw=0.01), {"antenna_power_mw": 5.0}),
        ("sidelobe", problem(max_sidelobe_db=-40.0), {"max_sidelobe_db": -3.0}),
        ("dish", problem(limits=[PowerLimit("dish", toward(10.0), at_most_mw=1.0)]), {"target_angles_deg": [40.0]}),
        ("{tag}", problem(limits=[PowerLimit("{tag}", H[:1], at_least_mw=1e3)]), {"total_power_mw": 1e3}),
    ],
)
def test_each_structural_cause_is_proved_and_its_remedy_works(cause, impossible, remedy):
    diagnosis = explained(impossible)
    assert diagnosis.status == "proved impossible"
    assert {found.name for found in diagnosis.causes} == {cause}
    assert all(word in str(diagnosis) for word in ("proved impossible", "To change", *diagnosis.failures))
    assert proved_impossible(impossible.batch()).all()
    assert solve(replace(impossible, **remedy), "slsqp", iterations=150).explain().status == "feasible"


def test_a_poor_design_for_a_solvable_problem_is_only_none_found():
    solvable = Scenario().draw(np.random.default_rng(0), 2)
    design = solve(solvable, "null_steering")
    beams = torch.from_numpy(design.beams)
    beams = 1.1 * 22.5**0.5 * beams / beams.norm(dim=1, keepdim=True)
    margins = measure(solvable.batch(), beams, torch.from_numpy(design.artificial_noise)).margins
    diagnosis = diagnose(solvable, margins, -1)
    assert (diagnosis.instance, diagnosis.status, diagnosis.causes) == (1, "none found", ())
    assert diagnosis.failures["user_power"] == pytest.approx(0.21, abs=1e-5)
    assert "user_power: a beam is 21.00% over" in str(diagnosis)
    with pytest.raises(ValueError, match=r"^instance: "):
        diagnose(solvable, margins, 2)


def test_likely_causes_are_not_called_proof():
    narrow = problem(4, 4, half_beamwidth_deg=30.0, max_leakage_bits=0.7)
    crowded = problem(4, 8, angles=[-30.0, 30.0], half_beamwidth_deg=20.0)
    silent = problem(angles=[], min_fairness=0.9, user_power_mw=[0.0, 50.0])
    for instance, name in ((narrow, "no_null_space"), (silent, "silent_user"), (crowded, "noise_beam")):
        diagnosis = diagnose(instance, {"fairness": np.float64(-0.4)})
        assert [cause.name for cause in diagnosis.causes] == [name]
        assert diagnosis.status == "none found"
        assert "Likely cause" in str(diagnosis)


def test_what_the_tolerance_lets_through_is_not_proved_impossible():
    """A noise beam aimed at the target, with everything a hair over its limit."""
    channels, noise = np.array([[1.0, -1.0]], complex), torch.full((1, 2), 50.004**0.5, dtype=torch.complex128)
    edge = Problem(channels, [0.0], 1.0, power_sharing="pooled", min_sensing_power_mw=200.03, half_beamwidth_deg=90.0)
    assert measure(edge.batch(), torch.zeros(1, 2, 1), noise).feasible.all()
    assert not proved_impossible(edge.batch()).any()
    assert proved_impossible(replace(edge, min_sensing_power_mw=200.1).batch()).all()
    assert not proved_impossible(problem(angles=[], user_power_mw=50.004).batch()).any()


def test_duplicate_users_leave_a_null_space():
    crowded = problem(4, 4, half_beamwidth_deg=30.0)
    crowded.channels[1:] = crowded.channels[0]
    assert not proved_impossible(crowded.batch()).any()


@pytest.mark.parametrize("antennas", [8, 300])
def test_a_floor_is_proved_unreachable_from_what_its_user_could_get_alone(antennas):
    loose = problem(3, antennas, [], min_fairness=0.0, channel_error_variance=0.1, user_power_mw=[10, 20, 30])
    alone = np.log2(1 + 20 * np.linalg.norm(loose.channels[1]) ** 2 / (0.1 * 20 + 1))
    assert not proved_impossible(replace(loose, min_rate_bits=[0, alone, 0]).batch()).any()
    (cause,) = explained(replace(loose, min_rate_bits=[0, 1.001 * alone, 0])).causes
    assert cause.proved
    assert f"user 1 could get at most {alone:.3g}"[:-1] in cause.finding


@pytest.mark.parametrize(("gain", "words"), [(1j, "is zero"), (30, "is zero"), (0.1, "20 dB less")])
def test_an_eavesdropper_on_a_users_channel_is_named_though_the_instance_is_feasible(gain, words):
    watched = problem(angles=[], eavesdropper_channels=np.r_[toward(5.0), gain * H[1:]], max_leakage_bits=None)
    design = assess(watched, np.linalg.pinv(H))
    diagnosis = design.explain()
    assert (design.secrecy_rate[1] < 1e-6) == (words == "is zero")
    assert (diagnosis.status, [cause.name for cause in diagnosis.causes]) == ("feasible", ["eavesdropper_on_user"])
    assert "eavesdropper 1 is on the channel of user 1" in str(diagnosis)
    assert words in str(diagnosis)
    floored = explained(replace(watched, max_leakage_bits=0.01, min_rate_bits=[0, 2]))
    assert floored.status == "proved impossible"
    assert "eavesdropper 1 is on the channel of user 1" in str(floored)


def test_a_user_between_the_samples_of_a_sector_is_named():
    fields = {"angle_uncertainty_deg": 5.0, "max_leakage_bits": None, "half_beamwidth_deg": None, "min_fairness": 0.0}
    inside = replace(problem(**fields), channels=np.r_[H[:1], toward(12.3)])
    design = assess(inside, inside.channels.conj().T)
    (cause,) = design.explain().causes
    assert (design.feasible, cause.name) == (True, "user_in_sector")
    assert design.secrecy_rate[1] == 0
    assert all(words in cause.finding for words in ("target 0", "user 1", "is zero"))
    assert not assess(replace(inside, channels=H), inside.channels.conj().T).explain().causes


def test_silent_users_are_named_where_only_beams_that_are_off_are_feasible():
    blocked = problem(4, angles=[])
    blocked.channels[[0, 2, 3]] = 0
    diagnosis = explained(blocked)
    assert diagnosis.status == "feasible"
    assert all(words in str(diagnosis) for words in ("users 0, 2 and 3 are silent", "min_fairness to 0.25"))
    floored = replace(blocked, min_rate_bits=[0, 1, 0, 0])
    assert explained(floored).status == "proved impossible"
    assert proved_impossible(floored.batch()).all()
    assert not proved_impossible(replace(floored, min_fairness=0.25).batch()).any()


def test_a_margin_of_an_unknown_name_gets_a_sentence():
    assert "heat: the power on one of its rows misses this limit by 25.00%" in str(
        diagnose(problem(), {"heat": np.float64(-0.25)})
    )


@pytest.mark.parametrize("kind", [np.asarray, torch.tensor])
def test_a_missed_floor_names_its_user_where_nothing_is_proved(kind):
    floored = problem(3, angles=[], min_fairness=0.0, min_rate_bits=[0, 1, 2])
    beams = np.linalg.pinv(floored.channels) * [0, 0.1, 1]  # an SINR of 0, 0.01 and 1
    diagnosis = assess(replace(floored, channels=kind(floored.channels)), kind(beams)).explain()
    assert diagnosis.status == "none found"
    assert f"min_rate: user 1 gets {1 - np.log2(1.01):.2%} less" in str(diagnosis)


def test_the_advice_for_an_array_of_no_width_is_not_to_lower_the_sensing_floor():
    (cause,) = explained(problem(antenna_positions=panel_array(8, 1))).causes
    assert cause.remedy == "use a wider array, or set half_beamwidth_deg to None"


@pytest.mark.parametrize("depth", [0.0, 1e-9])  # the second as rounding leaves it in an array that was turned
def test_a_flat_array_does_not_take_the_mask_behind_it_from_a_ring_in_its_batch(depth):
    line = line_array(8)
    line[0, 0] = depth
    masked = problem(max_sidelobe_db=-3.0, half_beamwidth_deg=30.0, antenna_positions=line)
    assert solve(masked, "slsqp", iterations=40).feasible
    mixed = replace(masked, channels=np.stack([H, H]), antenna_positions=np.stack([line, ring_array(8)]))
    assert not proved_impossible(mixed.batch())[0]
    assert proved_impossible(replace(mixed, max_sidelobe_db=-60.0).batch()).all()


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"eavesdropper_channels": H[1:]}, "eavesdropper 0 is on the channel of user 1"),
        ({"channels": H * [[1], [0]], "min_fairness": 0.6}, "lower min_fairness to 0.5"),
    ],
)
def test_the_default_methods_design_is_feasible_and_says_why_a_user_gets_nothing(changes, words):
    design = solve(replace(problem(), **changes), backend="torch")
    assert design.feasible
    assert design.secrecy_rate[1] < 1e-6
    assert words in str(design.explain())


MASK = {"max_sidelobe_db": -6.0, "min_sensing_power_mw": 20.0, "antennas": 16}


@pytest.mark.parametrize(
    ("positions", "angle", "twin"),
    [(line_array(16), 150, 30), (line_array(16)[:, [1, 0, 2]], 40, -40), (line_array(16, 1.0), 30, -30)],
)
def test_a_mirror_image_or_a_grating_lobe_under_the_mask_is_named(positions, angle, twin):
    (cause,) = explained(problem(angles=[angle], antenna_positions=positions, **MASK)).causes
    assert cause.proved
    assert f"cannot tell target 0 from {twin}°" in cause.finding


def test_rounding_does_not_take_an_array_out_of_its_plane():
    turned = line_array(16)[:, 1:2] * [np.cos(np.pi / 2), 1, 0]
    rounded, exact = (solve(problem(antenna_positions=each, **MASK)) for each in (turned, line_array(16)))
    assert exact.feasible
    assert rounded.score == pytest.approx(exact.score)


RADAR = {"echo_gain": 1e-4, "snapshots": 64, "noise_power_mw": 0.5}
CROSSED = {"antenna_positions": np.repeat(line_array(4), 2, 0), "element_slants_deg": [-45, 45] * 4}
SPY = gaussian(np.random.default_rng(1), 1, 1, 3, 8)
MIXED = (np.array([[1, 1j], [2, -1]]) @ np.r_[H[1:], SPY[0, 0, :1]])[None, None]  # neither antenna is like user 1


@pytest.mark.parametrize(
    ("cause", "impossible", "words"),
    [
        ("accuracy", problem(limits=[AccuracyLimit(1e-3, **RADAR)]), "no design locates target 0 at 10° to better"),
        ("accuracy", problem(angles=[0, 0], limits=[AccuracyLimit(9.0, **RADAR)]), "at any power"),
        (
            "accuracy",
            problem(target_elevations_deg=[20], limits=[AccuracyLimit(9.0, **RADAR, elevation_known=False)]),
            "set elevation_known=True",
        ),
        (
            "power_budget",
            problem(angles=[150], antenna_positions=ring_array(8), element_pattern="tr38901"),
            "pattern 30 dB below its peak",
        ),
        ("power_budget", problem(element_feed=0.01 * np.eye(8)), "element_feed"),
        ("narrow_beam", problem(half_beamwidth_deg=1.0, **CROSSED), "too narrow for 8 antennas"),
        ("no_null_space", problem(8, 8, half_beamwidth_deg=None, **CROSSED), "no null space"),
        (
            "min_rate",
            problem(angles=[], eavesdropper_channels=MIXED, min_rate_bits=[0, 2]),
            "eavesdropper 0 can combine its antennas into the channel of user 1",
        ),
        (
            "min_rate",
            problem(angles=[], eavesdropper_channels=MIXED[0, 0], colluding=True, min_rate_bits=[0, 2]),
            "the colluding group can combine",
        ),
        (
            "min_rate",
            replace(problem(min_rate_bits=[0, 7.0]), channels=np.eye(8)[None, :4].reshape(1, 2, 2, 8)),
            f"user 1 could get at most {np.log2(46):.4g}",
        ),
        ("sidelobe", problem(angles=[30], antenna_spacing=1.0, target_distances=1e4, **MASK), "from -30°"),
    ],
)
def test_causes_among_several_antennas_panels_and_accuracy_are_proved_and_named(cause, impossible, words):
    diagnosis = explained(impossible)
    assert diagnosis.status == "proved impossible"
    assert {found.name for found in diagnosis.causes} == {cause}
    assert words in str(diagnosis)
    assert proved_impossible(impossible.batch()).all()


def test_users_with_several_antennas_have_a_null_space_even_where_they_fill_the_array():
    """Each turns its combiner away from the one noise beam."""
    channels, noise = gaussian(np.random.default_rng(0), 1, 4, 2, 4), np.ones(4)
    full = Problem(channels, [0.0], 1.0, half_beamwidth_deg=None)
    combiners = ((channels @ noise)[..., ::-1] * [1, -1]).conj()
    assert assess(full, np.zeros((4, 4)), noise, combiners).feasible
    assert not proved_impossible(full.batch()).any()
    assert proved_impossible(replace(full, channels=channels[:, :, :1]).batch()).all()


def test_a_missed_accuracy_limit_comes_with_the_accuracy_that_was_found():
    limited = problem(angles=[-20, 30], limits=[AccuracyLimit([0.01, 5.0], **RADAR)])
    sent = gaussian(np.random.default_rng(0), 8, 3)
    diagnosis, expected = assess(limited, sent[:, :2], sent[:, 2]).explain(), angle_std_deg(limited, sent, **RADAR)
    np.testing.assert_allclose(diagnosis.angle_std_deg, expected, rtol=1e-6)
    assert f"the best accuracy found is {expected[0]:.3g}° for target 0, {expected[1]:.3g}°" in str(diagnosis)
    assert "the accuracy limit of target 0 cannot be met" in str(diagnosis)


@pytest.mark.parametrize(
    ("fields", "remedy"),
    [
        ({"noise_beams": 1}, "raise noise_beams to 3"),
        ({"users": 6}, "make room for 3 noise beams with more antennas or fewer users"),
        ({}, None),
        ({"noise_beams": 1, "eavesdropper_channels": SPY[:, :, [0, 0, 0]]}, None),  # as good as one antenna
    ],
)
def test_too_few_noise_beams_for_a_listeners_antennas_are_named(fields, remedy):
    diagnosis = explained(problem(angles=[], **{"eavesdropper_channels": SPY} | fields))
    assert [(cause.name, cause.remedy) for cause in diagnosis.causes] == [("few_noise_beams", remedy)] * bool(remedy)


def test_a_listener_shadows_a_user_with_several_antennas_only_if_it_hears_them_all():
    both = replace(problem(angles=[], objective="max_min"), channels=np.r_[H, SPY[0, 0, :2]].reshape(1, 2, 2, 8))
    assert not explained(replace(both, eavesdropper_channels=H[:1])).causes
    (cause,) = explained(replace(both, eavesdropper_channels=2 * SPY)).causes
    assert all(words in str(cause) for words in ("channel of user 1", "is zero", "'max_min'", "weight to 0"))
