"""The worst direction in each cell of a sector or of a sidelobe region.

Each limit asks for the largest of a ratio of powers: a beam's over the masking, or a plain sum over 1. A small grid
finds the best point of a cell, and Newton steps refine it. The ratio can have a sharp peak where the artificial noise
has a null, so the steps climb numerator − λ · denominator, at the best ratio λ so far, which is always smooth. Such a
peak can also hide between the grid's points. So where the masking dips, steps from each corner first seek its nulls,
and those join the grid.

This search is quick, and proves nothing: a long, narrow valley of the masking can hold several peaks. The proof is in
`proofs/between_points.py`.
"""

from collections.abc import Callable

import torch
from torch import Tensor

GRID = 5  # points along each axis of a cell, about 0.3 rad of phase apart at the array's rim
STEPS = 12  # at most. Three are usual, but toward a null a step may do no more than halve the distance
SETTLED = 1e-8  # a goal stops where a step promises less than this share of its ratio
RADIUS = 1e-4  # of the differences, as a share of the cell: between their own error and that of rounding
REACH = 1 / 4  # of one step: the grid's spacing. It halves after a step that does not rise
DIP = 1 / 2  # a cell may hide a null where the masking on its grid falls to this share of its highest
FLAT = 1e-6  # of the ratio: a curvature below this is lost in the rounding of the differences
RIDGE = 1e-3  # a peak whose two axes are coupled to within this has no one position
STENCIL = ((0, 0), (-1, 0), (1, 0), (0, -1), (0, 1), (1, 1))  # along one axis the first three are enough

# From azimuths and elevations [B,Q,G or 1,P] in degrees to a numerator and a denominator [B,Q,G,P], for G goals.
Terms = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]
Interval = tuple[Tensor, Tensor]


