"""What a GPU needs, checked without one: the meta device has shapes and no values."""

import pytest
import torch
from drawing import EVERYTHING, draw, draw_wider
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from unfolded_isac.network.pairs import pairs_of
from unfolded_isac.system.metrics import measure
from unfolded_isac.training.cost import Operations

# These read a value on the host, or give a shape that depends on values. `solve`, `inv` and `cholesky` show as
# `_linalg_check_errors`, which their `_ex` forms leave out.
SYNCHRONISING = {
    *("_local_scalar_dense", "item", "is_nonzero", "equal", "nonzero", "masked_select", "_unique2", "unique_dim"),
    *("_linalg_check_errors", "_linalg_eigh", "linalg_eig", "_linalg_svd", "linalg_pinv", "linalg_lstsq"),
}
# On CUDA, QR takes one matrix at a time, and LU may go to MAGMA, which waits for the host.
LOOPING = {"linalg_qr", "geqrf", "linalg_householder_product", "ormqr"}
BY_MAGMA = {"_linalg_solve_ex", "linalg_lu_factor_ex", "linalg_lu_solve", "linalg_inv_ex", "cholesky_solve"}


class OneDevice(TorchDispatchMode):
    """Refuses any operand or result off the meta device, and notes each operation that would synchronise."""

    def __init__(self):
        super().__init__()
        self.synchronising = set()

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        name = func.overloadpacket.__name__
        masked = name == "index" and any(x is not None and x.dtype == torch.bool for x in args[1])
        if masked or name in SYNCHRONISING | LOOPING | BY_MAGMA:
            self.synchronising.add(name)
        result = func(*args, **kwargs or {})
        tensors = [x for x in tree_leaves((args, kwargs, result)) if isinstance(x, torch.Tensor)]
        assert all(x.is_meta or (x.ndim == 0 and name != "_to_copy") for x in tensors), f"{func} left the device"
        return result


def test_the_guard_catches_a_stray_operand_and_a_synchronising_solve():
    here, stray = torch.eye(2, device="meta"), torch.eye(2)
    with OneDevice() as guard:
        torch.linalg.cholesky_ex(here)
        assert not guard.synchronising
        torch.linalg.solve(here, here), torch.linalg.qr(here)
        assert guard.synchronising == {"_linalg_solve_ex", "_linalg_check_errors", "linalg_qr"}
        with pytest.raises((AssertionError, RuntimeError), match="device"):
            here @ stray


@pytest.mark.parametrize(
    ("scenario", "start"),
    [
        ({"targets": 2}, "regularised"),
        ({"antennas": 4, "power_sharing": "pooled"}, "matched_filter"),
        ({"antennas": 10, "users": 3, **EVERYTHING}, "regularised"),
    ],
    ids=["paper", "crowded", "everything"],
)
def test_a_training_step_stays_on_one_device_and_never_waits_for_it(perturbed, network, scenario, start):
    batch, network = draw(**scenario).batch().to("meta"), perturbed(network.layer, 1).to("meta").train()
    pairs_of(batch.rows.layout, batch.channels.device, torch.float64)  # copied from the host once, and kept
    with OneDevice() as guard:
        score = measure(batch, *network(batch, start)[:2]).score
        score.sum().backward()
    assert guard.synchronising == set()
    assert all(x.grad.is_meta for x in network.parameters() if x.grad is not None)


def test_the_operations_do_not_depend_on_the_size_of_the_batch(perturbed, network):
    network, batch = perturbed(network.layer, 1), draw_wider("everything", 5).batch()

    def operations(count):
        with Operations() as counter, torch.no_grad():
            network(batch[:count])
        return counter.counts

    network(batch[:1])  # fills the caches
    assert operations(2) == operations(5)
