"""W's projection for a fixed n."""

from dataclasses import replace
from unittest.mock import Mock

import numpy as np
import pytest
import torch
from drawing import OWN_LIMITS, draw

from unfolded_isac.algorithm import projection
from unfolded_isac.algorithm.projection import WORTH_DROPPING, beam_limits, project_exactly
from unfolded_isac.algorithm.subspace import reduce


def random_columns(scene):
    """Beams well outside their limits, and a weak n."""
    count, users, size = scene.h.shape
    sent = torch.randn(count, size, users + 1, dtype=scene.h.dtype, generator=torch.Generator().manual_seed(0))
    return 0.4 * sent[..., :-1], 0.005 * sent[..., -1:]


def projected(scene, point, n, duals=None):
    duals = torch.zeros_like(scene.a @ point) if duals is None else duals
    return project_exactly(scene, point, duals, beam_limits(scene, n))


@pytest.mark.parametrize(("targets", "wider"), [(0, False), (1, False), (2, False), (1, True)])
def test_it_agrees_with_a_convex_solver_in_antenna_space(sharing, targets, wider):
    cp = pytest.importorskip("cvxpy")
    more = {"eavesdroppers": 2, "antenna_power_mw": 6, "limits": OWN_LIMITS[:1]} if wider else {}
    problem = draw(1, antennas=10, users=3, targets=targets, power_sharing=sharing, **more)
    scene, basis = reduce(replace(problem, target_gain=0.5).batch())
    point, n = random_columns(scene)
    ours, point, n = ((basis @ x)[0].numpy() for x in (projected(scene, point, n)[0], point, n))

    def toward(degrees):
        return np.sqrt(0.5) * np.exp(-1j * np.pi * np.arange(10) * np.sin(np.deg2rad(degrees)))

    w = cp.Variable(point.shape, complex=True)
    if sharing == "pooled":
        limits = [cp.norm(w, "fro") <= np.sqrt(100 - np.vdot(n, n).real)]
    else:
        limits = [cp.norm(w[:, k]) <= np.sqrt(30) for k in range(3)]
    for angle in problem.target_angles_deg[0]:
        limits.append(cp.abs(toward(angle) @ w) <= np.sqrt((2**0.1 - 1) * (abs(toward(angle) @ n) ** 2 + 1)))
        limits += [cp.norm(a @ w) <= np.sqrt(1 - abs(a @ n) ** 2) for a in map(toward, (angle - 10, angle + 10))]
    if wider:
        (telescope,) = problem.limits[0].rows
        limits += [
            cp.abs(g @ w) <= np.sqrt((2**0.1 - 1) * (abs(g @ n) ** 2 + 1)) for g in problem.eavesdropper_channels[0]
        ]
        limits += [cp.norm(w[i]) <= np.sqrt(6 - abs(n[i]) ** 2) for i in range(10)]
        limits.append(cp.norm(telescope @ w) <= np.sqrt(0.05 - abs(telescope @ n) ** 2))
    distance = cp.Problem(cp.Minimize(cp.norm(w - point, "fro")), limits).solve(cp.CLARABEL)

    assert distance > 1
    assert np.linalg.norm(ours - point) == pytest.approx(distance, rel=1e-6)
    np.testing.assert_allclose(ours, w.value, atol=2e-3)


def test_a_projected_point_stays_where_it_is(sharing):
    scene, _ = reduce(draw(targets=2, power_sharing=sharing).batch())
    point, n = random_columns(scene)
    once, _ = projected(scene, point, n)
    torch.testing.assert_close(projected(scene, once, n)[0], once, atol=1e-6, rtol=0)


def test_stale_duals_do_not_change_the_answer():
    scene, _ = reduce(draw(targets=2).batch())
    point, n = random_columns(scene)
    cold, duals = projected(scene, point, n)
    torch.testing.assert_close(projected(scene, point, n, -3 * duals.flip(0))[0], cold, atol=1e-6, rtol=0)


def test_dropping_settled_instances_changes_nothing(sharing):
    count = 6 * WORTH_DROPPING
    scene, _ = reduce(draw(count, targets=2, power_sharing=sharing).batch())
    point, n = random_columns(scene)
    groups = torch.arange(count).split(WORTH_DROPPING)  # too small for any to be dropped
    apart = torch.cat([projected(scene[rows], point[rows], n[rows])[0] for rows in groups])
    torch.testing.assert_close(projected(scene, point, n)[0], apart, atol=1e-12, rtol=0)


def test_single_precision_settles_where_the_power_dwarfs_the_sensing_limit(monkeypatch):
    problem = draw(targets=2, min_sensing_power_mw=1e-5)
    scene, _ = reduce(replace(problem, channels=problem.channels.astype(np.complex64)).batch())
    point, n = random_columns(scene)
    sweep = Mock(wraps=projection._sweep)
    monkeypatch.setattr(projection, "_sweep", sweep)
    assert projected(scene, point, 0 * n)[0].dtype == torch.complex64
    assert 0 < sweep.call_count < projection.MAX_SWEEPS / 10
