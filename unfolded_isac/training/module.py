"""One optimisation step, as a Lightning module."""

import logging
import math
import warnings
from typing import NamedTuple

import torch
from lightning.pytorch import LightningModule
from omegaconf import DictConfig
from torch import Tensor

from unfolded_isac.algorithm.finish import finished
from unfolded_isac.algorithm.subspace import reduce
from unfolded_isac.cuda import check_cuda
from unfolded_isac.network.unrolled import Network
from unfolded_isac.precision import full_precision
from unfolded_isac.system.batch import Batch
from unfolded_isac.training.data import Data
from unfolded_isac.training.feed import feed
from unfolded_isac.training.objective import Objective
from unfolded_isac.training.state import State
from unfolded_isac.training.validation import Outcome, judge


def quieten_lightning() -> None:
    """Drop its notices about itself, which a user of this package can do nothing about."""
    for name in ("lightning.fabric", "lightning.pytorch"):
        logging.getLogger(name).setLevel(logging.WARNING)
    warnings.filterwarnings("ignore", message=".*LeafSpec.* is deprecated")
    # It advises an argument of its own, even for a Mac's GPU, which lacks the double precision that the metrics need.
    warnings.filterwarnings("ignore", message="GPU available but not used")


def learning_rate(step: int, steps: int, optimiser: DictConfig) -> float:
    """A linear warm-up to the peak, then half a cosine that reaches `final_share` of it at the last step."""
    warmup = round(optimiser.warmup_share * steps)
    if step < warmup:
        return optimiser.learning_rate * (step + 1) / warmup
    left = (1 + math.cos(math.pi * (step - warmup) / max(steps - 1 - warmup, 1))) / 2
    return optimiser.learning_rate * (optimiser.final_share + (1 - optimiser.final_share) * left)


def _freeze_start(network: Network) -> None:
    """Leave only the layers' heads to train. All other weights also shape the start."""
    if not network.start_is_learned or not network.layers:
        raise ValueError("optimiser.keep_start: needs a learned start and at least one layer")
    network.requires_grad_(False)
    for heads in (network.schedule.user_heads, network.schedule.edge_heads):
        heads[-1].requires_grad_(True)


class Taken(NamedTuple):
    """What one step that was not skipped saw."""

    outcome: Outcome
    gradient_norms: Tensor  # of each learned parameter, before clipping
    learning_rate: float


class Learner(LightningModule):
    """Maximises the mean objective, from `state` on. Lightning's "batch" is the step, from which the data is drawn."""

    def __init__(self, cfg: DictConfig, network: Network, data: Data, state: State) -> None:
        super().__init__()
        self.automatic_optimization = False  # a non-finite batch must leave Adam's moments untouched
        self.cfg, self.network, self.data, self.state = cfg, network, data, state
        self.objective = Objective(**cfg.objective)
        if cfg.optimiser.keep_start:
            _freeze_start(network)
        self.learned = {name: weights for name, weights in network.named_parameters() if weights.requires_grad}
        self.taken: Taken | None = None  # the last step

    def setup(self, stage: str) -> None:
        """Runs in every process."""
        torch.set_num_threads(self.cfg.trainer.threads)
        quieten_lightning()
        if (device := self.trainer.strategy.root_device).type == "cuda":
            check_cuda("trainer.device", device)

    def train_dataloader(self) -> range:
        return range(self.state.step, self.cfg.trainer.steps)

    def on_train_start(self) -> None:
        self.batches = feed(self.data, self.train_dataloader(), self.global_rank, self.device)

    def configure_optimizers(self) -> torch.optim.Adam:
        adam = torch.optim.Adam(self.learned.values(), betas=tuple(self.cfg.optimiser.betas), fused=True)
        moments: dict[int, dict[str, Tensor]] = {}
        for label, value in self.state.moments.items():
            name, _, key = label.partition(":")
            moments.setdefault(list(self.learned).index(name), {})[key] = value.clone()
        adam.load_state_dict(adam.state_dict() | {"state": moments})
        return adam

    @full_precision()
    def training_step(self, step: int) -> None:
        batch, start = next(self.batches)
        adam = self.trainer.optimizers[0]
        rate = adam.param_groups[0]["lr"] = learning_rate(step, self.cfg.trainer.steps, self.cfg.optimiser)

        adam.zero_grad()
        outcome, loss = self._loss(batch, start, step)
        self.manual_backward(loss)
        unused = torch.zeros(1, device=self.device)
        norms = torch.stack(torch._foreach_norm([unused if p.grad is None else p.grad for p in self.learned.values()]))
        norm = norms.norm()

        self.state.step, self.taken = step + 1, None
        # The gradient is already the mean over all processes. With the loss's mean too, they all decide alike.
        # Reading this number is the one place where a step waits for its device: `feed` copies without waiting.
        if not math.isfinite(self.trainer.strategy.reduce(loss.detach()) + norm):
            self._skip(batch, outcome)
            return
        torch.nn.utils.clip_grads_with_norm_(self.learned.values(), self.cfg.optimiser.max_gradient_norm, norm)
        adam.step()
        self.state.skipped_in_a_row, self.taken = 0, Taken(outcome, norms, rate)

    def due(self, every: int) -> bool:
        """Whether the steps done are a multiple of `every`, or all of them."""
        return self.state.step % every == 0 or self.state.step == self.cfg.trainer.steps

    def current_state(self) -> State:
        """The state with the weights and Adam's moments of this moment."""
        moments = self.trainer.optimizers[0].state
        self.state.weights = self.network.state_dict()
        self.state.moments = {
            f"{name}:{key}": value for name, of in self.learned.items() for key, value in moments.get(of, {}).items()
        }
        return self.state

    def _loss(self, batch: Batch, start: str, step: int) -> tuple[Outcome, Tensor]:
        """The last layer's outcome. Each earlier depth joins the loss in turn, so that stopping early works too."""
        layers, weight = self.network.layers, self.cfg.optimiser.earlier_layer_weight
        depths = {layers, step % layers} if layers and weight else {layers}
        (scene, basis), count = reduce(batch), len(batch)
        designs = [sent for depth, sent in enumerate(self.network.iterates(scene, start)) if depth in depths]
        again = torch.arange(count, device=self.device).repeat(len(designs))  # one batch takes half the operations
        repeated = batch[again]
        solutions = finished(repeated, scene[again], basis[again], torch.cat(designs))
        outcome = judge(self.objective, repeated, solutions)
        totals = outcome["objective/total"]
        loss = -(totals[-count:].sum() + weight * totals[:-count].sum()) / count
        return {name: values[-count:].detach() for name, values in outcome.items()}, loss

    def _skip(self, batch: Batch, outcome: Outcome) -> None:
        self.state.skipped += 1
        self.state.skipped_in_a_row += 1
        if self.state.skipped_in_a_row < self.cfg.trainer.max_skipped:
            return
        spoilt = (name.partition("/") for name, values in outcome.items() if not values.isfinite().all())
        terms = [term for kind, _, term in spoilt if kind == "objective" and term != "total"]
        cause = f"the objective ({', '.join(terms)})" if terms else "the gradient"
        _, users, antennas = batch.channels.shape
        raise FloatingPointError(
            f"stopped at step {self.state.step}: {self.state.skipped_in_a_row} batches in a row were not finite, the "
            f"last (K={users}, N={antennas}) in {cause}; check the channels' scale against the noise power, or lower "
            "optimiser.learning_rate. The last saved weights are unchanged"
        )
