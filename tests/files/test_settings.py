from dataclasses import fields, replace
from pathlib import Path

import numpy as np
import pytest
from omegaconf import OmegaConf

from unfolded_isac import Problem, assess, cross_polarised_panel, line_array, panel_array, ring_array
from unfolded_isac.config.file_fields import KEYS
from unfolded_isac.config.scenario import scenario_from_config
from unfolded_isac.resources import CONF
from unfolded_isac.system.problem import RULES
from unfolded_isac.system.simulation.scenario import Scenario

TABLE_1 = OmegaConf.load(CONF / "scenario" / "table1.yaml")


def scenario(**settings):
    assert set(settings) <= set(TABLE_1)
    return scenario_from_config(OmegaConf.merge(TABLE_1, settings))


def draw(count=3, **settings):
    return scenario(**settings).draw(np.random.default_rng(0), count)


def test_the_default_config_is_table_1_and_has_a_key_for_every_field():
    assert scenario() == Scenario()
    assert {field.name for field in fields(Problem)} - set(TABLE_1) == {"channels"}
    assert set(OmegaConf.load(CONF / "channels" / "default.yaml").fields) == set(KEYS)


@pytest.mark.parametrize("name", ["train.yaml", "scenario/table1.yaml"])
def test_the_manual_lists_every_key(name):
    page = (Path(__file__).parents[2] / "docs" / "reference" / "configuration.md").read_text("utf-8")
    config = OmegaConf.to_container(OmegaConf.load(CONF / name))
    groups = {key: value for key, value in config.items() if key not in ("defaults", "hydra")}
    keys = [key for key, value in groups.items() if not isinstance(value, dict)]
    keys += [f"{key}.{inner}" for key, value in groups.items() if isinstance(value, dict) for inner in value]
    assert [key for key in keys if f"`{key}`" not in page] == []


def test_the_draws_are_those_of_version_0_1():
    rayleigh, rician = draw(), draw(rician_factor=3.0, targets=2, path_loss_spread_db=10.0)
    drawn = [x for one in (rayleigh, rician) for x in (one.channels[2, 3, 15], one.target_angles_deg[2, 0])]
    assert drawn == pytest.approx([-0.6127132 + 0.0866518j, -28.2365846, -0.3135661 + 0.3272764j, -7.3068373], rel=1e-6)
    wider = draw(eavesdroppers=2, max_elevation_deg=9.0, array="ring", angle_uncertainty_deg=1.0)
    np.testing.assert_array_equal(wider.channels, rayleigh.channels)
    np.testing.assert_array_equal(wider.target_angles_deg, rayleigh.target_angles_deg)


def test_decibels():
    read = scenario(total_power_dbm=30, noise_power_dbm=-10, min_sensing_power_dbm=0, target_gain_db=-20)
    assert (read.total_power_mw, read.snr_db, read.min_sensing_power_mw, read.target_gain) == pytest.approx(
        (1000, 40, 1, 0.01)
    )
    problem = draw(antennas=2, antenna_power_dbm=[10, -10])
    np.testing.assert_allclose(problem.tables["antenna_power_mw"], [[10, 0.1]])


@pytest.mark.parametrize("name", RULES)
def test_each_real_field_reaches_the_problem(name):
    value = min(0.75, RULES[name].highest)
    np.testing.assert_allclose(draw(**{name: value}).tables[name], value)


def test_null_switches_a_limit_off_and_leaves_other_keys_at_their_default():
    problem = draw(max_leakage_bits=None, half_beamwidth_deg=None, min_fairness=None)
    assert (problem.max_leakage_bits, problem.half_beamwidth_deg, problem.min_fairness) == (None, None, 0.5)


def test_a_list_runs_over_users_even_with_as_many_instances():
    problem = draw(2, users=2, channel_error_variance=[0.1, 0.2], target_angles_deg=[-20, 30], max_sidelobe_db=-5)
    assert problem.shape == (2, 2, 16, 2)
    np.testing.assert_array_equal(problem.batch().channel_error_variance, [[0.1, 0.2]] * 2)


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ({"array": "line", "antenna_spacing": 0.4}, line_array(16, 0.4)),
        ({"array": "ring"}, ring_array(16)),
        ({"array": "panel", "panel_rows": 8, "panel_order": "deepmimo"}, panel_array(8, 2, order="deepmimo")),
        ({"antenna_positions": [[0, 0, 0], [0.3, 1, 2]]}, [[0, 0, 0], [0.3, 1, 2]]),
    ],
)
def test_the_array_shapes_the_line_of_sight(settings, expected):
    problem = draw(rician_factor=1e12, **settings)
    np.testing.assert_array_equal(problem.positions[0], expected)
    azimuths = np.deg2rad(np.linspace(-90, 90, 2001))
    rows = np.exp(2j * np.pi * np.array(expected)[:, :2] @ [np.cos(azimuths), np.sin(azimuths)])
    np.testing.assert_allclose(abs(problem.channels @ rows.conj()).max(-1), len(expected), rtol=1e-3)


