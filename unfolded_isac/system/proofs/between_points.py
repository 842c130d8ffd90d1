"""A proof that no direction in a sector or a mask is worse than the worst one found, by branch and bound.

A goal of `cells.py` is a numerator over a denominator. It is at most λ on a box of angles if the difference
numerator − λ · denominator is at most 0 there, which `interpolation.py` bounds from a few points. λ is the worst value
found so far, raised by `SLACK`. A box that cannot be cleared is halved, and any point that is worse than λ becomes the
new worst direction. The proof is exact but for rounding in double precision.
"""

import math
import warnings
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_isac.system.cells import SEARCH_ENTRIES, Cells, goal_terms
from unfolded_isac.system.geometry.aperture import FRONT_TO_BACK_DB, PEAK_GAIN_DB, Aperture, fall_range_db
from unfolded_isac.system.geometry.interpolation import DEGREE, highest, interpolation_error, nodes, radii
from unfolded_isac.system.geometry.sampling import LEAST_RADIUS
from unfolded_isac.system.rows import BOUND, CAP, CELL, NOISE

SLACK = 1e-6  # no direction is worse than the one found by more than this share: a hundredth of `metrics.TOLERANCE`
FAINT = 1e-3  # of a bound or a cap. Smaller values get the slack of this one, since rounding swamps those of a null
SPARE_BOXES, BOXES_PER_CELL = 1 << 16, 64  # an instance's allowance: a few seconds of work. Most cells need under 20
STRAIGHT = 1e-12  # an array is a line if its thickness is less than this share of its length


class _Boxes(NamedTuple):
    cell: Tensor  # [n] that each lies in, among the B·Q cells of all instances
    ends: Tensor  # [n,4] the lowest and highest azimuth, then elevation, in degrees

    def where(self, kept: Tensor | slice) -> "_Boxes":
        return _Boxes(self.cell[kept], self.ends[kept])


def proved_worst_directions(
    cells: Cells, sent: Tensor, users: int, azimuths: Tensor, elevations: Tensor
) -> tuple[Tensor, Tensor]:
    """The directions [B,Q,G] of `Cells.worst_directions`, moved wherever a worse one lies between its points.

    For each goal, the worst of them over a target's sector, or over a mask, is then within `SLACK` of the very worst.
    """
    with torch.no_grad():
        search = _Search(cells, sent, users, azimuths, elevations)
        search.run()
        moved, places = (x.to(azimuths.device).unflatten(0, azimuths.shape[:2]) for x in (search.moved, search.places))
    directions = []
    for axis, angles in enumerate((azimuths, elevations)):  # one on a cell's edge carries the gradient of that edge
        low, high = cells.table[..., CELL + 2 * axis, None], cells.table[..., CELL + 2 * axis + 1, None]
        share = ((places[..., axis] - low) / (high - low)).detach().nan_to_num(0, 0, 0)
        directions.append(torch.lerp(low, high, share).where(moved, angles))
    return directions[0], directions[1]


