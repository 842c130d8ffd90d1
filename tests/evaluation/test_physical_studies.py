import numpy as np
import pytest

from unfolded_isac.system.simulation.scenario import draw_channels

ERROR = ("study=error", "study.error.methods=[null_steering]")
PANEL = ("scenario.array=panel", "scenario.target_elevations_deg=20", "scenario.half_beamwidth_deg=20")


def test_accuracy_rises_with_the_sensing_floor_and_the_rate_falls(study):
    keys = ("methods=[null_steering]", "min_sensing_power_mw=[1,200,1e6]", "max_angle_std_deg=[9.0,0.7]")
    results = study("study=accuracy", *(f"study.accuracy.{key}" for key in keys))
    low, high, impossible = results.rows("accuracy")
    assert results.shows("accuracy")
    assert high["angle_std_deg"] < low["angle_std_deg"]
    assert high["detection"] > low["detection"]
    assert 0 == impossible["secrecy"] < high["secrecy"] < low["secrecy"]
    loose, tight = results.rows("accuracy_limit", by="AccuracyLimit")
    assert tight["angle_std_deg"] <= 0.7 * 1.0001 < loose["angle_std_deg"]
    assert 0 < tight["secrecy"] < loose["secrecy"]
    any_floor, no_floor = results.rows("accuracy_limit", by="the best η")
    assert any_floor["secrecy"] >= max(low["secrecy"], high["secrecy"])
    assert no_floor["solved"] < tight["solved"] == 100


def test_ignoring_the_error_overstates_the_rate_and_designing_for_it_does_not(study):
    results = study(*ERROR, "study.error.error_share=[0,0.1]", "instances=40")
    exact, _, ignoring, designed = results.rows("error")
    assert results.shows("error")
    assert exact["delivered_bits"] == pytest.approx(exact["reported_bits"])
    assert ignoring["reported_bits"] > 1.3 * ignoring["delivered_bits"]
    assert 0.8 * designed["delivered_bits"] < designed["reported_bits"] < designed["delivered_bits"]


def test_a_file_gives_the_estimate_and_the_true_channel(study, tmp_path):
    estimate, error = np.split(draw_channels(np.random.default_rng(0), (60, 2, 8)), 2)
    np.savez(tmp_path / "pair.npz", estimate=estimate, truth=estimate + 0.3 * error, short=estimate[:5])
    keys = (*ERROR, f"channels.path='{tmp_path / 'pair.npz'}'", "channels.variable=estimate")
    keys += ("channels.axes=[sample,user,antenna]",)
    results = study(*keys, "study.error.true_channels=truth")
    ignoring, designed = results.rows("error")
    assert results.shows("error")
    assert ignoring["error_share"] == pytest.approx(0.09, rel=0.15)
    assert designed["reported_bits"] < designed["delivered_bits"] < ignoring["reported_bits"]
    assert "reports more than it delivers" not in results.report
    with pytest.raises(ValueError, match=r"^study.error.true_channels: 'short' has shape"):
        study(*keys, "study.error.true_channels=short")
    with pytest.raises(ValueError, match=r"^study.error.true_channels: "):
        study(*ERROR, "study.error.true_channels=truth")


@pytest.mark.usefixtures("no_figures")
def test_an_error_that_is_part_of_the_estimate_is_called_out(study, tmp_path):
    truth, error = np.split(draw_channels(np.random.default_rng(0), (60, 2, 32)), 2)
    np.savez(tmp_path / "pair.npz", estimate=truth + 3 * error, truth=truth)
    keys = f"channels.path='{tmp_path / 'pair.npz'}'", "channels.variable=estimate", "study.error.true_channels=truth"
    results = study(*ERROR, *keys, "channels.axes=[sample,user,antenna]")
    assert "reports more than it delivers" in results.report


def test_a_design_for_a_sector_keeps_its_cap_where_one_for_a_single_angle_does_not(study):
    """On a panel and above the horizon, where the paper's line would put the target somewhere else."""
    keys = ("methods=[null_steering]", "sector.method=null_steering", "half_beamwidth_deg=[20]", "angle_error_deg=[5]")
    results = study("study=angle", *PANEL, *(f"study.angle.{key}" for key in keys))
    single, sector = results.rows("angle_sector")
    assert results.shows("angle_sector")
    assert sector["leakage"] <= 0.1001 < single["leakage"]
    assert sector["sensed"] == sector["solved"] > 0


@pytest.mark.usefixtures("no_figures")
def test_the_link_checks_angle_error_is_near_the_bound_of_its_echoes_on_a_panel(study):
    keys = ("method=null_steering", "snr_db=[10]", "symbols=4000")
    (row,) = study("study=link", *PANEL, "slow_instances=4", *(f"study.link.{key}" for key in keys)).rows("link")
    assert row["echo_rms_deg"] == pytest.approx(row["bound_deg"], rel=0.4)
    assert 0 < row["echo_rms_deg_low"] < row["echo_rms_deg"]
    assert max(row["users_gap"], row["eavesdroppers_gap"]) < 0.1
