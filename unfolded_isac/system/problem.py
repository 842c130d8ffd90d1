"""The beamforming problem as a caller states it, and the limits that its fields put on a design.

A new limit is a field of `Problem` and a function under `@limits`, both in this file.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, fields
from numbers import Real
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import torch
from torch import Tensor

from unfolded_isac.system.batch import Batch
from unfolded_isac.system.geometry import sampling
from unfolded_isac.system.geometry.steering import paper_line
from unfolded_isac.system.rows import MARGINS, Directions, Layout, Limit, Rows, pack
from unfolded_isac.system.statement.fields import (
    NOT_NEGATIVE,
    POSITIVE,
    ZERO,
    Rule,
    any_nonzero,
    between,
    checked_channels,
    checked_matrices,
    checked_table,
    real_field,
    shared,
)
from unfolded_isac.system.statement.power_limit import PowerLimit
from unfolded_isac.system.statement.sizes import check_rows, check_size

USER_POWER_SHARE = 0.9  # of the total power, split evenly, unless `user_power_mw` says otherwise


@dataclass(frozen=True, eq=False, repr=False)
class Problem:
    """One instance or a batch: N antennas serve K users and light J targets that may eavesdrop.

    The base station sends x = W s + n v. User k receives `channels[k] @ x`, with no conjugate, and a target in the
    direction u receives r x, with r_i = exp(+j 2π p_i · u). For one instance, drop B from every shape.
    Use `dataclasses.replace` to change a field.

    Attributes:
        channels: [B,K,N], a NumPy array or a tensor. Its kind, precision and device carry over to the design.
            Complex channels are not copied, so leave them as they are while the problem or its design is in use.
        target_angles_deg: [J] or [B,J], azimuths from broadside. J may be 0.
        noise_power_mw: σ² at the users: scalar, [B], [B,1], [1,K] or [B,K].
        target_noise_power_mw: σ_e² at the targets and eavesdroppers: scalar or [B]. The users' lowest by default.
        target_gain: g_j = |α_j|²: scalar, [J] or [B,J].
        total_power_mw: P_A: scalar or [B].
        user_power_mw: P_k: scalar, [K] or [B,K]. 0.9 P_A / K by default. Pooled power has no such limit.
        power_sharing: "per_user", or "pooled" for one budget that all beams share.
        max_leakage_bits: β_j, in bit/s/Hz: scalar, [J], [B,1] or [B,J]. None for no cap.
        min_sensing_power_mw: η_j: scalar, [J], [B,1] or [B,J].
        half_beamwidth_deg: θ0, where the power must be down to η_j / 2: scalar or [B]. None for no edges.
        min_fairness: ξ, a floor on Jain's index of the SINRs: scalar or [B].
        weights: μ: [K] or [B,K], normalised to sum 1. Uniform by default.
        antenna_spacing: d, in wavelengths, of the paper's line p_i = (0, −d i, 0). Unused with `antenna_positions`.
        antenna_positions: [N,3] or [B,N,3], in wavelengths: x is broadside, y horizontal and z up. Azimuths may then
            run to ±180°.
        target_elevations_deg: [J] or [B,J].
        angle_uncertainty_deg: Δ: a target may be this far to either side. Scalar, [J], [B,1] or [B,J].
        elevation_uncertainty_deg: Δ', likewise.
        eavesdropper_channels: [E,N] or [B,E,N]. Each overhears like a target, under the smallest β, and is not sensed.
        channel_error_variance: ε_k, of each entry of a user's channel; shaped like `noise_power_mw`.
        antenna_power_mw: The most that each element may send: scalar, [N], [B,1] or [B,N].
        min_rate_bits: The least rate of each user, in bit/s/Hz: scalar, [K], [B,1] or [B,K].
        max_sidelobe_db: The most power at θ0 or more from all targets, relative to min_j η_j / g_j: scalar or [B].
        limits: `PowerLimit`s of the caller's own.
    """

    channels: Any
    target_angles_deg: Any = real_field("J", between(-180, 180, "degrees"))
    noise_power_mw: Any = real_field("K", POSITIVE)
    target_noise_power_mw: Any = real_field("", POSITIVE, None)
    target_gain: Any = real_field("J", POSITIVE, 1.0)
    total_power_mw: Any = real_field("", POSITIVE, 100.0)
    user_power_mw: Any = real_field("K", NOT_NEGATIVE, None)
    power_sharing: str = "per_user"
    max_leakage_bits: Any = real_field("J", POSITIVE, 0.1, optional=True)
    min_sensing_power_mw: Any = real_field("J", POSITIVE, 2.0)
    half_beamwidth_deg: Any = real_field("", between(0, 90, "degrees"), 10.0, optional=True)
    min_fairness: Any = real_field("", between(0, 1), 0.5)
    weights: Any = real_field("K", NOT_NEGATIVE, None)
    antenna_spacing: float = 0.5
    antenna_positions: Any = None
    target_elevations_deg: Any = real_field("J", between(-90, 90, "degrees"), 0.0)
    angle_uncertainty_deg: Any = real_field("J", between(0, 180, "degrees"), 0.0)
    elevation_uncertainty_deg: Any = real_field("J", between(0, 90, "degrees"), 0.0)
    eavesdropper_channels: Any = None
    channel_error_variance: Any = real_field("K", NOT_NEGATIVE, 0.0)
    antenna_power_mw: Any = real_field("N", POSITIVE, None)
    min_rate_bits: Any = real_field("K", between(0, 100, "bit/s/Hz"), None)
    max_sidelobe_db: Any = real_field("", between(-200, 200, "dB"), None)
    limits: Sequence[PowerLimit] = ()

    if TYPE_CHECKING:

        @property
        def tables(self) -> dict[str, np.ndarray]:
            """Each real field that is not None, as float64 [B or 1, its own axis or 1]. Read only."""

        @property
        def matrices(self) -> dict[str, np.ndarray]:
            """`antenna_positions` and `eavesdropper_channels` where given, as [B or 1,·,·]. Read only."""

        @property
        def plan(self) -> np.ndarray | None:
            """How many samples each instance's sectors and sidelobes take; see `sampling.plan`."""

    def __post_init__(self) -> None:
        own = self.__dict__  # the dataclass is frozen
        channels = own["channels"] = checked_channels(self.channels)
        count, (users, antennas) = len(channels) if channels.ndim == 3 else None, channels.shape[-2:]
        front = _IN_FRONT if self.antenna_positions is None else RULES["target_angles_deg"]
        angles = checked_table("target_angles_deg", front, self.target_angles_deg, count, None)
        widths = {"K": users, "J": angles.shape[1], "N": antennas, "": 1}
        check_size(1, 1, widths["J"])
        tables = own["tables"] = {"target_angles_deg": angles} | _DEFAULT_TABLES
        for name, rule, default in _CHECKED:
            if (value := own[name]) is default:
                continue
            if value is None and rule.optional:
                del tables[name]
            else:
                tables[name] = checked_table(name, rule, value, count, widths[rule.axis])
        matrices = own["matrices"] = {}
        if self.antenna_positions is not None:
            shape: dict[str, int | None] = {"N": antennas, "3": 3}
            matrices["antenna_positions"] = checked_matrices(
                "antenna_positions", self.antenna_positions, "iuf", count, shape
            )
        if (listeners := self.eavesdropper_channels) is not None:
            shape = {"E": None, "N": antennas}
            matrices["eavesdropper_channels"] = checked_matrices(
                "eavesdropper_channels", listeners, "iufc", count, shape
            )
        if self.antenna_spacing is not Problem.antenna_spacing:
            own["antenna_spacing"] = _checked_spacing(self.antenna_spacing)
        if self.limits is not Problem.limits:
            own["limits"] = _checked_limits(self.limits, count or 1, antennas)
        _check_together(self)
        own["plan"] = sampling.plan(tables, self.positions)
        if self.plan is not None or matrices or self.limits:
            _check_row_count(self)

    @property
    def batched(self) -> bool:
        """Whether the channels, and so the results, have a batch axis."""
        return self.channels.ndim == 3

    @property
    def shape(self) -> tuple[int, int, int, int]:
        """B, K, N and J. B is 1 for a single instance."""
        shape = self.channels.shape
        return shape[0] if len(shape) == 3 else 1, shape[-2], shape[-1], self.tables["target_angles_deg"].shape[1]

    @property
    def positions(self) -> np.ndarray:
        """The elements' positions [B or 1,N,3] in wavelengths: those given, or the paper's line. Read only."""
        given = self.matrices.get("antenna_positions")
        return paper_line(self.channels.shape[-1], self.antenna_spacing) if given is None else given

    def table(self, name: str) -> np.ndarray | None:
        """A real field or its default, [B or 1, its own axis or 1]; None where the limit is off. Read only."""
        if (given := self.tables.get(name)) is not None:
            return given
        if name == "target_noise_power_mw":
            noise = self.tables["noise_power_mw"]
            return noise if noise.shape[1] == 1 else noise.min(1, keepdims=True)
        if name == "user_power_mw":
            return self.tables["total_power_mw"] * (USER_POWER_SHARE / self.channels.shape[-2])
        return _UNIFORM if name == "weights" else None

    def select(self, rows: slice | np.ndarray | list[int]) -> Self:
        """Some of the instances, as a problem with a batch axis."""

        def picked(array: np.ndarray) -> np.ndarray:
            return array if len(array) == 1 else np.ascontiguousarray(array[rows])

        channels = (self.channels if self.batched else self.channels[None])[rows]
        if channels.ndim != 3:
            raise ValueError(f"rows: expected a slice, a mask or a list of instances, got {rows!r}")
        tables, matrices = ({name: picked(x) for name, x in part.items()} for part in (self.tables, self.matrices))
        return self._unchecked(
            tables | matrices,
            channels=channels,
            tables=tables,
            matrices=matrices,
            limits=tuple(limit.select(rows) for limit in self.limits),
            plan=None if self.plan is None else picked(self.plan),
        )

    def instance(self, index: int) -> Self:
        """One instance, as a problem without a batch axis."""
        one = self.select([index])
        plain = {
            name: x.item() if x.size == 1 and name != "target_angles_deg" else x[0] for name, x in one.tables.items()
        }
        return one._unchecked(plain | {name: x[0] for name, x in one.matrices.items()}, channels=one.channels[0])

    def _unchecked(self, changes: dict[str, Any], **more: Any) -> Self:
        """A copy with other values, which are parts of checked ones."""
        copy = object.__new__(type(self))
        copy.__dict__.update(vars(self) | changes, **more)
        return copy

    def rows(self) -> Rows:
        """Every limit as rows. Where instances differ in their numbers of samples, all take the largest."""
        counts = None if self.plan is None else self.plan.max(0)
        found = [limit for function in _LIMITS.values() for limit in function(self, counts)]
        tables = self.tables
        flags = "min_rate_bits" in tables, any_nonzero(tables["channel_error_variance"])
        return pack(found, self.positions, tables["total_power_mw"], *flags)

    @property
    def layout(self) -> Layout:
        """How many rows of each kind there are, without the work of making those of every instance."""
        counts = None if self.plan is None else self.plan.max(0, keepdims=True)
        first = self.select(slice(1))
        first.tables["channel_error_variance"] = self.tables["channel_error_variance"].max(0, keepdims=True)
        return first._unchecked({"plan": counts}).rows().layout

    def batch(self) -> Batch:
        """All instances as tensors on the channels' device."""
        count, users, _, targets = self.shape
        channels = self.channels if self.batched else self.channels[None]
        if not isinstance(channels, Tensor):
            usable = channels.flags.c_contiguous and channels.flags.writeable and min(channels.strides) >= 0
            channels = torch.from_numpy(channels if usable else channels.copy())

        def filled(array: np.ndarray | None, *shape: int) -> Any:
            return None if array is None else torch.tensor(array, device=channels.device).expand(count, *shape)

        widths = {"K": users, "J": targets, "": 1}
        names = [each.name for each in fields(Batch) if each.name in RULES]
        values = {name: filled(self.table(name), widths[RULES[name].axis]) for name in names}
        values["weights"] = values["weights"] / values["weights"].sum(1, keepdim=True)
        layout, *arrays = self.rows()
        rows = Rows(layout, *(filled(array, -1, -1) for array in arrays))
        pooled = self.power_sharing == "pooled"
        return Batch(channels, pooled=pooled, antenna_spacing=float(self.antenna_spacing), rows=rows, **values)

    def __repr__(self) -> str:
        return "Problem(B={}, K={}, N={}, J={}, power_sharing={!r})".format(*self.shape, self.power_sharing)


