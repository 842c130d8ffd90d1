"""What version 0.2.0 wrote still opens and gives the same results, and what its docs showed still runs."""

import csv
import inspect
import json
import pkgutil
import shutil
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest
import torch
from configs import composed
from matplotlib import pyplot
from omegaconf import OmegaConf

from unfolded_isac import PowerLimit, Problem, assess, compare, load_design, plots, sensing_accuracy, solve, sweep
from unfolded_isac.files.problems import save_problem
from unfolded_isac.system.batch import Batch
from unfolded_isac.system.solution import Solution
from unfolded_isac.training.config import check, flatten
from unfolded_isac.training.run import train
from unfolded_isac.training.state import load_state

RELEASE = Path(__file__).parent / "fixtures" / "release_2"
NETWORKS = ("unfolded", "preconditioned")
CALLS = json.loads((RELEASE / "calls.json").read_text(encoding="utf-8"))
suffixes = pytest.mark.parametrize("suffix", [".npz", ".mat"])


def saved_case(name):
    """One of the release's problems, and the scores of each of its networks."""
    saved = dict(np.load(RELEASE / f"{name}.npz"))
    scores = {network: saved.pop(network) for network in NETWORKS}
    if "telescope" in saved:
        saved["limits"] = [
            PowerLimit("telescope", saved.pop("telescope"), at_most_mw=0.01),
            PowerLimit("charger", saved.pop("charger"), at_least_mw=20.0),
        ]
    return Problem(power_sharing=str(saved.pop("power_sharing")), **saved), scores


def resumed(name, folder):
    """The state of one of the release's runs, before and after it is finished."""
    shutil.copytree(RELEASE / "runs" / name, folder, dirs_exist_ok=True)
    overrides = [f"resume='{folder}'"]
    return load_state(folder), train(composed("train", *overrides), overrides)


def zero_forcing(problem):
    beams = np.linalg.pinv(problem.channels)
    return beams / np.linalg.norm(beams, axis=1, keepdims=True) * np.sqrt(0.9 * problem.total_power_mw / 4)


@pytest.fixture(scope="module")
def paper():
    """Four instances of the paper's problem."""
    return saved_case("paper")[0].select(slice(4))


@pytest.mark.parametrize("case", ["paper", "crowded", "sector", "panel", "bounded"])
@pytest.mark.parametrize("method", NETWORKS)
@pytest.mark.parametrize("backend", ["torch", "compiled"])
def test_its_weights_give_their_old_scores(backend, method, case):
    problem, scores = saved_case(case)
    design = solve(problem, method, checkpoint=RELEASE / f"{method}.safetensors", backend=backend)
    mean = scores[method].mean()
    assert design.score.mean() == pytest.approx(mean, rel=5e-4)
    np.testing.assert_allclose(design.score, scores[method], atol=5e-3 * mean)  # so no gain hides a loss


@pytest.mark.parametrize("model", ["nqt", "preconditioned"])
def test_its_runs_resume_to_the_figures_that_they_reached(model, tmp_path):
    stopped, finished = resumed(model, tmp_path)
    assert (stopped.step, finished.step, finished.skipped, finished.before) == (3, 6, 0, stopped.before)
    assert max(value for name, value in finished.moments.items() if name.endswith(":step")) == 6

    reached = json.loads((RELEASE / "runs" / model / "reached.json").read_text(encoding="utf-8"))
    figures = finished.latest["validation"]
    change = abs(reached["secrecy_rate"] - stopped.latest["validation"]["secrecy_rate"])
    assert figures["secrecy_rate"] == pytest.approx(reached["secrecy_rate"], abs=change / 4)
    assert figures["fairness"] == pytest.approx(reached["fairness"], abs=0.01)
    assert figures["feasible_share"] == reached["feasible_share"]


def test_its_run_on_the_mixture_resumes_with_its_own_settings(tmp_path):
    stopped, finished = resumed("mixture", tmp_path)
    assert (finished.step, finished.skipped, set(finished.latest)) == (6, 0, {"validation", "mixture"})
    assert flatten(stopped.config).items() <= flatten(finished.config).items()


def test_every_key_of_its_training_config_is_still_taken():
    keys = flatten(load_state(RELEASE / "runs" / "mixture").config)
    check(composed("train", *(f"{key}={json.dumps(value)}" for key, value in keys.items() if value != {})))


def test_every_key_of_its_evaluation_config_is_still_there():
    keys = (RELEASE / "evaluation_keys.txt").read_text(encoding="utf-8").split()
    studies = sorted({key.split(".")[1] for key in keys if key.startswith("study.")})
    config = OmegaConf.to_container(composed("evaluate", f"study=[{','.join(studies)}]"))
    assert set(keys) <= set(flatten(config))


@suffixes
@pytest.mark.parametrize("name", ["every_field", "covariance"])
def test_its_designs_open_whole(name, suffix):
    design = load_design(RELEASE / "designs" / f"{name}{suffix}")
    problem = design.problem
    stored = dict(np.load(RELEASE / "designs" / f"{name}.npz"))
    found = vars(design) | problem.tables | problem.matrices | {"channels": problem.channels}
    found |= {f"margin_{margin}": values for margin, values in design.margins.items()}
    for place, limit in enumerate(problem.limits, 1):
        found |= {f"limit{place}_{key}": array for key, array in limit.arrays.items()}
        found[f"margin{list(design.margins).index(limit.name) + 1}"] = design.margins[limit.name]
    filled_in = str(stored["defaults"]).split(",")
    for key in (key for key, array in stored.items() if array.ndim and key not in filled_in):
        np.testing.assert_array_equal(np.ravel(found[key]), stored[key].ravel(), key)
    assert (problem.power_sharing, problem.antenna_spacing) == (stored["power_sharing"], stored["antenna_spacing"])
    assert problem.batched == stored["batched"]


