"""Receivers with several antennas, real panels and accuracy limits, as `Problem` reads and refuses them."""

from dataclasses import astuple, replace

import numpy as np
import pytest

from unfolded_isac import AccuracyLimit, Problem, assess, line_array, sensing_accuracy

PROBLEM = Problem(np.ones((3, 2, 8)), [-20.0, 30.0], 1.0)
LIMIT = {"max_angle_std_deg": 0.1, "echo_gain": 1e-6, "snapshots": 64, "noise_power_mw": 0.5}


def vast(*shape):
    """An array that takes no memory, so a refusal must come before any copy."""
    return np.broadcast_to(np.complex64(1), shape)


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"channels": np.ones((3, 2, 0, 8))}, "channels: expected shape"),
        ({"channels": np.full((3, 2, 2, 8), np.nan)}, "channels: NaN or infinity at instance 0, user 0"),
        ({"channels": vast(3, 2, 10**9, 8)}, "channels: 1000000000 antennas of a user exceed the limit of 64"),
        ({"eavesdropper_channels": np.ones((2, 1, 2, 8))}, r"eavesdropper_channels: expected shape \[B or 1,E,R,N\]"),
        ({"eavesdropper_channels": np.ones((1, 1, 2, 7))}, "eavesdropper_channels: expected shape"),
        ({"eavesdropper_channels": np.ones((1, 1, 0, 8))}, "eavesdropper_channels: "),
        ({"eavesdropper_channels": vast(1, 1, 10**9, 8)}, "eavesdropper_channels: .* exceed the limit of 256"),
        ({"eavesdropper_channels": vast(1, 10**9, 2, 8)}, "eavesdropper_channels: the limits would take"),
        ({"colluding": "yes"}, "colluding: must be True or False"),
        ({"colluding": True, "angle_uncertainty_deg": 2}, "colluding: .* angle_uncertainty_deg"),
        ({"colluding": True, "elevation_uncertainty_deg": 2}, "colluding: .* elevation_uncertainty_deg"),
        ({"colluding": True, "eavesdropper_channels": np.ones((300, 8))}, "colluding: 302 antennas"),
        ({"noise_beams": 0}, "noise_beams: must be None or a whole number"),
        ({"noise_beams": 2.5}, "noise_beams: must be None or a whole number"),
        ({"noise_beams": True}, "noise_beams: must be None or a whole number"),
        ({"noise_beams": 10**9}, "noise_beams: .* exceed the limit of 256"),
        ({"element_pattern": "dipole"}, "element_pattern: must be 'isotropic' or 'tr38901'"),
        ({"element_slants_deg": np.zeros(7)}, "element_slants_deg: expected .* M=8"),
        ({"element_slants_deg": np.full(8, np.nan)}, "element_slants_deg: must be"),
        ({"element_slants_deg": np.zeros(8), "element_feed": np.ones((16, 8))}, "element_slants_deg: expected .* M=16"),
        ({"element_feed": np.ones((8, 16))}, r"element_feed: expected shape \[M,N\] or \[B,M,N\]"),
        ({"element_feed": np.ones((0, 8))}, "element_feed: needs at least one element"),
        ({"element_feed": np.full((8, 8), np.inf)}, "element_feed: NaN or infinity"),
        ({"element_feed": vast(10**9, 8)}, "element_feed: .* exceed the limit of 4096"),
        ({"element_feed": np.ones((16, 8)), "antenna_positions": line_array(8)}, "antenna_positions: .* M=16"),
        ({"target_distances": 0}, "target_distances: must be positive"),
        ({"target_distances": [50, 60, 70]}, "target_distances: expected"),
        ({"target_distances": [50, 60], "max_sidelobe_db": 3}, "max_sidelobe_db: a mask lies at one distance"),
        ({"objective": "min"}, "objective: must be 'sum' or 'max_min'"),
        ({"limits": [AccuracyLimit(**LIMIT)] * 2}, "limits: give one AccuracyLimit"),
        ({"limits": [AccuracyLimit(**LIMIT)], "target_angles_deg": []}, "limits: an AccuracyLimit needs a target"),
        ({"limits": [AccuracyLimit(**LIMIT)], "target_angles_deg": np.arange(17)}, "limits: .* at most 16 targets"),
    ],
)
def test_a_bad_field_is_named_in_one_line(fields, message):
    for change in (replace, Problem.with_fields):
        with pytest.raises((TypeError, ValueError), match=f"^{message}[^\n]*$"):
            change(PROBLEM, **fields)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("max_angle_std_deg", 0),
        ("max_angle_std_deg", [0.1, 0.2, 0.3]),
        ("echo_gain", np.ones((2, 2))),
        ("echo_gain", 1j),
        ("snapshots", 1.5),
        ("noise_power_mw", [1, 2]),
        ("receive_positions", np.ones((4, 2))),
        ("elevation_known", "no"),
    ],
)
def test_a_bad_field_of_an_accuracy_limit_is_named_in_one_line(name, value):
    with pytest.raises((TypeError, ValueError), match=f"^limits: AccuracyLimit {name}: [^\n]*$"):
        replace(PROBLEM, limits=[AccuracyLimit(**LIMIT | {name: value})])


