"""The unrolled network: a start, L layers whose step parameters are learned, and the finish."""

from collections import deque
from collections.abc import Container, Iterator, Mapping
from copy import deepcopy
from typing import Any, Self

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from unfolded_isac.algorithm.finish import finished
from unfolded_isac.algorithm.loads import observe
from unfolded_isac.algorithm.priced import Nudge, Round
from unfolded_isac.algorithm.reference import feasible_start
from unfolded_isac.algorithm.start import ROUNDS, begin
from unfolded_isac.algorithm.subspace import Scene, reduce
from unfolded_isac.network.features import FEATURES, Features, describe, setting_of
from unfolded_isac.network.layers import LAYERS
from unfolded_isac.network.pairs import pairs_of
from unfolded_isac.network.schedule import Schedule
from unfolded_isac.network.steps import LAYER_OUTPUTS, NUDGE_OUTPUTS, nudge
from unfolded_isac.precision import full_precision
from unfolded_isac.system.batch import Batch
from unfolded_isac.system.problem import Problem
from unfolded_isac.system.solution import Solution

REVISION = max(FEATURES)
LEARNED = ("all", "kappa", "plain_kappa")  # what a network may learn


class Network(nn.Module):
    """A fixed number of iterations with learned step parameters. One set of weights serves any N, K, J and SNR.

    Args:
        layer: The kind of layer, one of `LAYERS`: "nqt" or "preconditioned".
        layers: How many. With 0 the network is its learned start.
        hidden: The width of the schedule network, which computes the step parameters from each instance.
        learn: What is learned.

            - "all": the schedule network sets the start's corrections and every step parameter.
            - "kappa": it sets only the NQT layers' κ, for each user of each instance.
            - "plain_kappa": there is no schedule network. The only weights are `log_kappa`, one number for each
              NQT layer: the logarithm of κ over its bound ‖D‖_F. The layers begin where `iterative` does.
        revision: Which features the schedule network sees. Revision 1 serves only the paper's problem, and its
            preconditioned layer shares no metric among the users.
        fallback: Whether `solve` returns the start's design where that is feasible and the last layer's is not. The
            module itself always gives the layers' design, which is the one to train.
    """

    def __init__(
        self,
        layer: str = "nqt",
        layers: int = 10,
        hidden: int = 32,
        learn: str = "all",
        revision: int = REVISION,
        fallback: bool = False,
    ) -> None:
        super().__init__()
        _check_architecture(layer, layers, hidden, learn, revision)
        self.layer, self.layers, self.hidden, self.learn, self.revision = layer, layers, hidden, learn, revision
        self.fallback = fallback
        if not self.has_schedule:
            self.log_kappa = nn.Parameter(torch.zeros(layers))
            return
        # The schedule is called once for each round of the start, and then once for all the layers.
        calls = [NUDGE_OUTPUTS] * ROUNDS if self.start_is_learned else []
        if layers:
            per_user, per_row = LAYER_OUTPUTS
            calls.append((layers * per_user, layers * per_row))
        self.schedule = Schedule(hidden, calls, revision)

    @property
    def method(self) -> str:
        """The name under which `solve` runs this kind of network."""
        return LAYERS[self.layer].method

    @property
    def has_schedule(self) -> bool:
        """Whether a schedule network sets the steps. Without one, the layers begin at the plain iteration's start."""
        return self.learn != "plain_kappa"

    @property
    def start_is_learned(self) -> bool:
        """Whether training changes the design that the first layer is given."""
        return self.learn == "all"

    def with_untrained_layers(self) -> Self:
        """A copy with the same start, learned or not, whose layers take the steps that they take before training."""
        copy = deepcopy(self)
        if not self.has_schedule:
            nn.init.zeros_(copy.log_kappa)
        elif self.layers:
            copy.schedule.reset_call(-1)
        return copy

    @full_precision()
    def forward(self, batch: Batch | Problem, start: str = "regularised", layers: int | None = None) -> Solution:
        """The finished beams after all layers, or after the first `layers`. `Beamformer` also measures them."""
        batch = batch.up_to_date().batch() if isinstance(batch, Problem) else batch
        scene, basis = reduce(batch)
        (last,) = deque(self.iterates(scene, start, layers), maxlen=1)
        return finished(batch, scene, basis, last)

    def trace(self, batch: Batch, start: str = "regularised", at: Container[int] | None = None) -> Iterator[Solution]:
        """The finished design of the start, and then of each layer; or only `at` some depths, where 0 is the start."""
        scene, basis = reduce(batch)
        designs = enumerate(self.iterates(scene, start))
        return (finished(batch, scene, basis, sent) for depth, sent in designs if at is None or depth in at)

    def iterates(self, scene: Scene, start: str = "regularised", layers: int | None = None) -> Iterator[Tensor]:
        """The start's design in subspace coordinates, and then each layer's, before the finish."""
        return self.iterates_from(scene, self.begin(scene, start), start, layers)

    def iterates_from(self, scene: Scene, state: Round, start: str, layers: int | None) -> Iterator[Tensor]:
        """`iterates`, from the `state` that `begin` made."""
        yield state.sent
        if self.layers and layers != 0:
            steps = self._steps(scene, state, start)[:layers]
            yield from LAYERS[self.layer].run(scene, state, steps, self.revision)

    def begin(self, scene: Scene, start: str) -> Round:
        """The design that the first layer is given, with the prices that made it."""
        if not self.has_schedule:
            return start_of_the_iteration(scene, start)
        if not self.start_is_learned:
            return begin(scene, start)
        setting = setting_of(scene)

        def learned_correction(call: int, state: Round) -> Nudge:
            for_users, for_rows = self._call_schedule(scene, describe(scene, setting, state), call)
            return nudge(for_users, for_rows, scene.lit)

        return begin(scene, start, learned_correction)

    def step_sizes(self, batch: Batch, start: str = "regularised") -> dict[str, Tensor]:
        """The mean over a batch of each layer's step parameters, [layers] by name."""
        if not self.layers:
            return {}
        scene, _ = reduce(batch)
        by_layer = [LAYERS[self.layer].by_name(step) for step in self._steps(scene, self.begin(scene, start), start)]
        names = [name for name, values in by_layer[0].items() if values.numel()]  # a problem may have no ceilings
        return {name: torch.stack([layer[name].mean() for layer in by_layer]) for name in names}

    def _steps(self, scene: Scene, state: Round, start: str) -> list[Any]:
        """Every layer's step parameters."""
        per_user, per_row = LAYER_OUTPUTS
        if self.has_schedule:
            features = describe(scene, setting_of(scene), state, start == "matched_filter")
            for_users, for_rows = self._call_schedule(scene, features, -1)
            for_users = for_users.unflatten(-1, (self.layers, per_user)).movedim(2, 0)  # [layers,B,K,·]
            for_rows = for_rows.unflatten(-1, (self.layers, per_row)).movedim(2, 0)  # [layers,B,rows,·]
        else:
            for_users = self.log_kappa.to(scene.weights)[:, None, None, None].expand(-1, *scene.weights.shape, 1)
            for_rows = scene.share.new_zeros(self.layers, *scene.share.shape, per_row)
        if self.learn != "all":  # κ is a user's first output, and an output of 0 is the untrained value
            for_users, for_rows = pad(for_users[..., :1], (0, per_user - 1)), 0 * for_rows
        return LAYERS[self.layer].steps(scene, state, for_users, for_rows)

    def _call_schedule(self, scene: Scene, features: Features, call: int) -> tuple[Tensor, Tensor]:
        """One call's outputs for each user, and for each row."""
        for_users, for_pairs = self.schedule(features, call)
        return for_users, pairs_of(scene.layout, for_pairs.device, for_pairs.dtype).to_rows @ for_pairs


