"""The unrolled network: a learned start, L layers whose steps the schedule sets, and the finish."""

from collections import deque
from collections.abc import Container, Iterable, Iterator
from typing import Any

import torch
from torch import Tensor, nn

from unfolded_isac.algorithm.finish import finish
from unfolded_isac.algorithm.nqt import Step, first_iterate, nqt_layer
from unfolded_isac.algorithm.preconditioned import Damping, first_point, preconditioned_layer
from unfolded_isac.algorithm.priced import Nudge, Round
from unfolded_isac.algorithm.start import ROUNDS, begin
from unfolded_isac.algorithm.subspace import Scene, expand, reduce
from unfolded_isac.network.features import describe
from unfolded_isac.network.schedule import Schedule
from unfolded_isac.network.steps import LAYER_OUTPUTS, NUDGE_OUTPUTS, damping, nqt_step, nudge
from unfolded_isac.system.batch import Batch
from unfolded_isac.system.solution import Solution

LAYERS = ("nqt", "preconditioned")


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
        if layers:
            calls.append((layers * LAYER_OUTPUTS[0], layers * LAYER_OUTPUTS[1]))
        self.schedule = Schedule(hidden, calls)

    @property
    def method(self) -> str:
        """The name under which `solve` runs this kind of network."""
        return "unfolded" if self.layer == "nqt" else "preconditioned"

    def forward(self, batch: Batch, start: str = "regularised", layers: int | None = None) -> Solution:
        """The finished design after all layers, or after the first `layers`."""
        scene, basis = reduce(batch)
        return expand(basis, finish(scene, deque(self.iterates(scene, start, layers), maxlen=1)[0]))

    def trace(self, batch: Batch, start: str = "regularised", at: Container[int] | None = None) -> Iterator[Solution]:
        """The finished design of the start, and then of each layer; or only at some depths, where 0 is the start."""
        scene, basis = reduce(batch)
        designs = enumerate(self.iterates(scene, start))
        return (expand(basis, finish(scene, sent)) for depth, sent in designs if at is None or depth in at)

    def iterates(self, scene: Scene, start: str = "regularised", layers: int | None = None) -> Iterator[Tensor]:
        """The start's design [B,M,K+1], and then each layer's, before the finish."""
        state = self._begin(scene, start)
        yield state.sent
        if self.layers and layers != 0:
            steps = self._steps(scene, state, start)[:layers]
            yield from unroll(scene, state.sent, steps) if self.layer == "nqt" else _precondition(scene, state, steps)

    def step_sizes(self, batch: Batch) -> dict[str, Tensor]:
        """The mean over a batch of each layer's step parameters, [layers] by name."""
        if not self.layers:
            return {}
        scene, _ = reduce(batch)
        steps = self._steps(scene, self._begin(scene, "regularised"), "regularised")
        rows = [{"momentum": s.momentum, **s.tuning._asdict()} if self.layer == "nqt" else s._asdict() for s in steps]
        return {name: torch.stack([row[name].mean() for row in rows]) for name in rows[0] if rows[0][name].numel()}

    def _begin(self, scene: Scene, start: str) -> Round:
        def schedule(call: int, state: Round) -> Nudge:
            return nudge(*self.schedule(describe(scene, state), call))

        return begin(scene, start, schedule if self.learn == "all" else None)

    def _steps(self, scene: Scene, state: Round, start: str) -> list[Any]:
        """Every layer's `Step` or `Damping`, from one look at the start."""
        users, edges = self.schedule(describe(scene, state, start == "matched_filter"), -1)
        users, edges = users.unflatten(-1, (self.layers, -1)), edges.unflatten(-1, (self.layers, LAYER_OUTPUTS[1]))
        if self.learn == "kappa":
            users, edges = nn.functional.pad(users[..., :1], (0, LAYER_OUTPUTS[0] - 1)), 0 * edges
        outputs = zip(users.unbind(2), edges.unbind(2), strict=True)
        if self.layer == "preconditioned":
            return [damping(*pair, layer) for layer, pair in enumerate(outputs)]
        weights = scene.weights * state.prices.weight.exp()
        return [nqt_step(*pair, weights) for pair in outputs]


def unroll(scene: Scene, sent: Tensor, steps: Iterable[Step]) -> Iterator[Tensor]:
    """The design after each NQT layer."""
    iterate = first_iterate(scene, sent)
    for step in steps:
        iterate = nqt_layer(scene, iterate, step)
        yield iterate.sent


def _precondition(scene: Scene, start: Round, dampings: Iterable[Damping]) -> Iterator[Tensor]:
    point = first_point(scene, start)
    for each in dampings:
        point = preconditioned_layer(scene, point, each)
        yield point.sent
