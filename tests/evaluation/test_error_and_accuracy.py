import numpy as np
import pytest

from unfolded_isac.system.scenario import draw_channels

ERROR = ("study=error", "study.error.methods=[null_steering]")


def test_accuracy_rises_with_the_sensing_floor_and_the_rate_falls(study):
    keys = ("methods=[null_steering]", "min_sensing_power_mw=[1,200,1e6]")
    results = study("study=accuracy", "scenario.power_sharing=pooled", *(f"study.accuracy.{key}" for key in keys))
    low, high, impossible = results.rows("accuracy")
    assert results.shows("accuracy")
    assert high["angle_std_deg"] < low["angle_std_deg"]
    assert high["detection"] > low["detection"]
    assert 0 == impossible["secrecy"] < high["secrecy"] < low["secrecy"]


def test_ignoring_the_error_overstates_the_rate_and_designing_for_it_does_not(study):
    results = study(*ERROR, "study.error.error_share=[0,0.1]", "instances=40")
    exact, _, ignoring, designed = results.rows("error")
    assert results.shows("error")
    assert exact["delivered_bits"] == pytest.approx(exact["reported_bits"])
    assert ignoring["reported_bits"] > 1.3 * ignoring["delivered_bits"]
    assert 0.8 * designed["delivered_bits"] < designed["reported_bits"] < designed["delivered_bits"]


@pytest.mark.usefixtures("no_figures")
def test_a_file_gives_the_estimate_and_the_true_channel(study, tmp_path):
    estimate, error = np.split(draw_channels(np.random.default_rng(0), (60, 2, 8)), 2)
    np.savez(tmp_path / "pair.npz", estimate=estimate, truth=estimate + 0.3 * error, short=estimate[:5])
    keys = (*ERROR, f"channels.path='{tmp_path / 'pair.npz'}'", "channels.variable=estimate")
    keys += ("channels.axes=[sample,user,antenna]",)
    ignoring, designed = study(*keys, "study.error.true_channels=truth").rows("error")
    assert ignoring["error_share"] == pytest.approx(0.09, rel=0.15)
    assert designed["reported_bits"] < designed["delivered_bits"] < ignoring["reported_bits"]
    with pytest.raises(ValueError, match=r"^study.error.true_channels: 'short' has shape"):
        study(*keys, "study.error.true_channels=short")
    with pytest.raises(ValueError, match=r"^study.error.true_channels: "):
        study(*ERROR, "study.error.true_channels=truth")


def test_a_design_for_a_sector_keeps_its_cap_where_one_for_a_single_angle_does_not(study):
    keys = ("methods=[null_steering]", "sector.method=null_steering", "half_beamwidth_deg=[10]", "angle_error_deg=[4]")
    results = study("study=angle", *(f"study.angle.{key}" for key in keys))
    single, sector = results.rows("angle_sector")
    assert results.shows("angle_sector")
    assert sector["leakage"] <= 0.1001 < single["leakage"]
    assert sector["sensed"] == sector["solved"] > 0
