"""SDR with fixed SINR thresholds: the least leakage at which every user reaches a given SINR γ.

    minimise    max_jk  r_j W_k r_jᴴ / (r_j R r_jᴴ + σ_e²)       over W_k ⪰ 0, and R ⪰ 0 in the users' null space
    subject to  ρ_k ≥ γ, the rate floors, the power budgets, and every floor and ceiling

W_k relaxes w_k w_kᴴ. Dinkelbach's method turns the ratio into a short sequence of semidefinite programmes.
It takes users and listeners with one antenna each, and R has whatever rank the optimum gives it.
"""

from numbers import Real

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from unfolded_isac.algorithm.subspace import Scene
from unfolded_isac.baselines.common import one_blas_thread, reduce_in_double, rounded, stacked
from unfolded_isac.baselines.demands import EXCHANGES, Clearance, demanded, missed
from unfolded_isac.baselines.refusals import refuse_wider_problems
from unfolded_isac.system.batch import Batch
from unfolded_isac.system.metrics import TINY, TOLERANCE, Metrics, measure, power
from unfolded_isac.system.solution import Solution

UNSTATED = ("leakage", "fairness")  # the margins that are no constraints of its programme
MAX_UNKNOWNS = 40_000  # entries of the covariances; the solver's memory grows faster than their number
MAX_COEFFICIENTS = 20_000_000  # unknowns times rows: the programme holds several dense copies of that many
CELL_CLEARANCE = 0.01  # 0.04 dB, which is more than SLSQP's: no finish follows, and each further run is slow
RANK_ONE = 3e-3  # a second column of L this much shorter than the first is the solver's error
SAME_LEAKAGE = 1e-3  # bit/s/Hz that one noise beam may leak more than R, between the directions that it was fitted to


def sdr(batch: Batch, *, sinr_threshold_db: float = 20.0) -> Solution:
    """Beams and a noise covariance. `converged` says whether they meet the thresholds and all but `UNSTATED`.

    An instance whose thresholds are out of reach, or on which the solver fails, gets zeros.
    """
    if not (isinstance(sinr_threshold_db, Real) and -100 <= sinr_threshold_db <= 100):
        raise ValueError(f"sinr_threshold_db: must be one number between -100 and 100, got {sinr_threshold_db!r}")
    refuse_wider_problems(batch, "sdr")
    _, users, antennas = batch.channels.shape
    rows = batch.rows.layout.size
    if (count := users * min(antennas, users + rows) ** 2) > MAX_UNKNOWNS:
        raise ValueError(f"method: sdr takes at most {MAX_UNKNOWNS} unknowns, and this problem has {count}")
    if rows * count > MAX_COEFFICIENTS:
        most = f"{MAX_COEFFICIENTS // count} rows on {count} unknowns"
        raise ValueError(f"method: sdr takes at most {most}, and this problem's limits make {rows}")
    local, threshold = batch.to("cpu"), 10 ** (sinr_threshold_db / 10)
    with torch.no_grad(), one_blas_thread():
        return stacked([_solve_one(local[i : i + 1], threshold) for i in range(len(batch))], batch.channels.device)


def _solve_one(one: Batch, threshold: float) -> Solution:
    from unfolded_isac.baselines.relaxation import CLEARANCE, least_leakage, single_noise_beam  # loads CVXPY

    scene, basis = reduce_in_double(one)
    clearance = Clearance(CLEARANCE, CELL_CLEARANCE)
    demands, thresholds = demanded(scene, clearance), scene.min_sinr[0].numpy().clip(threshold)
    for _ in range(EXCHANGES):
        beams, factor = _recover(scene, least_leakage(scene, demands, thresholds))
        more = missed(one, scene, basis, torch.cat([beams, factor], 1), demands, clearance) if beams.any() else None
        if more is None:
            break
        demands = demands.joined(more)
    solution, metrics = _judged(one, basis @ beams, basis @ factor, threshold)
    lengths = factor.norm(dim=0)
    if (lengths[1:] <= RANK_ONE * lengths[0]).all():
        return solution
    # R has a higher rank. One noise beam is easier to send, so it takes R's place where it does as well.
    noise = single_noise_beam(scene, demands, beams.numpy(), factor.numpy())
    if noise is None:
        return solution
    single_factor = pad(torch.from_numpy(noise)[:, None], (0, len(noise) - 1))
    single, of_single = _judged(one, basis @ beams, basis @ single_factor, threshold)
    holds_in_cells = single.converged and of_single.leakage.max() <= metrics.leakage.max() + SAME_LEAKAGE
    return single if holds_in_cells or not scene.layout.sampled else solution


def _judged(one: Batch, beams: Tensor, factor: Tensor, threshold: float) -> tuple[Solution, Metrics]:
    """The design, `converged` if it meets the thresholds and the stated limits in all directions; and its metrics."""
    solution = rounded(one, Solution(beams, factor[..., 0], noise_factor=factor))
    metrics = measure(one, solution.beams, factor.to(one.channels))
    margins = [margin for name, margin in metrics.margins.items() if name not in UNSTATED]
    met = torch.stack([metrics.sinr.amin(-1) / threshold - 1, *margins]) >= -TOLERANCE
    return solution._replace(converged=met.all(0)), metrics


def _recover(scene: Scene, covariances: np.ndarray) -> tuple[Tensor, Tensor]:
    """Beams [M,K], and a factor of R [M,M] with its principal component first.

    w_k = W_k h_kᴴ / √(h_k W_k h_kᴴ) keeps user k's signal, and w_k w_kᴴ ⪯ W_k: only floors can suffer. Where
    one does, R takes over what the W_k lost in the users' null space.
    """
    h, blocks = scene.h[0], torch.from_numpy(covariances)
    beams = (blocks[:-1] @ h.conj()[..., None])[..., 0]
    beams = beams / (h * beams).sum(-1, keepdim=True).real.clamp_min(TINY).sqrt()
    noise, lit = blocks[-1], scene.a[0, : scene.lit]
    at_lit = power(lit @ beams.T).sum(-1) + (lit @ noise * lit.conj()).real.sum(-1)
    if (at_lit < (1 - TOLERANCE) * scene.floor[0]).any():
        noise = (blocks.sum(0) - beams.T @ beams.conj()) * scene.null * scene.null[:, None]
    values, vectors = torch.linalg.eigh(noise)
    return beams.T, (scene.null[:, None] * vectors * values.clamp_min(0).sqrt()).flip(-1)