@suffixes
@pytest.mark.filterwarnings("ignore:antenna_positions")  # that problem has two elements at one place
def test_its_design_with_every_field_is_judged_as_it_was(suffix):
    design = load_design(RELEASE / "designs" / f"every_field{suffix}")
    assert design.artificial_noise.shape == (2, 8)
    again = assess(design.problem, design.beams, design.artificial_noise)
    np.testing.assert_allclose(again.score, design.score, rtol=1e-4)
    assert set(again.margins) == set(design.margins)
    for name, margin in design.margins.items():
        np.testing.assert_allclose(again.margins[name], margin, rtol=1e-3, atol=1e-3, err_msg=name)


@pytest.mark.parametrize("name", ["compare", "sweep"])
def test_a_result_table_keeps_its_columns_and_figures(name, paper, tmp_path):
    network = {"method": "unfolded", "backend": "torch", "checkpoint": RELEASE / "unfolded.safetensors"}
    methods = {"net": network, "null_steering": "null_steering"}
    result = compare(paper, methods, timing=False) if name == "compare" else sweep(paper, "snr_db", [10, 20], methods)
    result.to_csv(tmp_path / "rows.csv")
    old, new = (
        list(csv.DictReader(path.read_text(encoding="utf-8").splitlines()))
        for path in (RELEASE / "tables" / f"{name}.csv", tmp_path / "rows.csv")
    )
    for old_row, new_row in zip(old, new, strict=True):
        for column, cell in old_row.items():
            if column in ("method", "misses", "failed", "note"):
                assert new_row[column] == cell, column
            else:
                assert float(new_row[column]) == pytest.approx(float(cell), abs=0.02, nan_ok=True), column


@pytest.mark.parametrize("name", CALLS)
def test_a_call_takes_its_old_arguments_and_needs_no_others(name):
    signature = inspect.signature(pkgutil.resolve_name(name))
    positional, keyword = CALLS[name]["positional"], CALLS[name]["keyword"]
    bound = signature.bind(*positional, **{argument: argument for argument in keyword})
    assert bound.arguments == {argument: argument for argument in positional + keyword}


def test_the_module_that_times_a_step_is_still_there():
    assert find_spec("unfolded_isac.training.cost")


def test_a_batch_has_what_a_method_of_ones_own_reads(paper):
    batch = paper.batch()
    assert isinstance(batch, Batch)
    directions = torch.nn.functional.normalize(batch.channels.mH, dim=1)
    beams = directions * batch.user_power_mw.sqrt()[:, None].to(directions.dtype)
    solution = Solution(beams, torch.zeros_like(beams[..., 0]))
    assert assess(paper, solution.beams, solution.noise).margins["user_power"] == pytest.approx(0, abs=1e-6)
    assert batch.rows is not None
    assert batch.limit_rows().shape == (4, 3, 16)  # the target and its two edges


def test_the_calls_of_the_workbench(paper):
    methods = {"zero-forcing": zero_forcing, "null_steering": "null_steering"}
    result = compare(paper, methods, timing=False)
    mean, low, high = result.difference("null_steering", "zero-forcing")
    assert low < mean < high
    assert {x.shape for x in (result.score, result.secrecy_rate, result.rate, result.feasible)} == {(2, 4)}
    assert (result.behind.shape, result.time_ms.shape, result.errors) == ((2, 3), (2,), {})
    assert "leakage" in result.misses["zero-forcing"]
    assert "leakage" in str(result["zero-forcing"].explain(0))

    by_size = sweep(paper, "channels", {n: paper.channels[..., :n] for n in (12, 16)}, methods)
    assert (list(by_size.values), list(by_size.methods), by_size.score.shape) == ([12, 16], list(methods), (2, 2, 4))
    np.testing.assert_array_equal(by_size[1].score, result.score)

    axes = plots.plot_pattern(result["null_steering"], instance=0)
    assert plots.plot_pattern(result["zero-forcing"], ax=axes, label="zero-forcing") is axes
    assert plots.plot_sweep(by_size, "secrecy_rate").has_data()
    pyplot.close("all")


def test_the_calls_on_a_design(paper, tmp_path):
    design = solve(replace(paper, min_sensing_power_mw=10.0), "null_steering")
    assert design[0].beams.shape == (16, 4)
    assert design.pattern(-50).shape == (4, 1)
    assert paper.table("user_power_mw").tolist() == [[22.5]]
    found = sensing_accuracy(design, echo_gain=1e-6, snapshots=64, noise_power_mw=0.5, false_alarm_rate=1e-6)
    assert found.angle_std_deg.shape == found.detection_probability.shape == (4, 1)
    assert (solve(design.problem, start=design, backend="torch").score >= design.score).all()
    assert set(save_problem(paper, tmp_path / "mine.npz")) == {"channels", "scenario"}
