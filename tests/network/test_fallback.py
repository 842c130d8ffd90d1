"""The start's design, where the layers end at an infeasible one."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch

from unfolded_isac import solve
from unfolded_isac.network.checkpoint import load_network, save_network
from unfolded_isac.network.unrolled import Network
from unfolded_isac.system.simulation.scenario import Scenario
from unfolded_isac.training.objective import Objective
from unfolded_isac.training.validation import validate

TIGHT = Scenario(antennas=8, targets=2).draw(np.random.default_rng(0), 64)


@pytest.fixture(scope="module")
def weights(tmp_path_factory):
    """A layer whose steps are far too long, without the fallback and with it."""
    folder, network = tmp_path_factory.mktemp("fallback"), Network(layers=1, hidden=4, learn="kappa")
    torch.nn.init.constant_(network.schedule.user_heads[-1].bias, -20)
    for network.fallback in (False, True):
        save_network(network, folder / f"{network.fallback}.safetensors", {})
    return folder / "False.safetensors", folder / "True.safetensors"


@pytest.mark.parametrize("backend", ["torch", "compiled"])
def test_only_the_instances_that_the_layers_spoil_take_the_start(weights, backend):
    layers, both = (solve(TIGHT, "unfolded", checkpoint=path, backend=backend) for path in weights)
    start = solve(TIGHT, "unfolded", checkpoint=weights[1], backend=backend, iterations=0)
    spoilt = start.feasible & ~layers.feasible
    assert all(kind.any() for kind in (spoilt, layers.feasible, ~both.feasible))
    np.testing.assert_array_equal(both.beams[~spoilt], layers.beams[~spoilt])
    np.testing.assert_allclose(both.score[spoilt], start.score[spoilt], rtol=1e-4)


def test_validation_reports_what_solve_gives(weights):
    for path in weights:
        score = solve(TIGHT, "unfolded", checkpoint=path, backend="torch").score.mean()
        assert validate(load_network(path), Objective(), [TIGHT])["secrecy_rate"] == pytest.approx(score, rel=1e-4)


def test_the_gradient_reaches_every_feasible_instance(weights):
    channels = torch.tensor(TIGHT.channels, requires_grad=True)
    design = solve(replace(TIGHT, channels=channels), "unfolded", checkpoint=weights[1], differentiable=True)
    design.score.sum().backward()
    assert channels.grad[design.score > 0].flatten(1).any(1).all()


def test_weights_of_format_version_2_have_none():
    assert not load_network(Path(__file__).parents[1] / "fixtures/weights_v2/unfolded.safetensors").fallback
