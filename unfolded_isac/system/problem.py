"""The beamforming problem as a caller states it. `checks.py` checks it, and `limits.py` turns its fields into rows."""

import math
from collections.abc import Container, Mapping, Sequence
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import torch
from torch import Tensor

from unfolded_isac.system import checks
from unfolded_isac.system.batch import Batch
from unfolded_isac.system.echo import paths_of
from unfolded_isac.system.geometry import sampling
from unfolded_isac.system.geometry.aperture import Aperture
from unfolded_isac.system.geometry.steering import paper_line
from unfolded_isac.system.limits import ROWMAKERS
from unfolded_isac.system.rows import Layout, Rows, pack
from unfolded_isac.system.statement.accuracy_limit import AccuracyLimit
from unfolded_isac.system.statement.fields import (
    NOT_NEGATIVE,
    PER_USER_OR_INSTANCE,
    POSITIVE,
    ZERO,
    Rule,
    any_nonzero,
    between,
    checked_channels,
    checked_table,
    real_field,
    shared,
)
from unfolded_isac.system.statement.power_limit import PowerLimit
from unfolded_isac.system.statement.sizes import check_size
from unfolded_isac.system.statement.tracking import (
    carries_gradient,
    has_moved,
    library_of,
    picked,
    picked_field,
    tracked_like,
)

CHOICES = checks.CHOICES
GENEROUS_NOISE_BEAMS = 8  # by default there are no more than this, unless one listener has more antennas
USER_POWER_SHARE = 0.9  # of the total power, split evenly, unless `user_power_mw` says otherwise


