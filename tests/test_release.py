"""What version 0.1.0 wrote still opens and gives the same results, and what its docs showed still runs."""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from configs import composed
from scipy.io import savemat
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from unfolded_isac import (
    Design,
    Problem,
    fair_path,
    fair_weights,
    load_channels,
    load_design,
    save_design,
    solve,
    solve_fair,
)
from unfolded_isac.baselines.wmmse import wmmse
from unfolded_isac.network.checkpoint import read_provenance, shipped
from unfolded_isac.system.diagnosis import proved_impossible
from unfolded_isac.system.link import estimate_angles, simulate_link
from unfolded_isac.training.config import check, flatten
from unfolded_isac.training.run import train
from unfolded_isac.training.state import load_state

RELEASE = Path(__file__).parent / "fixtures" / "release_1"
NETWORKS = ("unfolded", "preconditioned")
H = np.load(RELEASE / "roomy.npz")["channels"][:3]  # [3,4,16]


def resumed(name, folder):
    """The state of one of the release's runs, before and after it is finished."""
    shutil.copytree(RELEASE / "runs" / name, folder, dirs_exist_ok=True)
    overrides = [f"resume='{folder}'"]
    return load_state(folder), train(composed("train", *overrides, "validation.compared_instances=0"), overrides)


@pytest.fixture(scope="module")
def design():
    return solve(Problem(channels=H, target_angles_deg=[30.0], noise_power_mw=1.0), backend="torch")


@pytest.mark.parametrize("case", ["roomy", "crowded", "pooled", "tight", "uneven"])
@pytest.mark.parametrize("method", NETWORKS)
@pytest.mark.parametrize("backend", ["torch", "compiled"])
def test_its_weights_give_their_old_scores(backend, method, case):
    saved = dict(np.load(RELEASE / f"{case}.npz"))
    scores = {name: saved.pop(name) for name in NETWORKS}[method]
    problem = Problem(power_sharing=str(saved.pop("power_sharing")), **saved)
    design = solve(problem, method, checkpoint=RELEASE / f"{method}.safetensors", backend=backend)
    assert design.score.mean() == pytest.approx(scores.mean(), rel=5e-4)
    np.testing.assert_allclose(design.score, scores, atol=5e-3 * scores.mean())  # so no gain hides a loss


@pytest.mark.parametrize(
    "field", ["angle_uncertainty_deg", "channel_error_variance", "antenna_power_mw", "min_rate_bits"]
)
@pytest.mark.parametrize("method", [*NETWORKS, "auto"])
def test_its_weights_say_which_problems_they_cannot_serve(method, field):
    weights = RELEASE / f"{'unfolded' if method == 'auto' else method}.safetensors"
    with pytest.raises(ValueError, match=r"^checkpoint: these weights serve only the paper's problem"):
        solve(Problem(H, [30.0], 1.0, **{field: 2}), method, checkpoint=weights)


@pytest.mark.parametrize("model", ["nqt", "preconditioned"])
def test_its_runs_resume_to_the_figures_that_they_reached(model, tmp_path):
    stopped, finished = resumed(model, tmp_path)
    assert (stopped.step, finished.step, finished.skipped, finished.before) == (3, 6, 0, stopped.before)
    assert max(value for name, value in finished.moments.items() if name.endswith(":step")) == 6

    reached = json.loads((RELEASE / "runs" / model / "reached.json").read_text(encoding="utf-8"))
    figures = finished.latest["validation"]
    gain = reached["secrecy_rate"] - stopped.latest["validation"]["secrecy_rate"]
    assert figures["secrecy_rate"] == pytest.approx(reached["secrecy_rate"], abs=gain / 4)
    assert figures["fairness"] == pytest.approx(reached["fairness"], abs=0.01)
    assert figures["feasible_share"] == reached["feasible_share"]


def test_its_run_on_the_mixture_resumes_with_its_own_settings_and_continues_its_curves(tmp_path):
    stopped, finished = resumed("mixture", tmp_path)
    assert (finished.step, set(finished.latest)) == (6, {"validation", "mixture"})
    assert flatten(stopped.config).items() <= flatten(finished.config).items()

    old, now = (EventAccumulator(str(run / "tensorboard")).Reload() for run in (RELEASE / "runs/mixture", tmp_path))
    for tag in old.Tags()["scalars"]:
        assert now.Scalars(tag)[:2] == old.Scalars(tag)
        assert now.Scalars(tag)[-1].step == (3 if tag.startswith("layers_") else 6), tag  # those are now pictures


def test_every_key_of_its_training_config_is_still_taken():
    keys = flatten(load_state(RELEASE / "runs" / "mixture").config)
    check(composed("train", *(f"{key}={json.dumps(value)}" for key, value in keys.items() if value != {})))


@pytest.mark.parametrize(
    "line",
    [
        "checkpoint=run study.compare.against=other scenario.path_loss_spread_db=20 device=cpu seed=1 output=here",
        "instances=9 slow_instances=9 study.compare.methods=[unfolded] study.compare.designs=none sinr_threshold_db=9",
        "channels.path=csi.mat channels.variable=H channels.axes=[antenna,user,sample] channels.relative_snr=true",
        "channels.fields.target_angles_deg=theta scenario.noise_power_dbm=-100",
        "study=paper study.ablation.runs=variants study.ablation.steps=9 study.snr.users=[4]",
        "study=[beams,link,finetune,robustness,speed]",
    ],
)
def test_its_evaluation_commands_still_compose(line):
    given = {word.partition("=")[0] for word in line.split()} - {"study"}
    assert given <= set(flatten(composed("evaluate", *line.split())))


