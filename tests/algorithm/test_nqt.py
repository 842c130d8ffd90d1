"""The layer against the paper's surrogate, written out here."""

from dataclasses import replace

import pytest
import torch
from drawing import draw, draw_wider, random_design

from unfolded_isac.algorithm.nqt import Step, Tuning, auxiliaries, first_iterate, nqt_layer
from unfolded_isac.algorithm.subspace import expand, reduce
from unfolded_isac.system.metrics import measure


def sum_rate(scene, w):
    received = (scene.h @ w).abs().square()
    wanted = received.diagonal(dim1=1, dim2=2)
    return (scene.weights * (1 + wanted / (received.sum(-1) - wanted + 1)).log()).sum(-1)


def surrogate(scene, w, z):
    """The paper's bound on the weighted sum rate at w, built at z, and its κ."""
    h, mu = scene.h, scene.weights
    y, zeta = auxiliaries(h @ z)
    d = torch.einsum("bi,bim,bin->bmn", mu * (1 + zeta) * y.abs().square() + 0j, h.conj(), h)
    kappa = torch.linalg.matrix_norm(d, 2)
    gap = kappa[:, None, None] * torch.eye(d.shape[-1]) - d
    own = torch.einsum("bkm,bmk->bk", h, w)
    linear = mu * (zeta.log1p() - zeta + (1 + zeta) * (2 * (y.conj() * own).real - y.abs().square()))
    quadratic = kappa[:, None, None] * w.abs().square() + ((z - 2 * w).conj() * (gap @ z)).real
    return linear.sum(-1) - quadratic.sum((1, 2)), kappa


@pytest.mark.parametrize("snr_db", [0, 30])
def test_the_surrogate_is_a_lower_bound_that_touches(snr_db):
    scene, _ = reduce(draw(16, snr_db=snr_db).batch())
    z = random_design(scene, 0)[..., :-1]
    torch.testing.assert_close(surrogate(scene, z, z)[0], sum_rate(scene, z))
    for seed, distance in enumerate([1e-4, 1e-3, 1e-2, 0.1, 1], 1):
        w = z + random_design(scene, seed, distance)[..., :-1]
        assert (surrogate(scene, w, z)[0] < sum_rate(scene, w)).all()


@pytest.mark.parametrize("momentum", [0.0, 0.6])
def test_without_limits_the_step_is_a_gradient_step_to_the_top_of_the_surrogate(momentum):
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
    count, users, lit, size = len(scene.h), scene.users, scene.lit, scene.layout.size
    generator = torch.Generator().manual_seed(0)
    widths = users, lit, users, users, users, size, size - lit
    tuning = Tuning(*(0.5 + 0.4 * torch.rand(count, n, dtype=torch.float64, generator=generator) for n in widths))
    return Step(scene.weights, torch.full_like(scene.weights, 0.3), tuning)


def test_the_tuned_layer_moves_the_noise_only_where_no_user_hears_it(sharing):
    scene, _ = reduce(draw(targets=2, power_sharing=sharing).batch())
    sent = random_design(scene, 0)
    noise = nqt_layer(scene, first_iterate(scene, sent), tuned_step(scene)).sent[..., -1:]
    assert not torch.allclose(noise, sent[..., -1:])
    assert (scene.h @ noise).abs().max() < 1e-12


@pytest.mark.parametrize("name", ["eavesdroppers", "everything"])
def test_the_tuned_layer_passes_gradcheck(sharing, name):
    scene, _ = reduce(draw_wider(name, 2, snr_db=10, power_sharing=sharing).batch())
    step, start = tuned_step(scene), first_iterate(scene, random_design(scene, 0, 0.3))

    def layer(h, a, sent, previous, momentum, *tuning):
        iterate = start._replace(sent=sent, previous=previous)
        return nqt_layer(replace(scene, h=h, a=a), iterate, Step(scene.weights, momentum, Tuning(*tuning))).sent

    given = scene.h, scene.a, start.sent, 0.9 * start.previous, step.momentum, *step.tuning
    inputs = [x.clone().requires_grad_() for x in given]
    assert torch.autograd.gradcheck(layer, inputs, fast_mode=True)


@pytest.mark.parametrize("error", [0, 0.02])
@pytest.mark.parametrize("eavesdroppers", [0, 1])
def test_with_channel_error_or_no_cap_each_beam_climbs_the_gradient_of_the_judged_rate(error, eavesdroppers):
    batch = draw(targets=0, eavesdroppers=eavesdroppers, max_leakage_bits=None, channel_error_variance=error).batch()
    scene, basis = reduce(batch)
    scene, sent = replace(scene, budget=1e6 * scene.budget), random_design(scene)
    after = nqt_layer(scene, first_iterate(scene, sent), Step(scene.weights, 0 * scene.weights)).sent

    def objective(design):
        metrics = measure(batch, *expand(scene, basis, design)[:2])
        return (batch.weights * (metrics.rate - metrics.leakage)).sum(-1)

    (gradient,) = torch.autograd.grad(objective(sent.requires_grad_()).sum(), sent)
    moved, gradient = (x[..., :-1] / x[..., :-1].norm(dim=1, keepdim=True) for x in (after - sent, gradient))
    torch.testing.assert_close(moved, gradient)
    assert (objective(after) > objective(sent)).all()


def test_a_rate_floor_raises_the_weight_only_of_a_user_who_is_short_of_it():
    def stepped(**floors):
        scene, _ = reduce(draw(targets=0, power_sharing="pooled", **floors).batch())
        sent = random_design(scene)
        after = nqt_layer(scene, first_iterate(scene, sent), Step(scene.weights, 0 * scene.weights))
        return after, auxiliaries(scene.h @ after.sent[..., :-1])[1]

    (plain, sinr), (met, _) = stepped(), stepped(min_rate_bits=1e-6)
    urged, raised = stepped(min_rate_bits=[20, 0, 0, 0])
    torch.testing.assert_close(met, plain)
    assert (urged.urgency > 0).tolist() == [[True, False, False, False]] * 4
    assert (raised[:, 0] > sinr[:, 0]).all()
