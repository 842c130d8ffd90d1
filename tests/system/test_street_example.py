import runpy
from pathlib import Path

import numpy as np
import pytest

from unfolded_isac import panel_array

rt = pytest.importorskip("sionna.rt", exc_type=ImportError)  # it also raises this where LLVM is missing


def test_the_panel_is_sionnas():
    theirs = rt.PlanarArray(num_rows=2, num_cols=3, vertical_spacing=0.7, pattern="iso", polarization="V")
    np.testing.assert_allclose(
        panel_array(2, 3, vertical_spacing=0.7), theirs.normalized_positions.numpy().T, atol=1e-6
    )


def test_the_cap_holds_on_the_line_of_sight_that_sionna_traces(capsys):
    example = runpy.run_path(str(Path(__file__).parents[2] / "docs" / "examples" / "sionna_street.py"))
    street, design = example["main"](drops=6)
    kept, problem = design.feasible, design.problem
    assert kept.sum() >= 4
    traced = (abs(street.direct @ np.dstack([design.beams, design.artificial_noise])) ** 2).sum(-1)
    modelled = problem.target_gain * design.pattern(problem.target_angles_deg, problem.target_elevations_deg)
    np.testing.assert_allclose(modelled[kept], traced[kept], rtol=1e-2)
    assert (example["overheard"](design, street.direct)[kept] <= 0.1001).all()
    assert not np.allclose(street.drones, street.direct, rtol=0.01, atol=0)
    assert "through its whole channel" in capsys.readouterr().out
