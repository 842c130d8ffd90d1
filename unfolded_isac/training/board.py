"""Everything that a run shows in TensorBoard.

TensorBoard makes a section of each first part of a tag, sorts sections and charts by name, and opens the first two
sections. The numbers in our tags put the result on its first screen, and the learned steps below it.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback, Trainer

from unfolded_isac.training.config import flatten
from unfolded_isac.training.events import EventFile
from unfolded_isac.training.figures import INSTANCES, design_figures, step_figures
from unfolded_isac.training.levels import find_levels
from unfolded_isac.training.module import Learner, Taken
from unfolded_isac.training.validation import RESULTS, summarise, validate

LOG_EVERY = 20  # steps, over which the training curves are means
HEADLINE = ["validation/secrecy_rate", "validation/feasible_share"]  # shown beside the hyperparameters
RESULT_SECTION, STEPS_SECTION = "1_result", "2_steps_by_layer"


class Board(Callback):
    """Comes after `Saver`, whose validation figures it logs."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder / "tensorboard"
        self.taken: list[Taken] = []

    def on_train_start(self, trainer: Trainer, learner: Any) -> None:
        if not trainer.is_global_zero:
            return
        state, validation = learner.state, learner.data.validation
        first_step = state.step + 1 if state.step else 0
        self.events = EventFile(self.folder, first_step)
        self.sample = validation.select(slice(INSTANCES)).batch().to(learner.device)
        self.compared, levels = find_levels(validation, learner.cfg.validation.compared_instances)
        # Only runs share a chart, so each level is a run of its own, inside this one.
        self.levels = {EventFile(self.folder / method, first_step): level for method, level in levels.items()}
        if not state.step:
            self.events.hyperparameters(flatten(state.config), HEADLINE)
            self.events.text("command", state.command)
            self._log_validation(learner)
            if learner.cfg.validation.figures_every:
                self._log_steps(learner)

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
            self._log_steps(learner)
            for name, figure in design_figures(learner.network, self.sample).items():
                self.events.figure(f"figures/{name}", figure, learner.state.step)

    def _log_training(self, learner: Learner) -> None:
        values: dict[str, Any] = {"optimiser/skipped_batches": learner.state.skipped}
        if self.taken:
            values |= _tagged("training", summarise(taken.outcome for taken in self.taken))
            values["optimiser/learning_rate"] = self.taken[-1].learning_rate
            norms = torch.stack([taken.gradient_norms for taken in self.taken]).cpu()
            values["gradient_norm/all"] = norms.norm(dim=1).mean()
            modules = [".".join(name.split(".")[:2]) for name in learner.learned]
            for module in dict.fromkeys(modules):
                values[f"gradient_norm/{module}"] = norms[:, [name == module for name in modules]].norm(dim=1).mean()
        self.events.scalars(values, learner.state.step)
        self.taken.clear()

    def _log_validation(self, learner: Learner) -> None:
        state, own = learner.state, learner.state.latest["validation"]
        if self.levels:
            own = validate(learner.network, learner.objective, [self.compared], learner.device)
        for events, summary in {self.events: own, **self.levels}.items():
            results = {name: summary[name] for name in RESULTS}
            if events is self.events and "mixture" in state.latest:  # an easy scenario leaves little to learn
                results["secrecy_rate_on_the_mixture"] = state.latest["mixture"]["secrecy_rate"]
            events.scalars(_in_order(RESULT_SECTION, results), state.step)
        for label, summary in state.latest.items():
            self.events.scalars(_tagged(label, summary), state.step)

    def _log_steps(self, learner: Learner) -> None:
        for tag, figure in _in_order(STEPS_SECTION, step_figures(learner.network, self.sample)).items():
            self.events.figure(tag, figure, learner.state.step)


def _in_order(section: str, charts: Mapping[str, Any]) -> dict[str, Any]:
    return {f"{section}/{place}_{name}": value for place, (name, value) in enumerate(charts.items(), 1)}


def _tagged(label: str, summary: dict[str, float]) -> dict[str, float]:
    """In three sections, such as training, training_objective and training_margin."""
    return {f"{label}{'_' if '/' in name else '/'}{name}": value for name, value in summary.items()}
