import logging

import numpy as np
import pytest
from hydra import compose, initialize_config_dir
from scipy.io import savemat

from unfolded_isac.files.source import problem_from_file, scenario_from_config
from unfolded_isac.resources import CONF
from unfolded_isac.system.scenario import Scenario

H = np.random.default_rng(0).standard_normal((5, 2, 3, 8, 2)).view(complex)[..., 0]
POSITIONS = np.repeat(np.arange(5), 2)


def config(*overrides):
    with initialize_config_dir(str(CONF), version_base="1.3"):
        return compose(overrides=["+scenario=table1", "+channels=default", *overrides])


@pytest.fixture
def load(tmp_path):
    def load(*overrides, **variables):
        savemat(tmp_path / "a.mat", {"H": H} | variables)
        file = [f"channels.path='{tmp_path / 'a.mat'}'", "channels.axes=[sample,subcarrier,user,antenna]"]
        cfg = config(*file, "channels.variable=H", *overrides)
        return problem_from_file(cfg.channels, cfg.scenario, np.random.default_rng(0))

    return load


def test_the_default_config_is_table_1():
    assert scenario_from_config(config().scenario) == Scenario()


def test_decibels():
    keys = ["total_power_dbm=30", "noise_power_dbm=-10", "min_sensing_power_dbm=0", "target_gain_db=-20"]
    scenario = scenario_from_config(config(*(f"scenario.{key}" for key in keys)).scenario)
    read = scenario.total_power_mw, scenario.snr_db, scenario.min_sensing_power_mw, scenario.target_gain
    assert read == pytest.approx((1000, 40, 1, 0.01))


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
    ],
)
def test_a_bad_scenario_names_its_key(settings, cause):
    with pytest.raises(ValueError, match=cause):
        scenario_from_config(settings)


def test_subcarriers_share_their_position_and_its_targets(load, caplog):
    caplog.set_level(logging.INFO)
    problem, groups = load("scenario.targets=2", "scenario.min_fairness=0.7")
    np.testing.assert_array_equal(groups, POSITIONS)
    angles = problem.target_angles_deg
    np.testing.assert_array_equal(angles[0::2], angles[1::2])
    assert len(np.unique(angles)) == 10
    assert (problem.noise_power_mw, problem.min_fairness) == (1, 0.7)
    snr = 10 * np.log10(100 * np.mean(abs(H) ** 2, -1))
    assert f"B=10, K=3, N=8, J=2; SNR from {snr.min():.1f} to {snr.max():.1f} dB" in caplog.text
    assert "WARNING" not in caplog.text


def test_path_loss_against_the_default_noise_warns(load, caplog):
    load(H=1e-6 * H)
    assert "relative_snr=true" in caplog.text
    load("scenario.noise_power_dbm=-120", H=1e-6 * H)
    assert "target_gain_db" in caplog.text
    caplog.clear()
    load("scenario.noise_power_dbm=-120", "scenario.target_gain_db=-120", H=1e-6 * H)
    assert "WARNING" not in caplog.text


def test_a_relative_snr_follows_the_mean_gain(load, caplog):
    problem, _ = load("channels.relative_snr=true", "scenario.snr_db=10", H=1e-6 * H)
    assert 100 * np.mean(abs(problem.channels) ** 2) / problem.noise_power_mw == pytest.approx(10)
    assert 100 / problem.target_noise_power_mw == pytest.approx(10)
    assert "WARNING" not in caplog.text


def test_fields_come_from_the_file_per_position_instance_or_user(load):
    angles, powers, noise = np.arange(10.0).reshape(2, 5), np.arange(10.0, 20), np.array([0.0, 10, -10])
    fields = ["target_angles_deg=site.theta", "total_power_mw=P", "noise_power_dbm=N0", "max_leakage_bits=[0.1,0.2]"]
    problem, _ = load(*(f"channels.fields.{field}" for field in fields), site={"theta": angles}, P=powers, N0=noise)
    batch = problem.batch()
    np.testing.assert_array_equal(batch.target_angles_deg, angles.T[POSITIONS])
    np.testing.assert_array_equal(batch.total_power_mw[:, 0], powers)
    np.testing.assert_allclose(batch.noise_power_mw, [[1, 10, 0.1]] * 10)
    np.testing.assert_array_equal(batch.max_leakage_bits, [[0.1, 0.2]] * 10)


def test_a_vector_of_angles_per_position(load):
    theta = np.arange(5.0)
    problem, _ = load("channels.fields.target_angles_deg=theta", theta=theta[:, None])
    np.testing.assert_array_equal(problem.target_angles_deg, POSITIONS[:, None])
    with pytest.raises(ValueError, match="one per instance or one per target"):
        load("channels.fields.target_angles_deg=theta", theta=theta[None])


def test_fields_from_csv_columns(tmp_path):
    (tmp_path / "a.csv").write_text("h1,h2,left,right\n1+1i,2,-10,40\n3,4i,-20,50\n5,6,-30,60\n")
    options = ["variable=h*", "axes=[sample,antenna:2*user]", "fields.target_angles_deg=[left,right]"]
    cfg = config(f"channels.path='{tmp_path / 'a.csv'}'", *(f"channels.{option}" for option in options))
    problem, _ = problem_from_file(cfg.channels, cfg.scenario, np.random.default_rng(0))
    np.testing.assert_array_equal(problem.target_angles_deg, [[-10, 40], [-20, 50], [-30, 60]])


@pytest.mark.parametrize(
    ("overrides", "cause"),
    [
        (["channels.fields.weights=w"], r"weights: expected 1 or 5 or 10 rows and 1 or K=3 columns"),
        (["channels.fields.weights=H"], "weights: expected real numbers"),
        (["channels.fields.weights=mu"], r"no numeric array 'mu'.*w \(real"),
        (["channels.relative_snr=true", "scenario.noise_power_dbm=-90"], "not both"),
        (["channels.conjugate=maybe"], "conjugate: must be true or false"),
    ],
)
def test_bad_channel_options_name_their_key(load, overrides, cause):
    with pytest.raises(ValueError, match=cause):
        load(*overrides, w=np.ones(7))
