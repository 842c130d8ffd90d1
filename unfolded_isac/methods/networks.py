"""Find a network's weights. Each file is read once, and its network is shared and never trained."""

import os
from copy import deepcopy
from functools import cache, lru_cache
from pathlib import Path

import torch

from unfolded_isac.network.checkpoint import load_network, shipped, weights_file
from unfolded_isac.network.unrolled import Network

Checkpoint = str | os.PathLike[str]


def find_network(method: str, checkpoint: Checkpoint | None) -> Network:
    """The checkpoint's network, or the shipped one of that method. A file is read again only once it has changed."""
    if checkpoint is None:
        return _shipped(method)
    path = weights_file(checkpoint)
    status = path.stat()
    network = _load(path.resolve(), version=(status.st_ino, status.st_mtime_ns, status.st_size))
    if method not in ("auto", network.method):
        raise ValueError(f"checkpoint: {path} holds weights for method={network.method!r}, not {method!r}")
    return network


def on_device(network: Network, device: torch.device) -> Network:
    """The network if it is on that device, and else a copy that is."""
    if all(weights.device == device for weights in network.parameters()):
        return network
    with torch.inference_mode(False):  # or a later call could not be differentiated
        return deepcopy(network).to(device)


@cache
def _shipped(method: str) -> Network:
    return _load(shipped(method))


@lru_cache(maxsize=16)
def _load(path: Path, version: tuple[int, ...] = ()) -> Network:
    """The `version` only tells the cache when the file has changed."""
    with torch.inference_mode(False):  # or a later call could not be differentiated
        return load_network(path).requires_grad_(False)
