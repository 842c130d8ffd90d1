"""The proof that `assess` gives of what lies between its points, and the quicker search of `solve` against it."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from dips import dipping, panel_fields
from geometries import KINDS, PANELS, gaussian, random_positions
from scipy.interpolate import BarycentricInterpolator
from scipy.optimize import minimize
from statement import overheard, port_rows

from unfolded_isac import Problem, assess, line_array, panel_array, ring_array, solve
from unfolded_isac.methods.second_look import with_second_look
from unfolded_isac.system.cells import Cells
from unfolded_isac.system.geometry import continuum, interpolation
from unfolded_isac.system.geometry.aperture import unit_vectors
from unfolded_isac.system.metrics import measure
from unfolded_isac.system.proofs import between_points

pytestmark = pytest.mark.filterwarnings("error:.*is not proved")


def valley(count=1):
    """A sector with two axes at 60 dB, where the noise has a narrow, curved valley with two leakage peaks in a cell."""
    fields = dict(np.load(Path(__file__).parents[1] / "fixtures" / "valley.npz"))
    beams, noise, direction, user = (fields.pop(name) for name in ("W", "n", "where", "k"))
    fields["channels"] = np.tile(fields["channels"], (count, 1, 1))
    return Problem(**fields, half_beamwidth_deg=None, max_leakage_bits=None), beams, noise, direction, user


def only_searched(design):
    """The design with the figures of the quick search alone."""
    figures = vars(measure(design.problem.batch(), torch.tensor(design.beams), torch.tensor(design.artificial_noise)))
    return replace(design, **figures).mapped(design.problem, np.asarray)


def assert_same_worst_case(found, proved, rtol):
    np.testing.assert_allclose(2**found.leakage - 1, 2**proved.leakage - 1, rtol=rtol, atol=1e-9)
    np.testing.assert_allclose(1 + found.margins["sensing"], 1 + proved.margins["sensing"], rtol=rtol, atol=1e-8)


def test_the_higher_of_two_peaks_in_a_valley_of_the_noise_is_found():
    problem, beams, noise, direction, user = valley()

    def rate(where):
        return np.log2(1 + overheard(port_rows(problem, *where), beams, noise[:, None], 1e-4)[0, user])

    peak = -minimize(lambda where: -rate(where), direction, method="Nelder-Mead", tol=1e-9).fun
    assert peak == pytest.approx(8.21, abs=1e-3)
    assert assess(problem, beams, noise).leakage[0, user] == pytest.approx(peak, abs=1e-5)


DIPS = [
    ("line", (), 2, 100, 1),  # whose peaks are ridges
    ("panel", ("slants",), 2, 60, 2),
    ("ring", ("pattern", "feed"), 2, 80, 1),
    ("cloud", ("near",), 1, 100, 2),
    ("cloud", ("pattern", "slants"), 1, 60, 2),
    ("ring", PANELS, 1, 100, 1),
    ("sparse", (), 1, 120, 1),
    ("panel", (), 2, 25, 1),
    ("ring", ("slants",), 2, 30, 2),
]


@pytest.mark.parametrize("case", DIPS, ids=str)
def test_the_proof_finds_the_same_dips_without_the_quick_search_and_solve_is_held_to_it(case, monkeypatch):
    kind, panel, axes, snr_db, noise_beams = case
    rng = np.random.default_rng(DIPS.index(case))
    problem, beams, noise = dipping(rng, kind, panel, axes, snr_db, 8 if axes == 1 else 2, noise_beams)
    proved = assess(problem, beams, noise)
    assert_same_worst_case(with_second_look(only_searched(proved)), proved, rtol=1e-5)

    def samples(cells, sent, users):
        return [cells.table[..., axis, None].repeat(1, 1, users + 1) for axis in range(2)]

    monkeypatch.setattr(Cells, "worst_directions", samples)
    assert_same_worst_case(assess(problem, beams, noise), proved, rtol=3e-6)


def test_solve_looks_again_wherever_its_search_misses_a_peak_in_a_valley():
    (problem, beams, noise, *_), rng = valley(6), np.random.default_rng(0)
    nearby = [x + share * abs(x).mean() * gaussian(rng, 6, *x.shape) for x, share in ((beams, 0.1), (noise, 1e-3))]
    proved = assess(problem, *nearby)
    searched = only_searched(proved)
    assert (searched.leakage < proved.leakage - 0.01).any()
    assert_same_worst_case(with_second_look(searched), proved, rtol=1e-9)


def test_solve_proves_a_sector_in_which_the_elements_pattern_levels_off(monkeypatch):
    fields = {"antenna_positions": ring_array(8), "angle_uncertainty_deg": 9.0, "element_pattern": "tr38901"}
    problem = Problem(gaussian(np.random.default_rng(0), 2, 2, 8), [[100.0], [20.0]], 1.0, **fields)
    monkeypatch.setattr(continuum, "STEPS", 0)  # which leaves the search only its grid
    design = solve(replace(problem, min_sensing_power_mw=0.01, half_beamwidth_deg=None), "null_steering")
    proved = assess(design.problem, design.beams, design.artificial_noise)
    assert design.margins["sensing"][0] == pytest.approx(proved.margins["sensing"][0], abs=1e-12)
    assert only_searched(proved).margins["sensing"][0] > proved.margins["sensing"][0] + 1e-6


def test_a_line_is_at_its_worst_along_its_own_direction_inside_a_sector(monkeypatch):
    """All beams arrive in phase only there, and only the proof is left to find that."""
    monkeypatch.setattr(continuum, "STEPS", 0)
    tilted = np.outer(np.arange(8) / 4, [0, 0.8, 0.6])
    sector = {"target_elevations_deg": [35.0], "angle_uncertainty_deg": 7.0, "elevation_uncertainty_deg": 7.0}
    problem = Problem(np.ones((1, 8)), [88.0], 1.0, antenna_positions=tilted, **sector)
    beam = np.exp(-2j * np.pi * 1.3 * np.arange(8) / 4)  # aimed beyond the line's end, so that it falls off steeply
    highest = abs(np.exp(2j * np.pi * np.arange(8) / 4) @ beam) ** 2
    assert 2 ** assess(problem, beam[:, None]).leakage[0] - 1 == pytest.approx(highest, rel=2e-6)


def test_the_proof_of_a_mask_needs_no_search_either(monkeypatch):
    rng = np.random.default_rng(0)
    panel = panel_fields(rng, PANELS, ring_array(12), 12) | {"antenna_positions": ring_array(12)}
    problem = Problem(gaussian(rng, 4, 2, 12), [20.0], 1.0, max_sidelobe_db=0.0, **panel)
    beams = gaussian(rng, 4, 12, 2)
    searched = assess(problem, beams).margins["sidelobe"]
    monkeypatch.setattr(continuum, "STEPS", 0)
    np.testing.assert_allclose(1 - assess(problem, beams).margins["sidelobe"], 1 - searched, rtol=2e-6)


def test_a_proof_that_runs_out_of_boxes_says_so(monkeypatch):
    monkeypatch.setattr(between_points, "SPARE_BOXES", 0)
    monkeypatch.setattr(between_points, "BOXES_PER_CELL", 1)
    with pytest.warns(RuntimeWarning, match="^sensing: the worst direction is not proved"):
        assess(*valley()[:3])


def test_a_peak_that_only_the_proof_finds_has_its_gradient():
    problem, beams, noise, _, user = valley()
    scale = torch.ones((), dtype=torch.float64, requires_grad=True)
    leakage = assess(problem, scale * torch.tensor(beams), noise).leakage[0, user]
    sinr = 2 ** leakage.item() - 1
    assert torch.autograd.grad(leakage, scale)[0].item() == pytest.approx(2 * sinr / (1 + sinr) / np.log(2))


@pytest.mark.parametrize("axes", [1, 2])
def test_no_polynomial_passes_its_bound_and_a_quadratic_meets_it(axes):
    rng, fine = np.random.default_rng(0), np.linspace(-1, 1, 201)
    x, y = (each[0].numpy() for each in interpolation.nodes(torch.tensor([[-1.0, 1, -1, 1]]).double(), axes))
    grid = np.meshgrid(fine, fine if axes == 2 else -1)
    for decay in np.tile([0, 0.01, 0.3], 20):
        degrees = np.add.outer(np.arange(9), np.arange(9))
        c = rng.standard_normal((9, 9)) * decay ** (degrees - 2).clip(0)
        bound = interpolation.highest(torch.tensor(np.polynomial.polynomial.polyval2d(x, y, c)), axes).item()
        top = np.polynomial.polynomial.polyval2d(*grid, c).max()
        assert top - 1e-12 <= bound <= (np.inf if decay else top + 1e-3)


@pytest.mark.parametrize("panel", [(), ("pattern",), ("near",)], ids=str)
def test_interpolation_errs_by_less_than_its_bound(panel):
    """For the two elements that are furthest apart, whose power changes fastest."""
    rng, shares = np.random.default_rng(0), []
    for kind in KINDS:
        positions = random_positions(rng, kind, 12)[[0, 7]]
        problem = Problem(
            np.ones((1, 2)), [0.0], 1.0, antenna_positions=positions, **panel_fields(rng, panel, positions, 2)
        )
        distances = None if problem.target_distances is None else torch.tensor([[problem.target_distances]])
        centre, half = rng.uniform(-40, 40, 2), 15 / np.linalg.norm(positions[1] - positions[0]).clip(1)
        box = torch.tensor(centre[:, None] + [-half, half]).reshape(1, 4)
        coarse = [np.unique(each) for each in interpolation.nodes(box, 2)]
        fine = [np.linspace(each[0], each[-1], 40) for each in coarse]
        at_nodes, true = (
            abs(port_rows(problem, *grid, problem.target_distances).sum((1, 2))).reshape(len(grid[0]), -1) ** 2
            for grid in (coarse, fine)
        )
        along_azimuth = BarycentricInterpolator(coarse[0], at_nodes, axis=1)(fine[0])
        error = abs(BarycentricInterpolator(coarse[1], along_azimuth, axis=0)(fine[1]) - true).max()
        full_scale = 4 * (10**0.8 if "pattern" in panel else 1)
        shares.append(
            error / full_scale / interpolation.interpolation_error(problem.aperture(), box, distances, 1).item()
        )
    assert 1e-4 < max(shares) < 1


@pytest.mark.parametrize(
    ("positions", "distance"),
    [
        (line_array(32), 20.0),
        (line_array(32) - line_array(32).mean(0), 10.0),
        (panel_array(48, 1) + np.array([0, 20.0, 0]), 30.0),  # a mast that stands off the origin
        (panel_array(1, 48) + np.array([0, 0, 20.0]), 30.0),  # and a beam above it
        (panel_array(4, 4) + np.array([90.0, 0, 0]), 100.0),
    ],
)
def test_no_cell_spans_more_phase_than_the_search_is_made_for(positions, distance):
    """Between two elements, and from a cell's sample to its ends. In the far field that is at most about 2.3 rad."""
    azimuths = np.linspace(-90, 90, 7)[:, None]
    sector = {"angle_uncertainty_deg": 15.0, "elevation_uncertainty_deg": 3.0, "target_distances": distance}
    problem = Problem(np.ones((7, 1, len(positions))), azimuths, 1.0, antenna_positions=positions, **sector)
    batch = problem.batch()
    table = batch.rows.table[:, : batch.rows.layout.lit]
    for axis, end in ((0, 2), (0, 3), (1, 4), (1, 5)):
        moved = table[..., :2].clone()
        moved[..., axis] = table[..., end]
        ranges = [
            (distance * unit_vectors(*where.unbind(-1))[:, :, None] - torch.tensor(positions)).norm(dim=-1)
            for where in (table[..., :2], moved)
        ]
        turn = 2 * np.pi * (ranges[1] - ranges[0])
        assert (turn.amax(-1) - turn.amin(-1)).max() < 2.3
