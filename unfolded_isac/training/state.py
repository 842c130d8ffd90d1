"""What a run needs to continue exactly, as a versioned safetensors file: tensors and JSON, so loading runs no code.

There is no random state to keep: every batch and learning rate is a function of the step.
"""

import json
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from safetensors import SafetensorError, safe_open
from safetensors.torch import save
from torch import Tensor

from unfolded_isac.atomic import atomic_write

FORMAT = "unfolded-isac-resume"
VERSION = 1
KEPT = 2  # the newest state, and one to fall back on
_TENSOR_FIELDS = ("weights", "moments")


@dataclass
class State:
    config: dict[str, Any]
    command: str
    step: int = 0  # batches drawn so far, skipped ones included
    skipped: int = 0
    skipped_in_a_row: int = 0
    before: dict[str, dict[str, float]] = field(default_factory=dict)  # each validation set's summary at step 0
    latest: dict[str, dict[str, float]] = field(default_factory=dict)
    weights: dict[str, Tensor] = field(default_factory=dict)
    moments: dict[str, Tensor] = field(default_factory=dict)  # Adam's, as "parameter:key"


def saved_states(folder: Path) -> list[Path]:
    """The state files of a run, oldest first."""
    return sorted(folder.glob(f"resume-{'[0-9]' * 9}.safetensors"))


def save_state(state: State, folder: Path) -> None:
    """Add `state` to the run folder, and only then drop the oldest."""
    plain = dict(vars(state))
    tensors = {
        f"{part}/{name}": tensor.detach().cpu().contiguous()
        for part in _TENSOR_FIELDS
        for name, tensor in plain.pop(part).items()
    }
    metadata = {"format": FORMAT, "version": str(VERSION), "state": json.dumps(plain)}
    with atomic_write(folder / f"resume-{state.step:09d}.safetensors") as partial:
        partial.write_bytes(save(tensors, metadata))
    for old in saved_states(folder)[:-KEPT]:
        old.unlink()


def load_state(folder: Path) -> State:
    """The newest state of a run."""
    if not (paths := saved_states(folder)):
        raise FileNotFoundError(f"resume: {folder} is not a run folder with a resume-*.safetensors file in it")
    *earlier, path = paths
    try:
        with safe_open(path, "pt") as file:
            metadata = file.metadata() or {}
            tensors = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
        version = int(metadata["version"]) if metadata["format"] == FORMAT else 0
        if version == VERSION:
            weights, moments = (_part(tensors, part) for part in _TENSOR_FIELDS)
            return State(**json.loads(metadata["state"]), weights=weights, moments=moments)
    except (SafetensorError, KeyError, TypeError, ValueError) as error:
        advice = f"; delete it to continue from {earlier[-1].name}" if earlier else ""
        raise ValueError(f"resume: {path} is truncated or damaged ({error}){advice}") from error
    raise ValueError(f"resume: {path} is not in version {VERSION} of the resume format, which this release reads")


def _part(tensors: dict[str, Tensor], part: str) -> dict[str, Tensor]:
    return {name.removeprefix(f"{part}/"): value for name, value in tensors.items() if name.startswith(f"{part}/")}
