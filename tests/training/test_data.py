import numpy as np
import pytest
import torch

from unfolded_isac.training.data import Data, split_by_position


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
