import json
import logging
from functools import cache

import h5py
import numpy as np
import pytest
import torch
from hydra import compose, initialize_config_dir
from omegaconf import OmegaConf
from scipy.io import savemat

from unfolded_isac import cross_polarised_panel, panel_array
from unfolded_isac.config.channel_file import problem_from_file
from unfolded_isac.files.problems import save_problem
from unfolded_isac.resources import CONF

H = np.random.default_rng(0).standard_normal((5, 2, 3, 8, 2)).view(complex)[..., 0]
POSITIONS = np.repeat(np.arange(5), 2)


@cache
def config(*overrides):
    with initialize_config_dir(str(CONF), version_base="1.3"):
        return compose(overrides=["+scenario=table1", "+channels=default", *overrides])


def read(channels, scenario=None):
    """The problem of these settings over the defaults, with no time spent in Hydra."""
    cfg = OmegaConf.merge(config(), {"channels": channels, "scenario": scenario or {}})
    return problem_from_file(cfg.channels, cfg.scenario, np.random.default_rng(0))[0]


@pytest.fixture
def saved(tmp_path):
    def saved(axes="sample,subcarrier,user,antenna", **arrays):
        np.savez(tmp_path / "a.npz", **{"H": H} | arrays)
        return {"path": str(tmp_path / "a.npz"), "variable": "H", "axes": axes}

    return saved


@pytest.fixture
def load(tmp_path):
    def load(*overrides, **variables):
        savemat(tmp_path / "a.mat", {"H": H} | variables)
        file = [f"channels.path='{tmp_path / 'a.mat'}'", "channels.axes=[sample,subcarrier,user,antenna]"]
        cfg = config(*file, "channels.variable=H", *overrides)
        return problem_from_file(cfg.channels, cfg.scenario, np.random.default_rng(0))

    return load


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


def test_any_problem_comes_back_whole_whatever_the_scenario_adds(tmp_path, wider, same_problem):
    options = OmegaConf.create(OmegaConf.to_yaml(save_problem(wider, tmp_path / "a.npz")))
    added = {"array": "ring", "eavesdroppers": 1, "min_rate_bits": 3, "max_elevation_deg": 9, "targets": 3}
    added |= {"user_antennas": 3, "eavesdropper_antennas": 5, "elements_per_port": 2, "max_angle_std_deg": 9}
    added |= {"colluding": True, "noise_beams": 4, "objective": "max_min", "target_distances": 5, "snapshots": 7}
    same_problem(read(options.channels, OmegaConf.merge(added, options.scenario)), wider)


def test_the_new_options_work_from_the_command_line(load):
    options = ["samples=1:4", "subcarriers=[1]", "antennas=4", "fields.antenna_power_dbm=0"]
    options += ["fields.eavesdropper_channels={variable:G,axes:[antenna,sample]}"]
    options += ["fields.limits=[{name:dish,rows:D,at_most_dbm:cap}]"]
    variables = {"G": H[:, 0, 0].T, "D": H[0, 1, :2], "cap": [[-10.0, -20.0]]}
    problem, _ = load(*(f"channels.{option}" for option in options), "scenario.max_leakage_bits=null", **variables)
    np.testing.assert_array_equal(problem.channels, H[1:4, 1, :, :4])
    np.testing.assert_array_equal(problem.eavesdropper_channels, H[1:4, 0, :1, :4])
    np.testing.assert_array_equal(problem.limits[0].rows, H[:1, 1, :2, :4])
    np.testing.assert_allclose(problem.limits[0].at_most_mw, [[0.1, 0.01]])
    assert (problem.max_leakage_bits, problem.antenna_power_mw) == (None, 1)


def test_fields_follow_a_slice(saved):
    file = saved(theta=np.arange(5.0)[:, None], P=np.arange(10.0, 20), amps=np.arange(1.0, 9), at=panel_array(2, 4).T)
    fields = {
        "target_angles_deg": "theta",
        "total_power_mw": "P",
        "antenna_power_mw": "amps",
        "antenna_positions": "at",
    }
    problem = read(file | {"samples": [4, 1], "subcarriers": "1:", "antennas": "::2", "fields": fields})
    picked = [problem.tables[name].ravel().tolist() for name in list(fields)[:3]]
    assert picked == [[4, 1], [19, 13], [1, 3, 5, 7]]
    np.testing.assert_array_equal(problem.positions[0], panel_array(2, 4)[::2])


def test_picked_antennas_stay_where_they_stand(saved):
    np.testing.assert_array_equal(read(saved() | {"antennas": "::2"}).positions[0, :, 1], [0, -1, -2, -3])
    assert read(saved() | {"antennas": "2:6"}).antenna_positions is None
    problem = read(saved() | {"antennas": 3}, {"array": "panel"})
    np.testing.assert_array_equal(problem.positions[0], panel_array(2, 4)[:3])


