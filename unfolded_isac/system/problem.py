"""The beamforming problem as a caller states it, and the limits that its fields put on a design.

A new limit is a field of `Problem` and a function under `@limits`, both in this file.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, fields
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import torch
from torch import Tensor

from unfolded_isac.system.batch import Batch
from unfolded_isac.system.echo import echo_of, echo_width
from unfolded_isac.system.geometry import sampling
from unfolded_isac.system.geometry.aperture import PATTERNS, Aperture
from unfolded_isac.system.geometry.steering import paper_line
from unfolded_isac.system.rows import MARGINS, Directions, EchoRows, Layout, Limit, Rows, pack
from unfolded_isac.system.statement import sizes
from unfolded_isac.system.statement.accuracy_limit import AccuracyLimit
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
    numeric,
    real_field,
    shared,
)
from unfolded_isac.system.statement.power_limit import PowerLimit
from unfolded_isac.system.statement.sizes import check_count, check_rows, check_size

CHOICES = {"power_sharing": ("per_user", "pooled"), "element_pattern": PATTERNS, "objective": ("sum", "max_min")}
GENEROUS_NOISE_BEAMS = 8  # by default there are no more than this, unless one listener has more antennas
USER_POWER_SHARE = 0.9  # of the total power, split evenly, unless `user_power_mw` says otherwise


@dataclass(frozen=True, eq=False, repr=False)
class Problem:
    """One instance or a batch: N antennas serve K users and light J targets that may eavesdrop.

    The base station sends x = W s + V z: a beam for each user, and beams of artificial noise. User k receives
    `channels[k] @ x`, with no conjugate, and a target in the direction u receives r x, with r_i = exp(+j 2π p_i · u).
    Targets are in the far field unless `target_distances` are given. For one instance, drop B from every shape; but an
    array with four axes always begins with B. Use `dataclasses.replace` to change a field.

    Attributes:
        channels: [B,K,N], a NumPy array or a tensor. Its kind, precision and device carry over to the design.
            [B,K,R,N] gives each user R antennas, and the design their combiners. List a user twice for two streams.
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
        antenna_positions: The elements', [M,3] or [B,M,3], in wavelengths: x is broadside, y horizontal and z up.
            Azimuths may then run to ±180°. M is N unless there is an `element_feed`.
        target_elevations_deg: [J] or [B,J].
        angle_uncertainty_deg: Δ: a target may be this far to either side. Scalar, [J], [B,1] or [B,J].
        elevation_uncertainty_deg: Δ', likewise.
        eavesdropper_channels: [E,N] or [B,E,N], or [B or 1,E,R,N] for R antennas each. Each overhears like a target,
            behind its best combiner and under the smallest β, and is not sensed.
        channel_error_variance: ε_k, of each entry of a user's channel; shaped like `noise_power_mw`.
        antenna_power_mw: The most that each port may send: scalar, [N], [B,1] or [B,N].
        min_rate_bits: The least rate of each user, in bit/s/Hz: scalar, [K], [B,1] or [B,K].
        max_sidelobe_db: The most power at θ0 or more from all targets, relative to min_j η_j / g_j: scalar or [B].
        limits: `PowerLimit`s of the caller's own, and at most one `AccuracyLimit`.
        colluding: Whether all targets and eavesdroppers share what they hear, as one listener under the smallest β.
        noise_beams: D, the number of beams of artificial noise. By default it is 1 if every listener has one antenna,
            and otherwise one for each antenna that listens, as far as the users leave room.
        element_pattern: "isotropic", or "tr38901" for the element of 3GPP TR 38.901.
        element_slants_deg: ζ, each element's polarisation from the vertical: [M] or [B,M]. A target then listens with
            both polarisations, and is lit by their sum.
        element_feed: T, [M,N] or [B,M,N], complex: the elements get T x from the ports' signal x. Channels, beams and
            powers are those of the ports.
        target_distances: In wavelengths from the origin, for targets in the near field: scalar, [J], [B,1] or [B,J].
        objective: "sum" maximises Σ μ_k SR_k, and "max_min" the least SR_k / μ_k of the users with μ_k > 0.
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
    limits: Sequence[PowerLimit | AccuracyLimit] = ()
    colluding: bool = False
    noise_beams: int | None = None
    element_pattern: str = "isotropic"
    element_slants_deg: Any = real_field("M", between(-360, 360, "degrees"), None)
    element_feed: Any = None
    target_distances: Any = real_field("J", POSITIVE, None)
    objective: str = "sum"

    if TYPE_CHECKING:

        @property
        def tables(self) -> dict[str, np.ndarray]:
            """Each real field that is not None, as float64 [B or 1, its own axis or 1]. Read only."""

        @property
        def matrices(self) -> dict[str, np.ndarray]:
            """`antenna_positions`, `eavesdropper_channels` and `element_feed` where given, with B or 1. Read only."""

        @property
        def plan(self) -> np.ndarray | None:
            """How many samples each instance's sectors and sidelobes take; see `sampling.plan`."""

    def __post_init__(self) -> None:
        own = self.__dict__  # the dataclass is frozen
        channels = own["channels"] = checked_channels(self.channels)
        count = len(channels) if self.batched else None
        users, antennas = channels.shape[1 if self.batched else 0], channels.shape[-1]
        matrices = own["matrices"] = _checked_matrices(self, count, antennas)
        front = _IN_FRONT if self.antenna_positions is None else RULES["target_angles_deg"]
        angles = checked_table("target_angles_deg", front, self.target_angles_deg, count, None)
        widths = {"K": users, "J": angles.shape[1], "N": antennas, "M": self.elements, "": 1}
        check_size(1, 1, widths["J"])
        tables = own["tables"] = {"target_angles_deg": angles} | _DEFAULT_TABLES
        for name, rule, default in _CHECKED:
            if (value := own[name]) is default:
                continue
            if value is None and rule.optional:
                del tables[name]
            else:
                tables[name] = checked_table(name, rule, value, count, widths[rule.axis])
        if self.antenna_spacing is not Problem.antenna_spacing:
            own["antenna_spacing"] = _checked_spacing(self.antenna_spacing)
        if self.limits is not Problem.limits:
            own["limits"] = _checked_limits(self.limits, count or 1, antennas, widths["J"])
        _check_settings(self)
        _check_together(self)
        own["plan"] = sampling.plan(tables, self.positions)
        if self.plan is not None or matrices or self.limits:
            _check_row_count(self)

    @property
    def batched(self) -> bool:
        """Whether the channels, and so the results, have a batch axis."""
        return self.channels.ndim > 2

    @property
    def shape(self) -> tuple[int, int, int, int]:
        """B, K, N and J. B is 1 for a single instance."""
        count, users, *_, antennas = self.channels.shape if self.batched else (1, *self.channels.shape)
        return count, users, antennas, self.tables["target_angles_deg"].shape[1]

    @property
    def user_antennas(self) -> int:
        """R, or 0 where the channels have no such axis."""
        return self.channels.shape[2] if self.channels.ndim == 4 else 0

    @property
    def elements(self) -> int:
        """M, which is N unless there is an `element_feed`."""
        feed = self.matrices.get("element_feed")
        return self.channels.shape[-1] if feed is None else feed.shape[1]

    @property
    def polarisations(self) -> int:
        """P, the rows of each direction."""
        return 2 if "element_slants_deg" in self.tables else 1

    @property
    def listener_antennas(self) -> tuple[int, int]:
        """The antennas of the listener that has the most, and those of all listeners together."""
        targets, spies = self.shape[3], self.matrices.get("eavesdropper_channels")
        count = 0 if spies is None else spies.shape[1]
        each = 0 if spies is None or not count else math.prod(spies.shape[2:-1])
        total = targets * self.polarisations + count * each
        return total if self.colluding else max(self.polarisations if targets else 0, each), total

    @property
    def has_noise_axis(self) -> bool:
        """Whether a design's `artificial_noise` is [B,N,D], and not [B,N]."""
        return self.noise_beams is not None or self.listener_antennas[0] > 1

    @property
    def noise_columns(self) -> int:
        """D: `noise_beams`, or its default. A listener cancels the noise unless it has as many beams as antennas."""
        if self.noise_beams is not None:
            return self.noise_beams
        (most, total), (_, users, antennas, _) = self.listener_antennas, self.shape
        return 1 if most <= 1 else max(min(total, max(most, GENEROUS_NOISE_BEAMS), antennas - users), 1)

    @property
    def accuracy_limit(self) -> AccuracyLimit | None:
        return next((limit for limit in self.limits if isinstance(limit, AccuracyLimit)), None)

    @property
    def positions(self) -> np.ndarray:
        """The elements' positions [B or 1,M,3] in wavelengths: those given, or the paper's line. Read only."""
        given = self.matrices.get("antenna_positions")
        return paper_line(self.elements, self.antenna_spacing) if given is None else given

    def aperture(self, device: torch.device | str = "cpu") -> Aperture:
        """The array as tensors, whose `rows` are those toward any direction."""
        optional = self.tables.get("element_slants_deg"), self.matrices.get("element_feed")
        slants, feed = (None if array is None else torch.tensor(array, device=device) for array in optional)
        return Aperture(torch.tensor(self.positions, device=device), self.element_pattern, slants, feed)

    def table(self, name: str) -> np.ndarray | None:
        """A real field or its default, [B or 1, its own axis or 1]; None where the limit is off. Read only."""
        if (given := self.tables.get(name)) is not None:
            return given
        if name == "target_noise_power_mw":
            noise = self.tables["noise_power_mw"]
            return noise if noise.shape[1] == 1 else noise.min(1, keepdims=True)
        if name == "user_power_mw":
            return self.tables["total_power_mw"] * (USER_POWER_SHARE / self.shape[1])
        return _UNIFORM if name == "weights" else None

    def select(self, rows: slice | np.ndarray | list[int]) -> Self:
        """Some of the instances, as a problem with a batch axis."""

        def picked(array: np.ndarray) -> np.ndarray:
            return array if len(array) == 1 else np.ascontiguousarray(array[rows])

        channels = (self.channels if self.batched else self.channels[None])[rows]
        if channels.ndim != max(self.channels.ndim, 3):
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
        """One instance, as a problem without a batch axis. Channels with four axes keep theirs, with B = 1."""
        one = self.select([index])
        if self.user_antennas:
            return one
        plain = {
            name: x.item() if x.size == 1 and name != "target_angles_deg" else x[0] for name, x in one.tables.items()
        }
        return one._unchecked(
            plain | {name: x[0] if x.ndim == 3 else x for name, x in one.matrices.items()}, channels=one.channels[0]
        )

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
        panel = self.element_slants_deg, self.element_feed, self.target_distances
        return pack(
            found,
            self.positions,
            tables["total_power_mw"],
            self.channels.shape[-1],
            self.polarisations,
            rate_floors="min_rate_bits" in tables,
            channel_error=any_nonzero(tables["channel_error_variance"]),
            noise_beams=self.noise_columns,
            user_antennas=self.user_antennas,
            max_min=self.objective == "max_min",
            panel=self.element_pattern != "isotropic" or any(value is not None for value in panel),
        )

    @property
    def layout(self) -> Layout:
        """How many rows of each kind there are, without the work of making those of every instance."""
        counts = None if self.plan is None else self.plan.max(0, keepdims=True)
        first = self.select(slice(1))
        first.tables["channel_error_variance"] = self.tables["channel_error_variance"].max(0, keepdims=True)
        return first._unchecked({"plan": counts}).rows().layout

    def batch(self, rows: Rows | None = None) -> Batch:
        """All instances as tensors on the channels' device. Pass the `rows` if they have been built."""
        count, users, _, targets = self.shape
        channels = self.channels if self.batched else self.channels[None]
        if not isinstance(channels, Tensor):
            usable = channels.flags.c_contiguous and channels.flags.writeable and min(channels.strides) >= 0
            channels = torch.from_numpy(channels if usable else channels.copy())

        def filled(array: np.ndarray | None, *shape: int) -> Any:
            return None if array is None else torch.tensor(array, device=channels.device).expand(count, *shape)

        widths = {"K": users, "J": targets, "M": self.elements, "": 1}
        names = [each.name for each in fields(Batch) if each.name in RULES]
        values = {name: filled(self.table(name), widths[RULES[name].axis]) for name in names}
        values["weights"] = values["weights"] / values["weights"].sum(1, keepdim=True)
        layout, *arrays = rows or self.rows()
        rows = Rows(layout, *(filled(array, -1, -1) for array in arrays))
        values["element_feed"] = filled(self.matrices.get("element_feed"), -1, -1)
        if (limit := self.accuracy_limit) is not None:
            values["echo"] = echo_of(
                self.aperture(channels.device),
                values["target_angles_deg"],
                filled(self.tables["target_elevations_deg"], targets),
                values["target_distances"],
                filled(limit.arrays.get("receive_positions"), -1, -1),
                limit.elevation_known,
            )
        return Batch(
            channels,
            pooled=self.power_sharing == "pooled",
            antenna_spacing=float(self.antenna_spacing),
            rows=rows,
            element_pattern=self.element_pattern,
            **values,
        )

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
        if problem.colluding:  # then they listen as part of `_eavesdroppers`
            yield Limit("sensing", directions, None, least, targets=owners, share=share)
            return
        noise = sampling.of_rows(problem.table("target_noise_power_mw") / gain, owners)  # type: ignore[operator]
        cap = None if cap is None else sampling.of_rows(cap, owners)
        yield Limit("sensing", directions, None, least, noise, cap, owners, share)


