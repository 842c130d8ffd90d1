"""Gradients through the whole network: subspace, start, layers and finish."""

from dataclasses import replace

import pytest
import torch
from drawing import WIDER, draw, draw_wider

from unfolded_isac import solve
from unfolded_isac.network.checkpoint import save_network
from unfolded_isac.network.unrolled import Network
from unfolded_isac.system.metrics import measure


def mixed_loss(network):
    """Rates over easy and tight instances, so that every limit binds somewhere."""
    scenarios = [{}, {"antennas": 8, "targets": 2}, {"power_sharing": "pooled", "targets": 2, "snr_db": 0}]
    batches = [draw(16, path_loss_spread_db=20, **scenario).batch() for scenario in scenarios]
    return sum(measure(batch, *network(batch)[:2]).secrecy_rate.mean() for batch in batches)


def without_gradient(network):
    parameters = network.named_parameters()
    return [name for name, x in parameters if x.grad is None or not x.grad.any() or not x.grad.isfinite().all()]


def test_every_parameter_receives_a_gradient(network):
    mixed_loss(network.train()).backward()
    assert without_gradient(network) == []


@pytest.mark.parametrize("layer", ["nqt", "preconditioned"])
def test_an_untrained_network_has_a_gradient_for_every_parameter_by_its_second_step(layer):
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        network = Network(layer, 2)
    optimiser = torch.optim.SGD(network.parameters(), lr=1e-3, maximize=True)
    for _ in range(2):
        optimiser.zero_grad()
        mixed_loss(network).backward()
        optimiser.step()
    assert without_gradient(network) == []


def test_the_gradient_by_the_channels_passes_gradcheck(network, sharing):
    batch = draw(2, antennas=8, users=3, snr_db=10, power_sharing=sharing).batch()

    def design(channels):
        return network(replace(batch, channels=channels))[:2]

    assert torch.autograd.gradcheck(design, batch.channels.clone().requires_grad_(), fast_mode=True)


@pytest.mark.parametrize(("antennas", "users", "targets"), [(4, 4, 1), (3, 5, 1), (8, 1, 1), (8, 3, 0)])
def test_gradients_are_finite_at_the_edges_of_the_sizes(network, sharing, antennas, users, targets):
    batch = draw(antennas=antennas, users=users, targets=targets, power_sharing=sharing).batch()
    batch = replace(batch, channels=batch.channels.to(torch.complex64).requires_grad_())
    measure(batch, *network(batch)[:2]).rate.sum().backward()
    assert batch.channels.grad.isfinite().all()
    assert all(x.grad.isfinite().all() for x in network.parameters() if x.grad is not None)


@pytest.mark.parametrize("name", WIDER)
def test_the_gradient_of_solve_agrees_with_finite_differences_on_the_wider_problem(network, name, tmp_path):
    save_network(network, tmp_path / "weights.safetensors", {})
    problem, step = draw_wider(name, 2), 1e-6
    channels = torch.tensor(problem.channels, requires_grad=True)
    direction = torch.randn(channels.shape, dtype=channels.dtype, generator=torch.Generator().manual_seed(0))

    def rates(problem, channels):
        problem = replace(problem, channels=channels)
        return solve(problem, network.method, checkpoint=tmp_path, differentiable=True).secrecy_rate.sum(-1)

    rates(problem, channels).sum().backward()
    both = torch.cat([channels + step * direction, channels - step * direction]).detach()
    ahead, behind = rates(problem.select([0, 1, 0, 1]), both).chunk(2)
    slope = (channels.grad.conj() * direction).real.sum((1, 2))
    # The worst direction of a cell is taken as fixed, which is exact for each limit but not for the finish's scales.
    torch.testing.assert_close(
        slope, (ahead - behind) / (2 * step), rtol=0, atol=2e-2 if problem.layout.sampled else 1e-4
    )


def test_second_derivatives_and_torch_func_work(perturbed, network):
    network, batch = perturbed(network.layer, 1), draw(1, antennas=6, users=2, snr_db=10).batch()

    def rate(gain):
        scaled = replace(batch, channels=gain * batch.channels)
        return measure(scaled, *network(scaled)[:2]).rate.sum()

    def slope(gain):
        return torch.autograd.grad(rate(gain.requires_grad_()), gain, create_graph=True)[0]

    one = torch.ones((), dtype=torch.float64)
    difference = (slope(one + 1e-6) - slope(one - 1e-6)) / 2e-6
    first = slope(gain := one.clone())
    torch.testing.assert_close(torch.autograd.grad(first, gain)[0], difference, rtol=1e-4, atol=0)
    torch.testing.assert_close(torch.func.grad(rate)(one), first)
    torch.testing.assert_close(torch.func.jvp(rate, (one,), (one,))[1], first)
