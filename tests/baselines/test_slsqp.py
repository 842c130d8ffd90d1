from dataclasses import replace

import numpy as np
import pytest
import torch
from geometries import MIXTURES, wide_problem

from unfolded_isac import Problem
from unfolded_isac.baselines.common import merit
from unfolded_isac.baselines.null_steering import null_steering
from unfolded_isac.baselines.search import Search
from unfolded_isac.baselines.slsqp import slsqp
from unfolded_isac.system.metrics import measure
from unfolded_isac.system.simulation.scenario import Scenario


def draw(count=2, **settings):
    return Scenario(**settings).draw(np.random.default_rng(0), count)


def judged(batch, solution):
    assert solution.beams.dtype == batch.channels.dtype
    assert solution.beams.isfinite().all()
    assert solution.noise.isfinite().all()
    return measure(batch, solution.beams, solution.noise)


UNEVEN = replace(
    draw(1, antennas=8, users=3, targets=2),
    max_leakage_bits=[0.1, 0.6],
    target_gain=[1.0, 0.3],
    min_sensing_power_mw=[2.0, 1.0],
    weights=[1, 2, 3],
)


@pytest.mark.parametrize(
    "problem",
    [
        UNEVEN,
        replace(UNEVEN, power_sharing="pooled"),
        replace(UNEVEN, user_power_mw=[0, 30, 20]),
        replace(UNEVEN, channel_error_variance=[0.1, 0, 0.02], min_rate_bits=[1, 0, 3], antenna_power_mw=15.0),
        replace(UNEVEN, max_leakage_bits=None, eavesdropper_channels=np.eye(2, 8), angle_uncertainty_deg=[2, 0]),
        draw(1, antennas=4, targets=0),
        draw(1, antennas=3, users=4),
        *(wide_problem(0, *features) for features in MIXTURES),
    ],
)
def test_gradients_agree_with_finite_differences(problem):
    search, rng = Search(problem.batch()), np.random.default_rng(1)
    programme = search.programme(next(search.starts(0)))
    x = programme.start + 0.3 * rng.standard_normal(len(programme.start))
    steps = 1e-6 * rng.standard_normal((5, len(x)))
    numeric = [(programme.evaluate(x + step)[0] - programme.evaluate(x - step)[0]) / 2 for step in steps]
    np.testing.assert_allclose(steps @ programme.evaluate(x)[1].T, numeric, rtol=1e-5, atol=1e-11)


def test_programme_states_the_rate_and_fairness_of_the_metrics():
    batch = UNEVEN.batch()
    search = Search(batch)
    start = next(search.starts(0))
    programme = search.programme(start)
    np.testing.assert_allclose(
        search.solution(programme.variables.point(programme.start)).beams, start.beams, atol=1e-8
    )
    metrics = measure(batch, start.beams, start.noise)
    values, _ = programme.evaluate(np.r_[programme.start[:-3], np.zeros(3)])
    assert -values[0] / np.log(2) == pytest.approx(3 * (batch.weights * metrics.rate).sum().item())
    assert values[1] == pytest.approx(metrics.margins["fairness"].item())


def test_orthogonal_users_get_water_filling():
    gains = np.array([4.0, 1.0, 0.01])
    problem = Problem(np.diag(gains**0.5), [], 1.0, total_power_mw=10.0, power_sharing="pooled", min_fairness=0)
    level = (10 + 1 / 4 + 1) / 2
    metrics = judged(problem.batch(), slsqp(problem.batch()))
    assert metrics.score.item() == pytest.approx(np.log2(level * gains[:2]).sum(), abs=1e-3)


@pytest.mark.parametrize(
    "problem",
    [
        UNEVEN,
        draw(antennas=8, targets=2),
        draw(power_sharing="pooled", snr_db=-10),
        draw(snr_db=40, total_power_mw=40_000, min_sensing_power_mw=0.5, max_leakage_bits=0.01, half_beamwidth_deg=15),
        draw(total_power_mw=10, half_beamwidth_deg=15),
        draw(snr_db=40, path_loss_spread_db=60, min_fairness=0.9),
        draw(antennas=8, users=8, snr_db=0),
        draw(antennas=3, users=4, targets=0),
        draw(users=1),
    ],
)
def test_designs_are_feasible_in_single_precision_and_beat_the_closed_form(problem):
    batch = problem.batch()
    metrics = judged(batch, slsqp(batch))
    assert metrics.feasible.all()
    assert (metrics.score >= judged(batch, null_steering(batch)).score - 1e-3).all()
    assert (metrics.score > 0).all()


def test_restarts_do_not_depend_on_the_rest_of_the_batch():
    batch = draw(3, antennas=8, targets=2).batch()
    together, alone = slsqp(batch, restarts=2), slsqp(batch[2:], restarts=2)
    assert torch.equal(together.beams[2:], alone.beams)
    assert (merit(batch, together) >= merit(batch, slsqp(batch))).all()


def test_a_warm_start_is_continued_and_never_made_worse():
    batch = draw(antennas=8, targets=2).batch()
    good = slsqp(batch)
    assert (merit(batch, slsqp(batch, iterations=1, warm=good)) >= merit(batch, good)).all()
    turned_down = good._replace(beams=0.9 * good.beams)
    cold, warm = (merit(batch, slsqp(batch, iterations=8, warm=start)) for start in (None, turned_down))
    assert (warm > merit(batch, turned_down)).all()
    assert warm.sum() > cold.sum()
    assert judged(batch, slsqp(batch, warm=good._replace(beams=good.beams * torch.nan))).feasible.all()


@pytest.mark.parametrize("method", [slsqp, null_steering])
def test_degenerate_instances_give_finite_designs(method):
    problem = draw(5, antennas=8, users=3, targets=2)
    channels, angles = problem.channels.copy(), problem.target_angles_deg.copy()
    channels[0, 1], channels[1, 0], channels[2], angles[3, 1] = channels[0, 0], 0, 0, angles[3, 0]
    problem = replace(problem, channels=channels, target_angles_deg=angles, half_beamwidth_deg=[20, 20, 20, 20, 0])
    assert judged(problem.batch(), method(problem.batch())).feasible.tolist() == [True] * 4 + [False]
    for powers in (0.0, 100 / 3, 50.0):
        batch = replace(problem.select([3]), user_power_mw=powers).batch()
        assert judged(batch, method(batch)).margins["user_power"] > -1e-4


def test_silence_is_returned_where_only_silence_is_fair():
    problem = draw(1, users=2, min_fairness=0.9)
    problem.channels[0, 0] = 0
    solution = slsqp(problem.batch())
    assert judged(problem.batch(), solution).feasible.all()
    assert not solution.converged.any()


def test_bad_options_and_huge_problems_are_refused():
    with pytest.raises(ValueError, match="restarts"):
        slsqp(UNEVEN.batch(), restarts=-1)
    with pytest.raises(ValueError, match="at most 4000 variables"):
        slsqp(draw(1, antennas=128, users=64).batch())


def test_one_start_reaches_the_best_known_on_the_tight_case(shared):
    fields = dict(np.load(shared / "cases" / "tight_n8_k4_j2.npz"))
    best = fields.pop("best_known")[::4]
    batch = Problem(**fields).batch()[::4]
    assert judged(batch, slsqp(batch)).score.sum() >= 0.995 * best.sum()