RULES: dict[str, Rule] = {each.name: each.metadata["rule"] for each in fields(Problem) if each.metadata}
_UNIFORM = shared(np.ones((1, 1)))
_IN_FRONT = Rule("J", -90.0, 90.0, "between -90 and 90 degrees, unless antenna_positions are given")
_CHECKED = [(each.name, RULES[each.name], each.default) for each in fields(Problem)[2:] if each.metadata]
_DEFAULT_TABLES = {name: shared(np.full((1, 1), x)) if x else ZERO for name, _, x in _CHECKED if isinstance(x, float)}

# What each field limits. A function takes the problem and its numbers of samples, and yields its rows.
Rowmaker = Callable[[Problem, Any], Iterator[Limit]]
_LIMITS: dict[str, Rowmaker] = {}


def limits(name: str) -> Callable[[Rowmaker], Rowmaker]:
    """Register the function that makes a limit's rows. No `PowerLimit` may then take its margin's `name`."""
    return lambda function: _LIMITS.setdefault(name, function)


@limits("sensing")
def _targets(problem: Problem, counts: Any) -> Iterator[Limit]:
    """All of a target's sector must get η, and may overhear no more than β."""
    tables = problem.tables
    directions, owners, share = sampling.sectors(tables, counts)
    if owners:
        gain, cap = tables["target_gain"], tables.get("max_leakage_bits")
        least = sampling.of_rows(tables["min_sensing_power_mw"] / gain, owners)
        noise = sampling.of_rows(problem.table("target_noise_power_mw") / gain, owners)  # type: ignore[operator]
        cap = None if cap is None else sampling.of_rows(cap, owners)
        yield Limit("sensing", directions, None, least, noise, cap, owners, share)


