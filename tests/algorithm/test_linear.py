"""The matrix operations, against torch.linalg."""

import pytest
import torch

from unfolded_isac.algorithm.linear import solve_loaded, solve_square, triangularise, weighted_gram


def gaussian(*shape, dtype=torch.complex128):
    return torch.randn(shape, dtype=dtype, generator=torch.Generator().manual_seed(sum(shape)))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.complex64, torch.complex128])
def test_a_loaded_gram_matrix_is_solved_in_the_precision_that_it_came_in(dtype):
    rows, right = gaussian(3, 4, 6, dtype=dtype), gaussian(3, 6, 2, dtype=dtype)
    prices, load = (gaussian(3, size, dtype=dtype).abs() + 0.5 for size in (4, 6))
    matrix = torch.einsum("bi,bim,bin->bmn", prices.to(dtype), rows.conj(), rows) + torch.diag_embed(load)
    torch.testing.assert_close(
        solve_loaded(weighted_gram(rows, prices), load, right), torch.linalg.solve(matrix, right)
    )


def test_a_singular_matrix_with_no_load_gives_finite_numbers():
    matrix = weighted_gram(gaussian(50, 2, 6, dtype=torch.complex64), torch.ones(2))
    assert solve_loaded(matrix, torch.zeros(()), matrix[..., :1]).isfinite().all()


def test_the_solve_has_first_and_second_derivatives():
    def solved(rows, load, right):
        return solve_loaded(rows.mH @ rows, load, right)

    inputs = [x.requires_grad_() for x in (gaussian(2, 2, 3), gaussian(2, 1).abs() + 0.5, gaussian(2, 3, 2))]
    assert torch.autograd.gradcheck(solved, inputs, fast_mode=True, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(solved, inputs, fast_mode=True)


def test_a_square_system_need_not_be_symmetric():
    matrix, right = gaussian(3, 5, 5, dtype=torch.float32) + 4 * torch.eye(5), gaussian(3, 5, 1, dtype=torch.float32)
    torch.testing.assert_close(solve_square(matrix, right), torch.linalg.solve(matrix, right))


@pytest.mark.parametrize(
    ("count", "antennas", "size", "steps"), [(5, 9, 5, 5), (7, 4, 4, 2), (4, 4, 4, 4), (1, 3, 1, 1)]
)
def test_triangularising_is_qr_up_to_phases(count, antennas, size, steps):
    rows = gaussian(3, count, antennas) * torch.logspace(-8, 8, count)[:, None]
    reduced, basis = triangularise(rows, size, steps)
    lengths = rows.norm(dim=-1, keepdim=True)
    torch.testing.assert_close(basis.mH @ basis, torch.eye(size, dtype=rows.dtype).expand(3, -1, -1))
    torch.testing.assert_close(reduced @ basis.mH / lengths, rows / lengths)
    torch.testing.assert_close(
        (reduced / lengths)[:, :steps, :steps].abs(), torch.linalg.qr((rows / lengths)[:, :steps].mH).R.mT.abs()
    )
    assert not reduced[:, :steps].triu(1).any()


def test_rows_that_are_zero_repeated_or_on_an_axis_keep_the_basis_orthonormal_and_the_gradient_finite():
    rows = gaussian(1, 5, 8)
    rows[:, 0], rows[:, 1], rows[:, 3] = torch.eye(8)[4], 0, 2j * rows[:, 2]
    reduced, basis = triangularise(rows.requires_grad_(), 5, 5)
    torch.testing.assert_close(basis.mH @ basis, torch.eye(5, dtype=rows.dtype)[None])
    torch.testing.assert_close(reduced @ basis.mH, rows)
    (reduced.real.sum() + basis.real.sum()).backward()
    assert rows.grad.isfinite().all()
