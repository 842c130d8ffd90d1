"""A proved upper bound on a function of the direction over a box of angles, from its values at a few points.

The function is interpolated at Chebyshev points. The polynomial is bounded through its coefficients. Its distance from
the function is bounded by how fast an array's fields can grow at complex angles: a function that is at most M within
the Bernstein ellipse ρ differs from its interpolant of degree n by at most 4 M ρ⁻ⁿ / (ρ − 1).

A box is its lowest and highest azimuth, then elevation, in degrees. Everything here runs on the CPU.
"""

import math

import torch
from torch import Tensor

from unfolded_isac.system.geometry.aperture import FALL_DB, HALF_POWER_WIDTH_DEG, Aperture, unit_vectors
from unfolded_isac.system.geometry.continuum import top_of_quadratic

DEGREE = 8  # along each axis. A cell's error is then about 1e-7 of full scale, and each halving divides it by 512
LEBESGUE = 1 + 2 / math.pi * math.log(DEGREE + 1)  # the most by which interpolating magnifies the other axis's error
ELLIPSES = 16  # that are tried, with ρ = 2, 4, 8, ...


def nodes(boxes: Tensor, axes: int) -> tuple[Tensor, Tensor]:
    """The azimuths and elevations [n,S] at which to evaluate a function on `boxes` [n,4]. They include the corners."""
    shares = (1 + _node_angles().cos()) / 2
    across, up = torch.cartesian_prod(shares, shares).T if axes == 2 else (shares, 0 * shares)
    left, right, bottom, top = boxes[:, :, None].unbind(1)
    return torch.lerp(left, right, across), torch.lerp(bottom, top, up)


def highest(values: Tensor, axes: int) -> Tensor:
    """An upper bound [...] on the polynomial that has these `values` [...,S] at the `nodes`.

    It is the top of the terms up to the second degree, plus the sizes of all other coefficients. The excess therefore
    falls with the cube of the box's size.
    """
    orders = torch.arange(DEGREE + 1, device="cpu")
    to_coefficients = torch.linalg.inv((_node_angles()[:, None] * orders).cos())
    if axes == 2:
        c = to_coefficients @ values.unflatten(-1, (DEGREE + 1, DEGREE + 1)) @ to_coefficients.T
    else:
        c = torch.nn.functional.pad((values @ to_coefficients.T)[..., None], (0, 2))
    rest = (c.abs() * (orders[:, None] + orders[: c.shape[-1]] > 2)).sum((-1, -2))
    # With T_2(x) = 2 x² − 1, on the square from −1 to 1.
    c, one = c[..., None], values.new_ones(*values.shape[:-1], 1)
    slopes, curvatures = (c[..., 1, 0, :], c[..., 0, 1, :]), (4 * c[..., 2, 0, :], 4 * c[..., 0, 2, :], c[..., 1, 1, :])
    *_, rise = top_of_quadratic(slopes, curvatures, (-one, one), (-one, one))
    return (c[..., 0, 0, :] - c[..., 2, 0, :] - c[..., 0, 2, :] + rise)[..., 0] + rest


def interpolation_error(aperture: Aperture, boxes: Tensor, distances: Tensor | None, order: int) -> Tensor:
    """The most [n] by which a polynomial of that `order` in the powers differs from its interpolant on each box.

    It is a share of the polynomial's full scale, at which all elements add in phase at their peak gain. `aperture` and
    `distances` [n,1] have an entry for each of the `boxes` [n,4]. No box may cross the edge of the element's pattern,
    where its gain levels off.
    """
    halves = torch.deg2rad(boxes[:, 1::2] - boxes[:, ::2])[..., None] / 2  # [n,2,1], of the two axes
    ellipses = 2.0 ** torch.arange(1, ELLIPSES + 1, dtype=boxes.dtype, device="cpu")
    imaginary, reach = halves * (ellipses - 1 / ellipses) / 2, halves * (ellipses + 1 / ellipses) / 2  # [n,2,ρ]

    # An element's advance is lever · u, and toward a near target also a term of second order in the turn of u.
    levers, bend = aperture.positions, torch.zeros_like(reach)
    if distances is not None:
        centres = unit_vectors(boxes[:, :2].mean(1), boxes[:, 2:].mean(1))
        ranges = ((distances * centres)[:, None] - aperture.positions).norm(dim=-1)
        levers = aperture.positions * (distances / ranges)[..., None]
        turn = (reach + halves.flip(1)).expm1()  # bounds ‖u − u(centre)‖, since no derivative of u is longer than 1
        change = 2 * turn[..., None] * (levers.norm(dim=-1) / ranges)[:, None, None]  # of a range's square, as a share
        bend = (ranges[:, None, None] / 2 * (change / (1 + (1 - change).sqrt())).square()).amax(-1)
    growth = 4 * math.pi * (radii(levers)[..., None] * imaginary.sinh() + bend)  # the logarithm, for a power
    if aperture.pattern != "isotropic":
        growth = growth + math.log(10) / 10 * FALL_DB * (torch.rad2deg(imaginary) / HALF_POWER_WIDTH_DEG).square()
    errors = 4 * (order * growth).exp() / (ellipses**DEGREE * (ellipses - 1))
    errors = errors.nan_to_num(torch.inf, torch.inf).amin(-1)  # NaN where an ellipse may reach an element
    return LEBESGUE * errors.where(halves[..., 0] > 0, 0).sum(-1)


def radii(positions: Tensor) -> Tensor:
    """How far `positions` [n,M,3] reach from their centre, [n,2]: for a turn in azimuth, and in elevation."""
    centred = positions - positions.mean(1, keepdim=True)
    return torch.stack([centred[..., :2].norm(dim=-1).amax(-1), centred.norm(dim=-1).amax(-1)], -1)


def _node_angles() -> Tensor:
    return torch.linspace(0, math.pi, DEGREE + 1, dtype=torch.float64, device="cpu")
