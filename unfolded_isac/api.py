"""`solve`: check the options, run the method, and return a `Design`."""

import os
from collections.abc import Callable
from functools import partial
from numbers import Integral
from typing import Any

from torch import Tensor
from tqdm import tqdm

from unfolded_isac.algorithm.reference import iterate
from unfolded_isac.algorithm.start import check_start
from unfolded_isac.baselines.null_steering import null_steering
from unfolded_isac.baselines.sdr import sdr
from unfolded_isac.baselines.slsqp import slsqp
from unfolded_isac.methods.auto import first_pass, rescue
from unfolded_isac.methods.chunks import Advance, Fields, chunk_size, in_chunks, labelled, mapped
from unfolded_isac.methods.networks import BACKENDS, Settings, find_network, run_network
from unfolded_isac.system.design import Design
from unfolded_isac.system.problem import Problem, check_problem
from unfolded_isac.system.solution import Solution

_OPTIONS = {
    "auto": ("checkpoint", "iterations", "start", "restarts"),
    "unfolded": ("checkpoint", "iterations", "start"),
    "preconditioned": ("checkpoint", "iterations", "start"),
    "iterative": ("iterations", "start", "extrapolate"),
    "null_steering": (),
    "slsqp": ("iterations", "restarts"),
    "sdr": ("sinr_threshold_db",),
}
_UNTRAINED: dict[str, Callable[..., Solution]] = {
    "iterative": iterate,
    "null_steering": null_steering,
    "slsqp": slsqp,
    "sdr": sdr,
}
_ONE_BY_ONE = ("slsqp", "sdr")


def solve(
    problem: Problem,
    method: str = "auto",
    *,
    checkpoint: str | os.PathLike[str] | None = None,
    iterations: int | None = None,
    start: str | None = None,
    extrapolate: bool | None = None,
    restarts: int | None = None,
    sinr_threshold_db: float | None = None,
    backend: str = "auto",
    differentiable: bool = False,
    progress: bool = False,
) -> Design:
    """Design beams and artificial noise. An instance with no feasible design is marked, and raises nothing.

    Args:
        problem: One instance or a batch.
        method: "unfolded" or "preconditioned", the networks; "iterative", the plain NQT iteration; "null_steering",
            "slsqp" or "sdr", the baselines; or "auto", which picks a network and passes what it leaves infeasible on.
        checkpoint: A training run's folder or a weights file, in place of the shipped weights.
        iterations: How many of a network's layers to run, or the most for "iterative" (3,000) or "slsqp" (500).
        start: "regularised" (the default) or "matched_filter", for the networks and "iterative".
        extrapolate: Whether "iterative" uses Nesterov's extrapolation.
        restarts: Random starts that SLSQP adds to its own.
        sinr_threshold_db: What "sdr" must give each user; 20 by default.
        backend: "compiled" or "torch", for the networks. "auto" is compiled on the CPU without gradients.
        differentiable: Keep the graph from tensor channels to the design. "auto" then stops short of SLSQP.
        progress: Show a progress bar.
    """
    given = (
        ("checkpoint", checkpoint),
        ("iterations", iterations),
        ("start", start),
        ("extrapolate", extrapolate),
        ("restarts", restarts),
        ("sinr_threshold_db", sinr_threshold_db),
    )
    options = {name: value for name, value in given if value is not None}
    _check(problem, method, options, backend, differentiable)
    settings = Settings(start or "regularised", backend, differentiable)
    if progress:
        with tqdm(total=problem.shape[0], desc=method, unit="instance", leave=False) as bar:
            fields = _run(problem, method, options, settings, bar.update)
    else:
        fields = _run(problem, method, options, settings, None)
    return Design(problem, **(fields if problem.batched else mapped(lambda value: value[0], fields)))


def _run(problem: Problem, method: str, options: dict[str, Any], settings: Settings, advance: Advance) -> Fields:
    if method in _UNTRAINED:
        run, size = partial(_UNTRAINED[method], **options), 1 if method in _ONE_BY_ONE else chunk_size(problem)
        return labelled(in_chunks(problem, run, size, settings.differentiable, advance), method)
    checkpoint, layers = options.get("checkpoint"), options.get("iterations")
    if method == "auto" and checkpoint is None:
        fields = first_pass(problem, layers, settings, advance)
    else:
        fields = run_network(problem, find_network(method, checkpoint), layers, settings, advance)
    if method == "auto" and not fields["feasible"].all():
        rescue(problem, fields, settings, options.get("restarts", 0))
    return fields


def _check(problem: Problem, method: str, options: dict[str, Any], backend: str, differentiable: bool) -> None:
    check_problem(problem)
    blocks = [block.name for block in problem.layout.blocks]
    if (
        problem.matrices
        or problem.plan is not None
        or blocks not in ([], ["sensing", "beamwidth", "beamwidth"])
        or (
            "min_rate_bits" in problem.tables
            or "max_leakage_bits" not in problem.tables
            or any(problem.tables[name].any() for name in ("channel_error_variance", "target_elevations_deg"))
        )
    ):
        raise ValueError("method: only the paper's problem can be solved yet")
    if not isinstance(method, str) or method not in _OPTIONS:
        raise ValueError(f"method: must be one of {', '.join(_OPTIONS)}, got {method!r}")
    for name, value in options.items():
        if name not in _OPTIONS[method]:
            takers = ", ".join(other for other, names in _OPTIONS.items() if name in names)
            raise ValueError(f"{name}: does not apply to method={method!r}, only to {takers}")
        if name in ("iterations", "restarts") and not (isinstance(value, Integral) and int(value) >= 0):
            raise ValueError(f"{name}: must be a whole number that is not negative, got {value!r}")
        if name == "checkpoint" and not isinstance(value, str | os.PathLike):
            raise TypeError(f"checkpoint: expected a path, got {type(value).__name__}")
        if name == "extrapolate" and value not in (True, False):
            raise ValueError(f"extrapolate: must be True or False, got {value!r}")
        if name == "start":
            check_start(value)
    if backend not in BACKENDS:
        raise ValueError(f"backend: must be one of {', '.join(BACKENDS)}, got {backend!r}")
    if backend == "compiled" and method in _UNTRAINED:
        raise ValueError(f"backend: only the networks are compiled, and method={method!r} is not one")
    if differentiable and method in _ONE_BY_ONE:
        raise ValueError(f"differentiable: method={method!r} runs outside PyTorch, and has no gradient")
    if differentiable and not isinstance(problem.channels, Tensor):
        raise ValueError("differentiable: the channels must be a tensor")
