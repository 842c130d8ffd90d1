"""The weights file: safetensors, which holds numbers and text and cannot run code."""

import json
import os
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save

from unfolded_isac.atomic import atomic_write
from unfolded_isac.network.unrolled import Network
from unfolded_isac.resources import CHECKPOINTS

FORMAT, VERSION = "unfolded-isac-weights", 3
RUN_WEIGHTS = "weights.safetensors"  # the file's name inside a run folder
_ARCHITECTURE = ("layer", "layers", "hidden", "learn", "revision", "fallback")
# What the networks of older files had: version 2 added `revision` to the header, and version 3 `fallback`.
_BEFORE_THE_KEY = {"revision": 1, "fallback": False}


def shipped(method: str) -> Path:
    """The weights that come with the package, for "unfolded" or "preconditioned"."""
    return CHECKPOINTS / f"{method}.safetensors"


def weights_file(path: str | os.PathLike[str]) -> Path:
    """`path`, or the weights inside it if it is a run folder."""
    path = Path(path).expanduser()
    path = path / RUN_WEIGHTS if path.is_dir() else path
    if not path.is_file():
        raise FileNotFoundError(f"checkpoint: {path} does not exist")
    return path


def save_network(network: Network, path: str | os.PathLike[str], provenance: dict[str, Any]) -> None:
    """Write the weights atomically, with `provenance`: plain values that say how they were made."""
    header = {
        "format": FORMAT,
        "version": str(VERSION),
        "architecture": json.dumps({name: getattr(network, name) for name in _ARCHITECTURE}),
        "provenance": json.dumps(provenance),
    }
    weights = {name: value.cpu().contiguous() for name, value in network.state_dict().items()}
    with atomic_write(path) as partial:
        partial.write_bytes(save(weights, header))


def load_network(path: str | os.PathLike[str]) -> Network:
    """The network in a weights file or a run folder, on the CPU and in evaluation mode."""
    path = weights_file(path)
    header, weights = _read(path)
    try:
        architecture = _BEFORE_THE_KEY | json.loads(header["architecture"])
        if architecture["layers"] > sum(len(value) for value in weights.values()):  # each has a row of weights
            raise ValueError("more layers than weights")
        with torch.device("meta"):  # the header's sizes are checked against the weights before any allocation
            network = Network(**architecture)
        network.load_state_dict(weights, assign=True)
    except (KeyError, TypeError, ValueError, RuntimeError) as error:
        raise ValueError(f"checkpoint: the weights in {path} do not fit the network that it describes") from error
    if not all(value.isfinite().all() for value in weights.values()):
        raise ValueError(f"checkpoint: {path} holds NaN or infinite weights")
    return network.eval()


def read_provenance(path: str | os.PathLike[str]) -> dict[str, Any]:
    """What `save_network` was told about how the weights were made."""
    return json.loads(_read(weights_file(path))[0]["provenance"])


def _read(path: Path) -> tuple[dict[str, str], dict[str, torch.Tensor]]:
    """The header and the tensors of a weights file in a version that this release knows."""
    try:
        with safe_open(path, "pt") as file:
            header, names = file.metadata() or {}, file.keys()
            weights = {name: file.get_tensor(name).clone() for name in names}
    except SafetensorError as error:
        raise ValueError(
            f"checkpoint: {path} is truncated or is not a weights file; pass a run folder or its {RUN_WEIGHTS}"
        ) from error
    if header.get("format") != FORMAT:
        raise ValueError(f"checkpoint: {path} does not hold unfolded-isac weights")
    if header.get("version") not in [str(known) for known in range(1, VERSION + 1)]:
        raise ValueError(f"checkpoint: {path} has format version {header.get('version')}; upgrade unfolded-isac")
    return header, weights
