"""`assess`: a `Design` for beams that were made elsewhere."""

from functools import reduce
from typing import Any

import torch
from torch import Tensor

from unfolded_isac.methods.measured import chunk_size, measured
from unfolded_isac.methods.options import checked_problem
from unfolded_isac.methods.pieces import piecewise, whole_piece
from unfolded_isac.system.design import Design
from unfolded_isac.system.piece import Instances, Piece
from unfolded_isac.system.problem import Problem
from unfolded_isac.system.solution import Solution
from unfolded_isac.system.statement.fields import as_complex, numeric
from unfolded_isac.system.statement.sizes import MAX_NOISE_BEAMS, check_count
from unfolded_isac.system.statement.tracking import carries_gradient


def assess(problem: Problem, beams: Any, artificial_noise: Any = None, combiners: Any = None) -> Design:
    """Judge anyone's beams as they are, by the metrics of every other design. Its `method` is "given".

    Over a sector or a mask the figures are proved, by branch and bound: no direction between the points that were
    looked at is worse by more than one part in a million. Where the proof cannot be finished, a warning says so.

    Where an argument or a field of the problem requires a gradient, the design holds tensors that carry it.

    Args:
        problem: One instance or a batch.
        beams: W, [B,N,K] in √mW: column k is user k's beam, and the user receives `channels[k] @ W`.
        artificial_noise: V, in √mW: one beam [B,N], or any number of them [B,N,D]. None sends none.
        combiners: u, [B,K,R], for users with several antennas: user k forms `u[k].conj() @ y`. Their length does not
            matter. By default each user takes its best (MMSE) combiner.
    """
    problem = checked_problem(problem)
    _, users, antennas, _ = problem.shape
    parts = {"beams": _checked("beams", beams, problem, {"N": antennas, "K": users})}
    if artificial_noise is None:
        parts["noise"] = parts["beams"].new_zeros(problem.shape[0], antennas, problem.noise_columns)
    else:
        parts["noise"] = _checked_noise(artificial_noise, problem)
    if combiners is not None:
        parts["combiners"] = _checked_combiners(combiners, problem)
    precision = reduce(torch.promote_types, (part.dtype for part in parts.values()))
    tracked = problem.carries_gradient or any(map(carries_gradient, parts.values()))
    solution = Solution(**{name: part.to(precision) for name, part in parts.items()})
    return assess_solution(problem, solution, tracked and torch.is_grad_enabled())


def assess_solution(problem: Problem, solution: Solution, differentiable: bool = False) -> Design:
    """`assess` for a solution with a batch axis, whose shapes are known to fit."""

    def work(piece: Piece, instances: Instances) -> Design:
        part = Solution(*(None if x is None else x[instances].to(piece.kind.device) for x in solution))  # type: ignore[arg-type]
        return measured(piece, lambda _: part, "given", differentiable, as_given=True)

    return piecewise(problem, whole_piece(problem), work, chunk_size)


def _checked_noise(value: Any, problem: Problem) -> Tensor:
    """[B,N] or [B,N,D]."""
    name, (count, _, antennas, _) = "artificial_noise", problem.shape
    noise = _as_tensor(name, value)
    is_one_beam = noise.ndim < 2 or noise.shape == (count, antennas) or (noise.ndim == 2 and count > 1)
    if is_one_beam:
        return _checked(name, noise, problem, {"N": antennas}, "; several noise beams add a last axis")
    check_count(name, noise.shape[-1], "noise beams", max(MAX_NOISE_BEAMS, antennas))  # N factor any covariance
    return _checked(name, noise, problem, {"N": antennas, "D": max(noise.shape[-1], 1)})


def _checked_combiners(value: Any, problem: Problem) -> Tensor:
    if not problem.user_antennas:
        raise ValueError("combiners: the users have one antenna each; give channels of shape [B,K,R,N], or none")
    combiners = _checked("combiners", value, problem, {"K": problem.shape[1], "R": problem.user_antennas})
    if len(deaf := (combiners == 0).all(-1).nonzero()):
        raise ValueError("combiners: that of instance {}, user {} is zero".format(*deaf[0].tolist()))
    return combiners


def _checked(name: str, value: Any, problem: Problem, axes: dict[str, int], hint: str = "") -> Tensor:
    """Finite complex values with a batch axis, followed by the `axes`. One instance may leave the batch axis out."""
    values = _as_tensor(name, value)
    count, shape, sizes = problem.shape[0], tuple(values.shape), tuple(axes.values())
    if shape != (count, *sizes) and not (count == 1 and shape == sizes):
        wanted = {"B": count} | axes if problem.batched else axes
        if name == "beams" and shape[-2:] == sizes[::-1] != sizes:
            hint = "; they look transposed: each user's beam is a column"
        raise ValueError(
            f"{name}: expected shape [{','.join(wanted)}] = {list(wanted.values())}, got {list(shape)}{hint}"
        )
    values = values.reshape(count, *sizes)
    if not (finite := values.isfinite()).all():
        raise ValueError(f"{name}: NaN or infinity at instance {int((~finite).nonzero()[0, 0])}")
    return values


def _as_tensor(name: str, value: Any) -> Tensor:
    return torch.as_tensor(as_complex(value if isinstance(value, Tensor) else numeric(name, value, "iufc").copy()))
