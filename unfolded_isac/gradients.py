"""Gradients in fewer operations. A training step's tensors are so small that its time goes into starting each one."""

import math
from collections.abc import Callable
from functools import wraps
from typing import Any

import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual

# From the gradient of a result to those of the leading arguments. Autograd sums one that has more entries than its own.
Pullback = Callable[[Tensor], tuple[Tensor, ...]]

# PyTorch has no public way to ask whether `torch.func` is at work. A release without this private one gets ordinary
# autograd everywhere, which gives the same gradients in more operations.
_func_may_be_active: Callable[[], bool] = getattr(torch._C, "_are_functorch_transforms_active", lambda: True)


def takes_own_gradient(*arguments: Any) -> bool:
    """Whether an argument needs a gradient, and only in plain reverse mode, as our own gradients require."""
    tracked = torch.is_grad_enabled() and any(getattr(value, "requires_grad", False) for value in arguments)
    return tracked and not _func_may_be_active() and not any(map(_has_tangent, arguments))


def own_gradient(function: Callable[..., tuple[Tensor, Pullback]]) -> Callable[..., Tensor]:
    """Turn a function that returns its result and its pullback into one that returns the result, with that gradient.

    Both must be made of differentiable operations: second derivatives go through the pullback, and forward mode and
    `torch.func` through the result. The arguments are positional, and the pullback serves the leading ones. Any other
    that needs a gradient gets it from autograd.
    """

    @wraps(function)
    def result(*arguments: Any) -> Tensor:
        if takes_own_gradient(*arguments):
            return _OwnGradient.apply(function, *arguments)
        return function(*arguments)[0]

    return result


class _OwnGradient(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, function: Callable[..., tuple[Tensor, Pullback]], *arguments: Any) -> Tensor:
        result, ctx.pullback = function(*arguments)
        ctx.function, ctx.arguments = function, arguments
        ctx.save_for_backward(*(x for x in arguments if isinstance(x, Tensor)))
        return result.detach()  # the pullback may hold the result, which must not hold the graph in turn

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        _ = ctx.saved_tensors  # raises if an argument has been changed in place since
        pullback = ctx.function(*ctx.arguments)[1] if torch.is_grad_enabled() else ctx.pullback
        gradients = pullback(gradient)
        others = [place for place in range(len(gradients), len(ctx.arguments)) if ctx.needs_input_grad[1 + place]]
        found = _by_autograd(ctx.function, ctx.arguments, others, gradient) if others else {}
        return None, *gradients, *(found.get(place) for place in range(len(gradients), len(ctx.arguments)))


def _by_autograd(
    function: Callable[..., tuple[Tensor, Pullback]], arguments: tuple[Any, ...], places: list[int], gradient: Tensor
) -> dict[int, Tensor | None]:
    """The gradients of the arguments at those places, from that of the result."""
    twice = torch.is_grad_enabled()
    with torch.enable_grad():
        # Through a view, an argument gets only its own gradient, and not that of another which was made from it.
        viewed = [x.view_as(x) if place in places else x for place, x in enumerate(arguments)]
        wanted = [viewed[place] for place in places]
        found = torch.autograd.grad(function(*viewed)[0], wanted, gradient, create_graph=twice, allow_unused=True)
    return dict(zip(places, found, strict=True))


def _has_tangent(value: Any) -> bool:
    return isinstance(value, Tensor) and unpack_dual(value).tangent is not None


def clip(x: Tensor, low: float = -math.inf, high: float = math.inf) -> Tensor:
    """`x.clamp(low, high)`, whose gradient takes three to five operations where this takes one."""
    return torch.nn.functional.hardtanh(x, low, high)


def smaller(x: Tensor, y: Tensor) -> Tensor:
    """`torch.minimum`, but a tie's gradient goes to `x` alone, which takes fewer than half the operations."""
    return y.where(y < x, x)


def larger(x: Tensor, y: Tensor) -> Tensor:
    """`torch.maximum`, likewise."""
    return y.where(y > x, x)


@own_gradient
def soft_clip(x: Tensor, knee: float, limit: float) -> tuple[Tensor, Pullback]:
    """limit · x / (knee + |x|), which stays within ±`limit`."""
    width = knee + x.abs()
    return limit * x / width, lambda gradient: (limit * knee * gradient / width.square(),)
