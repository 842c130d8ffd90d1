"""PyTorch's .pt and .pth, through its loader for weights alone, which runs no code from the file."""

import pickle
import re
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from zipfile import ZIP_STORED, ZipFile

import numpy as np
import torch
from torch import Tensor

from unfolded_isac.files.contents.capacity import check_bytes, check_objects
from unfolded_isac.files.contents.part import Part
from unfolded_isac.files.contents.variables import Item, Setting, Variable

LEGACY_MAGIC = b"\x8a\x0a" + (0x1950A86A20F9469CFC6C).to_bytes(10, "little")  # of files from before PyTorch 1.6
_BLOCK = 1 << 20  # bytes read at a time to verify a checksum


class _Dtype:
    """Stands in for NumPy's dtype in a pickle. NumPy's own would let a file make objects out of raw bytes."""

    def __init__(self, code: str = "", *_: Any) -> None:
        if not re.fullmatch(r"[biufcSU]\d{1,6}", code):
            raise pickle.UnpicklingError("GLOBAL numpy.object_")
        self.code = code

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        self.code = {"<": "<", ">": ">"}.get(state[1], "") + self.code

    def read(self, data: bytes) -> np.ndarray:
        if (dtype := np.dtype(self.code)).hasobject:
            raise pickle.UnpicklingError("GLOBAL numpy.object_")
        return np.frombuffer(data, dtype)


class PickledArray:
    """Stands in for a NumPy array that was saved beside tensors. It takes only a shape and plain bytes."""

    def __init__(self, *_: Any) -> None:
        self.array = np.empty(0)

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        _, shape, dtype, is_fortran, data = state
        self.array = _Dtype.read(dtype, data).reshape(shape, order="F" if is_fortran else "C")


_STAND_INS: list[Any] = [(_Dtype, "numpy.dtype"), (PickledArray, "numpy.ndarray"), (lambda: b"", "builtins.bytes")] + [
    (stand_in, f"numpy.{core}.multiarray.{name}")
    for core in ("core", "_core")  # before NumPy 2, and since
    for name, stand_in in (
        ("_reconstruct", PickledArray),
        ("scalar", lambda dtype, data: _Dtype.read(dtype, data).item()),
    )
]


_ONE_AT_A_TIME = threading.Lock()  # PyTorch has one list of allowed classes for the whole process


@contextmanager
def _standing_in() -> Iterator[None]:
    """Allow the stand-ins, and set aside what the caller has allowed under their names, which PyTorch might prefer."""

    def pickled_name(allowed: Any) -> str:
        return allowed[1] if isinstance(allowed, tuple) else f"{allowed.__module__}.{allowed.__qualname__}"

    serialization, ours = torch.serialization, set(map(pickled_name, _STAND_INS))
    with _ONE_AT_A_TIME:
        theirs = serialization.get_safe_globals()
        serialization.clear_safe_globals()
        serialization.add_safe_globals([allowed for allowed in theirs if pickled_name(allowed) not in ours])
        try:
            with serialization.safe_globals(_STAND_INS):
                yield
        finally:
            serialization.add_safe_globals(theirs)


def load_tensors(path: Path, archive: ZipFile | None = None) -> Any:
    """What was saved. Tensors stay on disk until they are read, unless someone compressed the archive."""
    members = archive.infolist() if archive else []
    check_objects(len(members))
    mapped = bool(members) and all(member.compress_type == ZIP_STORED for member in members)
    check_bytes(
        sum(member.file_size for member in members if not mapped or "/data/" not in member.filename), "unpacked"
    )
    if archive:
        _verify(archive)
    try:
        with (
            path.open("rb") as file,
            torch.sparse.check_sparse_tensor_invariants(),
            _standing_in(),
        ):
            return torch.load(path if mapped else file, "cpu", weights_only=True, mmap=mapped)
    except pickle.UnpicklingError as error:  # PyTorch's own message advises a way that would run the code
        found = re.search(r"GLOBAL (\S+)", str(error))
        held = (
            f"more than tensors ({found[1]})" if found else "other objects than tensors, or a pickle_protocol above 2"
        )
        raise ValueError(
            f"the file holds {held}, and loading that could run code; save tensors alone, or arrays with np.save"
        ) from None


def _verify(archive: ZipFile) -> None:
    """PyTorch does not check the checksums that it writes. It leaves them at 0 where it was told to write none."""
    for member in (member for member in archive.infolist() if member.CRC):
        with archive.open(member) as file:
            while file.read(_BLOCK):
                pass


def tensor_variable(name: str, tensor: Tensor) -> Iterator[Item]:
    def load(part: Part) -> np.ndarray:
        dense = part.of(tensor.dequantize() if tensor.is_quantized else tensor.detach().to_dense())
        if dense.is_complex() and dense.dtype != torch.complex128:
            dense = dense.to(torch.complex64)
        elif dense.is_floating_point() and dense.dtype != torch.float64:  # NumPy has no bfloat16
            dense = dense.float()
        return dense.numpy(force=True).copy()  # so that nothing keeps the file mapped

    if tensor.is_meta:
        return
    if tensor.dtype != torch.bool:
        yield Variable(name, tuple(tensor.shape), tensor.is_complex(), load)
    elif tensor.numel() == 1:
        yield Setting(name, lambda: bool(tensor))
