"""A network's forward pass can be captured once, and replayed on other instances of the same shape."""

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

from unfolded_isac.system.simulation.scenario import Scenario


class Recording(TorchDispatchMode):
    """A CUDA graph for the CPU: it replays the same operations on the same memory, and none of the Python."""

    def __init__(self):
        super().__init__()
        self.calls = []

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **kwargs or {})
        if not func.is_view and torch.Tag.inplace_view not in func.tags:
            self.calls.append((func, *tree_map_only(torch.Tensor, torch.detach, (args, kwargs or {}, result))))
        return result

    def replay(self):
        for func, args, kwargs, result in self.calls:
            for old, new in zip(tensors(result), tensors(func(*args, **kwargs)), strict=True):
                old.copy_(new)


def tensors(tree):
    return [leaf for leaf in tree_leaves(tree) if isinstance(leaf, torch.Tensor)]


def captured(function, device):
    """The function's result, and a graph whose `replay` computes it again in place."""
    if device == "cpu":
        with Recording() as graph:
            return function(), graph
    stream = torch.cuda.Stream()
    stream.wait_stream(torch.cuda.current_stream())
    with torch.cuda.stream(stream):
        function()  # the libraries set themselves up in their first call, which cannot be captured
    torch.cuda.current_stream().wait_stream(stream)
    graph = torch.cuda.CUDAGraph()
    with torch.cuda.graph(graph):
        return function(), graph


def test_a_recording_follows_new_values_but_not_a_branch_on_them():
    x = torch.ones(2)
    result, graph = captured(lambda: 2 * x if x.sum() > 0 else x - 1, "cpu")
    x.fill_(-3)
    graph.replay()
    assert result.tolist() == [-6, -6]


@torch.no_grad()
@pytest.mark.parametrize("layer", ["nqt", "preconditioned"])
def test_a_captured_network_designs_for_new_instances(perturbed, device, layer):
    network, rng = perturbed(layer, 2).to(device), np.random.default_rng(0)
    batch, later = (Scenario(targets=2, snr_db=snr).draw(rng, 32).batch().to(device) for snr in (20, 5))
    batch = batch[torch.arange(32)]  # so that each field has memory of its own
    design, graph = captured(lambda: network(batch), device)
    for old, new in zip(tensors(vars(batch)), tensors(vars(later)), strict=True):
        old.copy_(new)
    graph.replay()
    torch.testing.assert_close(design[:2], network(later)[:2], rtol=1e-3, atol=1e-3)
