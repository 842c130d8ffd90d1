"""Gradients in fewer operations. A training step's tensors are so small that its time goes into starting each one."""

import math
from collections.abc import Callable
from functools import wraps
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

# From the gradient of a result to those of the leading arguments. Autograd sums one that has more entries than its own.
Pullback = Callable[[Tensor], tuple[Tensor, ...]]


def own_gradient(function: Callable[..., tuple[Tensor, Pullback]]) -> Callable[..., Tensor]:
    """Turn a function that returns its result and its pullback into one that returns the result, with that gradient.

    Both must be made of differentiable operations: second derivatives go through the pullback, and forward mode and
    `torch.func` through the result. Tensors with a gradient come first among the arguments, which are positional.
    """

    @wraps(function)
    def result(*arguments: Any) -> Tensor:
        tracked = torch.is_grad_enabled() and any(getattr(x, "requires_grad", False) for x in arguments)
        if tracked and forward_ad._current_level < 0 and not torch._C._are_functorch_transforms_active():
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
        return None, *gradients, *[None] * (len(ctx.arguments) - len(gradients))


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
