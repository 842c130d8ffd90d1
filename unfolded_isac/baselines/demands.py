"""One instance's rows as a list of demands in NumPy, for the solvers that take one constraint at a time.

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

EXCHANGES = 8  # the most runs for one start; each leaves about a quarter of the last one's miss


class Clearance(NamedTuple):
    """The share of a limit that a solver leaves unused."""

    everywhere: float  # for its own error, and for rounding
    in_cells: float  # and more of a sampled limit, for what lies between the directions that are demanded


class Demands(NamedTuple):
    """P bounds on the power of all columns together, and Q on what a listener overhears of one beam."""

    summed: np.ndarray  # [P,M] rows, each with a bound of 1
    sides: np.ndarray  # [P] 1 for a floor, −1 for a ceiling
    heard: np.ndarray  # [Q,M] rows
    beams: np.ndarray  # [Q] whose beam is overheard
    noise: np.ndarray  # [Q] the listener's own
    caps: np.ndarray  # [Q] on ln(1 + the listener's SINR)

    def joined(self, other: "Demands") -> "Demands":
        return Demands(*map(np.concatenate, zip(self, other, strict=True)))

    def picked(self, summed: np.ndarray, heard: np.ndarray) -> "Demands":
        return Demands(*(part[summed] for part in self[:2]), *(part[heard] for part in self[2:]))

    def overheard(self, sent: np.ndarray, users: int) -> np.ndarray:
        """ln(1 + each listener's SINR) [Q]. The columns of `sent` after the users' are artificial noise."""
        powers = abs(self.heard @ sent) ** 2
        return np.log1p(powers[np.arange(len(powers)), self.beams] / (powers[:, users:].sum(1) + self.noise))


def demanded(scene: Scene, clearance: Clearance, rows: np.ndarray | None = None) -> Demands:
    """The scene's limits, less the `clearance`.

    `rows` [L+S,K+1,M] puts them elsewhere in their cells: for each beam's leakage, and last for the sum.
    """
    users, lit = scene.users, scene.lit
    if rows is None:
        rows = scene.a[0, :, None].expand(-1, users + 1, -1).numpy()
    spare = clearance.everywhere + clearance.in_cells * (scene.layout.of_rows("axes") > 0)
    sides = np.r_[scene.floor[0].numpy(), -np.ones(len(rows) - lit)]
    summed, listeners = sides != 0, np.flatnonzero(watched(scene)[0].numpy())
    row, beams = listeners.repeat(users), np.tile(np.arange(users), len(listeners))
    return Demands(
        (rows[:, -1] / np.sqrt(1 + sides * spare)[:, None])[summed],
        sides[summed],
        rows[row, beams],
        beams,
        scene.listener_noise[0].numpy()[row],
        np.log1p(scene.leakage_cap[0].numpy()[row]) * (1 - spare[row]),
    )


def missed(
    one: Batch, scene: Scene, basis: Tensor, sent: Tensor, known: Demands, clearance: Clearance
) -> Demands | None:
    """Demands where `sent` [M,·] misses a limit in a cell, or is overheard better than at the `known` ones; if any."""
    if not scene.layout.sampled:
        return None
    users, columns, slack = scene.users, sent.numpy(), clearance.in_cells
    beams, noise = (basis @ sent).tensor_split([users], -1)
    worst = demanded(scene, clearance, (worst_rows(one, beams, noise)[0] @ basis).numpy())
    loudest = np.zeros(users)
    np.maximum.at(loudest, known.beams, known.overheard(columns, users))
    loudest = loudest[worst.beams]
    more = worst.picked(
        worst.sides * (1 - (abs(worst.summed @ columns) ** 2).sum(1)) > slack,
        worst.overheard(columns, users) > np.minimum(worst.caps.clip(loudest) * (1 + slack), loudest + slack / 2),
    )
    return more if len(more.sides) + len(more.beams) else None
