"""`solve`: check the options, run the method a piece at a time, and return a `Design`."""

import os

from torch import Tensor
from tqdm import tqdm

from unfolded_isac.methods.catalogue import prepare
from unfolded_isac.methods.options import checked_problem, checked_settings, checked_warm_start
from unfolded_isac.methods.pieces import piecewise, whole_piece
from unfolded_isac.methods.second_look import with_second_look
from unfolded_isac.methods.settings import Engine, Settings
from unfolded_isac.methods.units import check_units
from unfolded_isac.system.design import Design
from unfolded_isac.system.piece import Instances, Piece
from unfolded_isac.system.problem import Problem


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
        differentiable: Keep the graph from every field that is a tensor to the design, which then holds tensors.
            "auto" then stops short of SLSQP.
        progress: Show a progress bar.
    """
    problem = checked_problem(problem)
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
    if differentiable and not (isinstance(problem.channels, Tensor) or problem.tracked):
        raise ValueError("differentiable: the channels must be a tensor, or another field must require a gradient")
    warm = checked_warm_start(problem, method, start) if isinstance(start, Design) else None
    return run(problem, whole_piece(problem), settings, warm, progress)


def run(problem: Problem, whole: Piece, settings: Settings, warm: Design | None, progress: bool) -> Design:
    """The design for checked arguments. `whole` is the problem with a batch axis, and with its rows if they exist."""
    bar = tqdm(total=len(whole), desc=settings.method, unit="instance", leave=False) if progress else None

    def work(piece: Piece, instances: Instances) -> Design:
        start = warm if warm is None or piece is whole else warm[instances]
        part = with_second_look(prepare(settings, piece.kind).run(piece, start))
        if bar is not None:
            bar.update(len(piece))
        return part

    try:
        design = piecewise(problem, whole, work, size=lambda kind: prepare(settings, kind).size)
    finally:
        if bar is not None:
            bar.close()
    check_units(design)
    return design
