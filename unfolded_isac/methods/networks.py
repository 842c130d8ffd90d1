"""Run an unrolled network: find its weights, and choose between the compiled kernel and PyTorch."""

import os
import warnings
from copy import deepcopy
from functools import cache, lru_cache, partial
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from unfolded_isac.algorithm.preconditioned import MAX_ENTRIES, VARIANTS, entries
from unfolded_isac.compiled.support import unsupported
from unfolded_isac.methods.measured import chunk_size, label, measured, on_cpu
from unfolded_isac.methods.pieces import piecewise
from unfolded_isac.network.checkpoint import load_network, shipped, weights_file
from unfolded_isac.network.recipe import UNREFINED, Recipe
from unfolded_isac.network.unrolled import Network
from unfolded_isac.system.design import Design
from unfolded_isac.system.problem import Problem
from unfolded_isac.system.rows import COLUMNS, Layout
from unfolded_isac.system.solution import Solution
from unfolded_isac.system.statement.fields import as_array

BACKENDS = ("auto", "compiled", "torch")
MAX_WORKING_BYTES = 1 << 29  # of the kernel, on each thread; on larger instances PyTorch's BLAS is as fast
PIECE_ENTRIES = 1 << 21  # of the rows and the design of the instances that the kernel is given at a time
_ELSEWHERE: Any = "runs only on the CPU, and without gradients"


class Engine(NamedTuple):
    """How the caller wants networks to be run."""

    backend: str = "auto"
    differentiable: bool = False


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


def piece_size(problem: Problem) -> int:
    """How many instances to give `run_network` at a time, so that its memory is bounded."""
    _, users, antennas, _ = problem.shape
    layout = problem.layout
    given = sum(block.size for block in layout.blocks if block.given)
    return max(PIECE_ENTRIES // ((users + given + 1) * antennas + COLUMNS * layout.size), 16)


def run_network(problem: Problem, recipe: Recipe, engine: Engine, warm: Design | None = None) -> Design:
    """The design with a batch axis, of instances that take the same samples. `warm` replaces the network's."""
    rows, network, channels = problem.rows(), recipe.network, problem.channels
    (users, antennas), tensor = channels.shape[-2:], not isinstance(channels, np.ndarray)
    if engine.backend != "torch":
        pooled, job = problem.power_sharing == "pooled", _ELSEWHERE
        if not engine.differentiable and (not tensor or channels.is_cpu):
            if (missing := unsupported(problem, rows.layout, network)) is not None:
                job = f"does not support {missing}"
            else:
                job = _job(recipe, users, antennas, rows.layout, pooled, 4 * channels.itemsize)
        if not isinstance(job, str):
            channels = as_array(channels)
            sent = _columns(warm) if warm is not None and job.refined else None
            design = job.run(problem, channels if channels.ndim == 3 else channels[None], rows, sent)
            return design.mapped(problem, _as_tensor) if tensor else design
        if engine.backend == "compiled":
            raise ValueError(f"backend: the compiled kernel {job}; use 'auto' or 'torch'")
    recipe, more_entries = _fitted(recipe, users, rows.layout)
    warm = warm if recipe.effort.layers else None
    recipe = recipe if on_cpu(problem) else recipe._replace(network=_moved(network, problem.channels.device))

    def work(piece: Problem, instances: Any) -> Design:
        earlier = None if warm is None else as_solution(warm[instances])
        return measured(piece, partial(recipe.run, warm=earlier), network.method, engine.differentiable)

    return piecewise(problem.select(slice(None)), work, partial(chunk_size, more_entries=more_entries))


def as_solution(design: Design) -> Solution:
    return Solution(torch.as_tensor(design.beams), torch.as_tensor(design.artificial_noise))


def fits(network: Network, users: int, layout: Layout) -> bool:
    """Whether a problem is small enough for the preconditioned layers of a network, or for a refinement after it."""
    return _entries(network, users, layout) <= MAX_ENTRIES


def _fitted(recipe: Recipe, users: int, layout: Layout) -> tuple[Recipe, int]:
    """The recipe, without a refinement that is too large; and the entries that its preconditioned layers take."""
    network = recipe.network
    if recipe.layers > network.layers:
        raise ValueError(f"iterations: the {network.method} network has {network.layers} layers, got {recipe.layers}")
    if network.revision == 1 and not layout.of_the_paper:
        raise ValueError(
            "checkpoint: these weights serve only the paper's problem, with no sectors, eavesdroppers, channel error, "
            "or limits added or switched off; use the shipped weights, or train on from these with init="
        )
    if not fits(network, users, layout):
        if network.layer == "preconditioned":
            raise ValueError(
                f"method: {users} users with {layout.size} rows of limits are too many for preconditioned; use unfolded"
            )
        return recipe._replace(effort=UNREFINED), 0
    return recipe, _entries(network, users, layout) if recipe.effort.layers or network.layer == "preconditioned" else 0


def _entries(network: Network, users: int, layout: Layout) -> int:
    return entries(users, layout, network.layer != "preconditioned" or VARIANTS[network.revision].shared)


def _as_tensor(values: np.ndarray) -> Any:
    return values if values.dtype.kind == "U" else torch.from_numpy(values)


def _columns(design: Design) -> np.ndarray:
    """[B,K+1,N]."""
    return np.concatenate([as_array(design.beams).swapaxes(1, 2), as_array(design.artificial_noise)[:, None]], 1)


@lru_cache(maxsize=256)  # a lone instance would wait longer for this than for the kernel
def _job(recipe: Recipe, users: int, antennas: int, layout: Layout, pooled: bool, bits: int) -> Any:
    """The kernel, ready for problems of this kind and size; or why it cannot do them."""
    recipe, _ = _fitted(recipe, users, layout)
    if isinstance(runner := _runner(bits, layout.sampled), str):
        return runner
    job = runner.prepare(recipe, users, antennas, layout, pooled, bits, label(recipe.network.method))
    return job if job.size <= MAX_WORKING_BYTES else "would need too much memory for a problem of this size"


@cache
def _runner(bits: int, sampled: bool) -> Any:
    """The module that runs the kernel, once that is compiled; or why it cannot be. Numba is imported only here."""
    try:
        if import_module("numba").config.DISABLE_JIT:
            raise RuntimeError("NUMBA_DISABLE_JIT is set")
        runner = import_module("unfolded_isac.compiled.runner")
        runner.entry(bits, sampled)
    except Exception as error:
        cause = f"{type(error).__name__}: {error}".splitlines()[0]
        _warn_once()
        return f"cannot be built here ({cause})"
    return runner


@cache
def _warn_once() -> None:
    message = "Numba cannot compile the kernel here, so the networks run in PyTorch; backend='compiled' says why"
    warnings.warn(message, RuntimeWarning, stacklevel=2)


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