@limits("leakage")
def _eavesdroppers(problem: Problem, _: Any) -> Iterator[Limit]:
    channels, cap = problem.matrices.get("eavesdropper_channels"), problem.tables.get("max_leakage_bits")
    if problem.colluding:
        channels = _all_listeners(problem)
    if channels is not None and channels.size:
        smallest = None if cap is None else cap.min(1, keepdims=True)
        yield Limit("leakage", channels, noise_mw=problem.table("target_noise_power_mw"), max_leakage_bits=smallest)


def _all_listeners(problem: Problem) -> np.ndarray:
    """The antennas of the eavesdroppers and then of the targets, as those of one listener: [B or 1,1,R,N]."""
    tables, antennas, parts = problem.tables, problem.shape[2], []
    if (spies := problem.matrices.get("eavesdropper_channels")) is not None:
        parts.append(spies)
    names = [name for name in ("target_angles_deg", "target_elevations_deg", "target_distances") if name in tables]
    where = torch.broadcast_tensors(*(torch.tensor(tables[name]) for name in names))
    parts.append(problem.aperture().rows(*where).numpy() * tables["target_gain"][..., None, None] ** 0.5)
    count = max(map(len, parts))
    flat = [part.reshape(len(part), 1, math.prod(part.shape[1:-1]), antennas) for part in parts]
    return np.concatenate([np.broadcast_to(part, (count, *part.shape[1:])) for part in flat], 2)


