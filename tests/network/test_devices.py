"""What a GPU needs, checked without one: the meta device has shapes and no values."""

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from unfolded_isac.system.metrics import measure

# These read a value on the host, or give a shape that depends on values. `solve`, `inv` and `cholesky` show as
# `_linalg_check_errors`, which their `_ex` forms leave out.
SYNCHRONISING = {
    *("_local_scalar_dense", "item", "is_nonzero", "equal", "nonzero", "masked_select", "_unique2", "unique_dim"),
    *("_linalg_check_errors", "_linalg_eigh", "linalg_eig", "_linalg_svd", "linalg_pinv", "linalg_lstsq"),
}


class OneDevice(TorchDispatchMode):
    """Refuses any operand or result off the meta device, and notes each operation that would synchronise."""

    def __init__(self):
        super().__init__()
        self.synchronising = set()

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        name = func.overloadpacket.__name__
        if name in SYNCHRONISING or (name == "index" and any(x is not None and x.dtype == torch.bool for x in args[1])):
            self.synchronising.add(name)
        result = func(*args, **kwargs or {})
        tensors = [x for x in tree_leaves((args, kwargs, result)) if isinstance(x, torch.Tensor)]
        assert all(x.is_meta or (x.ndim == 0 and name != "_to_copy") for x in tensors), f"{func} left the device"
        return result


def test_the_guard_catches_a_stray_operand_and_a_synchronising_solve():
    here, stray = torch.eye(2, device="meta"), torch.eye(2)
    with OneDevice() as guard:
        torch.linalg.solve_ex(here, here)
        assert not guard.synchronising
        torch.linalg.solve(here, here)
        assert guard.synchronising
        with pytest.raises((AssertionError, RuntimeError), match="device"):
            here @ stray


@pytest.mark.parametrize(
    ("scenario", "start"),
    [({"targets": 2}, "regularised"), ({"antennas": 4, "power_sharing": "pooled"}, "matched_filter")],
)
def test_a_training_step_stays_on_one_device_and_never_waits_for_it(perturbed, network, draw, scenario, start):
    batch, network = draw(**scenario).batch().to("meta"), perturbed(network.layer, 1).to("meta").train()
    with OneDevice() as guard:
        score = measure(batch, *network(batch, start)[:2]).score
        assert guard.synchronising == set()
        score.sum().backward()
    assert all(x.grad.is_meta for x in network.parameters() if x.grad is not None)
