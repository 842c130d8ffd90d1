"""The unrolled network: a learned start, L layers whose steps the schedule sets, and the finish."""

from collections import deque
from collections.abc import Iterable, Iterator
from functools import partial

import torch
from torch import Tensor, nn

from unfolded_isac.algorithm.finish import finish
from unfolded_isac.algorithm.nqt import Step, Tuning, first_iterate, nqt_layer
from unfolded_isac.algorithm.priced import Nudge, Round, priced_round
from unfolded_isac.algorithm.start import ROUNDS, begin
from unfolded_isac.algorithm.subspace import Scene, expand, reduce
from unfolded_isac.network.features import describe
from unfolded_isac.network.schedule import Schedule
from unfolded_isac.system.batch import Batch
from unfolded_isac.system.solution import Solution

LAYERS = ("nqt", "preconditioned")
NUDGE_OUTPUTS = (7, 4)  # for each user and each edge, in one round
STEP_OUTPUTS = (6, 4)  # in one NQT layer


class Network(nn.Module):
    """One set of weights for any N, K, J and SNR.

    Args:
        layer: "nqt" or "preconditioned".
        layers: How many. With 0 the network is its learned start.
        hidden: The width of the schedule network.
        learn: "all", or "kappa" to learn the NQT layers' κ and nothing else.
    """

    def __init__(self, layer: str = "nqt", layers: int = 10, hidden: int = 32, learn: str = "all") -> None:
        super().__init__()
        if layer not in LAYERS:
            raise ValueError(f"layer: must be one of {', '.join(LAYERS)}, got {layer!r}")
        for name, value, least in (("layers", layers, 0), ("hidden", hidden, 1)):
            if not isinstance(value, int) or value < least:
                raise ValueError(f"{name}: must be a whole number of at least {least}, got {value!r}")
        if learn != "all" and (learn, layer, layers > 0) != ("kappa", "nqt", True):
            raise ValueError(f"learn: must be 'all', or 'kappa' for at least one nqt layer, got {learn!r}")
        self.layer, self.layers, self.hidden, self.learn = layer, layers, hidden, learn
        calls = [NUDGE_OUTPUTS] * (ROUNDS if learn == "all" else 0)
        if layer == "preconditioned":
            calls += [NUDGE_OUTPUTS] * layers
        elif layers:
            calls.append((layers * STEP_OUTPUTS[0], layers * STEP_OUTPUTS[1]))
        self.schedule = Schedule(hidden, calls)

    def forward(self, batch: Batch, start: str = "regularised", layers: int | None = None) -> Solution:
        """The finished design after all layers, or after the first `layers`."""
        scene, basis = reduce(batch)
        return expand(basis, finish(scene, deque(self.iterates(scene, start, layers), maxlen=1)[0]))

    def trace(self, batch: Batch, start: str = "regularised") -> Iterator[Solution]:
        """The finished design of the start, and then of each layer."""
        scene, basis = reduce(batch)
        return (expand(basis, finish(scene, sent)) for sent in self.iterates(scene, start))

    def iterates(self, scene: Scene, start: str = "regularised", layers: int | None = None) -> Iterator[Tensor]:
        """The start's design [B,M,K+1], and then each layer's, before the finish."""
        layers = self.layers if layers is None else layers
        state = self._begin(scene, start)
        yield state.sent
        if self.layer == "preconditioned":
            for index in range(ROUNDS, ROUNDS + layers):
                state = priced_round(scene, state, self._nudge(scene, index, state), shared=False)
                yield state.sent
        elif layers:
            yield from unroll(scene, state.sent, self._steps(scene, state, start)[:layers])

    def step_sizes(self, batch: Batch) -> dict[str, Tensor]:
        """The mean over a batch of each layer's step parameters, [layers] by name."""
        if not self.layers:
            return {}
        scene, _ = reduce(batch)
        state = self._begin(scene, "regularised")
        rows: list[dict[str, Tensor]] = []
        if self.layer == "nqt":
            for step in self._steps(scene, state, "regularised"):
                assert step.tuning is not None
                rows.append({"momentum": step.momentum, **step.tuning._asdict()})
        else:
            for index in range(ROUNDS, ROUNDS + self.layers):
                nudge = self._nudge(scene, index, state)
                state = priced_round(scene, state, nudge, shared=False)
                rows.append(nudge._asdict())
        return {name: torch.stack([row[name].mean() for row in rows]) for name in rows[0] if rows[0][name].numel()}

    def _begin(self, scene: Scene, start: str) -> Round:
        return begin(scene, start, partial(self._nudge, scene) if self.learn == "all" else None)

    def _nudge(self, scene: Scene, call: int, state: Round) -> Nudge:
        users, edges = self.schedule(describe(scene, state), call)
        weight, power, leakage, interference, boost, headroom, noise_power = users.unbind(-1)
        jamming, sensing, inertia = _per_target(edges[..., 1:]).unbind(-1)
        per_user = weight, power, leakage, interference, boost, headroom
        return Nudge(*per_user, edges[..., 0], jamming, sensing, inertia, noise_power.mean(-1, keepdim=True))

    def _steps(self, scene: Scene, state: Round, start: str) -> list[Step]:
        """All NQT layers' steps, from one look at the start."""
        users, edges = self.schedule(describe(scene, state, start == "matched_filter"), -1)
        users, edges = users.unflatten(-1, (-1, STEP_OUTPUTS[0])), edges.unflatten(-1, (self.layers, STEP_OUTPUTS[1]))
        if self.learn == "kappa":
            users, edges = nn.functional.pad(users[..., :1], (0, STEP_OUTPUTS[0] - 1)), 0 * edges
        kappa, weight, floor, power, leakage, momentum = users.movedim((3, 2), (0, 1))
        dual, edge, target_dual, noise_step = edges.movedim((3, 2), (0, 1))
        target_dual, noise_step = (_per_target(x.movedim(0, -1)).movedim(-1, 0) for x in (target_dual, noise_step))
        weights = scene.weights * (state.prices.weight + weight).exp()
        tuning = Tuning(
            kappa=kappa.exp(),
            noise_step=0.2 * noise_step,
            noise_floor=floor.exp(),
            power_share=(0.3 * power).exp(),
            leakage_share=leakage.exp(),
            dual_step=0.5 * torch.cat([target_dual, dual], -1).exp(),
            edge_share=(0.2 * edge).exp(),
        )
        return [Step(mu, m, Tuning(*rest)) for mu, m, *rest in zip(weights, 0.5 * momentum, *tuning, strict=True)]


def unroll(scene: Scene, sent: Tensor, steps: Iterable[Step]) -> Iterator[Tensor]:
    """The design after each NQT layer."""
    iterate = first_iterate(scene, sent)
    for step in steps:
        iterate = nqt_layer(scene, iterate, step)
        yield iterate.sent


def _per_target(edges: Tensor) -> Tensor:
    """The mean over each target's two edges: [B,2J,·] to [B,J,·]."""
    return edges.unflatten(1, (2, edges.shape[1] // 2)).mean(1)