def worst_directions(cells: Tensor, axes: int, terms: Terms, tracked: bool = False) -> tuple[Tensor, Tensor]:
    """The azimuth and the elevation [B,Q,G] at which each goal's ratio is largest in each of the `cells` [B,Q,4].

    One on a cell's edge carries the gradient of that edge. If `tracked`, one inside a cell carries that of its peak.
    """
    left, right, bottom, top = cells[:, :, None, None].unbind(-1)

    def angles(x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        return torch.lerp(left, right, x), torch.lerp(bottom, top, y)

    def look(x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        return terms(*angles(x, y))

    x, y = _worst_places(cells, axes, look)
    if tracked:
        x, y = _following_the_peak(look, axes, x, y)
    azimuth, elevation = angles(x, y)
    return azimuth[..., 0], elevation[..., 0]


@torch.no_grad()
def _worst_places(cells: Tensor, axes: int, look: Terms) -> tuple[Tensor, Tensor]:
    """The place [B,Q,G,1] of each goal's largest ratio, from 0 to 1 along each axis of its cell."""
    index = torch.arange(GRID**axes, dtype=cells.dtype, device=cells.device)
    xs, ys = index % GRID / (GRID - 1), (index / GRID).floor() / (GRID - 1)
    numerators, denominators = look(xs, ys)
    ratios = numerators / denominators
    if ratios.shape[2] > 1:  # only the sum has no masking
        masking = denominators[:, :, :1]
        dips = masking.amin(-1, keepdim=True) < DIP * masking.amax(-1, keepdim=True)
        if _may_be_any(dips):
            x, y = _nulls(look, axes, dips)
            ratios = torch.cat([ratios, torch.div(*look(x, y))], -1)
            xs, ys = (torch.cat([grid.expand(*dips.shape[:3], -1), more], -1) for grid, more in ((xs, x), (ys, y)))
    best_point = ratios.argmax(-1, keepdim=True)
    x, y = (points.expand_as(ratios).gather(-1, best_point) for points in (xs, ys))
    return _climb(look, axes, x, y, torch.ones_like(best_point, dtype=torch.bool))


def _following_the_peak(look: Terms, axes: int, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    """The same places, with the gradient of a peak's position: −H⁻¹ times that of the ratio's slope there.

    The peak's own height does not need this. The finish does, since it reads each column's share of that height.
    """
    numerators, denominators = look(*_stencil(x, y, axes))
    centre, west, east, *others = (numerators / denominators).split(1, -1)
    south, north, corner = others or (centre, centre, east)  # along one axis, nothing changes with y
    # Each is a derivative times a power of RADIUS. Only the changes of the slopes count, which are 0 in value.
    gx, gy = ((difference - difference.detach()) / 2 for difference in (east - west, north - south))
    hxx, hyy, hxy = (
        value.detach()
        for value in (east + west - 2 * centre, north + south - 2 * centre, corner - east - north + centre)
    )
    least = FLAT * RADIUS**2 * centre.detach().abs()
    free_x = (x > 0) & (x < 1) & (hxx < -least)
    free_y = (y > 0) & (y < 1) & (hyy < -least)
    free_y &= ~free_x | (hxx * hyy > (1 + RIDGE) * hxy.square())  # along a ridge, moving x is enough
    gx, hxx, gy, hyy = gx * free_x, hxx.where(free_x, -1), gy * free_y, hyy.where(free_y, -1)
    hxy = hxy * (free_x & free_y)
    scale = RADIUS / (hxx * hyy - hxy.square())
    return x - scale * (hyy * gx - hxy * gy), y - scale * (hxx * gy - hxy * gx)


def _nulls(look: Terms, axes: int, dips: Tensor) -> tuple[Tensor, Tensor]:
    """The places [B,Q,1,corners] at which the masking is least, as seen from each corner of the cells that dip."""

    def one_over_masking(x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        masking = look(x.flatten(2)[:, :, None], y.flatten(2)[:, :, None])[1][:, :, 0].view_as(x)
        return torch.ones_like(masking), masking

    corners = torch.arange(2**axes, dtype=torch.float64, device=dips.device)[:, None].expand(*dips.shape[:2], -1, 1)
    x, y = _climb(one_over_masking, axes, corners % 2, (corners / 2).floor(), dips)
    return x.mT, y.mT


def _climb(look: Terms, axes: int, x: Tensor, y: Tensor, going: Tensor) -> tuple[Tensor, Tensor]:
    """The best place that Newton steps find from each (x, y) [B,Q,G,1] that is `going`. A cell runs from 0 to 1."""
    best, best_x, best_y, reach = torch.full_like(x, -torch.inf), x, y, torch.full_like(x, REACH)
    for _ in range(STEPS):
        numerators, denominators = look(*_stencil(x, y, axes))
        ratio = numerators[..., :1] / denominators[..., :1]
        better = going & (ratio > best)
        best, best_x, best_y = ratio.where(better, best), x.where(better, best_x), y.where(better, best_y)
        reach = reach.where(better, reach / 2)
        x, y, rise = _newton_step(x, y, (numerators - best * denominators).split(1, -1), reach)
        going = going & (rise > SETTLED * best.abs() * denominators[..., :1])
        if not _may_be_any(going):
            break
    return best_x, best_y


def _stencil(x: Tensor, y: Tensor, axes: int) -> tuple[Tensor, Tensor]:
    """The places [...,3 or 6] around each (x, y) [...,1] from whose values the derivatives are taken."""
    offsets = STENCIL[:3] if axes == 1 else STENCIL
    return torch.cat([x + RADIUS * dx for dx, _ in offsets], -1), torch.cat([y + RADIUS * dy for _, dy in offsets], -1)


def _may_be_any(mask: Tensor) -> bool:
    """Only a CPU skips work that changes nothing: a GPU would have to wait for the answer."""
    return not mask.is_cpu or bool(mask.any())


def _newton_step(x: Tensor, y: Tensor, values: tuple[Tensor, ...], reach: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The top of the quadratic through the stencil's `values`, within the cell and within `reach`; and its rise."""
    centre, west, east, *others = values  # g is a first derivative, and h a second
    gx, hxx = (east - west) / (2 * RADIUS), (east + west - 2 * centre) / RADIUS**2
    across = -x.minimum(reach), (1 - x).minimum(reach)
    if not others:
        dx = _top(gx, hxx, *across)
        return x + dx, y, dx * (gx + hxx * dx / 2)
    south, north, corner = others
    gy, hyy = (north - south) / (2 * RADIUS), (north + south - 2 * centre) / RADIUS**2
    hxy = (corner - east - north + centre) / RADIUS**2
    up = -y.minimum(reach), (1 - y).minimum(reach)
    dx, dy, rise = top_of_quadratic((gx, gy), (hxx, hyy, hxy), across, up)
    return x + dx, y + dy, rise


def top_of_quadratic(
    slopes: tuple[Tensor, Tensor], curvatures: tuple[Tensor, Tensor, Tensor], across: Interval, up: Interval
) -> tuple[Tensor, Tensor, Tensor]:
    """The step in x and in y to a quadratic's top within a rectangle, and its rise. All tensors are [...,1].

    `curvatures` are the second derivatives by x, by y and by both.
    """
    (gx, gy), (hxx, hyy, hxy) = slopes, curvatures
    # The top lies on one of the four sides, or at the stationary point.
    determinant = hxx * hyy - hxy.square()
    stationary = ((hxy * gy - hyy * gx) / determinant.where(determinant > 0, 1)).clamp(*across)
    steps = [(dx, _top(gy + hxy * dx, hyy, *up)) for dx in (stationary, *across)]
    steps += [(_top(gx + hxy * dy, hxx, *across), dy) for dy in up]
    dx, dy = (torch.cat(part, -1) for part in zip(*steps, strict=True))
    rise, at = (dx * (gx + hxx * dx / 2 + hxy * dy) + dy * (gy + hyy * dy / 2)).max(-1, keepdim=True)
    return dx.gather(-1, at), dy.gather(-1, at), rise


def _top(slope: Tensor, curvature: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """The d from `low` to `high` with the largest slope · d + curvature · d² / 2."""
    end = high.where(slope + curvature * (low + high) / 2 > 0, low)
    return torch.where(curvature < 0, (-slope / curvature).clamp(low, high), end)
