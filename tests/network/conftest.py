from dataclasses import replace

import numpy as np
import pytest
import torch

from unfolded_isac.network.unrolled import Network
from unfolded_isac.system.scenario import Scenario


@pytest.fixture
def perturbed():
    """Networks with seeded random weights. An untrained one's heads are 0, which would hide the rest of it."""

    def network(layer="nqt", layers=3, **architecture):
        with torch.random.fork_rng(devices=[]), torch.no_grad():
            torch.manual_seed(0)
            built = Network(layer, layers, **architecture)
            for parameter in built.parameters():
                parameter += 0.03 * torch.randn_like(parameter)
        return built.eval()

    return network


@pytest.fixture(params=["nqt", "preconditioned"])
def network(request, perturbed):
    return perturbed(request.param)


@pytest.fixture(params=["per_user", "pooled"])
def sharing(request):
    return request.param


@pytest.fixture
def draw():
    """Seeded problems in double precision, with uneven weights."""

    def problem(count=4, **scenario):
        rng = np.random.default_rng(0)
        drawn = Scenario(**scenario).draw(rng, count)
        return replace(drawn, channels=drawn.channels.astype(complex), weights=rng.uniform(0.5, 1.5, drawn.shape[:2]))

    return problem
