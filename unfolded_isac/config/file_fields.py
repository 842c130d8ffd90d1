"""The fields of a `Problem` from `channels.fields`: numbers, or variables that follow the channels that were picked."""

import logging
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from itertools import permutations
from typing import Any

import numpy as np

from unfolded_isac.config.scenario import IN_DECIBELS, REAL_AXES, is_list, limit_entries, linear, numbers
from unfolded_isac.files.axes.fitting import fit
from unfolded_isac.files.axes.reading import read_selected
from unfolded_isac.files.axes.selection import Origin, everything
from unfolded_isac.files.channels import split_names
from unfolded_isac.files.contents.naming import is_pattern
from unfolded_isac.files.contents.part import Part
from unfolded_isac.files.contents.variables import Contents, Variable
from unfolded_isac.files.formats.folders import Folder
from unfolded_isac.files.tables.cells import parse_number
from unfolded_isac.system.problem import CHOICES
from unfolded_isac.system.statement.power_limit import PowerLimit
from unfolded_isac.system.statement.sizes import MAX_TARGETS

log = logging.getLogger(__name__)

# The keys that are one word, flag or count for all instances.
SETTING_KINDS: dict[str, type] = {
    "element_pattern": str,
    "objective": str,
    "colluding": bool,
    "elevation_known": bool,
    "noise_beams": int,
    "snapshots": int,
}
KEYS = (  # in the order of reading: the feed sets M, and the targets' angles, the first real field, set J
    "element_feed",
    *REAL_AXES,
    *(key for key, twin in IN_DECIBELS.items() if twin in REAL_AXES),
    "antenna_positions",
    "receive_positions",
    "eavesdropper_channels",
    "limits",
    *SETTING_KINDS,
)
_MANY_TARGETS = 16  # more angles than this, and as many as there are samples, are not those of one instance
_COLUMNS = {"K": "user", "J": "target", "N": "antenna", "R": "row"}
_FLAGS = {"true": True, "false": False}  # as a table spells them


def variable_names(value: Any) -> list[str]:
    """The variables that a value names, at any depth."""
    if isinstance(value, Mapping):
        return [name for key, inner in value.items() if key not in ("name", "axes") for name in variable_names(inner)]
    if is_list(value):
        return [name for inner in value if not is_list(inner) for name in variable_names(inner)]
    return split_names(value) if isinstance(value, str) else []


def _name_the_axes(variable: Variable) -> str:
    return (
        f"name its axes, as in {{variable: {variable.name}, axes: [...]}}, with user for the receivers or rows of one "
        "instance, rx_antenna for a receiver's antennas, and element for a feed's rows"
    )


