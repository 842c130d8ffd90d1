"""The convex programmes behind `sdr`, in CVXPY, for one instance in double precision."""

import math
import warnings

import numpy as np

from unfolded_isac.algorithm.subspace import Scene

try:
    import cvxpy as cp
except ImportError as error:
    raise ImportError("method: sdr needs CVXPY; install the extra, unfolded-isac[sdr]") from error

ROUNDS = 8
SETTLED = 1e-3  # the fall in the eavesdroppers' SINR, over 1 + that SINR, at which the rounds stop
POWER_PRICE = 1e-4  # breaks ties toward the least power, where leakage alone would leave the design open
CLEARANCE = 2e-5  # the share of each limit left for the solver's error


def least_leakage(scene: Scene, threshold: float) -> np.ndarray:
    """The K beam covariances and R, [K+1,M,M]; zeros if there are none."""
    users, targets = scene.users, scene.targets
    h, a, budget, noise = (field[0].numpy() for field in (scene.h, scene.a, scene.budget, scene.target_noise))
    best = np.zeros((users + 1, h.shape[1], h.shape[1]), complex)
    needed = threshold / np.maximum((abs(h) ** 2).sum(1), 1e-200)  # each user's power, were it alone
    if (needed > budget[:-1]).any() or needed.sum() > 1:
        return best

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


def single_noise_beam(scene: Scene, beams: np.ndarray, factor: np.ndarray) -> np.ndarray | None:
    """One beam n that fits the limits beside `beams`, and masks each target as well as the covariance L Lᴴ does."""
    users, targets = scene.users, scene.targets
    a = scene.a[0].numpy()
    room = max(1 - np.linalg.norm(beams) ** 2 if scene.pooled else scene.budget[0, -1].item(), 0)
    edge_room = (EDGE_LIMIT - np.linalg.norm(a[targets:] @ beams, axis=1) ** 2).clip(0)
    fields = a[:targets] @ factor
    noise = cp.Variable(len(factor) - users, complex=True)
    toward = a[:, users:] @ noise
    aligned = cp.real(cp.multiply(np.exp(-1j * np.angle(fields.sum(1))), toward[:targets]))
    constraints = [
        aligned >= np.linalg.norm(fields, axis=1),
        cp.abs(toward[targets:]) <= np.sqrt(edge_room),
        cp.norm(noise) <= np.sqrt(room),
    ]
    if not _solved(cp.Problem(cp.Minimize(cp.norm(noise)), constraints)):
        return None
    return np.r_[np.zeros(users), noise.value]


class _Covariance:
    """A complex covariance on the columns of `span`, as a real semidefinite variable scaled to be of order 1.

    `powers` are its powers at the users and toward the 3J directions, then its trace. `scale` is a guess at the trace.
    """

    def __init__(
        self, h: np.ndarray, a: np.ndarray, span: np.ndarray, scale: float, user: int = 0, threshold: float = 1.0
    ) -> None:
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


def _solved(programme: cp.Problem) -> bool:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # an inaccurate solution is judged by its margins, like any other
        try:
            programme.solve(solver=cp.CLARABEL, max_threads=1)
        except cp.SolverError:
            return False
    return programme.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE) and math.isfinite(programme.value)
