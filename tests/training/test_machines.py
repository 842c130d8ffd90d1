import pytest
import torch

from unfolded_isac import cli
from unfolded_isac.network.unrolled import Network
from unfolded_isac.system.metrics import measure
from unfolded_isac.training.data import Data
from unfolded_isac.training.module import learning_rate
from unfolded_isac.training.objective import Objective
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


def test_one_process_follows_the_recipe(run, config, tiny, tmp_path):
    clipped = "optimiser.max_gradient_norm=1e-3"
    torch.testing.assert_close(run(tmp_path, clipped).weights, trained_by_hand(config(*tiny, clipped), [0]))


def test_two_processes_in_a_sweep_share_distinct_batches_and_one_folder(command, config, tiny, tmp_path):
    changes = ["trainer.processes=2", "data.matched_filter_share=0.5"]
    command(cli.train, "--multirun", *tiny, *changes)
    (folder,) = tmp_path.glob("runs/train/*/*/")
    assert len(list(tmp_path.rglob("weights.safetensors"))) == len(list(tmp_path.rglob("events.*"))) == 1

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
