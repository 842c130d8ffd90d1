"""Everything that a run shows in TensorBoard.

TensorBoard makes a section of each first part of a tag, sorts sections and charts by name, and opens the first two
sections. The numbers in our tags put the result on its first screen, and the learned steps below it.

A chart has one line for each folder of event files, which TensorBoard calls a run and names by its path. The network
has the folder of its method's name, and each level that it is compared with has another.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback, Trainer

from unfolded_isac.training.config import flatten
from unfolded_isac.training.events import EventFile, first_scalars
from unfolded_isac.training.figures import INSTANCES, design_figures, step_figures
from unfolded_isac.training.levels import find_levels
from unfolded_isac.training.module import Learner, Taken
from unfolded_isac.training.validation import RESULTS, summarise, validate

LOG_EVERY = 20  # steps, over which the training curves are means
HEADLINE = ["validation/secrecy_rate", "validation/feasible_share"]  # shown beside the hyperparameters
RESULT_SECTION, STEPS_SECTION = "1_result", "2_steps_by_layer"
# The level of the network at step 0. TensorBoard leaves the lowest 5% of a chart's points out of its range, and with
# them the network's first point, unless a whole line lies as low.
FIRST_LEVEL = "before_training"


class Board(Callback):
    """Comes after `Saver`, whose validation figures it logs."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder / "tensorboard"
        self.taken: list[Taken] = []

    def on_train_start(self, trainer: Trainer, learner: Any) -> None:
        if not trainer.is_global_zero:
            return
        state, validation, settings = learner.state, learner.data.validation, learner.cfg.validation
        first_step = state.step + 1 if state.step else 0
        has_unnamed_curves = any(self.folder.glob("events.*"))  # from an earlier release, which this run continues
        self.events = EventFile(self.folder if has_unnamed_curves else self.folder / learner.network.method, first_step)
        self.start = learner.data.validation_start
        self.sample = validation.select(slice(INSTANCES)).batch().to(learner.device)
        self.compared, levels = find_levels(
            validation, settings.compared_instances, self.start, settings.compared_iterations
        )
        lines = {name: _in_order(RESULT_SECTION, level) for name, level in levels.items()}
        lines[FIRST_LEVEL] = first_scalars(self.folder / FIRST_LEVEL) if state.step else self._results(learner)
        self.levels = {EventFile(self.folder / name, first_step): line for name, line in lines.items() if line}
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
            for name, figure in design_figures(learner.network, self.sample, self.start).items():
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

    def _results(self, learner: Learner) -> dict[str, float]:
        """The network's point in each chart of the first screen, on the instances that the levels have."""
        latest = learner.state.latest
        summary = latest["validation"]
        if self.compared is not learner.data.validation:
            summary = validate(learner.network, learner.objective, [self.compared], learner.device, self.start)
        results = {name: summary[name] for name in RESULTS}
        if "mixture" in latest:  # an easy scenario leaves little to learn
            results["secrecy_rate_on_the_mixture"] = latest["mixture"]["secrecy_rate"]
        return _in_order(RESULT_SECTION, results)

    def _log_validation(self, learner: Learner) -> None:
        state = learner.state
        self.events.scalars(self._results(learner), state.step)
        for events, level in self.levels.items():
            events.scalars(level, state.step)
        for label, summary in state.latest.items():
            self.events.scalars(_tagged(label, summary), state.step)

    def _log_steps(self, learner: Learner) -> None:
        for tag, figure in _in_order(STEPS_SECTION, step_figures(learner.network, self.sample, self.start)).items():
            self.events.figure(tag, figure, learner.state.step)


def _in_order(section: str, charts: Mapping[str, Any]) -> dict[str, Any]:
    return {f"{section}/{place}_{name}": value for place, (name, value) in enumerate(charts.items(), 1)}


def _tagged(label: str, summary: dict[str, float]) -> dict[str, float]:
    """In three sections, such as training, training_objective and training_margin."""
    return {f"{label}{'_' if '/' in name else '/'}{name}": value for name, value in summary.items()}
