import itertools
import threading
from contextlib import suppress
from functools import partial

import pytest
import torch

from unfolded_isac import precision
from unfolded_isac.precision import full_precision

backends = torch.backends
needs_tree = pytest.mark.skipif(not hasattr(backends, "fp32_precision"), reason="needs PyTorch 2.9")


def product_error(dtype=torch.float32):
    x = torch.randn(32, 32, dtype=dtype, generator=torch.Generator().manual_seed(0))
    exact = x.to(torch.complex128) @ x.to(torch.complex128)
    return float((x @ x - exact).norm() / exact.norm())


def readings():
    """All that a caller can read of the settings. A reading that raises, as after mixed calls, is left out."""
    nodes = (backends, backends.cudnn, backends.cudnn.conv, backends.cuda.matmul, backends.mkldnn.matmul)
    seen = [node.fp32_precision for node in nodes]
    for read in (torch.get_float32_matmul_precision, lambda: backends.cuda.matmul.allow_tf32):
        with suppress(RuntimeError):
            seen.append(read())
    return seen


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64])
def test_products_are_exact_inside_and_rounded_again_afterwards(tf32, dtype):
    with tf32:
        with full_precision():
            with full_precision():
                assert product_error(dtype) < 1e-6
            assert product_error(dtype) < 1e-6
        assert 1e-4 < product_error(dtype) < 1e-3


@needs_tree
def test_any_mixture_of_older_and_newer_calls_comes_back_exactly(reset_precision):
    calls = [
        *(partial(torch.set_float32_matmul_precision, value) for value in ("highest", "high", "medium")),
        *(partial(setattr, backends.cuda.matmul, "allow_tf32", value) for value in (True, False)),
        *(partial(setattr, backends, "fp32_precision", value) for value in ("tf32", "bf16", "ieee")),
        *(partial(setattr, backends.cuda.matmul, "fp32_precision", value) for value in ("tf32", "none")),
        partial(setattr, backends.cudnn, "fp32_precision", "tf32"),
        partial(setattr, backends.mkldnn.matmul, "fp32_precision", "bf16"),
    ]

    def after(first, second, later, entered):
        """The readings at once, and after a later call, which shows whether a setting still follows its parent."""
        reset_precision()
        first(), second()
        if entered:
            with full_precision():
                assert {backends.cuda.matmul.fp32_precision, backends.mkldnn.matmul.fp32_precision} <= {"ieee", "none"}
        at_once = readings()
        later()
        return at_once, readings()

    for sequence in itertools.product(calls, repeat=3):
        assert after(*sequence, entered=True) == after(*sequence, entered=False), sequence


def test_the_older_readings_do_not_raise_inside(tf32):
    with full_precision():
        assert (torch.get_float32_matmul_precision(), backends.cuda.matmul.allow_tf32) == ("highest", False)


def test_a_pytorch_with_only_the_older_setting_is_served(reset_precision, monkeypatch):
    monkeypatch.setattr(precision, "_HAS_TREE", False)
    torch.set_float32_matmul_precision("medium")
    with full_precision():
        assert torch.get_float32_matmul_precision() == "highest"
    assert torch.get_float32_matmul_precision() == "medium"


def test_an_error_restores_the_setting(tf32):
    with pytest.raises(ZeroDivisionError):
        full_precision()(lambda: 1 / 0)()
    assert torch.get_float32_matmul_precision() == "high"


def test_the_first_thread_to_leave_does_not_take_precision_from_another(tf32):
    entered, may_leave = threading.Event(), threading.Event()

    @full_precision()
    def other():
        entered.set()
        may_leave.wait(60)

    thread = threading.Thread(target=other)
    with full_precision():
        thread.start()
        entered.wait(60)
    meanwhile = torch.get_float32_matmul_precision()
    may_leave.set()
    thread.join()
    assert (meanwhile, torch.get_float32_matmul_precision()) == ("highest", "high")


def test_autocast_is_off_inside_and_on_again_afterwards():
    x = torch.eye(2)
    with torch.autocast("cpu"):
        with full_precision():
            assert (x @ x).dtype == torch.float32
        assert (x @ x).dtype == torch.bfloat16
