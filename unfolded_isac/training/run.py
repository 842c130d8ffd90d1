"""`python train.py`, as a function."""

import shlex
import sys
from collections.abc import Sequence
from pathlib import Path, PurePosixPath

from omegaconf import DictConfig, OmegaConf

from unfolded_isac.training.board import Board
from unfolded_isac.training.callbacks import Progress, Saver
from unfolded_isac.training.config import literal, path_override
from unfolded_isac.training.data import Data
from unfolded_isac.training.launch import fit
from unfolded_isac.training.module import Learner
from unfolded_isac.training.opening import first_network, open_run
from unfolded_isac.training.state import State, load_state


def train(cfg: DictConfig, overrides: Sequence[str] = ()) -> State | None:
    """Run or continue the training that `cfg` describes. `overrides` is the command line that made `cfg`.

    Returns the final state. Of several processes that srun or torchrun started, all but the first return None.
    """
    folder, state = open_run(cfg, overrides)
    cfg = OmegaConf.create(literal(state.config))
    network = first_network(cfg, state)
    learner = Learner(cfg, network, Data(cfg, network.revision), state)
    if not fit(learner, [Saver(folder), Board(folder), Progress(folder)]):
        return None
    state = load_state(folder)  # other processes may have done the work
    print(_result(state, learner.data), _next_steps(folder, learner.data), sep="\n")
    return state


def _result(state: State, data: Data) -> str:
    count = data.validation.shape[0]
    drawn = f"instances of {data.own_channels.path if data.own_channels else 'the scenario'}"
    sets = {"validation": f"{count} {drawn if data.file is None else 'held-out instances'}"}
    if data.mixed_validation:
        sets["mixture"] = f"{sum(problem.shape[0] for problem in data.mixed_validation)} instances of the mixture"
    lines = [f"Trained for {state.step} steps, of which {state.skipped} were skipped as not finite."]
    for label, description in sets.items():
        before, after = (
            "{secrecy_rate:.3f} bit/s/Hz ({feasible_share:.1%} feasible)".format_map(figures[label])
            for figures in (state.before, state.latest)
        )
        lines.append(f"Secrecy rate on {description}: {before} before, {after} after.")
    return "\n".join(lines)


def _next_steps(folder: Path, data: Data) -> str:
    evaluate = "unfolded-isac-evaluate" if Path(sys.argv[0]).stem == "unfolded-isac-train" else "python evaluate.py"
    study = "" if data.file is None else "study=finetune "
    place, checkpoint = shlex.quote(str(folder)), path_override("checkpoint", folder)
    own = f" {path_override('channels.generator', PurePosixPath(data.own_channels.path))}" if data.own_channels else ""
    if data.validation_start == "regularised":
        lines = [
            f"Evaluate it:           {evaluate} {study}{checkpoint}{own}",
            f"On the validation set: {evaluate} --config-dir {place} channels=validation {checkpoint}",
        ]
    else:  # the other studies solve from the regularised start, which these weights were not made for
        _, users, antennas, targets = data.validation.shape
        size = f"'study.convergence.sizes=[[{users},{targets},{antennas}]]'"
        lines = [
            f"Draw its convergence:  {evaluate} study=convergence {size} {checkpoint}{own}",
            f"In Python, pass start={data.validation_start!r} to solve, beside the checkpoint.",
        ]
    return "\n".join([*lines, f"Open TensorBoard:      tensorboard --logdir {place}"])
