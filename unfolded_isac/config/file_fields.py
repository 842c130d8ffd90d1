"""The fields of a `Problem` from `channels.fields`: numbers, or variables that follow the channels that were picked."""

import logging
import re
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import permutations
from typing import Any

import numpy as np

from unfolded_isac.config.scenario import IN_DECIBELS, is_list, limit_entries, linear, numbers
from unfolded_isac.files.axes.fitting import fit, read_arranged
from unfolded_isac.files.axes.selection import Origin
from unfolded_isac.files.channels import split_names
from unfolded_isac.files.contents.naming import is_pattern
from unfolded_isac.files.contents.variables import Contents
from unfolded_isac.files.formats.folders import Folder
from unfolded_isac.files.tables.cells import parse_number
from unfolded_isac.system.problem import RULES
from unfolded_isac.system.statement.power_limit import PowerLimit
from unfolded_isac.system.statement.sizes import MAX_TARGETS

log = logging.getLogger(__name__)

KEYS = (  # the targets' angles come first, since they set J
    *RULES,
    *(key for key, twin in IN_DECIBELS.items() if twin in RULES),
    "antenna_positions",
    "eavesdropper_channels",
    "limits",
)
_MANY_TARGETS = 16  # more angles than this, and as many as there are samples, are not those of one instance
_COLUMNS = {"K": "user", "J": "target", "N": "antenna", "R": "row"}


def variable_names(value: Any) -> list[str]:
    """The variables that a value names, at any depth."""
    if isinstance(value, Mapping):
        return [name for key, inner in value.items() if key not in ("name", "axes") for name in variable_names(inner)]
    if is_list(value):
        return [name for inner in value if not is_list(inner) for name in variable_names(inner)]
    return split_names(value) if isinstance(value, str) else []


def _name_the_axes(names: list[str]) -> str:
    return f"name its axes, with user for the rows of one instance, as in {{variable: {','.join(names)}, axes: [...]}}"


