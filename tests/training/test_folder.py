import numpy as np
import pytest
from hydra import compose, initialize_config_dir

from unfolded_isac.config.channel_file import problem_from_file
from unfolded_isac.resources import CONF
from unfolded_isac.training.data import Data
from unfolded_isac.training.folder import describe_run

EVERY_FIELD = [
    "scenario.array=panel",
    "scenario.targets=2",
    "scenario.max_elevation_deg=10",
    "scenario.angle_uncertainty_deg=2",
    "scenario.elevation_uncertainty_deg=1",
    "scenario.eavesdroppers=2",
    "scenario.channel_error_variance=0.01",
    "scenario.antenna_power_mw=20",
    "scenario.min_rate_bits=[1,2,0]",
    "scenario.max_sidelobe_db=3",
    "scenario.limits=[{name: 'ρ=1|$', angles_deg: [-70], at_most_mw: 0.1}]",
]
SWITCHED_OFF = ["scenario.max_leakage_bits=null", "scenario.half_beamwidth_deg=null"]


@pytest.mark.parametrize("changes", [EVERY_FIELD, SWITCHED_OFF, ["scenario.targets=0", "scenario.eavesdroppers=1"]])
def test_the_validation_set_reads_back_with_every_field(config, tiny, tmp_path, changes):
    saved, folder = Data(config(*tiny, *changes)).validation, tmp_path / "ρ ${seed}"
    describe_run(folder, {}, saved)
    (tmp_path / "conf").mkdir()
    (folder / "channels").rename(tmp_path / "conf/channels")
    with initialize_config_dir(str(CONF), version_base="1.3"):
        cfg = compose("evaluate", [f"hydra.searchpath=['{tmp_path / 'conf'}']", "channels=validation"])
    read, _ = problem_from_file(cfg.channels, cfg.scenario, np.random.default_rng(1))

    ours, theirs = vars(read.batch()), vars(saved.batch())
    assert ours.keys() == theirs.keys()
    assert read.layout.blocks == saved.layout.blocks
    for name in ours.keys() - {"rows"}:
        np.testing.assert_array_equal(ours[name], theirs[name], name)
    for mine, other in zip(ours["rows"][1:], theirs["rows"][1:], strict=True):
        np.testing.assert_array_equal(mine, other)
