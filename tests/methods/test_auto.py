"""`auto`: the refinement, the other starts, and the last resort."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from unfolded_isac import assess, solve
from unfolded_isac.baselines.slsqp import slsqp
from unfolded_isac.methods import auto
from unfolded_isac.system.design import solution_of
from unfolded_isac.system.piece import Piece
from unfolded_isac.system.simulation.scenario import Scenario


def draw(count, **scenario):
    return Scenario(**scenario).draw(np.random.default_rng(1), count)


@pytest.fixture(scope="module")
def hard():
    """Tight instances that have a feasible design: two that the NQT network solves, and two that it does not."""
    problem = draw(128, antennas=8, targets=2)
    first, second = (solve(problem, method).feasible for method in ("unfolded", "preconditioned"))
    return problem.select(np.r_[np.flatnonzero(first)[:2], np.flatnonzero(~first & second)[:2]])


@pytest.fixture
def no_slsqp(monkeypatch):
    monkeypatch.setattr(auto, "last_resort", lambda *_, **__: pytest.fail("SLSQP ran"))


@pytest.mark.parametrize("scenario", [{"targets": 2, "snr_db": 0}, {"users": 8}, {"min_fairness": 0.9}], ids=str)
def test_no_instance_ends_below_the_network(scenario):
    problem = draw(64, **scenario)
    refined, plain = solve(problem).score, solve(problem, "unfolded").score
    assert (refined >= (1 - 1e-4) * plain).all()
    assert refined.sum() > plain.sum()


def test_the_refinement_settles_in_wide_sectors_where_the_noise_has_no_power_to_spare():
    sectors = {"target_angles_deg": [-40.0, 40.0], "angle_uncertainty_deg": 30.0, "half_beamwidth_deg": None}
    problem = replace(draw(4, antennas=32, antenna_power_mw=4.7), **sectors)
    design = solve(problem)
    assert design.converged.all()
    assert assess(problem, design.beams, design.artificial_noise).feasible.all()
    assert (design.score > 1.15 * solve(problem, "unfolded").score).all()


def test_a_converged_design_is_one_that_slsqp_hardly_improves():
    problem = draw(8, users=6, targets=2)
    design = solve(problem)
    polished = auto.measured(Piece(problem), lambda batch: slsqp(batch, warm=solution_of(design)), "slsqp")
    assert design.converged.all()
    assert design.score.sum() > 0.998 * polished.score.sum()


@pytest.mark.usefixtures("no_slsqp")
@pytest.mark.parametrize("kind", [np.asarray, torch.as_tensor])
def test_each_instance_gets_the_work_that_it_needs_whatever_its_batch(hard, kind):
    design = solve(replace(hard, channels=kind(hard.channels)))
    assert design.feasible.all()
    assert len(set(design.iterations.tolist())) > 1
    for row in range(4):
        alone = solve(hard.instance(row))
        np.testing.assert_array_equal(design.beams[row], alone.beams)
        assert (design.score[row], design.margins["sensing"][row]) == (alone.score, alone.margins["sensing"])


@pytest.mark.usefixtures("forget_prepared")
@pytest.mark.parametrize("kind", [np.asarray, torch.as_tensor])
def test_slsqp_takes_what_the_layers_leave(hard, monkeypatch, kind):
    monkeypatch.setattr(auto, "FIRST", auto.Effort(0))
    design = solve(replace(hard, channels=kind(hard.channels)))
    assert design.feasible.all()
    assert design.method.tolist() == ["unfolded"] * 2 + ["slsqp"] * 2
    assert solve(hard.instance(3)).method == "slsqp"


def test_a_named_network_never_falls_back(hard):
    design = solve(hard, "unfolded")
    assert set(design.method) == {"unfolded"}
    assert not design.feasible[2:].any()


def test_more_layers_than_the_nqt_network_has_are_the_other_networks():
    assert set(solve(draw(2), iterations=16).method) == {"preconditioned"}


@pytest.mark.usefixtures("no_slsqp")
def test_an_impossible_instance_is_not_searched_for():
    design = solve(replace(draw(2), min_sensing_power_mw=[[2.0], [1e5]]))
    assert [design.explain(row).status for row in range(2)] == ["feasible", "proved impossible"]


@pytest.mark.usefixtures("no_slsqp")
@pytest.mark.parametrize("backend", ["compiled", "torch"])
@pytest.mark.parametrize("method", ["unfolded", "preconditioned", "auto"])
def test_blocked_users_get_the_one_fair_design_at_once(method, backend):
    problem = draw(8)
    design = solve(
        replace(problem, channels=problem.channels * np.float32([[1], [0], [0], [0]])), method, backend=backend
    )
    assert design.feasible.all()
    assert not design.beams.any()
    assert method != "auto" or (design.iterations == 10).all()


def test_gradients_pass_through_the_other_starts(hard):
    channels = torch.tensor(hard.channels, requires_grad=True)
    design = solve(replace(hard, channels=channels), differentiable=True)
    assert design.iterations.max() > 10 + auto.FIRST.layers
    design.rate.sum().backward()
    assert channels.grad.isfinite().all()
    assert channels.grad.flatten(1).any(1).all()


@pytest.mark.parametrize("backend", ["compiled", "torch"])
def test_a_warm_start_keeps_up_with_drifting_channels_in_fewer_layers(backend):
    problem, rng = draw(8, users=6), np.random.default_rng(2)
    warm = solve(problem)
    for _ in range(5):
        innovation = Scenario(users=6).draw(rng, 8).channels
        problem = replace(problem, channels=np.complex64(0.999 * problem.channels + 0.0447 * innovation))
        warm = solve(problem, start=warm, backend=backend)
    cold = solve(problem)
    assert warm.feasible.all()
    assert warm.score.sum() == pytest.approx(cold.score.sum(), rel=2e-3)
    assert warm.iterations.sum() < cold.iterations.sum()


def test_a_useless_warm_start_costs_no_rate():
    problem = draw(8)
    cold = solve(problem)
    for start in (replace(cold, beams=0 * cold.beams), cold[::-1]):
        assert solve(problem, start=start).score.sum() == pytest.approx(cold.score.sum(), rel=2e-3)


def test_with_no_leakage_cap_a_start_that_does_not_mask_the_target_costs_no_instance_its_rate():
    problem = replace(draw(32), max_leakage_bits=None)
    elsewhere = solve(replace(problem, target_angles_deg=problem.target_angles_deg - 5))
    for start in (elsewhere, assess(problem, np.linalg.pinv(problem.channels))):
        assert (solve(problem, start=start).score > 0.97 * solve(problem).score).all()


def test_no_gradient_reaches_the_design_that_a_warm_start_begins_from():
    problem, design, slots = draw(2), None, []
    for _ in range(2):
        slots.append(torch.tensor(problem.channels, requires_grad=True))
        design = solve(replace(problem, channels=slots[-1]), start=design, differentiable=True)
    design.score.sum().backward()
    assert slots[0].grad is None
    assert slots[1].grad.abs().sum() > 0


def test_a_warm_start_of_another_shape_or_for_another_method_is_refused():
    design = solve(draw(2))
    with pytest.raises(ValueError, match=r"^start: the design has B, K, N = \(2, 4, 16\)"):
        solve(draw(3), start=design)
    with pytest.raises(ValueError, match=r"^start: only method='auto'"):
        solve(draw(2), "unfolded", start=design)


def test_a_refinement_that_goes_astray_in_a_sector_leaves_the_networks_design(monkeypatch):
    def astray(batch, scene, basis, sent, *_, **__):
        layers = torch.ones(len(sent), dtype=torch.int64)
        return 0 * sent, layers, layers < 0

    monkeypatch.setattr("unfolded_isac.network.recipe.refine", astray)
    problem = draw(2, angle_uncertainty_deg=2)
    design = solve(problem, backend="torch")
    np.testing.assert_array_equal(design.beams, solve(problem, "unfolded", backend="torch").beams)
    assert not design.converged.any()
