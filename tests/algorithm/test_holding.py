"""Rows that follow the design, against explicit inverses, eigensolvers and autograd."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from geometries import gaussian, wide_problem

from unfolded_isac.algorithm.combiners import climbed, first_combiners
from unfolded_isac.algorithm.groups import Grouping
from unfolded_isac.algorithm.holding import hold, hold_echo, listening_rows, stiffened_rows, whitened_rows
from unfolded_isac.algorithm.linearisation import slopes_of
from unfolded_isac.algorithm.loads import observe
from unfolded_isac.algorithm.noise_beam import noise_beam_of_rows
from unfolded_isac.algorithm.response import respond
from unfolded_isac.algorithm.slacks import limit_loads
from unfolded_isac.algorithm.subspace import expand, reduce
from unfolded_isac.system.metrics import measure


def held(*features, seed=0, **fields):
    """A batch of one, its basis, and its scene held at a random design."""
    batch = wide_problem(seed, *features, **fields).batch()
    scene, basis = reduce(batch)
    sent = torch.tensor(0.1 * gaussian(np.random.default_rng(seed), 1, scene.h.shape[-1], scene.columns))
    beams, noise = scene.split(sent)
    return batch, basis, *hold(scene, torch.cat([beams, scene.unheard(noise)], -1))


def test_a_grouping_sums_and_spreads_over_runs_of_different_widths():
    groups, rows = Grouping(((2, 1), (1, 3), (2, 2))), torch.arange(9.0)[None]
    assert groups.sum(rows).tolist() == [[0, 1, 9, 11, 15]]
    assert groups.spread(groups.first(rows)).tolist() == [[0, 1, 2, 2, 2, 5, 5, 7, 7]]


@pytest.mark.parametrize("features", [("listeners", "slants", "user_antennas"), ("colluding", "accuracy", "streams")])
def test_the_loads_of_a_held_scene_are_the_metrics_of_its_design(features):
    batch, basis, scene, sent = held(*features)
    beams, noise, *_, combiners = expand(scene, basis, sent)
    metrics, loads = measure(batch, beams, noise, combiners), observe(scene, sent)
    torch.testing.assert_close(loads.sinr, metrics.sinr)
    torch.testing.assert_close((1 + loads.leakage * scene.leakage_cap[..., None]).log2().amax(1), metrics.leakage)
    assert metrics.margins["null_space"] > 0.999
    if "accuracy" in features:
        torch.testing.assert_close(1 - loads.at_lit[:, -2:].sum(-1).amin(-1).rsqrt(), metrics.margins["accuracy"])


def test_whitened_and_listening_rows_both_give_the_sinr_behind_the_best_combiner():
    *_, scene, sent = held("listeners")
    beams, noise = scene.split(sent)
    g, noise_power = scene.a[0, 1:3], scene.listener_noise[0, 1]
    covariance = g @ noise[0] @ (g @ noise[0]).mH + noise_power * torch.eye(2)
    sinr = ((g @ beams[0]).conj() * torch.linalg.solve(covariance, g @ beams[0])).real.sum(0)

    whitened = whitened_rows(scene, noise)[0, 1:3]
    torch.testing.assert_close((whitened @ beams[0]).abs().square().sum(0) / covariance.trace().real * 2, sinr)
    powers = (listening_rows(scene, sent)[0, 2:] @ sent[0]).abs().square()
    torch.testing.assert_close(powers.diagonal() / (powers[:, 2:].sum(1) + noise_power), sinr)


@pytest.mark.parametrize("features", [("listeners", "slants", "user_antennas"), ("colluding", "accuracy")])
def test_the_slopes_on_held_rows_are_the_gradients_of_the_true_loads(features):
    *_, scene, sent = held(*features)
    tracked = sent.clone().requires_grad_()
    loads = observe(hold_echo(scene, tracked), tracked)
    quantities = torch.cat([loads.sinr.log(), limit_loads(scene, loads)[:, :-1]], -1)
    net = torch.rand(quantities.shape, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    sign, first_floor = torch.ones_like(net), scene.users * (scene.lit + 1)
    sign[:, first_floor : first_floor + scene.lit] = -1
    beams, noise = scene.split(torch.autograd.grad(quantities, tracked, sign * net)[0] / 2)

    only_power = torch.zeros(1, scene.users + scene.layout.row_count + 1, scene.users + 1, dtype=torch.float64)
    only_power[:, -1] = 1  # so that the metric is the identity, and the move is the gradient
    slopes = slopes_of(scene, sent, observe(scene, sent), scene.leakage_cap[..., None])
    move = respond(scene, sent, only_power, slopes, shared=True).move(net)
    torch.testing.assert_close(move, torch.cat([beams, scene.unheard(noise)], -1))


def test_stiffened_rows_bound_how_far_the_information_falls_below_its_tangent():
    *_, scene, sent = held("accuracy", half_beamwidth_deg=None)
    rows, stiff = scene.a[:, 1:], stiffened_rows(scene, sent)[:, 1:]
    for step in torch.tensor(1e-4 * gaussian(np.random.default_rng(1), 20, *sent.shape)):
        tangent = (rows @ (sent + step)).norm() ** 2 - (rows @ step).norm() ** 2
        true = observe(hold_echo(scene, sent + step), sent + step).at_lit[0, 1].sum()
        assert tangent - true <= (stiff @ step).norm() ** 2 + 2 * (stiff @ step).norm() * (rows @ step).norm()


def test_the_streams_of_one_user_begin_on_its_singular_vectors():
    left = torch.linalg.qr(torch.tensor(gaussian(np.random.default_rng(2), 3, 3))).Q
    channel = left * torch.tensor([300.0, 100.0, 30.0])
    combiners = first_combiners(channel.expand(1, 3, 3, 3))[0]
    torch.testing.assert_close((combiners.conj() @ left).abs(), torch.eye(3, dtype=torch.float64), atol=1e-3, rtol=0)


def test_climbing_ends_where_the_uplink_rate_has_no_slope():
    channels, powers = torch.tensor(10 * gaussian(np.random.default_rng(3), 1, 3, 2, 4)), torch.ones(1, 3).double()
    weights, rows = torch.tensor([[1.0, 2.0, 0.5]]).double(), channels.flatten(1, 2)

    def rate_and_slope(combiners):
        combiners = combiners.clone().requires_grad_()
        h = ((combiners / combiners.norm(dim=-1, keepdim=True)).conj()[..., None] * channels).sum(2)
        rate = -(weights * (h @ h.mH + torch.eye(3)).inverse().diagonal(dim1=1, dim2=2).real.log()).sum()
        return rate, torch.autograd.grad(rate, combiners)[0].norm()

    first = combiners = first_combiners(channels)
    for _ in range(20):
        combiners = climbed(combiners, rows @ rows.mH, powers, weights)
    (before, steep), (after, flat) = rate_and_slope(first), rate_and_slope(combiners)
    assert after > before
    assert flat < 1e-3 * steep


def test_a_listeners_antennas_get_different_noise_beams_and_a_sectors_samples_the_same():
    problem = wide_problem(0, "slants", "sector", "listeners")
    samples = problem.layout.blocks[0].size
    assert noise_beam_of_rows(problem.layout) == [0, 1] * samples + [2, 3]
    assert noise_beam_of_rows(replace(problem, noise_beams=3).layout) == [0, 1] * samples + [2, 0]