def revision_of(weights: Mapping[str, Tensor]) -> int:
    """The revision whose features these weights take: the newest if they take none, or fit none."""
    if (first_layer := weights.get("schedule.user_in.weight")) is not None:
        for revision, (per_user, *_) in FEATURES.items():
            if first_layer.shape[-1] == per_user:
                return revision
    return REVISION


def _check_architecture(layer: str, layers: int, hidden: int, learn: str, revision: int) -> None:
    if not isinstance(layer, str) or layer not in LAYERS:
        raise ValueError(f"layer: must be one of {', '.join(LAYERS)}, got {layer!r}")
    for name, value, least in (("layers", layers, 0), ("hidden", hidden, 1)):
        if not isinstance(value, int) or value < least:
            raise ValueError(f"{name}: must be a whole number of at least {least}, got {value!r}")
    if learn not in LEARNED:
        raise ValueError(f"learn: must be one of {', '.join(LEARNED)}, got {learn!r}")
    if learn != "all" and (layer != "nqt" or not layers):
        raise ValueError(f"learn: {learn} needs at least one nqt layer, since only those have a κ")
    if revision not in FEATURES:
        raise ValueError(f"revision: must be from 1 to {REVISION}, got {revision!r}")


def start_of_the_iteration(scene: Scene, start: str) -> Round:
    """The very design that `iterative` begins at, so that the two differ only in their steps."""
    state, sent = begin(scene, start, noise_alone=True), feasible_start(scene, start)
    return state._replace(sent=sent, loads=observe(scene, sent))
