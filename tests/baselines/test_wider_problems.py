"""The baselines on receivers with several antennas, real panels, accuracy limits and the weakest user's rate."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.linalg
import torch
from geometries import FEATURES, MIXTURES, gaussian, wide_problem
from statement import verdicts

from unfolded_isac import Problem, solve
from unfolded_isac.baselines.common import merit
from unfolded_isac.baselines.null_steering import null_steering
from unfolded_isac.baselines.slsqp import slsqp
from unfolded_isac.baselines.wmmse import wmmse

UNCAPPED = {"max_leakage_bits": None, "power_sharing": "pooled", "min_fairness": 0.0, "total_power_mw": 4.0}


def judged(problem, method, **options):
    """The statement's verdict on one instance's design, which claims no more than that."""
    design = solve(problem, method, **options)
    [found] = verdicts(design, line=201)
    assert design.feasible.item() == found.feasible
    assert design.score.item() <= found.secrecy * (1 + 1e-6)
    return found


@pytest.mark.parametrize("features", [*zip(FEATURES), *MIXTURES], ids="+".join)
def test_slsqp_is_feasible_and_beats_the_closed_form(features):
    problem = wide_problem(0, *features)
    closed_form, optimised = judged(problem, "null_steering"), judged(problem, "slsqp", iterations=100)
    assert optimised.feasible
    assert closed_form.feasible or problem.accuracy_limit is not None
    assert optimised.secrecy > closed_form.secrecy * closed_form.feasible


@pytest.mark.parametrize(
    ("method", "feature"), [("slsqp", "receive_array"), ("slsqp", "unknown_elevation"), ("null_steering", "accuracy")]
)
def test_an_accuracy_limit_that_binds_is_met(method, feature):
    problem = wide_problem(1, feature, "pooled", half_beamwidth_deg=None, max_leakage_bits=None)
    unaware = solve(replace(problem, limits=()), "slsqp")
    share_used = 1 - verdicts(replace(unaware, problem=problem))[0].margins["accuracy"]
    tighter = 0.8 * share_used * problem.accuracy_limit.max_angle_std_deg
    problem = replace(problem, limits=[replace(problem.accuracy_limit, max_angle_std_deg=tighter)])
    assert judged(problem, method).feasible


def test_one_user_reaches_the_secrecy_capacity_against_three_antennas():
    h, g = gaussian(np.random.default_rng(0), 1, 5), gaussian(np.random.default_rng(1), 1, 1, 3, 5)
    ratios = scipy.linalg.eigvalsh(*(np.eye(5) + 4 * rows.conj().T @ rows for rows in (h, g[0, 0])))
    found = judged(Problem(h, [], 1.0, eavesdropper_channels=g, **UNCAPPED), "slsqp")
    assert found.secrecy == pytest.approx(np.log2(ratios[-1]), rel=1e-4)


@pytest.mark.parametrize(("method", "tolerance"), [("slsqp", 1e-4), ("null_steering", 0.05)])
def test_a_user_listed_three_times_gets_water_filling(method, tolerance):
    h = gaussian(np.random.default_rng(2), 3, 6)
    gains = np.linalg.svd(h, compute_uv=False) ** 2
    level = (4 + (1 / gains).sum()) / 3
    assert (level * gains > 1).all()
    found = judged(Problem(np.tile(h, (1, 3, 1, 1)), [], 1.0, **UNCAPPED), method)
    assert found.secrecy == pytest.approx(np.log2(level * gains).sum(), rel=tolerance)


@pytest.mark.parametrize("method", ["slsqp", "null_steering"])
def test_orthogonal_users_get_rates_in_proportion_to_their_weights(method):
    gains, rates = np.array([4.0, 1.0, 0.5, 2.0]), np.array([1.0, 2.0, 3.0, 0.0])
    settings = UNCAPPED | {"total_power_mw": ((2**rates - 1) / gains).sum()}
    found = judged(Problem(np.diag(gains**0.5), [], 1.0, weights=rates, objective="max_min", **settings), method)
    assert found.secrecy == pytest.approx(rates.sum(), rel=1e-4)


def test_listeners_who_cannot_be_nulled_are_masked_better_by_more_noise_beams():
    rng = np.random.default_rng(3)
    problem = Problem(gaussian(rng, 1, 4), [], 0.1, eavesdropper_channels=gaussian(rng, 1, 5, 2, 4), **UNCAPPED)
    one, three = (judged(replace(problem, noise_beams=count), "slsqp") for count in (1, 3))
    assert three.secrecy > 1.05 * one.secrecy > 0


def test_a_warm_start_brings_its_combiners_and_any_number_of_noise_beams():
    batch = wide_problem(0, "user_antennas", "listeners").batch()
    good = slsqp(batch)
    assert merit(batch, slsqp(batch, iterations=1, warm=good)) >= merit(batch, good)
    cold = merit(batch, slsqp(batch, iterations=4))
    for changes in ({"beams": 0.9 * good.beams}, {"combiners": None}, {"combiners": 3j * good.combiners}):
        assert merit(batch, slsqp(batch, iterations=4, warm=good._replace(**changes))) > cold
    assert merit(batch, slsqp(batch, warm=good._replace(noise=good.noise[..., 0]))) >= merit(batch, good)


@pytest.mark.filterwarnings("ignore:element_slants_deg")
@pytest.mark.parametrize("method", ["slsqp", "null_steering"])
def test_degenerate_receivers_give_true_and_feasible_designs(method):
    problem = wide_problem(0, "user_antennas", "listeners", "slants", count=4, min_fairness=0.0, noise_beams=14)
    channels, spies, slants = problem.channels.copy(), problem.eavesdropper_channels.copy(), np.zeros((4, 12))
    channels[0, 0], channels[1, :, 1], channels[2, 1], spies[0], slants[1] = 0, channels[1, :, 0], channels[2, 0], 0, 45
    spies[1, :, 1] = spies[1, :, 0]
    design = solve(replace(problem, channels=channels, eavesdropper_channels=spies, element_slants_deg=slants), method)
    assert design.artificial_noise.shape == (4, 12, 14)
    assert all(found.feasible and found.secrecy > 0 for found in verdicts(design))


def test_null_steering_has_the_slope_of_finite_differences_through_the_combiners():
    problem = wide_problem(0, "user_antennas", "listeners", "slants", "pooled", "max_min")

    def rate(channels):
        batch = replace(problem, channels=channels).batch()
        return merit(batch, null_steering(batch)).sum()

    channels = torch.tensor(problem.channels, requires_grad=True)
    step = 1e-6 * torch.tensor(gaussian(np.random.default_rng(1), *channels.shape))
    slope = (torch.autograd.grad(rate(channels), channels)[0].conj() * step).real.sum()
    assert slope.item() == pytest.approx((rate(channels + step) - rate(channels - step)).item() / 2, rel=1e-3)


@pytest.mark.parametrize(
    ("feature", "name"),
    [
        ("listeners", "eavesdropper_channels"),
        ("colluding", "colluding"),
        ("noise_beams", "noise_beams"),
        ("user_antennas", "channels"),
        ("slants", "element_slants_deg"),
        ("accuracy", "AccuracyLimit"),
        ("max_min", "objective"),
    ],
)
def test_sdr_refuses_by_name(feature, name):
    with pytest.raises(ValueError, match=rf"^sdr: cannot honour .*\b{name}"):
        solve(wide_problem(0, feature), "sdr")


def test_sdr_honours_a_pattern_a_feed_and_the_near_field():
    pytest.importorskip("cvxpy")
    problem = wide_problem(0, "pattern", "feed", "near", "uncapped", antennas=6)
    design = solve(problem, "sdr", sinr_threshold_db=10)
    values, vectors = np.linalg.eigh(design.noise_covariance)
    [found] = verdicts(replace(design, artificial_noise=vectors * values.clip(0)[:, None] ** 0.5))
    assert found.feasible
    np.testing.assert_allclose(found.sinr, 10, rtol=1e-2)


@pytest.mark.parametrize(("feature", "name"), [("user_antennas", "channels"), ("max_min", "objective")])
def test_wmmse_refuses_by_name(feature, name):
    with pytest.raises(ValueError, match=f"^wmmse: cannot honour {name}"):
        wmmse(replace(wide_problem(0, feature, "pooled"), target_angles_deg=[]).batch(), 3)
