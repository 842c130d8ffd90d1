"""What happens between steps: validating, saving and the progress bar. Only the first process does any of it."""

from pathlib import Path
from typing import Any

from lightning.pytorch import Callback, Trainer
from tqdm import tqdm

from unfolded_isac.network.checkpoint import RUN_WEIGHTS, save_network
from unfolded_isac.training.config import path_override
from unfolded_isac.training.folder import describe_run
from unfolded_isac.training.module import Learner
from unfolded_isac.training.state import save_state
from unfolded_isac.training.validation import validate


class Saver(Callback):
    """Validates at the start, at intervals and at the end, and each time saves the weights and the resume state."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def on_train_start(self, trainer: Trainer, learner: Any) -> None:
        if not trainer.is_global_zero:
            return
        describe_run(self.folder, learner.state.config, learner.data.validation)
        if not learner.state.before:
            learner.state.before = learner.state.latest = _figures(learner)
            self._save(learner)

    def on_train_batch_end(self, trainer: Trainer, learner: Any, *_: Any) -> None:
        if trainer.is_global_zero and learner.due(learner.cfg.validation.every):
            learner.state.latest = _figures(learner)
            self._save(learner)

    def _save(self, learner: Learner) -> None:
        state = learner.current_state()
        if not all(weights.isfinite().all() for weights in state.weights.values()):
            raise FloatingPointError(f"the weights are not finite at step {state.step}; lower optimiser.learning_rate")
        provenance = {
            "command": state.command,
            "seed": learner.cfg.seed,
            "steps": state.step,
            "validation_start": learner.data.validation_start,
            "validation_secrecy_rate": state.latest["validation"]["secrecy_rate"],
            "validation_feasible_share": state.latest["validation"]["feasible_share"],
        }
        save_network(learner.network, self.folder / RUN_WEIGHTS, provenance)
        save_state(state, self.folder)  # last, so that a state never claims a step whose weights are missing


class Progress(Callback):
    """One bar over the whole run, which a resumed run takes up where it stopped."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.bar: tqdm | None = None

    def on_train_start(self, trainer: Trainer, learner: Any) -> None:
        if not trainer.is_global_zero:
            return
        total, done = learner.cfg.trainer.steps, learner.state.step
        resume = path_override("resume", self.folder)
        print(f"Training on {learner.device.type} from step {done}. If it stops, pass {resume}", flush=True)
        if learner.cfg.trainer.progress:
            self.bar = tqdm(desc="training", total=total, initial=done, unit="step", mininterval=1, smoothing=0.05)

    def on_train_batch_end(self, trainer: Trainer, learner: Any, *_: Any) -> None:
        if self.bar is not None:
            state = learner.state
            rate, skipped = (
                state.latest["validation"]["secrecy_rate"],
                f", {state.skipped} skipped" * (state.skipped > 0),
            )
            self.bar.set_postfix_str(f"{rate:.3f} bit/s/Hz{skipped}", refresh=False)
            self.bar.update()

    def on_train_end(self, *_: Any) -> None:
        if self.bar is not None:
            self.bar.close()
            self.bar = None

    def on_exception(self, *_: Any) -> None:
        self.on_train_end()  # so that the error gets a line of its own


def _figures(learner: Learner) -> dict[str, dict[str, float]]:
    sets = {"validation": [learner.data.validation], "mixture": learner.data.mixed_validation}
    return {
        label: validate(learner.network, learner.objective, problems, learner.device, learner.data.validation_start)
        for label, problems in sets.items()
        if problems
    }