@dataclass(frozen=True, eq=False, repr=False)
class Problem:
    """One instance or a batch: N antennas serve K users and light J targets that may eavesdrop.

    The base station sends x = W s + V z: a beam for each user, and beams of artificial noise. User k receives
    `channels[k] @ x`, with no conjugate, and a target in the direction u receives r x, with r_i = exp(+j 2π p_i · u).
    Targets are in the far field unless `target_distances` are given. For one instance, drop B from every shape; but an
    array with four axes always begins with B. Use `dataclasses.replace` to change a field. A limit whose default is not
    given below is off by default.

    Any real or complex field may be a tensor that requires a gradient. `solve`, `assess` and `Beamformer` read such a
    tensor again on each call, so an optimiser may change it in place. Every other field is read once, here.

    Attributes:
        channels: [B,K,N], a NumPy array or a tensor. Its kind, precision and device carry over to the design.
            [B,K,R,N] gives each user R antennas, and the design their combiners. List a user twice for two streams.
            Complex channels are not copied, so leave them as they are while the problem or its design is in use.
        target_angles_deg: [J] or [B,J], azimuths from broadside. J may be 0.
        noise_power_mw: σ² at the users: scalar, [B], [B,1], [1,K] or [B,K].
        target_noise_power_mw: σ_e² at the targets and eavesdroppers: scalar or [B]. The users' lowest by default.
        target_gain: g_j = |α_j|², the power gain toward each target: scalar, [J] or [B,J]. 1 by default.
        total_power_mw: P_A, for the beams and the artificial noise together: scalar or [B]. 100 by default.
        user_power_mw: P_k: scalar, [K] or [B,K]. 0.9 P_A / K by default. Pooled power has no such limit.
        power_sharing: "per_user" (the default), or "pooled" for one budget that all beams share.
        max_leakage_bits: β_j, the most that a target may overhear of any user, in bit/s/Hz: scalar, [J], [B,1] or
            [B,J]. 0.1 by default, and None for no cap.
        min_sensing_power_mw: η_j, the least power that each target must get: scalar, [J], [B,1] or [B,J].
            2 by default.
        half_beamwidth_deg: θ0: this far to either side of a target, the power must be down to η_j / 2. Scalar or
            [B]. 10 by default, and None for no such limit.
        min_fairness: ξ, a floor on Jain's index of the SINRs: scalar or [B]. 0.5 by default.
        weights: μ, each user's weight in the objective: [K] or [B,K], normalised to sum 1. Uniform by default.
        antenna_spacing: d, in wavelengths, of the paper's line p_i = (0, −d i, 0). 0.5 by default, and unused with
            `antenna_positions`.
        antenna_positions: The elements', [M,3] or [B,M,3], in wavelengths: x is broadside, y horizontal and z up.
            Azimuths may then run to ±180°. M is N unless there is an `element_feed`.
        target_elevations_deg: Above the horizontal: scalar, [J] or [B,J]. 0 by default.
        angle_uncertainty_deg: Δ: a target may be this far to either side, and its limits hold over that whole
            sector. Scalar, [J], [B,1] or [B,J]. 0 by default.
        elevation_uncertainty_deg: Δ', the same in elevation.
        eavesdropper_channels: [E,N] or [B,E,N], or [B or 1,E,R,N] for R antennas each. Each overhears like a target,
            behind its best combiner and under the smallest β, and is not sensed.
        channel_error_variance: ε_k, of each entry of a user's channel; shaped like `noise_power_mw`. 0 by default.
        antenna_power_mw: The most that each port may send: scalar, [N], [B,1] or [B,N].
        min_rate_bits: The least rate of each user, in bit/s/Hz: scalar, [K], [B,1] or [B,K].
        max_sidelobe_db: The most power at θ0 or more from all targets, relative to min_j η_j / g_j: scalar or [B].
        limits: `PowerLimit`s of the caller's own, and at most one `AccuracyLimit`.
        colluding: Whether all targets and eavesdroppers share what they hear, as one listener under the smallest β.
        noise_beams: D, the number of beams of artificial noise. By default it is 1 if every listener has one antenna,
            and otherwise one for each antenna that listens, as far as the users leave room.
        element_pattern: "isotropic" (the default), or "tr38901" for the element of 3GPP TR 38.901.
        element_slants_deg: ζ, each element's polarisation from the vertical: [M] or [B,M]. A target then listens with
            both polarisations, and is lit by their sum.
        element_feed: T, [M,N] or [B,M,N], complex: the elements get T x from the ports' signal x. Channels, beams and
            powers are those of the ports.
        target_distances: In wavelengths from the origin, for targets in the near field: scalar, [J], [B,1] or [B,J].
        objective: "sum" (the default) maximises Σ μ_k SR_k, where SR_k is user k's secrecy rate. "max_min" maximises
            the least SR_k / μ_k of the users with μ_k > 0.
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
    antenna_spacing: Any = 0.5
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
        def tables(self) -> dict[str, Any]:
            """Each real field that is not None, as float64 [B or 1, its own axis or 1]. Read only."""

        @property
        def matrices(self) -> dict[str, Any]:
            """`antenna_positions`, `eavesdropper_channels` and `element_feed` where given, with B or 1. Read only."""

        @property
        def plan(self) -> np.ndarray | None:
            """How many samples each instance's sectors and sidelobes take; see `sampling.plan`."""

        @property
        def spacing(self) -> float:
            """`antenna_spacing` as a number."""

        @property
        def tensor_fields(self) -> tuple[str, ...]:
            """The names of the fields that were given as tensors, besides the channels."""

    def __post_init__(self) -> None:
        self.__dict__["channels"] = checked_channels(self.channels)  # the dataclass is frozen
        self._read_fields(known={})

    def _read_fields(self, known: Mapping[str, np.ndarray]) -> None:
        """Check every field but the channels, and keep what is derived. The `known` arrays were checked before."""
        own, channels = self.__dict__, self.channels
        count = len(channels) if self.batched else None
        users, antennas = channels.shape[1 if self.batched else 0], channels.shape[-1]
        matrices = own["matrices"] = checks.checked_matrix_fields(self, count, known)
        angle_rule = _IN_FRONT if self.antenna_positions is None else RULES["target_angles_deg"]
        angles = checked_table("target_angles_deg", angle_rule, self.target_angles_deg, count, None)
        widths = {"K": users, "J": angles.shape[1], "N": antennas, "M": self.elements, "": 1}
        check_size(1, 1, widths["J"])
        tables = own["tables"] = {"target_angles_deg": angles} | _DEFAULT_TABLES
        given = ["target_angles_deg", "antenna_spacing", *matrices]
        for name, rule, default in _OTHER_REAL_FIELDS:
            if (value := own[name]) is default:
                continue
            given.append(name)
            if value is None and rule.optional:
                del tables[name]
            elif name in known and known[name].shape[1] in (1, widths[rule.axis]):
                tables[name] = known[name]
            else:
                tables[name] = checked_table(name, rule, value, count, widths[rule.axis])
        own["spacing"] = checks.checked_spacing(self.antenna_spacing)
        if not carries_gradient(self.antenna_spacing):
            own["antenna_spacing"] = self.spacing
        own["tensor_fields"] = tuple(name for name in given if isinstance(own[name], Tensor))
        if self.limits is not Problem.limits:
            own["limits"] = checks.checked_limits(self.limits, count or 1, antennas, widths["J"])
        checks.check_settings(self)
        checks.check_together(self)
        own["plan"] = sampling.plan(tables, self.positions)
        if self.plan is not None or matrices or self.limits:
            checks.check_row_count(self)

    @property
    def batched(self) -> bool:
        """Whether the channels, and so the results, have a batch axis."""
        return self.channels.ndim > 2

    @property
    def shape(self) -> tuple[int, int, int, int]:
        """B, K, N and J. B is 1 for a single instance."""
        sizes = self.channels.shape
        count, users = sizes[:2] if len(sizes) > 2 else (1, sizes[0])
        return count, users, sizes[-1], self.tables["target_angles_deg"].shape[1]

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
        if not (self.colluding or self.element_slants_deg is not None or self.eavesdropper_channels is not None):
            return 1  # only the targets listen, each with one antenna
        (most, total), (_, users, antennas, _) = self.listener_antennas, self.shape
        return 1 if most <= 1 else max(min(total, max(most, GENEROUS_NOISE_BEAMS), antennas - users), 1)

    @property
    def accuracy_limit(self) -> AccuracyLimit | None:
        return next((limit for limit in self.limits if isinstance(limit, AccuracyLimit)), None)

    @property
    def positions(self) -> np.ndarray:
        """The elements' positions [B or 1,M,3] in wavelengths: those given, or the paper's line. Read only."""
        given = self.matrices.get("antenna_positions")
        return paper_line(self.elements, self.spacing) if given is None else given

    @property
    def tracked(self) -> list[str]:
        """The names of the fields that carry a gradient, besides the channels."""
        names = [name for name in self.tensor_fields if carries_gradient(getattr(self, name))]
        return [*names, "limits"] if self.limits and any(limit.carries_gradient for limit in self.limits) else names

    @property
    def carries_gradient(self) -> bool:
        """Whether the channels or any other field do."""
        return carries_gradient(self.channels) or bool((self.tensor_fields or self.limits) and self.tracked)

    def table(self, name: str) -> Any:
        """A real field or its default, [B or 1, its own axis or 1]; None where the limit is off. Read only."""
        if (given := self.tables.get(name)) is not None:
            return given
        if name == "target_noise_power_mw":
            noise = self.tables["noise_power_mw"]
            return noise if noise.shape[1] == 1 else library_of(noise).amin(noise, axis=1, keepdims=True)
        if name == "user_power_mw":
            return self.tables["total_power_mw"] * (USER_POWER_SHARE / self.shape[1])
        return _UNIFORM if name == "weights" else None

    # Other problems, made from this one.

    def select(self, rows: slice | np.ndarray | list[int], *, as_read: bool = False) -> Self:
        """Some of the instances, as a problem with a batch axis.

        A tensor that requires a gradient gives its present values, so minibatches can be selected while an optimiser
        changes it. `as_read` takes those that were read before instead, for which a design may have been made.
        """
        if not as_read:
            return self.up_to_date().select(rows, as_read=True)
        if isinstance(self.channels, Tensor) and isinstance(rows, slice) and (rows.step or 1) < 0:
            rows = list(range(self.shape[0])[rows])  # PyTorch has no negative steps
        channels = (self.channels if self.batched else self.channels[None])[rows]
        if channels.ndim != max(self.channels.ndim, 3):
            raise ValueError(f"rows: expected a slice, a mask or a list of instances, got {rows!r}")
        tables = {name: picked(table, rows) for name, table in self.tables.items()}
        matrices = {name: picked(matrix, rows) for name, matrix in self.matrices.items()}
        values: dict[str, Any] = tables | matrices
        for name in values.keys() & self.tensor_fields:
            values[name] = picked_field(self._array(name), getattr(self, name), rows)
        return self._unchecked(
            values,
            channels=channels,
            tables=tables,
            matrices=matrices,
            limits=tuple(limit.select(rows) for limit in self.limits),
            plan=None if self.plan is None else picked(self.plan, rows),
        )

    def instance(self, index: int, *, as_read: bool = False) -> Self:
        """One instance, as a problem without a batch axis. Channels with four axes keep theirs, with B = 1.

        `as_read` is as for `select`.
        """
        one = self.select([index], as_read=as_read)
        if self.user_antennas:
            return one
        values = {"channels": one.channels[0]}
        for name in (*one.tables, *one.matrices):
            value = getattr(one, name)
            if name in one.tables and name != "target_angles_deg" and value.shape[1] == 1:
                values[name] = value[0, 0] if isinstance(value, Tensor) else value.item()
            elif value.ndim < 4:  # four axes always begin with B
                values[name] = value[0]
        return one._unchecked(values)

    def with_fields(self, **changes: Any) -> Self:
        """What `dataclasses.replace` gives, sooner: a field that has not changed is not checked again."""
        if unknown := changes.keys() - self.__dataclass_fields__.keys():
            raise TypeError(f"{min(unknown)}: is not a field of Problem")
        if "channels" in changes:
            changes["channels"] = checked_channels(changes["channels"])
        changed = self._unchecked(changes)
        if not self.takes_channels(changed.channels) or "element_feed" in changes:  # then K, N or M may have changed
            changed._read_fields(known={})
        elif changes.keys() - {"channels"}:
            arrays = self.tables | self.matrices
            changed._read_fields(known={name: array for name, array in arrays.items() if name not in changes})
        return changed

    def with_channels(self, channels: Any) -> Self:
        """The problem with checked channels that it `takes_channels`, and with nothing else looked at."""
        return self._unchecked({"channels": channels})

    def takes_channels(self, channels: Any) -> bool:
        """Whether every other field means for these checked channels what it means for this problem's own."""
        own, theirs = self.channels.shape, channels.shape
        if own == theirs:
            return True
        same_instances = (own[1:] if self.batched else own) == (theirs[1:] if len(theirs) > 2 else theirs)
        # Whether a list of noise powers runs over the users or over the instances depends on B.
        unambiguous = all(self.tables[name].size == 1 or theirs[0] != self.shape[1] for name in PER_USER_OR_INSTANCE)
        return same_instances and unambiguous and self.is_shared

    @property
    def is_shared(self) -> bool:
        """Whether the instances differ in nothing but their channels."""
        arrays = (*self.tables.values(), *self.matrices.values())
        return all(len(array) == 1 for array in arrays) and all(limit.is_shared for limit in self.limits)

    def up_to_date(self, besides: Container[str] = ()) -> Self:
        """The problem with the present values of its tensors that carry a gradient; itself if none has changed.

        The fields named in `besides` are not looked at.
        """
        if not (self.tensor_fields or self.limits):
            return self
        values = {name: getattr(self, name) for name in self.tensor_fields if name not in besides}
        moved = {name: value for name, value in values.items() if has_moved(self._array(name), value)}
        limits = tuple(limit.up_to_date() for limit in self.limits)
        return self.with_fields(**moved, limits=limits) if moved or limits != self.limits else self

    def _array(self, name: str) -> np.ndarray:
        """The checked values of a field that is not None."""
        if name == "antenna_spacing":
            return np.array(self.spacing)
        return self.tables[name] if name in self.tables else self.matrices[name]

    def _unchecked(self, changes: dict[str, Any], **more: Any) -> Self:
        """A copy with other values, which are made from checked ones."""
        copy, values = object.__new__(type(self)), self.__dict__.copy()
        values.update(changes, **more)
        object.__setattr__(copy, "__dict__", values)  # the dataclass is frozen
        return copy

    def _in_torch(self) -> Self:
        """The problem itself; or, where gradients are wanted, a copy whose arrays are tensors that pass them on."""
        if not (torch.is_grad_enabled() and self.tracked):
            return self
        checks.check_has_gradient(self)
        tables = {name: tracked_like(table, getattr(self, name)) for name, table in self.tables.items()}
        matrices = {name: tracked_like(matrix, getattr(self, name)) for name, matrix in self.matrices.items()}
        if "antenna_positions" not in matrices:
            spacing = tracked_like(self._array("antenna_spacing"), self.antenna_spacing)
            matrices["antenna_positions"] = spacing * torch.tensor(paper_line(self.elements, 1.0), device="cpu")
        limits = tuple(limit.in_torch() for limit in self.limits)
        return self._unchecked({"tables": tables, "matrices": matrices, "limits": limits})

    # The problem as solvers and metrics take it.

    def rows(self) -> Rows:
        """Every limit as rows. Where instances differ in their numbers of samples, all take the largest."""
        counts = None if self.plan is None else self.plan.max(0)
        found = [limit for make in ROWMAKERS.values() for limit in make(self, counts)]
        tables, error = self.tables, self.tables["channel_error_variance"]
        panel = self.element_slants_deg, self.element_feed, self.target_distances
        return pack(
            found,
            self.positions,
            tables["total_power_mw"],
            self.channels.shape[-1],
            self.polarisations,
            rate_floors="min_rate_bits" in tables,
            channel_error=any_nonzero(error) or carries_gradient(error),  # even an error of 0 has a slope
            noise_beams=self.noise_columns,
            user_antennas=self.user_antennas,
            max_min=self.objective == "max_min",
            panel=self.element_pattern != "isotropic" or any(value is not None for value in panel),
        )

    @property
    def layout(self) -> Layout:
        """How many rows of each kind there are, without the work of making those of every instance."""
        counts = None if self.plan is None else self.plan.max(0, keepdims=True)
        first = self.select(slice(1), as_read=True)
        first.tables["channel_error_variance"] = self.tables["channel_error_variance"].max(0, keepdims=True)
        return first._unchecked({"plan": counts}).rows().layout

    def aperture(self, device: torch.device | str = "cpu") -> Aperture:
        """The array as tensors, whose `rows` are those toward any direction. It carries the fields' gradients."""
        own = self if isinstance(self.positions, Tensor) else self._in_torch()
        arrays = own.positions, own.tables.get("element_slants_deg"), own.matrices.get("element_feed")
        positions, slants, feed = (_as_tensor(array, device) for array in arrays)
        return Aperture(positions, self.element_pattern, slants, feed)

    def batch(self, rows: Rows | None = None) -> Batch:
        """All instances as tensors on the channels' device. They carry the gradients of the fields that have one.

        Pass the `rows` if they have been built.
        """
        count, users, _, targets = self.shape
        channels = self.channels if self.batched else self.channels[None]
        if not isinstance(channels, Tensor):
            usable = channels.flags.c_contiguous and channels.flags.writeable and min(channels.strides) >= 0
            channels = torch.from_numpy(channels if usable else channels.copy())

        def for_all(array: Any, *shape: int) -> Any:
            return None if array is None else _as_tensor(array, channels.device).expand(count, *shape)

        own = self._in_torch()
        layout, *arrays = rows if rows is not None and own is self else own.rows()
        widths = {"K": users, "J": targets, "M": self.elements, "": 1}
        names = [each.name for each in fields(Batch) if each.name in RULES]
        values = {name: for_all(own.table(name), widths[RULES[name].axis]) for name in names}
        values["weights"] = values["weights"] / values["weights"].sum(1, keepdim=True)
        values["element_feed"] = for_all(own.matrices.get("element_feed"), -1, -1)
        if (limit := own.accuracy_limit) is not None:
            values["echo"] = paths_of(
                own.aperture(channels.device),
                values["target_angles_deg"],
                for_all(own.tables["target_elevations_deg"], targets),
                values["target_distances"],
                for_all(limit.arrays.get("receive_positions"), -1, -1),
                limit.elevation_known,
            ).echo()
        return Batch(
            channels,
            pooled=self.power_sharing == "pooled",
            antenna_spacing=self.spacing,
            rows=Rows(layout, *(for_all(array, -1, -1) for array in arrays)),
            element_pattern=self.element_pattern,
            **values,
        )

    def __repr__(self) -> str:
        return "Problem(B={}, K={}, N={}, J={}, power_sharing={!r})".format(*self.shape, self.power_sharing)


