"""A second device for PyTorch that needs no GPU. Importing this changes the whole process, so tests use a subprocess.

Its tensors wrap tensors on the CPU, so its numbers are real. It keeps CUDA's rules: operands must share a device,
NumPy cannot read its tensors, and a generator of the CPU cannot fill them. `WAITS` counts the places at which a GPU
would make the host wait.
"""

import traceback
from collections import Counter
from pathlib import Path

import torch
from torch.utils._python_dispatch import return_and_correct_aliasing
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

_setup_privateuseone_for_python_backend("standin")
torch.autograd.set_multithreading_enabled(False)  # the device has no thread of its own for the backward pass
torch.__future__.set_swap_module_params_on_conversion(True)  # so that `Module.to` can change a parameter's class

DEVICE = torch.device("standin", 0)
WAITS = Counter()  # by the kind of wait and the package's file and line that caused it

aten = torch.ops.aten
READ_ON_THE_HOST = {"_local_scalar_dense", "nonzero", "masked_select", "equal", "_unique2", "unique_dim"}
CHECKED_ON_THE_HOST = {
    "_linalg_check_errors",
    "_linalg_eigh",
    "linalg_eig",
    "_linalg_svd",
    "linalg_pinv",
    "linalg_lstsq",
}
# On CUDA, QR takes one matrix at a time, and LU may go to MAGMA, which waits for the host.
LOOPING = {"linalg_qr", "geqrf", "linalg_householder_product", "ormqr"}
BY_MAGMA = {"_linalg_solve_ex", "linalg_lu_factor_ex", "linalg_lu_solve", "linalg_inv_ex", "cholesky_solve"}
WAITING = READ_ON_THE_HOST | CHECKED_ON_THE_HOST | LOOPING | BY_MAGMA
INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}
FILLING = {"fill_", "masked_fill", "masked_fill_"}  # these take a number on the host, as pointwise operations do


class DeviceTensor(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, values):
        layout = {"strides": values.stride(), "storage_offset": values.storage_offset(), "dtype": values.dtype}
        tensor = torch.Tensor._make_wrapper_subclass(cls, values.shape, device=DEVICE, **layout)
        tensor.held = values
        return tensor

    @classmethod
    def __torch_dispatch__(cls, operation, types, args=(), kwargs=None):
        return _dispatch(operation, args, kwargs or {})

    def numpy(self, *, force=False):
        if not force:
            raise TypeError("NumPy cannot read a tensor on the stand-in device")
        return self.detach().cpu().numpy(force=True)

    def tolist(self):
        return self.cpu().tolist()

    def __deepcopy__(self, memo):
        copy = DeviceTensor(self.held.clone()).requires_grad_(self.requires_grad)
        return torch.nn.Parameter(copy, self.requires_grad) if isinstance(self, torch.nn.Parameter) else copy

    def __format__(self, specification):
        return format(self.item(), specification) if self.ndim == 0 else repr(self)

    def __repr__(self):
        return f"DeviceTensor({self.held})"


def _on_device(tensor):
    return isinstance(tensor, DeviceTensor)


def _tensors(args, kwargs):
    """Each operand that is a tensor. PyTorch's own tree functions would take most of the tests' time."""
    for value in (*args, *kwargs.values()):
        if isinstance(value, torch.Tensor):
            yield value
        elif isinstance(value, (list, tuple)):
            yield from _tensors(value, {})


def _held(value):
    if isinstance(value, (list, tuple)):
        return [_held(inner) for inner in value]
    return value.held if _on_device(value) else value


def _wait(kind):
    frames = traceback.StackSummary.extract(traceback.walk_stack(None), lookup_lines=False)
    ours = next((frame for frame in frames if "unfolded_isac" in frame.filename), frames[-1])
    WAITS[kind, Path(ours.filename).as_posix().rpartition("unfolded_isac/")[2], ours.lineno] += 1


