"""The two matrix operations that the start and the preconditioned layer share."""

import torch
from torch import Tensor

LOADING = 8.0  # machine epsilons of each diagonal entry, which cover the rounding in the matrix


def weighted_gram(rows: Tensor, prices: Tensor) -> Tensor:
    """Σ_i prices_i rows_iᴴ rows_i."""
    return rows.mH @ (prices[..., None] * rows)


def solve_loaded(matrix: Tensor, load: Tensor, right: Tensor) -> Tensor:
    """(matrix + diag(load))⁻¹ right, for a matrix that is positive semidefinite up to rounding."""
    diagonal = matrix.diagonal(dim1=-2, dim2=-1).real
    loaded = matrix + torch.diag_embed(load + LOADING * torch.finfo(diagonal.dtype).eps * diagonal)
    return torch.linalg.solve_ex(loaded, right).result