RULES: dict[str, Rule] = {each.name: each.metadata["rule"] for each in fields(Problem) if each.metadata}
_UNIFORM = shared(np.ones((1, 1)))
_IN_FRONT = Rule("J", -90.0, 90.0, "between -90 and 90 degrees, unless antenna_positions are given")
_OTHER_REAL_FIELDS = [
    (each.name, RULES[each.name], each.default)
    for each in fields(Problem)
    if each.name in RULES and each.name != "target_angles_deg"  # the angles are read first, since they give J
]
_DEFAULT_TABLES = {
    name: shared(np.full((1, 1), default)) if default else ZERO
    for name, _, default in _OTHER_REAL_FIELDS
    if isinstance(default, float)
}


def _as_tensor(array: Any, device: torch.device | str) -> Any:
    """None stays None, and a NumPy array is copied."""
    if array is None:
        return None
    return array.to(device) if isinstance(array, Tensor) else torch.tensor(array, device=device)


def checked_field(name: str, value: Any, count: int | None, width: int | None) -> np.ndarray:
    """One real field by its own rule, as float64 [B or 1, width or 1]; see `fields.checked_table`."""
    return checked_table(name, RULES[name], value, count, width)


def present_problem(problem: Problem) -> Problem:
    """A caller's problem, checked, and with the present values of the tensors that an optimiser may have changed."""
    if not isinstance(problem, Problem):
        raise TypeError(f"problem: expected a Problem, got {type(problem).__name__}")
    if not len(problem.channels):
        raise ValueError("problem: it has no instances")
    return problem.up_to_date()
