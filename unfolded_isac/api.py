"""`solve`: check the options, run the method a piece at a time, and return a `Design`."""

import os
from numbers import Integral
from typing import Any

import numpy as np
from torch import Tensor
from tqdm import tqdm

from unfolded_isac.algorithm.start import check_start
from unfolded_isac.methods.catalogue import METHODS
from unfolded_isac.methods.networks import BACKENDS, Engine
from unfolded_isac.methods.pieces import Instances, piecewise
from unfolded_isac.methods.units import check_units
from unfolded_isac.system.design import Design
from unfolded_isac.system.problem import Problem, check_problem
from unfolded_isac.system.statement.fields import as_array

_OPTIONS = "checkpoint", "iterations", "start", "extrapolate", "restarts", "sinr_threshold_db"


def solve(
    problem: Problem,
    method: str = "auto",
    *,
    checkpoint: str | os.PathLike[str] | None = None,
    iterations: int | None = None,
    start: str | Design | None = None,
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
            "slsqp" or "sdr", the baselines; or "auto", which refines a network's design until it is stationary.
        checkpoint: A training run's folder or a weights file, in place of the shipped weights.
        iterations: How many of a network's layers to run, or the most for "iterative" (3,000) or "slsqp" (500).
        start: "regularised" (the default) or "matched_filter", for the networks and "iterative"; or for "auto" an
            earlier design of the same shape, such as the last slot's.
        extrapolate: Whether "iterative" uses Nesterov's extrapolation.
        restarts: Random starts that SLSQP adds to its own.
        sinr_threshold_db: What "sdr" must give each user; 20 by default.
        backend: "compiled" or "torch", for the networks. "auto" is compiled on the CPU without gradients.
        differentiable: Keep the graph from tensor channels to the design. "auto" then stops short of SLSQP.
        progress: Show a progress bar.
    """
    given = checkpoint, iterations, start, extrapolate, restarts, sinr_threshold_db
    options = {name: value for name, value in zip(_OPTIONS, given, strict=True) if value is not None}
    _check(problem, method, options, backend, differentiable)
    chosen, engine = METHODS[method], Engine(backend, differentiable)

    def work(piece: Problem, instances: Instances) -> Design:
        if isinstance(start, Design):
            options["start"] = start[instances]
        return chosen.run(piece, engine, **options)

    if progress:
        with tqdm(total=problem.shape[0], desc=method, unit="instance", leave=False) as bar:
            design = piecewise(problem, work, chosen.size, bar.update)
    else:
        design = piecewise(problem, work, chosen.size)
    check_units(design)
    return design


def _check(problem: Problem, method: str, options: dict[str, Any], backend: str, differentiable: bool) -> None:
    check_problem(problem)
    if not isinstance(method, str) or method not in METHODS:
        raise ValueError(f"method: must be one of {', '.join(METHODS)}, got {method!r}")
    for name, value in options.items():
        if name not in METHODS[method].options:
            takers = ", ".join(other for other, own in METHODS.items() if name in own.options)
            raise ValueError(f"{name}: does not apply to method={method!r}, only to {takers}")
        if name in ("iterations", "restarts") and not (isinstance(value, Integral) and int(value) >= 0):
            raise ValueError(f"{name}: must be a whole number that is not negative, got {value!r}")
        if name == "checkpoint" and not isinstance(value, str | os.PathLike):
            raise TypeError(f"checkpoint: expected a path, got {type(value).__name__}")
        if name == "extrapolate" and value not in (True, False):
            raise ValueError(f"extrapolate: must be True or False, got {value!r}")
        if name == "start":
            _check_start(problem, method, value)
    if backend not in BACKENDS:
        raise ValueError(f"backend: must be one of {', '.join(BACKENDS)}, got {backend!r}")
    if backend == "compiled" and not METHODS[method].compiled:
        raise ValueError(f"backend: only the networks are compiled, and method={method!r} is not one")
    if differentiable and not METHODS[method].differentiable:
        raise ValueError(f"differentiable: method={method!r} runs outside PyTorch, and has no gradient")
    if differentiable and not isinstance(problem.channels, Tensor):
        raise ValueError("differentiable: the channels must be a tensor")


def _check_start(problem: Problem, method: str, start: Any) -> None:
    if not isinstance(start, Design):
        check_start(start)
    elif method != "auto":
        raise ValueError(f"start: only method='auto' begins from a design, not {method!r}")
    elif (theirs := start.problem.shape[:3]) != problem.shape[:3]:
        raise ValueError(f"start: the design has B, K, N = {theirs}, and the problem {problem.shape[:3]}")
    elif not all(np.isfinite(as_array(part)).all() for part in (start.beams, start.artificial_noise)):
        raise ValueError("start: the design has NaN or infinite beams")