class _Search:
    """The boxes of all instances together, on the CPU: which of them are left decides each next step."""

    def __init__(self, cells: Cells, sent: Tensor, users: int, azimuths: Tensor, elevations: Tensor) -> None:
        batch, self.block, table = cells
        self.users, self.pattern = users, batch.element_pattern
        self.positions, self.signals = batch.rows.positions.cpu(), batch.aperture.signals(sent).cpu()
        self.table = table.cpu().flatten(0, 1)
        self.distances = batch.distances(self.table[:, None])
        self.instance = torch.arange(len(table), device="cpu").repeat_interleave(self.block.size)
        # The cells of one target's sector, or of a mask, have the same bounds. Only the worst of them matters.
        owners = torch.tensor(self.block.targets or [0] * self.block.size, device="cpu")
        self.region = self.instance * self.block.size + owners.repeat(len(table))

        self.places = torch.stack([azimuths, elevations], -1).cpu().flatten(0, 1)  # [B·Q,G,2]
        fields = cells.radiated(self.signals.to(sent.device), azimuths, elevations).cpu().flatten(0, 1)
        numerators, denominators = goal_terms(fields, users, self._noise_power(slice(None)))
        self.worst = (numerators / denominators).diagonal(dim1=1, dim2=2).clone()  # [B·Q,G], at the `places`
        self.moved = torch.zeros_like(self.worst, dtype=torch.bool)

    def run(self) -> None:
        points, (_, elements, polarisations, columns) = (DEGREE + 1) ** self.block.axes, self.signals.shape
        sizes = sorted([points, elements, polarisations * columns])
        at_once = max(SEARCH_ENTRIES // (sizes[1] * sizes[2]), 1)
        allowance = torch.full((len(self.signals),), SPARE_BOXES + BOXES_PER_CELL * self.block.size, device="cpu")
        waiting = [self._first_boxes()]
        while waiting:
            boxes = waiting.pop()
            if len(boxes.cell) > at_once:
                waiting.append(boxes.where(slice(at_once, None)))
                boxes = boxes.where(slice(at_once))
            allowance -= self.instance[boxes.cell].bincount(minlength=len(allowance))
            boxes = boxes.where(allowance[self.instance[boxes.cell]] >= 0)
            if len(boxes.cell):
                waiting.append(self._halved(boxes.where(self._not_cleared(boxes))))
        if (allowance < 0).any():
            warnings.warn(
                f"{self.block.name}: the worst direction is not proved for {int((allowance < 0).sum())} instances; "
                "check that the noise power is above rounding, and that target_distances keep clear of the elements",
                RuntimeWarning,
                stacklevel=2,
            )

    def _first_boxes(self) -> _Boxes:
        boxes = _Boxes(torch.arange(len(self.table), device="cpu"), self.table[:, CELL : CELL + 4])
        # A mask with no direction left has an infinite bound, and numbers that overflowed fail by themselves.
        boxes = boxes.where(self.table[:, BOUND].isfinite() & self.worst.isfinite().all(-1))
        if self.block.axes == 1 or self.pattern != "isotropic":
            return boxes
        positions = self.positions - self.positions.mean(1, keepdim=True) if self.distances is None else self.positions
        _, extents, axes = torch.linalg.svd(torch.nn.functional.pad(positions, (0, 0, 0, 1)), full_matrices=False)
        instance = self.instance[boxes.cell]
        straight = (extents[:, 1] <= STRAIGHT * extents[:, 0])[instance]
        paths = _paths_across(boxes.where(straight), axes[instance[straight], 0])
        return _joined([boxes.where(~straight), *paths])

    def _not_cleared(self, boxes: _Boxes) -> Tensor:
        """Look at each box's points, and say [n] where some goal may still be worse between them."""
        instance, axes = self.instance[boxes.cell], self.block.axes
        aperture, signals = Aperture(self.positions[instance], self.pattern), self.signals[instance]
        distances = None if self.distances is None else self.distances[boxes.cell]
        noise_power = self._noise_power(boxes.cell)
        azimuths, elevations = nodes(boxes.ends, axes)
        fields = aperture.radiated(signals, azimuths, elevations, distances)
        ratios = torch.div(*(terms := goal_terms(fields, self.users, noise_power)))
        self._offer(boxes.cell, ratios, torch.stack([azimuths, elevations], -1))

        levels = self._levels()[boxes.cell]
        if self.pattern != "isotropic" and (spread := _gain_across_edge(boxes.ends)).gt(1).any():
            # There the gain is not smooth, so the box is bounded at its lowest gain. With `spread` times that gain, a
            # floor gets no less, and the other goals, which are the positive ones, at most `spread` times as much.
            excess_db = aperture.gain_db(azimuths, elevations) - (PEAK_GAIN_DB - FRONT_TO_BACK_DB)
            amplitude = (10 ** (-excess_db / 20)).where(spread > 1, 1)
            terms = goal_terms(fields * amplitude[..., None, None], self.users, noise_power)
            levels = (levels / spread).where(levels > 0, levels)

        order = 1 if self.block.ceiling else signals.shape[2]
        numerator_scale, denominator_scale = self._full_scales(signals, noise_power)
        scale = numerator_scale + levels.abs() * denominator_scale
        error = (interpolation_error(aperture, boxes.ends, distances, order)[:, None] * scale).where(scale > 0, 0)
        excess = highest((terms[0] - levels[:, None] * terms[1]).mT, axes) + error
        return ~(excess <= 0).all(-1)

    def _offer(self, cell: Tensor, ratios: Tensor, places: Tensor) -> None:
        """Let each cell keep the worst of the `ratios` [n,S,G], which its boxes have at the `places` [n,S,2]."""
        ratios, point = ratios.max(1)
        # The directions of the quick search stay where rounding alone would move them.
        ratios = ratios.where(ratios > (self.worst + SLACK / 2 * self.worst.abs())[cell], -torch.inf)
        self.worst.scatter_reduce_(0, cell[:, None].expand_as(ratios), ratios, "amax")
        box, goal = (ratios == self.worst[cell]).nonzero().T
        self.places[cell[box], goal] = places[box, point[box, goal]]
        self.moved[cell[box], goal] = True

    def _levels(self) -> Tensor:
        """λ for each cell and goal, [B·Q,G]."""
        region = self.region[:, None].expand_as(self.worst)
        worst = torch.full_like(self.worst, -torch.inf).scatter_reduce_(0, region, self.worst, "amax")[self.region]
        sinr_cap = (math.log(2) * self.table[:, CAP, None]).expm1().clamp_max(1)
        units = torch.cat([sinr_cap.expand(-1, worst.shape[1] - 1), self.table[:, BOUND, None]], 1)
        return worst + SLACK * worst.abs().maximum(FAINT * units)

    def _full_scales(self, signals: Tensor, noise_power: Tensor | None) -> tuple[Tensor, Tensor]:
        """Bounds [n,G] on the parts of `goal_terms` that change with the direction, if all elements added in phase."""
        peak = 1.0 if self.pattern == "isotropic" else 10 ** (PEAK_GAIN_DB / 10)
        powers = peak * torch.linalg.vector_norm(signals, dim=2).sum(1).square()
        total = powers.sum(-1, keepdim=True)
        if noise_power is None:
            return total, 0 * total
        beams, noise = (powers / noise_power).tensor_split([self.users], 1)
        masking = noise.sum(-1, keepdim=True)
        if signals.shape[2] == 2:  # a determinant of order 2 also has a term for each pair of noise beams
            beams = beams * (1 + masking)
            masking = masking + (noise[:, 1:] * noise[:, :-1].cumsum(-1)).sum(-1, keepdim=True)
        return torch.cat([beams, total], 1), torch.cat([masking.expand_as(beams), 0 * total], 1)

    def _halved(self, boxes: _Boxes) -> _Boxes:
        """Each box cut along both axes; or along one, if the phases change much less along the other."""
        rates = radii(self.positions)[self.instance[boxes.cell]] + LEAST_RADIUS
        turns = (boxes.ends[:, 1::2] - boxes.ends[:, ::2]) * rates
        cuts = 2 * turns > turns.flip(1)
        for axis in range(2):
            low, high, cut = 2 * axis, 2 * axis + 1, cuts[:, axis]
            lower, upper = boxes.where(cut), boxes.where(cut)
            lower.ends[:, high] = upper.ends[:, low] = (lower.ends[:, low] + lower.ends[:, high]) / 2
            boxes, cuts = _joined([boxes.where(~cut), lower, upper]), torch.cat([cuts[~cut], cuts[cut], cuts[cut]])
        return boxes.where(cuts.any(1))  # a box with no width is a point, which has been looked at

    def _noise_power(self, cell: Tensor | slice) -> Tensor | None:
        return None if self.block.ceiling else self.table[cell, NOISE, None]


def _joined(parts: list[_Boxes]) -> _Boxes:
    return _Boxes(*(torch.cat(field) for field in zip(*parts, strict=True)))


def _paths_across(boxes: _Boxes, line: Tensor) -> list[_Boxes]:
    """Boxes with no width or no height, on which an array along the `line` [n,3] delivers all that it does on `boxes`.

    Such an array sees only line · u, so each peak is a ridge, which would take very many boxes. That product has its
    extremes on a box's sides, or in the direction of the line itself. The sides and a path through that are enough.
    """

    def flattened(axis: int, angles: Tensor) -> _Boxes:
        ends = boxes.ends.clone()
        ends[:, 2 * axis : 2 * axis + 2] = angles[:, None]
        return _Boxes(boxes.cell, ends)

    left, right, bottom, top = boxes.ends.T
    paths = [flattened(0, left), flattened(0, right), flattened(1, bottom), flattened(1, top)]
    tilt = torch.rad2deg(line[:, 2].clamp(-1, 1).asin())
    for elevation in (tilt, -tilt, 180 - tilt.abs(), tilt.abs() - 180):  # a sector may reach over a pole
        paths.append(flattened(1, elevation).where((bottom < elevation) & (elevation < top)))
    return paths


def _gain_across_edge(ends: Tensor) -> Tensor:
    """The highest gain over the lowest, [n,1], for the boxes in which the 3GPP pattern levels off; else 1."""
    centres, halves = (ends[:, 1::2] + ends[:, ::2]) / 2, (ends[:, 1::2] - ends[:, ::2]) / 2
    least, most = fall_range_db(*centres.T, *halves.T)
    crossed = (least < FRONT_TO_BACK_DB) & (most > FRONT_TO_BACK_DB)
    return (10 ** ((FRONT_TO_BACK_DB - least) / 10)).where(crossed, 1)[:, None]
