"""The unrolled network: a learned start, L layers whose steps the schedule sets, and the finish."""

from collections import deque
from collections.abc import Container, Iterator, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from unfolded_isac.algorithm.finish import finished
from unfolded_isac.algorithm.priced import Nudge, Round
from unfolded_isac.algorithm.start import ROUNDS, begin
from unfolded_isac.algorithm.subspace import Scene, reduce
from unfolded_isac.network.features import FEATURES, Features, describe, setting_of
from unfolded_isac.network.layers import LAYERS
from unfolded_isac.network.pairs import pairs_of
from unfolded_isac.network.schedule import Schedule
from unfolded_isac.network.steps import LAYER_OUTPUTS, NUDGE_OUTPUTS, nudge
from unfolded_isac.precision import full_precision
from unfolded_isac.system.batch import Batch
from unfolded_isac.system.solution import Solution

REVISION = max(FEATURES)


class Network(nn.Module):
    """One set of weights for any N, K, J and SNR.

    Args:
        layer: One of `LAYERS`: "nqt" or "preconditioned".
        layers: How many. With 0 the network is its learned start.
        hidden: The width of the schedule network.
        learn: "all", or "kappa" to learn the NQT layers' κ and nothing else.
        revision: 2; or 1, which serves only the paper's problem, and whose preconditioned layer shares no metric.
    """

    def __init__(
        self, layer: str = "nqt", layers: int = 10, hidden: int = 32, learn: str = "all", revision: int = REVISION
    ) -> None:
        super().__init__()
        if not isinstance(layer, str) or layer not in LAYERS:
            raise ValueError(f"layer: must be one of {', '.join(LAYERS)}, got {layer!r}")
        for name, value, least in (("layers", layers, 0), ("hidden", hidden, 1)):
            if not isinstance(value, int) or value < least:
                raise ValueError(f"{name}: must be a whole number of at least {least}, got {value!r}")
        if learn != "all" and (learn, layer, layers > 0) != ("kappa", "nqt", True):
            raise ValueError(f"learn: must be 'all', or 'kappa' for at least one nqt layer, got {learn!r}")
        if revision not in FEATURES:
            raise ValueError(f"revision: must be from 1 to {REVISION}, got {revision!r}")
        self.layer, self.layers, self.hidden, self.learn, self.revision = layer, layers, hidden, learn, revision
        calls = [NUDGE_OUTPUTS] * (ROUNDS if learn == "all" else 0)
        if layers:
            calls.append((layers * LAYER_OUTPUTS[0], layers * LAYER_OUTPUTS[1]))
        self.schedule = Schedule(hidden, calls, revision)

    @property
    def method(self) -> str:
        """The name under which `solve` runs this kind of network."""
        return LAYERS[self.layer].method

    @full_precision()
    def forward(self, batch: Batch, start: str = "regularised", layers: int | None = None) -> Solution:
        """The finished design after all layers, or after the first `layers`."""
        scene, basis = reduce(batch)
        return finished(batch, scene, basis, deque(self.iterates(scene, start, layers), maxlen=1)[0])

    def trace(self, batch: Batch, start: str = "regularised", at: Container[int] | None = None) -> Iterator[Solution]:
        """The finished design of the start, and then of each layer; or only at some depths, where 0 is the start."""
        scene, basis = reduce(batch)
        designs = enumerate(self.iterates(scene, start))
        return (finished(batch, scene, basis, sent) for depth, sent in designs if at is None or depth in at)

    def iterates(self, scene: Scene, start: str = "regularised", layers: int | None = None) -> Iterator[Tensor]:
        """The start's design [B,M,K+1], and then each layer's, before the finish."""
        return self.iterates_from(scene, self.begin(scene, start), start, layers)

    def iterates_from(self, scene: Scene, state: Round, start: str, layers: int | None) -> Iterator[Tensor]:
        """`iterates`, from the start that `begin` made."""
        yield state.sent
        if self.layers and layers != 0:
            yield from LAYERS[self.layer].run(scene, state, self._steps(scene, state, start)[:layers], self.revision)

    def step_sizes(self, batch: Batch) -> dict[str, Tensor]:
        """The mean over a batch of each layer's step parameters, [layers] by name."""
        if not self.layers:
            return {}
        scene, _ = reduce(batch)
        steps = self._steps(scene, self.begin(scene, "regularised"), "regularised")
        rows = [{"momentum": s.momentum, **s.tuning._asdict()} if self.layer == "nqt" else s._asdict() for s in steps]
        return {name: torch.stack([row[name].mean() for row in rows]) for name in rows[0] if rows[0][name].numel()}

    def begin(self, scene: Scene, start: str) -> Round:
        """The learned start."""
        setting = setting_of(scene)

        def schedule(call: int, state: Round) -> Nudge:
            return nudge(*self._outputs(scene, describe(scene, setting, state), call), scene.lit)

        return begin(scene, start, schedule if self.learn == "all" else None)

    def _steps(self, scene: Scene, state: Round, start: str) -> list[Any]:
        """Every layer's parameters, from one look at the start."""
        features = describe(scene, setting_of(scene), state, start == "matched_filter")
        outputs = zip(self._outputs(scene, features, -1), LAYER_OUTPUTS, strict=True)
        users, rows = (values.unflatten(-1, (self.layers, count)).movedim(2, 0) for values, count in outputs)
        if self.learn == "kappa":
            users, rows = nn.functional.pad(users[..., :1], (0, LAYER_OUTPUTS[0] - 1)), 0 * rows
        return LAYERS[self.layer].steps(scene, state, users, rows)

    def _outputs(self, scene: Scene, features: Features, call: int) -> tuple[Tensor, Tensor]:
        """One call's values for each user, and for each row."""
        users, pairs = self.schedule(features, call)
        return users, pairs_of(scene.layout, pairs.device, pairs.dtype).to_rows @ pairs


def revision_of(weights: Mapping[str, Tensor]) -> int:
    """The revision whose features these weights take: the newest if there are none, or if they fit none."""
    taken = weights["schedule.user_in.weight"].shape[-1] if "schedule.user_in.weight" in weights else None
    return next((revision for revision, sizes in FEATURES.items() if sizes[0] == taken), REVISION)