def test_a_problem_takes_its_fields_in_their_old_order():
    fields = {
        "channels": H,
        "target_angles_deg": [30.0],
        "noise_power_mw": 1.5,
        "target_noise_power_mw": 2.5,
        "target_gain": 0.9,
        "total_power_mw": 90.0,
        "user_power_mw": 20.0,
        "power_sharing": "pooled",
        "max_leakage_bits": 0.2,
        "min_sensing_power_mw": 3.0,
        "half_beamwidth_deg": 12.0,
        "min_fairness": 0.4,
        "weights": [1, 2, 3, 4],
        "antenna_spacing": 0.45,
    }
    problem = Problem(*fields.values())
    for name, value in fields.items():
        np.testing.assert_array_equal(getattr(problem, name), value, name)


def test_a_design_has_its_old_fields(design):
    assert isinstance(design, Design)
    assert (design.beams.shape, design.artificial_noise.shape) == ((3, 16, 4), (3, 16))
    assert {x.shape for x in (design.sinr, design.rate, design.leakage, design.secrecy_rate)} == {(3, 4)}
    assert {x.shape for x in (design.fairness, design.feasible, design.score, design.method)} == {(3,)}
    limits = {"leakage", "user_power", "total_power", "sensing", "beamwidth", "null_space", "fairness"}
    assert set(design.margins) == limits
    assert design.noise_covariance is None
    assert design.explain(0).status == "feasible"
    assert design


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("auto", {"iterations": 2, "start": "regularised", "restarts": 1, "backend": "torch"}),
        ("unfolded", {"iterations": 3, "start": "matched_filter", "backend": "torch", "progress": True}),
        ("iterative", {"iterations": 5, "start": "regularised", "extrapolate": True}),
        ("null_steering", {}),
        ("slsqp", {"restarts": 1, "iterations": 500}),
        ("sdr", {"sinr_threshold_db": 20}),
    ],
)
def test_each_method_takes_its_old_options(method, options):
    if method == "sdr":
        pytest.importorskip("cvxpy")
    design = solve(Problem(H[0], [30.0], 1.0), method, **options)
    assert design.beams.shape == (16, 4)
    assert design.secrecy_rate.sum() > 1


def test_gradients_reach_the_channels():
    channels = torch.tensor(H, requires_grad=True)
    design = solve(Problem(channels, [30.0], noise_power_mw=1.0), "unfolded", differentiable=True)
    (-design.secrecy_rate.sum()).backward()
    assert (channels.grad.conj() * channels).real.sum() < 0  # stronger channels give more rate


def test_the_calls_for_files(design, tmp_path):
    savemat(tmp_path / "csi.mat", {"H": H.T})
    np.testing.assert_array_equal(load_channels(tmp_path / "csi.mat", variable="H", axes="antenna,user,sample"), H)
    for name in ("design.mat", "design.npz"):
        save_design(design, tmp_path / name)
        loaded = load_design(tmp_path / name)
        np.testing.assert_array_equal(loaded.beams, design.beams)
        np.testing.assert_array_equal(loaded.problem.channels, H)
    assert read_provenance(shipped("unfolded"))["command"].startswith("python train.py")
    assert read_provenance(RELEASE / "unfolded.safetensors")["steps"] == 6000


def test_the_calls_for_fairness(design):
    weights = fair_weights(design.problem, tradeoff=0.8, method="null_steering")
    path = fair_path(design.problem, method="null_steering")
    assert (path.tradeoffs.shape, path.weights.shape, path.weighted_fairness.shape) == ((11,), (11, 3, 4), (11, 3))
    fair = solve_fair(design.problem, tradeoff=0.8, method="null_steering")
    np.testing.assert_allclose(fair.problem.weights, weights)


def test_the_calls_for_feasibility(design):
    problem = Problem(H[:1, :2, :8], [10.0], noise_power_mw=1.0, half_beamwidth_deg=1.0)
    diagnosis = solve(problem, backend="torch").explain(0)
    assert diagnosis.status == "proved impossible"
    assert diagnosis.failures
    assert diagnosis.causes
    assert proved_impossible(problem.batch()).tolist() == [True]
    assert not proved_impossible(design.problem.batch()).any()


def test_the_calls_for_the_link(design):
    link = simulate_link(design, instance=0, symbols=10_000, order=4, seed=0)
    np.testing.assert_allclose(link.users.sinr, design.sinr[0], rtol=0.1)
    assert link.eavesdroppers.symbol_error_rate.shape == (1, 4)
    assert estimate_angles(design, instance=0, symbols=1000).angles_deg == pytest.approx([30], abs=0.5)


def test_the_call_for_wmmse():
    problem = Problem(H, [], noise_power_mw=1.0, total_power_mw=10.0, power_sharing="pooled", min_fairness=0)
    beams = wmmse(replace(problem, total_power_mw=5.0).batch(), iterations=6).beams
    np.testing.assert_allclose(beams.abs().square().sum((1, 2)), 5, rtol=1e-4)
