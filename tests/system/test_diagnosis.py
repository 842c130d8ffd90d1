from dataclasses import replace

import numpy as np
import pytest
import torch

from unfolded_isac import Problem, solve
from unfolded_isac.system.diagnosis import diagnose, proved_impossible
from unfolded_isac.system.metrics import measure
from unfolded_isac.system.reach import reach
from unfolded_isac.system.scenario import Scenario, draw_channels


def problem(users=2, antennas=8, angles=(10.0,), **fields):
    channels = draw_channels(np.random.default_rng(0), (1, users, antennas))[0]
    return Problem(channels, list(angles), **({"noise_power_mw": 1.0, "half_beamwidth_deg": 15.0} | fields))


def explained(instance, method="slsqp", **options):
    return diagnose(instance, solve(instance, method, **options).margins)


@pytest.mark.parametrize(
    ("cause", "impossible", "remedy"),
    [
        ("user_powers", problem(user_power_mw=60.0), {"user_power_mw": 45.0}),
        ("power_budget", problem(min_sensing_power_mw=900.0), {"min_sensing_power_mw": 20.0}),
        ("narrow_beam", problem(half_beamwidth_deg=0.0), {"half_beamwidth_deg": 10.0}),
        ("narrow_beam", problem(half_beamwidth_deg=1.0), {"half_beamwidth_deg": 10.0}),
        ("endfire", problem(angles=[89.0], half_beamwidth_deg=5.0), {"target_angles_deg": [0.0]}),
        ("target_on_edge", problem(angles=[10.0, 25.0]), {"half_beamwidth_deg": 30.0}),
        ("no_null_space", problem(4, 4, half_beamwidth_deg=30.0), {"max_leakage_bits": 2.0}),
        ("power_budget", problem(user_power_mw=50.0), {"user_power_mw": 45.0}),
        ("noise_beam", replace(problem(angles=[0.0]), channels=np.ones((1, 8))), {"target_angles_deg": [40.0]}),
    ],
)
def test_each_structural_cause_is_proved_and_its_remedy_works(cause, impossible, remedy):
    diagnosis = explained(impossible, iterations=60)
    assert diagnosis.status == "proved impossible"
    assert {found.name for found in diagnosis.causes} == {cause}
    assert all(word in str(diagnosis) for word in ("proved impossible", "To change", *diagnosis.failures))
    assert proved_impossible(impossible.batch()).all()
    assert explained(replace(impossible, **remedy)).status == "feasible"


def test_a_poor_design_for_a_solvable_problem_is_only_none_found():
    solvable = Scenario().draw(np.random.default_rng(0), 2)
    design = solve(solvable, "null_steering")
    beams = torch.from_numpy(design.beams)
    beams = 1.1 * 22.5**0.5 * beams / beams.norm(dim=1, keepdim=True)
    margins = measure(solvable.batch(), beams, torch.from_numpy(design.artificial_noise)).margins
    diagnosis = diagnose(solvable, margins, -1)
    assert (diagnosis.instance, diagnosis.status, diagnosis.causes) == (1, "none found", ())
    assert diagnosis.failures["user_power"] == pytest.approx(0.21, abs=1e-5)
    assert "user_power: a beam is 21.00% over" in str(diagnosis)
    with pytest.raises(ValueError, match=r"^instance: "):
        diagnose(solvable, margins, 2)


def test_likely_causes_are_not_called_proof():
    narrow = problem(4, 4, half_beamwidth_deg=30.0, max_leakage_bits=0.7)
    crowded = problem(4, 8, angles=[-30.0, 30.0], half_beamwidth_deg=20.0)
    silent = problem(angles=[], min_fairness=0.9, user_power_mw=[0.0, 50.0])
    for instance, name in ((narrow, "no_null_space"), (silent, "silent_user"), (crowded, "noise_beam")):
        diagnosis = diagnose(instance, {"fairness": np.float64(-0.4)})
        assert [cause.name for cause in diagnosis.causes] == [name]
        assert diagnosis.status == "none found"
        assert "Likely cause" in str(diagnosis)


def test_what_the_tolerance_lets_through_is_not_proved_impossible():
    """A noise beam aimed at the target, with everything a hair over its limit."""
    channels, noise = np.array([[1.0, -1.0]], complex), torch.full((1, 2), 50.004**0.5, dtype=torch.complex128)
    edge = Problem(channels, [0.0], 1.0, power_sharing="pooled", min_sensing_power_mw=200.03, half_beamwidth_deg=90.0)
    assert measure(edge.batch(), torch.zeros(1, 2, 1), noise).feasible.all()
    assert not proved_impossible(edge.batch()).any()
    assert proved_impossible(replace(edge, min_sensing_power_mw=200.1).batch()).all()
    assert not proved_impossible(problem(angles=[], user_power_mw=50.004).batch()).any()


def test_duplicate_users_leave_a_null_space():
    crowded = problem(4, 4, half_beamwidth_deg=30.0)
    crowded.channels[1:] = crowded.channels[0]
    assert not proved_impossible(crowded.batch()).any()


@pytest.mark.parametrize(("users", "antennas", "targets"), [(2, 4, 1), (3, 3, 1), (2, 6, 2)])
def test_slsqp_never_gets_past_a_bound(users, antennas, targets):
    rng, count = np.random.default_rng(0), 20
    mixed = Problem(
        draw_channels(rng, (count, users, antennas)),
        rng.uniform(-90, 90, (count, targets)),
        noise_power_mw=10 ** rng.uniform(-1, 1.5, count),
        half_beamwidth_deg=rng.uniform(2, 30, count),
        min_sensing_power_mw=10 ** rng.uniform(-0.5, 1.5, (count, 1)),
    )
    design, proved = solve(mixed, "slsqp", iterations=40), proved_impossible(mixed.batch()).numpy()
    assert proved.any()
    assert design.feasible.any()
    assert not (proved & design.feasible).any()
    least_bound = torch.stack(reach(mixed.batch())).amin((0, 2)).numpy()
    assert (design.margins["sensing"] + 1 <= least_bound)[design.feasible].all()
    assert [diagnose(mixed, design.margins, i).status == "proved impossible" for i in range(count)] == proved.tolist()
