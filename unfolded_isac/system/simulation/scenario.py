"""Random channels and targets for a stated scenario."""

import math
from collections.abc import Callable, Mapping
from dataclasses import MISSING, dataclass, fields, replace
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
import torch

from unfolded_isac.system.geometry.aperture import Aperture
from unfolded_isac.system.geometry.arrays import cross_polarised_panel, line_array, panel_array, ring_array
from unfolded_isac.system.geometry.steering import paper_line
from unfolded_isac.system.problem import RULES, Problem, checked_field
from unfolded_isac.system.statement import sizes
from unfolded_isac.system.statement.accuracy_limit import AccuracyLimit
from unfolded_isac.system.statement.fields import checked_matrices
from unfolded_isac.system.statement.power_limit import PowerLimit
from unfolded_isac.system.statement.sizes import check_count, check_rows, check_size

ARRAYS = ("paper", "line", "panel", "cross_panel", "ring")
SETTINGS = ("power_sharing", "antenna_spacing", "colluding", "noise_beams", "element_pattern", "objective")
ACCURACY = {  # the scenario's name for each argument of `AccuracyLimit`
    "max_angle_std_deg": "max_angle_std_deg",
    "echo_gain": "echo_gain",
    "snapshots": "snapshots",
    "echo_noise_power_mw": "noise_power_mw",
    "receive_positions": "receive_positions",
    "elevation_known": "elevation_known",
}
_ROUNDING = 1e-12  # a polarisation this much weaker than the other is what rounding leaves of none
_Class = TypeVar("_Class", bound=type)


def draw_channels(
    rng: np.random.Generator,
    shape: tuple[int, ...],
    rician_factor: float | np.ndarray = 0.0,
    spacing: float = 0.5,
    sector_deg: float | np.ndarray = 90.0,
    positions: np.ndarray | None = None,
    *,
    slants_deg: np.ndarray | None = None,
    feed: np.ndarray | None = None,
) -> np.ndarray:
    """Rician channels of unit mean gain, in complex64. The scattered part is independent at each port and antenna.

    Args:
        rng: The source of randomness.
        shape: [B,K,N], or [B,K,R,N] for receivers with R antennas.
        rician_factor: The power of the line of sight over that of the scattered part: scalar or [B,1]. 0 is Rayleigh.
        spacing: Of the paper's line, in wavelengths.
        sector_deg: Receivers are uniform within ± this of broadside, on the horizon: scalar or [B,1].
        positions: The elements', [M,3] or [B,M,3], in place of the paper's line.
        slants_deg: The elements' polarisations, [M] or [B,M].
        feed: From the ports to the elements, [M,N] or [B,M,N].
    """
    scattered = rng.standard_normal((*shape, 2)).view(complex)[..., 0] / np.sqrt(2)
    if not np.any(rician_factor):
        return scattered.astype(np.complex64)
    angles = torch.from_numpy(rng.uniform(-1, 1, shape[:2]) * sector_deg)
    if positions is None:
        positions = paper_line(shape[-1] if feed is None else feed.shape[-2], spacing)
    rows = _aperture(positions, slants_deg=slants_deg, feed=feed).rows(angles, torch.zeros_like(angles)).numpy()
    rows = rows * np.exp(2j * np.pi * rng.random((*shape[:2], 1, 1)))
    direct = _as_received(rng, rows, math.prod(shape[2:-1]))
    share = np.asarray(rician_factor / (1 + rician_factor))[..., None, None]
    channels = np.sqrt(share) * direct + np.sqrt(1 - share) * scattered.reshape(direct.shape)
    return channels.reshape(shape).astype(np.complex64)


def _as_received(rng: np.random.Generator, rows: np.ndarray, antennas: int) -> np.ndarray:
    """The line of sight [B,K,R,N], with unit mean gain, from the rows [B,K,P,N] toward each receiver.

    A receiver's antennas stand in a line, half a wavelength apart, and the line is turned at random. Under a polarised
    array it is tilted at random too, and each antenna's polarisation is at right angles to its neighbour's.
    """
    count, receivers, polarisations, _ = rows.shape
    places = np.arange(antennas)
    if polarisations > 1:
        tilts = rng.uniform(0, np.pi, (count, receivers, 1)) + np.pi / 2 * places
        rows = np.stack([np.cos(tilts), np.sin(tilts)], -1) @ rows
    if antennas > 1:
        arrivals = rng.uniform(-np.pi / 2, np.pi / 2, (count, receivers, 1))
        rows = rows * np.exp(1j * np.pi * places * np.sin(arrivals))[..., None]
    gains = np.mean(abs(rows) ** 2, axis=(2, 3), keepdims=True)
    return rows / np.sqrt(np.where(gains > 0, gains, 1))


