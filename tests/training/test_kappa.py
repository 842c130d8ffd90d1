"""`experiment=kappa`: one plain κ for each layer, learned from the matched filter."""

import numpy as np
import pytest
import torch
from safetensors.torch import load_file
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from unfolded_isac import solve
from unfolded_isac.algorithm.start import STARTS
from unfolded_isac.network.checkpoint import load_network
from unfolded_isac.network.unrolled import LEARNED
from unfolded_isac.system.simulation.scenario import Scenario
from unfolded_isac.training.data import Data
from unfolded_isac.training.run import train

SHORT = """
    experiment=kappa trainer.steps=20 data.batch_size=16 trainer.device=cpu trainer.progress=false
    optimiser.learning_rate=0.1 validation.instances=8 validation.compared_instances=2 validation.figures_every=0
""".split()  # noqa: SIM905
MATCHED = {"start": "matched_filter"}


@pytest.fixture(scope="module")
def folder(config, tmp_path_factory):
    folder = tmp_path_factory.mktemp("kappa")
    overrides = [*SHORT, f"output='{folder}'"]
    train(config(*overrides), overrides)
    return folder


@pytest.fixture(scope="module")
def fresh():
    return Scenario().draw(np.random.default_rng(7), 16)


def test_the_weights_are_ten_numbers_which_are_the_kappas_of_every_instance(folder, fresh):
    (log_kappa,) = load_file(folder / "weights.safetensors").values()
    assert log_kappa.shape == (10,)
    for instance in range(2):
        steps = load_network(folder).step_sizes(fresh.select([instance]).batch(), **MATCHED)
        torch.testing.assert_close(steps["kappa"], log_kappa.exp())


def test_even_a_short_run_takes_ten_layers_past_twenty_steps_of_the_iteration(folder, fresh):
    unfolded = solve(fresh, "unfolded", checkpoint=folder, **MATCHED)
    assert unfolded.score.mean() > solve(fresh, "iterative", iterations=20, **MATCHED).score.mean()


@pytest.mark.parametrize("start", STARTS)
def test_it_begins_at_the_design_that_the_iteration_begins_at(folder, fresh, start):
    unfolded = solve(fresh, "unfolded", checkpoint=folder, iterations=0, start=start)
    np.testing.assert_array_equal(unfolded.beams, solve(fresh, "iterative", iterations=0, start=start).beams)


def test_the_kernel_refuses_it_by_name(folder, fresh):
    with pytest.raises(ValueError, match="learn=plain_kappa"):
        solve(fresh, "unfolded", checkpoint=folder, backend="compiled")


@pytest.mark.parametrize("line", ["unfolded", "iterative_10_steps", "iterative_100_steps"])
def test_tensorboard_shows_it_beside_the_iteration_from_the_matched_filter(folder, config, line):
    problem = Data(config(*SHORT)).validation.select(slice(2))
    method, *steps = line.split("_")
    design = solve(problem, method, **({"iterations": int(steps[0])} if steps else {"checkpoint": folder}), **MATCHED)
    events = EventAccumulator(str(folder / "tensorboard" / line)).Reload()
    assert events.Scalars("1_result/1_secrecy_rate")[-1].value == pytest.approx(design.score.mean(), rel=1e-5)


def test_a_run_can_begin_at_its_weights(run, folder, tmp_path):
    changes = ["model.learn=plain_kappa", "model.layers=10", "model.hidden=32", "optimiser.learning_rate=1e-6"]
    state = run(tmp_path, *changes, f"init='{folder}'", "trainer.steps=1")
    torch.testing.assert_close(state.weights, load_file(folder / "weights.safetensors"), atol=1e-5, rtol=0)


@pytest.mark.parametrize("learn", LEARNED)
def test_untrained_layers_keep_the_start_and_leave_the_network_alone(perturbed, fresh, learn):
    network, batch = perturbed(learn=learn), fresh.batch()
    untrained = network.with_untrained_layers()
    torch.testing.assert_close(untrained(batch, layers=0), network(batch, layers=0), atol=0, rtol=0)
    assert (untrained.step_sizes(batch)["kappa"] == 1).all()
    assert (network.step_sizes(batch)["kappa"] != 1).all()