@limits("leakage")
def _eavesdroppers(problem: Problem, _: Any) -> Iterator[Limit]:
    channels, cap = problem.matrices.get("eavesdropper_channels"), problem.tables.get("max_leakage_bits")
    if channels is not None and channels.size:
        smallest = None if cap is None else cap.min(1, keepdims=True)
        yield Limit("leakage", channels, noise_mw=problem.table("target_noise_power_mw"), max_leakage_bits=smallest)


@limits("beamwidth")
def _edges(problem: Problem, _: Any) -> Iterator[Limit]:
    """At θ0 to either side of a target, the power is down to η / 2."""
    tables = problem.tables
    angles, width = tables["target_angles_deg"], tables.get("half_beamwidth_deg")
    if width is not None and angles.size:
        half, owners = tables["min_sensing_power_mw"] / tables["target_gain"] / 2, tuple(range(angles.shape[1]))
        for azimuths in (angles - width, angles + width):
            yield Limit("beamwidth", Directions(azimuths, tables["target_elevations_deg"]), half, targets=owners)


@limits("antenna_power")
def _amplifiers(problem: Problem, _: Any) -> Iterator[Limit]:
    if (most := problem.tables.get("antenna_power_mw")) is not None:
        yield Limit("antenna_power", np.eye(problem.shape[2])[None], at_most_mw=most, share=np.ones((1, 1)))


