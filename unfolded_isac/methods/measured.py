"""From what a PyTorch method returns to a `Design`."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from unfolded_isac.precision import full_precision
from unfolded_isac.system.batch import Batch
from unfolded_isac.system.combining import unit_length
from unfolded_isac.system.design import Design
from unfolded_isac.system.metrics import measure
from unfolded_isac.system.piece import Kind, Piece
from unfolded_isac.system.powers import best_combiners, columns_of
from unfolded_isac.system.solution import Solution
from unfolded_isac.system.statement.fields import as_array

CHUNK_ENTRIES = 1 << 22  # of a chunk's larger intermediates: tens of megabytes, which suits a CPU's caches
GPU_FACTOR = 16  # a GPU needs more instances at once to be busy
MAX_CHUNK = 1 << 14  # CUDA's batched `eigh` is reported to fail from about twice this many matrices
HIDDEN_WIDTH = 32  # of the shipped schedules, whose activations are among the intermediates


def chunk_size(kind: Kind, more_entries: int = 0) -> int:
    """How many instances PyTorch takes at a time, for a method that needs `more_entries` than the NQT network."""
    layout = kind.layout
    rows = kind.users * max(layout.user_antennas, 1) + layout.row_count + 1
    subspace, columns = min(rows, kind.antennas), kind.users + layout.noise_beams - 1
    entries = 4 * rows * (max(kind.antennas, kind.elements) + columns + subspace + HIDDEN_WIDTH) + more_entries
    budget = CHUNK_ENTRIES if kind.device.type == "cpu" else GPU_FACTOR * CHUNK_ENTRIES
    return min(max(budget // entries, 1), MAX_CHUNK)


def measured(
    piece: Piece,
    method: Callable[[Batch], Solution],
    name: str,
    differentiable: bool = False,
    *,
    as_given: bool = False,
) -> Design:
    """The design that `method` makes. An instance whose numbers overflowed gets silence, and is judged on that.

    A method that uses fewer noise beams than the problem has gets silent ones added, unless it is taken `as_given`.
    Beams that are given may come from anywhere, so their worst directions are proved, and not only searched for.
    """
    problem = piece.problem
    with torch.set_grad_enabled(differentiable), full_precision():
        batch = piece.batch()
        if differentiable:
            batch = batch.mapped(_guarded)
        solution = _silenced_where_not_finite(method(batch))
        beams, factor = solution.beams, solution.noise_factor
        noise = _shaped_noise(solution.noise, 1 if as_given else problem.noise_columns, problem.has_noise_axis)
        judged_noise = noise if factor is None else factor
        combiners = _combiners(batch, solution, judged_noise)
        design = Design(
            problem,
            beams,
            noise,
            **vars(measure(batch, beams, judged_noise, combiners, proved=as_given)),
            method=np.full(len(batch), name),
            iterations=solution.iterations,
            converged=solution.converged,
            noise_covariance=None if factor is None else factor @ factor.mH,
            combiners=combiners,
        )
    return design if differentiable or isinstance(problem.channels, Tensor) else design.mapped(problem, as_array)


def _silenced_where_not_finite(solution: Solution) -> Solution:
    parts = {"beams": solution.beams, "noise": solution.noise}
    if solution.combiners is not None:
        parts["combiners"] = solution.combiners
    finite = torch.stack([_finite_instances(part) for part in parts.values()]).all(0)
    return solution._replace(**{name: _zero_unless(finite, part) for name, part in parts.items()})


def _shaped_noise(noise: Tensor, least_beams: int, has_axis: bool) -> Tensor:
    """Noise [B,N] or [B,N,D] in the shape that `Design` promises."""
    noise = noise[..., None] if noise.ndim == 2 else noise
    if noise.shape[-1] < least_beams:
        noise = pad(noise, (0, least_beams - noise.shape[-1]))
    return noise if has_axis or noise.shape[-1] > 1 else noise[..., 0]


def _combiners(batch: Batch, solution: Solution, noise: Tensor) -> Tensor | None:
    """The solution's combiners at length 1, or the best ones if it has none; None where users have no axis R."""
    if batch.channels.ndim == 3:
        return None
    if solution.combiners is None:
        return best_combiners(batch, columns_of(solution.beams, noise)).to(solution.beams.dtype)
    return unit_length(solution.combiners)


def _guarded(values: Tensor) -> Tensor:
    """The subspace has no derivative where a row is exactly 0. Such an instance gets a gradient of 0, not NaN."""
    if not values.requires_grad:
        return values
    bounded = values.isfinite()  # a limit that is switched off is infinite, and what reaches it does not count

    def guard(gradient: Tensor | None) -> Tensor | None:
        if gradient is None:
            return None
        gradient = gradient.where(bounded, 0)
        return _zero_unless(_finite_instances(gradient), gradient)

    values = values.view_as(values)  # so that the hook is ours alone
    values.register_hook(guard)
    return values


def _finite_instances(values: Tensor) -> Tensor:
    return values.isfinite().flatten(1).all(1)


def _zero_unless(kept: Tensor, values: Tensor) -> Tensor:
    """`values` [B,...] of the instances that are `kept` [B], and 0 for the others."""
    return values.where(kept.reshape(-1, *[1] * (values.ndim - 1)), 0)
