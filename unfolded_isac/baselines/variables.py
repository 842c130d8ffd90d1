"""The real variables in which SLSQP searches for one instance's design.

Each column of [W, V] and each combiner has a metric of its own, which evens out the curvature near the start. The
noise beams are projected into the null space of the users' combined rows, so that they follow the combiners.

A *slope* holds the derivatives along the real and the imaginary part of an entry in one complex number.
"""

from typing import NamedTuple

import numpy as np

from unfolded_isac.algorithm.subspace import Scene
from unfolded_isac.baselines.common import ceiling_weights

# Typical multipliers of the limits, where a user's noise power costs 1. They set only the metric, and so the speed.
CEILING_PRICE = 0.3  # that a beam pays at a ceiling
MINOR_PRICE = 0.1  # that a beam pays at a listener, and that the noise pays everywhere
DEPENDENT = 1e-9  # users' rows with a singular value this small are taken as dependent


class Point(NamedTuple):
    """A design in the scene's coordinates."""

    sent: np.ndarray  # [M,K+D]
    combiners: np.ndarray  # [K,R] of length 1. R is 1 where the channels have no such axis

    def user_rows(self, channels: np.ndarray) -> np.ndarray:
        """The rows u_kᴴ H_k [K,M] of `channels` [K,R,M]."""
        return channels[:, 0] if channels.shape[1] == 1 else (self.combiners.conj()[:, None] @ channels)[:, 0]


