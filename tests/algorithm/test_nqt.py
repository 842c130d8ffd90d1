"""The layer against the paper's surrogate, written out here."""

from dataclasses import replace

import pytest
import torch

from unfolded_isac.algorithm.nqt import Iterate, Step, Tuning, auxiliaries, first_iterate, nqt_layer
from unfolded_isac.algorithm.subspace import reduce


def random_design(scene, seed, size=0.1):
    count, users, coordinates = scene.h.shape
    generator = torch.Generator().manual_seed(seed)
    sent = size * torch.randn(count, coordinates, users + 1, dtype=scene.h.dtype, generator=generator)
    sent[:, :users, -1] = 0  # n lies in the null space
    return sent


def sum_rate(scene, w):
    received = (scene.h @ w).abs().square()
    wanted = received.diagonal(dim1=1, dim2=2)
    return (scene.weights * (1 + wanted / (received.sum(-1) - wanted + 1)).log()).sum(-1)


def surrogate(scene, w, z):
    """The paper's bound on the weighted sum rate at w, built at z, and its κ."""
    h, mu = scene.h, scene.weights
    y, zeta = auxiliaries(h, z)
    d = torch.einsum("bi,bim,bin->bmn", mu * (1 + zeta) * y.abs().square() + 0j, h.conj(), h)
    kappa = torch.linalg.matrix_norm(d, 2)
    gap = kappa[:, None, None] * torch.eye(d.shape[-1]) - d
    own = torch.einsum("bkm,bmk->bk", h, w)
    linear = mu * (zeta.log1p() - zeta + (1 + zeta) * (2 * (y.conj() * own).real - y.abs().square()))
    quadratic = kappa[:, None, None] * w.abs().square() + ((z - 2 * w).conj() * (gap @ z)).real
    return linear.sum(-1) - quadratic.sum((1, 2)), kappa


@pytest.mark.parametrize("snr_db", [0, 30])
def test_the_surrogate_is_a_lower_bound_that_touches(draw, snr_db):
    scene, _ = reduce(draw(16, snr_db=snr_db).batch())
    z = random_design(scene, 0)[..., :-1]
    torch.testing.assert_close(surrogate(scene, z, z)[0], sum_rate(scene, z))
    for seed, distance in enumerate([1e-4, 1e-3, 1e-2, 0.1, 1], 1):
        w = z + random_design(scene, seed, distance)[..., :-1]
        assert (surrogate(scene, w, z)[0] < sum_rate(scene, w)).all()


@pytest.mark.parametrize("momentum", [0.0, 0.6])
def test_without_limits_the_step_is_a_gradient_step_to_the_top_of_the_surrogate(draw, momentum):
    scene, _ = reduce(draw(targets=0).batch())
    scene = replace(scene, budget=1e6 * scene.budget)
    start = first_iterate(scene, random_design(scene, 0))._replace(previous=random_design(scene, 1)[..., :-1])
    after = nqt_layer(scene, start, Step(scene.weights, torch.full_like(scene.weights, momentum)))

    z = ((1 + momentum) * start.sent[..., :-1] - momentum * start.previous).requires_grad_()
    w = after.sent[..., :-1].requires_grad_()
    bound, kappa = surrogate(scene, w, z.detach())
    (gradient,) = torch.autograd.grad(sum_rate(scene, z).sum(), z)  # twice the derivative by z's conjugate
    torch.testing.assert_close(w, z + gradient / (2 * kappa[:, None, None]))
    assert torch.autograd.grad(bound.sum(), w)[0].abs().max() < 1e-9
    assert torch.equal(after.previous, start.sent[..., :-1])


def tuned_step(scene):
    count, users, targets = len(scene.h), scene.users, scene.targets
    generator = torch.Generator().manual_seed(0)
    widths = users, targets, users, users, users, 3 * targets, 2 * targets
    tuning = Tuning(*(0.5 + 0.4 * torch.rand(count, n, dtype=torch.float64, generator=generator) for n in widths))
    return Step(scene.weights, torch.full_like(scene.weights, 0.3), tuning)


def test_the_tuned_layer_moves_the_noise_only_where_no_user_hears_it(draw, sharing):
    scene, _ = reduce(draw(targets=2, power_sharing=sharing).batch())
    sent = random_design(scene, 0)
    noise = nqt_layer(scene, first_iterate(scene, sent), tuned_step(scene)).sent[..., -1:]
    assert not torch.allclose(noise, sent[..., -1:])
    assert (scene.h @ noise).abs().max() < 1e-12


def test_the_tuned_layer_passes_gradcheck(draw, sharing):
    scene, _ = reduce(draw(2, antennas=6, users=2, snr_db=10, power_sharing=sharing).batch())
    step, start = tuned_step(scene), first_iterate(scene, random_design(scene, 0, 0.3))

    def layer(h, sent, previous, momentum, *tuning):
        iterate = Iterate(sent, previous, start.duals)
        return nqt_layer(replace(scene, h=h), iterate, Step(scene.weights, momentum, Tuning(*tuning))).sent

    inputs = [x.clone().requires_grad_() for x in (scene.h, start.sent, 0.9 * start.previous, step[1], *step.tuning)]
    assert torch.autograd.gradcheck(layer, inputs, fast_mode=True)