@limits("sidelobe")
def _sidelobes(problem: Problem, counts: Any) -> Iterator[Limit]:
    tables = problem.tables
    if (decibels := tables.get("max_sidelobe_db")) is not None:
        (directions, _, share), exist = sampling.sidelobes(tables, counts)
        most = 10 ** (decibels / 10) * (tables["min_sensing_power_mw"] / tables["target_gain"]).min(1, keepdims=True)
        yield Limit("sidelobe", directions, at_most_mw=np.where(exist, most, np.inf), share=share)


@limits("")
def _callers_own(problem: Problem, _: Any) -> Iterator[Limit]:
    for limit in problem.limits:
        arrays = limit.arrays
        if "at_least_mw" in arrays:
            yield Limit(limit.name, arrays["rows"], at_least_mw=arrays["at_least_mw"])
        if "at_most_mw" in arrays:
            yield Limit(limit.name, arrays["rows"], at_most_mw=arrays["at_most_mw"])


def _checked_spacing(given: Any) -> float:
    spacing = given.item() if getattr(given, "shape", None) == () else given  # as `np.load` gives a number
    if not (isinstance(spacing, float | Real) and 0 < float(spacing) < math.inf):
        raise ValueError(f"antenna_spacing: must be one positive number, got {spacing!r}")
    return float(spacing)


