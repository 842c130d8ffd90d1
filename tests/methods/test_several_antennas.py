"""The networks, `auto` and the iteration on the wider problem, against closed forms, its statement and SLSQP."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.linalg
from geometries import MIXTURES, gaussian, wide_problem
from statement import verdicts

from unfolded_isac import AccuracyLimit, Problem, assess, solve

NOISES = np.repeat([100.0, 10.0, 1.0, 0.1], 8)
FREE = {"max_leakage_bits": None, "power_sharing": "pooled", "min_fairness": 0}


def test_one_user_against_a_listener_with_three_antennas_gets_the_secrecy_capacity():
    h, g = np.split(gaussian(np.random.default_rng(0), len(NOISES), 4, 5), [1], 1)
    pencils = (np.eye(5) + (100 / NOISES)[:, None, None] * (x.conj().swapaxes(1, 2) @ x) for x in (h, g))
    capacity = np.log2([scipy.linalg.eigvalsh(*pencil)[-1] for pencil in zip(*pencils, strict=True)])
    score = solve(Problem(h, [], NOISES, eavesdropper_channels=g[:, None], **FREE), backend="torch").score
    assert (score <= capacity * (1 + 1e-9)).all()
    assert (score >= 0.995 * capacity).all()


def test_a_user_with_three_antennas_listed_three_times_gets_water_filling():
    h = gaussian(np.random.default_rng(1), len(NOISES), 1, 3, 5)
    depths = NOISES[:, None] / np.linalg.svd(h[:, 0], compute_uv=False) ** 2
    level = ((100 + depths.cumsum(1)) / [1, 2, 3]).min(1, keepdims=True)
    capacity = np.log2(np.maximum(level / depths, 1)).sum(1)
    score = solve(Problem(h.repeat(3, 1), [], NOISES, **FREE), backend="torch").score
    assert (score <= capacity * (1 + 1e-9)).all()
    assert (score >= 0.995 * capacity).all()


@pytest.mark.parametrize("features", MIXTURES, ids="+".join)
def test_each_method_meets_the_statement_and_auto_matches_slsqp(features):
    features = [feature for feature in features if feature != "mask"]  # which would take SLSQP seconds
    problem = wide_problem(1, *features)
    best = solve(problem, "slsqp").score
    for method, share in (("auto", 0.99), ("preconditioned", 0.95), ("unfolded", 0.75), ("iterative", 0.4)):
        design = solve(problem, method, backend="torch", **{"iterations": 20} if method == "iterative" else {})
        (found,) = verdicts(design, line=401)
        assert design.method != "slsqp"
        assert found.feasible == design.feasible, method
        if not found.feasible and problem.accuracy_limit and method in ("unfolded", "iterative"):
            continue  # only the preconditioned layer turns the beams toward an accuracy limit
        assert found.feasible, method
        assert design.score == pytest.approx(found.secrecy, rel=1e-3)
        assert design.score > share * best, method


@pytest.mark.filterwarnings("ignore:antenna_positions")
@pytest.mark.parametrize("feature", ["colluding", "slants"])
def test_a_design_that_ignores_a_listeners_other_antenna_leaks_and_one_that_knows_does_not(feature):
    problem = wide_problem(2, feature, count=4)
    first_row_only = {"element_slants_deg": None} if feature == "slants" else {"colluding": False}
    unaware = solve(replace(problem, **first_row_only), "unfolded", backend="torch")
    assert unaware.feasible.all()
    assert assess(problem, unaware.beams, unaware.artificial_noise).leakage.max(1).mean() > 1
    assert all(found.feasible for found in verdicts(solve(problem, "unfolded", backend="torch")))


def with_a_silent_user(problem):
    return replace(problem, channels=problem.channels * np.array([0, 1])[:, None, None], min_fairness=0)


DEGENERATE = {
    "a silent user": with_a_silent_user,
    "antennas that hear the same": lambda p: replace(p, channels=p.channels[:, :, :1].repeat(3, 2)),
    "one antenna on its axis": lambda p: replace(p, channels=p.channels[:, :, :1]),
    "a deaf listener": lambda p: replace(p, eavesdropper_channels=0 * p.eavesdropper_channels),
    "a listener of rank one": lambda p: replace(p, eavesdropper_channels=p.eavesdropper_channels[:, :, [0, 0, 0]]),
    "one polarisation unused": lambda p: replace(p, element_slants_deg=np.zeros(12)),
    "more noise beams than antennas": lambda p: replace(p, noise_beams=14),
    "no limits at all": lambda p: replace(p, target_angles_deg=[], eavesdropper_channels=None),
    "70 dB": lambda p: replace(p, noise_power_mw=1e-5),
}


@pytest.mark.parametrize("change", DEGENERATE)
def test_degenerate_receivers_are_solved_in_single_precision(change):
    problem = DEGENERATE[change](wide_problem(3, "listeners", "user_antennas", count=2))
    problem = replace(problem, channels=problem.channels.astype(np.complex64))
    for method in ("unfolded", "auto"):
        design = solve(problem, method, backend="torch")
        assert all(found.feasible for found in verdicts(design))
        assert (design.score > 5).all()
        assert (design.method != "slsqp").all()


def test_auto_finds_the_best_noise_against_more_listeners_than_antennas():
    h, g = np.split(gaussian(np.random.default_rng(4), 6, 7, 4), [1], 1)
    problem = Problem(h, [], 1.0, eavesdropper_channels=g, **FREE)
    assert solve(problem, backend="torch").score.sum() > 0.998 * solve(problem, "slsqp", restarts=3).score.sum()


def test_an_accuracy_limit_that_is_met_with_ease_costs_no_rate():
    free = Problem(gaussian(np.random.default_rng(5), 3, 2, 8).astype(np.complex64), [20.0], 1.0)
    loose = replace(free, limits=[AccuracyLimit(30, echo_gain=1e6, snapshots=1024, noise_power_mw=0.5)])
    np.testing.assert_allclose(*(solve(each, backend="torch").score for each in (loose, free)), rtol=3e-3)