def _aperture(positions: Any, pattern: str = "isotropic", slants_deg: Any = None, feed: Any = None) -> Aperture:
    """From arrays with or without their batch axis."""

    def batched(array: Any, axes: int, dtype: type) -> Any:
        return None if array is None else torch.from_numpy(np.array(array, dtype, ndmin=axes))

    return Aperture(batched(positions, 3, float), pattern, batched(slants_deg, 2, float), batched(feed, 3, complex))


def subarray_feed(ports: int, elements_per_port: int) -> np.ndarray:
    """The feed [M,N] in which each port drives that many consecutive elements, in phase and with no loss of power."""
    return np.repeat(np.eye(ports), elements_per_port, axis=0) / np.sqrt(elements_per_port)


def draw_angles(
    rng: np.random.Generator,
    count: int,
    targets: int,
    max_angle_deg: float | np.ndarray = 60.0,
    separation_deg: float | np.ndarray = 30.0,
) -> np.ndarray:
    """Target angles [B,J], uniform over all placements within ±`max_angle_deg` that keep the separation."""
    room = 2 * max_angle_deg - max(targets - 1, 0) * separation_deg
    if np.any(room < 0):
        raise ValueError(f"targets: {targets} do not fit within ±{max_angle_deg}° when {separation_deg}° apart")
    angles = np.sort(rng.random((count, targets)), 1) * room + np.arange(targets) * separation_deg - max_angle_deg
    return rng.permuted(angles, axis=1)


def _with_problem_fields(cls: _Class) -> _Class:
    """Give a class each real field of `Problem` that it lacks, with that field's default. The SNR sets the noise."""
    for field in fields(Problem):
        if field.name in RULES.keys() - cls.__annotations__.keys() - {"noise_power_mw"}:
            cls.__annotations__[field.name] = Any
            setattr(cls, field.name, None if field.default is MISSING else field.default)
    return cls


