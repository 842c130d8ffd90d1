"""The part of a stored array that is wanted, so that a reader need neither load nor check the rest."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np


class Part(NamedTuple):
    """The entries at which some places along each axis cross.

    Attributes:
        places: For each axis, the places that are wanted, counted from 0, or None for all of them.
        with_gaps: Whether an entry that is not a number reads as NaN. Otherwise it is an error that says where it is.
    """

    places: tuple[np.ndarray | None, ...]
    with_gaps: bool = False

    @classmethod
    def whole(cls, shape: Sequence[int], with_gaps: bool = False) -> "Part":
        return cls((None,) * len(shape), with_gaps)

    @property
    def is_whole(self) -> bool:
        return all(places is None for places in self.places)

    def listed(self, shape: Sequence[int]) -> list[np.ndarray]:
        """The places along the first axes, whose sizes are `shape`, with None spelled out."""
        return [np.arange(size) if own is None else own for own, size in zip(self.places, shape, strict=False)]

    def of(self, array: Any) -> Any:
        """This part of an array or a tensor. Of one that is mapped from disk, nothing else is read."""
        return array if self.is_whole else array[np.ix_(*self.listed(array.shape))]

    def after(self, axes: int) -> "Part":
        """The same part of each element of an array's first `axes` axes."""
        return self._replace(places=self.places[axes:])

    def along(self, axis: int, places: np.ndarray) -> "Part":
        """The same part, but for the places along one axis."""
        changed = list(self.places)
        changed[axis] = places
        return self._replace(places=tuple(changed))

    def transposed(self) -> "Part":
        return self._replace(places=self.places[::-1])
