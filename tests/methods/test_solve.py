"""`solve`'s interface."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from unfolded_isac import Problem, solve
from unfolded_isac.compiled import runner
from unfolded_isac.methods import measured
from unfolded_isac.network.checkpoint import save_network, shipped
from unfolded_isac.system.piece import Piece
from unfolded_isac.system.simulation.scenario import Scenario

PROBLEM = Scenario(antennas=8, users=2).draw(np.random.default_rng(0), 5)
WAYS = [
    {"method": "auto"},
    {"method": "unfolded"},
    {"method": "unfolded", "backend": "torch"},
    {"method": "preconditioned"},
    {"method": "iterative", "iterations": 3},
    {"method": "null_steering"},
    {"method": "slsqp", "iterations": 2},
]


@pytest.mark.parametrize("way", WAYS, ids=str)
@pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
@pytest.mark.parametrize("kind", [np.asarray, torch.as_tensor])
def test_the_design_is_of_the_channels_kind_and_precision(way, dtype, kind):
    channels = kind(PROBLEM.channels.astype(dtype))
    design = solve(replace(PROBLEM, channels=channels), **way)
    assert (design.beams.shape, design.artificial_noise.shape, design.sinr.shape) == ((5, 8, 2), (5, 8), (5, 2))
    assert design.beams.dtype == design.artificial_noise.dtype == channels.dtype
    assert {type(x) for x in (design.beams, design.feasible, design.score, *design.margins.values())} == {
        type(channels)
    }
    assert design.method.tolist() == [way["method"].replace("auto", "unfolded")] * 5


@pytest.mark.parametrize("way", WAYS, ids=str)
def test_one_instance_has_no_batch_axis(way):
    one = Problem(PROBLEM.channels[1], PROBLEM.target_angles_deg[1], PROBLEM.noise_power_mw)
    design = solve(one, **way)
    assert (design.beams.shape, design.rate.shape, design.margins["sensing"].shape) == ((8, 2), (2,), ())
    assert design.score == pytest.approx(solve(PROBLEM, **way).score[1], rel=1e-4)
    assert design.explain().status == "feasible"


@pytest.mark.parametrize("way", [WAYS[2], WAYS[4]], ids=str)
def test_chunks_change_nothing_and_the_bar_counts_them(monkeypatch, forget_prepared, capsys, way):
    whole = solve(PROBLEM, **way)
    forget_prepared()
    monkeypatch.setattr(measured, "CHUNK_ENTRIES", 2500)
    assert measured.chunk_size(Piece(PROBLEM).kind) == 2
    parts = solve(PROBLEM, **way, progress=True)
    np.testing.assert_allclose(parts.score, whole.score, rtol=1e-4)
    np.testing.assert_allclose(parts.margins["total_power"], whole.margins["total_power"], atol=1e-4)
    assert "/5" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "magic"}, "method: must be one of"),
        ({"method": "null_steering", "iterations": 3}, "iterations: does not apply"),
        ({"method": "iterative", "checkpoint": "x"}, "checkpoint: does not apply"),
        ({"iterations": -1}, "iterations: must be a whole number"),
        ({"iterations": 2.5}, "iterations: must be a whole number"),
        ({"method": "unfolded", "iterations": 11}, "iterations: the unfolded network has 10 layers"),
        ({"iterations": 17}, "iterations: the preconditioned network has 16 layers"),
        ({"method": "iterative", "extrapolate": "no"}, "extrapolate: must be True or False"),
        ({"start": "random"}, "start: must be one of"),
        ({"backend": "gpu"}, "backend: must be one of"),
        ({"method": "slsqp", "backend": "compiled"}, "backend: only the networks"),
        ({"method": "sdr", "differentiable": True}, "differentiable: .* no gradient"),
        ({"differentiable": True}, "differentiable: the channels must be a tensor"),
        ({"method": "unfolded", "checkpoint": shipped("preconditioned")}, "checkpoint: .* method='preconditioned'"),
    ],
)
def test_a_bad_option_is_named(options, message):
    with pytest.raises(ValueError, match=f"^{message}"):
        solve(PROBLEM, **options)


def test_channels_in_place_of_a_problem_are_refused():
    with pytest.raises(TypeError, match=r"^problem: expected a Problem"):
        solve(PROBLEM.channels)


@pytest.mark.parametrize(("gain", "noise"), [(1e-6, 1.0), (1.0, 1e-16)])
def test_units_that_are_plainly_wrong_get_one_warning(gain, noise):
    with pytest.warns(UserWarning, match="the units look wrong") as caught:
        solve(replace(PROBLEM, channels=PROBLEM.channels * np.float32(gain), noise_power_mw=noise), "unfolded")
    assert len(caught) == 1


def test_a_relative_channel_error_beside_path_loss_gets_the_warning():
    far = replace(PROBLEM, channels=PROBLEM.channels * np.float32(1e-6), noise_power_mw=1e-12)
    with pytest.warns(UserWarning, match="channel_error_variance is in the channels' own units"):
        solve(replace(far, channel_error_variance=0.1), "unfolded")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("gain", "noise"), [(1e-6, 1e-12), (1.0, 1e5), (1.0, 1e-6)])
def test_path_loss_with_its_noise_and_extreme_snrs_get_none(gain, noise):
    problem = replace(PROBLEM, channels=PROBLEM.channels * np.float32(gain), noise_power_mw=noise)
    assert solve(replace(problem, target_noise_power_mw=1.0)).feasible.all()


def test_a_checkpoint_that_changes_is_read_again(perturbed, tmp_path):
    scores = []
    for seed in (0, 1, 0):
        save_network(perturbed(seed=seed), tmp_path / "weights.safetensors", {})
        scores.append(solve(PROBLEM, checkpoint=tmp_path).score.sum())
    assert scores[0] == scores[2] != scores[1]


@pytest.mark.usefixtures("forget_prepared")
def test_an_instance_too_large_for_the_kernel_runs_in_pytorch(monkeypatch):
    monkeypatch.setattr(runner, "MAX_WORKING_BYTES", 0)
    np.testing.assert_array_equal(solve(PROBLEM).beams, solve(PROBLEM, backend="torch").beams)
    with pytest.raises(ValueError, match=r"^backend: .*memory"):
        solve(PROBLEM, backend="compiled")


def test_the_rows_of_an_instance_are_built_once_whatever_its_restarts(monkeypatch):
    built, build = [], Problem.rows
    monkeypatch.setattr(Problem, "rows", lambda problem: built.append(problem) or build(problem))
    crowded = Scenario(antennas=4, users=4).draw(np.random.default_rng(0), 1).instance(0)
    solve(crowded, backend="torch")
    assert len(built) == 1


def test_a_problem_too_large_for_the_preconditioned_layer_is_refused_at_once():
    with pytest.raises(ValueError, match=r"^method: 200 users .* use unfolded"):
        solve(Problem(np.ones((200, 4)), np.linspace(-60, 60, 20), 1.0), "preconditioned")


@pytest.mark.parametrize("backend", ["compiled", "torch"])
def test_a_thousand_antennas_serve_sixty_four_users(backend):
    design = solve(Scenario(antennas=1024, users=64, targets=2).draw(np.random.default_rng(0), 1), backend=backend)
    assert design.feasible.all()
    assert design.rate.mean() == pytest.approx(np.log2(1 + 90 / 64 * (1024 - 64)), rel=0.01)  # zero-forcing's


@pytest.mark.parametrize("method", ["unfolded", "preconditioned", "auto"])
def test_the_gradient_by_the_channels_is_the_slope(method):
    channels = torch.tensor(PROBLEM.channels, dtype=torch.complex128, requires_grad=True)
    direction = torch.randn(channels.shape, dtype=channels.dtype, generator=torch.Generator().manual_seed(0))

    def score(channels, **options):
        return solve(replace(PROBLEM, channels=channels), method, **options).score.sum()

    with torch.inference_mode():
        assert not score(channels, backend="torch").requires_grad
    assert not score(channels).requires_grad
    score(channels, differentiable=True).backward()
    slope = (score(channels + 1e-6 * direction) - score(channels - 1e-6 * direction)) / 2e-6
    assert (channels.grad.conj() * direction).real.sum().item() == pytest.approx(slope.item(), rel=1e-4)


def test_a_silent_user_puts_no_nan_in_the_gradient():
    channels = torch.tensor(PROBLEM.channels)
    channels[0, 1] = 0
    solve(replace(PROBLEM, channels=channels.requires_grad_()), differentiable=True).rate.sum().backward()
    assert channels.grad.isfinite().all()
    assert channels.grad[1:].all()


def test_a_reversed_view_and_a_loaded_scalar_are_taken_as_they_are():
    problem = replace(PROBLEM, channels=PROBLEM.channels[::-1], antenna_spacing=np.array(0.5)).select(slice(1))
    copied = replace(problem, channels=problem.channels.copy(), antenna_spacing=0.5)
    np.testing.assert_array_equal(solve(problem, "null_steering").beams, solve(copied, "null_steering").beams)
