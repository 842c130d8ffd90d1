"""`assess`: a `Design` for beams that were made elsewhere."""

from typing import Any

import torch
from torch import Tensor

from unfolded_isac.methods.measured import chunk_size, measured
from unfolded_isac.methods.pieces import Instances, piecewise
from unfolded_isac.system.design import Design
from unfolded_isac.system.problem import Problem, check_problem
from unfolded_isac.system.solution import Solution
from unfolded_isac.system.statement.fields import as_complex, numeric


def assess(problem: Problem, beams: Any, artificial_noise: Any = None) -> Design:
    """Judge anyone's beams as they are, by the metrics of every other design. Its `method` is "given".

    Args:
        problem: One instance or a batch.
        beams: W, [B,N,K] in √mW: column k is user k's beam, and the user receives `channels[k] @ W`.
        artificial_noise: n, [B,N] in √mW. None sends none.
    """
    check_problem(problem)
    _, users, antennas, _ = problem.shape
    w = _checked("beams", beams, problem, {"N": antennas, "K": users})
    n = (
        torch.zeros_like(w[..., 0])
        if artificial_noise is None
        else _checked("artificial_noise", artificial_noise, problem, {"N": antennas})
    )
    kind = torch.promote_types(w.dtype, n.dtype)
    tracked = isinstance(problem.channels, Tensor) and any(x.requires_grad for x in (w, n, problem.channels))

    def work(piece: Problem, instances: Instances) -> Design:
        solution = Solution(w[instances].to(kind), n[instances].to(kind))
        return measured(piece, lambda _: solution, "given", tracked and torch.is_grad_enabled())

    return piecewise(problem, work, chunk_size)


def _checked(name: str, value: Any, problem: Problem, axes: dict[str, int]) -> Tensor:
    """Complex values with a batch axis, on the channels' device."""
    value = torch.as_tensor(as_complex(value if isinstance(value, Tensor) else numeric(name, value, "iufc").copy()))
    count, shape = problem.shape[0], tuple(value.shape)
    own = tuple(axes.values())
    if len(own) == 1 and shape in ((count, *own, 1), (*own, 1) * (count == 1)):  # a column, as MATLAB has it
        shape = (count, *own)
    if shape != (count, *own) and (shape, count) != (own, 1):
        wanted = {"B": count} | axes if problem.batched else axes
        hint = "; they look transposed: each user's beam is a column" if shape[-2:] == own[::-1] != own else ""
        raise ValueError(
            f"{name}: expected shape [{','.join(wanted)}] = {list(wanted.values())}, got {list(shape)}{hint}"
        )
    value = value.reshape(count, *own)
    if not (finite := value.isfinite()).all():
        raise ValueError(f"{name}: NaN or infinity at instance {int((~finite).nonzero()[0, 0])}")
    return value.to(problem.channels.device if isinstance(problem.channels, Tensor) else "cpu")