@limits("beamwidth")
def _edges(problem: Problem, _: Any) -> Iterator[Limit]:
    """At θ0 to either side of a target, the power is down to η / 2."""
    tables = problem.tables
    angles, width = tables["target_angles_deg"], tables.get("half_beamwidth_deg")
    if width is not None and angles.size:
        half, owners = tables["min_sensing_power_mw"] / tables["target_gain"] / 2, tuple(range(angles.shape[1]))
        for azimuths in (angles - width, angles + width):
            edge = Directions(azimuths, tables["target_elevations_deg"], distances=tables.get("target_distances"))
            yield Limit("beamwidth", edge, half, targets=owners)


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
        if isinstance(limit, AccuracyLimit):
            targets = problem.shape[3]
            rows = EchoRows(targets, echo_width(targets, problem.polarisations, limit.elevation_known))
            yield Limit(limit.name, rows, at_least_mw=limit.least_power_mw)
            continue
        arrays = limit.arrays
        if "at_least_mw" in arrays:
            yield Limit(limit.name, arrays["rows"], at_least_mw=arrays["at_least_mw"])
        if "at_most_mw" in arrays:
            yield Limit(limit.name, arrays["rows"], at_most_mw=arrays["at_most_mw"])


def _checked_matrices(problem: Problem, count: int | None, antennas: int) -> dict[str, np.ndarray]:
    """The fields that hold a matrix for each instance, where they are given."""
    matrices, elements = {}, {"N": antennas}
    if problem.element_feed is not None:
        feed = numeric("element_feed", problem.element_feed, "iufc")
        check_count("element_feed", feed.shape[-2] if feed.ndim > 1 else 0, "elements", sizes.MAX_ELEMENTS)
        feed = matrices["element_feed"] = checked_matrices(
            "element_feed", feed, "iufc", count, {"M": None, "N": antennas}
        )
        if not feed.size:
            raise ValueError("element_feed: needs at least one element")
        elements = {"M": feed.shape[1]}
    if (positions := problem.antenna_positions) is not None:
        matrices["antenna_positions"] = checked_matrices(
            "antenna_positions", positions, "iuf", count, {**elements, "3": 3}
        )
    if problem.eavesdropper_channels is not None:
        name, shape = "eavesdropper_channels", {"E": None, "N": antennas}
        spies = numeric(name, problem.eavesdropper_channels, "iufc")
        if spies.ndim > 3:
            shape = {"E": None, "R": None, "N": antennas}
            check_count(name, spies.shape[2], "antennas of a listener", sizes.MAX_LISTENER_ANTENNAS)
        matrices[name] = checked_matrices(name, spies, "iufc", count, shape)
    return matrices


