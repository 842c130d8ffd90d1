"""Element positions of common arrays, for `Problem.antenna_positions`.

Positions are [M,3] in wavelengths, centred on the origin: x is broadside, y horizontal and z up. Row i must be the
element that column i of the channels belongs to. Divide positions that a simulator gives in metres by the wavelength.
"""

import math
from numbers import Integral, Real
from typing import NamedTuple

import numpy as np

from unfolded_isac.system.statement.sizes import MAX_ANTENNAS

_CROSSED_SLANTS_DEG = (-45.0, 45.0)  # in the order of Sionna's polarization="cross"


class PolarisedPanel(NamedTuple):
    """The two fields of `Problem` that describe a panel whose elements differ in polarisation."""

    antenna_positions: np.ndarray  # [M,3] in wavelengths
    element_slants_deg: np.ndarray  # [M] from the vertical


def line_array(elements: int, spacing: float = 0.5) -> np.ndarray:
    """A horizontal line, numbered toward +y as in Sionna and DeepMIMO. The paper's runs the other way: add `[::-1]`."""
    _check_counts(elements=elements)
    return np.outer(_centred(elements) * _length("spacing", spacing), [0, 1, 0]) + 0.0  # adding 0 turns −0 into 0


def panel_array(
    rows: int, columns: int, spacing: float = 0.5, *, vertical_spacing: float | None = None, order: str = "sionna"
) -> np.ndarray:
    """A rectangle in the y–z plane, `rows` elements high and `columns` wide.

    Args:
        rows: The number of elements along z.
        columns: The number of elements along y.
        spacing: Between neighbouring columns, and between rows unless `vertical_spacing` is given.
        vertical_spacing: Between neighbouring rows.
        order: "sionna" numbers each column from the top down, and the columns toward +y. "deepmimo" numbers each row
            toward +y, and the rows from the bottom up. "quadriga" numbers each column from the bottom up, and the
            columns toward +y.
    """
    _check_counts(rows=rows, columns=columns)
    across = _centred(columns) * _length("spacing", spacing)
    up = _centred(rows) * _length("vertical_spacing", spacing if vertical_spacing is None else vertical_spacing)
    if order == "sionna":
        y, z = np.meshgrid(across, up[::-1], indexing="ij")
    elif order == "deepmimo":
        z, y = np.meshgrid(up, across, indexing="ij")
    elif order == "quadriga":
        y, z = np.meshgrid(across, up, indexing="ij")
    else:
        raise ValueError(f"order: must be 'sionna', 'deepmimo' or 'quadriga', got {order!r}")
    return np.column_stack([np.zeros(y.size), y.ravel(), z.ravel()])


def cross_polarised_panel(
    rows: int, columns: int, spacing: float = 0.5, *, vertical_spacing: float | None = None, order: str = "sionna"
) -> PolarisedPanel:
    """The positions and slants of a panel with two crossed elements at each place, so M = 2 · rows · columns.

    All the elements at −45° come first, and then all those at +45°. With the default `order` this is the numbering of
    Sionna RT's `PlanarArray(polarization="cross")`.

    Args:
        rows: The number of places along z.
        columns: The number of places along y.
        spacing: Between neighbouring columns, and between rows unless `vertical_spacing` is given.
        vertical_spacing: Between neighbouring rows.
        order: How the places are numbered within each half, as for `panel_array`.

    Examples:
        >>> positions, slants = cross_polarised_panel(4, 4)  # for antenna_positions and element_slants_deg
    """
    places = panel_array(rows, columns, spacing, vertical_spacing=vertical_spacing, order=order)
    _check_counts(rows=rows, columns=columns, polarisations=len(_CROSSED_SLANTS_DEG))
    return PolarisedPanel(np.tile(places, (len(_CROSSED_SLANTS_DEG), 1)), np.repeat(_CROSSED_SLANTS_DEG, len(places)))


def ring_array(elements: int, spacing: float = 0.5, *, radius: float | None = None) -> np.ndarray:
    """A horizontal circle, numbered from +x toward +y. Neighbours are `spacing` apart, unless `radius` is given."""
    _check_counts(elements=elements)
    if radius is None:
        radius = _length("spacing", spacing) / (2 * math.sin(math.pi / max(elements, 2)))
    azimuths = 2 * np.pi * np.arange(elements) / elements
    return _length("radius", radius) * np.column_stack([np.cos(azimuths), np.sin(azimuths), np.zeros(elements)])


def _centred(count: int) -> np.ndarray:
    return np.arange(count) - (count - 1) / 2


def _check_counts(**counts: int) -> None:
    for name, count in counts.items():
        if not isinstance(count, Integral) or count < 1:
            raise ValueError(f"{name}: must be a whole number of at least 1, got {count!r}")
    if (total := math.prod(map(int, counts.values()))) > MAX_ANTENNAS:
        raise ValueError(f"{' × '.join(counts)}: {total} antennas exceed the limit of {MAX_ANTENNAS}")


def _length(name: str, value: float) -> float:
    if not (isinstance(value, Real) and 0 < float(value) < math.inf):
        raise ValueError(f"{name}: must be one positive number of wavelengths, got {value!r}")
    return float(value)
