import numpy as np
import pytest
import torch
from omegaconf import OmegaConf
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.hparams.metadata import SESSION_START_INFO_TAG, parse_session_start_info_plugin_data

from unfolded_isac import solve
from unfolded_isac.network.unrolled import LEARNED
from unfolded_isac.system.metrics import CONSTRAINTS
from unfolded_isac.system.simulation.scenario import Scenario
from unfolded_isac.training import levels
from unfolded_isac.training.data import Data
from unfolded_isac.training.figures import step_figures
from unfolded_isac.training.state import load_state, saved_states
from unfolded_isac.training.validation import summarise

FIRST_SCREEN = {
    "1_result/1_secrecy_rate": "score",
    "1_result/2_feasible_share": "feasible",
    "1_result/3_fairness": "fairness",
}


def logged(folder):
    return EventAccumulator(str(folder), {"images": 0}).Reload()


def curve(events, tag):
    return {event.step: event.value for event in events.Scalars(tag)}


@pytest.fixture(scope="module")
def folder(run, tmp_path_factory):
    folder = tmp_path_factory.mktemp("board")
    shown = ["validation.every=4", "validation.figures_every=4", "validation.compared_instances=3"]
    run(folder, "model.layers=2", "data.mixture=true", "scenario.snr_db=0", *shown)
    return folder


def test_the_result_comes_first_then_kappa_and_no_chart_is_for_one_layer(folder):
    events = logged(folder / "tensorboard/unfolded")
    tags = events.Tags()
    charts = sorted(tags["scalars"] + tags["images"])
    assert charts[:5] == [*FIRST_SCREEN, "1_result/4_secrecy_rate_on_the_mixture", "2_steps_by_layer/1_kappa"]
    assert curve(events, charts[3]) == curve(events, "mixture/secrecy_rate")
    assert {"figures/beam_pattern", "figures/convergence"} < set(tags["images"])
    assert not [tag for tag in charts if tag.startswith("layers_")]


@pytest.mark.parametrize("method", ["unfolded", "iterative", "slsqp"])
def test_the_network_and_both_levels_share_their_charts_and_their_instances(folder, method):
    problem = Data(OmegaConf.create(load_state(folder).config)).validation.select(slice(3))
    own = method == "unfolded"
    design = solve(problem, method, checkpoint=folder, backend="torch") if own else solve(problem, method)
    events = logged(folder / "tensorboard" / method)
    for tag, field in FIRST_SCREEN.items():
        assert list(curve(events, tag)) == [0, 4]
        assert curve(events, tag)[4] == pytest.approx(getattr(design, field).mean(), rel=1e-5)


def test_a_line_stays_at_the_figure_of_step_0_even_after_resuming(run, resume, tmp_path):
    run(tmp_path)
    saved_states(tmp_path)[-1].unlink()
    resume(tmp_path)
    tag = "1_result/1_secrecy_rate"
    own, level = (curve(logged(tmp_path / "tensorboard" / name), tag) for name in ("unfolded", "before_training"))
    assert level == dict.fromkeys([0, 2, 4], own[0])
    assert own[4] != own[0]


def test_every_term_margin_and_setting_is_logged(folder):
    events, state = logged(folder / "tensorboard/unfolded"), load_state(folder)
    terms = ("secrecy", "fairness", "entropy", "fairness_penalty", "constraint_penalty", "total")
    wanted = {"gradient_norm/all", "optimiser/learning_rate"}
    for label in ("training", "validation", "mixture"):
        wanted |= {f"{label}/{name}" for name in ("secrecy_rate", "fairness", "feasible_share")}
        wanted |= {f"{label}_objective/{term}" for term in terms} | {f"{label}_margin/{name}" for name in CONSTRAINTS}
    assert wanted <= set(events.Tags()["scalars"])

    ends = {0: state.before["validation"]["secrecy_rate"], 4: state.latest["validation"]["secrecy_rate"]}
    assert curve(events, "validation/secrecy_rate") == pytest.approx(ends)
    start = parse_session_start_info_plugin_data(events.PluginTagToContent("hparams")[SESSION_START_INFO_TAG])
    assert start.hparams["optimiser.learning_rate"].number_value == 3e-3


def test_without_levels_the_result_is_that_of_the_whole_validation_set(run, tmp_path):
    run(tmp_path, "trainer.steps=2")
    events = logged(tmp_path / "tensorboard/unfolded")
    assert curve(events, "1_result/1_secrecy_rate") == curve(events, "validation/secrecy_rate")
    assert {path.name for path in (tmp_path / "tensorboard").iterdir()} == {"unfolded", "before_training"}


@pytest.mark.parametrize(
    ("users", "refusing", "methods", "counts"),
    [
        (4, None, ["iterative", "slsqp"], [64]),
        (12, None, ["iterative", "slsqp"], range(2, 16)),
        (48, None, ["iterative"], [64]),
        (4, "iterative", ["slsqp"], [64]),
    ],
)
def test_a_level_that_is_too_dear_or_refused_is_left_out(monkeypatch, users, refusing, methods, counts):
    def quickly(problem, method, **_):
        if method == refusing:
            raise ValueError("refused")
        return solve(problem.select([0]), "null_steering")

    monkeypatch.setattr(levels, "solve", quickly)
    compared, found = levels.find_levels(Scenario(antennas=64, users=users).draw(np.random.default_rng(0), 70), 64)
    assert list(found) == methods
    assert compared.shape[0] in counts


@pytest.mark.parametrize(
    ("architecture", "first"),
    [*(({"learn": learn}, "kappa") for learn in LEARNED), ({"layer": "preconditioned"}, "length")],
)
def test_a_picture_shows_a_step_in_each_layer_beside_the_untrained_one(perturbed, architecture, first):
    network, batch = perturbed(**architecture), Scenario().draw(np.random.default_rng(0), 2).batch()
    figures, steps = step_figures(network, batch), network.step_sizes(batch)
    assert next(iter(figures)) == first
    assert set(figures) == ({"kappa"} if network.learn != "all" else set(steps))
    learned, untrained = figures[first].axes[0].lines
    np.testing.assert_allclose(learned.get_xydata(), [*enumerate(steps[first].tolist(), 1)], rtol=1e-6)
    np.testing.assert_allclose(untrained.get_ydata(), 1)


def test_a_margin_that_only_some_batches_have_is_the_median_of_those():
    plain = {"fairness": torch.tensor([0.0, 0.25, 0.5])}
    floored = {"fairness": torch.tensor([0.75, 1.0, 0.5]), "margin/min_rate": torch.tensor([-1.0, 2.0, 90.0])}
    assert summarise([plain, floored]) == summarise([floored, plain]) == {"fairness": 0.5, "margin/min_rate": 2.0}
