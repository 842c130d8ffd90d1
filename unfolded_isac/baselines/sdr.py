"""SDR with fixed SINR thresholds: the least leakage at which every user reaches a given SINR γ.

    minimise    max_jk  a_jᴴ W_k a_j / (a_jᴴ R a_j + σ_e²)       over W_k ⪰ 0, and R ⪰ 0 in the users' null space
    subject to  ρ_k ≥ γ, and the power, sensing and beamwidth limits

W_k relaxes w_k w_kᴴ. Dinkelbach's method turns the ratio into a short sequence of semidefinite programmes.
"""

from numbers import Real

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from unfolded_isac.algorithm.subspace import Scene
from unfolded_isac.baselines.common import one_blas_thread, reduce_in_double, rounded, stacked
from unfolded_isac.system.batch import Batch
from unfolded_isac.system.metrics import TINY, TOLERANCE, measure
from unfolded_isac.system.solution import Solution

LIMITS = ("user_power", "total_power", "sensing", "beamwidth", "null_space")  # the constraints that it is given
MAX_UNKNOWNS = 40_000  # entries of the covariances; the solver's memory grows faster than their number
RANK_ONE = 3e-3  # a second column of L this much shorter than the first is the solver's error


def sdr(batch: Batch, *, sinr_threshold_db: float = 20.0) -> Solution:
    """Beams and a noise covariance. `converged` says whether they meet the thresholds and `LIMITS`.

    An instance whose thresholds are out of reach, or on which the solver fails, gets zeros.
    """
    if not (isinstance(sinr_threshold_db, Real) and -100 <= sinr_threshold_db <= 100):
        raise ValueError(f"sinr_threshold_db: must be one number between -100 and 100, got {sinr_threshold_db!r}")
    _, users, antennas = batch.channels.shape
    if (count := users * min(antennas, users + 3 * batch.target_angles_deg.shape[1]) ** 2) > MAX_UNKNOWNS:
        raise ValueError(f"method: sdr takes at most {MAX_UNKNOWNS} unknowns, and this problem has {count}")
    local, threshold = batch.to("cpu"), 10 ** (sinr_threshold_db / 10)
    with torch.no_grad(), one_blas_thread():
        return stacked([_solve_one(local[i : i + 1], threshold) for i in range(len(batch))], batch.channels.device)


def _solve_one(one: Batch, threshold: float) -> Solution:
    from unfolded_isac.baselines.relaxation import least_leakage, single_noise_beam  # loads CVXPY

    scene, basis = reduce_in_double(one)
    beams, factor = _recover(scene, least_leakage(scene, threshold))
    lengths = factor.norm(dim=0)
    if (lengths[1:] > RANK_ONE * lengths[0]).any():
        noise = single_noise_beam(scene, beams.numpy(), factor.numpy())
        if noise is not None:
            factor = pad(torch.from_numpy(noise)[:, None], (0, len(noise) - 1))
    beams, factor = basis @ beams, basis @ factor
    solution = rounded(one, Solution(beams, factor[..., 0], noise_factor=factor))
    metrics = measure(one, solution.beams, factor.to(one.channels))
    margins = torch.stack([metrics.sinr.amin(-1) / threshold - 1, *(metrics.margins[name] for name in LIMITS)])
    return solution._replace(converged=(margins >= -TOLERANCE).all(0))


def _recover(scene: Scene, covariances: np.ndarray) -> tuple[Tensor, Tensor]:
    """Beams [M,K], and a factor of R [M,M] with its principal component first.

    w_k = W_k h_kᴴ / √(h_k W_k h_kᴴ) keeps user k's signal, and w_k w_kᴴ ⪯ W_k: only sensing can suffer.
    """
    h, blocks = scene.h[0], torch.from_numpy(covariances)
    beams = (blocks[:-1] @ h.conj()[..., None])[..., 0]
    beams = beams / (h * beams).sum(-1, keepdim=True).real.clamp_min(TINY).sqrt()
    values, vectors = torch.linalg.eigh(blocks[-1])
    return beams.T, (scene.null[:, None] * vectors * values.clamp_min(0).sqrt()).flip(-1)
