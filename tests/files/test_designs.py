import re
import shutil
import subprocess
from dataclasses import fields, replace
from pathlib import Path

import numpy as np
import pytest
import torch

from unfolded_isac import Design, Problem, load_design, save_design, solve
from unfolded_isac.files import designs

ROOT = Path(__file__).parents[2]
H = np.random.default_rng(0).standard_normal((3, 2, 6, 2)).view(complex)[..., 0]
EVERY_FIELD = Problem(
    H,
    target_angles_deg=[[-30, 20], [0, 40], [10, -45]],
    noise_power_mw=[[1, 2]],
    target_noise_power_mw=[1, 2, 3],
    target_gain=[1, 0.5],
    total_power_mw=[100, 200, 300],
    user_power_mw=[30, 40],
    power_sharing="pooled",
    max_leakage_bits=[0.2, 0.3],
    min_sensing_power_mw=[[1], [2], [3]],
    half_beamwidth_deg=15,
    min_fairness=[0.1, 0.2, 0.3],
    weights=[1, 3],
    antenna_spacing=0.4,
)
PROBLEMS = {
    "every field": EVERY_FIELD,
    "one instance": Problem(H[0].astype(np.complex64), [30], 1.0),
    "batch of one": Problem(H[:1], [30], 1.0),
    "no targets": Problem(H, [], 1.0),
    "all axes of length 1": Problem(H[0, :1, :1], [30], 1.0),
    "tensors": Problem(torch.from_numpy(H), [30], torch.ones(3)),
}
suffixes = pytest.mark.parametrize("suffix", [".npz", ".mat"])


def assert_same(loaded, design):
    for name in {field.name for field in fields(Design)} - {"problem", "margins"}:
        ours, theirs = getattr(loaded, name), getattr(design, name)
        assert (ours is None) == (theirs is None), name
        if theirs is not None:
            np.testing.assert_array_equal(ours, np.asarray(theirs), name, strict=name != "method")
    assert list(loaded.margins) == list(design.margins)
    for name, margin in design.margins.items():
        np.testing.assert_array_equal(loaded.margins[name], np.asarray(margin), strict=True)
    assert loaded.problem.batched == design.problem.batched
    for field in fields(Problem):
        assert (getattr(loaded.problem, field.name) is None) == (getattr(design.problem, field.name) is None)
    for name, value in vars(design.problem.batch()).items():
        torch.testing.assert_close(getattr(loaded.problem.batch(), name), value, rtol=0, atol=0)


@suffixes
@pytest.mark.parametrize("name", PROBLEMS)
def test_round_trip(tmp_path, suffix, name):
    design = solve(PROBLEMS[name], "null_steering")
    save_design(design, tmp_path / f"design{suffix}")
    assert_same(load_design(tmp_path / f"design{suffix}"), design)


@suffixes
def test_round_trip_of_the_optional_fields(tmp_path, suffix):
    design = replace(
        solve(EVERY_FIELD, "null_steering"),
        method=np.array(["unfolded", "slsqp", "preconditioned"]),
        iterations=np.array([0, 12, 3000]),
        converged=np.array([True, False, True]),
        noise_covariance=H.conj().transpose(0, 2, 1) @ H,
    )
    save_design(design, tmp_path / f"design{suffix}")
    assert_same(load_design(tmp_path / f"design{suffix}"), design)


@suffixes
def test_version_1_still_opens(suffix):
    design = load_design(ROOT / "tests" / "fixtures" / f"design_v1{suffix}")
    problem = design.problem
    assert (problem.shape, problem.power_sharing, problem.antenna_spacing) == ((3, 2, 6, 2), "pooled", 0.4)
    received = abs(problem.channels @ design.beams) ** 2
    wanted = np.einsum("bkk->bk", received)
    np.testing.assert_allclose(design.sinr, wanted / (received.sum(-1) - wanted + problem.noise_power_mw))


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"format_version": 2}, "format version 2"),
        ({"format": "other"}, "not a design file"),
        ({"beams": None}, "lacks 'beams'"),
        ({"beams": H}, r"beams: expected shape \[3, 6, 2\]"),
    ],
)
def test_a_changed_file_is_refused(tmp_path, change, cause):
    with np.load(ROOT / "tests" / "fixtures" / "design_v1.npz") as file:
        np.savez(
            tmp_path / "a.npz", **{name: value for name, value in ({**file} | change).items() if value is not None}
        )
    with pytest.raises(ValueError, match=cause):
        load_design(tmp_path / "a.npz")


def test_a_refused_save_leaves_the_old_file(tmp_path, monkeypatch):
    design = solve(EVERY_FIELD, "null_steering")
    with pytest.raises(ValueError, match=r"ends in \.npz or \.mat"):
        save_design(design, tmp_path / "a.csv")
    (tmp_path / "a.mat").write_text("old")
    monkeypatch.setattr(designs, "MAX_MATLAB_BYTES", 100)
    with pytest.raises(ValueError, match=r"save as \.npz"):
        save_design(design, tmp_path / "a.mat")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


@pytest.mark.skipif(not shutil.which("octave"), reason="Octave is not installed")
@pytest.mark.parametrize("name", ["every field", "one instance"])
def test_the_documented_octave_lines_recompute_the_sinrs(tmp_path, name):
    save_design(solve(PROBLEMS[name], "null_steering"), tmp_path / "design.mat")
    lines = re.search(r"```matlab\n(.*?)```", (ROOT / "docs" / "export.md").read_text("utf-8"), re.DOTALL)[1]
    run = subprocess.run(["octave", "-qf", "--eval", lines], cwd=tmp_path, capture_output=True, text=True, check=True)
    assert float(run.stdout) < 1e-12
