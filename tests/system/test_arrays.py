import numpy as np
import pytest

from unfolded_isac import cross_polarised_panel, line_array, panel_array, ring_array


def test_a_panel_is_numbered_as_each_simulator_numbers_it():
    sionna = [[-1, 0.35], [-1, -0.35], [0, 0.35], [0, -0.35], [1, 0.35], [1, -0.35]]
    deepmimo = [[-1, -0.35], [0, -0.35], [1, -0.35], [-1, 0.35], [0, 0.35], [1, 0.35]]
    quadriga = [[-1, -0.35], [-1, 0.35], [0, -0.35], [0, 0.35], [1, -0.35], [1, 0.35]]
    for order, expected in (("sionna", sionna), ("deepmimo", deepmimo), ("quadriga", quadriga)):
        panel = panel_array(2, 3, 1.0, vertical_spacing=0.7, order=order)
        np.testing.assert_allclose(panel, np.c_[np.zeros(6), expected])
        np.testing.assert_array_equal(panel_array(1, 5, order=order), line_array(5))


def test_a_crossed_panel_numbers_one_slant_and_then_the_other():
    positions, slants = cross_polarised_panel(2, 1, vertical_spacing=0.8)
    np.testing.assert_allclose(positions, [[0, 0, 0.4], [0, 0, -0.4], [0, 0, 0.4], [0, 0, -0.4]])
    np.testing.assert_array_equal(slants, [-45, -45, 45, 45])


def test_the_crossed_panel_is_the_one_that_sionna_traced(shared):
    street = np.load(shared / "channels" / "street_canyon_dual_polarised.npz")
    for name, ours in cross_polarised_panel(4, 4)._asdict().items():
        np.testing.assert_allclose(ours, street[name], atol=1e-6)


def test_a_reversed_line_is_the_papers_but_for_a_shift():
    line = line_array(4, 0.4)[::-1]
    np.testing.assert_allclose(line - line[0], np.outer(np.arange(4), [0, -0.4, 0]))


def test_a_ring_has_its_spacing_or_its_radius():
    ring = ring_array(7, 0.6)
    np.testing.assert_allclose(np.linalg.norm(ring - np.roll(ring, 1, 0), axis=1), 0.6)
    np.testing.assert_allclose(ring_array(4, radius=2), [[2, 0, 0], [0, 2, 0], [-2, 0, 0], [0, -2, 0]], atol=1e-15)


def test_the_panel_gives_the_rows_that_sionna_traced(shared):
    street = np.load(shared / "channels" / "street_canyon_planar.npz")
    azimuth, elevation = np.deg2rad([street["drone_azimuth_deg"], street["drone_elevation_deg"]])
    toward = np.c_[np.cos(elevation) * np.cos(azimuth), np.cos(elevation) * np.sin(azimuth), np.sin(elevation)]
    ratio = street["drone_line_of_sight"] / np.exp(2j * np.pi * toward @ panel_array(4, 8).T)
    np.testing.assert_allclose(ratio / ratio[:, :1], 1, atol=2e-3)


@pytest.mark.parametrize(
    ("name", "build"),
    [
        ("elements", lambda: line_array(0)),
        ("elements", lambda: ring_array(10**9)),
        ("columns", lambda: panel_array(2, 2.5)),
        ("rows × columns", lambda: panel_array(100, 100)),
        ("rows × columns × polarisations", lambda: cross_polarised_panel(64, 64)),
        ("spacing", lambda: line_array(4, -0.5)),
        ("vertical_spacing", lambda: panel_array(2, 2, vertical_spacing=np.nan)),
        ("radius", lambda: ring_array(4, radius=0)),
        ("order", lambda: panel_array(2, 2, order="matlab")),
    ],
)
def test_a_bad_argument_is_named(name, build):
    with pytest.raises(ValueError, match=f"^{name}: "):
        build()
