"""The worst direction in each cell of a sector or of a sidelobe region.

Each limit asks for the largest of a ratio of powers: a beam's over the masking, or a plain sum over 1. A small grid
finds the best point of a cell, and a few Newton steps refine it. The ratio can have a sharp peak where the artificial
noise has a null, so the steps climb numerator − λ · denominator, at the best ratio λ so far, which is always smooth.
"""

from collections.abc import Callable

import torch
from torch import Tensor

GRID = 5  # points along each axis of a cell, about 0.3 rad of phase apart at the array's rim
RADII = (1 / 8, 1 / 32, 1 / 256)  # of the differences in each Newton step, as shares of the cell
REACH = 1 / 4  # of one step: the grid's spacing
STENCIL = ((0, 0), (-1, 0), (1, 0), (0, -1), (0, 1), (1, 1))  # along one axis the first three are enough

# From azimuths and elevations [B,Q,G or 1,P] in degrees to a numerator and a denominator [B,Q,G,P], for G goals.
Terms = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]


@torch.no_grad()
def worst_directions(cells: Tensor, axes: int, terms: Terms) -> tuple[Tensor, Tensor]:
    """The azimuth and the elevation [B,Q,G] at which each goal's ratio is largest in each of the `cells` [B,Q,4]."""
    left, right, bottom, top = cells[:, :, None, None].unbind(-1)

    def angles(x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        return torch.lerp(left, right, x), torch.lerp(bottom, top, y)

    index = torch.arange(GRID**axes, dtype=cells.dtype, device=cells.device)
    xs, ys = index % GRID / (GRID - 1), (index / GRID).floor() / (GRID - 1)
    best, at = torch.div(*terms(*angles(xs, ys))).max(-1, keepdim=True)
    best_x, best_y = x, y = xs[at], ys[at]
    for radius in (*RADII, 0):
        stencil = STENCIL[: 3 * axes if radius else 1]
        around = [torch.cat([centre + radius * point[i] for point in stencil], -1) for i, centre in enumerate((x, y))]
        above, below = terms(*angles(*around))
        ratio = above[..., :1] / below[..., :1]
        better = ratio > best
        best, best_x, best_y = best.maximum(ratio), x.where(better, best_x), y.where(better, best_y)
        if radius:
            x, y = _newton_step(x, y, (above - best * below).split(1, -1), radius)
    azimuth, elevation = angles(best_x, best_y)
    return azimuth[..., 0], elevation[..., 0]


def _newton_step(x: Tensor, y: Tensor, values: tuple[Tensor, ...], radius: float) -> tuple[Tensor, Tensor]:
    """The top of the quadratic through the stencil's `values`, within the cell and within `REACH`."""
    centre, west, east, *others = values
    gx, hxx = (east - west) / (2 * radius), (east + west - 2 * centre) / radius**2
    across = (-x).clamp_min(-REACH), (1 - x).clamp_max(REACH)
    if not others:
        return x + _top(gx, hxx, *across), y
    south, north, corner = others
    gy, hyy = (north - south) / (2 * radius), (north + south - 2 * centre) / radius**2
    hxy = (corner - east - north + centre) / radius**2
    up = (-y).clamp_min(-REACH), (1 - y).clamp_max(REACH)

    # The top lies on one of the four sides, or at the stationary point.
    determinant = hxx * hyy - hxy.square()
    stationary = ((hxy * gy - hyy * gx) / determinant.where(determinant > 0, 1)).clamp(*across)
    steps = [(dx, _top(gy + hxy * dx, hyy, *up)) for dx in (stationary, *across)]
    steps += [(_top(gx + hxy * dy, hxx, *across), dy) for dy in up]
    dx, dy = (torch.cat(part, -1) for part in zip(*steps, strict=True))
    at = (dx * (gx + hxx * dx / 2 + hxy * dy) + dy * (gy + hyy * dy / 2)).argmax(-1, keepdim=True)
    return x + dx.gather(-1, at), y + dy.gather(-1, at)


def _top(slope: Tensor, curvature: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """The d from `low` to `high` with the largest slope · d + curvature · d² / 2."""
    end = high.where(slope + curvature * (low + high) / 2 > 0, low)
    return torch.where(curvature < 0, (-slope / curvature).clamp(low, high), end)
