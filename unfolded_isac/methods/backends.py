"""The two ways to run a network: the compiled kernel where it can, and else PyTorch.

Each is a function `prepare(recipe, kind)` that returns a `Prepared`.
"""

import warnings
from functools import cache, lru_cache, partial
from importlib import import_module
from types import ModuleType

from unfolded_isac.algorithm.preconditioned import MAX_ENTRIES, VARIANTS, entries
from unfolded_isac.compiled import support
from unfolded_isac.methods.measured import chunk_size, measured
from unfolded_isac.methods.networks import on_device
from unfolded_isac.methods.settings import Engine
from unfolded_isac.network.recipe import UNREFINED, Recipe
from unfolded_isac.network.unrolled import Network
from unfolded_isac.system.design import Design, solution_of
from unfolded_isac.system.piece import Kind, Piece, Prepared


@lru_cache(maxsize=256)
def prepare_network(recipe: Recipe, kind: Kind, engine: Engine) -> Prepared:
    """A recipe on the backend that the caller asked for. A refinement that would be too large is left out."""
    _check_recipe(recipe, kind)
    if not can_precondition(recipe.network, kind):
        recipe = recipe._replace(effort=UNREFINED)
    if engine.backend == "compiled" or (engine.backend == "auto" and not support.is_quicker_in_pytorch(recipe, kind)):
        try:
            return _prepare_compiled(recipe, kind, engine.differentiable)
        except support.Unsupported as reason:
            if engine.backend == "compiled":
                raise ValueError(f"backend: the compiled kernel {reason}; use 'auto' or 'torch'") from None
    return _prepare_torch(recipe, kind, engine.differentiable)


def can_precondition(network: Network, kind: Kind) -> bool:
    """Whether a problem is small enough for the preconditioned layers of a network, or for a refinement after it."""
    return _preconditioner_entries(network, kind) <= MAX_ENTRIES


def _check_recipe(recipe: Recipe, kind: Kind) -> None:
    network = recipe.network
    if recipe.layers > network.layers:
        raise ValueError(f"iterations: the {network.method} network has {network.layers} layers, got {recipe.layers}")
    if network.revision == 1 and not kind.layout.of_the_paper:
        raise ValueError(
            "checkpoint: these weights serve only the paper's problem, with no sectors, eavesdroppers, channel error, "
            "or limits added or switched off; use the shipped weights, or train on from these with init="
        )
    if network.layer == "preconditioned" and not can_precondition(network, kind):
        raise ValueError(
            f"method: {kind.users} users with {kind.layout.size} rows of limits are too many for preconditioned; "
            "use unfolded"
        )


def _preconditioner_entries(network: Network, kind: Kind) -> int:
    shared_metric = network.layer != "preconditioned" or VARIANTS[network.revision].shared
    return entries(kind.users, kind.antennas, kind.layout, shared_metric)


def _prepare_torch(recipe: Recipe, kind: Kind, differentiable: bool) -> Prepared:
    recipe = recipe._replace(network=on_device(recipe.network, kind.device))
    refines = recipe.effort.layers > 0

    def run(piece: Piece, warm: Design | None) -> Design:
        earlier = solution_of(warm, kind.device) if warm is not None else None
        return measured(piece, partial(recipe.run, warm=earlier), recipe.network.method, differentiable)

    preconditions = refines or recipe.network.layer == "preconditioned"
    return Prepared(run, chunk_size(kind, _preconditioner_entries(recipe.network, kind) if preconditions else 0))


def _prepare_compiled(recipe: Recipe, kind: Kind, differentiable: bool) -> Prepared:
    if differentiable:
        raise support.Unsupported("runs only without gradients")
    support.check(recipe, kind)
    try:
        return _runner().prepare(recipe, kind)
    except support.Unsupported:
        raise
    except Exception as error:  # whatever keeps Numba from compiling, PyTorch can still do the work
        _warn_once()
        cause = f"{type(error).__name__}: {error}".splitlines()[0]
        raise support.Unsupported(f"cannot be built here ({cause})") from error


def _runner() -> ModuleType:
    """The module that runs the kernel. Numba is imported only here."""
    if import_module("numba").config.DISABLE_JIT:
        raise RuntimeError("NUMBA_DISABLE_JIT is set")
    return import_module("unfolded_isac.compiled.runner")


@cache
def _warn_once() -> None:
    message = "Numba cannot compile the kernel here, so the networks run in PyTorch; backend='compiled' says why"
    warnings.warn(message, RuntimeWarning, stacklevel=2)
