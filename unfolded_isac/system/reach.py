"""Upper bounds on the power that any design can put on each target. A bound below η proves the instance impossible.

Every limit is first loosened by the tolerance of `feasible`, so the bounds hold for all that would be called feasible.
They rest on the triangle inequality: for any coefficients c, write a target's row as a = Σ c_s e_s + r. If the
amplitude along each e_s is limited to 1 and the transmit power to P, that along a is at most Σ |c_s| + ‖r‖ √P.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_isac.system.batch import Batch
from unfolded_isac.system.metrics import NULL_SPACE_LIMIT, TINY, TOLERANCE, power
from unfolded_isac.system.steering import target_rows

LOOSE = 1 + TOLERANCE
NEEDED = 1 - TOLERANCE  # of η, at each target
REWEIGHTINGS = 12  # of the search for good coefficients; any number gives a true bound


class Reach(NamedTuple):
    """The most power at each target as a share of its η, [B,J], under the power and leakage limits and those named."""

    power: Tensor  # no others
    own_edges: Tensor  # the target's own beamwidth
    all_edges: Tensor  # every target's beamwidth
    null_space: Tensor  # H n = 0
    everything: Tensor  # H n = 0 and every beamwidth


def reach(batch: Batch) -> Reach:
    """The bounds for each instance."""
    at_targets, at_edges = _directions(batch)
    allowance = _noise_allowance(batch) * has_null_space(batch)[:, None]
    users = _unit_rows(batch) / (LOOSE * NULL_SPACE_LIMIT * allowance[..., None]).clamp_min(1e-100).sqrt()
    noise_alone = _most_power(at_targets, users[:, None], allowance)
    noise_within_edges = _most_power(at_targets, torch.cat([users, at_edges], 1)[:, None], allowance)
    return Reach(
        power=_within(batch, at_targets, at_edges[:, None, :0]),
        own_edges=within_own_edges(batch),
        all_edges=_within(batch, at_targets, at_edges[:, None]),
        null_space=_with_leakage(batch, noise_alone),
        everything=_with_leakage(batch, noise_within_edges),
    )


def within_own_edges(batch: Batch) -> Tensor:
    """`Reach.own_edges` alone."""
    at_targets, at_edges = _directions(batch)
    pairs = at_edges.unflatten(1, (2, at_targets.shape[1])).transpose(1, 2)
    return _within(batch, at_targets, pairs)


def overcommitted(batch: Batch) -> Tensor:
    """Whether the users' fixed powers alone exceed the total, [B]."""
    return (batch.user_power_mw.sum(-1) > LOOSE * batch.total_power_mw[:, 0]) & (not batch.pooled)


def has_null_space(batch: Batch) -> Tensor:
    """Whether any n ≠ 0 might pass the null-space test, [B]."""
    _, users, antennas = batch.channels.shape
    if users < antennas:
        return torch.ones(len(batch), dtype=torch.bool, device=batch.channels.device)
    return torch.linalg.svdvals(_unit_rows(batch))[:, -1].square() <= users * LOOSE * NULL_SPACE_LIMIT


def _directions(batch: Batch) -> tuple[Tensor, Tensor]:
    """The targets' rows, where sensing needs a power of 1, and the edges', where 1 is the limit."""
    rows, targets = target_rows(batch), batch.target_angles_deg.shape[1]
    return rows[:, :targets], rows[:, targets:] * math.sqrt(2 / LOOSE)


def _unit_rows(batch: Batch) -> Tensor:
    channels = batch.channels.detach().to(torch.complex128)
    return channels / power(channels).sum(-1, keepdim=True).clamp_min(TINY).sqrt()


def _noise_allowance(batch: Batch) -> Tensor:
    """The most that ‖n‖² can be, [B,1]."""
    reserved = 0 if batch.pooled else batch.user_power_mw.sum(-1, keepdim=True)
    return (LOOSE * batch.total_power_mw - reserved).clamp_min(0)


def _within(batch: Batch, rows: Tensor, limited: Tensor) -> Tensor:
    """The lower of two bounds: on the whole signal at once, and on the noise beam with what the beams may leak."""
    noise = _most_power(rows, limited, _noise_allowance(batch))
    return _most_power(rows, limited, LOOSE**2 * batch.total_power_mw).minimum(_with_leakage(batch, noise))


def _with_leakage(batch: Batch, noise: Tensor) -> Tensor:
    """The noise beam's power at the targets, plus what the leakage cap then lets the K beams add."""
    cap = (LOOSE * math.log(2) * batch.max_leakage_bits).expm1()
    return noise + batch.channels.shape[1] * cap * (noise + batch.target_noise_power_mw / batch.min_sensing_power_mw)


def _most_power(rows: Tensor, limited: Tensor, budget: Tensor) -> Tensor:
    """(Σ |c_s| + ‖r‖ √P)² for `rows` [B,J,N], the e_s in `limited` [B,J or 1,S,N] and P in `budget` [B,1].

    Reweighted least squares finds the c that make it small.
    """
    best = power(rows).sum(-1) * budget
    if not limited.numel():
        return best
    gram, overlap = limited @ limited.mH, torch.einsum("bjn,bjsn->bjs", rows, limited.conj())
    ridge = 1 / budget.clamp_min(1e-100)[..., None].expand_as(overlap)
    floor = 1e-13 * gram.diagonal(dim1=-2, dim2=-1).real
    for _ in range(REWEIGHTINGS):
        c = (
            torch.linalg.solve_ex(gram + torch.diag_embed(ridge + floor), overlap.conj()[..., None])
            .result[..., 0]
            .conj()
        )
        sizes, rest = c.abs(), (power(rows - torch.einsum("bjs,bjsn->bjn", c, limited)).sum(-1) * budget).sqrt()
        best = best.fmin((sizes.sum(-1) + rest).square())
        ridge = (rest / budget.clamp_min(1e-100))[..., None] / sizes.clamp_min(1e-30) + 1e-100
    return best
