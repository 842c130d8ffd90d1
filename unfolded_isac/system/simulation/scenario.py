"""Random channels and targets for a stated scenario."""

from collections.abc import Mapping
from dataclasses import MISSING, dataclass, fields
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
import torch

from unfolded_isac.system.geometry.arrays import line_array, panel_array, ring_array
from unfolded_isac.system.geometry.steering import line_of_sight, paper_line, steering
from unfolded_isac.system.problem import RULES, Problem
from unfolded_isac.system.statement.fields import checked_matrices
from unfolded_isac.system.statement.power_limit import PowerLimit
from unfolded_isac.system.statement.sizes import check_rows, check_size

ARRAYS = ("paper", "line", "panel", "ring")
_Class = TypeVar("_Class", bound=type)


def draw_channels(
    rng: np.random.Generator,
    shape: tuple[int, int, int],
    rician_factor: float | np.ndarray = 0.0,
    spacing: float = 0.5,
    sector_deg: float | np.ndarray = 90.0,
    positions: np.ndarray | None = None,
) -> np.ndarray:
    """Rician channels [B,K,N] of unit mean gain, with users uniform within ±`sector_deg`. A factor of 0 is Rayleigh.

    The factor and the sector are scalars or [B,1]. `positions` [N,3] replace the paper's line.
    """
    scattered = rng.standard_normal((*shape, 2)).view(complex)[..., 0] / np.sqrt(2)
    if not np.any(rician_factor):
        return scattered.astype(np.complex64)
    angles = torch.from_numpy(rng.uniform(-1, 1, shape[:2]) * sector_deg)
    if positions is None:
        rows = steering(angles, shape[2], spacing)
    else:
        rows = line_of_sight(torch.tensor(positions), angles, torch.zeros_like(angles))
    direct = rows.numpy() * np.exp(2j * np.pi * rng.random((*shape[:2], 1)))
    share = np.asarray(rician_factor / (1 + rician_factor))[..., None]
    return (np.sqrt(share) * direct + np.sqrt(1 - share) * scattered).astype(np.complex64)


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
    one for each user, target or antenna, and holds for all instances. `target_angles_deg` of None draws the targets.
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
    panel_rows: int = 2  # a panel is this many elements high, and as wide as the antennas make it
    panel_order: str = "sionna"
    antenna_positions: Any = None  # [N,3], in place of `array`
    max_elevation_deg: float = 0.0  # targets are drawn within ± this of `target_elevations_deg`
    eavesdroppers: int = 0  # drawn as the users are, with no spread in path loss
    eavesdropper_gain: float = 1.0  # their mean power gain per antenna
    eavesdropper_channels: Any = None  # [E,N]: more of them, given
    limits: tuple[Mapping[str, Any], ...] = ()  # the arguments of `power_limit`

    if TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any: ...

    def draw(self, rng: np.random.Generator, count: int) -> Problem:
        """`count` random instances, in complex64."""
        for name, least in (("antennas", 1), ("users", 1), ("targets", 0)):
            if getattr(self, name) < least:
                raise ValueError(f"{name}: must be at least {least}, got {getattr(self, name)}")
        check_size(self.users, self.antennas, self.targets)
        positions = self.positions(self.antennas)
        channels = self._fading(rng, (count, self.users, self.antennas), positions)
        channels *= 10 ** (-self.path_loss_spread_db * rng.random((count, self.users, 1)) / 20)
        noise = self.total_power_mw / 10 ** (self.snr_db / 10)
        return self.problem(channels, rng, noise_power_mw=noise, antenna_positions=positions)

    def problem(
        self, channels: np.ndarray, rng: np.random.Generator, groups: np.ndarray | None = None, **given: Any
    ) -> Problem:
        """The problem for channels [B,K,N], with the `given` fields, which include the noise, and the scenario's rest.

        Targets and eavesdroppers are drawn once for each of the `groups` [B], which count from 0, or for each instance.
        """
        antennas = channels.shape[-1]
        groups = np.arange(len(channels)) if groups is None else groups
        count = int(groups.max(initial=-1)) + 1
        values = {name: _for_all_instances(name, getattr(self, name, None)) for name in RULES} | given
        positions = given["antenna_positions"] if "antenna_positions" in given else self.positions(antennas)
        if values["target_angles_deg"] is None:
            check_size(1, 1, self.targets)
            values["target_angles_deg"] = draw_angles(
                rng, count, self.targets, self.max_angle_deg, self.separation_deg
            )[groups]
        elif "target_angles_deg" not in given and np.size(self.target_angles_deg) != self.targets:
            raise ValueError(
                f"target_angles_deg: {np.size(self.target_angles_deg)} are given for {self.targets} targets"
            )
        if self.max_elevation_deg and "target_elevations_deg" not in given:
            offsets = rng.uniform(-1, 1, (count, np.atleast_2d(values["target_angles_deg"]).shape[1]))
            values["target_elevations_deg"] = values["target_elevations_deg"] + self.max_elevation_deg * offsets[groups]

        listeners = given.get("eavesdropper_channels", self.eavesdropper_channels)
        if self.eavesdroppers:
            check_rows("eavesdroppers", self.eavesdroppers)
            firsts = np.unique(groups, return_index=True)[1]
            varies = positions is not None and positions.ndim == 3 and len(positions) > 1
            shared = np.asarray(positions)[firsts] if varies else positions
            drawn = np.sqrt(self.eavesdropper_gain) * self._fading(rng, (count, self.eavesdroppers, antennas), shared)
            listeners = drawn[groups] if listeners is None else _beside(listeners, drawn[groups])
        elements = paper_line(antennas, self.antenna_spacing) if positions is None else positions
        limits = [*(power_limit(elements, **limit) for limit in self.limits), *given.get("limits", ())]
        values |= {"antenna_positions": positions, "eavesdropper_channels": listeners, "limits": limits}
        return Problem(channels, power_sharing=self.power_sharing, antenna_spacing=self.antenna_spacing, **values)

    def positions(self, antennas: int) -> np.ndarray | None:
        """The elements' positions [N,3] in wavelengths, or None for the paper's line."""
        if self.array not in ARRAYS:
            raise ValueError(f"array: must be among {', '.join(ARRAYS)}, got {self.array!r}")
        if self.antenna_positions is not None:
            if self.array != "paper":
                raise ValueError(f"antenna_positions: give these or array={self.array}, not both")
            shape: dict[str, int | None] = {"N": antennas, "3": 3}
            return checked_matrices("antenna_positions", self.antenna_positions, "iuf", None, shape)[0]
        if self.array == "panel":
            if self.panel_rows < 1 or antennas % self.panel_rows:
                raise ValueError(f"panel_rows: {antennas} antennas do not fill {self.panel_rows} rows")
            return panel_array(
                self.panel_rows, antennas // self.panel_rows, self.antenna_spacing, order=self.panel_order
            )
        builder = {"line": line_array, "ring": ring_array}.get(self.array)
        return builder(antennas, self.antenna_spacing) if builder else None

    def _fading(
        self, rng: np.random.Generator, shape: tuple[int, int, int], positions: np.ndarray | None
    ) -> np.ndarray:
        return draw_channels(rng, shape, self.rician_factor, self.antenna_spacing, positions=positions)


