from dataclasses import replace

import numpy as np
import pytest
import torch

from unfolded_isac.system.metrics import measure
from unfolded_isac.system.piece import Piece
from unfolded_isac.system.simulation.scenario import Scenario
from unfolded_isac.training.data import Data, split_by_position
from unfolded_isac.training.deployments import draw_deployment
from unfolded_isac.training.objective import Objective
from unfolded_isac.training.variations import with_neighbours


def test_a_batch_depends_on_the_seed_step_and_rank_alone(config, tiny):
    data, again, other = (Data(config(*tiny, f"seed={seed}")) for seed in (0, 0, 1))
    batches = [source.draw(*at)[0].channels for source in (data, other) for at in ((0, 0), (1, 0), (0, 1), (1, 1))]
    assert torch.equal(again.draw(1, 1)[0].channels, batches[3])
    everything = torch.cat([*batches, data.validation.batch().channels])
    assert len(everything[:, 0, 0].real.unique()) == len(everything)


def test_the_mixture_varies_the_size_and_the_scenario_alone_does_not(config, tiny):
    mixed, alone = (Data(config(*tiny, f"data.mixture={flag}")) for flag in ("true", "false"))
    assert len({mixed.draw(step)[0].channels.shape for step in range(20)}) > 5
    assert {alone.draw(step)[0].channels.shape for step in range(20)} == {(4, 3, 8)}


def test_the_shares_of_hfro_weights_and_matched_filter_starts_are_as_configured(config, tiny):
    data = Data(config(*tiny, "data.hfro_share=0.15", "data.matched_filter_share=0.3"))
    batches, starts = zip(*(data.draw(step) for step in range(150)), strict=True)
    weights = torch.cat([batch.weights for batch in batches])
    assert float((weights.std(1) > 1e-6).double().mean()) == pytest.approx(0.15, abs=0.07)
    assert starts.count("matched_filter") / 150 == pytest.approx(0.3, abs=0.1)
    torch.testing.assert_close(weights.sum(1), torch.ones(600, dtype=torch.float64))


def test_hfro_weights_span_favouring_the_weakest_user_and_the_strongest(config, tiny):
    uneven = ["scenario.path_loss_spread_db=20", "scenario.min_fairness=0"]
    batch, _ = Data(config(*tiny, *uneven, "data.hfro_share=1", "data.batch_size=200")).draw(0)
    gains, favoured = batch.channels.abs().square().sum(-1), batch.weights.argmax(1)
    assert (favoured == gains.argmin(1)).sum() > 50
    assert (favoured == gains.argmax(1)).sum() > 5


def test_no_subcarrier_of_a_held_out_position_is_ever_drawn(config, tiny, tmp_path):
    channels = np.random.default_rng(0).normal(size=(3, 20, 2, 8, 2)).view(complex)[..., 0]
    channels[:, :, 0, 0] = np.arange(20)  # each instance carries its position
    np.save(tmp_path / "h.npy", channels)
    source = [f"channels.path='{tmp_path / 'h.npy'}'", "channels.axes=[subcarrier,sample,user,antenna]"]
    data = Data(config(*tiny, *source, "validation.instances=100", "data.batch_size=500"))
    held_out = data.validation.channels[:, 0, 0].real.tolist()
    drawn = set(data.draw(0)[0].channels[:, 0, 0].real.tolist())
    assert (len(held_out), len(set(held_out))) == (12, 4)
    assert drawn == set(range(20)) - set(held_out)


@pytest.mark.parametrize("share", [0.001, 0.999])
def test_a_split_leaves_a_position_on_each_side(share):
    sides = split_by_position(np.array([0, 0, 1, 1]), share, np.random.default_rng(0))
    assert sorted(side.tolist() for side in sides) == [[0, 1], [2, 3]]


def test_one_position_cannot_be_split():
    with pytest.raises(ValueError, match="at least 2 positions"):
        split_by_position(np.zeros(100, int), 0.2, np.random.default_rng(0))


def test_neighbours_make_some_channels_nearly_parallel_and_keep_their_gains():
    problem = Scenario(path_loss_spread_db=20).draw(np.random.default_rng(0), 200)
    channels = with_neighbours(problem, np.random.default_rng(1), share=0.5).channels
    norms = np.linalg.norm(channels, axis=-1, keepdims=True)
    np.testing.assert_allclose(norms[..., 0], np.linalg.norm(problem.channels, axis=-1), rtol=1e-5)
    closest = np.triu(abs(channels / norms @ (channels / norms).conj().swapaxes(1, 2)), 1).max((1, 2))
    assert 0.2 < (closest > 0.9).mean() < 0.5  # independent channels of 16 antennas never come so close


def test_deployments_have_every_field_that_they_are_there_to_teach():
    problems = [draw_deployment(np.random.default_rng(seed), 2) for seed in range(60)]
    given = set().union(*(Piece(problem).kind.fields | Piece(problem).kind.with_receive_axis for problem in problems))
    panel = {"element_pattern", "element_slants_deg", "element_feed", "target_distances"}
    assert panel | {"colluding", "noise_beams", "objective", "limits", "eavesdropper_channels"} <= given
    assert any(
        problem.user_antennas and (problem.channels[:, 0] == problem.channels[:, 1]).all() for problem in problems
    )


def test_a_run_learns_from_deployments_and_most_of_them_are_feasible(run, tmp_path):
    changes = ["data.mixture=true", "data.deployment_share=1", "data.hfro_share=0.5", "validation.instances=2"]
    state = run(tmp_path, *changes, "validation.every=4")
    assert state.skipped == 0
    assert state.latest["mixture"]["feasible_share"] > 0.6


def test_the_objective_of_a_max_min_problem_follows_its_weakest_user():
    problem = Scenario(objective="max_min", weights=[1, 2, 3, 0]).draw(np.random.default_rng(0), 1)
    batch = problem.batch()
    metrics = measure(batch, batch.channels.mH, torch.zeros(1, 16, dtype=torch.complex64))
    rates = torch.tensor([[3.0, 4.0, 9.0, 0.0]], dtype=torch.float64, requires_grad=True)
    Objective()(batch, replace(metrics, secrecy_rate=rates))["total"].backward()
    assert rates.grad[0].sign().tolist() == [0, 1, 0, 0]