@pytest.mark.parametrize("options", [{"users": 4}, {"axes": "sample*user:4,antenna"}])
def test_a_value_for_each_position_follows_its_user(saved, options):
    rows = H.reshape(30, 8)
    file = saved("sample,antenna", H=rows, N0=abs(rows[:, 0])) | {"fields": {"noise_power_mw": "N0"}}
    problem = read(file | options)
    assert problem.shape[:2] == (7, 4)
    np.testing.assert_array_equal(problem.noise_power_mw, abs(problem.channels[..., 0]))


def test_eavesdroppers_share_the_users_convention_and_noise(saved):
    options = {"conjugate": True, "relative_snr": True, "fields": {"eavesdropper_channels": "G"}}
    problem = read(saved(H=1e-6 * H, G=1e-6 * H[0, 0].T) | options, {"channel_error_variance": 0.1})
    heard = problem.eavesdropper_channels[0] / np.sqrt(problem.target_noise_power_mw)
    np.testing.assert_allclose(heard, problem.channels[0] / np.sqrt(problem.noise_power_mw))
    assert problem.channel_error_variance == pytest.approx(0.1 * np.mean(abs(problem.channels) ** 2), abs=0)


def test_rows_that_fit_in_two_ways_need_their_axes(saved):
    with pytest.raises(ValueError, match=r"eavesdropper_channels: G .* fits in several ways; name its axes"):
        read(saved(G=H[:, 0, 0]) | {"fields": {"eavesdropper_channels": "G"}})
    with pytest.raises(ValueError, match="eavesdropper_channels: expected rows of N=8"):
        read(saved(G=H[0, 0, :, :7]) | {"fields": {"eavesdropper_channels": "G"}})


def test_variables_are_taken_by_their_names_only_on_request(saved):
    file = saved(min_rate_bits=[1, 2, 3], total_power_dbm=30, min_fairness=0.9) | {"fields": {"min_fairness": 0.1}}
    assert read(file).min_rate_bits is None
    problem = read(file | {"named_fields": True})
    assert (problem.min_rate_bits.tolist(), problem.total_power_mw, problem.min_fairness) == ([[1, 2, 3]], 1000, 0.1)


def test_a_traced_street_with_its_panel_and_drones(shared):
    path = shared / "channels" / "street_canyon_planar.npz"
    fields = {"target_angles_deg": "drone_azimuth_deg", "target_elevations_deg": "drone_elevation_deg"}
    fields |= {"target_gain": "drone_gain", "antenna_positions": "antenna_positions"}
    problem = read(
        {"path": str(path), "variable": "user_channels", "axes": "sample,antenna", "users": 3, "fields": fields}
    )
    assert problem.shape == (64, 3, 32, 1)
    azimuth, elevation = np.deg2rad([problem.target_angles_deg[:, 0], problem.target_elevations_deg[:, 0]])
    toward = [np.cos(elevation) * np.cos(azimuth), np.cos(elevation) * np.sin(azimuth), np.sin(elevation)]
    rows, traced = np.exp(2j * np.pi * problem.positions[0] @ toward).T, np.load(path)["drone_line_of_sight"]
    np.testing.assert_allclose(abs((rows.conj() * traced).mean(1)) ** 2, problem.target_gain[:, 0], rtol=1e-3)


def test_eavesdroppers_with_an_axis_of_parts_need_their_axes(saved):
    channels = saved(G=H[:, 0, 0, :, None].view(float))
    with pytest.raises(ValueError, match="could be real_imag"):
        read(channels | {"fields": {"eavesdropper_channels": "G"}})
    named = {"variable": "G", "axes": ["sample", "antenna", "real_imag"]}
    found = read(channels | {"fields": {"eavesdropper_channels": named}})
    np.testing.assert_array_equal(found.eavesdropper_channels, H[POSITIONS, 0, :1])


def test_one_eavesdropper_for_each_sample_keeps_its_axis(saved):
    found = read(saved(G=H[:, 0, :1]) | {"fields": {"eavesdropper_channels": "G"}})
    np.testing.assert_array_equal(found.eavesdropper_channels, H[POSITIONS, 0, :1])


def test_one_angle_in_each_file_or_group_is_its_samples_own(tmp_path):
    (tmp_path / "drops").mkdir()
    for drop in range(5):
        np.savez(tmp_path / "drops" / f"{drop}.npz", H=H[drop, 0], theta=10.0 * drop)
    savemat(tmp_path / "a.mat", {f"drop{drop}": {"H": H[drop, 0], "theta": 10.0 * drop} for drop in range(5)})
    for path, group in (("drops", ""), ("a.mat", "drop*/")):
        channels = {"path": str(tmp_path / path), "variable": f"{group}H", "axes": "sample,user,antenna"}
        found = read(channels | {"fields": {"target_angles_deg": f"{group}theta"}})
        np.testing.assert_array_equal(found.target_angles_deg, 10 * np.arange(5)[:, None])


