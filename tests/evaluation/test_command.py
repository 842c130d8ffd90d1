import re
from pathlib import Path

import pytest
from omegaconf import OmegaConf

from unfolded_isac.evaluation.config import study_defaults
from unfolded_isac.resources import CONF


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("instance=4", "instance: unknown config key"),
        ("study.compare.method=sdr", "study.compare.method: unknown config key"),
        ("study.snr.users=[2]", "study.snr.users: unknown config key"),
        ("+extra=1", "extra: config keys cannot be added"),
        ("study=papers", "study/papers"),
        ("instances=0", "instances: must be a whole number of at least 1"),
        ("slow_instances=1.5", "slow_instances: must be a whole number"),
        ("device=tpu", "device: must be among"),
        ("sinr_threshold_db=nan", "sinr_threshold_db: must be a finite number"),
        ("scenario.total_power_mw=-1", "total_power_mw: must not be negative"),
        ("study.compare.methods=[]", "study.compare.methods: must be a list"),
        ("study.compare.methods=[newton]", "study.compare.methods: must be among"),
        ("study.compare.designs=csv", "study.compare.designs: must be among npz, mat, none"),
        ("study.compare.against=other", "study.compare.against: also give `checkpoint`"),
        ("study=convergence study.convergence.sizes=[[4,1]]", "study.convergence.sizes: must be a list of [K,J,N]"),
        ("checkpoint=nowhere", "checkpoint: nowhere does not exist"),
        ("channels.path=nowhere.mat", "nowhere.mat"),
        ("study=snr channels.path=mine.mat", "channels.path: the snr study draws its own channels"),
        ("study=finetune", "checkpoint: study=finetune needs the folder of a run"),
    ],
)
def test_bad_input_gets_one_line_that_names_the_field(command, arguments, message):
    with pytest.raises(SystemExit) as stop:
        command(*arguments.split())
    assert stop.value.code.startswith("error: ")
    assert message in stop.value.code
    assert "\n" not in stop.value.code


def test_several_studies_share_one_new_folder_and_show_progress(command, tmp_path, capsys):
    beams = "study.beams.method=start", "study.beams.target_deg=[0]", "study.beams.half_beamwidth_deg=[10]"
    fairness = "study.fairness.methods=[null_steering]", "study.fairness.min_fairness=[0.5]"
    command("study=[beams,fairness]", "instances=2", *beams, *fairness)
    (folder,) = tmp_path.glob("runs/evaluate/*")
    report, printed = (folder / "report.md").read_text(encoding="utf-8"), capsys.readouterr()
    assert re.findall("^## (.+)", report, re.M) == ["Beam gain", "The fairness trade-off"]
    assert all((folder / target).is_file() for target in re.findall(r"\]\((.+?)\)", report))
    assert OmegaConf.load(folder / "config.yaml").instances == 2
    assert "| Target (°)" in printed.out
    assert re.search(r"Beam gain: +\d+%", printed.err)


def test_the_manual_names_every_key():
    manual = (Path(__file__).resolve().parents[2] / "docs/evaluation.md").read_text(encoding="utf-8")
    keys = set(OmegaConf.load(CONF / "evaluate.yaml")) - {"defaults", "hydra"}
    for path in (CONF / "study").glob("*.yaml"):
        options = {} if path.stem == "paper" else study_defaults(path.stem)
        keys |= {path.stem, *options, *options.get("ranges", ())}
    assert {key for key in keys if f"`{key}`" not in manual} == set()
