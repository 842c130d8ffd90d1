"""What every method is handed, and what it hands back once it is prepared.

A method is prepared for a `Kind` of problem, which holds shapes and settings and no numbers. It then runs on any number
of `Piece`s of that kind.
"""

from collections.abc import Callable
from dataclasses import fields
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from unfolded_isac.system.batch import Batch
from unfolded_isac.system.design import Design
from unfolded_isac.system.problem import Problem
from unfolded_isac.system.rows import Layout, Rows
from unfolded_isac.system.statement.fields import ZERO

Instances = slice | np.ndarray
RECEIVERS = ("channels", "eavesdropper_channels")
CPU = torch.device("cpu")


class Kind(NamedTuple):
    """All that a method may know of a problem before it sees the numbers."""

    users: int
    antennas: int
    elements: int
    layout: Layout  # which also holds R, D and the objective
    pooled: bool
    bits: int  # of the channels' real part: 32 or 64
    device: torch.device
    fields: frozenset[str]  # the fields of `Problem` that are not at their defaults
    limits: frozenset[type]  # the classes of the caller's own limits
    with_receive_axis: frozenset[str]  # which of `RECEIVERS` have an axis for a receiver's antennas


class Piece:
    """Instances of a problem with a batch axis. Their rows are built when first needed, and only once."""

    def __init__(self, problem: Problem, rows: Rows | None = None, kind: Kind | None = None) -> None:
        self.problem, self._rows, self._kind = problem, rows, kind
        self._tables: dict[tuple[str, ...], tuple[np.ndarray, ...]] = {}

    def __len__(self) -> int:
        return len(self.problem.channels)

    @property
    def rows(self) -> Rows:
        if self._rows is None:
            self._rows = self.problem.rows()
        return self._rows

    @property
    def kind(self) -> Kind:
        if self._kind is None:
            # A batch may still have to be cut up, because its rows would take too much memory at once.
            layout = self.problem.layout if self._rows is None and len(self) > 1 else self.rows.layout
            self._kind = _kind_of(self.problem, layout)
        return self._kind

    @property
    def is_uniform(self) -> bool:
        """Whether all instances take the same numbers of samples, as those that a method runs on must."""
        plan = self.problem.plan
        return plan is None or bool((plan == plan[0]).all())

    def tables(self, names: tuple[str, ...]) -> tuple[np.ndarray, ...]:
        """The `Problem.table` of each of these fields, or 0 where it has none."""
        if (tables := self._tables.get(names)) is None:
            found = map(self.problem.table, names)
            tables = self._tables[names] = tuple([ZERO if table is None else table for table in found])
        return tables

    def with_channels(self, channels: Any) -> "Piece":
        """For other channels of the same kind. The piece shares all that was derived from this one's other fields."""
        other = Piece(self.problem.with_channels(channels), self.rows, self.kind)
        other._tables = self._tables
        return other

    def select(self, instances: Instances) -> "Piece":
        """Some of the instances, which keep the rows that have been built."""
        problem = self.problem.select(instances, as_read=True)
        if self._rows is None:
            return Piece(problem)
        return Piece(problem, self._rows.select(instances), self._kind)

    def batch(self) -> Batch:
        return self.problem.batch(self.rows)


class Prepared(NamedTuple):
    """A method, ready for problems of one kind."""

    run: Callable[[Piece, Design | None], Design]  # from a piece and its warm start, if any; both have a batch axis
    size: int  # the most instances in a piece, so that memory does not grow with the batch


def _kind_of(problem: Problem, layout: Layout) -> Kind:
    channels, values = problem.channels, vars(problem)
    _, users, antennas, _ = problem.shape
    problem_class: Any = type(problem)
    given = [
        name
        for name, default in _defaults(problem_class)
        if values[name] is not default and not _equals(values[name], default)
    ]
    return Kind(
        users,
        antennas,
        problem.elements,
        layout,
        pooled=problem.power_sharing == "pooled",
        bits=4 * channels.itemsize,
        device=channels.device if isinstance(channels, Tensor) else CPU,
        fields=frozenset(given),
        limits=frozenset(map(type, problem.limits)),
        with_receive_axis=frozenset([name for name in RECEIVERS if getattr(values[name], "ndim", 0) == 4]),
    )


@cache
def _defaults(problem_class: Any) -> list[tuple[str, Any]]:
    return [(each.name, each.default) for each in fields(problem_class)]


def _equals(value: Any, default: Any) -> bool:
    """An array never counts as the default, so that a `Kind` does not depend on its numbers."""
    return isinstance(value, (str, int, float, tuple)) and value == default
