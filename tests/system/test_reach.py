"""A proof of impossibility is never given for an instance that has a feasible design."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from geometries import gaussian

from unfolded_isac import AccuracyLimit, PowerLimit, Problem, assess, line_array, panel_array, solve
from unfolded_isac.system.diagnosis import diagnose, proved_impossible
from unfolded_isac.system.instance import one_instance
from unfolded_isac.system.metrics import jain
from unfolded_isac.system.proofs import closed_forms, relaxation
from unfolded_isac.system.proofs.certificate import most_share
from unfolded_isac.system.proofs.conflicts import conflicts
from unfolded_isac.system.simulation.scenario import draw_channels

HAIR = 9e-5  # past a limit, and still within the tolerance
SCATTERED = np.random.default_rng(1).uniform(-0.7, 0.7, (14, 6, 3))  # another array for each instance


def barely_feasible(rng, wide, count=6):
    """Random beams on a random array, and a random choice of limits, each set where those beams only just meet it.

    A `wide` problem also takes a random choice of receivers with several antennas, panels and an accuracy limit.
    """
    users, targets, antennas = rng.integers(1, 4), rng.integers(0, 3), rng.integers(2, 8)

    def rows(number, spread_db=0):
        gains = 10 ** rng.uniform(-spread_db / 20, 0, (count, number, 1))
        return gains * draw_channels(rng, (count, number, antennas)).astype(complex)

    def maybe():
        return rng.random() < 0.6

    def widely():
        return wide and rng.random() < 0.5

    combined, own, combiners = rows(users, 60), rows(2, 100), None
    channels = combined
    if widely():  # the other antenna is free to hear the artificial noise
        combiners = np.broadcast_to([1.0, 0.0], (count, users, 2))
        channels = np.stack([combined, rng.choice([0.01, 1]) * rows(users, 60)], 2)
    beams = rows(users).swapaxes(1, 2) if maybe() else np.linalg.pinv(combined)
    beams /= np.linalg.norm(beams, axis=1, keepdims=True)
    noise = (np.eye(antennas) - np.linalg.pinv(combined) @ combined) @ rows(3 if widely() else 1).swapaxes(1, 2)
    noise *= users < antennas
    sent = np.concatenate([beams, noise], -1)
    spies = rows(6, 40).reshape(count, 2, 3, antennas) if widely() else rows(2, 40)
    colluding, elements = widely() and maybe(), antennas + 3 * widely()
    problem = Problem(
        channels,
        rng.uniform(-180, 180, (count, targets)),
        10 ** rng.uniform(-8, 1, (count, 1)),
        total_power_mw=(abs(sent) ** 2).sum((1, 2)) * (1 - HAIR),
        user_power_mw=1 - HAIR,
        power_sharing="pooled" if maybe() else "per_user",
        max_leakage_bits=None,
        half_beamwidth_deg=None,
        min_sensing_power_mw=1.0,
        min_fairness=0.0,
        target_gain=10 ** rng.uniform(-6, 0),
        antenna_positions=rng.uniform(-1, 1, (elements, 3)) * [maybe(), 1, maybe()],
        target_elevations_deg=rng.uniform(-60, 60, targets),
        angle_uncertainty_deg=rng.uniform(0, 4) * (maybe() and not colluding),
        elevation_uncertainty_deg=rng.uniform(0, 4) * (maybe() and not colluding),
        eavesdropper_channels=spies if maybe() else None,
        channel_error_variance=1e-3 * maybe(),
        colluding=colluding,
        element_pattern="tr38901" if widely() else "isotropic",
        element_slants_deg=rng.uniform(-90, 90, elements) if widely() else None,
        element_feed=gaussian(rng, elements, antennas) if elements > antennas else None,
        target_distances=rng.uniform(3, 10) if widely() else None,
        objective="max_min" if widely() else "sum",
    )

    def judged(problem):
        return assess(problem, beams, noise, combiners)

    design, on_own = judged(problem), (abs(own @ sent) ** 2).sum(-1)
    limits = {
        "max_leakage_bits": design.leakage.max(1, keepdims=True).clip(1e-30) * (1 - HAIR),
        "min_rate_bits": design.rate * (1 + HAIR) * (rng.random(users) < 0.8),
        "antenna_power_mw": (abs(sent) ** 2).sum(-1) * (1 - HAIR),
        "limits": [
            PowerLimit("least", own[:, :1], at_least_mw=on_own[:, :1] * (1 + HAIR)),
            PowerLimit("most", own[:, 1:], at_most_mw=on_own[:, 1:] * (1 - HAIR)),
        ],
    }
    problem = replace(problem, **{name: value for name, value in limits.items() if maybe()})
    if maybe():
        problem = replace(problem, min_fairness=(design.fairness + HAIR).clip(max=1))
    if targets:
        problem = replace(problem, min_sensing_power_mw=(1 + design.margins["sensing"][:, None]) * (1 + HAIR))
    if targets and maybe():  # edges, which only some of the instances meet, and a mask
        problem = replace(problem, half_beamwidth_deg=rng.uniform(10, 60, count), max_sidelobe_db=0.0)
        peak = 1 - judged(problem).margins["sidelobe"]
        problem = replace(problem, max_sidelobe_db=10 * np.log10(peak.clip(1e-9) * (1 - HAIR)))
    if targets and widely():
        echo = {"echo_gain": 1.0, "snapshots": 8, "noise_power_mw": 1.0, "elevation_known": maybe()}
        error = 1 - judged(replace(problem, limits=[AccuracyLimit(1.0, **echo)])).margins["accuracy"]
        problem = replace(problem, limits=[*problem.limits, AccuracyLimit(error[:, None] * (1 - HAIR), **echo)])
    return judged(problem)


@pytest.mark.filterwarnings("ignore:antenna_positions")  # random elements can be very close
@pytest.mark.parametrize(("wide", "thinned"), [(False, False), (True, False), (True, True)])
def test_limits_that_some_beams_barely_meet_are_never_proved_impossible(wide, thinned, monkeypatch):
    if thinned:
        for name, value in (("MOST_USER_ROWS", 2), ("MOST_ROWS", 6), ("MOST_BEAMS_BY_GROUPS", 0)):
            monkeypatch.setattr(relaxation, name, value)
    rng, feasible = np.random.default_rng(thinned), 0
    for _ in range(16):
        design = barely_feasible(rng, wide)
        if design.feasible.any():
            met = design[design.feasible].problem
            assert not proved_impossible(met.batch()).any()
            assert not any(conflicts(one_instance(met, 0), 1))  # which is what `explain` calls proved
        feasible += design.feasible.sum()
    assert feasible > 40


@pytest.mark.parametrize(
    ("users", "antennas", "targets", "fields"),
    [
        (2, 4, 1, {}),
        (3, 3, 1, {}),
        (2, 6, 2, {}),
        (2, 6, 1, {"antenna_positions": SCATTERED, "target_elevations_deg": [25.0], "angle_uncertainty_deg": 3.0}),
        (2, 6, 1, {"antenna_positions": panel_array(2, 3), "elevation_uncertainty_deg": 4.0, "min_rate_bits": 2.0}),
        (
            2,
            4,
            1,
            {"min_rate_bits": 4.0, "antenna_power_mw": 20.0, "half_beamwidth_deg": None, "power_sharing": "pooled"},
        ),
    ],
)
def test_slsqp_never_gets_past_a_bound(users, antennas, targets, fields):
    rng, count = np.random.default_rng(0), 14
    mixed = Problem(
        draw_channels(rng, (count, users, antennas)),
        rng.uniform(-90, 90, (count, targets)),
        noise_power_mw=10 ** rng.uniform(-1, 1.5, count),
        min_sensing_power_mw=10 ** rng.uniform(-0.5, 1.5, (count, 1)),
        **{"half_beamwidth_deg": rng.uniform(2, 30, count)} | fields,
    )
    design, proved = solve(mixed, "slsqp", iterations=40), proved_impossible(mixed.batch()).numpy()
    assert proved.any()
    assert design.feasible.any()
    assert not (proved & design.feasible).any()
    bound = most_share(relaxation.relax(mixed.batch()).inequalities, 5, tight=True).numpy()
    delivered = 1 if "min_rate_bits" in fields else np.minimum(design.margins["sensing"] + 1, 3.99)
    assert (delivered <= bound)[design.feasible].all()
    assert [diagnose(mixed, design.margins, i).status == "proved impossible" for i in range(3)] == proved[:3].tolist()


def test_the_bound_is_the_optimum_where_that_has_a_closed_form():
    """Two users on orthogonal channels share a pool, so both floors hold up to an SINR of P / Σ σ² / ‖h_k‖²."""
    sinr = 100 / (1 / 4 + 1 / 0.25)
    pool = Problem(np.diag([2.0, 0.5]), [], 1.0, power_sharing="pooled", min_rate_bits=np.log2(1 + 2 * sinr))
    assert most_share(relaxation.relax(pool.batch()).inequalities, 1, tight=True).item() == pytest.approx(0.5, rel=1e-3)


def test_an_accuracy_limit_is_proved_out_of_reach_just_past_the_best_that_can_be_had():
    """On a line, one target is best located by all the power along its row or along that row's slope."""
    positions = line_array(8) - line_array(8).mean(0)
    problem = Problem(np.zeros((1, 8)), [0.0], 1.0, power_sharing="pooled", half_beamwidth_deg=None)
    slope = np.deg2rad(2 * np.pi * np.linalg.norm(positions))
    best = (2 * 100 * 8 * slope**2) ** -0.5

    def limited(share):
        return replace(problem, limits=[AccuracyLimit(share * best, 1.0, 1, 1.0)])

    assert assess(limited(1 - HAIR), np.zeros((8, 1)), np.full(8, 12.5**0.5)).feasible
    assert not proved_impossible(limited(1 - HAIR).batch()).any()
    assert proved_impossible(limited(0.999).batch()).all()


