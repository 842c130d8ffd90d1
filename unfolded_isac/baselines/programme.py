"""One instance as a smooth nonlinear programme in real variables, with analytic gradients.

The variables are the columns of [W, n], each in a metric of its own that evens out the curvature, and one bound t_k
per user on what any listener overhears, which takes the place of the max over listeners. Each function here returns
its values [F] and their slopes along the columns [F,K+1,M], with those along the real and the imaginary part of a
variable in one complex number.
"""

from collections.abc import Iterator

import numpy as np

from unfolded_isac.algorithm.subspace import Scene
from unfolded_isac.baselines.common import ceiling_weights
from unfolded_isac.baselines.demands import Demands

SMOOTHING = 1e-6  # keeps the slope of an amplitude finite at zero power
MINOR_PRICE = 0.3  # a typical multiplier of the limits, where a user's noise power costs 1; it sets only the metric

Functions = tuple[np.ndarray, np.ndarray]


class Programme:
    """Minimise `evaluate(x)[0][0]` subject to `evaluate(x)[0][1:] ≥ 0` and x ≤ `upper`.

    Args:
        scene: One instance, in double precision.
        start: [M,K+1], the design whose neighbourhood sets the variables' scale.
        demands: Its limits. `demand` replaces them, and keeps the variables.
    """

    def __init__(self, scene: Scene, start: np.ndarray, demands: Demands) -> None:
        self.users = users = scene.users
        h, budget, self.error = (field[0].numpy() for field in (scene.h, scene.budget, scene.error))
        self.min_fairness, self.imperfect = scene.min_fairness.item(), self.error.any()
        self.owed = np.flatnonzero(scene.min_sinr[0].numpy())
        self.min_rates = np.log1p(scene.min_sinr[0].numpy()[self.owed])
        self.own = np.eye(users, users + 1, dtype=bool)
        self.free = (budget[:, None] > 0) & np.vstack([np.ones((users, len(start)), bool), scene.null.numpy() > 0])
        used = self.free.any(1)
        self.shares = np.ones((1, users + 1)) if scene.pooled else np.eye(users + 1)[used] / budget[used, None]

        sinr, _ = self._sinr(abs(h @ start) ** 2, np.vdot(start, start).real)
        typical = max(np.median(sinr), sinr.mean() / 10, 1e-30)
        self.weights = users * scene.weights[0].numpy() / min(np.log1p(typical), 1)
        self.loosest = demands.caps.max(initial=1e-30)
        self.unit = min(self.loosest, 1, max(typical, 1e-6))  # of t
        self.to_columns, to_variables = self._metric(scene, np.maximum(sinr, typical))
        self.channels_and_axes = np.vstack([h, np.eye(len(start))])
        self.demand(demands)

        self.columns = 2 * self.free.sum()
        coordinates = (to_variables @ start.T[..., None])[..., 0][self.free].view(float)
        ceilings = np.full(users if len(demands.caps) else 0, self.loosest / self.unit)
        self.start = np.r_[coordinates, np.minimum(ceilings, 1) / 2]
        self.upper = np.r_[np.full(self.columns, np.inf), ceilings]

    def demand(self, demands: Demands) -> None:
        self.demands, self.rows = demands, self._whitened(np.vstack([self.channels_and_axes, demands.summed]))
        columns = np.c_[demands.beams, np.full_like(demands.beams, self.users)]  # a listener hears one beam, and n
        self.pairs = np.arange(len(columns))[:, None], columns
        self.heard = self._whitened(demands.heard)[self.pairs]
        self.tight = np.flatnonzero(demands.caps < self.loosest)
        self.sides = np.r_[demands.sides, -np.ones(len(self.shares))]

    def design(self, x: np.ndarray) -> np.ndarray:
        """[W, n] in the scene's coordinates, [M,K+1]."""
        return (self.to_columns @ self._unpack(x)[..., None])[..., 0].T

    def evaluate(self, x: np.ndarray) -> Functions:
        """The objective followed by the constraints, and their Jacobian."""
        variables = self._unpack(x)
        powers, slopes = _along(self.rows, variables)
        at_users, on_axes = slice(self.users), slice(self.users, len(self.channels_and_axes))
        spent = powers[on_axes].sum(0), slopes[on_axes].sum(0)
        parts = (
            self._rates(powers[at_users], slopes[at_users], *spent),
            self._powers(powers[on_axes.stop :], slopes[on_axes.stop :], *spent),
            *self._leakage(variables),
        )
        values, slopes = (np.concatenate(part) for part in zip(*parts, strict=True))
        jacobian = np.zeros((len(values), len(x)))
        jacobian[:, : self.columns] = slopes.reshape(len(values), -1).compress(self.free.ravel(), 1).view(float)
        if len(beams := self.demands.beams):
            jacobian[0, self.columns :] = self.unit * self.weights
            jacobian[np.arange(-len(beams), 0), self.columns + beams] = 1
        return values + jacobian[:, self.columns :] @ x[self.columns :], jacobian

    def _unpack(self, x: np.ndarray) -> np.ndarray:
        variables = np.zeros(self.free.shape, complex)
        variables[self.free] = x[: self.columns].view(complex)
        return variables

    def _whitened(self, rows: np.ndarray) -> np.ndarray:
        """Rows [R,M] as each column's variables see them, [R,K+1,M]."""
        return np.ascontiguousarray((rows @ self.to_columns).swapaxes(0, 1))

    def _sinr(self, received: np.ndarray, spent: float) -> tuple[np.ndarray, np.ndarray]:
        """ρ and its denominator, from each column's power at each user [K,K+1] and the power that is sent in all."""
        disturbance = np.where(self.own, 0, received).sum(1) + self.error * spent + 1
        return received.diagonal() / disturbance, disturbance

    def _rates(self, received: np.ndarray, receiving: np.ndarray, spent: np.ndarray, spending: np.ndarray) -> Functions:
        """−Σ μ_k ln(1 + ρ_k), F(ρ) − ξ, and the margin of each rate floor."""
        sinr, disturbance = self._sinr(received, spent.sum())
        rising = np.where(self.own, 1, -sinr[:, None])[..., None] * receiving
        if self.imperfect:
            rising -= (self.error * sinr)[:, None, None] * spending
        total, squares = sinr.sum() + 1e-100, sinr @ sinr + 1e-200 / self.users
        fairness, rates = total**2 / (self.users * squares), np.log1p(sinr)
        values, by_sinr = np.empty(2 + len(self.owed)), np.empty((2 + len(self.owed), self.users))
        values[0], by_sinr[0] = -self.weights @ rates, -self.weights / (1 + sinr)
        values[1], by_sinr[1] = fairness - self.min_fairness, 2 * fairness * (1 / total - sinr / squares)
        if len(self.owed):
            values[2:] = rates[self.owed] / self.min_rates - 1
            by_sinr[2:] = np.diag(1 / (1 + sinr))[self.owed] / self.min_rates[:, None]
        return values, ((by_sinr / disturbance) @ rising.reshape(self.users, -1)).reshape(-1, *spending.shape)

    def _powers(self, powers: np.ndarray, slopes: np.ndarray, spent: np.ndarray, spending: np.ndarray) -> Functions:
        """Floors, ceilings and budgets. They are stated on amplitudes, whose linearisation holds further."""
        amplitude = np.sqrt((np.concatenate([powers.sum(1), self.shares @ spent]) + SMOOTHING) / (1 + SMOOTHING))
        slopes = np.concatenate([slopes, self.shares[..., None] * spending])
        return self.sides * (amplitude - 1), slopes * (self.sides / (2 * (1 + SMOOTHING) * amplitude))[:, None, None]

    def _leakage(self, variables: np.ndarray) -> Iterator[Functions]:
        """1 − ℓ / β for caps below the loosest, which bounds t; then each −ℓ, to which `evaluate` adds its t_k."""
        powers, rising = _along(self.heard, variables[self.pairs[1]])
        masking = powers[:, 1] + self.demands.noise
        ratio = powers[:, 0] / masking
        rising[:, 1] *= -ratio[:, None]
        overheard, slopes = np.log1p(ratio), np.zeros((len(ratio), *variables.shape), complex)
        slopes[self.pairs] = rising / (powers[:, 0] + masking)[:, None, None]
        if len(self.tight):
            caps = self.demands.caps[self.tight]
            yield 1 - overheard[self.tight] / caps, slopes[self.tight] / -caps[:, None, None]
        yield overheard / -self.unit, slopes * (-1 / self.unit)

    def _metric(self, scene: Scene, sinr: np.ndarray) -> tuple[np.ndarray, ...]:
        """Q^-1/2 and Q^1/2 for each column, where Q is a guess at the Lagrangian's curvature along that column."""
        users, lit = self.users, scene.lit
        fields = scene.h, scene.a, scene.budget, scene.share, scene.listener_noise, scene.leakage_cap
        h, a, budget, share, noise, cap = (field[0].numpy() for field in fields)
        at_rows = np.tile(MINOR_PRICE * np.r_[share[:lit], ceiling_weights(scene)[0].numpy()], (users + 1, 1))
        at_rows[:-1, :lit] /= (1 + noise) * np.minimum(np.log1p(cap), self.unit)
        prices = np.hstack([np.where(self.own.T, 1 / sinr, 1) / (1 + self.error), at_rows])
        ridge = users * budget if scene.pooled else np.r_[np.ones(users), MINOR_PRICE] / np.where(budget > 0, budget, 1)
        masked = np.vstack([h, a]) * self.free[:, None]
        values, vectors = np.linalg.eigh(masked.conj().swapaxes(1, 2) @ (prices[..., None] * masked))
        root = np.sqrt(values.clip(0) + ridge[:, None])[:, None]
        inverse, free = vectors.conj().swapaxes(1, 2), self.free[..., None] & self.free[:, None]
        return tuple(free * ((vectors * scale) @ inverse) for scale in (1 / root, root))


def _along(rows: np.ndarray, variables: np.ndarray) -> Functions:
    """Each column's power [R,C] along whitened rows [R,C,M], and its slope [R,C,M]."""
    fields = np.einsum("...m,...m->...", rows, variables)
    return abs(fields) ** 2, (2 * fields)[..., None] * rows.conj()
