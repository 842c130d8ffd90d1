"""The iterative reference: ascent, stopping, starts and extrapolation."""

from dataclasses import replace
from itertools import islice
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from drawing import draw, draw_wider

from unfolded_isac import Problem, solve
from unfolded_isac.algorithm import reference
from unfolded_isac.algorithm.nqt import Step
from unfolded_isac.algorithm.subspace import expand, reduce
from unfolded_isac.network.layers import LAYERS
from unfolded_isac.system.metrics import measure

STARTS = ["regularised", "matched_filter"]


def iterates(scene, start, count, extrapolate=False):
    """The start and the iterates after it, before the finish."""
    run = reference.progress(scene, reference.feasible_start(scene, start), extrapolate)
    return [state.sent for state in islice(run, count + 1)]


@pytest.mark.parametrize("start", STARTS)
def test_the_weighted_sum_rate_never_falls_and_the_noise_stays_put(sharing, start):
    batch = draw(8, antennas=12, targets=2, snr_db=10, power_sharing=sharing).batch()
    scene, basis = reduce(batch)
    path = iterates(scene, start, 40)
    metrics = [measure(batch, *expand(scene, basis, sent)[:2]) for sent in path]
    rates = torch.stack([(batch.weights * step.rate).sum(-1) for step in metrics])
    assert rates.diff(dim=0).min() > -1e-6
    assert (rates[-1] > rates[0]).all()
    assert all(torch.equal(sent[..., -1], path[0][..., -1]) for sent in path)
    for name in ("leakage", "user_power", "total_power"):
        assert min(step.margins[name].min() for step in metrics) > -1e-5


@pytest.mark.parametrize("extrapolate", [False, True])
def test_unrolled_layers_with_the_theorys_steps_reproduce_its_iterates(sharing, extrapolate):
    scene, _ = reduce(draw(power_sharing=sharing).batch())
    first, *path = iterates(scene, "matched_filter", 10, extrapolate)
    momenta = [extrapolate * max(index - 2, 0) / (index + 1) for index in range(1, 11)]
    steps = [Step(scene.weights, torch.full_like(scene.weights, momentum)) for momentum in momenta]
    torch.testing.assert_close(
        list(LAYERS["nqt"].run(scene, SimpleNamespace(sent=first), steps, 2)), path, atol=1e-12, rtol=0
    )


def test_each_instance_stops_by_itself_whatever_shares_its_batch():
    problem = replace(draw(3), noise_power_mw=np.array([100.0, 30.0, 10.0]))
    together = solve(problem, "iterative", start="matched_filter", extrapolate=True)
    assert together.converged.all()
    assert len(set(together.iterations)) > 1
    for index in range(3):
        alone = solve(problem.select([index]), "iterative", start="matched_filter", extrapolate=True)
        assert alone.iterations[0] == together.iterations[index]
        np.testing.assert_allclose(alone.beams[0], together.beams[index], atol=1e-8)


def test_an_instance_stops_at_the_first_window_in_which_its_rate_has_settled():
    problem = draw(1, snr_db=0)
    scene, _ = reduce(problem.batch())
    path = iterates(scene, "matched_filter", reference.MAX_ITERATIONS)
    rates = torch.cat([reference.weighted_sum_rate(scene, sent) for sent in path[:: reference.WINDOW]])
    *earlier, last = rates.diff().abs() / rates[1:]
    assert last <= reference.TOLERANCE < min(earlier)
    assert solve(problem, "iterative", start="matched_filter").iterations[0] == len(path) - 1


@pytest.mark.parametrize("iterations", [0, 25])
def test_a_run_that_is_cut_short_says_so(iterations):
    design = solve(draw(), "iterative", iterations=iterations, start="matched_filter")
    assert (design.iterations == iterations).all()
    assert not design.converged.any()
    assert design.feasible.all()


def test_a_trace_gives_what_separate_runs_give_even_after_all_have_stopped():
    batch, at = draw(2, snr_db=0).batch(), [0, 1, 7, 2000, 3000]
    traced = list(reference.trace(batch, at))
    assert traced[-2].converged.all()
    torch.testing.assert_close(traced, [reference.iterate(batch, count) for count in at], atol=0, rtol=0)


def test_both_starts_with_or_without_extrapolation_end_near_slsqp():
    problem = draw(2, snr_db=5)
    best = solve(problem, "slsqp").score
    for start in STARTS:
        for extrapolate in (False, True):
            design = solve(problem, "iterative", start=start, extrapolate=extrapolate)
            assert design.converged.all()
            assert (design.score > 0.95 * best).all()


def test_extrapolation_and_the_regularised_start_each_get_further_in_as_many_iterations():
    def score(**options):
        return solve(draw(snr_db=30), "iterative", iterations=40, **options).score.mean()

    plain = score(start="matched_filter")
    assert score(start="matched_filter", extrapolate=True) > 1.02 * plain
    assert score() == score(start="regularised") > 1.02 * plain


def test_one_user_and_no_target_get_the_capacity_of_the_channel():
    problem = draw(users=1, targets=0, power_sharing="pooled")
    capacity = np.log2(1 + 100 * (abs(problem.channels) ** 2).sum(-1))
    np.testing.assert_allclose(solve(problem, "iterative").rate, capacity, rtol=1e-4)


def test_gradients_reach_the_channels_when_asked():
    problem = draw(2)
    channels = torch.tensor(problem.channels, requires_grad=True)
    solve(replace(problem, channels=channels), "iterative", iterations=3, differentiable=True).rate.sum().backward()
    assert channels.grad.isfinite().all()
    assert channels.grad.any()


def test_it_matches_an_outside_wmmse(shared):
    channels = np.load(shared / "wmmse_reference.npz")["channels"]
    problem = Problem(channels, [], 1.0, total_power_mw=10.0, power_sharing="pooled", min_fairness=0.0)
    design = solve(problem, "iterative")
    assert design.feasible.all()
    assert design.rate.sum(-1).mean() >= 9.80


@pytest.mark.parametrize("name", ["eavesdroppers", "no cap", "channel error", "antenna limits", "own limits"])
def test_its_objective_never_falls_on_the_wider_problem(name):
    scene, _ = reduce(draw_wider(name, 2, snr_db=10).batch())
    rates = torch.stack([reference.weighted_sum_rate(scene, sent) for sent in iterates(scene, "matched_filter", 10)])
    assert rates.diff(dim=0).min() > -1e-6
    assert (rates[-1] > rates[0]).all()