@pytest.mark.parametrize(
    ("fields", "beams", "has_axis"),
    [
        ({}, 1, False),
        ({"channels": np.ones((3, 2, 2, 8))}, 1, False),
        ({"eavesdropper_channels": np.ones((1, 2, 1, 8))}, 1, False),
        ({"noise_beams": 1}, 1, True),
        ({"colluding": True}, 2, True),
        ({"element_slants_deg": np.zeros(8)}, 4, True),
        ({"eavesdropper_channels": np.ones((1, 1, 9, 8))}, 6, True),  # all that two users leave of eight dimensions
    ],
)
def test_there_are_noise_beams_for_the_antennas_that_listen(fields, beams, has_axis):
    problem = replace(PROBLEM, **fields)
    assert (problem.noise_columns, problem.has_noise_axis) == (beams, has_axis)


def test_words_flags_and_counts_may_come_as_np_load_gives_them(tmp_path):
    settings = {"colluding": True, "noise_beams": 2, "objective": "max_min", "element_pattern": "tr38901"}
    settings |= {"power_sharing": "pooled"}
    echo = LIMIT | {"elevation_known": False}
    np.savez(tmp_path / "fields.npz", **settings, **echo, false_alarm_rate=1e-3)
    with np.load(tmp_path / "fields.npz") as file:
        loaded = dict(file)
    limit = AccuracyLimit(**{name: loaded[name] for name in echo})
    problem = replace(PROBLEM, **{name: loaded[name] for name in settings})
    for name, value in settings.items():
        assert getattr(problem, name) == value
        assert type(getattr(problem, name)) is type(value)
    assert (limit.snapshots, limit.elevation_known) == (64, False)

    design = assess(PROBLEM, np.random.default_rng(0).standard_normal((3, 8, 2)))
    names = "echo_gain", "snapshots", "noise_power_mw", "false_alarm_rate", "elevation_known"
    found = sensing_accuracy(design, **{name: loaded[name] for name in names})
    expected = sensing_accuracy(design, 1e-6, 64, 0.5, 1e-3, elevation_known=False)
    np.testing.assert_array_equal(astuple(found), astuple(expected))


def test_a_listener_without_its_batch_axis_is_told_the_shape():
    with pytest.raises(ValueError, match=r"^eavesdropper_channels: .* four axes, \[B or 1,E,R,N\]$"):
        replace(PROBLEM, eavesdropper_channels=np.ones((2, 2, 8)))


def test_an_accuracy_limit_needs_a_value():
    with pytest.raises(ValueError, match="max_angle_std_deg: needs at least one value"):
        AccuracyLimit(**LIMIT | {"max_angle_std_deg": []})