def test_an_edge_at_another_distance_does_not_cap_a_sector_in_its_direction():
    fields = {"angle_uncertainty_deg": [0, 0.1], "power_sharing": "pooled", "max_leakage_bits": None}
    far = Problem(np.zeros((1, 32)), [0.0, 10.0], 1.0, antenna_positions=line_array(32), **fields)
    near = replace(far, target_distances=[1000.0, 20.0])
    rows = near.batch().limit_rows()[0].numpy()
    lit = np.arange(len(rows)) < near.layout.lit
    assert assess(near, np.zeros((32, 1)), np.linalg.pinv(rows) @ (1.5 * lit)).feasible
    assert not proved_impossible(near.batch()).any()
    assert proved_impossible(far.batch()).all()


def test_the_highest_fairness_is_that_of_a_search_over_all_sinrs():
    rng = np.random.default_rng(0)
    alone = 10 ** rng.uniform(-1, 2, (40, 3)) * (rng.random((40, 3)) < 0.9)
    floors = alone * rng.random((40, 3)) * (rng.random((40, 3)) < 0.7)
    channels = np.sqrt(alone)[..., None] * np.eye(3)
    boxed = Problem(channels, [], 1.0, user_power_mw=1.0, min_rate_bits=np.log2(1 + floors))
    steps = np.stack(np.meshgrid(*[np.linspace(0, 1, 40) ** 4] * 3), -1).reshape(-1, 1, 3)
    searched = jain(torch.tensor(floors + steps * (alone - floors))).amax(0)
    excess = closed_forms.most_fairness(boxed.batch()) - searched
    assert searched.min() < 0.5
    assert excess.min() > -1e-12
    assert excess.max() < 0.02  # the grid's own error


def test_numbers_that_overflow_give_no_error_and_no_proof():
    channels = torch.tensor([[1e200, 1e200j, 0, 0]], dtype=torch.complex128, requires_grad=True)
    huge = Problem(channels, [0.0], 1e-300, max_leakage_bits=1e9, half_beamwidth_deg=30.0, min_rate_bits=1.0)
    assert proved_impossible(huge.batch()).tolist() == [False]


def test_a_search_that_runs_out_of_work_proves_nothing():
    pool = Problem(np.diag([2.0, 0.5]), [], 1.0, power_sharing="pooled", min_rate_bits=4.65).batch()
    assert proved_impossible(pool).item()
    assert not proved_impossible(pool, most_work=1).item()