def test_elevations_and_eavesdroppers_are_drawn():
    given = [["1+2j", "-j"]]
    problem = draw(500, antennas=2, eavesdroppers=2, eavesdropper_gain_db=-10, eavesdropper_channels=given)
    listeners = problem.eavesdropper_channels
    np.testing.assert_array_equal(listeners[:, 0], [[1 + 2j, -1j]] * 500)
    assert np.mean(abs(listeners[:, 1:]) ** 2) == pytest.approx(0.1, rel=0.1)
    elevations = draw(500, target_elevations_deg=-20, max_elevation_deg=5).target_elevations_deg
    assert (elevations.min(), elevations.max()) == pytest.approx((-25, -15), abs=0.1)


def test_limits_on_rows_and_toward_angles():
    dish = {"name": "dish", "angles_deg": [30], "at_most_dbm": -30}
    setting = scenario(antennas=2, limits=[dish, {"name": "tag", "rows": [[1, "2j"]], "at_least_mw": 3}])
    dish, tag = setting.draw(np.random.default_rng(0), 2).limits
    np.testing.assert_allclose(dish.arrays["rows"], [[[1, -1j]]], atol=1e-12)
    assert (dish.at_most_mw, tag.at_least_mw, tag.rows.tolist()) == (pytest.approx(1e-3), 3, [[1, 2j]])
    with pytest.raises(ValueError, match="'tag' has rows of 2 entries"):
        replace(setting, antennas=4).draw(np.random.default_rng(0), 2)


def test_a_line_of_sight_reaches_all_antennas_of_a_receiver_as_one_wave():
    problem = draw(400, user_antennas=3, eavesdroppers=2, eavesdropper_antennas=2, rician_factor=1e12)
    assert (problem.channels.shape, problem.eavesdropper_channels.shape) == ((400, 4, 3, 16), (400, 2, 2, 16))
    for channels in (problem.channels, problem.eavesdropper_channels):
        np.testing.assert_allclose(abs(channels), 1, atol=1e-4)
        assert np.linalg.svd(channels, compute_uv=False)[..., 1].max() < 1e-4
    gains = np.mean(abs(draw(user_antennas=3, rician_factor=1e12, path_loss_spread_db=20.0).channels) ** 2, -1)
    np.testing.assert_allclose(gains, gains[..., :1].repeat(3, -1), rtol=1e-4)  # a user's antennas share its path loss


