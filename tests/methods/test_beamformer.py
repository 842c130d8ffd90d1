"""`Beamformer`: the same designs as `solve`, as a module."""

import pickle
from copy import deepcopy
from dataclasses import replace

import numpy as np
import pytest
import torch
from geometries import gaussian

from unfolded_isac import Beamformer, Problem, compare, solve

RNG = np.random.default_rng(0)
CHANNELS = gaussian(RNG, 6, 2, 8).astype(np.complex64)
SHARED = Problem(CHANNELS[0], [20.0], 1.0)
EACH = Problem(CHANNELS, RNG.uniform(-50, 50, (6, 1)), 1.0, eavesdropper_channels=0.2 * gaussian(RNG, 6, 1, 8))
CALLS = [
    (SHARED, {}),
    (SHARED, {"channels": CHANNELS}),
    (SHARED, {"channels": CHANNELS[1:2].astype(complex)}),
    (SHARED, {"channels": torch.tensor(CHANNELS[2])}),
    (SHARED, {"channels": gaussian(RNG, 3, 3, 10)}),
    (SHARED, {"channels": CHANNELS, "target_angles_deg": RNG.uniform(-50, 50, (6, 2))}),
    (SHARED, {"noise_power_mw": 3.0}),
    (SHARED, {"weights": [1, 3], "min_fairness": 0.9, "user_power_mw": [20, 60]}),
    (SHARED, {"power_sharing": "pooled", "half_beamwidth_deg": None}),
    (EACH, {"channels": CHANNELS[::-1]}),
    (EACH, {"max_leakage_bits": 0.5}),
    (EACH, {"eavesdropper_channels": None}),
]


def assert_same(design, expected):
    assert type(design.beams) is type(expected.beams)
    for name in ("beams", "artificial_noise", "score", "method"):
        np.testing.assert_array_equal(getattr(design, name), getattr(expected, name))


def train(beamformer, steps=2):
    optimiser = torch.optim.Adam(beamformer.parameters(), 1e-2)
    for _ in range(steps):
        optimiser.zero_grad()
        (-beamformer(CHANNELS).secrecy_rate.mean()).backward()
        optimiser.step()
    return beamformer


@pytest.mark.parametrize("method", ["auto", "unfolded", "null_steering"])
def test_each_call_is_that_of_solve_whatever_came_before(method):
    beamformers = {problem: Beamformer(problem, method) for problem in (SHARED, EACH)}
    for problem, fields in (*CALLS, CALLS[0]):
        assert_same(beamformers[problem](**fields), solve(replace(problem, **fields), method))


def test_a_whole_problem_and_a_warm_start_are_taken_too():
    earlier = Beamformer(SHARED)(EACH)
    assert_same(earlier, solve(EACH))
    assert_same(Beamformer(EACH)(start=earlier), solve(EACH, start=earlier))


def test_new_channels_rebuild_no_rows(monkeypatch):
    beamformer = Beamformer(SHARED, "unfolded")
    beamformer()
    monkeypatch.setattr(Problem, "rows", lambda _: pytest.fail("the rows were built again"))
    assert beamformer(CHANNELS).feasible.all()


@pytest.mark.parametrize(
    ("problem", "fields", "message"),
    [
        (SHARED, {"channels": np.nan * CHANNELS}, "channels: NaN"),
        (SHARED, {"target_angle": [3.0]}, "target_angle: is not a field"),
        (SHARED, {"total_power_mw": -1}, "total_power_mw: must be positive"),
        (SHARED, {"start": "matched_filter"}, "start: expected an earlier Design"),
        (EACH, {"channels": CHANNELS[:2]}, "eavesdropper_channels: expected shape"),
        (replace(SHARED, target_gain=[1, 2], target_angles_deg=[0, 40]), {"target_angles_deg": [9]}, "target_gain: "),
        (replace(SHARED, noise_power_mw=[1, 2]), {"channels": CHANNELS[:2]}, "noise_power_mw: 2 values could be"),
    ],
)
def test_a_bad_call_is_named(problem, fields, message):
    with pytest.raises((TypeError, ValueError), match=f"^{message}"):
        Beamformer(problem, backend="torch")(**fields)


def test_it_keeps_the_graph_only_where_a_gradient_is_needed():
    channels, frozen = torch.tensor(CHANNELS, requires_grad=True), Beamformer(SHARED, "unfolded")
    assert not list(frozen.parameters())
    assert frozen(channels).score.requires_grad
    assert not Beamformer(SHARED, "unfolded", differentiable=False)(channels).score.requires_grad
    with torch.no_grad():
        compiled = solve(replace(SHARED, channels=channels), "unfolded", backend="compiled")
        assert_same(frozen(channels), compiled)
        assert_same(Beamformer(SHARED, "unfolded", trainable=True)(channels), compiled)


