"""The convex programmes behind `sdr`, in CVXPY, for one instance in double precision."""

import math
import warnings

import numpy as np

from unfolded_isac.algorithm.subspace import Scene
from unfolded_isac.baselines.demands import Demands

try:
    import cvxpy as cp
except ImportError as error:
    raise ImportError("method: sdr needs CVXPY; install the extra, unfolded-isac[sdr]") from error

ROUNDS = 8
SETTLED = 1e-3  # the fall in the eavesdroppers' SINR, over 1 + that SINR, at which the rounds stop
POWER_PRICE = 1e-4  # breaks ties toward the least power, where leakage alone would leave the design open
CLEARANCE = 2e-5  # the share of each limit left for the solver's error


def least_leakage(scene: Scene, demands: Demands, thresholds: np.ndarray) -> np.ndarray:
    """The K beam covariances and R, [K+1,M,M]; zeros if there are none."""
    users, summed, listeners = scene.users, demands.summed[:, 0], demands.heard[:, 0]  # each group is one row
    h, a, budget, error, share = (x[0].numpy() for x in (scene.h, scene.a, scene.budget, scene.error, scene.share))
    best = np.zeros((users + 1, h.shape[1], h.shape[1]), complex)
    needed = thresholds / np.maximum((abs(h) ** 2).sum(1), 1e-200)  # each user's power, were it alone
    if (needed > budget[:-1]).any() or needed.sum() > 1:
        return best

    scales, axes = np.r_[needed, max(budget[-1] / 10, 1e-12)], np.eye(h.shape[1])
    typical = np.vstack([h, a * share[:, None] ** 0.5])
    sizes = np.where(np.eye(users, len(typical)), thresholds[:, None], 1)
    blocks = [_Covariance(typical / np.sqrt(size)[:, None], axes, scales[k]) for k, size in enumerate(sizes)]
    if scene.lit and budget[-1] > 0 and h.shape[1] > users:
        blocks.append(_Covariance(typical, axes[:, users:], scales[-1]))
    spent = cp.hstack([cp.sum(block.along(axes)) for block in blocks])
    received, own = cp.vstack([block.along(h) for block in blocks]), np.eye(len(blocks), users)
    signed = own / (thresholds * (1 + CLEARANCE)) - (1 - own)
    constraints = [
        cp.sum(cp.multiply(signed, received), axis=0) >= 1 + error * cp.sum(spent),
        cp.sum(spent) <= 1 if scene.pooled else spent / budget[: len(blocks)] <= 1,
    ]
    if len(summed):
        constraints.append(cp.multiply(demands.sides, sum(block.along(summed) for block in blocks) - 1) >= 0)
    cost = POWER_PRICE * cp.sum(spent / scales[: len(blocks)]) / users
    order = demands.beams.argsort(kind="stable")
    if len(order):
        heard = cp.hstack([blocks[k].along(listeners[demands.beams == k]) for k in range(users)])
        masking = cp.Constant(demands.noise[order]) + sum(block.along(listeners[order]) for block in blocks[users:])

    ratio, scale, previous = 0.0, 1 + demands.noise[order], math.inf
    for _ in range(ROUNDS):
        leakage = cp.max((heard - ratio * masking) / scale) if len(order) else 0
        if not _solved(cp.Problem(cp.Minimize(leakage + cost), constraints)):
            break
        best[: len(blocks)] = [block.value() for block in blocks]
        if not len(order):
            break
        ratio, scale = max((heard.value / masking.value).max(), 0), masking.value
        if min(ratio, previous - ratio) < SETTLED * (1 + ratio):
            break
        previous = ratio
    return best


def single_noise_beam(scene: Scene, demands: Demands, beams: np.ndarray, factor: np.ndarray) -> np.ndarray | None:
    """One beam n that fits the limits beside `beams`, and lights each lit row as well as the covariance L Lᴴ does."""
    users, ceilings = scene.users, demands.summed[demands.sides < 0, 0]
    room = max(1 - np.linalg.norm(beams) ** 2 if scene.pooled else scene.budget[0, -1].item(), 0)
    if scene.error.any():  # the users hear its power
        room = min(room, np.linalg.norm(factor) ** 2)
    lit = np.unique(np.vstack([demands.summed[demands.sides > 0, 0], demands.heard[:, 0]]), axis=0)
    fields, noise = lit @ factor, cp.Variable(len(factor) - users, complex=True)
    aligned = cp.real(cp.multiply(np.exp(-1j * np.angle(fields.sum(1))), lit[:, users:] @ noise))
    constraints = [aligned >= np.linalg.norm(fields, axis=1), cp.norm(noise) <= np.sqrt(room)]
    if len(ceilings):
        left = (1 + CLEARANCE - np.linalg.norm(ceilings @ beams, axis=1) ** 2).clip(0)
        constraints.append(cp.abs(ceilings[:, users:] @ noise) <= np.sqrt(left))
    if not _solved(cp.Problem(cp.Minimize(cp.norm(noise)), constraints)):
        return None
    return np.r_[np.zeros(users), noise.value]


class _Covariance:
    """A complex covariance on the columns of `span`, as a real semidefinite variable scaled to be of order 1.

    Its powers along the `typical` rows should be about 1, and `trace` is a guess at its trace.
    """

    def __init__(self, typical: np.ndarray, span: np.ndarray, trace: float) -> None:
        rows = np.vstack([typical, np.eye(len(span)) / np.sqrt(trace)])
        self.frame = span @ np.linalg.inv(np.linalg.qr(rows @ span, mode="r"))
        self.variable = cp.Variable((2 * span.shape[1],) * 2, PSD=True)

    def along(self, rows: np.ndarray) -> cp.Expression:
        """Its power along each row."""
        rows = rows @ self.frame
        halves = np.stack([np.c_[rows.real, -rows.imag], np.c_[rows.imag, rows.real]])
        return np.einsum("sri,srj->rij", halves, halves).reshape(len(rows), -1) @ cp.vec(self.variable, order="F")

    def value(self) -> np.ndarray:
        frame = np.c_[self.frame, 1j * self.frame]
        return frame @ self.variable.value @ frame.conj().T


def _solved(programme: cp.Problem) -> bool:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # an inaccurate solution is judged by its margins, like any other
        try:
            programme.solve(solver=cp.CLARABEL, max_threads=1)
        except cp.SolverError:
            return False
    return programme.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE) and math.isfinite(programme.value)