def _note_copy(source, to_device, non_blocking):
    if _on_device(source) != to_device and not (to_device and non_blocking):
        _wait("copy")


def _check_indexing(tensor, indices, values=None, *_):
    if not _on_device(tensor) or (values is not None and values.ndim and not _on_device(values)):
        raise RuntimeError("only a tensor on the device can be indexed from the device")
    if any(index.dtype == torch.bool or not _on_device(index) for index in indices if index is not None):
        _wait("index")


def _check_operands(operation, args, kwargs):
    """Only a number may stay on the host, and only for the operations that CUDA lets read it there."""
    tensors = list(_tensors(args, kwargs))
    on_host = [tensor for tensor in tensors if not _on_device(tensor)]
    if not on_host or len(on_host) == len(tensors):
        return
    takes_numbers = torch.Tag.pointwise in operation.tags or operation.overloadpacket.__name__ in FILLING
    writes_on_host = operation._schema.is_mutable and any(args[0] is tensor for tensor in on_host)
    if writes_on_host or not takes_numbers or any(tensor.ndim for tensor in on_host):
        raise RuntimeError(f"{operation} got tensors on two devices")


def _dispatch(operation, args, kwargs):
    name, target = operation.overloadpacket.__name__, kwargs.get("device")
    stays = target is None or torch.device(target).type != "cpu"
    if name == "_to_copy":
        _note_copy(args[0], stays, kwargs.get("non_blocking", False))
    elif name == "copy_":
        _note_copy(args[1], _on_device(args[0]), any(args[2:]))
    elif name in INDEXING:
        _check_indexing(*args)
    else:
        _check_operands(operation, args, kwargs)
    if name in WAITING:
        _wait(name)
    if kwargs.get("generator") is not None:
        raise RuntimeError("a generator of the CPU cannot fill a tensor on the device")

    host_kwargs = {key: _held(value) for key, value in kwargs.items()}
    results = operation(*_held(args), **host_kwargs | ({} if target is None else {"device": "cpu"}))
    return _wrapped(results, operation, args, kwargs) if stays else results


def _wrapped(result, operation, args, kwargs):
    if isinstance(result, (list, tuple)):
        return type(result)([_wrapped(part, operation, args, kwargs) for part in result])
    if not isinstance(result, torch.Tensor):
        return result
    if operation._schema.is_mutable:  # it returns the operand that it wrote to, which it may have resized
        for operand in _tensors(args, kwargs):
            if operand is result:
                return operand
            if _on_device(operand) and operand.held is result:
                if operand.shape != result.shape:
                    return_and_correct_aliasing(operation, args, kwargs, DeviceTensor(result))
                return operand
    result = result.resolve_conj().resolve_neg()  # the wrapper has no such flags
    if not operation.is_view:
        return DeviceTensor(result)
    with torch.inference_mode(args[0].is_inference()):  # a view is of the same kind as its base
        return DeviceTensor(result)


def _copy_from(source, target, non_blocking=False):
    _note_copy(source, _on_device(target), non_blocking)
    getattr(target, "held", target).copy_(getattr(source, "held", source))
    return target


# Operations that make a tensor from nothing have no operand to dispatch on, so the back end must provide them.
_library = torch.library.Library("aten", "IMPL")
_library.impl("_copy_from", _copy_from, "PrivateUse1")
for _maker in (
    *(aten.empty.memory_format, aten.empty_strided.default, aten.scalar_tensor.default),
    *(aten.zeros.default, aten.ones.default, aten.full.default, aten.eye.default, aten.eye.m),
    *(aten.arange.default, aten.arange.start, aten.arange.start_step, aten.linspace.default, aten.logspace.default),
    *(aten.tril_indices.default, aten.triu_indices.default),
):
    _library.impl(_maker, lambda *args, _maker=_maker, **kwargs: _dispatch(_maker, args, kwargs), "PrivateUse1")