@pytest.mark.parametrize("method", ["unfolded", "auto"])
def test_training_changes_its_own_weights_and_those_that_it_saves(method, tmp_path):
    problem, beamformer = replace(SHARED, channels=CHANNELS), Beamformer(SHARED, method, trainable=True)
    shipped = solve(problem, method)
    with torch.no_grad():
        beamformer(CHANNELS)  # the kernel now holds the first weights
    train(beamformer).save(tmp_path / "mine.safetensors")
    with torch.inference_mode():
        trained = beamformer(CHANNELS)
    assert not np.array_equal(trained.beams, shipped.beams)
    assert_same(trained, solve(problem, method, checkpoint=tmp_path / "mine.safetensors"))
    assert_same(solve(problem, method), shipped)


def test_copies_have_the_same_weights_and_train_apart():
    original, loaded = train(Beamformer(SHARED, "unfolded", trainable=True)), Beamformer(SHARED, "unfolded", None, True)
    loaded.load_state_dict(original.state_dict())
    expected = original(CHANNELS).beams.detach()
    for copy in (loaded, deepcopy(original), pickle.loads(pickle.dumps(original)), deepcopy(original).double()):
        torch.testing.assert_close(copy(CHANNELS).beams, expected)
        assert not torch.equal(train(copy, 1)(CHANNELS).beams, expected)
    assert torch.equal(original(CHANNELS).beams, expected)


def test_its_network_takes_a_problem_too():
    beamformer = Beamformer(EACH, "unfolded", trainable=True)
    assert torch.equal(beamformer.network(EACH).beams, beamformer().beams)


def test_it_moves_to_another_device():
    beamformer = Beamformer(SHARED, "unfolded", trainable=True).to("meta")
    assert {weights.device.type for weights in beamformer.parameters()} == {"meta"}
    with pytest.raises(ValueError, match=r"^channels: they are on cpu and the weights on meta"):
        beamformer(torch.tensor(CHANNELS))


def test_a_method_without_weights_neither_trains_nor_saves(tmp_path):
    with pytest.raises(ValueError, match=r"^trainable: method='iterative' has no weights"):
        Beamformer(SHARED, "iterative", trainable=True)
    with pytest.raises(ValueError, match=r"^save: method='iterative' has no weights"):
        Beamformer(SHARED, "iterative").save(tmp_path / "mine.safetensors")


def test_it_goes_into_compare():
    table = compare(EACH, {"mine": Beamformer(SHARED, "unfolded", trainable=True), "ours": "unfolded"}, timing=False)
    np.testing.assert_allclose(table.score[0], table.score[1], rtol=1e-6)


@pytest.mark.filterwarnings("ignore")  # Lightning's advice on workers and loggers
def test_it_trains_in_lightning():
    import lightning

    class Task(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.beamformer = Beamformer(SHARED, "unfolded", trainable=True)

        def training_step(self, channels):
            return -self.beamformer(channels).secrecy_rate.mean()

        def validation_step(self, channels):
            scores.append(self.beamformer(channels).score.sum().item())

        def configure_optimizers(self):
            return torch.optim.Adam(self.parameters(), 1e-2)

    scores, loader = [], torch.utils.data.DataLoader(torch.tensor(CHANNELS), 6)
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    lightning.Trainer(accelerator="cpu", max_epochs=2, **quiet).fit(Task(), loader, loader)
    assert len(set(scores)) == 3


@pytest.mark.parametrize("kind", [np.array, torch.tensor, list])
def test_an_array_of_the_problem_that_is_changed_in_place_is_seen_as_replace_sees_it(kind):
    angles, gains = kind([20.0]), kind([1.0])
    problem = replace(SHARED, target_angles_deg=angles, target_gain=gains)
    gains[0] = 2.0
    beamformer = Beamformer(problem, "null_steering")
    for angle in (20.0, -40.0, 20.0):
        angles[0] = angle
        for fields in ({"channels": CHANNELS[1]}, {"weights": [1, 2]}):
            assert_same(beamformer(**fields), solve(replace(problem, **fields), "null_steering"))


def test_it_can_be_copied_though_a_field_requires_a_gradient():
    beamformer = Beamformer(
        replace(SHARED, target_angles_deg=torch.tensor([20.0], requires_grad=True)), "null_steering"
    )
    with torch.no_grad():
        assert_same(deepcopy(beamformer)(), beamformer())
