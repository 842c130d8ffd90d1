"""The preconditioned layer's limits as one list, and how much of each a design uses or leaves.

Their order is: leakage (L·K), floors (L), ceilings (S), power (K + 1, or 1 when pooled), fairness (1).
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from unfolded_isac.algorithm.fair import MOST_FAIR
from unfolded_isac.algorithm.finish import FLOOR_RESERVE, RESERVE
from unfolded_isac.algorithm.loads import SMALL, Loads
from unfolded_isac.algorithm.priced import LEAST_BUDGET
from unfolded_isac.algorithm.subspace import Scene
from unfolded_isac.gradients import clip
from unfolded_isac.system.metrics import jain


def limit_loads(scene: Scene, loads: Loads) -> Tensor:
    """The load of each limit, [B,limits]. A floor is met from 1 up, and all others up to 1."""
    unfairness = scene.min_fairness.clamp_max(MOST_FAIR) / jain(loads.sinr + SMALL)[:, None]
    return loads_with_fairness(scene, loads, unfairness)


def loads_with_fairness(scene: Scene, loads: Loads, unfairness: Tensor) -> Tensor:
    """`limit_loads`, where the load of fairness [B,1] is at hand."""
    spending = loads.spent.sum(-1, keepdim=True) if scene.pooled else loads.spent / (scene.budget + LEAST_BUDGET)
    floors = loads.at_lit.sum(-1).where(scene.floor > 0, 2)
    return torch.cat([loads.leakage.flatten(1), floors, loads.at_ceilings.sum(-1), spending, unfairness], -1)


def per_limit(scene: Scene, of_rows: Tensor) -> Tensor:
    """A value of each row [B,L+S] for each limit, with 1 for power and fairness."""
    leakage = of_rows[:, : scene.lit].repeat_interleave(scene.users, 1)
    return pad(torch.cat([leakage, of_rows], -1), (0, 2 if scene.pooled else scene.users + 2), value=1)


def slacks(scene: Scene, load: Tensor, fairness_reserve: float) -> Tensor:
    """What is left of each limit [B,limits], less what the finish needs in hand.

    An excess is measured on amplitudes, whose linearisation holds further than a power's.
    """
    first = scene.lit * scene.users
    floor = pad(load.new_ones(scene.lit), (first, load.shape[1] - first - scene.lit))
    side = 1 - 2 * floor
    left = side * torch.where(side * (1 - load) < 0, 2 * (clip(load, SMALL).sqrt() - load), 1 - load)
    return left - pad(2 * (RESERVE + FLOOR_RESERVE * floor[:-1]), (0, 1), value=fairness_reserve)
