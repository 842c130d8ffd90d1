"""`solve`: check the options, run the method a piece at a time, and return a `Design`."""

import os
from collections.abc import Callable

from torch import Tensor
from tqdm import tqdm

from unfolded_isac.methods.catalogue import prepare
from unfolded_isac.methods.options import checked_settings, checked_warm_start
from unfolded_isac.methods.pieces import piecewise, whole_piece
from unfolded_isac.methods.settings import Engine, Settings
from unfolded_isac.methods.units import check_units
from unfolded_isac.system.design import Design
from unfolded_isac.system.piece import Instances, Piece
from unfolded_isac.system.problem import Problem, check_problem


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
    check_problem(problem)
    settings = checked_settings(
        method,
        Engine(backend, bool(differentiable)),
        checkpoint=checkpoint,
        iterations=iterations,
        start=None if isinstance(start, Design) else start,
        extrapolate=extrapolate,
        restarts=restarts,
        sinr_threshold_db=sinr_threshold_db,
    )
    if differentiable and not isinstance(problem.channels, Tensor):
        raise ValueError("differentiable: the channels must be a tensor")
    warm = checked_warm_start(problem, method, start) if isinstance(start, Design) else None
    whole = whole_piece(problem)
    if not progress:
        return run(problem, whole, settings, warm)
    with tqdm(total=len(whole), desc=method, unit="instance", leave=False) as bar:
        return run(problem, whole, settings, warm, bar.update)


def run(
    problem: Problem,
    whole: Piece,
    settings: Settings,
    warm: Design | None = None,
    advance: Callable[[int], object] | None = None,
) -> Design:
    """The design for checked arguments. `advance` is told how many more instances are done."""

    def work(piece: Piece, instances: Instances) -> Design:
        start = warm if warm is None or piece is whole else warm[instances]
        part = prepare(settings, piece.kind).run(piece, start)
        if advance:
            advance(len(piece))
        return part

    design = piecewise(problem, whole, work, size=lambda kind: prepare(settings, kind).size)
    check_units(design)
    return design
