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

ROUNDS = 8  # the most of Dinkelbach's rounds, which converge superlinearly
SETTLED = 1e-3  # the fall in the eavesdroppers' SINR, over 1 + that SINR, at which the rounds stop
POWER_PRICE = 1e-4  # breaks ties toward the least power, where leakage alone would leave the design open
CLEARANCE = 2e-5  # the share of each limit left for the solver's error


def least_leakage(scene: Scene, demands: Demands, thresholds: np.ndarray) -> np.ndarray:
    """The K beam covariances and R, [K+1,M,M], for SINR `thresholds` [K]; zeros if they are out of reach."""
    users, budget, size = scene.users, scene.budget[0].numpy(), scene.h.shape[-1]
    best = np.zeros((users + 1, size, size), complex)
    needed = thresholds / np.maximum(scene.h_power[0].numpy(), 1e-200)  # each user's power, were it alone
    if (needed > budget[:-1]).any() or needed.sum() > 1:
        return best

    traces = np.r_[needed, max(budget[-1] / 10, 1e-12)]  # a guess at the power of each beam, and of the noise
    blocks = _covariances(scene, thresholds, traces)
    spent = cp.hstack([cp.sum(block.along(np.eye(size))) for block in blocks])
    constraints = _constraints(scene, demands, thresholds, blocks, spent)
    cost = POWER_PRICE * cp.sum(spent / traces[: len(blocks)]) / users

    by_beam, listeners = demands.beams.argsort(kind="stable"), demands.heard[:, 0]  # each group is one row
    anyone_listens, own_noise = len(listeners) > 0, demands.noise[by_beam]
    if anyone_listens:
        heard = cp.hstack([blocks[k].along(listeners[demands.beams == k]) for k in range(users)])
        masking = cp.Constant(own_noise) + sum(block.along(listeners[by_beam]) for block in blocks[users:])

    # Each round minimises the largest excess of what is heard over `ratio` times its masking, and then lowers `ratio`.
    ratio, scale, previous = 0.0, 1 + own_noise, math.inf
    for _ in range(ROUNDS):
        excess = cp.max((heard - ratio * masking) / scale) if anyone_listens else 0
        if not _solved(cp.Problem(cp.Minimize(excess + cost), constraints)):
            break
        best[: len(blocks)] = [block.value() for block in blocks]
        if not anyone_listens:
            break
        ratio, scale = max((heard.value / masking.value).max(), 0), masking.value
        if min(ratio, previous - ratio) < SETTLED * (1 + ratio):
            break
        previous = ratio
    return best


def _covariances(scene: Scene, thresholds: np.ndarray, traces: np.ndarray) -> list["_Covariance"]:
    """The variables: each beam's covariance, and then R if noise has a use, a budget and a null space to go in."""
    users, axes = scene.users, np.eye(scene.h.shape[-1])
    h, a, budget, share = (field[0].numpy() for field in (scene.h, scene.a, scene.budget, scene.share))
    rows = np.vstack([h, a * share[:, None] ** 0.5])
    powers = np.where(np.eye(users, len(rows)), thresholds[:, None], 1)  # that each beam will have along the rows
    blocks = [_Covariance(rows / np.sqrt(powers[k])[:, None], axes, traces[k]) for k in range(users)]
    if scene.lit and budget[-1] > 0 and len(axes) > users:
        blocks.append(_Covariance(rows, axes[:, users:], traces[-1]))
    return blocks


def _constraints(
    scene: Scene, demands: Demands, thresholds: np.ndarray, blocks: list["_Covariance"], spent: cp.Expression
) -> list[cp.Constraint]:
    """The SINR thresholds, the budgets, and the floors and ceilings. `spent` holds the trace of each block."""
    h, budget, error = (field[0].numpy() for field in (scene.h, scene.budget, scene.error))
    received, own = cp.vstack([block.along(h) for block in blocks]), np.eye(len(blocks), scene.users)
    signs = own / (thresholds * (1 + CLEARANCE)) - (1 - own)  # ρ ≥ γ is signal / γ − interference ≥ noise
    constraints = [
        cp.sum(cp.multiply(signs, received), axis=0) >= 1 + error * cp.sum(spent),
        cp.sum(spent) <= 1 if scene.pooled else spent / budget[: len(blocks)] <= 1,
    ]
    if len(demands.sides):
        powers = sum(block.along(demands.summed[:, 0]) for block in blocks)
        constraints.append(cp.multiply(demands.sides, powers - 1) >= 0)
    return constraints


def single_noise_beam(scene: Scene, demands: Demands, beams: np.ndarray, factor: np.ndarray) -> np.ndarray | None:
    """One beam n that fits the limits beside `beams`, and lights each lit row as well as the covariance L Lᴴ does."""
    users, ceilings = scene.users, demands.summed[demands.sides < 0, 0]
    room = max(1 - np.linalg.norm(beams) ** 2 if scene.pooled else scene.budget[0, -1].item(), 0)
    if scene.error.any():  # with channel error, more power in the noise would lower the users' SINRs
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
