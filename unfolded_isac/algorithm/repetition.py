"""A loop whose gradient is exact, and takes no more memory for many steps than for a few.

The forward pass keeps nothing. The backward pass runs the loop again, keeps a fixed number of its states, and from
those rebuilds the graph of one step at a time, the last one first.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import fields, is_dataclass, replace
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from unfolded_isac.gradients import takes_own_gradient
from unfolded_isac.precision import full_precision

KEPT_STATES = 8  # each is about a hundredth of one step's graph. 48 steps then cost 168 more without a graph

Constants = TypeVar("Constants")
State = TypeVar("State")


def repeat(
    step: Callable[[Constants, State, int], State],
    constants: Constants,
    state: State,
    most: int,
    is_done: Callable[[State], Any],
) -> State:
    """The state after `state = step(constants, state, index)`, until it `is_done` or for the `most` steps.

    `constants` and `state` are tensors, or tuples and dataclasses of them. `step` must read no other tensor that has a
    gradient, and must give the same result each time.
    """
    loop = _Loop(step, constants, state, most, is_done)
    tensors = _tensors_of((constants, state)) if torch.is_grad_enabled() else []
    if not takes_own_gradient(*tensors):
        return loop.run()[0]
    last: list[State] = []
    outputs = _Recomputed.apply(loop, last.append, *tensors)
    return _with_tensors(last[0], outputs)


class _Loop(NamedTuple):
    step: Callable[[Any, Any, int], Any]
    constants: Any
    first: Any
    most: int
    is_done: Callable[[Any], Any]

    def run(self) -> tuple[Any, int]:
        """The last state, and the number of steps."""
        state, count = self.first, 0
        while count < self.most and not self.is_done(state):
            state, count = self.step(self.constants, state, count), count + 1
        return state, count

    def advance(self, state: Any, start: int, stop: int) -> Any:
        """From the state before step `start` to the state before step `stop`."""
        for index in range(start, stop):
            state = self.step(self.constants, state, index)
        return state


class _Recomputed(torch.autograd.Function):
    """From the tensors of a loop's constants and first state to those of its last state."""

    @staticmethod
    def forward(ctx: Any, loop: _Loop, report_last: Callable[[Any], None], *tensors: Tensor) -> tuple[Tensor, ...]:
        last, ctx.count = loop.run()
        ctx.loop = loop
        ctx.save_for_backward(*tensors)
        ctx.set_materialize_grads(False)
        report_last(last)
        return tuple(tensor.detach() for tensor in _tensors_of(last))

    @staticmethod
    @full_precision()
    def backward(ctx: Any, *gradients: Tensor | None) -> tuple[Tensor | None, ...]:
        _ = ctx.saved_tensors  # raises if one has been changed in place since
        loop, count = ctx.loop, ctx.count
        if torch.is_grad_enabled():  # a second derivative needs the whole graph
            of_constants, of_state = _pull_back(loop, loop.first, 0, count, gradients, keep_graph=True)
            return None, None, *of_constants, *of_state

        stride, kept = max(math.ceil(count / KEPT_STATES), 1), [loop.first]
        for start in range(stride, count, stride):
            kept.append(loop.advance(kept[-1], start - stride, start))
        totals: list[Tensor | None] = [None] * len(_tensors_of(loop.constants))
        for index in reversed(range(count)):
            state = loop.advance(kept[index // stride], index - index % stride, index)
            of_constants, gradients = _pull_back(loop, state, index, index + 1, gradients, keep_graph=False)
            totals = [_added(total, more) for total, more in zip(totals, of_constants, strict=True)]
        return None, None, *totals, *gradients


def _pull_back(
    loop: _Loop, state: Any, start: int, stop: int, gradients: tuple[Tensor | None, ...], keep_graph: bool
) -> tuple[tuple[Tensor | None, ...], tuple[Tensor | None, ...]]:
    """The gradients of the constants and of the `state` before some steps, from those of the state after them."""

    def own(tensor: Tensor, wanted: bool) -> Tensor:
        """A tensor that gets only its own gradient, and not that of another which was made from it."""
        return tensor.view_as(tensor) if keep_graph else tensor.detach().requires_grad_(wanted)

    with torch.enable_grad():
        constants = [own(tensor, tensor.requires_grad) for tensor in _tensors_of(loop.constants)]
        before = [own(tensor, tensor.is_floating_point() or tensor.is_complex()) for tensor in _tensors_of(state)]
        again = loop._replace(constants=_with_tensors(loop.constants, constants))
        after = _tensors_of(again.advance(_with_tensors(state, before), start, stop))
    pairs = [pair for pair in zip(after, gradients, strict=True) if pair[0].requires_grad and pair[1] is not None]
    outputs, of_outputs = [output for output, _ in pairs], [gradient for _, gradient in pairs]
    inputs = [tensor for tensor in (*constants, *before) if tensor.requires_grad]
    found = iter(torch.autograd.grad(outputs, inputs, of_outputs, create_graph=keep_graph, allow_unused=True))  # type: ignore[arg-type]
    of_all = tuple(next(found) if tensor.requires_grad else None for tensor in (*constants, *before))
    return of_all[: len(constants)], of_all[len(constants) :]


def _added(first: Tensor | None, second: Tensor | None) -> Tensor | None:
    if first is None or second is None:
        return second if first is None else first
    return first + second


def _tensors_of(value: Any) -> list[Tensor]:
    found: list[Tensor] = []

    def note(tensor: Tensor) -> Tensor:
        found.append(tensor)
        return tensor

    _mapped(value, note)
    return found


def _with_tensors(value: Any, tensors: Iterable[Tensor]) -> Any:
    """The value with others in the place of its `_tensors_of`."""
    remaining = iter(tensors)
    return _mapped(value, lambda _: next(remaining))


def _mapped(value: Any, change: Callable[[Tensor], Tensor]) -> Any:
    """The value with `change` of each tensor in it. A part in which nothing changes stays the same object."""
    if isinstance(value, Tensor):
        return change(value)
    if isinstance(value, tuple):
        parts = [_mapped(part, change) for part in value]
        if all(new is old for new, old in zip(parts, value, strict=True)):
            return value
        return value._make(parts) if hasattr(value, "_make") else tuple(parts)
    if is_dataclass(value) and not isinstance(value, type):
        named = {each.name: _mapped(getattr(value, each.name), change) for each in fields(value)}
        changed = {name: new for name, new in named.items() if new is not getattr(value, name)}
        return replace(value, **changed) if changed else value
    return value
