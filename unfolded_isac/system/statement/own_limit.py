"""What the limits in `Problem.limits` have in common."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any, Self

from unfolded_isac.system.statement.tracking import carries_gradient, has_moved, picked, picked_field, tracked_like


class OwnLimit:
    """A frozen dataclass that keeps its checked numbers in `arrays`, under the names of its fields."""

    if TYPE_CHECKING:

        @property
        def arrays(self) -> dict[str, Any]:
            """Each numeric field that was given, in double precision and with a first axis of B or 1. Read only."""

    @property
    def carries_gradient(self) -> bool:
        return any(carries_gradient(getattr(self, name)) for name in self.arrays)

    @property
    def is_shared(self) -> bool:
        """Whether it is the same for all instances."""
        return all(len(array) == 1 for array in self.arrays.values())

    def select(self, instances: Any) -> Self:
        """The limit for some of the instances."""
        if self.is_shared:
            return self
        fields = {name: picked_field(array, getattr(self, name), instances) for name, array in self.arrays.items()}
        return self._unchecked(**fields, arrays={name: picked(array, instances) for name, array in self.arrays.items()})

    def up_to_date(self) -> Self:
        """The limit with the present values of its tensors that carry a gradient."""
        moved = any(has_moved(array, getattr(self, name)) for name, array in self.arrays.items())
        return replace(self) if moved else self  # type: ignore[type-var]

    def in_torch(self) -> Self:
        """The limit with `arrays` that are tensors, and pass their gradients on to its fields."""
        arrays = {name: tracked_like(array, getattr(self, name)) for name, array in self.arrays.items()}
        return self._unchecked(arrays=arrays)

    def _unchecked(self, **changes: Any) -> Self:
        """A copy with other values, which are made from checked ones."""
        copy = object.__new__(type(self))
        copy.__dict__.update(vars(self), **changes)
        return copy
