import os
import re
import shutil
import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import fields, replace
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy.io import loadmat, savemat, whosmat

from unfolded_isac import AccuracyLimit, Design, Problem, assess, load_design, save_design, solve
from unfolded_isac.files import designs
from unfolded_isac.files.problems import save_problem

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


def assert_same(loaded, design, same_problem):
    for name in {field.name for field in fields(Design)} - {"problem", "margins"}:
        ours, theirs = getattr(loaded, name), getattr(design, name)
        assert (ours is None) == (theirs is None), name
        if theirs is not None:
            np.testing.assert_array_equal(ours, np.asarray(theirs), name, strict=name != "method")
    assert list(loaded.margins) == list(design.margins)
    for name, margin in design.margins.items():
        np.testing.assert_array_equal(loaded.margins[name], np.asarray(margin), strict=True)
    assert loaded.problem.batched == design.problem.batched
    same_problem(loaded.problem, design.problem)


@pytest.fixture
def round_trip(tmp_path, suffix, same_problem):
    def round_trip(design):
        save_design(design, tmp_path / f"design{suffix}")
        loaded = load_design(tmp_path / f"design{suffix}")
        assert_same(loaded, design, same_problem)
        return loaded

    return round_trip


def judged(problem):
    """A design with matched beams and some noise, which needs no solver."""
    rows = problem.channels[:, :, 0] if problem.user_antennas else problem.channels
    beams = rows.conj().swapaxes(-1, -2)
    return assess(
        problem, beams, 1j * (beams[..., : problem.noise_columns] if problem.has_noise_axis else beams[..., 0])
    )


@suffixes
@pytest.mark.parametrize("name", PROBLEMS)
def test_round_trip(round_trip, name):
    round_trip(solve(PROBLEMS[name], "null_steering"))


@suffixes
def test_round_trip_of_the_wider_problem(round_trip, wider):
    design = judged(wider)
    loaded = round_trip(design)
    for name, margin in judged(loaded.problem).margins.items():  # so the limits mean what they meant
        np.testing.assert_allclose(margin, design.margins[name], rtol=1e-12)


@suffixes
@pytest.mark.parametrize("index", [1, [2], slice(1, None), np.array([True, False, True])], ids=str)
def test_round_trip_of_some_instances(round_trip, widest, index):
    round_trip(judged(widest)[index])


@suffixes
@pytest.mark.parametrize("index", [1, [2, 0]], ids=str)
def test_round_trip_of_some_instances_with_combiners(round_trip, panel, index):
    assert round_trip(judged(panel)[index]).combiners.shape == (np.size(index), 2, 2)


def test_a_file_that_matlab_saved_again_keeps_its_shapes(tmp_path, wider, same_problem):
    """MATLAB drops last axes of length 1 and imaginary parts that are 0, and a script may turn counts into doubles."""

    def as_matlab_holds(array):
        while array.ndim > 2 and array.shape[-1] == 1:
            array = array[..., 0]
        if array.dtype.kind == "c" and not array.imag.any():
            return array.real
        return array.astype(float) if array.dtype.kind == "i" else array

    design = judged(wider)
    save_design(design, tmp_path / "a.mat")
    held = {name: as_matlab_holds(array) for name, array in loadmat(tmp_path / "a.mat").items() if name[0] != "_"}
    savemat(tmp_path / "a.mat", held)
    assert_same(load_design(tmp_path / "a.mat"), design, same_problem)


@suffixes
def test_threads_that_save_to_one_path_leave_one_whole_design(tmp_path, monkeypatch, suffix):
    both = [judged(Problem(scale * H, [30], 1.0)) for scale in (1, 2)]
    written = threading.Barrier(2, timeout=60)
    monkeypatch.setattr(os, "fsync", lambda _: written.wait())  # so both have written before either moves its file
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(save_design, both, [tmp_path / f"{'a' * 250}{suffix}"] * 2))
    (path,) = tmp_path.iterdir()
    assert any(np.array_equal(load_design(path).beams, design.beams) for design in both)


@suffixes
def test_a_problem_whose_fields_carry_gradients_is_saved_by_value(tmp_path, suffix):
    def tracked(value):
        return torch.tensor(value, requires_grad=True)

    limit = AccuracyLimit(tracked(0.5), 1e-3, 8, 1.0)
    problem = Problem(tracked(H), tracked([30.0]), 1.0, antenna_spacing=tracked(0.25), limits=[limit])
    save_design(judged(problem), tmp_path / f"a{suffix}")
    loaded = load_design(tmp_path / f"a{suffix}").problem
    assert (loaded.antenna_spacing, loaded.accuracy_limit.max_angle_std_deg.tolist()) == (0.25, [[0.5]] * 3)
    assert save_problem(problem, tmp_path / "b.npz")["scenario"]["antenna_spacing"] == 0.25