@dataclass(frozen=True)
@_with_problem_fields
class Scenario:
    """One setting of the system. The defaults are those of the paper's Table I; SNR means P_A / σ².

    Beside the fields below, it has every other real field of `Problem`, such as `min_rate_bits`. Each is one number, or
    one for each user, target, antenna or element, and holds for all instances. `target_angles_deg` of None draws the
    targets. `antennas` counts the ports, which are the elements unless there is a feed.
    """

    antennas: int = 16
    users: int = 4
    targets: int = 1
    snr_db: float = 20.0
    total_power_mw: float = 100.0
    power_sharing: str = "per_user"
    max_leakage_bits: Any = 0.1
    min_sensing_power_mw: Any = 2.0
    half_beamwidth_deg: Any = 10.0
    min_fairness: float = 0.5
    target_gain: Any = 1.0
    antenna_spacing: float = 0.5
    max_angle_deg: float = 60.0
    separation_deg: float = 30.0
    rician_factor: float = 0.0
    path_loss_spread_db: float = 0.0  # each user loses a uniform share of this
    array: str = "paper"  # one of ARRAYS
    panel_rows: int = 2  # a panel is this many elements high, and as wide as the elements make it
    panel_order: str = "sionna"
    antenna_positions: Any = None  # [M,3], in place of `array`
    max_elevation_deg: float = 0.0  # targets are drawn within ± this of `target_elevations_deg`
    eavesdroppers: int = 0  # drawn as the users are, with no spread in path loss
    eavesdropper_gain: float = 1.0  # their mean power gain per antenna
    eavesdropper_channels: Any = None  # more of them, given: [E·R,N], one row for each antenna, or [1,E,R,N]
    limits: tuple[Mapping[str, Any], ...] = ()  # the arguments of `power_limit`
    user_antennas: int = 1  # R; with 1 the channels have no such axis
    eavesdropper_antennas: int = 1
    colluding: bool = False
    noise_beams: int | None = None
    element_pattern: str = "isotropic"
    elements_per_port: int = 1  # more than 1 makes the feed of `subarray_feed`
    element_feed: Any = None  # [M,N], in place of that
    objective: str = "sum"
    max_angle_std_deg: Any = None  # adds an `AccuracyLimit`, with the five fields below
    echo_gain: Any = 5e-5
    snapshots: int = 64
    echo_noise_power_mw: Any = None  # the targets' noise by default
    receive_positions: Any = None
    elevation_known: bool = True

    if TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any: ...

    def draw(self, rng: np.random.Generator, count: int) -> Problem:
        """`count` random instances, in complex64."""
        for name, least in (("antennas", 1), ("users", 1), ("targets", 0)):
            if getattr(self, name) < least:
                raise ValueError(f"{name}: must be at least {least}, got {getattr(self, name)}")
        check_size(self.users, self.antennas, self.targets)
        array = self.array_fields(self.antennas)
        each = _antenna_axis("user_antennas", self.user_antennas, sizes.MAX_USER_ANTENNAS)
        channels = self._fading(rng, (count, self.users, *each, self.antennas), array)
        loss_db = self.path_loss_spread_db * rng.random((count, self.users))
        channels *= 10 ** (-np.expand_dims(loss_db, tuple(range(2, channels.ndim))) / 20)
        noise = self.total_power_mw / 10 ** (self.snr_db / 10)
        return self.problem(channels, rng, noise_power_mw=noise, **array)

    def problem(
        self, channels: np.ndarray, rng: np.random.Generator, groups: np.ndarray | None = None, **given: Any
    ) -> Problem:
        """The problem for some channels, with the `given` fields and the scenario's rest.

        Args:
            channels: [B,K,N] or [B,K,R,N].
            rng: Draws the targets and the eavesdroppers.
            groups: [B], counting from 0. The instances of a group share one draw. By default each has its own.
            **given: Fields of `Problem`, which must include the noise, and any of the scenario's for `AccuracyLimit`.
        """
        ports = channels.shape[-1]
        groups = np.arange(len(channels)) if groups is None else groups
        values = {name: _for_all_instances(name, getattr(self, name, None)) for name in RULES}
        values |= {name: getattr(self, name) for name in (*SETTINGS, *ACCURACY)} | given
        array = self.array_fields(ports, **given)
        values |= array | self._targets(rng, groups, values, given)
        values["eavesdropper_channels"] = self._eavesdroppers(rng, groups, ports, array, given)
        accuracy = {argument: values.pop(name) for name, argument in ACCURACY.items()}
        values["limits"] = given.get("limits", ())
        problem = Problem(channels, **values)

        added: list[Any] = [*(power_limit(problem.aperture(), **limit) for limit in self.limits), *problem.limits]
        if accuracy["max_angle_std_deg"] is not None:
            if accuracy["noise_power_mw"] is None:
                accuracy["noise_power_mw"] = problem.table("target_noise_power_mw")
            added.append(AccuracyLimit(**accuracy))
        return replace(problem, limits=added) if len(added) > len(problem.limits) else problem

    def array_fields(self, ports: int, **given: Any) -> dict[str, Any]:
        """`element_feed`, `antenna_positions` and `element_slants_deg` for N ports. Those that are `given` stand."""
        feed = given["element_feed"] if "element_feed" in given else self.feed(ports)
        elements = ports if feed is None or np.ndim(feed) < 2 else np.shape(feed)[-2]
        positions = given["antenna_positions"] if "antenna_positions" in given else self.positions(elements)
        slants = given["element_slants_deg"] if "element_slants_deg" in given else self._slants(elements)
        return {"element_feed": feed, "antenna_positions": positions, "element_slants_deg": slants}

    def positions(self, elements: int) -> np.ndarray | None:
        """The positions [M,3] of that many elements, in wavelengths, or None for the paper's line."""
        if self.array not in ARRAYS:
            raise ValueError(f"array: must be among {', '.join(ARRAYS)}, got {self.array!r}")
        if self.antenna_positions is not None:
            if self.array != "paper":
                raise ValueError(f"antenna_positions: give these or array={self.array}, not both")
            shape: dict[str, int | None] = {"M": elements, "3": 3}
            return checked_matrices("antenna_positions", self.antenna_positions, "iuf", None, shape)[0]
        if self.array == "panel":
            return self._panel(panel_array, elements, 1)
        if self.array == "cross_panel":
            return self._panel(cross_polarised_panel, elements, 2).antenna_positions
        builder = {"line": line_array, "ring": ring_array}.get(self.array)
        return builder(elements, self.antenna_spacing) if builder else None

    def _panel(self, builder: Callable[..., Any], elements: int, at_each_place: int) -> Any:
        if self.panel_rows < 1 or elements % (self.panel_rows * at_each_place):
            crossed = " of crossed pairs" if at_each_place > 1 else ""
            raise ValueError(f"panel_rows: {elements} antennas do not fill {self.panel_rows} rows{crossed}")
        columns = elements // (self.panel_rows * at_each_place)
        return builder(self.panel_rows, columns, self.antenna_spacing, order=self.panel_order)

    def _slants(self, elements: int) -> np.ndarray | None:
        """[1,M]: those that are stated, or else a cross-polarised panel's."""
        if self.element_slants_deg is not None:
            stated = checked_field("element_slants_deg", self.element_slants_deg, None, elements)
            return np.broadcast_to(stated, (1, elements))
        if self.array == "cross_panel":
            return self._panel(cross_polarised_panel, elements, 2).element_slants_deg[None]
        return None

    def feed(self, ports: int) -> np.ndarray | None:
        """The feed [M,N] for that many ports, or None where each port is an element."""
        if self.elements_per_port < 1:
            raise ValueError(f"elements_per_port: must be at least 1, got {self.elements_per_port}")
        if self.element_feed is not None:
            if self.elements_per_port > 1:
                raise ValueError("element_feed: give this or elements_per_port, not both")
            return checked_matrices("element_feed", self.element_feed, "iufc", None, {"M": None, "N": ports})[0]
        if self.elements_per_port == 1:
            return None
        check_count("elements_per_port", ports * self.elements_per_port, "elements", sizes.MAX_ELEMENTS)
        return subarray_feed(ports, self.elements_per_port)

    def _targets(
        self, rng: np.random.Generator, groups: np.ndarray, values: dict[str, Any], given: dict[str, Any]
    ) -> dict[str, Any]:
        """The targets' azimuths and elevations, drawn where `values` leave them open."""
        count = int(groups.max(initial=-1)) + 1
        angles, elevations = values["target_angles_deg"], values["target_elevations_deg"]
        if angles is None:
            check_size(1, 1, self.targets)
            angles = draw_angles(rng, count, self.targets, self.max_angle_deg, self.separation_deg)[groups]
        elif "target_angles_deg" not in given and np.size(angles) != self.targets:
            raise ValueError(f"target_angles_deg: {np.size(angles)} are given for {self.targets} targets")
        if self.max_elevation_deg and "target_elevations_deg" not in given:
            offsets = rng.uniform(-1, 1, (count, np.atleast_2d(angles).shape[1]))
            elevations = elevations + self.max_elevation_deg * offsets[groups]
        return {"target_angles_deg": angles, "target_elevations_deg": elevations}

    def _eavesdroppers(
        self, rng: np.random.Generator, groups: np.ndarray, ports: int, array: dict[str, Any], given: dict[str, Any]
    ) -> Any:
        """The channels of those that are given or stated, followed by those that are drawn."""
        each = _antenna_axis("eavesdropper_antennas", self.eavesdropper_antennas, sizes.MAX_LISTENER_ANTENNAS)
        known = given.get("eavesdropper_channels", self.eavesdropper_channels)
        if known is not None and each and np.ndim(known) < 4:
            if "eavesdropper_channels" not in given:
                known = _in_groups(np.asarray(known), self.eavesdropper_antennas)
            elif not self.eavesdroppers:  # so the key would change nothing
                raise ValueError("eavesdropper_antennas: the file's eavesdroppers have one; name an axis rx_antenna")
        if not self.eavesdroppers:
            return known
        check_rows("eavesdroppers", self.eavesdroppers * self.eavesdropper_antennas)
        firsts = np.unique(groups, return_index=True)[1]
        of_groups = {name: _of_instances(name, value, firsts) for name, value in array.items()}
        drawn = self._fading(rng, (len(firsts), self.eavesdroppers, *each, ports), of_groups)
        drawn = np.sqrt(self.eavesdropper_gain) * drawn[groups]
        return drawn if known is None else _beside(known, drawn)

    def _fading(self, rng: np.random.Generator, shape: tuple[int, ...], array: dict[str, Any]) -> np.ndarray:
        return draw_channels(
            rng,
            shape,
            self.rician_factor,
            self.antenna_spacing,
            positions=array["antenna_positions"],
            slants_deg=array["element_slants_deg"],
            feed=array["element_feed"],
        )


