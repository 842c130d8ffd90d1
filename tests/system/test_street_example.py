import runpy
from pathlib import Path

import numpy as np
import pytest

from unfolded_isac import cross_polarised_panel

rt = pytest.importorskip("sionna.rt", exc_type=ImportError)  # it also raises this where LLVM is missing


def test_the_panel_is_sionnas():
    theirs = rt.PlanarArray(num_rows=2, num_cols=3, vertical_spacing=0.7, pattern="tr38901", polarization="cross")
    places = theirs.normalized_positions.numpy().T
    ours = cross_polarised_panel(2, 3, vertical_spacing=0.7)
    np.testing.assert_allclose(ours.antenna_positions, np.r_[places, places], atol=1e-6)


def test_the_traced_line_of_sight_is_the_models_and_guarding_the_paths_silences_the_reflections(capsys):
    example = runpy.run_path(str(Path(__file__).parents[2] / "docs" / "examples" / "sionna_street.py"))
    street, direct, reflected = example["main"](drops=6)
    assert direct.feasible.all()
    assert reflected.feasible.all()

    azimuths, elevations, distances = example["seen_from_the_panel"](street.true_m)
    traced = (abs(street.direct[:, 0] @ np.dstack([direct.beams, direct.artificial_noise])) ** 2).sum((1, 2))
    modelled = example["free_space_gain"](distances) * direct.pattern(azimuths, elevations)
    np.testing.assert_allclose(modelled[:, 0], traced, rtol=1e-3)

    heard = example["overheard"]
    assert (heard(direct, street.direct) <= 0.1001).all()
    assert heard(reflected, street.drones).mean() < 0.1 < heard(direct, street.drones).mean()
    assert "through its whole channel" in capsys.readouterr().out
