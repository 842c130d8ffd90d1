"""Keeps single-precision matrix products in single precision, whatever the caller has allowed PyTorch to do.

TF32 and bfloat16 round a product's inputs to 10 or 7 bits. The nulls of a design are deeper than that, and most
designs would come out infeasible.
"""

import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial

import torch

# From version 2.9 PyTorch has a tree of settings beside its single older one. A node that is "none" follows its
# parent. These are the nodes that decide a matrix product, parents first.
_PARENTS = (("generic", "all"), ("cuda", "all"), ("mkldnn", "all"))
_PRODUCTS = (("cuda", "matmul"), ("mkldnn", "matmul"))
# Only private functions reach every node. A release without them is served by the older setting alone.
_HAS_TREE = hasattr(torch._C, "_get_fp32_precision_getter") and hasattr(torch._C, "_set_fp32_precision_setter")


class _Holders:
    """The settings belong to the whole process, so they come back only when the last thread has left."""

    def __init__(self) -> None:
        self.lock, self.count = threading.Lock(), 0
        self.restore: Callable[[], None] | None = None

    def __enter__(self) -> None:
        with self.lock:
            if _reduced():
                self.restore = _switch_off()
            self.count += 1

    def __exit__(self, *_: object) -> None:
        with self.lock:
            self.count -= 1
            if not self.count and self.restore is not None:
                self.restore()
                self.restore = None


_HOLDERS = _Holders()


@contextmanager
def full_precision() -> Iterator[None]:
    """A context, or a decorator, with no TF32, no bfloat16 products and no autocast. It nests, in any thread.

    Afterwards the caller's settings are exactly as they were. Meanwhile other threads' products are in full too.
    """
    with _HOLDERS, ExitStack() as stack:
        for device in ("cpu", "cuda"):
            if torch.is_autocast_enabled(device):
                stack.enter_context(torch.autocast(device, enabled=False))
        yield


def _reduced() -> bool:
    if _HAS_TREE:
        return any(torch._C._get_fp32_precision_getter(*node) in ("tf32", "bf16") for node in _PRODUCTS)
    return torch.get_float32_matmul_precision() != "highest"


def _switch_off() -> Callable[[], None]:
    """Ask for full precision in both the older setting and the tree, and return what undoes that."""
    own = {}
    if _HAS_TREE:
        for node in (*_PARENTS, *_PRODUCTS):  # a node shows its own value only while its parents are "none"
            own[node] = torch._C._get_fp32_precision_getter(*node)
            torch._C._set_fp32_precision_setter(*node, "ieee" if node in _PRODUCTS else "none")
        for node in _PARENTS:
            torch._C._set_fp32_precision_setter(*node, own.pop(node))
    older = torch.get_float32_matmul_precision()  # only now, since it raises while the tree contradicts it
    torch.set_float32_matmul_precision("highest")
    return partial(_restore, older, own)


def _restore(older: str, own: dict[tuple[str, str], str]) -> None:
    torch.set_float32_matmul_precision(older)  # first, since it overwrites the products' nodes
    for node, value in own.items():
        torch._C._set_fp32_precision_setter(*node, value)