def power_limit(
    aperture: Aperture, name: str, rows: Any = None, angles_deg: Any = None, elevations_deg: Any = 0.0, **bounds: Any
) -> PowerLimit:
    """A `PowerLimit` on the given rows, or on the array's rows toward some angles in the far field.

    A polarised array has a row for each polarisation that it sends. They share a direction's bound equally, so that it
    holds for their sum.
    """
    if (rows is None) == (angles_deg is None):
        raise ValueError(f"limits: {name!r} needs either rows or angles_deg")
    if rows is not None:
        return PowerLimit(name, rows, **bounds)
    azimuths, elevations = np.atleast_1d(angles_deg), np.atleast_1d(elevations_deg)
    if azimuths.ndim > 1 or elevations.shape not in ((1,), azimuths.shape):
        raise ValueError(f"limits: {name!r} needs a list of angles_deg, and one elevation for each or for all")
    directions = (torch.tensor(angles[None], dtype=torch.float64) for angles in (azimuths, elevations))
    rows = aperture.rows(*directions).numpy()  # [B or 1,A,P,N]
    strongest = abs(rows).max(axis=(0, 1, 3))
    rows = rows[:, :, strongest >= _ROUNDING * strongest.max()]
    if (sent := rows.shape[2]) > 1:
        bounds = {key: _shared_out(bound, sent) for key, bound in bounds.items()}
    return PowerLimit(name, rows.reshape(len(rows), -1, rows.shape[-1]), **bounds)


