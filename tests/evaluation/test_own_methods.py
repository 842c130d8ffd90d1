"""A user's function by its import path, and a user's file of beams."""

import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy.io import savemat

from unfolded_isac import assess, load_design, solve
from unfolded_isac.config.import_path import import_function
from unfolded_isac.evaluation.beams_file import judge_file

pytestmark = pytest.mark.usefixtures("no_figures")

MANUAL = Path(__file__).resolve().parents[2] / "docs/guide/workbench.md"
MODULE = """
from unfolded_isac import solve

def design(problem):
    found = solve(problem, "null_steering")
    problem.channels[:] = 0
    return found.beams, found.artificial_noise

def broken(problem):
    raise RuntimeError("no | luck")
"""
NO_RANGES = "half_beamwidth_deg target_deg max_leakage_bits min_sensing_power_mw total_power_dbm snr_db users"
STUDIES = {
    "compare": "iterations=0",
    "snr": "snr_db=[20] users=[2] targets=[1] antennas=[8]",
    "angle": "half_beamwidth_deg=[10] angle_error_deg=[0]",
    "convergence": "sizes=[[2,1,8]] instances=2 iterations=1",
    "fairness": "min_fairness=[0.5]",
    "ablation": "sizes=[[2,1,8]] layers=[1] seeds=1",
    "robustness": " ".join(f"ranges.{name}=[]" for name in (*NO_RANGES.split(), "users_at_half_load"))
    + " ranges.targets=[0]",
    "speed": "seconds=0 antennas=[8] users=[2] batch=[2] first_call=false",
}


@pytest.fixture
def mine(tmp_path, monkeypatch):
    """A user's module in the working directory."""
    (tmp_path / "own_methods.py").write_text(MODULE)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", sys.path.copy())
    monkeypatch.delitem(sys.modules, "own_methods", raising=False)


@pytest.mark.parametrize("path", ["own_methods.design", "own_methods:design", "own_methods.py:design"])
def test_each_way_of_writing_an_import_path(mine, path):
    assert import_function(path).__name__ == "design"


@pytest.mark.parametrize("name", STUDIES)
def test_a_study_runs_a_users_method_and_gives_a_failing_one_a_row(study, mine, name):
    keys = [*STUDIES[name].split(), "methods=[own_methods.broken,own_methods.design,null_steering]"]
    results = study(f"study={name}", *(f"study.{name}.{key}" for key in keys), "instances=2", "scenario.users=2")
    data = {"angle": "angle_beamwidth"}.get(name, name)
    broken, own, ours = (
        results.rows(data, method=m)[-1] for m in ("own_methods.broken", "own_methods.design", "null_steering")
    )
    assert own["secrecy"] == pytest.approx(ours["secrecy"], rel=1e-4)
    assert ours["secrecy"] > 0
    assert broken["note"] == "failed with RuntimeError: no | luck"
    assert r"no \| luck" in results.report


@pytest.mark.parametrize("name", ["beams", "link"])
def test_a_study_of_one_method_gives_a_row_if_it_fails_and_the_next_study_runs(study, mine, name):
    others = "study.compare.methods=[null_steering]", "study.compare.iterations=0"
    keys = {"beams": ["target_deg=[0]", "main_lobe.method=own_methods.broken"]}.get(name, [])
    broken = [f"study.{name}.{key}" for key in ("method=own_methods.broken", *keys)]
    results = study(f"study=[{name},compare]", *broken, *others)
    assert re.search(r"^\|.*failed with RuntimeError", results.report, re.M)
    assert results.row("compare")["secrecy"] > 0


def test_a_file_of_beams_stands_in_both_tables_under_its_name_as_text(study, bench, mine):
    design = solve(bench.draw(), "null_steering")
    np.savez("=1+1|$.npz", beams=design.beams, artificial_noise=design.artificial_noise)
    methods = "study.compare.methods=[null_steering,iterative]", "study.compare.iterations=1"
    results = study(*methods, "study.compare.beams='=1+1|$.npz'")
    for count in (6, 2):
        theirs, ours = (results.row("compare", method=m, instances=count) for m in ("'=1+1|$.npz", "null_steering"))
        assert theirs["secrecy"] == pytest.approx(ours["secrecy"])
        assert np.isnan(theirs["time_ms"])
    assert r"| =1+1\|\$.npz " in results.report


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            lambda d: {"beams": d.beams.transpose(1, 2, 0)},
            r"\[B,N,K\] = \[6, 16, 4\], got \[16, 4, 6\]; the instance comes",
        ),
        (lambda d: {"beams": np.nan * d.beams}, "beams: NaN or infinity"),
        (lambda d: {"beams": d.beams, "channels": d.problem.channels[::-1]}, "channels: the file's are not this run's"),
        (lambda d: {"W": d.beams, "n": d.artificial_noise}, "name the beams `beams`"),
    ],
)
def test_a_file_that_does_not_fit_is_refused_with_its_cause(bench, tmp_path, change, message):
    problem = bench.draw()
    savemat(tmp_path / "mine.mat", change(solve(problem, "null_steering")))
    with pytest.raises(ValueError, match=f"mine.mat: .*{message}"):
        judge_file(tmp_path / "mine.mat", problem)


def test_a_lone_array_is_the_beams_also_without_the_last_axis_that_matlab_drops(bench, tmp_path):
    problem = bench.draw(users=1)
    np.save(tmp_path / "mine.npy", problem.channels[:, 0].conj())
    design, held = judge_file(tmp_path / "mine.npy", problem)
    assert design.sinr[:, 0] == pytest.approx((abs(problem.channels[:, 0]) ** 2).sum(-1) ** 2, rel=1e-5)
    assert "no `artificial_noise`" in held


@pytest.mark.skipif(not shutil.which("octave"), reason="Octave is not installed")
def test_the_manuals_round_trip_through_octave(command, tmp_path):
    section = MANUAL.read_text(encoding="utf-8").partition("## Beams from MATLAB or NumPy")[2]
    save, design, judge = re.findall(r"```(?:sh|matlab)\n(.*?)```", section, re.S)
    brief = "instances=3", "study.compare.iterations=0", "study.compare.methods=[null_steering]"
    command(*shlex.split(save)[2:], *brief)
    subprocess.run(["octave", "--no-gui", "--quiet", "--norc", "--eval", design], check=True, capture_output=True)
    command(*shlex.split(judge)[2:], *brief, "output=judged")

    problem = load_design(tmp_path / "runs/instances/designs/null_steering.mat").problem
    beams = np.linalg.pinv(problem.channels)
    beams *= np.sqrt(90 / 4) / np.linalg.norm(beams, axis=1, keepdims=True)
    report = (tmp_path / "judged/report.md").read_text(encoding="utf-8")
    assert f"| {assess(problem, beams).rate.sum(-1).mean():.2f} " in re.search(r"^\| mine.mat .*", report, re.M)[0]
    assert "Its channels are this run's" in report