SETTINGS = {"element_pattern": "tr38901", "objective": "max_min", "colluding": True, "noise_beams": 3}
ECHO = {"max_angle_std_deg": 0.2, "echo_gain_db": -30.0, "snapshots": 16, "elevation_known": False}


def write_hdf5(path, values):
    with h5py.File(path, "w") as file:
        file.update(values)


def write_v73(path, values):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in values.items():
            kind = {str: "char", bool: "logical"}.get(type(value), "double")
            array = np.atleast_2d(list(map(ord, value)) if kind == "char" else value)
            file[name] = array.T if kind == "double" else array.T.astype("u2")
            file[name].attrs["MATLAB_class"] = np.bytes_(kind)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3")


def write_table(path, values):
    settings = {name: value for name, value in values.items() if name != "H"}
    rows = [["H1", "H2", *settings], *([*row, *settings.values()] for row in values["H"])]
    path.write_text("\n".join(",".join(map(str, row)) for row in rows))


WRITERS = {
    "a.npz": lambda path, values: np.savez(path, **values),
    "a.mat": savemat,
    "v73.mat": write_v73,
    "a.h5": write_hdf5,
    "a.pt": lambda path, values: torch.save(values, path),
    "a.json": lambda path, values: path.write_text(json.dumps(values | {"H": values["H"].astype(str).tolist()})),
    "a.csv": write_table,
}


@pytest.mark.parametrize("name", WRITERS)
def test_words_flags_and_counts_come_from_any_format(tmp_path, name):
    WRITERS[name](tmp_path / name, {"H": H[:, 0, 0, :2]} | SETTINGS | ECHO)
    variable = "H*" if name == "a.csv" else "H"
    problem = read({"path": str(tmp_path / name), "variable": variable, "axes": "sample,antenna", "named_fields": True})
    assert {key: getattr(problem, key) for key in SETTINGS} == SETTINGS
    limit = problem.accuracy_limit
    assert (limit.snapshots, limit.elevation_known) == (16, False)
    np.testing.assert_allclose(limit.least_power_mw, 1 / (2 * 16 * 1e-3 * 0.2**2))


def test_a_setting_is_a_value_or_a_variable(saved):
    fields = {"element_pattern": "kind", "objective": "max_min", "colluding": True, "noise_beams": "D"}
    problem = read(saved(kind="tr38901", D=3.0) | {"fields": fields})
    assert {key: getattr(problem, key) for key in SETTINGS} == SETTINGS
    unrelated = read(saved(objective=31.4, snapshots=np.arange(5), echo_gain=np.ones(7)) | {"named_fields": True})
    assert (unrelated.objective, unrelated.accuracy_limit) == ("sum", None)


@pytest.mark.parametrize(
    ("fields", "scenario", "cause"),
    [
        ({"objective": "maxmin"}, {}, "objective: it is not sum or max_min, nor in the file"),
        ({"colluding": "half"}, {}, "colluding: must be true or false, got 0.5"),
        ({"noise_beams": "half"}, {}, "noise_beams: must be a whole number, got 0.5"),
        ({"noise_beams": "G"}, {}, "noise_beams: G .* must hold one real number"),
        ({"echo_gain": "half"}, {}, "echo_gain: has no effect without max_angle_std_deg"),
        ({"element_feed": "half"}, {}, "element_feed: expected rows of N=8"),
        ({"element_slants_deg": [0, 90]}, {}, "element_slants_deg: expected .* M=8"),
        ({"receive_positions": "half"}, {"max_angle_std_deg": 1}, r"receive_positions: expected shape \[M,3\]"),
        ({}, {"user_antennas": 2}, "user_antennas: the file sets them"),
        ({"eavesdropper_channels": "G"}, {"eavesdropper_antennas": 2}, "the file's eavesdroppers have one"),
    ],
)
def test_a_bad_wide_field_names_its_key(saved, fields, scenario, cause):
    with pytest.raises(ValueError, match=cause):
        read(saved(half=0.5, G=H[0, 0]) | {"fields": fields}, scenario)