def _shared_out(bound: Any, parts: int) -> Any:
    """A bound for all directions, or one for each, as that of each of their rows."""
    return np.divide(np.repeat(bound, parts, axis=-1) if np.size(bound) > 1 else bound, parts)


def _antenna_axis(name: str, antennas: int, most: int) -> tuple[int, ...]:
    """The axis R of a shape, which receivers with one antenna do without."""
    if antennas < 1:
        raise ValueError(f"{name}: must be at least 1, got {antennas}")
    check_count(name, antennas, "antennas", most)
    return (antennas,) if antennas > 1 else ()


def _in_groups(rows: np.ndarray, antennas: int) -> np.ndarray:
    """Rows, in any nesting, as those of eavesdroppers [1,E,R,N] with R antennas each."""
    if (count := math.prod(rows.shape[:-1])) % antennas:
        raise ValueError(f"eavesdropper_channels: {count} rows do not make eavesdroppers with {antennas} antennas each")
    return rows.reshape(1, -1, antennas, rows.shape[-1])


def _of_instances(name: str, value: Any, instances: np.ndarray) -> Any:
    """One of the array's fields for some instances, if it differs from one to the next."""
    with_batch = 2 if name == "element_slants_deg" else 3
    return value[instances] if np.ndim(value) == with_batch and len(value) > 1 else value


def _for_all_instances(name: str, value: Any) -> Any:
    """A list as a row, so that K values are not taken for those of B = K instances."""
    return np.atleast_2d(value) if np.ndim(value) or (name == "target_angles_deg" and value is not None) else value


def _beside(given: Any, drawn: np.ndarray) -> np.ndarray:
    """Both kinds of eavesdropper in one array. Those with fewer antennas get rows of zeros, which hear nothing."""
    count, ports = len(drawn), drawn.shape[-1]
    shape: dict[str, int | None] = {"E": None, "R": None, "N": ports} if np.ndim(given) > 3 else {"E": None, "N": ports}
    rows = checked_matrices("eavesdropper_channels", given, "iufc", count, shape)
    kinds = [np.broadcast_to(rows, (count, *rows.shape[1:])), drawn]
    if rows.ndim == 4 or drawn.ndim == 4:
        kinds = [kind if kind.ndim == 4 else kind[:, :, None] for kind in kinds]
        most = max(kind.shape[2] for kind in kinds)
        kinds = [np.pad(kind, [(0, 0), (0, 0), (0, most - kind.shape[2]), (0, 0)]) for kind in kinds]
    return np.concatenate(kinds, 1)
