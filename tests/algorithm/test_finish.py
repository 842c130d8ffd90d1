"""The finish, and the level at which it clips SINRs for fairness."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from drawing import WIDER, draw, draw_wider, random_design
from statement import verdict

from unfolded_isac.algorithm.fair import fair_level
from unfolded_isac.algorithm.finish import finish, finished
from unfolded_isac.algorithm.reference import feasible_start
from unfolded_isac.algorithm.subspace import expand, reduce
from unfolded_isac.system.metrics import TOLERANCE, measure


@pytest.mark.parametrize("kind", [np.complex64, np.complex128])
@pytest.mark.parametrize(("antennas", "users", "targets"), [(16, 4, 1), (8, 4, 2), (4, 4, 1), (3, 5, 1), (8, 3, 0)])
def test_any_design_ends_feasible_or_only_misses_sensing(sharing, kind, antennas, users, targets):
    problem = draw(64, antennas=antennas, users=users, targets=targets, power_sharing=sharing, path_loss_spread_db=30)
    batch = replace(problem, channels=problem.channels.astype(kind), min_fairness=np.linspace(0, 1, 64)).batch()
    scene, basis = reduce(batch)
    generator = torch.Generator().manual_seed(0)
    sent = torch.randn(64, basis.shape[-1], users + 1, dtype=basis.dtype, generator=generator)
    sent *= 10 ** (3 * torch.rand(64, 1, users + 1, generator=generator) - 2)
    sent[..., -1] *= scene.null
    margins = measure(batch, *expand(scene, basis, finish(scene, sent))[:2]).margins
    assert {name for name, margin in margins.items() if not (margin >= -TOLERANCE).all()} <= {"sensing"}


def test_good_directions_at_the_wrong_powers_end_feasible_with_no_beam_turned_or_raised(sharing):
    batch = draw(32, power_sharing=sharing).batch()
    scene, basis = reduce(batch)
    sent = feasible_start(scene, "regularised") * torch.tensor([3, 0.3, 1, 2, 0.1])
    rescaled = finish(scene, sent)
    assert measure(batch, *expand(scene, basis, rescaled)[:2]).feasible.all()
    scale = rescaled.norm(dim=1, keepdim=True) / sent.norm(dim=1, keepdim=True)
    torch.testing.assert_close(rescaled, scale * sent)
    assert scale[..., :-1].max() <= 1 + 1e-12


def test_a_finished_design_loses_next_to_nothing_to_a_second_finish(sharing):
    batch = draw(32, power_sharing=sharing).batch()
    scene, basis = reduce(batch)
    once = finish(scene, feasible_start(scene, "regularised"))
    first, second = (measure(batch, *expand(scene, basis, sent)[:2]).score for sent in (once, finish(scene, once)))
    assert (second > 0.998 * first).all()


@pytest.mark.parametrize("kind", [torch.complex64, torch.complex128])
@pytest.mark.parametrize("name", [*WIDER, "everything"])
def test_on_the_wider_problem_any_design_ends_missing_at_most_a_floor(sharing, kind, name):
    batch = draw_wider(name, 16, power_sharing=sharing, min_fairness=0.7).batch()
    scene, basis = reduce(replace(batch, channels=batch.channels.to(kind)))
    sent = random_design(scene) * torch.tensor([30, 0.1, 1, 3])
    metrics = measure(batch, *finished(batch, scene, basis, sent)[:2])
    missed = {name for name, margin in metrics.margins.items() if not (margin >= -TOLERANCE).all()}
    assert missed <= {"sensing", "min_rate", "charger", "fairness"}
    silenced = metrics.sinr.amax(-1) < 1e-12  # where no scale is feasible
    assert (metrics.margins["fairness"][~silenced] >= -TOLERANCE).all()


@pytest.mark.parametrize("name", WIDER)
def test_a_network_ends_feasible_on_the_wider_problem_by_the_plain_statement(perturbed, name):
    problem = draw_wider(name, 3)
    with torch.no_grad():
        beams, noise, *_ = perturbed("preconditioned", 6)(problem.batch())
    for index in range(3):
        own = {field: getattr(problem, field) for field in ("channels", "target_angles_deg", "eavesdropper_channels")}
        own = {field: x[index] for field, x in own.items() if x is not None}
        one = replace(problem, weights=None, min_rate_bits=WIDER[name].get("min_rate_bits"), **own)
        judged = verdict(one, beams[index].numpy(), noise[index].numpy())
        assert judged.feasible, judged.margins
        assert judged.secrecy > 1


def level_by_bisection(sinr, floor):
    low, high = sinr.min(), sinr.max()
    for _ in range(60):
        level = np.sqrt(low * high)
        clipped = np.minimum(sinr, level)
        low, high = (level, high) if clipped.mean() ** 2 >= floor * (clipped**2).mean() else (low, level)
    return low


@pytest.mark.parametrize("users", [1, 2, 4, 9])
def test_the_fair_level_agrees_with_bisection(users):
    rng = np.random.default_rng(users)
    sinr, floor = 10 ** rng.uniform(-2, 4, (40, users)), rng.uniform(0, 0.999, (40, 1))
    sinr[::4, 0] = sinr[::4, -1]  # ties
    expected = [level_by_bisection(*row) for row in zip(sinr, floor[:, 0], strict=True)]
    np.testing.assert_allclose(fair_level(torch.tensor(sinr), torch.tensor(floor))[:, 0], expected, rtol=1e-8)
