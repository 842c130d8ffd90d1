"""Work on a problem a piece at a time, and put the pieces' designs together."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from operator import itemgetter
from typing import Any

import numpy as np
from torch import Tensor

from unfolded_isac.system.design import Design
from unfolded_isac.system.piece import Instances, Kind, Piece
from unfolded_isac.system.problem import Problem

Work = Callable[[Piece, Instances], Design]  # from a piece and its place in the problem


def whole_piece(problem: Problem) -> Piece:
    """All instances, with a batch axis even if the problem has none. `piecewise` drops it again."""
    return Piece(problem if problem.batched else problem.with_channels(problem.channels[None]))


def piecewise(problem: Problem, whole: Piece, work: Work, size: Callable[[Kind], int]) -> Design:
    """The design of a problem, from `work` on each piece of the `whole`.

    A piece has at most `size` instances, which bounds the memory. They all take the same numbers of samples, so no
    instance's design depends on the others.
    """
    design = work(whole, slice(None)) if len(whole) == 1 else _in_pieces(whole, work, size)
    return design if problem.batched else design.mapped(problem, itemgetter(0))


def patched(design: Design, instances: np.ndarray, part: Design) -> Design:
    """A copy of `design`, with those instances taken from `part`."""
    if not len(instances):
        return design
    copy = design.mapped(design.problem, lambda value: value.clone() if isinstance(value, Tensor) else value.copy())
    return _put(copy, instances, part)


def _in_pieces(whole: Piece, work: Work, size: Callable[[Kind], int]) -> Design:
    design = None
    for piece, instances in _cut(whole, size):
        part = work(piece, instances)
        if piece is whole:
            return part
        design = _put(design or _blank(part, whole.problem), instances, part)
    assert design is not None
    return design


def _cut(whole: Piece, size: Callable[[Kind], int]) -> Iterator[tuple[Piece, Instances]]:
    count = len(whole)
    if whole.is_uniform:
        step = size(whole.kind)
        for first in range(0, count, step):
            instances = slice(first, first + step)
            yield whole if count <= step else whole.select(instances), instances
    else:
        assert whole.problem.plan is not None
        group_of_instance = np.unique(whole.problem.plan, axis=0, return_inverse=True)[1].ravel()
        for group in range(group_of_instance.max() + 1):
            members = np.flatnonzero(group_of_instance == group)
            step = size(whole.select(members[:1]).kind)
            for first in range(0, len(members), step):
                yield whole.select(members[first : first + step]), members[first : first + step]


def _blank(part: Design, problem: Problem) -> Design:
    """A design for all of `problem`, with arrays like those of a `part` that are still to be filled."""

    def blank(like: Any) -> Any:
        shape = (len(problem.channels), *like.shape[1:])
        return like.new_empty(shape) if isinstance(like, Tensor) else np.zeros(shape, like.dtype)

    return part.mapped(problem, blank)


def _put(design: Design, instances: Instances, part: Design) -> Design:
    """Write `part` into those instances of `design`, whose arrays are changed in place."""
    if part.method.itemsize > design.method.itemsize:  # NumPy would cut a longer name short
        design = replace(design, method=design.method.astype(part.method.dtype))

    def write(values: Any, new: Any) -> Any:
        values[instances] = new
        return values

    return design.mapped(design.problem, write, part)
