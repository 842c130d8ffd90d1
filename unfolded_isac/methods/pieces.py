"""Work on a problem a piece at a time, and put the pieces' designs together."""

from collections.abc import Callable, Iterator
from operator import itemgetter
from typing import Any

import numpy as np
from torch import Tensor

from unfolded_isac.system.design import Design
from unfolded_isac.system.problem import Problem

Instances = slice | np.ndarray
Advance = Callable[[int], Any] | None  # is told how many more instances are done


def piecewise(
    problem: Problem,
    work: Callable[[Problem, Instances], Design],
    size: Callable[[Problem], int],
    advance: Advance = None,
) -> Design:
    """The design of a problem, where `work` makes one with a batch axis from a piece and its place in the problem.

    A piece has at most `size` instances, which bounds the memory. They all take the same numbers of samples, so no
    instance's design depends on the others.
    """
    if not problem.batched:
        return work(problem, slice(None)).mapped(problem, itemgetter(0))
    if len(problem.channels) == 1:
        return work(problem, slice(None))
    whole = None
    for piece, instances in _pieces(problem, size):
        part = work(piece, instances)
        if advance:
            advance(len(part))
        if piece is problem:
            return part
        whole = whole or part.mapped(problem, lambda value: _empty(value, problem.shape[0]))
        _put(whole, instances, part)
    assert whole is not None
    return whole


def patched(design: Design, instances: np.ndarray, part: Design) -> Design:
    """`design` with those instances taken from `part`."""
    if not len(instances):
        return design
    copy = design.mapped(design.problem, lambda value: value.clone() if isinstance(value, Tensor) else value.copy())
    _put(copy, instances, part)
    return copy


def _pieces(problem: Problem, size: Callable[[Problem], int]) -> Iterator[tuple[Problem, Instances]]:
    plan, count = problem.plan, problem.shape[0]
    if plan is None or (plan == plan[0]).all():
        if count <= (step := size(problem)):
            yield problem, slice(None)
            return
        places: Iterator[Instances] = (slice(first, first + step) for first in range(0, count, step))
    else:
        kinds = np.unique(plan, axis=0, return_inverse=True)[1].ravel()
        groups = (np.flatnonzero(kinds == kind) for kind in range(kinds.max() + 1))
        places = (part for own in groups for part in np.array_split(own, -(-len(own) // size(problem.select(own[:1])))))
    yield from ((problem.select(place), place) for place in places)


def _empty(like: Any, count: int) -> Any:
    shape = (count, *like.shape[1:])
    return like.new_empty(shape) if isinstance(like, Tensor) else np.empty(shape, like.dtype)


def _put(design: Design, instances: Instances, part: Design) -> None:
    design.mapped(design.problem, lambda value, new: value.__setitem__(instances, new), part)
