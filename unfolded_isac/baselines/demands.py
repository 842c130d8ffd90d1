"""One instance's limits as a list of demands in NumPy, for the solvers that take one constraint at a time.

A limit on an interval of directions begins as demands at its samples. After each run, the solver adds a demand at
each worst direction that its design `missed`, and runs again.
"""

from typing import NamedTuple

import numpy as np
from torch import Tensor

from unfolded_isac.algorithm.subspace import Scene
from unfolded_isac.baselines.common import watched
from unfolded_isac.system.batch import Batch
from unfolded_isac.system.powers import worst_rows
from unfolded_isac.system.rows import Layout

EXCHANGES = 8  # the most runs for one start; each leaves about a quarter of the last one's miss


class Clearance(NamedTuple):
    """The share of a limit that a solver leaves unused."""

    everywhere: float  # for its own error, and for rounding
    in_cells: float  # in addition, of a sampled limit: for what lies between the directions that are demanded


class Demands(NamedTuple):
    """P bounds on the power of all columns together, and Q on what a listener overhears of one beam.

    Each demand reads a group of rows. Rows of zeros fill the narrower groups up to the widest.
    """

    summed: np.ndarray  # [P,·,M] groups, each with a bound of 1
    sides: np.ndarray  # [P] 1 for a floor, −1 for a ceiling
    heard: np.ndarray  # [Q,·,M] the listeners' antennas
    beams: np.ndarray  # [Q] whose beam is overheard
    noise: np.ndarray  # [Q] the listener's own
    caps: np.ndarray  # [Q] on ln(1 + the listener's SINR)

    def joined(self, other: "Demands") -> "Demands":
        return Demands(*map(np.concatenate, zip(self, other, strict=True)))

    def picked(self, summed: np.ndarray, heard: np.ndarray) -> "Demands":
        """Those of the P and of the Q demands that the two indices select."""
        listening = self.heard, self.beams, self.noise, self.caps
        return Demands(self.summed[summed], self.sides[summed], *(part[heard] for part in listening))

    def shortfalls(self, sent: np.ndarray) -> np.ndarray:
        """By what share the columns `sent` [M,C] miss each floor or ceiling, [P]. It is negative where they do not."""
        return self.sides * (1 - (abs(self.summed @ sent) ** 2).sum((1, 2)))

    def listen(self, sent: np.ndarray, users: int) -> tuple[np.ndarray, np.ndarray]:
        """Each listener's SINR [Q] for the columns `sent` [M,C], and its row [Q,M] behind its best combiner.

        The row is scaled so that the beam's field along it is that SINR.
        """
        count, antennas, size = self.heard.shape
        fields = (self.heard.reshape(-1, size) @ sent).reshape(count, antennas, sent.shape[1])
        signals, masking = fields[np.arange(count), :, self.beams], fields[..., users:]
        if antennas == 1:
            combiners = signals / ((abs(masking) ** 2).sum(2) + self.noise[:, None])
        else:
            loudest = (abs(masking) ** 2).sum((1, 2))  # less noise than its rounding would leave C singular
            own_noise = np.maximum(self.noise, antennas * np.finfo(float).eps * loudest)
            covariances = masking @ masking.conj().swapaxes(1, 2) + own_noise[:, None, None] * np.eye(antennas)
            combiners = np.linalg.solve(covariances, signals[..., None])[..., 0]
        weights = combiners.conj()
        return (weights * signals).real.sum(1), (weights[..., None] * self.heard).sum(1)

    def overheard(self, sent: np.ndarray, users: int) -> np.ndarray:
        """ln(1 + each listener's SINR), [Q]."""
        return np.log1p(self.listen(sent, users)[0])

    def loudest(self, sent: np.ndarray, users: int) -> np.ndarray:
        """The most that any listener overhears of each beam, [K] in nats."""
        most = np.zeros(users)
        np.maximum.at(most, self.beams, self.overheard(sent, users))
        return most


def demanded(scene: Scene, clearance: Clearance, rows: np.ndarray | None = None) -> Demands:
    """The scene's limits, less the `clearance`. An accuracy limit is not among them, since its rows are not fixed.

    `rows` [rows,K+1,M] puts them elsewhere in their cells: for each beam's leakage, and last for the sum.
    """
    users, layout = scene.users, scene.layout
    if rows is None:
        rows = scene.a[0, :, None].expand(-1, users + 1, -1).numpy()
    spare = clearance.everywhere + clearance.in_cells * (layout.of_rows("axes") > 0)
    sides = np.r_[scene.floor[0].numpy(), -np.ones(layout.size - layout.lit)]
    summed = np.flatnonzero((sides != 0) & (layout.of_rows("echo") == 0))
    listeners = np.flatnonzero(watched(scene)[0].numpy())
    heard, beams = listeners.repeat(users), np.tile(np.arange(users), len(listeners))
    bounds = (1 + sides * spare)[summed, None, None]
    return Demands(
        summed=_groups(layout, rows, summed, np.full_like(summed, users)) / np.sqrt(bounds),
        sides=sides[summed],
        heard=_groups(layout, rows, heard, beams),
        beams=beams,
        noise=scene.listener_noise[0].numpy()[heard],
        caps=np.log1p(scene.leakage_cap[0].numpy()[heard]) * (1 - spare[heard]),
    )


def missed(
    one: Batch, scene: Scene, basis: Tensor, sent: Tensor, known: Demands, clearance: Clearance
) -> Demands | None:
    """Demands where `sent` [M,C] misses a limit in a cell, or is overheard better than at the `known` ones; if any."""
    if not scene.layout.sampled:
        return None
    users, columns, slack = scene.users, sent.numpy(), clearance.in_cells
    beams, noise = (basis @ sent).tensor_split([users], -1)
    worst = demanded(scene, clearance, (worst_rows(one, beams, noise)[0] @ basis).numpy())
    loudest = known.loudest(columns, users)[worst.beams]
    # Leakage counts where it passes the cap, and also below the cap, where it lowers the secrecy rate.
    tolerated = np.minimum(np.maximum(worst.caps, loudest) * (1 + slack), loudest + slack / 2)
    more = worst.picked(worst.shortfalls(columns) > slack, worst.overheard(columns, users) > tolerated)
    return more if len(more.sides) + len(more.beams) else None


def _groups(layout: Layout, rows: np.ndarray, groups: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """From `rows` [rows,K+1,M], those of each of the `groups` for its one of the `columns`: [groups,widest,M]."""
    widths = layout.of_rows("width").astype(int)
    firsts, places = np.cumsum(widths) - widths, np.arange(widths[groups].max(initial=1))
    present = places < widths[groups, None]
    padded = rows[np.where(present, firsts[groups, None] + places, 0), columns[:, None]] * present[..., None]
    # More rows than dimensions hear no more than their triangular factor does.
    return padded if len(places) <= rows.shape[-1] else np.asarray(np.linalg.qr(padded, mode="r"))
