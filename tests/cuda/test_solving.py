from dataclasses import replace

import numpy as np
import pytest
import torch

from unfolded_isac import solve
from unfolded_isac.system.scenario import Scenario

METHODS = {"auto": {}, "unfolded": {}, "preconditioned": {}, "iterative": {"iterations": 10}, "null_steering": {}}


def drawn(count=32, **fields):
    problem = Scenario().draw(np.random.default_rng(3), count)
    return replace(problem, noise_power_mw=np.resize([100, 10, 1, 0.1], (count, 1)), **fields)


@pytest.mark.parametrize("method", METHODS)
def test_single_precision_on_the_device_agrees_with_double_on_the_cpu(device, method):
    problem, options = drawn(), {"backend": "torch", **METHODS[method]}
    wanted = solve(replace(problem, channels=problem.channels.astype(complex)), method, **options)
    design = solve(replace(problem, channels=torch.tensor(problem.channels, device=device)), method, **options)
    assert {x.device.type for x in (design.beams, design.score, *design.margins.values())} == {device}
    assert design.feasible.tolist() == wanted.feasible.tolist()
    np.testing.assert_allclose(design.score.cpu(), wanted.score, rtol=2e-3, atol=2e-3)
