import numpy as np
import pytest
import torch
from scipy.optimize import minimize

from unfolded_isac.algorithm import hfro
from unfolded_isac.algorithm.hfro import TRUST_RATE, Tradeoff, hfro_path, hfro_weights, onto_simplex
from unfolded_isac.system.metrics import jain


def sinrs(count=16, users=4, spread_db=20):
    return torch.from_numpy(10 ** (2 - spread_db * np.random.default_rng(0).random((count, users)) / 10))


def objective(weights, sinr, chi, floor, nu=0.01, penalty=10.0):
    rates, effective = torch.log2(1 + sinr), weights * sinr
    fairness = effective.sum(-1) ** 2 / (sinr.shape[-1] * (effective**2).sum(-1))
    throughput, entropy = (weights * rates).sum(-1) / rates.amax(-1), torch.special.entr(weights).sum(-1)
    return (1 - chi) * throughput + chi * fairness + nu * entropy - penalty * (floor - fairness).relu() ** 2


@pytest.mark.parametrize("chi", [0.0, 0.4, 1.0])
@pytest.mark.parametrize("floor", [0.0, 0.9])
def test_gradient_agrees_with_autograd(chi, floor):
    sinr = sinrs()
    weights = torch.from_numpy(np.random.default_rng(1).dirichlet(np.ones(4), 16)).requires_grad_()
    expected = objective(weights, sinr, chi, floor)
    value, gradient = Tradeoff(sinr, torch.tensor(chi, dtype=float), torch.tensor(floor, dtype=float)).evaluate(weights)
    torch.testing.assert_close(value[:, 0], expected)
    torch.testing.assert_close(gradient, torch.autograd.grad(expected.sum(), weights)[0])


def test_projection_meets_the_optimality_condition():
    points = torch.from_numpy(np.random.default_rng(0).normal(size=(50, 5)))
    nearest = onto_simplex(points)
    assert (nearest >= 0).all()
    np.testing.assert_allclose(nearest.sum(-1), 1)
    toward_corners = torch.eye(5) - nearest[:, None]
    assert (toward_corners @ (points - nearest)[..., None] < 1e-12).all()


def test_end_points_are_the_closed_forms():
    sinr = sinrs()
    torch.testing.assert_close(hfro_weights(sinr, 1.0, 0.5), 1 / sinr / (1 / sinr).sum(-1, keepdim=True))
    assert torch.equal(hfro_weights(sinr, 0.0, 0.0, entropy_weight=0.0), torch.eye(4).double()[sinr.argmax(-1)])


def test_the_path_trades_fairness_for_rate_within_the_trust_region_and_above_the_floor():
    sinr = sinrs(64)
    path = torch.stack(list(hfro_path(sinr, 0.0, 0.6)))
    assert (jain(path * sinr).mean(1).diff() < 0).all()
    assert ((path * sinr.log1p()).sum((1, 2)).diff() > 0).all()
    assert (path[1:-1] >= (1 - TRUST_RATE) * path[:-2] - 1e-12).all()
    assert jain(path[-1] * sinr).mean() > 0.55
    assert jain(hfro_weights(sinr, 0.0, 0.6, fairness_penalty=0.0) * sinr).mean() < 0.4


@pytest.mark.parametrize(("chi", "stage_before"), [(0.15, 0.2), (0.5, 0.6), (0.8, 0.9)])
@pytest.mark.parametrize(("inner_iterations", "gap"), [(hfro.INNER_ITERATIONS, 0.02), (200, 1e-4)])
def test_a_general_solver_finds_little_more_in_the_trust_region(monkeypatch, chi, stage_before, inner_iterations, gap):
    monkeypatch.setattr(hfro, "INNER_ITERATIONS", inner_iterations)
    sinr = sinrs(6, spread_db=8)
    least = (1 - TRUST_RATE) * hfro_weights(sinr, stage_before, 0.5).numpy()
    for row, weights, lowest in zip(sinr, hfro_weights(sinr, chi, 0.5), least, strict=True):
        polished = minimize(
            lambda mu, row=row: -objective(torch.from_numpy(mu), row, chi, 0.5).item(),
            weights.numpy(),
            bounds=[(low, 1) for low in lowest],
            constraints={"type": "eq", "fun": lambda mu: mu.sum() - 1},
        )
        assert objective(weights, row, chi, 0.5) > -polished.fun - gap


def test_each_instance_stops_at_its_own_tradeoff():
    sinr, stops = sinrs(4), torch.tensor([1.0, 0.7, 0.33, 0.0], dtype=float)
    alone = [hfro_weights(sinr[i : i + 1], stops[i].item(), 0.5) for i in range(4)]
    torch.testing.assert_close(hfro_weights(sinr, stops, torch.full((4,), 0.5)), torch.cat(alone))
    torch.testing.assert_close(list(hfro_path(sinr[1:2], 0.0, 0.5))[3], alone[1])


@pytest.mark.parametrize("chi", [0.0, 0.5, 1.0])
def test_silent_and_very_uneven_users_get_weights_on_the_simplex(chi):
    sinr = torch.tensor([[0, 5, 9], [0, 0, 0], [0, 0, 2], [1e-6, 1, 1e6], [1e-40, 1e-38, 1e-39], [1e-30, 4, 4]])
    weights = hfro_weights(sinr, chi, 0.5)
    assert weights.dtype == sinr.dtype
    assert (weights >= 0).all()
    np.testing.assert_allclose(weights.sum(-1), 1, rtol=1e-6)
    np.testing.assert_allclose(weights[1], 1 / 3, rtol=1e-6)
    assert weights[0, 0] < 0.01
    assert hfro_weights(torch.ones(1, 1), chi, 0.5).item() == 1
