"""Matrix operations, built from those that CUDA runs on a whole batch at once and without waiting for the host.

PyTorch's QR loops over the batch there, and its general solver synchronises on large systems.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from unfolded_isac.gradients import Pullback, own_gradient

LOADING = 8.0  # machine epsilons of each diagonal entry, which cover the rounding in the matrix
DEPENDENT = 1e-7  # a row with less than this share of its length left adds no direction, which would have no derivative


def weighted_gram(rows: Tensor, prices: Tensor) -> Tensor:
    """Σ_i prices_i rows_iᴴ rows_i."""
    return rows.mH.bmm(prices[..., None] * rows)


def solve_loaded(matrix: Tensor, load: Tensor, right: Tensor) -> Tensor:
    """(matrix + diag(load))⁻¹ right, for a matrix that is positive semidefinite up to rounding."""
    return _solve(loaded(matrix, load), right)


def loaded(matrix: Tensor, load: Tensor) -> Tensor:
    """matrix + diag(load), with as much more as covers the matrix's rounding."""
    diagonal = matrix.diagonal(dim1=-2, dim2=-1).real.detach()
    return matrix + load.add(diagonal, alpha=LOADING * torch.finfo(diagonal.dtype).eps).diag_embed()


def solve_square(matrix: Tensor, right: Tensor) -> Tensor:
    """matrix⁻¹ right for a real matrix that is not symmetric, by the normal equations in double precision."""
    transposed = matrix.double().mT
    return solve_loaded(transposed.bmm(transposed.mT), matrix.new_zeros(()), transposed.bmm(right.double())).to(
        right.dtype
    )


@own_gradient
def _solve(matrix: Tensor, right: Tensor) -> tuple[Tensor, Pullback]:
    """By Cholesky's factor, in double precision so that rounding in it cannot make a pivot negative."""
    factor = torch.linalg.cholesky_ex(matrix.to(torch.complex128 if matrix.is_complex() else torch.float64)).L

    def substitute(columns: Tensor) -> Tensor:
        half = torch.linalg.solve_triangular(factor, columns.to(factor.dtype), upper=False)
        return torch.linalg.solve_triangular(factor.mH, half, upper=True).to(columns.dtype)

    def pullback(gradient: Tensor) -> tuple[Tensor, Tensor]:
        solved = substitute(gradient)
        return -solved.bmm(solution.mH), solved

    solution = substitute(right)
    return solution, pullback


def triangularise(rows: Tensor, size: int, steps: int) -> tuple[Tensor, Tensor]:
    """`rows` [B,R,N] in an orthonormal basis [B,N,size] in which row i < `steps` ends at column i; and that basis.

    Each step is one Householder reflection I − vᴴv.
    """
    lengths = torch.linalg.vector_norm(rows[:, :steps], dim=-1, keepdim=True)
    rest, mirrors = rows[:, :steps] / lengths.where(lengths > 0, 1), []
    for step in range(steps):
        row, rest = rest[:, :1], rest[:, 1:]
        head, norm = row[..., :1], torch.linalg.vector_norm(row, dim=-1, keepdim=True)
        length = norm.clamp_min(DEPENDENT)
        mirror = torch.cat([head.addcmul(length, head.sgn() + (head == 0)), row[..., 1:]], -1)
        mirror = mirror * ((norm > DEPENDENT) * (length * (length + head.abs())).rsqrt())
        rest = torch.baddbmm(rest, rest.bmm(mirror.mH), mirror, alpha=-1)[..., 1:]
        mirrors.append(pad(mirror, (step, 0)))
    # The product of the reflections is I − Vᴴ T V, where T⁻¹ is the upper triangle of V Vᴴ with ones on its diagonal.
    v = torch.cat(mirrors, 1)
    mixed = torch.linalg.solve_triangular(v @ v.mH, v[..., :size], upper=True, unitriangular=True)
    basis = torch.eye(rows.shape[-1], size, dtype=rows.dtype, device=rows.device) - v.mH @ mixed
    rows = rows @ basis
    return torch.cat([rows[:, :steps].tril(), rows[:, steps:]], 1), basis