@dataclass
class FieldReader:
    """A variable may be laid out for the file as it is stored, or for the instances that were picked from it."""

    contents: Contents
    origin: Origin
    conjugate: bool
    targets: int

    def read(self, given: Mapping[str, Any]) -> dict[str, Any]:
        """The arguments of `Problem`, in linear units."""
        values: dict[str, Any] = {}
        for key in (key for key in KEYS if key in given):
            label, value = f"channels.fields.{key}", given[key]
            if key == "limits":
                values[key] = [self._limit(entry) for entry in limit_entries(label, value, ["rows"])]
            elif key == "eavesdropper_channels":
                values[key] = self._rows(label, value)
            elif key == "antenna_positions":
                values[key] = self._positions(label, value)
            elif key == "target_angles_deg":
                values[key] = self._table(label, value, "J", None)
                self.targets = values[key].shape[1]
            else:
                axis = RULES[IN_DECIBELS.get(key, key)].axis
                sizes = {"": 1, "K": self.origin.positions.shape[1], "J": self.targets, "N": len(self.origin.antennas)}
                values[key] = self._table(label, value, axis, sizes[axis])
        return linear(values, "channels.fields")

    def _limit(self, entry: dict[str, Any]) -> PowerLimit:
        name = entry.pop("name")
        label = f"channels.fields.limits: {name!r}"
        if "rows" not in entry:
            raise ValueError(f"{label} needs rows")
        rows = self._rows(f"{label} rows", entry.pop("rows"))
        bounds = {key: self._table(f"{label} {key}", value, "R", rows.shape[1]) for key, value in entry.items()}
        return PowerLimit(name, rows, **linear(bounds, label))

    def _reals(self, label: str, value: Any) -> np.ndarray:
        """Numbers, a variable, or several variables as columns."""
        if not (names := variable_names(value)) or isinstance(value, Mapping):
            return numbers(label, value)
        parts = [self.contents.named(name).read() for name in names]
        if any(part.dtype.kind not in "iuf" or part.size != parts[0].size for part in parts):
            raise ValueError(f"{label}: expected real numbers, equally many in each variable; {self.contents}")
        stacked = isinstance(self.contents, Folder) or is_pattern(re.sub(r"[^/.]*$", "", names[0]))  # files or groups
        as_columns = len(parts) > 1 or (stacked and parts[0].ndim and parts[0].size == len(parts[0]))
        return np.stack([part.ravel() for part in parts], 1) if as_columns else parts[0]

    def _table(self, label: str, value: Any, axis: str, width: int | None) -> np.ndarray:
        """A real field as [B or 1, `width` or 1]. A `width` of None takes any number of targets."""
        table = self._reals(label, value)
        table = np.atleast_2d(table.squeeze() if table.ndim > 2 else table)
        if not variable_names(value):
            return table
        origin, rows = self.origin, self.origin.instance_rows()
        if axis == "K" and table.size > 1 and (per_position := origin.of_positions(table)) is not None:
            return per_position
        stored = {origin.stored[3]} if axis == "N" else set()
        widths = range(MAX_TARGETS + 1) if width is None else {1, width, *stored}
        fits = [way for way in (table, table.T) if way.ndim == 2 and len(way) in rows and way.shape[1] in widths]
        if not fits:
            columns = f"1 or {axis}={width} columns" if axis else "one column"
            raise ValueError(
                f"{label}: expected {' or '.join(map(str, sorted(rows)))} rows and "
                f"{'a column for each target' if width is None else columns}, got shape {list(table.shape)}"
            )
        if len(fits) == 2 and len(table) == 1 < table.size:
            if width is not None or table.size <= _MANY_TARGETS:
                raise ValueError(
                    f"{label}: {table.size} values could be one per instance or one per {_COLUMNS[axis]}; "
                    f"store them as [B,1] or [B,{axis}]"
                )
            log.warning("%s: taking its %d values for one target in each sample", label, table.size)
            fits.reverse()
        table = fits[0][rows[len(fits[0])]]
        return table[:, origin.antennas] if table.shape[1] in stored else table

    def _positions(self, label: str, value: Any) -> np.ndarray:
        """[B or 1,N,3]. Where several orders fit, the package's own order holds."""
        array = self._reals(label, value)
        fits = [way for way in self._stacks(array) if way.shape[1] == 3]
        if not fits:
            raise ValueError(
                f"{label}: expected shape [N,3] or [B,N,3] with N={self.origin.stored[3]}, got {list(array.shape)}"
            )
        own = array.reshape(-1, *array.shape[-2:]).swapaxes(1, 2) if array.ndim > 1 else fits[0]
        return self._picked(own if own.shape[1] == 3 and self._fits(own) else fits[0]).swapaxes(1, 2)

    def _rows(self, label: str, value: Any) -> np.ndarray:
        """Complex rows [B or 1,R,N], from numbers, a variable, or a mapping with `variable` and `axes`."""
        options = value if isinstance(value, Mapping) else {"variable": value}
        if "variable" not in options or not set(options) <= {"variable", "axes"}:
            raise ValueError(f"{label}: expected numbers, a variable, or {{variable: G, axes: [sample, antenna]}}")
        names = variable_names(options["variable"])
        if not names or (is_list(value) and None not in map(parse_number, names)):
            rows = np.atleast_2d(numbers(label, options["variable"], is_complex=True))
            return rows if rows.ndim > 2 else rows[None]
        variable = self.contents.complex_array(names)
        if axes := split_names(options.get("axes")):
            grid = read_arranged(variable, axes, *fit(variable, axes))
            fits = [way for way in [grid.reshape(-1, *grid.shape[2:])] if self._fits(way)]
        elif variable.pair not in ("", "real_imag", "unnamed"):
            raise ValueError(f"{label}: {variable.name} is a magnitude and a phase, so it needs axes")
        else:
            array = variable.read()
            if not variable.is_complex and 2 in array.shape and (array % 1).any():  # 0s and 1s pick antennas
                raise ValueError(f"{label}: an axis of {variable} could be real_imag; {_name_the_axes(names)}")
            stated = array.ndim == 3 and 1 in array.shape[:2] and self._fits(array)  # as [B,1,N] or [1,R,N]
            fits = [array] if stated else self._stacks(array)
        if not fits:
            counts = " or ".join(map(str, sorted(self.origin.instance_rows())))
            raise ValueError(
                f"{label}: expected rows of N={self.origin.stored[3]} for {counts} instances, got {variable}"
            )
        if any(not np.array_equal(way, fits[0]) for way in fits[1:]):
            raise ValueError(f"{label}: {variable} fits in several ways; {_name_the_axes(names)}")
        rows = self._picked(fits[0])
        return rows.conj() if self.conjugate else rows

    def _stacks(self, array: np.ndarray) -> list[np.ndarray]:
        """Each way to take an array for [instances, something, antennas]."""
        array = array.squeeze()
        array = array.reshape((1,) * (3 - array.ndim) + array.shape)
        ways = [array.transpose(order) for order in permutations(range(3))] if array.ndim == 3 else []
        return list(filter(self._fits, ways))

    def _fits(self, array: np.ndarray) -> bool:
        antennas = (self.origin.stored[3], len(self.origin.antennas))
        return len(array) in self.origin.instance_rows() and array.shape[2] in antennas

    def _picked(self, array: np.ndarray) -> np.ndarray:
        array = array[self.origin.instance_rows()[len(array)]]
        return array[..., self.origin.antennas] if array.shape[2] == self.origin.stored[3] else array