def power_limit(
    positions: np.ndarray, name: str, rows: Any = None, angles_deg: Any = None, elevations_deg: Any = 0.0, **bounds: Any
) -> PowerLimit:
    """A `PowerLimit` on the given rows, or on the line-of-sight rows of elements at `positions` toward some angles."""
    if (rows is None) == (angles_deg is None):
        raise ValueError(f"limits: {name!r} needs either rows or angles_deg")
    if rows is None:
        azimuths, elevations = np.atleast_1d(angles_deg), np.atleast_1d(elevations_deg)
        if azimuths.ndim > 1 or elevations.shape not in ((1,), azimuths.shape):
            raise ValueError(f"limits: {name!r} needs a list of angles_deg, and one elevation for each or for all")
        rows = line_of_sight(*(torch.tensor(x, dtype=torch.float64) for x in (positions, azimuths, elevations))).numpy()
    return PowerLimit(name, rows, **bounds)


def _for_all_instances(name: str, value: Any) -> Any:
    """A list as a row, so that K values are not taken for those of B = K instances."""
    return np.atleast_2d(value) if np.ndim(value) or (name == "target_angles_deg" and value is not None) else value


def _beside(given: Any, drawn: np.ndarray) -> np.ndarray:
    count, _, antennas = drawn.shape
    rows = checked_matrices("eavesdropper_channels", given, "iufc", count, {"E": None, "N": antennas})
    return np.concatenate([np.broadcast_to(rows, (count, *rows.shape[1:])), drawn], 1)
