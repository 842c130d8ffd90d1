"""Gradients through the whole network: subspace, start, layers and finish."""

from dataclasses import replace

import pytest
import torch

from unfolded_isac.network.unrolled import Network
from unfolded_isac.system.metrics import measure


def mixed_loss(network, draw):
    """Rates over easy and tight instances, so that every limit binds somewhere."""
    scenarios = [{}, {"antennas": 8, "targets": 2}, {"power_sharing": "pooled", "targets": 2, "snr_db": 0}]
    batches = [draw(16, path_loss_spread_db=20, **scenario).batch() for scenario in scenarios]
    return sum(measure(batch, *network(batch)[:2]).secrecy_rate.mean() for batch in batches)


def without_gradient(network):
    parameters = network.named_parameters()
    return [name for name, x in parameters if x.grad is None or not x.grad.any() or not x.grad.isfinite().all()]


def test_every_parameter_receives_a_gradient(network, draw):
    mixed_loss(network.train(), draw).backward()
    assert without_gradient(network) == []


@pytest.mark.parametrize("layer", ["nqt", "preconditioned"])
def test_an_untrained_network_has_a_gradient_for_every_parameter_by_its_second_step(draw, layer):
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        network = Network(layer, 2)
    optimiser = torch.optim.SGD(network.parameters(), lr=1e-3, maximize=True)
    for _ in range(2):
        optimiser.zero_grad()
        mixed_loss(network, draw).backward()
        optimiser.step()
    assert without_gradient(network) == []


def test_the_gradient_by_the_channels_passes_gradcheck(network, draw, sharing):
    batch = draw(2, antennas=8, users=3, snr_db=10, power_sharing=sharing).batch()

    def design(channels):
        return network(replace(batch, channels=channels))[:2]

    assert torch.autograd.gradcheck(design, batch.channels.clone().requires_grad_(), fast_mode=True)


@pytest.mark.parametrize(("antennas", "users", "targets"), [(4, 4, 1), (3, 5, 1), (8, 1, 1), (8, 3, 0)])
def test_gradients_are_finite_at_the_edges_of_the_sizes(network, draw, sharing, antennas, users, targets):
    batch = draw(antennas=antennas, users=users, targets=targets, power_sharing=sharing).batch()
    batch = replace(batch, channels=batch.channels.to(torch.complex64).requires_grad_())
    measure(batch, *network(batch)[:2]).rate.sum().backward()
    assert batch.channels.grad.isfinite().all()
    assert all(x.grad.isfinite().all() for x in network.parameters() if x.grad is not None)
