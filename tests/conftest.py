import logging
import os
from pathlib import Path

import numpy as np
import pytest
import torch

from unfolded_isac import Problem, solve
from unfolded_isac.methods import backends, catalogue
from unfolded_isac.network.unrolled import Network

torch.set_num_threads(1)  # the problems here are too small to gain from more


@pytest.fixture(scope="session", autouse=True)
def _shared_compilation():
    """Parallel workers each compile one precision's kernels, and later find the other's on disk."""
    if worker := os.environ.get("PYTEST_XDIST_WORKER"):
        channels = np.ones((1, 8), ["c8", "c16"][int(worker.removeprefix("gw")) % 2])
        for fields in ({}, {"angle_uncertainty_deg": 1}, {"noise_beams": 2}):
            solve(Problem(channels, [30.0], 1.0, **fields), "unfolded")


@pytest.fixture(scope="session")
def shared():
    """The folder of outside data beside the clone. Tests that need it skip where it is absent."""
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not folder.is_dir():
        pytest.skip("the outside data is not here")
    return folder


@pytest.fixture(scope="session")
def perturbed():
    """Networks with seeded random weights. An untrained one's heads are 0, which would hide the rest of it."""

    def network(layer="nqt", layers=3, seed=0, **architecture):
        with torch.random.fork_rng(devices=[]), torch.no_grad():
            torch.manual_seed(seed)
            built = Network(layer, layers, **architecture)
            for parameter in built.parameters():
                parameter += 0.03 * torch.randn_like(parameter)
        return built.eval()

    return network


@pytest.fixture
def forget_prepared():
    """For a test that patches what methods are prepared from. It forgets them before, after, and when called."""

    def forget():
        catalogue.prepare.cache_clear()
        backends.prepare_network.cache_clear()

    forget()
    yield forget
    forget()


@pytest.fixture(params=["per_user", "pooled"])
def sharing(request):
    return request.param


@pytest.fixture(autouse=True)
def _own_logging():
    """Hydra sets up the root logger when a test runs a command in this process. The next test must not inherit that."""
    root = logging.getLogger()
    root.setLevel(logging.WARNING)
    for handler in list(root.handlers):
        if getattr(getattr(handler, "stream", None), "closed", False):
            root.removeHandler(handler)
