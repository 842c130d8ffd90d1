"""Everything that a run shows in TensorBoard."""

from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback, Trainer

from unfolded_isac.training.config import flatten
from unfolded_isac.training.events import EventFile
from unfolded_isac.training.figures import INSTANCES, draw_figures
from unfolded_isac.training.module import Learner, Taken
from unfolded_isac.training.validation import summarise

LOG_EVERY = 20  # steps, over which the training curves are means
HEADLINE = ["validation/secrecy_rate", "validation/feasible_share"]  # shown beside the hyperparameters


class Board(Callback):
    """Comes after `Saver`, whose validation figures it logs."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.taken: list[Taken] = []

    def on_train_start(self, trainer: Trainer, learner: Any) -> None:
        if not trainer.is_global_zero:
            return
        state = learner.state
        self.events = EventFile(self.folder / "tensorboard", state.step + 1 if state.step else 0)
        self.sample = learner.data.validation.select(slice(INSTANCES)).batch().to(learner.device)
        if not state.step:
            self.events.hyperparameters(flatten(state.config), HEADLINE)
            self.events.text("command", f"`{state.command}`")
            self._log_validation(learner)

    def on_train_batch_end(self, trainer: Trainer, learner: Any, *_: Any) -> None:
        if not trainer.is_global_zero:
            return
        if learner.taken is not None:
            self.taken.append(learner.taken)
        if learner.due(LOG_EVERY):
            self._log_training(learner)
        if learner.due(learner.cfg.validation.every):
            self._log_validation(learner)
        if (every := learner.cfg.validation.figures_every) and learner.due(every):
            for name, figure in draw_figures(learner.network, self.sample).items():
                self.events.figure(f"figures/{name}", figure, learner.state.step)

    def _log_training(self, learner: Learner) -> None:
        values: dict[str, Any] = {"optimiser/skipped_batches": learner.state.skipped}
        if self.taken:
            values |= _tagged("training", summarise(taken.outcome for taken in self.taken))
            values["optimiser/learning_rate"] = self.taken[-1].learning_rate
            norms = torch.stack([taken.gradient_norms for taken in self.taken])
            values["gradient_norm/all"] = norms.norm(dim=1).mean()
            modules = [".".join(name.split(".")[:2]) for name in learner.learned]
            for module in dict.fromkeys(modules):
                values[f"gradient_norm/{module}"] = norms[:, [name == module for name in modules]].norm(dim=1).mean()
        self.events.scalars(values, learner.state.step)
        self.taken.clear()

    @torch.no_grad()
    def _log_validation(self, learner: Learner) -> None:
        values: dict[str, Any] = {}
        for label, figures in learner.state.latest.items():
            values |= _tagged(label, figures)
        for name, by_layer in learner.network.step_sizes(self.sample).items():
            values |= {f"layers_{name}/{layer:02d}": value for layer, value in enumerate(by_layer.tolist(), 1)}
        self.events.scalars(values, learner.state.step)


def _tagged(label: str, summary: dict[str, float]) -> dict[str, float]:
    """TensorBoard makes a section of each first part of a tag: training, training_objective, training_margin."""
    return {f"{label}{'_' if '/' in name else '/'}{name}": value for name, value in summary.items()}
