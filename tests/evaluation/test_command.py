import io
import re
import shlex
import sys
from pathlib import Path

import pytest
from hydra import compose, initialize_config_dir
from omegaconf import OmegaConf

from unfolded_isac import cli
from unfolded_isac.evaluation.config import study_defaults
from unfolded_isac.evaluation.report import Report
from unfolded_isac.resources import CONF

BRIEF = ("instances=2", "study.compare.methods=[null_steering]", "study.compare.iterations=0")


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
        ("study.compare.methods=[nowhere.design]", "nowhere.design: could not import this method (ModuleNotFound"),
        ("study.compare.methods=[math.pi]", "math.pi: a method is a function of a problem"),
        ("study.compare.methods=[mine.mat]", "give beams as study.compare.beams=FILE"),
        ("study.compare.beams=nowhere.mat", "nowhere.mat"),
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
    command("study=[beams,fairness]", "instances=2", "study.beams.main_lobe=null", *beams, *fairness)
    (folder,) = tmp_path.glob("runs/evaluate/*")
    report, printed = (folder / "report.md").read_text(encoding="utf-8"), capsys.readouterr()
    assert re.findall("^## (.+)", report, re.M) == ["Beam gain", "The fairness trade-off"]
    assert all((folder / target).is_file() for target in re.findall(r"\]\((.+?)\)", report))
    assert OmegaConf.load(folder / "config.yaml").instances == 2
    assert "| Target (°)" in printed.out
    assert re.search(r"Beam gain: +\d+%", printed.err)


@pytest.mark.parametrize(
    ("name", "own", "other"), [("train", "resume=", "study"), ("evaluate", "study=", "experiment")]
)
def test_help_opens_with_what_the_command_does_and_offers_only_its_own_calls(name, own, other, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", [f"unfolded-isac-{name}", "seed=7", "--help"])
    with pytest.raises(SystemExit) as stop:
        getattr(cli, name)()
    text = capsys.readouterr().out
    assert stop.value.code == 0
    assert "beamforming" in text.splitlines()[0]
    assert (own in text, other in text, "seed: 7" in text) == (True, False, True)
    calls = re.findall(rf"^  unfolded-isac-{name}(.*?)(?:  .*)?$", text, re.M)
    assert len(calls) >= 5
    with initialize_config_dir(str(CONF), version_base="1.3"):
        for call in calls:
            compose(name, shlex.split(call))


def test_a_console_without_greek_gets_it_spelled_out_and_the_files_keep_it(command, monkeypatch, tmp_path, no_figures):
    console = io.TextIOWrapper(io.BytesIO(), encoding="cp1252", write_through=True)
    monkeypatch.setattr(sys, "stdout", console)
    command(*BRIEF, "output=out")
    assert "Fairness F(rho)" in console.buffer.getvalue().decode("cp1252")
    assert "Fairness F(ρ)" in (tmp_path / "out/report.md").read_text(encoding="utf-8")


def test_a_second_run_sets_the_first_aside_and_leaves_the_users_files(command, tmp_path):
    def contents(folder):
        return {path.relative_to(folder): path.read_bytes() for path in folder.rglob("*") if path.is_file()}

    out = tmp_path / "out"
    command(*BRIEF, "output=out")
    first = contents(out)
    (out / "notes.csv").write_text("mine")
    with pytest.raises(SystemExit):
        command(*BRIEF, "output=out", "channels.path=nowhere.mat")
    assert contents(out) == first | {Path("notes.csv"): b"mine"}
    command(*BRIEF, "output=out", "seed=1")
    assert contents(out / "earlier-1") == first
    assert (out / "compare.csv").read_bytes() != first[Path("compare.csv")]
    assert (out / "notes.csv").read_text() == "mine"


def test_a_file_in_the_way_that_is_not_a_result_is_kept_too(tmp_path):
    for name in ("config.yaml", "rows.csv"):
        (tmp_path / name).write_text("mine")
    for _ in range(2):
        Report(tmp_path, {}).data("rows", [{"rate": 1.0}])
    assert [(tmp_path / "earlier-1" / name).read_text() for name in ("config.yaml", "rows.csv")] == ["mine"] * 2
    assert (tmp_path / "earlier-2/rows.csv").read_text() == (tmp_path / "rows.csv").read_text()


def test_a_row_of_zeros_says_why(command, tmp_path, capsys, no_figures):
    command(*BRIEF, "output=out", "scenario.users=16")
    for text in (capsys.readouterr().out, (tmp_path / "out/report.md").read_text(encoding="utf-8")):
        assert "100% of the instances are proved impossible" in text
        assert "no null space" in text


def test_a_method_that_refuses_a_size_gets_a_row_and_the_rest_go_on(study, no_figures):
    sizes = "scenario.users=48", "scenario.antennas=128", "instances=2"
    results = study(*sizes, "study.compare.methods=[slsqp,null_steering]", "study.compare.iterations=0")
    refused, other = results.rows("compare")
    assert refused["misses"].startswith("failed with ValueError")
    assert other["secrecy"] > 0
    assert re.search(r"^\| slsqp .*failed with ValueError", results.report, re.M)


@pytest.mark.parametrize("asked", [False, True])
def test_the_command_prints_a_refusals_traceback_only_if_asked(command, no_figures, monkeypatch, capsys, asked):
    if asked:
        monkeypatch.setenv("HYDRA_FULL_ERROR", "1")
    sizes = "scenario.users=48", "scenario.antennas=128", "instances=2"
    command(*sizes, "study.compare.methods=[slsqp]", "study.compare.iterations=0")
    printed = capsys.readouterr()
    assert "failed with ValueError" in printed.out
    assert ("Traceback" in printed.err) == asked


def test_the_manual_names_every_key():
    manual = (Path(__file__).resolve().parents[2] / "docs/reference/studies.md").read_text(encoding="utf-8")
    keys = set(OmegaConf.load(CONF / "evaluate.yaml")) - {"defaults", "hydra"}
    for path in (CONF / "study").glob("*.yaml"):
        options = {} if path.stem == "paper" else study_defaults(path.stem)
        keys |= {path.stem, *options, *options.get("ranges", ())}
    assert {key for key in keys if not re.search(f"`{key}[`.]", manual)} == set()
