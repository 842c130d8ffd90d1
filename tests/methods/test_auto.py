"""`auto`'s choice of network, and its fallbacks."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from unfolded_isac import solve
from unfolded_isac.methods import auto
from unfolded_isac.network.checkpoint import shipped
from unfolded_isac.system.scenario import Scenario


def draw(count, **scenario):
    return Scenario(**scenario).draw(np.random.default_rng(1), count)


@pytest.fixture(scope="module")
def hard():
    """Tight instances: two that the NQT network solves, two that only the other does, and one that neither does."""
    problem = draw(256, antennas=8, targets=2)
    first, second = (solve(problem, method).feasible for method in ("unfolded", "preconditioned"))
    kinds = np.flatnonzero(first)[:2], np.flatnonzero(~first & second)[:2], np.flatnonzero(~first & ~second)[:1]
    return problem.select(np.concatenate(kinds))


@pytest.mark.parametrize(
    ("scenario", "method"),
    [({}, "unfolded"), ({"users": 8, "targets": 2}, "preconditioned"), ({"min_fairness": 0.8}, "preconditioned")],
)
def test_the_network_suits_the_problem(scenario, method):
    problem = draw(8, **scenario)
    design = solve(problem)
    assert set(design.method) == {method}
    np.testing.assert_array_equal(design.beams, solve(problem, method).beams)


def test_each_instance_gets_the_network_for_its_own_fairness_floor():
    problem = replace(draw(3), min_fairness=[0.5, 0.9, 0.0])
    design = solve(problem)
    assert design.method.tolist() == ["unfolded", "preconditioned", "unfolded"]
    for row in range(3):
        np.testing.assert_array_equal(design.beams[row], solve(problem.select([row])).beams[0])


@pytest.mark.parametrize("kind", [np.asarray, torch.as_tensor])
def test_only_infeasible_instances_go_on_to_the_stronger_network(hard, kind):
    design = solve(replace(hard, channels=kind(hard.channels)), checkpoint=shipped("unfolded"))
    assert design.method[:4].tolist() == ["unfolded"] * 2 + ["preconditioned"] * 2
    for row, method in enumerate(design.method[:4]):
        alone = solve(hard.select([row]), method)
        np.testing.assert_array_equal(design.beams[row], alone.beams[0])
        assert (design.score[row], design.margins["sensing"][row]) == (alone.score[0], alone.margins["sensing"][0])


@pytest.mark.parametrize("kind", [np.asarray, torch.as_tensor])
def test_slsqp_takes_what_the_networks_leave(kind):
    problem = draw(12, antennas=8, targets=2).select(slice(6))
    left = ~solve(problem, "preconditioned", iterations=0).feasible  # without its layers, it leaves some
    design = solve(replace(problem, channels=kind(problem.channels)), iterations=0)
    assert left.any()
    assert design.feasible.all()
    assert design.method.tolist() == np.where(left, "slsqp", "preconditioned").tolist()


@pytest.mark.parametrize("method", ["unfolded", "preconditioned"])
def test_a_named_network_never_falls_back(hard, method):
    design = solve(hard, method)
    assert set(design.method) == {method}
    assert not design.feasible[4:].any()


def test_an_impossible_instance_is_not_searched_for(monkeypatch):
    monkeypatch.setattr(auto, "slsqp", lambda *_, **__: pytest.fail("SLSQP ran"))
    design = solve(replace(draw(2), min_sensing_power_mw=[[2.0], [1e5]]))
    assert [design.explain(row).status for row in range(2)] == ["feasible", "proved impossible"]


def test_gradients_pass_through_a_fallback(hard):
    channels = torch.tensor(hard.channels, requires_grad=True)
    design = solve(replace(hard, channels=channels), checkpoint=shipped("unfolded"), differentiable=True)
    assert set(design.method) == {"unfolded", "preconditioned"}
    design.rate.sum().backward()
    assert channels.grad.isfinite().all()
    assert channels.grad[:4].flatten(1).any(1).all()