def test_a_cross_polarised_panel_with_subarrays():
    settings = {"array": "cross_panel", "antennas": 8, "panel_rows": 4, "elements_per_port": 2, "user_antennas": 2}
    problem = draw(50, element_pattern="tr38901", rician_factor=1e12, **settings)
    positions, slants = cross_polarised_panel(4, 2)
    np.testing.assert_array_equal(problem.positions[0], positions)
    np.testing.assert_array_equal(problem.tables["element_slants_deg"][0], slants)
    feed = problem.matrices["element_feed"][0]
    np.testing.assert_allclose(feed.conj().T @ feed, np.eye(8))
    np.testing.assert_array_equal(np.nonzero(feed)[1], np.arange(16) // 2)
    # Two antennas at right angles receive both polarisations apart, and equally well.
    np.testing.assert_allclose(np.linalg.svd(problem.channels, compute_uv=False), np.sqrt(8), rtol=1e-4)


def test_the_other_fields_of_the_wide_problem_reach_it():
    settings = {"colluding": True, "noise_beams": 3, "objective": "max_min", "element_pattern": "tr38901"}
    problem = draw(element_feed=[[1, 0], ["j", 0], [0, 1]], element_slants_deg=[0, 90, 45], **settings)
    assert {name: getattr(problem, name) for name in settings} == settings
    assert (problem.shape[2], problem.elements, problem.element_feed[1, 0]) == (2, 3, 1j)


def test_given_eavesdroppers_have_as_many_antennas_as_drawn_ones():
    rows = [[1, 2], [3, 4], [5, 6], [7, 8]]
    listeners = draw(antennas=2, eavesdropper_antennas=2, eavesdroppers=1, eavesdropper_channels=rows)
    assert listeners.eavesdropper_channels.shape == (3, 3, 2, 2)
    np.testing.assert_array_equal(listeners.eavesdropper_channels[2, :2].reshape(4, 2), rows)
    padded = draw(antennas=2, eavesdroppers=1, eavesdropper_channels=[[rows]]).eavesdropper_channels
    np.testing.assert_array_equal(padded.any(-1)[0], [[True] * 4, [True, False, False, False]])


def test_the_keys_of_an_accuracy_limit():
    assert draw(snapshots=8).accuracy_limit is None
    assert draw(max_angle_std_deg=0.1, snr_db=10.0).accuracy_limit.arrays["noise_power_mw"] == pytest.approx(10)
    echo = {"echo_gain_db": [-40, -50], "snapshots": 8, "echo_noise_power_dbm": -10, "elevation_known": False}
    limit = draw(
        2, targets=2, max_angle_std_deg=[0.1, 0.2], receive_positions=np.eye(3).tolist(), **echo
    ).accuracy_limit
    assert (limit.snapshots, limit.elevation_known) == (8, False)
    expected = [[[0.1, 0.2]], [[1e-4, 1e-5]], [[0.1]], [np.eye(3)]]
    for name, values in zip(
        ("max_angle_std_deg", "echo_gain", "noise_power_mw", "receive_positions"), expected, strict=True
    ):
        np.testing.assert_allclose(limit.arrays[name], values, err_msg=name)


def test_a_limit_toward_an_angle_holds_for_the_sum_of_both_polarisations():
    dish = {"name": "dish", "angles_deg": [30, -50], "at_most_mw": [2.0, 6.0]}
    problem = draw(1, array="cross_panel", element_pattern="tr38901", elements_per_port=2, limits=[dish])
    beams = problem.channels.conj().swapaxes(1, 2)
    rows, bounds = (problem.limits[0].arrays[key] for key in ("rows", "at_most_mw"))
    powers = (abs(rows @ beams) ** 2).sum(-1).reshape(1, 2, 2).sum(-1)
    np.testing.assert_allclose(powers, assess(problem, beams).pattern([30, -50]), rtol=1e-5)
    assert bounds.tolist() == [[1, 1, 3, 3]]
    assert draw(element_slants_deg=90.0, limits=[dish]).limits[0].arrays["at_most_mw"].tolist() == [[2, 6]]


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"total_power_mw": 10, "total_power_dbm": 10}, "total_power_mw or total_power_dbm, not both"),
        ({"snr_db": 10, "noise_power_dbm": -90}, "snr_db or a noise power, not both"),
        ({"noise_power_mw": 0}, "noise_power_mw: must be positive"),
        ({"total_power_dbm": 1e9}, "total_power_mw: must be positive and finite"),
        ({"rician_factor": -1}, "rician_factor: must not be negative"),
        ({"users": 2.5}, "users: must be a whole number"),
        ({"snr_db": "high"}, "snr_db: must be a finite number"),
        ({"user": 3}, "user: unknown key"),
        ({"angle_uncertainty_deg": -1}, "angle_uncertainty_deg: must not be negative"),
        ({"min_rate_bits": [1, 2]}, "min_rate_bits: expected .* K=4"),
        ({"min_rate_bits": [1, "a"]}, "min_rate_bits: must hold numbers"),
        ({"array": "cube"}, "array: must be among"),
        ({"array": "panel", "panel_rows": 3}, "panel_rows: 16 antennas do not fill 3 rows"),
        ({"array": "ring", "antenna_positions": [[0, 0, 0]]}, "not both"),
        ({"antennas": 8, "antenna_positions": [[0, 0, 0]]}, "antenna_positions: expected shape"),
        ({"antenna_positions": [[0, 0, 0], [1]]}, "antenna_positions: must be real numbers in rows of one length"),
        ({"targets": 3, "target_angles_deg": [10, 40]}, "2 are given for 3 targets"),
        ({"eavesdroppers": 10**9}, "eavesdroppers: .* over the limit"),
        ({"limits": [{"name": "a", "at_most_mw": 1}]}, "'a' needs either rows or angles_deg"),
        ({"limits": [{"name": "a", "most": 1}]}, "limits: each limit needs a name, and takes only"),
        ({"user_antennas": 0}, "user_antennas: must be at least 1"),
        ({"user_antennas": 10**6}, "user_antennas: 1000000 antennas exceed the limit"),
        ({"eavesdropper_antennas": 1.5}, "eavesdropper_antennas: must be a whole number"),
        ({"eavesdropper_antennas": 2, "antennas": 1, "eavesdropper_channels": [[1]] * 3}, "3 rows do not make"),
        ({"colluding": "yes"}, "colluding: must be true or false"),
        ({"noise_beams": 1.5}, "noise_beams: must be a whole number"),
        ({"noise_beams": 0}, "noise_beams: must be None or a whole number"),
        ({"objective": "min"}, "objective: must be 'sum' or 'max_min'"),
        ({"element_pattern": "dipole"}, "element_pattern: must be"),
        ({"array": "cross_panel", "antennas": 6}, "6 antennas do not fill 2 rows of crossed pairs"),
        ({"element_slants_deg": [0, 90], "rician_factor": 1}, "element_slants_deg: expected .* M=16"),
        ({"elements_per_port": 0}, "elements_per_port: must be at least 1"),
        ({"elements_per_port": 10**6}, "elements_per_port: .* exceed the limit"),
        ({"elements_per_port": 2, "element_feed": [[1]]}, "not both"),
        ({"antennas": 3, "element_feed": [[1, 0]]}, "element_feed: expected shape .* N=3"),
        ({"max_angle_std_deg": 0}, "max_angle_std_deg: must be positive"),
        ({"max_angle_std_deg": 0.1, "targets": 0}, "AccuracyLimit needs a target"),
        ({"max_sidelobe_db": -10, "half_beamwidth_deg": None}, "max_sidelobe_db: a mask needs"),
    ],
)
def test_a_bad_scenario_names_its_key(settings, cause):
    with pytest.raises(ValueError, match=cause):
        scenario_from_config(settings).draw(np.random.default_rng(0), 3)
