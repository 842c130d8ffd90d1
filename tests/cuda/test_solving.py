from dataclasses import replace
from unittest import mock

import numpy as np
import pytest
import torch

from unfolded_isac import solve
from unfolded_isac.system.simulation.scenario import Scenario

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


@pytest.mark.parametrize("method", METHODS)
def test_allowing_tf32_changes_no_design_and_is_still_allowed_afterwards(tf32, device, method):
    problem, options = drawn(4), {"backend": "torch", **METHODS[method]}
    problem = replace(problem, channels=torch.tensor(problem.channels, device=device))
    with tf32:
        design = solve(problem, method, **options)
    assert torch.get_float32_matmul_precision() == "high"
    torch.set_float32_matmul_precision("highest")
    assert design.feasible.all()
    torch.testing.assert_close(design.score, solve(problem, method, **options).score, rtol=1e-4, atol=0)


def test_no_batch_of_eigenproblems_nears_the_size_at_which_cuda_fails():
    problem = Scenario(antennas=2, users=1, targets=0).draw(np.random.default_rng(0), 33_000)
    with mock.patch("torch.linalg.eigvalsh", wraps=torch.linalg.eigvalsh) as eigvalsh:
        solve(problem, "iterative", iterations=1)
    sizes = [len(call.args[0]) for call in eigvalsh.call_args_list]
    assert sum(sizes) == 33_000
    assert max(sizes) < 20_000
