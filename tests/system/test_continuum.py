"""The search for the worst directions, against a much finer grid on random geometries."""

from dataclasses import replace

import numpy as np
import pytest
from dips import panel_fields
from geometries import KINDS, PANELS, REGIONS, gaussian, random_problem, wide_problem
from statement import line_of_sight, verdict

from unfolded_isac import Problem, assess, solve


def assert_no_better_than_the_grid(design):
    """Every figure is as bad as the grid's, to 1e-5 of itself. The floors are for rounding in a null."""
    noise = design.artificial_noise
    if design.noise_covariance is not None:
        values, vectors = np.linalg.eigh(design.noise_covariance)
        noise = vectors * values.clip(0) ** 0.5
    grid = verdict(design.problem, design.beams, noise, design.combiners, line=801, side=61)
    assert (design.leakage >= grid.leakage * (1 - 1e-5) - 1e-12).all()
    for name, margin in grid.margins.items():
        load = 1 + margin if name == "sensing" else 1 - margin
        assert design.margins[name] <= margin + 1e-5 * abs(load) + 1e-7, name
    assert grid.feasible or not design.feasible
    assert design.score <= grid.secrecy + 1e-5


def nulled(rng, problem, columns):
    """Each column with hard nulls toward up to three directions within the first target's sector."""
    centre = np.c_[problem.target_angles_deg, problem.target_elevations_deg][0]
    spans = np.c_[problem.angle_uncertainty_deg, problem.elevation_uncertainty_deg][0]
    for column in columns.T:
        directions = centre + spans * rng.uniform(-1, 1, (rng.integers(1, 4), 2))
        rows = line_of_sight(problem.antenna_positions, *directions.T)
        yield column - np.linalg.pinv(rows) @ (rows @ column)


@pytest.mark.parametrize("snr_db", [0, 100])
@pytest.mark.parametrize("region", REGIONS)
@pytest.mark.parametrize("kind", KINDS)
def test_random_and_nulled_beams_are_judged_at_their_worst(kind, region, snr_db):
    rng = np.random.default_rng([KINDS.index(kind), REGIONS.index(region), snr_db])
    problem, columns = random_problem(rng, kind, region, snr_db=snr_db), gaussian(rng, 12, 3)
    for sent in (columns, np.transpose(list(nulled(rng, problem, columns)))):
        assert_no_better_than_the_grid(assess(problem, sent[:, :2], sent[:, 2]))


@pytest.mark.parametrize("region", REGIONS)
@pytest.mark.parametrize("panel", [*zip(PANELS), PANELS], ids="+".join)
def test_real_panels_are_judged_at_their_worst(panel, region):
    rng = np.random.default_rng([len(panel[0]), len(panel), REGIONS.index(region)])
    problem = random_problem(rng, rng.choice(KINDS[:4]), region, snr_db=rng.choice([0, 50]))
    problem = replace(problem, **panel_fields(rng, panel, problem.antenna_positions, 12))
    assert_no_better_than_the_grid(assess(problem, gaussian(rng, 12, 2), gaussian(rng, 12, rng.integers(1, 4))))


@pytest.mark.parametrize("spacing", [0.1, 0.9, 3.0])
def test_the_default_line_is_judged_at_its_own_spacing(spacing):
    rng = np.random.default_rng(0)
    limits = {"angle_uncertainty_deg": [4, 9], "max_sidelobe_db": 0, "antenna_spacing": spacing}
    problem = Problem(gaussian(rng, 2, 8), [-87.0, 20.0], 1.0, **limits)
    assert_no_better_than_the_grid(assess(problem, gaussian(rng, 8, 2), gaussian(rng, 8)))


@pytest.mark.parametrize("nulls_deg", [[0.37], [-0.9, 0.4], [0.2, 0.9]])
def test_peaks_far_narrower_than_any_grid_are_found(nulls_deg):
    """At a null of the artificial noise the leakage is that of the beam alone, and a little more beside it."""
    rng = np.random.default_rng(0)
    problem = Problem(gaussian(rng, 1, 8), [0.0], 1e-12, angle_uncertainty_deg=2)
    rows, (beam, noise) = line_of_sight(problem.positions[0], nulls_deg, 0), gaussian(rng, 2, 8)
    design = assess(problem, beam[:, None], noise - np.linalg.pinv(rows) @ (rows @ noise))
    assert design.leakage.item() == pytest.approx(np.log2(abs(rows @ beam).max() ** 2 / 1e-12), abs=1e-3)


WAYS = [
    ("auto", {}),
    ("unfolded", {"backend": "compiled"}),
    ("unfolded", {"backend": "torch"}),
    ("preconditioned", {}),
    ("iterative", {"iterations": 10}),
    ("null_steering", {}),
    ("slsqp", {"iterations": 25}),
]


@pytest.mark.parametrize(("method", "options"), WAYS, ids=str)
def test_no_method_claims_more_than_the_grid_finds(method, options):
    rng, feasible = np.random.default_rng(WAYS.index((method, options))), 0
    for kind, region in zip(rng.permutation(KINDS), REGIONS, strict=True):
        problem = random_problem(rng, kind, region, snr_db=rng.choice([0, 30, 70]))
        design = solve(replace(problem, channels=problem.channels.astype(np.complex64)), method, **options)
        assert_no_better_than_the_grid(design)
        feasible += design.feasible
    assert feasible


@pytest.mark.parametrize("method", ["unfolded", "null_steering"])
def test_no_method_claims_more_than_the_grid_finds_on_real_panels(method):
    for seed, features in enumerate([("pattern", "slants", "user_antennas"), ("feed", "near", "mask")]):
        problem = wide_problem(seed, "sector", *features, elevation_uncertainty_deg=2.0)
        assert_no_better_than_the_grid(
            solve(problem, method, **{"backend": "torch"} if method == "unfolded" else {})[0]
        )


def test_sdr_is_judged_on_the_continuum_with_its_noise_covariance():
    pytest.importorskip("cvxpy")
    problem = random_problem(np.random.default_rng(1), "ring", "sector", antennas=6, half_beamwidth_deg=None)
    design = solve(problem, "sdr", sinr_threshold_db=10)
    assert design.converged
    assert_no_better_than_the_grid(design)
