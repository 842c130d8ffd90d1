"""The start's combiners, for users with several antennas.

The layers give each user its MMSE combiner for the beams that they have. At a high SNR that hardly moves it, since the
other beams keep clear of just the combiner that it has. So the start chooses combiners for beams that will follow them:
it climbs the sum rate of the dual uplink, in which user k sends along u_k and the array answers with its best filter.
"""

import torch
from torch import Tensor

from unfolded_isac.algorithm.linear import solve_loaded
from unfolded_isac.system.combining import unit_length

SQUARINGS = 5  # of a Gram matrix, toward its first eigenvector: a second that is not gone by then is nearly as good
LEFT_OVER = 0.01  # of the amplitude along an earlier user's row: a user with no free direction still has a best one
CLIMBS = 4  # in each round of the start
CAUTION = 2.0  # on the harm of a climb: all users move at once, so each of two mends half of what is between them
TINY = 1e-30  # keeps divisions finite. It guards products of two gains, so it is the square of `loads.SMALL`


def first_combiners(channels: Tensor) -> Tensor:
    """Combiners [B,K,R] for `channels` [B,K,R,M] in units of the noise at full power.

    Each user in turn takes the strongest direction that those before it have left. So the streams of a user who is
    listed several times get its singular vectors.
    """
    users, left, combiners = channels.shape[1], channels, []
    for _ in range(users):
        own, left = left[:, 0], left[:, 1:]
        combiner = _strongest(own @ own.mH)
        row = combiner.conj()[:, None] @ own
        gain = torch.view_as_real(row).square().sum((1, 2, 3))[:, None, None, None]
        left = left - (1 - LEFT_OVER) / (gain + TINY) * (left @ row.mH[:, None]) * row[:, None]
        combiners.append(combiner)
    return torch.stack(combiners, 1)


def climbed(combiners: Tensor, gram: Tensor, powers: Tensor, weights: Tensor) -> Tensor:
    """Better `combiners` [B,K,R] for the uplink's weighted sum rate, at `powers` and `weights` [B,K].

    `gram` [B,K·R,K·R] is H C⁻¹ Hᴴ, where C holds the prices of power and of the limits. With
    T = (Uᴴ gram U + diag(1 / powers))⁻¹, user k's rate is ln(powers_k / T_kk). For users who do not disturb each
    other a climb is the power method. It is shortened in the directions in which u_k would harm the others.
    """
    users, antennas = combiners.shape[1:]
    amplitudes = powers.sqrt().repeat_interleave(antennas, 1)
    gram = (gram * amplitudes[:, None] * amplitudes[..., None]).reshape(-1, users, antennas, users, antennas)
    eye = torch.eye(users, dtype=gram.dtype, device=gram.device).expand(len(gram), -1, -1)
    for _ in range(CLIMBS):
        heard = (gram * combiners[:, None, None]).sum(-1)  # [B,K,R,K]: at user k's antennas, from each user's row
        errors = solve_loaded((combiners.conj()[..., None] * heard).sum(2), torch.ones_like(weights), eye)  # T
        own_error = errors.diagonal(dim1=-2, dim2=-1).real + TINY
        filtered, prices = heard @ errors[:, None], weights / own_error
        slope = (filtered * (prices[..., None] * errors).mT[:, :, None]).sum(-1)
        along = (combiners.conj() * slope).sum(-1, keepdim=True)
        # What the other users' filters would pick up from user k's antennas, if they took no account of that user.
        own = filtered.diagonal(dim1=1, dim2=3).mT
        picked_up = filtered - own[..., None] * (errors / own_error[..., None])[:, :, None]
        harm = (picked_up * (own_error[..., None] * prices[:, None])[:, :, None]) @ picked_up.mH
        step = solve_loaded(
            CAUTION * harm.flatten(0, 1),
            along.abs().flatten(0, 1) + TINY,
            (slope - along * combiners).flatten(0, 1)[..., None],
        )
        combiners = unit_length(combiners + step.view_as(combiners))
    return combiners


def _strongest(gram: Tensor) -> Tensor:
    """Nearly the first eigenvector [B,R] of `gram` [B,R,R]. Unlike an eigensolver's, its gradient is always finite."""
    for _ in range(SQUARINGS):
        gram = gram / (gram.diagonal(dim1=-2, dim2=-1).real.sum(-1)[:, None, None] + TINY)
        gram = gram @ gram
    longest = gram.diagonal(dim1=-2, dim2=-1).real.argmax(-1)
    return unit_length(gram.take_along_dim(longest[:, None, None], -1).squeeze(-1))
