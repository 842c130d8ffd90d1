"""Matrix operations, built from those that CUDA runs on a whole batch at once and without waiting for the host.

PyTorch's QR loops over the batch there, and its general solver synchronises on large systems.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from unfolded_isac.gradients import Pullback, own_gradient
from unfolded_isac.system.powers import power

LOADING = 8.0  # machine epsilons of each diagonal entry, which cover the rounding in the matrix
DEPENDENT = 1e-7  # a row with less than this share of its length left adds no direction, which would have no derivative


def weighted_gram(rows: Tensor, prices: Tensor) -> Tensor:
    """Σ_i prices_i rows_iᴴ rows_i."""
    return rows.mH @ (prices[..., None] * rows)


def solve_loaded(matrix: Tensor, load: Tensor, right: Tensor) -> Tensor:
    """(matrix + diag(load))⁻¹ right, for a matrix that is positive semidefinite up to rounding."""
    diagonal = matrix.diagonal(dim1=-2, dim2=-1).real.detach()
    return _solve(matrix + torch.diag_embed(load + LOADING * torch.finfo(diagonal.dtype).eps * diagonal), right)


def solve_square(matrix: Tensor, right: Tensor) -> Tensor:
    """matrix⁻¹ right for a real matrix that is not symmetric, by the normal equations in double precision."""
    transposed = matrix.double().mT
    return solve_loaded(transposed @ transposed.mT, matrix.new_zeros(()), transposed @ right.double()).to(right.dtype)


@own_gradient
def _solve(matrix: Tensor, right: Tensor) -> tuple[Tensor, Pullback]:
    """By Cholesky's factor, in double precision so that rounding in it cannot make a pivot negative."""
    factor = torch.linalg.cholesky_ex(matrix.to(torch.complex128 if matrix.is_complex() else torch.float64)).L

    def substitute(columns: Tensor) -> Tensor:
        half = torch.linalg.solve_triangular(factor, columns.to(factor.dtype), upper=False)
        return torch.linalg.solve_triangular(factor.mH, half, upper=True).to(columns.dtype)

    def pullback(gradient: Tensor) -> tuple[Tensor, Tensor]:
        solved = substitute(gradient)
        return -solved @ solution.mH, solved

    solution = substitute(right)
    return solution, pullback


def triangularise(rows: Tensor, size: int, steps: int) -> tuple[Tensor, Tensor]:
    """`rows` [B,R,N] in an orthonormal basis [B,N,size] in which row i < `steps` ends at column i; and that basis.

    Each step is one Householder reflection I − vᴴv.
    """
    lengths = power(rows).sum(-1, keepdim=True)
    lengths = lengths.where(lengths > 0, 1).sqrt() * (lengths > 0)
    rest, mirrors = rows[:, :steps] / lengths[:, :steps].clamp_min(1e-300), []
    for step in range(steps):
        row, rest = rest[:, :1], rest[:, 1:]
        head, squared = row[..., :1], power(row).sum(-1, keepdim=True)
        length, height = squared.clamp_min(DEPENDENT**2).sqrt(), (power(head) + 1e-200).sqrt()
        head = head + length * (head / height).where(height > 1e-99, 1)
        mirror = torch.cat([head, row[..., 1:]], -1) * ((squared > DEPENDENT**2) * (length * (length + height)).rsqrt())
        rest = torch.baddbmm(rest, rest @ mirror.mH, mirror, alpha=-1)[..., 1:]
        mirrors.append(pad(mirror, (step, 0)))
    # The product of the reflections is I − Vᴴ T V, where T⁻¹ is the upper triangle of V Vᴴ with ones on its diagonal.
    v = torch.cat(mirrors, 1)
    mixed = torch.linalg.solve_triangular(v @ v.mH, v[..., :size], upper=True, unitriangular=True)
    basis = torch.eye(rows.shape[-1], size, dtype=rows.dtype, device=rows.device) - v.mH @ mixed
    rows = rows @ basis
    return torch.cat([rows[:, :steps].tril(), rows[:, steps:]], 1), basis