class Variables:
    """A map from real vectors to the designs around `start`.

    Args:
        scene: One instance, in double precision.
        channels: [K,R,M], the rows of the users' antennas in the scene's coordinates.
        start: The design that `origin` stands for.
        sinr: [K], about what the users will reach.
        leakage: About what a listener will hear, in nats.
    """

    def __init__(self, scene: Scene, channels: np.ndarray, start: Point, sinr: np.ndarray, leakage: float) -> None:
        users, antennas, _ = channels.shape
        self.users, self.channels, self.start = users, channels, start
        self.combining = antennas > 1
        rows = start.user_rows(channels)
        # The last columns of a complete QR span the null space, in which the noise beams begin.
        null_space = np.linalg.qr(rows.conj().T, mode="complete")[0][:, users:]
        every_row = np.vstack([rows, scene.a[0].numpy()])
        at_rows, of_power = _prices(scene, sinr, leakage)
        self.to_beams, from_beams = _metrics(every_row, at_rows[:users], of_power[:users])
        [to_noise], [from_noise] = _metrics(every_row @ null_space, at_rows[users:], of_power[users:])
        funded = scene.budget[0].numpy() > 0  # a column without a budget stays silent, whatever its variables are
        self.to_beams, self.to_noise = self.to_beams * funded[:users, None, None], null_space @ to_noise * funded[users]
        self.to_turns = _turns(scene, channels, start, sinr)

        beams = (from_beams @ start.sent.T[:users, :, None]).ravel()
        noise = (from_noise @ null_space.conj().T @ start.sent[:, users:]).T.ravel()
        self.of_beams, self.of_noise = slice(len(beams)), slice(len(beams), len(beams) + len(noise))
        self.of_turns = slice(self.of_noise.stop, None)
        self.origin = np.concatenate([beams, noise, np.zeros(users * (antennas - 1))]).view(float)

    def __len__(self) -> int:
        return len(self.origin)

    def point(self, x: np.ndarray) -> Point:
        sent, combiners = self._unconstrained(x)
        if not self.combining:
            return Point(sent, combiners)
        point = Point(sent, combiners / np.linalg.norm(combiners, axis=1, keepdims=True))
        rows = point.user_rows(self.channels)
        sent[:, self.users :] -= _right_inverse(rows) @ (rows @ sent[:, self.users :])
        return point

    def jacobian(self, x: np.ndarray, point: Point, by_columns: np.ndarray, by_fields: np.ndarray) -> np.ndarray:
        """The Jacobian [F,·] at `x`, which stands for `point`, of functions with these slopes.

        `by_columns` [F,K+D,M] are their slopes along the columns. `by_fields` [·,K,K+D] are those of the first few
        along each column's field at each user, which a combiner changes too. The others do not read those fields.
        """
        users, count = self.users, len(by_columns)
        jacobian = np.empty((count, len(self) // 2), complex)
        if self.combining:
            by_columns, by_combiners = self._through_combiners(x, point, by_columns, by_fields)
            _for_each_user(by_combiners, self.to_turns, jacobian[:, self.of_turns])
        _for_each_user(by_columns[:, :users], self.to_beams, jacobian[:, self.of_beams])
        by_noise = by_columns[:, users:].reshape(-1, by_columns.shape[2])
        jacobian[:, self.of_noise] = (by_noise @ self.to_noise.conj()).reshape(count, -1)
        return jacobian.view(float)

    def _unconstrained(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The columns before the noise beams are projected, and the combiners before they are scaled to length 1."""
        users, z, combiners = self.users, x[: len(self)].view(complex), self.start.combiners
        beams = (self.to_beams @ z[self.of_beams].reshape(users, -1, 1))[..., 0]
        noise = z[self.of_noise].reshape(self.start.sent.shape[1] - users, self.to_noise.shape[1]) @ self.to_noise.T
        if self.combining:
            combiners = combiners + (self.to_turns @ z[self.of_turns].reshape(users, -1, 1))[..., 0]
        return np.concatenate([beams, noise]).T, combiners

    def _through_combiners(
        self, x: np.ndarray, point: Point, by_columns: np.ndarray, by_fields: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The slopes along the `_unconstrained` columns [F,K+D,M] and combiners [F,K,R]."""
        users, rows = self.users, point.user_rows(self.channels)
        (sent, combiners), inverse = self._unconstrained(x), _right_inverse(rows)
        # With h⁺ = inverse, P = I − h⁺ h and V = P Z:  dV = P dZ − P dhᴴ h⁺ᴴ Z − h⁺ dh V.
        outside = by_columns[:, users:] @ inverse.conj()
        by_noise = by_columns[:, users:] - outside @ rows.conj()
        by_rows = -(inverse.conj().T @ sent[:, users:]) @ by_noise.conj()
        by_rows -= outside.swapaxes(1, 2) @ point.sent[:, users:].conj().T
        by_rows[: len(by_fields)] += by_fields @ point.sent.conj().T

        by_combiners = (by_rows.conj().swapaxes(0, 1) @ self.channels.swapaxes(1, 2)).swapaxes(0, 1)
        lengthwise = (by_combiners * point.combiners.conj()).real.sum(2, keepdims=True)
        by_combiners = (by_combiners - lengthwise * point.combiners) / np.linalg.norm(combiners, axis=1, keepdims=True)
        return np.concatenate([by_columns[:, :users], by_noise], 1), by_combiners


def _for_each_user(slopes: np.ndarray, maps: np.ndarray, out: np.ndarray) -> None:
    """Take `slopes` [F,K,·] back through each user's linear map [K,·,V], into `out` [F,K·V]."""
    np.matmul(slopes.swapaxes(0, 1), maps.conj(), out=out.reshape(len(out), len(maps), -1).swapaxes(0, 1))


def _prices(scene: Scene, sinr: np.ndarray, leakage: float) -> tuple[np.ndarray, np.ndarray]:
    """A guess at what the Lagrangian charges each beam, and last the noise, for its power.

    Returns the prices [K+1,·] along the users' rows and then the limits', and those [K+1] of its power as a whole.
    """
    users, lit = scene.users, scene.lit
    fields = scene.budget, scene.error, scene.share, scene.listener_noise, scene.leakage_cap
    budget, error, share, noise, cap = (field[0].numpy() for field in fields)
    at_groups = np.tile(MINOR_PRICE * np.r_[share[:lit], ceiling_weights(scene)[0].numpy()], (users + 1, 1))
    at_groups[:users, lit:] *= CEILING_PRICE / MINOR_PRICE
    at_groups[:users, :lit] /= (1 + noise) * np.minimum(np.log1p(cap), leakage)
    at_users = np.where(np.eye(users + 1, users, dtype=bool), 1 / sinr, 1) / (1 + error)
    at_rows = np.hstack([at_users, at_groups.repeat(scene.layout.of_rows("width").astype(int), 1)])
    if scene.pooled:
        return at_rows, users * budget
    return at_rows, np.r_[np.ones(users), MINOR_PRICE] / np.where(budget > 0, budget, 1)


def _metrics(rows: np.ndarray, at_rows: np.ndarray, of_power: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Q^-1/2 and Q^1/2 for each column, where Q is the curvature that these prices give it."""
    return _roots(rows.conj().T @ (at_rows[..., None] * rows), of_power)


def _turns(scene: Scene, channels: np.ndarray, start: Point, sinr: np.ndarray) -> np.ndarray:
    """For each user the directions [K,R,R−1] in which its combiner can turn, scaled by the curvature of its rate."""
    users, antennas, _ = channels.shape
    if antennas == 1:
        return np.zeros((users, 1, 0))
    sideways = np.linalg.qr(start.combiners[..., None], mode="complete")[0][..., 1:]
    others = 1 - np.eye(users, start.sent.shape[1])
    fields = sideways.conj().swapaxes(1, 2) @ channels @ start.sent * others[:, None]
    interference = fields @ fields.conj().swapaxes(1, 2) / (1 + scene.error[0].numpy())[:, None, None]
    return sideways @ _roots(interference, np.ones(users))[0]


def _roots(matrices: np.ndarray, loads: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(A + load · I)^-1/2 and (A + load · I)^1/2 for each of the semidefinite `matrices` A."""
    values, vectors = np.linalg.eigh(matrices)
    roots, adjoint = np.sqrt(values.clip(0) + loads[:, None])[:, None], vectors.conj().swapaxes(1, 2)
    return (vectors / roots) @ adjoint, (vectors * roots) @ adjoint


def _right_inverse(rows: np.ndarray) -> np.ndarray:
    """The pseudo-inverse [M,K] of the users' rows, in which a weak user counts as much as a strong one."""
    lengths = np.linalg.norm(rows, axis=1)
    lengths = np.where(lengths > 0, lengths, 1)
    return np.linalg.pinv(np.nan_to_num(rows / lengths[:, None]), DEPENDENT) / lengths
