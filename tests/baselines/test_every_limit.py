from dataclasses import replace

import numpy as np
import pytest
import scipy.linalg
import torch
from statement import verdict

from unfolded_isac import PowerLimit, Problem
from unfolded_isac.baselines.null_steering import null_steering
from unfolded_isac.baselines.sdr import UNSTATED, sdr
from unfolded_isac.baselines.slsqp import slsqp
from unfolded_isac.baselines.wmmse import wmmse
from unfolded_isac.system.geometry.steering import steering


def gaussian(seed, *shape):
    return np.random.default_rng(seed).standard_normal((*shape, 2)).view(complex)[..., 0] / 2**0.5


BASE = Problem(gaussian(0, 2, 8), [15.0], 1.0, half_beamwidth_deg=25)
PANEL = np.array([(0, y / 2, z / 2) for y in range(4) for z in range(2)])
UNLIT = scipy.linalg.null_space(np.r_[BASE.channels, steering(torch.tensor([-10.0, 15, 40]), 8)]).conj().T[:1]
CHANGES = {
    "sector": {"angle_uncertainty_deg": 6},
    "box": {"antenna_positions": PANEL, "angle_uncertainty_deg": 4, "elevation_uncertainty_deg": 5},
    "mask": {"max_sidelobe_db": 0},
    "eavesdroppers": {"eavesdropper_channels": gaussian(1, 2, 8), "half_beamwidth_deg": None},
    "antennas": {"antenna_power_mw": 0.8},
    "rate floor": {"min_rate_bits": [8, 0], "min_fairness": 0, "power_sharing": "pooled", "weights": [1, 9]},
    "protected": {"limits": [PowerLimit("telescope", gaussian(2, 1, 8), at_most_mw=1e-3)]},
    "charged": {"limits": [PowerLimit("charger", UNLIT, at_least_mw=2)]},
}


def judged(problem, method, **options):
    solution = method(problem.batch(), **options)
    noise = solution.noise if solution.noise_factor is None else solution.noise_factor
    return verdict(problem, solution.beams[0].numpy(), noise[0].numpy())


@pytest.fixture(scope="module")
def unaware():
    solution = slsqp(replace(BASE, weights=[1, 9], min_fairness=0, power_sharing="pooled").batch())
    return solution.beams[0].numpy(), solution.noise[0].numpy()


@pytest.mark.parametrize("change", CHANGES)
def test_a_limit_that_binds_is_met_everywhere(change, unaware):
    problem = replace(BASE, **CHANGES[change])
    assert not verdict(replace(problem, power_sharing="pooled", min_fairness=0), *unaware).feasible
    closed_form, optimised = judged(problem, null_steering), judged(problem, slsqp)
    assert closed_form.feasible
    assert optimised.feasible
    assert optimised.secrecy > closed_form.secrecy > 0


@pytest.mark.parametrize("change", ["sector", "mask", "antennas", "rate floor", "protected", "charged"])
def test_sdr_meets_a_limit_everywhere(change):
    pytest.importorskip("cvxpy")
    problem = replace(BASE, **CHANGES[change], channel_error_variance=1e-3)
    if change == "mask":  # which takes several runs
        problem = replace(problem, channels=BASE.channels[:1, :4], half_beamwidth_deg=40, max_sidelobe_db=5)
    found = judged(problem, sdr, sinr_threshold_db=10)
    assert all(margin > -1e-4 for name, margin in found.margins.items() if name not in UNSTATED)
    np.testing.assert_allclose(found.sinr, [255, 10] if change == "rate floor" else 10, rtol=1e-2)


@pytest.mark.parametrize("change", ["box", "eavesdroppers"])
def test_sdr_hides_the_beams_from_every_listener(change):
    pytest.importorskip("cvxpy")
    problem = replace(BASE, **CHANGES[change] | {"half_beamwidth_deg": None})
    blind = replace(problem, eavesdropper_channels=None, angle_uncertainty_deg=0, elevation_uncertainty_deg=0)
    solution = sdr(blind.batch(), sinr_threshold_db=15)
    assert verdict(problem, solution.beams[0].numpy(), solution.noise_factor[0].numpy()).leakage.max() > 0.1
    assert judged(problem, sdr, sinr_threshold_db=15).feasible


def test_one_user_reaches_the_secrecy_capacity_without_a_cap():
    h, g = gaussian(4, 2, 1, 4)
    settings = {"max_leakage_bits": None, "power_sharing": "pooled", "total_power_mw": 2.0}
    found = judged(Problem(h, [], 1.0, eavesdropper_channels=g, **settings), slsqp)
    ratios = scipy.linalg.eigvalsh(*(np.eye(4) + 2 * row.conj().T @ row for row in (h, g)))
    assert found.secrecy == pytest.approx(np.log2(ratios[-1]), rel=1e-4)


def test_one_user_under_antenna_limits_and_channel_error_gets_equal_gain_transmission():
    h = gaussian(5, 1, 6)
    found = judged(Problem(h, [], 1.0, antenna_power_mw=2.0, channel_error_variance=1e-3), slsqp)
    assert found.sinr.item() == pytest.approx(2 * abs(h).sum() ** 2 / (1 + 1e-3 * 12), rel=1e-3)


def test_null_steering_has_the_slope_of_finite_differences():
    def beams(channels):
        return null_steering(replace(BASE, channels=channels, target_angles_deg=[-40, 30]).batch()).beams.abs().sum()

    channels, step = torch.tensor(BASE.channels, requires_grad=True), 1e-6 * torch.tensor(gaussian(6, 2, 8))
    slope = (torch.autograd.grad(beams(channels), channels)[0].conj() * step).real.sum()
    assert slope.item() == pytest.approx((beams(channels + step) - beams(channels - step)).item() / 2, rel=1e-4)


@pytest.mark.parametrize("method", [slsqp, sdr])
def test_too_many_rows_are_refused(method):
    with pytest.raises(ValueError, match=rf"^method: {method.__name__} takes at most .* rows"):
        method(Problem(gaussian(0, 8, 64), [], 1.0, eavesdropper_channels=np.ones((2000, 64))).batch())


@pytest.mark.parametrize(
    "change", [{"channel_error_variance": 0.1}, {"min_rate_bits": 1}, CHANGES["antennas"], CHANGES["protected"]]
)
def test_wmmse_refuses_by_name(change):
    with pytest.raises(ValueError, match=f"^wmmse: cannot honour .*{next(iter(change))}"):
        wmmse(replace(BASE, target_angles_deg=[], power_sharing="pooled", **change).batch(), 3)