def test_an_empty_design_is_refused(tmp_path, widest):
    with pytest.raises(ValueError, match="no instances"):
        save_design(judged(widest)[[]], tmp_path / "a.npz")


def test_matlab_can_name_every_variable_and_finds_the_defaults(tmp_path, widest):
    save_design(judged(widest), tmp_path / "a.mat")
    save_design(judged(replace(PROBLEMS["batch of one"], half_beamwidth_deg=None)), tmp_path / "b.mat")
    assert all(re.fullmatch(r"[A-Za-z]\w{0,62}", name, re.ASCII) for name, _, _ in whosmat(tmp_path / "a.mat"))
    plain = loadmat(tmp_path / "b.mat")
    np.testing.assert_array_equal(plain["antenna_positions"][0, :, 1], -0.5 * np.arange(6))
    assert (plain["weights"].tolist(), plain["user_power_mw"].tolist()) == ([[0.5, 0.5]], [[45, 45]])
    assert not {"half_beamwidth_deg", "min_rate_bits", "eavesdropper_channels"} & set(plain)


@suffixes
def test_round_trip_of_the_optional_fields(round_trip):
    design = replace(
        solve(EVERY_FIELD, "null_steering"),
        method=np.array(["unfolded", "slsqp", "méthode"]),
        iterations=np.array([0, 12, 3000]),
        converged=np.array([True, False, True]),
        noise_covariance=H.conj().transpose(0, 2, 1) @ H,
    )
    round_trip(design)


@suffixes
def test_version_1_still_opens(suffix):
    design = load_design(ROOT / "tests" / "fixtures" / f"design_v1{suffix}")
    problem = design.problem
    assert (problem.shape, problem.power_sharing, problem.antenna_spacing) == ((3, 2, 6, 2), "pooled", 0.4)
    received = abs(problem.channels @ design.beams) ** 2
    wanted = np.einsum("bkk->bk", received)
    np.testing.assert_allclose(design.sinr, wanted / (received.sum(-1) - wanted + problem.noise_power_mw))
    again = assess(problem, design.beams, design.artificial_noise)
    assert set(again.margins) == set(design.margins)
    for name, margin in design.margins.items():
        np.testing.assert_allclose(again.margins[name], margin, atol=1e-9, err_msg=name)


@suffixes
def test_version_2_still_opens(suffix, widest, same_problem):
    design = load_design(ROOT / "tests" / "fixtures" / f"design_v2{suffix}")
    same_problem(design.problem, widest)
    assert {limit.name for limit in widest.limits} < set(design.margins)
    for name, margin in judged(widest).margins.items():
        np.testing.assert_allclose(design.margins[name], margin, rtol=1e-3, err_msg=name)


@suffixes
def test_version_3_still_opens(suffix, panel, same_problem):
    design, again = load_design(ROOT / "tests" / "fixtures" / f"design_v3{suffix}"), judged(panel)
    same_problem(design.problem, panel)
    assert (design.artificial_noise.shape, design.combiners.shape) == ((3, 6, 2), (3, 2, 2))
    np.testing.assert_allclose(abs((design.combiners.conj() * again.combiners).sum(-1)), 1)
    assert set(design.margins) == set(again.margins)
    for name, margin in again.margins.items():
        np.testing.assert_allclose(design.margins[name], margin, rtol=1e-3, err_msg=name)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"format_version": 4}, "format version 4"),
        ({"format": "other"}, "not a design file"),
        ({"fields": "colour"}, "has colour, which this release does not know"),
        ({"min_rate_bits": None}, "lacks 'min_rate_bits'"),
        ({"limit2_rows": None}, "lacks 'limit2_rows'"),
        ({"beams": None}, "lacks 'beams'"),
        ({"beams": H}, r"beams: expected shape \[3, 6, 2\]"),
    ],
)
def test_a_changed_file_is_refused(tmp_path, change, cause):
    with np.load(ROOT / "tests" / "fixtures" / "design_v2.npz") as file:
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
@pytest.mark.parametrize("name", ["widest", "one instance"])
def test_the_documented_octave_lines_recompute_the_sinrs(tmp_path, widest, name):
    save_design(judged(PROBLEMS.get(name, widest)), tmp_path / "design.mat")
    lines = re.search(r"```matlab\n(.*?)```", (ROOT / "docs" / "guide" / "export.md").read_text("utf-8"), re.DOTALL)[1]
    run = subprocess.run(["octave", "-qf", "--eval", lines], cwd=tmp_path, capture_output=True, text=True, check=True)
    assert float(run.stdout) < 1e-12
