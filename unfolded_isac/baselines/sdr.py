"""SDR with fixed SINR thresholds: the least leakage at which every user reaches a given SINR γ.

    minimise    max_jk  a_jᴴ W_k a_j / (a_jᴴ R a_j + σ_e²)       over W_k ⪰ 0, and R ⪰ 0 in the users' null space
    subject to  ρ_k ≥ γ, and the power, sensing and beamwidth limits

W_k relaxes w_k w_kᴴ. Dinkelbach's method turns the ratio into a short sequence of semidefinite programmes.
"""

import math
import warnings
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfolded_isac.algorithm.subspace import EDGE_LIMIT, Scene
from unfolded_isac.baselines.common import one_blas_thread, reduce_in_double, rounded, stacked
from unfolded_isac.system.batch import Batch
from unfolded_isac.system.metrics import TINY, TOLERANCE, measure
from unfolded_isac.system.solution import Solution

LIMITS = ("user_power", "total_power", "sensing", "beamwidth", "null_space")  # the constraints that it is given
MAX_UNKNOWNS = 40_000  # entries of the covariances; the solver's memory grows faster than their number
ROUNDS = 8
SETTLED = 1e-3  # the fall in the eavesdroppers' SINR, over 1 + that SINR, at which the rounds stop
POWER_PRICE = 1e-4  # breaks ties toward the least power, where leakage alone would leave the design open
CLEARANCE = 2e-5  # the share of each limit left for the solver's error


def sdr(batch: Batch, *, sinr_threshold_db: float = 20.0) -> Solution:
    """Beams and a noise covariance. `converged` says whether they meet the thresholds and `LIMITS`.

    An instance whose thresholds are out of reach, or on which the solver fails, gets zeros.
    """
    if not (isinstance(sinr_threshold_db, Real) and -100 <= sinr_threshold_db <= 100):
        raise ValueError(f"sinr_threshold_db: must be one number between -100 and 100, got {sinr_threshold_db!r}")
    _, users, antennas = batch.channels.shape
    if (count := users * min(antennas, users + 3 * batch.target_angles_deg.shape[1]) ** 2) > MAX_UNKNOWNS:
        raise ValueError(f"method: sdr takes at most {MAX_UNKNOWNS} unknowns, and this problem has {count}")
    _cvxpy()
    local, threshold = batch.to("cpu"), 10 ** (sinr_threshold_db / 10)
    with torch.no_grad(), one_blas_thread():
        return stacked([_solve_one(local[i : i + 1], threshold) for i in range(len(batch))], batch.channels.device)


def _solve_one(one: Batch, threshold: float) -> Solution:
    scene, basis = reduce_in_double(one)
    covariances = _least_leakage(scene, threshold)
    beams, factor = (basis @ part for part in _recover(scene, covariances))
    solution = rounded(one, Solution(beams, factor[..., 0], noise_factor=factor))
    metrics = measure(one, solution.beams, factor.to(one.channels))
    margins = torch.stack([metrics.sinr.amin(-1) / threshold - 1, *(metrics.margins[name] for name in LIMITS)])
    return solution._replace(converged=(margins >= -TOLERANCE).all(0))


def _recover(scene: Scene, covariances: np.ndarray) -> tuple[Tensor, Tensor]:
    """Beams [1,M,K], and a factor of R [1,M,M] with its principal component first.

    w_k = W_k h_kᴴ / √(h_k W_k h_kᴴ) keeps user k's signal, and w_k w_kᴴ ⪯ W_k: only sensing can suffer.
    """
    h, blocks = scene.h[0], torch.from_numpy(covariances)
    beams = (blocks[:-1] @ h.conj()[..., None])[..., 0]
    beams = beams / (h * beams).sum(-1, keepdim=True).real.clamp_min(TINY).sqrt()
    values, vectors = torch.linalg.eigh(blocks[-1])
    return beams.T[None], (scene.null[:, None] * vectors * values.clamp_min(0).sqrt()).flip(-1)[None]


