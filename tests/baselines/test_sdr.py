from dataclasses import replace

import numpy as np
import pytest
import torch

from unfolded_isac.baselines.sdr import UNSTATED, sdr
from unfolded_isac.system.metrics import measure
from unfolded_isac.system.simulation.scenario import Scenario

cp = pytest.importorskip("cvxpy")


def draw(count=2, **settings):
    return Scenario(**settings).draw(np.random.default_rng(0), count)


@pytest.mark.parametrize(
    ("settings", "threshold_db"),
    [
        ({}, 20),
        ({"snr_db": 40, "total_power_mw": 10_000}, 20),
        ({"users": 2, "targets": 2, "power_sharing": "pooled"}, 15),
        ({"targets": 0}, 20),
        ({"antennas": 4, "users": 4, "snr_db": 0, "half_beamwidth_deg": 30}, -15),
    ],
)
def test_every_user_gets_the_threshold_within_the_limits(settings, threshold_db):
    batch = draw(**settings).batch()
    solution = sdr(batch, sinr_threshold_db=threshold_db)
    metrics = measure(batch, solution.beams, solution.noise_factor)
    assert solution.converged.all()
    np.testing.assert_allclose(metrics.sinr, 10 ** (threshold_db / 10), rtol=1e-2)
    assert all((margin > -1e-4).all() for name, margin in metrics.margins.items() if name not in UNSTATED)
    strongest = torch.linalg.svdvals(solution.noise_factor)[:, 0]
    np.testing.assert_allclose(solution.noise.norm(dim=-1), strongest, rtol=1e-4)


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
def test_no_design_leaks_less():
    """An independent relaxation, in antenna space, finds slack just above our leakage and none just below."""
    problem = draw(1, antennas=5, users=2, half_beamwidth_deg=15)
    solution = sdr(problem.batch(), sinr_threshold_db=17)
    ratio = 2 ** measure(problem.batch(), solution.beams, solution.noise_factor).leakage.max().item() - 1
    assert solution.converged.all()
    assert ratio > 0.05

    h, angle = problem.channels[0].astype(complex), problem.target_angles_deg[0, 0]
    rows = np.exp(-1j * np.pi * np.outer(np.sin(np.deg2rad(angle + np.array([0, -15, 15]))), np.arange(5)))
    null = np.linalg.svd(h)[2][2:].conj().T
    *beams, inner = (cp.Variable((size, size), hermitian=True) for size in (5, 5, 3))
    noise = null @ inner @ null.conj().T

    def along(row, covariance):
        return cp.real(row @ covariance @ row.conj())

    limits = [inner >> 0, cp.real(cp.trace(inner)) <= 10, along(rows[0], sum(beams) + noise) >= 2]
    limits += [along(edge, sum(beams) + noise) <= 1 for edge in rows[1:]]
    for k, beam in enumerate(beams):
        limits += [beam >> 0, cp.real(cp.trace(beam)) <= 45]
        limits += [along(h[k], beam) >= 10**1.7 * (along(h[k], beams[1 - k]) + 1)]
    for share in (0.98, 1.02):
        excess = cp.maximum(*(along(rows[0], beam) for beam in beams)) - share * ratio * (along(rows[0], noise) + 1)
        assert (cp.Problem(cp.Minimize(excess), limits).solve(cp.CLARABEL) > 0) == (share < 1)


def test_one_noise_beam_is_returned_where_it_does_as_well_as_a_covariance():
    batch = draw(5, targets=2).batch()[4:]
    solution = sdr(batch)
    assert measure(batch, solution.beams, solution.noise).feasible.all()


def test_unreachable_instances_are_marked_and_the_rest_go_on():
    problem = replace(draw(3, users=2), noise_power_mw=[100.0, 1.0, 1.0], half_beamwidth_deg=[10, 0, 10])
    solution = sdr(problem.batch())
    assert solution.converged.tolist() == [False, False, True]
    assert not solution.beams[:2].any()
    assert solution.noise_factor.isfinite().all()


def test_a_solver_failure_marks_only_its_instance(monkeypatch):
    solve, failures = cp.Problem.solve, [cp.SolverError("no progress")]

    def fail_once(*arguments, **options):
        if failures:
            raise failures.pop()
        return solve(*arguments, **options)

    monkeypatch.setattr(cp.Problem, "solve", fail_once)
    assert sdr(draw(users=2).batch()).converged.tolist() == [False, True]


def test_bad_thresholds_and_huge_problems_are_refused():
    with pytest.raises(ValueError, match="sinr_threshold_db"):
        sdr(draw().batch(), sinr_threshold_db=float("nan"))
    with pytest.raises(ValueError, match="unknowns"):
        sdr(draw(1, antennas=128, users=64).batch())
