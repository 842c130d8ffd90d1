"""One instance as a smooth nonlinear programme in real variables, with analytic gradients.

Every rate and limit depends on the design only through a table of powers: that of each column of [W, n] at each user,
target, edge and coordinate. So each function here is differentiated with respect to the table, and one chain rule takes
them all to the variables. Those are the columns, each in a metric of its own that evens out the curvature, and one
bound t_k per user on what any target overhears, which takes the place of the max over targets.
"""

import numpy as np

from unfolded_isac.algorithm.subspace import Scene

SMOOTHING = 1e-6  # keeps the slope of an amplitude finite at zero power
MINOR_PRICE = 0.3  # a typical multiplier of the limits, where a user's noise power costs 1; it sets only the metric


class Programme:
    """Minimise `values(x)[0]` subject to `values(x)[1:] ≥ 0` and `bounds`.

    Args:
        scene: One instance, in double precision.
        start: [M,K+1], the design whose neighbourhood sets the variables' scale.
        clearance: The share of the sensing, edge and leakage limits to leave unused.
    """

    def __init__(self, scene: Scene, start: np.ndarray, clearance: float = 0.0) -> None:
        users, targets, size = scene.users, scene.targets, len(start)
        self.users, self.targets = users, targets
        self.weights = users * scene.weights[0].numpy()
        self.min_fairness = scene.min_fairness.item()
        self.target_noise = scene.target_noise[0].numpy()
        self.caps = np.log1p(scene.leakage_cap[0].numpy()) * (1 - clearance)  # in nats
        self.own = np.eye(users + 1, users, dtype=bool)

        budget = scene.budget[0].numpy()
        self.free = (budget[:, None] > 0) & np.vstack([np.ones((users, size), bool), scene.null.numpy() > 0])
        rows = np.vstack([scene.h[0].numpy(), scene.a[0].numpy(), np.eye(size)])
        self.loads = self._loads(budget, scene.pooled, len(rows), clearance)
        self.sides = np.where(np.arange(len(self.loads)) < targets, 1.0, -1.0)  # sensing is a floor, the rest ceilings

        sinr, _ = self._sinr(abs(start.T @ rows.T) ** 2)
        typical = max(np.median(sinr), sinr.mean() / 10, 1e-30)
        self.weights = self.weights / min(np.log1p(typical), 1)
        self.unit = min(self.caps.max(initial=1e-30), 1, max(typical, 1e-6))  # of t
        self.to_columns, to_variables = self._metric(rows, budget, scene.pooled, np.maximum(sinr, typical))
        self.rows = rows @ self.to_columns  # [K+1,R,M]

        self.columns = 2 * self.free.sum()
        coordinates = (to_variables @ start.T[..., None])[..., 0][self.free].view(float)
        ceilings = np.full(users if targets else 0, self.caps.max(initial=0) / self.unit)
        self.start = np.r_[coordinates, np.minimum(ceilings, 1) / 2]
        self.upper = np.r_[np.full(self.columns, np.inf), ceilings]

    def design(self, x: np.ndarray) -> np.ndarray:
        """[W, n] in the scene's coordinates, [M,K+1]."""
        return (self.to_columns @ self._unpack(x))[..., 0].T

    def evaluate(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The objective followed by the constraints, and their Jacobian."""
        field = self.rows @ self._unpack(x)
        table = abs(field[..., 0]) ** 2
        parts = [self._rate_and_fairness(table), self._limits(table), self._leakage(table)]
        values, slopes = (np.concatenate(part) for part in zip(*parts, strict=True))
        jacobian = slopes.swapaxes(0, 1) @ (2 * field * self.rows.conj()).view(float)
        jacobian = jacobian.swapaxes(0, 1)[:, self.free.repeat(2, axis=1)]
        if not self.targets:
            return values, jacobian
        by_bound = np.zeros((len(values), self.users))
        by_bound[0] = self.unit * self.weights
        by_bound[-self.targets * self.users :] = np.tile(np.eye(self.users), (self.targets, 1))
        return values + by_bound @ x[self.columns :], np.hstack([jacobian, by_bound])

    def _unpack(self, x: np.ndarray) -> np.ndarray:
        columns = np.zeros(self.free.shape, complex)
        columns[self.free] = x[: self.columns].view(complex)
        return columns[..., None]

    def _sinr(self, table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """ρ, and the slope of each ρ_k along the powers that user k receives, [K+1,K]."""
        received = table[:, : self.users]
        disturbance = np.where(self.own, 0, received).sum(0) + 1
        sinr = received.diagonal() / disturbance
        return sinr, np.where(self.own, 1, -sinr) / disturbance

    def _rate_and_fairness(self, table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """−Σ μ_k ln(1 + ρ_k) and F(ρ) − ξ, with their slopes."""
        sinr, slope = self._sinr(table)
        total, squares = sinr.sum() + 1e-100, sinr @ sinr + 1e-200 / self.users
        fairness = total**2 / (self.users * squares)
        slopes = np.zeros((2, *table.shape))
        slopes[0, :, : self.users] = slope * (-self.weights / (1 + sinr))
        slopes[1, :, : self.users] = slope * (2 * fairness * (1 / total - sinr / squares))
        return np.array([-self.weights @ np.log1p(sinr), fairness - self.min_fairness]), slopes

    def _limits(self, table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Sensing, edges and power. They are stated on amplitudes, whose linearisation holds further than a power's."""
        amplitude = np.sqrt(((self.loads * table).sum((1, 2)) + SMOOTHING) / (1 + SMOOTHING))
        return self.sides * (amplitude - 1), self.loads * (self.sides / (2 * (1 + SMOOTHING) * amplitude))[
            :, None, None
        ]

    def _leakage(self, table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """1 − ℓ_jk / β_j for caps below the loosest, which bounds t; then −ℓ_jk, to which `evaluate` adds t_k."""
        users, targets = self.users, self.targets
        target, user = np.divmod(np.arange(targets * users), users)
        heard, masking = table[user, users + target], table[users, users + target] + self.target_noise[target]
        overheard = np.log1p(heard / masking)
        slopes = np.zeros((len(user), *table.shape))
        slopes[np.arange(len(user)), user, users + target] = 1 / (heard + masking)
        slopes[np.arange(len(user)), users, users + target] = -heard / (masking * (heard + masking))
        cap = self.caps[target]
        tight = cap < self.caps.max(initial=0)
        return (
            np.concatenate([1 - overheard[tight] / cap[tight], -overheard / self.unit]),
            np.concatenate([-slopes[tight] / cap[tight, None, None], -slopes / self.unit]),
        )

    def _loads(self, budget: np.ndarray, pooled: bool, rows: int, clearance: float) -> np.ndarray:
        """For each sensing, edge and power limit, the weights under which the table sums to 1 at that limit."""
        directions = 3 * self.targets
        limits = np.where(np.arange(directions) < self.targets, 1 + clearance * (1 - clearance))
        toward = np.eye(directions, rows, self.users) / limits[:, None]
        used = self.free.any(1)
        shares = np.ones((1, len(budget))) if pooled else np.eye(len(budget))[used] / budget[used, None]
        spent = shares[..., None] * (np.arange(rows) >= self.users + directions)
        return np.concatenate([toward[:, None].repeat(len(budget), axis=1), spent])

    def _metric(self, rows: np.ndarray, budget: np.ndarray, pooled: bool, sinr: np.ndarray) -> tuple[np.ndarray, ...]:
        """Q^-1/2 and Q^1/2 for each column, where Q is a guess at the Lagrangian's curvature along that column."""
        users, targets = self.users, self.targets
        prices = np.full((users + 1, len(rows)), MINOR_PRICE)
        prices[:, :users] = np.where(self.own, 1 / sinr, 1)
        prices[:-1, users : users + targets] /= (1 + self.target_noise) * np.minimum(self.caps, self.unit)
        ridge = users * budget if pooled else np.r_[np.ones(users), MINOR_PRICE] / np.where(budget > 0, budget, 1)
        prices[:, users + 3 * targets :] = ridge[:, None]
        masked = rows * self.free[:, None]
        values, vectors = np.linalg.eigh(masked.conj().swapaxes(1, 2) @ (prices[..., None] * masked))
        root = np.sqrt(np.maximum(values, ridge[:, None]))[:, None]
        inverse = vectors.conj().swapaxes(1, 2)
        return tuple(self.free[..., None] * (vectors * scale) @ inverse for scale in (1 / root, root))