def test_receivers_with_several_antennas(saved, caplog):
    caplog.set_level(logging.INFO)
    listeners = H[:, :1, :2]  # [B,E,R,N]
    file = saved("sample,rx_antenna,user,antenna", G=listeners, T=listeners[:, 0].T) | {
        "antennas": "2:",
        "samples": [3],
    }
    for option in ("G", {"variable": "T", "axes": ["antenna", "rx_antenna", "sample"]}):
        problem = read(file | {"fields": {"eavesdropper_channels": option}})
        np.testing.assert_array_equal(problem.channels, H[3:4, ..., 2:].swapaxes(1, 2))
        np.testing.assert_array_equal(problem.eavesdropper_channels, listeners[3:4, ..., 2:], strict=True)
    assert "B=1, K=3, R=2, N=6" in caplog.text
    with pytest.raises(ValueError, match=r"an axis of T .* could be rx_antenna"):
        read(file | {"fields": {"eavesdropper_channels": "T"}})
    relative = read(file | {"relative_snr": True})
    assert relative.noise_power_mw == pytest.approx(np.mean(abs(relative.channels) ** 2))


def test_picked_ports_keep_their_elements(saved):
    positions, slants = cross_polarised_panel(2, 2)
    file = saved(zeta=slants) | {"antennas": [1, 6]}
    for problem in (read(file, {"array": "cross_panel"}), read(file | {"fields": {"element_slants_deg": "zeta"}})):
        assert problem.tables["element_slants_deg"].tolist() == [[-45, 45]]

    positions, slants = cross_polarised_panel(2, 4)
    feed = np.kron(np.eye(8), [[1], [1]]) / np.sqrt(2)
    file = saved(element_feed=feed.T, antenna_positions=positions, element_slants_deg=slants) | {"antennas": [1, 6]}
    for problem in (read(file, {"array": "cross_panel", "elements_per_port": 2}), read(file | {"named_fields": True})):
        np.testing.assert_allclose(problem.matrices["element_feed"][0], feed[:, [1, 6]])
        np.testing.assert_array_equal(problem.positions[0], positions)
        np.testing.assert_array_equal(problem.tables["element_slants_deg"][0], slants)


def test_a_square_feed_for_each_sample_is_neither_transposed_nor_conjugated(saved):
    feeds = H.reshape(5, 6, 8)[:, [0, 1, 2, 3, 4, 5, 0, 1]]
    for stored in (feeds, feeds.transpose(1, 2, 0)):
        problem = read(saved(T=stored) | {"conjugate": True, "fields": {"element_feed": "T"}})
        np.testing.assert_array_equal(problem.element_feed, feeds[POSITIONS])


def test_a_field_may_have_gaps_in_rows_that_are_not_kept(tmp_path):
    (tmp_path / "a.csv").write_text("h1,h2,theta\n1+1i,2,-10\n3,4i,-20\n5,6,\n")
    file = {"path": str(tmp_path / "a.csv"), "variable": "h*", "axes": "sample,antenna"}
    file["fields"] = {"target_angles_deg": "theta"}
    assert read(file | {"samples": 2}).target_angles_deg.tolist() == [[-10], [-20]]
    with pytest.raises(ValueError, match="target_angles_deg: instance 2 has a gap"):
        read(file)


def test_the_advice_for_a_file_without_axes_works_on_the_command_line(tmp_path):
    savemat(tmp_path / "csi.mat", {"H": np.ones((200, 4, 16), complex) * 1j})
    path = f"channels.path='{tmp_path / 'csi.mat'}'"
    with pytest.raises(ValueError, match=r"fit H: channels\.axes=\[sample,user,antenna\] \(B=200, K=4, N=16\)"):
        read(config(path).channels)
    assert read(config(path, "channels.axes=[sample,user,antenna]").channels).shape == (200, 4, 16, 1)


def test_a_traced_street_with_both_polarisations(shared):
    path = shared / "channels" / "street_canyon_dual_polarised.npz"
    paths = {"variable": "drone_paths_a_metre_off", "axes": ["sample", "rx_antenna", "rx_antenna", "antenna"]}
    fields = {"target_angles_deg": "drone_azimuth_deg", "target_elevations_deg": "drone_elevation_deg"}
    file = {"path": str(path), "variable": "user_channels", "axes": "sample,rx_antenna,antenna", "users": 3}
    file |= {"named_fields": True, "fields": fields | {"target_gain": "drone_gain", "eavesdropper_channels": paths}}
    problem = read(file, {"element_pattern": "tr38901"})
    assert (problem.channels.shape, problem.eavesdropper_channels.shape) == ((64, 3, 2, 32), (64, 1, 12, 32))
    rows = problem.aperture().rows(*(torch.tensor(problem.tables[name]) for name in fields)).numpy()[:, 0]
    traced = np.load(path)["drone_line_of_sight"]
    powers = [(abs(each) ** 2).sum((1, 2)) for each in (rows, traced)]
    np.testing.assert_allclose(powers[0] * problem.target_gain[:, 0], powers[1], rtol=1e-3)
