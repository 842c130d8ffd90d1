"""Run an unrolled network: find its weights, and choose between the compiled kernel and PyTorch."""

import os
from copy import deepcopy
from functools import cache, lru_cache, partial
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from unfolded_isac.algorithm.preconditioned import MAX_ENTRIES, entries
from unfolded_isac.methods.chunks import Advance, Fields, chunk_size, in_chunks, labelled, mapped, on_cpu
from unfolded_isac.network.checkpoint import load_network, shipped, weights_file
from unfolded_isac.network.unrolled import Network
from unfolded_isac.system.problem import Problem

BACKENDS = ("auto", "compiled", "torch")
MAX_WORKING_BYTES = 1 << 29  # of the kernel, on each thread; on larger instances PyTorch's BLAS is as fast


class Settings(NamedTuple):
    start: str
    backend: str
    differentiable: bool


def find_network(method: str, checkpoint: str | os.PathLike[str] | None) -> Network:
    """The checkpoint's network, or the shipped one of that method. A file is read again only once it has changed."""
    if checkpoint is None:
        return _shipped(method)
    path = weights_file(checkpoint)
    status = path.stat()
    network = _load(path.resolve(), status.st_ino, status.st_mtime_ns, status.st_size)
    if method not in ("auto", network.method):
        raise ValueError(f"checkpoint: {path} holds weights for method={network.method!r}, not {method!r}")
    return network


def run_network(
    problem: Problem, network: Network, layers: int | None, settings: Settings, advance: Advance = None
) -> Fields:
    """The design after the first `layers` layers, or after all."""
    name, layers = network.method, network.layers if layers is None else layers
    if layers > network.layers:
        raise ValueError(f"iterations: the {name} network has {network.layers} layers, got {layers}")
    _, users, antennas, targets = problem.shape
    more = entries(users, targets) if network.layer == "preconditioned" else 0
    if more > MAX_ENTRIES:
        raise ValueError(f"method: {users} users with {targets} targets are too many for preconditioned; use unfolded")
    if settings.backend != "torch":
        if settings.differentiable or not on_cpu(problem):
            obstacle = "runs only on the CPU, and without gradients"
        elif _runner().working_bytes(network, users, antennas, targets, 64) > MAX_WORKING_BYTES:
            obstacle = "would need too much memory for a problem of this size"
        else:
            return labelled(_compiled(problem, network, layers, settings.start == "matched_filter", advance), name)
        if settings.backend == "compiled":
            raise ValueError(f"backend: the compiled kernel {obstacle}; use 'auto' or 'torch'")
    network = network if on_cpu(problem) else _moved(network, problem.channels.device)
    method = partial(network, start=settings.start, layers=layers)
    return labelled(in_chunks(problem, method, chunk_size(problem, more), settings.differentiable, advance), name)


def _compiled(problem: Problem, network: Network, layers: int, matched_filter: bool, advance: Advance) -> Fields:
    channels = problem.channels if problem.batched else problem.channels[None]
    if not isinstance(channels, Tensor):
        return _runner().run(problem, channels, network, layers, matched_filter, advance)
    fields = _runner().run(problem, channels.numpy(force=True), network, layers, matched_filter, advance)
    return mapped(torch.from_numpy, fields)


@cache
def _runner() -> Any:
    """Numba is imported only once it is needed."""
    return import_module("unfolded_isac.compiled.runner")


@cache
def _shipped(method: str) -> Network:
    return _load(shipped(method))


@lru_cache(maxsize=16)
def _load(path: Path, *_: int) -> Network:
    with torch.inference_mode(False):  # or a later call could not be differentiated
        return load_network(path).requires_grad_(False)


@lru_cache(maxsize=16)
def _moved(network: Network, device: torch.device) -> Network:
    with torch.inference_mode(False):
        return deepcopy(network).to(device)