def _checked_limits(given: Any, count: int, antennas: int) -> tuple[PowerLimit, ...]:
    given = () if given is None else (given,) if isinstance(given, PowerLimit) else given
    if not isinstance(given, tuple | Sequence) or not all(isinstance(limit, PowerLimit) for limit in given):
        raise TypeError(f"limits: expected a sequence of PowerLimit, got {given!r:.60}".splitlines()[0])
    for index, limit in enumerate(given):
        if limit.name in (*MARGINS, *_LIMITS, *(other.name for other in given[:index])):
            raise ValueError(f"limits: the name {limit.name!r} is that of another margin; choose one of its own")
        limit.check_fit(count, antennas)
    return tuple(given)


def _check_together(problem: Problem) -> None:
    """What no field's own rule can see."""
    tables = problem.tables
    if "weights" in tables and not tables["weights"].any(1).all():
        raise ValueError("weights: every instance needs at least one positive weight")
    if not isinstance(problem.power_sharing, str) or problem.power_sharing not in ("per_user", "pooled"):
        raise ValueError(f"power_sharing: must be 'per_user' or 'pooled', got {problem.power_sharing!r}")
    if "max_sidelobe_db" in tables and not (problem.shape[3] and "half_beamwidth_deg" in tables):
        raise ValueError("max_sidelobe_db: a mask needs a target and half_beamwidth_deg, which set its main lobe")
    if "eavesdropper_channels" in problem.matrices and not tables.get("max_leakage_bits", np.ones(1)).size:
        raise ValueError("max_leakage_bits: with no targets, eavesdroppers need a scalar or shape [B,1]")


def _check_row_count(problem: Problem) -> None:
    _, _, antennas, targets = problem.shape
    in_sectors, in_mask = (targets, 0) if problem.plan is None else sampling.row_counts(problem.plan.max(0))
    counts = {
        "angle_uncertainty_deg": in_sectors,
        "max_sidelobe_db": in_mask,
        "half_beamwidth_deg": 2 * targets * ("half_beamwidth_deg" in problem.tables),
        "eavesdropper_channels": problem.matrices.get("eavesdropper_channels", np.empty((1, 0))).shape[1],
        "antenna_power_mw": antennas * ("antenna_power_mw" in problem.tables),
        "limits": sum(limit.arrays["rows"].shape[1] * (len(limit.arrays) - 1) for limit in problem.limits),
    }
    most = max(counts, key=lambda name: counts[name])
    sampled = most in ("angle_uncertainty_deg", "max_sidelobe_db")
    check_rows(most, sum(counts.values()), "; narrow it, or check that antenna_positions are in wavelengths" * sampled)


def checked_field(name: str, value: Any, count: int | None, width: int | None) -> np.ndarray:
    """One real field by its own rule, as float64 [B or 1, width or 1]; see `fields.checked_table`."""
    return checked_table(name, RULES[name], value, count, width)


def check_problem(problem: Problem) -> None:
    if not isinstance(problem, Problem):
        raise TypeError(f"problem: expected a Problem, got {type(problem).__name__}")
    if not len(problem.channels):
        raise ValueError("problem: it has no instances")