def _check_settings(problem: Problem) -> None:
    """The fields that are one word, flag or count for all instances."""
    for name, choices in CHOICES.items():
        if not isinstance(value := getattr(problem, name), str) or value not in choices:
            raise ValueError(f"{name}: must be {' or '.join(map(repr, choices))}, got {value!r}")
    if not isinstance(problem.colluding, bool | np.bool_):
        raise ValueError(f"colluding: must be True or False, got {problem.colluding!r}")
    if (beams := problem.noise_beams) is not None:
        if isinstance(beams, bool) or not isinstance(beams, Integral) or beams < 1:
            raise ValueError(f"noise_beams: must be None or a whole number of at least 1, got {beams!r}")
        check_count("noise_beams", beams, "beams", sizes.MAX_NOISE_BEAMS)
        problem.__dict__["noise_beams"] = int(beams)


def _checked_spacing(given: Any) -> float:
    spacing = given.item() if getattr(given, "shape", None) == () else given  # as `np.load` gives a number
    if not (isinstance(spacing, float | Real) and 0 < float(spacing) < math.inf):
        raise ValueError(f"antenna_spacing: must be one positive number, got {spacing!r}")
    return float(spacing)


def _checked_limits(given: Any, count: int, antennas: int, targets: int) -> tuple[PowerLimit | AccuracyLimit, ...]:
    kinds = PowerLimit | AccuracyLimit
    given = () if given is None else (given,) if isinstance(given, kinds) else given
    if not isinstance(given, tuple | Sequence) or not all(isinstance(limit, kinds) for limit in given):
        raise TypeError(
            f"limits: expected a sequence of PowerLimit or AccuracyLimit, got {given!r:.60}".splitlines()[0]
        )
    if sum(isinstance(limit, AccuracyLimit) for limit in given) > 1:
        raise ValueError("limits: give one AccuracyLimit, with a value for each target if they differ")
    for index, limit in enumerate(given):
        if limit.name in (*MARGINS, *_LIMITS, *(other.name for other in given[:index])):
            raise ValueError(f"limits: the name {limit.name!r} is that of another margin; choose one of its own")
        limit.check_fit(count, targets if isinstance(limit, AccuracyLimit) else antennas)
    return tuple(given)