def _least_leakage(scene: Scene, threshold: float) -> np.ndarray:
    """The K beam covariances and R, [K+1,M,M]; zeros if there are none."""
    users, targets = scene.users, scene.targets
    h, a, budget, noise = (field[0].numpy() for field in (scene.h, scene.a, scene.budget, scene.target_noise))
    best = np.zeros((users + 1, h.shape[1], h.shape[1]), complex)
    needed = threshold / np.maximum((abs(h) ** 2).sum(1), 1e-200)  # each user's power, were it alone
    if (needed > budget[:-1]).any() or needed.sum() > 1:
        return best

    cp = _cvxpy()
    scales = np.r_[needed, max(budget[-1] / 10, 1e-12)]
    blocks = [_Covariance(h, a, np.eye(h.shape[1]), scale, k, threshold) for k, scale in enumerate(needed)]
    if targets and budget[-1] > 0 and h.shape[1] > users:
        blocks.append(_Covariance(h, a, np.eye(h.shape[1])[:, users:], scales[-1]))
    table = cp.vstack([block.powers for block in blocks])  # [columns, users + directions + 1]
    spent, toward = table[:, -1], cp.sum(table[:, users:-1], axis=0) if targets else None
    own = np.eye(len(blocks), users)
    constraints = [
        cp.sum(cp.multiply(own / (threshold * (1 + CLEARANCE)) - (1 - own), table[:, :users]), axis=0) >= 1,
        cp.sum(spent) <= 1 if scene.pooled else spent / budget[: len(blocks)] <= 1,
    ]
    cost = POWER_PRICE * cp.sum(spent / scales[: len(blocks)]) / users
    if toward is not None:
        constraints += [toward[:targets] >= 1 + CLEARANCE, toward[targets:] <= EDGE_LIMIT * (1 - CLEARANCE)]
        heard = cp.max(table[:users, users : users + targets], axis=0)
        masking = cp.Constant(noise) + (table[users, users : users + targets] if len(blocks) > users else 0)

    ratio, scale, previous = 0.0, 1 + noise, math.inf
    for _ in range(ROUNDS):
        leakage = cp.max((heard - ratio * masking) / scale) if targets else 0
        if not _solved(cp.Problem(cp.Minimize(leakage + cost), constraints)):
            break
        best[: len(blocks)] = [block.value() for block in blocks]
        if not targets:
            break
        ratio, scale = max((heard.value / masking.value).max(), 0), masking.value
        if min(ratio, previous - ratio) < SETTLED * (1 + ratio):
            break
        previous = ratio
    return best


class _Covariance:
    """A complex covariance on the columns of `span`, as a real semidefinite variable scaled to be of order 1.

    `powers` are its powers at the users and toward the 3J directions, then its trace. `scale` is a guess at the trace.
    """

    def __init__(
        self, h: np.ndarray, a: np.ndarray, span: np.ndarray, scale: float, user: int = 0, threshold: float = 1.0
    ) -> None:
        cp = _cvxpy()
        rows = np.vstack([h, a, np.eye(len(span))])
        sizes = np.r_[np.ones(len(h) + len(a)), np.full(len(span), scale)]
        sizes[user] = threshold
        self.frame = span @ np.linalg.inv(np.linalg.qr(rows @ span / np.sqrt(sizes)[:, None], mode="r"))
        rows = rows @ self.frame
        halves = np.stack([np.c_[rows.real, -rows.imag], np.c_[rows.imag, rows.real]])
        forms = np.einsum("sri,srj->rij", halves, halves).reshape(len(rows), -1)
        forms = np.vstack([forms[: -len(span)], forms[-len(span) :].sum(0)])
        self.variable = cp.Variable((2 * span.shape[1],) * 2, PSD=True)
        self.powers = forms @ cp.vec(self.variable, order="F")

    def value(self) -> np.ndarray:
        frame = np.c_[self.frame, 1j * self.frame]
        return frame @ self.variable.value @ frame.conj().T


def _solved(programme: Any) -> bool:
    cp = _cvxpy()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # an inaccurate solution is judged by its margins, like any other
        try:
            programme.solve(solver=cp.CLARABEL, max_threads=1)
        except cp.SolverError:
            return False
    return programme.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE) and math.isfinite(programme.value)


def _cvxpy() -> Any:
    try:
        import cvxpy
    except ImportError as error:
        raise ImportError("method: sdr needs CVXPY; install the extra, unfolded-isac[sdr]") from error
    return cvxpy
