"""A limit of the caller's own."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from unfolded_isac.system.statement.fields import POSITIVE, Rule, checked_matrices, checked_table, numeric
from unfolded_isac.system.statement.own_limit import OwnLimit

BOUNDS = ("at_most_mw", "at_least_mw")
_BOUND = Rule("R", *POSITIVE)


@dataclass(frozen=True, eq=False, repr=False)
class PowerLimit(OwnLimit):
    """Bounds on the power Σ_c |r x_c|² that all beams and the artificial noise together put on each row r.

    A row is a channel, with no conjugate: that of a receiver to protect, or of a device to charge.

    Attributes:
        name: What `Design.margins` and `Design.explain` call it.
        rows: [R,N] or [B,R,N].
        at_most_mw: A ceiling for each row: scalar, [R], [B,1] or [B,R].
        at_least_mw: A floor, likewise. Give either bound, or both.
    """

    name: str
    rows: Any
    at_most_mw: Any = None
    at_least_mw: Any = None

    def __post_init__(self) -> None:
        if not isinstance(self.name, str):
            raise TypeError(f"limits: a PowerLimit's first argument is its name, got {type(self.name).__name__}")
        if not self.name.strip() or not self.name.isprintable():
            raise ValueError(f"limits: a PowerLimit's name must be one line of text, got {self.name!r}")
        label = f"limits: {self.name!r}"
        given = {
            key: numeric(f"{label} {key}", getattr(self, key), "iuf")
            for key in BOUNDS
            if getattr(self, key) is not None
        }
        if not given:
            raise ValueError(f"{label} needs at_most_mw or at_least_mw")
        rows = np.atleast_2d(numeric(f"{label} rows", self.rows, "iufc"))
        if not rows.size:
            raise ValueError(
                f"{label} rows: expected shape [R,N] or [B,R,N] with no empty axis, got {list(rows.shape)}"
            )
        per_instance = [bound for bound in given.values() if bound.ndim == 2] + ([rows] if rows.ndim == 3 else [])
        count = max(map(len, per_instance), default=1)
        arrays = {"rows": checked_matrices(f"{label} rows", rows, "iufc", count, {"R": None, "N": None})}
        arrays |= {key: checked_table(f"{label} {key}", _BOUND, x, count, rows.shape[-2]) for key, x in given.items()}
        if len(given) == 2 and (arrays["at_least_mw"] > arrays["at_most_mw"]).any():
            raise ValueError(f"{label} has at_least_mw above at_most_mw")
        self.__dict__["arrays"] = arrays  # the dataclass is frozen

    def check_fit(self, count: int, antennas: int) -> None:
        """Refuse a limit that was made for another number of instances or antennas."""
        instances, found = max(map(len, self.arrays.values())), self.arrays["rows"].shape[2]
        if found != antennas:
            raise ValueError(f"limits: {self.name!r} has rows of {found} entries, and the channels have N={antennas}")
        if instances not in (1, count):
            raise ValueError(f"limits: {self.name!r} is for {instances} instances, and the channels have B={count}")

    @property
    def bounds(self) -> list[str]:
        """The names of the bounds that were given."""
        return [name for name in BOUNDS if name in self.arrays]

    @property
    def row_count(self) -> int:
        """How many rows it takes: each bound has its own."""
        return self.arrays["rows"].shape[1] * len(self.bounds)

    def __repr__(self) -> str:
        return f"PowerLimit({self.name!r}, R={self.arrays['rows'].shape[1]}, {' and '.join(self.bounds)})"
