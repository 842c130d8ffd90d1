"""Arrays that are probably misdescribed get a warning, and ordinary ones get none."""

import numpy as np
import pytest
from geometries import gaussian

from unfolded_isac import (
    AccuracyLimit,
    Beamformer,
    Problem,
    assess,
    cross_polarised_panel,
    line_array,
    panel_array,
    ring_array,
    solve,
)

RNG = np.random.default_rng(0)
CHANNELS = gaussian(RNG, 2, 2, 16)
CROSSED, SLANTS = cross_polarised_panel(2, 4)
WAVELENGTH = 0.0857  # in metres, at 3.5 GHz


def judge(**fields):
    assess(Problem(CHANNELS, [20.0], 1.0, **fields), np.ones((2, 16, 2)))


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"antenna_positions": WAVELENGTH * line_array(16)}, "antenna_positions: .* metres"),
        ({"antenna_positions": 0.33 * panel_array(4, 4) + 25}, "antenna_positions: .* metres"),
        ({"antenna_positions": 0.0107 * ring_array(16)}, "antenna_positions: .* metres"),
        ({"antenna_positions": [line_array(16), WAVELENGTH * line_array(16)]}, "antenna_positions: .* metres"),
        ({"antenna_positions": WAVELENGTH * CROSSED, "element_slants_deg": SLANTS}, "antenna_positions: .* metres"),
        ({"antenna_positions": 1e3 * WAVELENGTH * line_array(16)}, "antenna_positions: .* millimetres"),
        ({"antenna_spacing": WAVELENGTH / 2}, "antenna_spacing: .* metres"),
        ({"limits": AccuracyLimit(1, 1, 1, 1, WAVELENGTH * line_array(4))}, "receive_positions: .* metres"),
        ({"target_distances": 3.0}, "target_distances: .* wavelengths"),
        ({"antenna_positions": CROSSED}, "antenna_positions: elements 0 and 8 .* element_slants_deg"),
        ({"antenna_positions": CROSSED + 1e-7 * RNG.random((16, 3))}, "antenna_positions: .* element_slants_deg"),
        ({"antenna_positions": line_array(15)[[0, *range(15)]]}, "antenna_positions: elements 0 and 1 "),
        ({"antenna_positions": CROSSED, "element_slants_deg": np.deg2rad(SLANTS)}, "element_slants_deg: .* degrees"),
        ({"antenna_positions": CROSSED, "element_slants_deg": [45, -45] * 8}, "element_slants_deg: .* order"),
    ],
)
def test_a_doubtful_array_gets_one_warning(fields, message):
    with pytest.warns(UserWarning, match=f"^{message}") as caught:
        judge(**fields)
    assert [each.filename for each in caught] == [__file__]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "fields",
    [
        {"antenna_positions": line_array(16, 0.25)},
        {"antenna_positions": panel_array(4, 4, 2.0)},
        {"antenna_positions": np.r_[line_array(8), line_array(8) + 300]},
        {"antenna_positions": RNG.uniform(0, 8, (2, 16, 1)) * [0, 1, 0]},
        {"antenna_positions": CROSSED, "element_slants_deg": SLANTS, "target_distances": 20.0},
    ],
)
def test_an_ordinary_array_gets_none(fields):
    judge(**fields)


def test_solve_and_a_beamformers_call_warn_too():
    problem = Problem(CHANNELS, [20.0], 1.0)
    with pytest.warns(UserWarning, match="element_slants_deg"):
        solve(problem.with_fields(antenna_positions=CROSSED), "null_steering")
    with pytest.warns(UserWarning, match="wavelength"):
        Beamformer(problem, "null_steering")(antenna_spacing=0.04)