def _check_together(problem: Problem) -> None:
    """What no field's own rule can see."""
    tables = problem.tables
    if "weights" in tables and not tables["weights"].any(1).all():
        raise ValueError("weights: every instance needs at least one positive weight")
    if problem.colluding:
        for name in ("angle_uncertainty_deg", "elevation_uncertainty_deg"):
            if problem.shape[3] and any_nonzero(tables[name]):
                raise ValueError(f"colluding: needs the targets' exact directions, so it cannot be used with {name}")
        check_count("colluding", problem.listener_antennas[0], "antennas in league", sizes.MAX_LISTENER_ANTENNAS)
    distances = tables.get("target_distances")
    if "max_sidelobe_db" in tables and distances is not None and (distances != distances[:, :1]).any():
        raise ValueError("max_sidelobe_db: a mask lies at one distance, so all target_distances must be the same")
    if "max_sidelobe_db" in tables and not (problem.shape[3] and "half_beamwidth_deg" in tables):
        raise ValueError("max_sidelobe_db: a mask needs a target and half_beamwidth_deg, which set its main lobe")
    if "eavesdropper_channels" in problem.matrices and not tables.get("max_leakage_bits", np.ones(1)).size:
        raise ValueError("max_leakage_bits: with no targets, eavesdroppers need a scalar or shape [B,1]")


def _check_row_count(problem: Problem) -> None:
    _, _, antennas, targets = problem.shape
    in_sectors, in_mask = (targets, 0) if problem.plan is None else sampling.row_counts(problem.plan.max(0))
    spies, own = problem.matrices.get("eavesdropper_channels"), [x for x in problem.limits if isinstance(x, PowerLimit)]
    counts = {
        "angle_uncertainty_deg": in_sectors * problem.polarisations,
        "max_sidelobe_db": in_mask * problem.polarisations,
        "half_beamwidth_deg": 2 * targets * problem.polarisations * ("half_beamwidth_deg" in problem.tables),
        "eavesdropper_channels": 0 if spies is None else math.prod(spies.shape[1:-1]),
        "antenna_power_mw": antennas * ("antenna_power_mw" in problem.tables),
        "limits": sum(limit.arrays["rows"].shape[1] * (len(limit.arrays) - 1) for limit in own),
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