@dataclass
class FieldReader:
    """A variable may be laid out for the file as it is stored, or for the instances that were picked from it."""

    contents: Contents
    origin: Origin
    conjugate: bool
    targets: int
    elements: int | None = None  # M where there is a feed. Without one, the elements are the antennas

    def read(self, given: Mapping[str, Any]) -> dict[str, Any]:
        """The arguments of `Scenario.problem`, in linear units."""
        values: dict[str, Any] = {}
        for key in (key for key in KEYS if key in given):
            label = f"channels.fields.{key}"
            value = values[key] = self._field(key, label, given[key])
            if isinstance(value, np.ndarray) and np.isnan(value).any():
                raise ValueError(f"{label}: instance {np.argwhere(np.isnan(value))[0, 0]} has a gap, or NaN")
        return linear(values, "channels.fields")

    def _field(self, key: str, label: str, value: Any) -> Any:
        if key in SETTING_KINDS:
            return self._setting(key, label, value)
        if key == "limits":
            return [self._limit(entry) for entry in limit_entries(label, value, ["rows"])]
        if key == "eavesdropper_channels":
            return self._rows(label, value)
        if key == "element_feed":
            feed = self._feed(label, value)
            self.elements = feed.shape[-2]
            return feed
        if key == "antenna_positions":
            return self._element_positions(label, value)
        if key == "receive_positions":
            return self._positions(label, value, None)
        if key == "target_angles_deg":
            angles = self._table(label, value, "J", None)
            self.targets = angles.shape[1]
            return angles
        axis, antennas = REAL_AXES[IN_DECIBELS.get(key, key)], len(self.origin.antennas)
        sizes = {"": 1, "K": self.origin.positions.shape[1], "J": self.targets, "N": antennas}
        return self._table(label, value, axis, (self.elements or antennas) if axis == "M" else sizes[axis])

    def _setting(self, key: str, label: str, value: Any) -> Any:
        """A word, a flag or a count: the value itself, or the variable that holds it."""
        kind, choices = SETTING_KINDS[key], CHOICES.get(key, ())
        if isinstance(value, str) and value not in choices:
            try:
                value = self.contents.setting(value)
            except ValueError as error:
                others = f"it is not {' or '.join(choices)}, nor in the file: " if choices else ""
                raise ValueError(f"{label}: {others}{str(error).removeprefix('variable: ')}") from error
        if kind is str:
            return value  # `Problem` knows the choices
        value = _FLAGS.get(value.lower(), value) if isinstance(value, str) else value
        is_number = isinstance(value, int | float)  # MATLAB saves flags and counts as numbers of any type
        if not is_number or not (value in (0, 1) if kind is bool else value % 1 == 0 and not isinstance(value, bool)):
            raise ValueError(f"{label}: must be {'true or false' if kind is bool else 'a whole number'}, got {value!r}")
        return kind(value)

    def _limit(self, entry: dict[str, Any]) -> PowerLimit:
        name = entry.pop("name")
        label = f"channels.fields.limits: {name!r}"
        if "rows" not in entry:
            raise ValueError(f"{label} needs rows")
        rows = self._rows(f"{label} rows", entry.pop("rows"))
        rows = rows.reshape(len(rows), -1, rows.shape[-1])  # each antenna of a receiver is bounded on its own
        bounds = {key: self._table(f"{label} {key}", value, "R", rows.shape[1]) for key, value in entry.items()}
        return PowerLimit(name, rows, **linear(bounds, label))

    def _reals(self, label: str, value: Any) -> np.ndarray:
        """Numbers, a variable, or several variables as columns. Gaps are NaN, since their rows may not be kept."""
        if not (names := variable_names(value)) or isinstance(value, Mapping):
            return numbers(label, value)
        variables = map(self.contents.named, names)
        parts = [variable.read(Part.whole(variable.shape, with_gaps=True)) for variable in variables]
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
        follows_the_antennas = axis == "N" or (axis == "M" and self.elements is None)
        stored = {origin.stored.antennas} if follows_the_antennas else set()
        widths = range(MAX_TARGETS + 1) if width is None else {1, width, *stored}
        fits = [way for way in (table, table.T) if way.ndim == 2 and len(way) in rows and way.shape[1] in widths]
        if not fits:
            columns = f"1 or {axis}={width} columns" if axis else "one column"
            raise ValueError(
                f"{label}: expected {' or '.join(map(str, sorted(rows)))} rows and "
                f"{'a column for each target' if width is None else columns}, got shape {list(table.shape)}"
            )
        if len(fits) == 2 and len(table) == 1 < table.size and axis != "M":  # slants are the elements'
            if width is not None or table.size <= _MANY_TARGETS:
                raise ValueError(
                    f"{label}: {table.size} values could be one per instance or one per {_COLUMNS[axis]}; "
                    f"store them as [B,1] or [B,{axis}]"
                )
            log.warning("%s: taking its %d values for one target in each sample", label, table.size)
            fits.reverse()
        table = fits[0][rows[len(fits[0])]]
        return table[:, origin.antennas] if table.shape[1] in stored else table

    def _element_positions(self, label: str, value: Any) -> np.ndarray:
        if self.elements is not None:
            return self._positions(label, value, {self.elements})
        return self._kept_antennas(self._positions(label, value, self._antenna_counts).swapaxes(1, 2)).swapaxes(1, 2)

    def _positions(self, label: str, value: Any, counts: Collection[int] | None) -> np.ndarray:
        """[B or 1,M,3], where M is among `counts` if they are given. Of several orders that fit, ours holds."""
        array = self._reals(label, value)
        ours = [array.reshape(-1, *array.shape[-2:])] if array.ndim > 1 else []
        for way in (*ours, *_orders(array)):
            if self._has_instances(way) and way.shape[2] == 3 and (counts is None or way.shape[1] in counts):
                return self._kept_instances(way)
        size = "" if counts is None else f" with M={max(counts)}"
        raise ValueError(f"{label}: expected shape [M,3] or [B,M,3]{size}, got {list(array.shape)}")

    def _feed(self, label: str, value: Any) -> np.ndarray:
        """[B or 1,M,N]. Of several orders that fit, ours holds. It is no channel, so `conjugate` leaves it alone."""
        source = self._complex_source(label, value)
        if isinstance(source, np.ndarray):
            return source
        variable, axes = source
        if axes:
            ways = [self._by_axes(variable, [entry.replace("element", "user") for entry in axes])]
        else:
            array = variable.read() if len(variable.shape) == 2 else self._without_parts(label, variable)
            ways = [array[None] if array.ndim == 2 else array, *_orders(array)]
        return self._kept(label, variable, [way for way in ways if way.ndim == 3 and self._fits(way)][:1])

    def _rows(self, label: str, value: Any) -> np.ndarray:
        """Complex rows [B or 1,E,N], or [B or 1,E,R,N] for receivers with several antennas."""
        source = self._complex_source(label, value)
        if isinstance(source, np.ndarray):
            return source
        variable, axes = source
        if axes:
            ways = [self._by_axes(variable, axes)]
        else:
            array = self._without_parts(label, variable)
            is_stated = array.ndim == 4 or (array.ndim == 3 and 1 in array.shape[:2])  # [B,E,R,N], [B,1,N] or [1,E,N]
            ways = [array] if is_stated and self._fits(array) else _orders(array)
            if not is_stated and array.ndim == 3 and self.origin.rx_antennas is not None:
                # Taking one listener's antennas for several listeners would understate what it overhears.
                raise ValueError(f"{label}: an axis of {variable} could be rx_antenna; {_name_the_axes(variable)}")
        rows = self._kept(label, variable, list(filter(self._fits, ways)))
        return rows.conj() if self.conjugate else rows

    def _complex_source(self, label: str, value: Any) -> np.ndarray | tuple[Variable, list[str]]:
        """The numbers that were given, with a batch axis; or the variable that was named, and any `axes` for it."""
        options = value if isinstance(value, Mapping) else {"variable": value}
        if "variable" not in options or not set(options) <= {"variable", "axes"}:
            raise ValueError(f"{label}: expected numbers, a variable, or {{variable: G, axes: [sample, antenna]}}")
        names = variable_names(options["variable"])
        if not names or (is_list(value) and None not in map(parse_number, names)):
            return np.array(numbers(label, options["variable"], is_complex=True), ndmin=3)
        variable, axes = self.contents.complex_array(names), split_names(options.get("axes"))
        if not axes and variable.pair not in ("", "real_imag", "unnamed"):
            raise ValueError(f"{label}: {variable.name} is a magnitude and a phase, so it needs axes")
        return variable, axes

    @staticmethod
    def _by_axes(variable: Variable, axes: list[str]) -> np.ndarray:
        layout, pair = fit(variable, axes)
        return read_selected(variable, axes, layout, pair, everything(layout))

    @staticmethod
    def _without_parts(label: str, variable: Variable) -> np.ndarray:
        """The array, unless an axis of it could hold real and imaginary parts."""
        array = variable.read()
        if not variable.is_complex and 2 in array.shape and (array % 1).any():  # 0s and 1s pick antennas
            raise ValueError(f"{label}: an axis of {variable} could be real_imag; {_name_the_axes(variable)}")
        return array

    def _kept(self, label: str, variable: Variable, fits: list[np.ndarray]) -> np.ndarray:
        """The instances and antennas that were picked, of the one way in which a variable fits."""
        if not fits:
            counts = " or ".join(map(str, sorted(self.origin.instance_rows())))
            raise ValueError(
                f"{label}: expected rows of N={self.origin.stored.antennas} for {counts} instances, got {variable}"
            )
        if any(not np.array_equal(way, fits[0]) for way in fits[1:]):
            raise ValueError(f"{label}: {variable} fits in several ways; {_name_the_axes(variable)}")
        return self._kept_antennas(self._kept_instances(fits[0]))

    @property
    def _antenna_counts(self) -> set[int]:
        return {self.origin.stored.antennas, len(self.origin.antennas)}

    def _has_instances(self, array: np.ndarray) -> bool:
        return len(array) in self.origin.instance_rows()

    def _fits(self, array: np.ndarray) -> bool:
        return self._has_instances(array) and array.shape[-1] in self._antenna_counts

    def _kept_instances(self, array: np.ndarray) -> np.ndarray:
        return array[self.origin.instance_rows()[len(array)]]

    def _kept_antennas(self, array: np.ndarray) -> np.ndarray:
        return array[..., self.origin.antennas] if array.shape[-1] == self.origin.stored.antennas else array


def _orders(array: np.ndarray) -> list[np.ndarray]:
    """Each way to take an array for one with three axes. Those that transpose no matrix come first."""
    array = np.array(array.squeeze(), ndmin=3)
    orders = sorted(permutations(range(3)), key=lambda order: order[1] > order[2])
    return [array.transpose(order) for order in orders] if array.ndim == 3 else []
