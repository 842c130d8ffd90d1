import numpy as np
import pytest
import torch

from unfolded_isac import cli
from unfolded_isac.network.unrolled import Network
from unfolded_isac.system.metrics import measure
from unfolded_isac.training.cost import Operations, step_cost
from unfolded_isac.training.data import Data
from unfolded_isac.training.module import learning_rate
from unfolded_isac.training.objective import Objective
from unfolded_isac.training.opening import open_run
from unfolded_isac.training.state import load_state


def trained_by_hand(cfg, ranks):
    """The recipe as a plain loop, on the mean objective of the batches of `ranks`."""
    torch.manual_seed(cfg.seed)
    network, data = Network(**cfg.model), Data(cfg)
    adam = torch.optim.Adam(network.parameters(), betas=(0.9, 0.99))
    for step in range(cfg.trainer.steps):
        adam.zero_grad()
        for batch, start in (data.draw(step, rank) for rank in ranks):
            designs = list(network.trace(batch, start))
            totals = [Objective()(batch, measure(batch, *design[:2]))["total"].mean() for design in designs]
            (-(totals[-1] + 0.1 * totals[step % network.layers]) / len(ranks)).backward()
        torch.nn.utils.clip_grad_norm_(network.parameters(), cfg.optimiser.max_gradient_norm)
        adam.param_groups[0]["lr"] = learning_rate(step, cfg.trainer.steps, cfg.optimiser)
        adam.step()
    return network.state_dict()


@pytest.fixture
def in_double(tmp_path):
    """A source of channels in double precision. In single, Adam blows up the rounding in gradients that are 0."""
    np.save(tmp_path / "h.npy", np.random.default_rng(0).normal(size=(40, 3, 8, 2)).view(complex)[..., 0])
    return [f"channels.path='{tmp_path / 'h.npy'}'", "channels.axes=[sample,user,antenna]"]


def test_one_process_follows_the_recipe(run, config, tiny, in_double, tmp_path):
    changes = [*in_double, "optimiser.max_gradient_norm=1e-3"]
    torch.testing.assert_close(run(tmp_path / "run", *changes).weights, trained_by_hand(config(*tiny, *changes), [0]))


def test_two_processes_in_a_sweep_share_distinct_batches_and_one_folder(command, config, tiny, in_double, tmp_path):
    changes = [*in_double, "trainer.processes=2", "data.matched_filter_share=0.5"]
    command(cli.train, "--multirun", *tiny, *changes)
    (folder,) = tmp_path.glob("runs/train/*/*/")
    assert len(list(tmp_path.rglob("weights.safetensors"))) == len(list(tmp_path.rglob("unfolded/events.*"))) == 1

    cfg, weights = config(*tiny, *changes), load_state(folder).weights
    torch.testing.assert_close(weights, trained_by_hand(cfg, [0, 1]))
    with pytest.raises(AssertionError):
        torch.testing.assert_close(weights, trained_by_hand(cfg, [0, 0]))


def test_a_sweep_gives_each_job_a_folder(command, tiny, tmp_path):
    command(cli.train, "--multirun", *tiny, "seed=3,4", "output=sweep")
    assert [load_state(tmp_path / "sweep" / job).config["seed"] for job in "01"] == [3, 4]


def test_a_sweep_runs_through_submitit(command, run, tiny, tmp_path):
    pytest.importorskip("hydra_plugins.hydra_submitit_launcher")
    command(cli.train, "--multirun", *tiny, "hydra/launcher=submitit_local", "seed=3", "output=sweep")
    assert list(tmp_path.glob("sweep/.submitit/*"))
    here = run(tmp_path / "here", "seed=3")
    torch.testing.assert_close(load_state(tmp_path / "sweep/0").weights, here.weights, rtol=0, atol=0)


def test_the_batch_suits_the_device_and_stays_when_the_run_moves(run, config, tiny, tmp_path, monkeypatch):
    sizes = [*tiny, "data.batch_size=auto", "data.cpu_batch_size=3", "data.cuda_batch_size=5"]

    def opened(folder, *changes):
        overrides = [*sizes, f"output='{folder}'", "trainer.device=auto", *changes]
        return open_run(config(*overrides), overrides)[1].config["data"]["batch_size"]

    assert run(tmp_path / "begun", *sizes).config["data"]["batch_size"] == 3
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    assert opened(tmp_path / "new") == 5
    assert opened(tmp_path / "new", "data.batch_size=7") == 7
    assert opened(tmp_path / "begun") == 3
    moved = [f"resume='{tmp_path / 'begun'}'", "trainer.device=cuda"]
    assert open_run(config(*moved), moved)[1].config["data"]["batch_size"] == 3


def test_operations_are_counted_in_both_passes_without_views():
    x = torch.ones(4, requires_grad=True)
    with Operations() as operations:
        x[:2].exp().sum().backward()
    assert operations.counts == {"exp": 1, "sum": 1, "ones_like": 1, "mul": 1, "slice_backward": 1}


def test_a_step_waits_for_its_device_once(config, tiny):
    shallow, deep = (step_cost(config(*tiny, f"model.layers={layers}"), steps=1) for layers in (1, 2))
    assert shallow.reads == deep.reads == 1
    assert 100 < deep.operations - shallow.operations < shallow.operations


def test_a_step_at_the_size_of_table_1_takes_under_8000_operations(config):
    plain = ["data.mixture=false", "data.hfro_share=0", "data.batch_size=4", "validation.instances=1"]
    assert step_cost(config(*plain, "trainer.device=cpu"), steps=3).operations < 8000
