import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

aten = torch.ops.aten
FACTORS = {aten.mm: (0, 1), aten.bmm: (0, 1), aten.addmm: (1, 2), aten.baddbmm: (1, 2)}  # among the arguments
HAS_TREE = hasattr(torch.backends, "fp32_precision")  # of settings, from PyTorch 2.9


def ten_bits(x):
    """Single-precision values, rounded to the mantissa of TF32."""
    if x.dtype == torch.complex64:
        return torch.view_as_complex(ten_bits(torch.view_as_real(x.resolve_conj())))
    if x.dtype != torch.float32:
        return x
    return ((x.resolve_neg().contiguous().view(torch.int32) + (1 << 12)) & -(1 << 13)).view(torch.float32)


class EmulatedTF32(TorchDispatchMode):
    """Rounds the factors of each matrix product as a GPU would, whenever PyTorch's settings would let it."""

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        matmul = torch.backends.cuda.matmul
        if func.overloadpacket in FACTORS and (matmul.fp32_precision == "tf32" if HAS_TREE else matmul.allow_tf32):
            args = [ten_bits(x) if at in FACTORS[func.overloadpacket] else x for at, x in enumerate(args)]
        return func(*args, **kwargs or {})


@pytest.fixture
def reset_precision():
    """Puts PyTorch's settings as they are in a new process: when called, and after the test."""

    def reset():
        torch.set_float32_matmul_precision("highest")
        if HAS_TREE:
            for node in ("generic all", "cuda all", "mkldnn all", "cuda matmul", "mkldnn matmul"):
                torch._C._set_fp32_precision_setter(*node.split(), "none")

    yield reset
    reset()


@pytest.fixture
def tf32(reset_precision):
    """Allows TF32, as Lightning suggests at start-up, and gives a context in which the CPU emulates it."""
    torch.set_float32_matmul_precision("high")
    return EmulatedTF32()


@pytest.fixture(params=["cpu", pytest.param("cuda", marks=pytest.mark.cuda)])
def device(request):
    """A test that takes this runs on the CPU too, so that it is known to work before it meets a GPU."""
    if request.param == "cuda" and not torch.cuda.is_available():
        pytest.skip("there is no GPU")
    return request.param
