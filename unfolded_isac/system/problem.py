"""The beamforming problem as a caller states it."""

import math
from dataclasses import dataclass
from numbers import Real
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import torch
from torch import Tensor

from unfolded_isac.system.batch import Batch
from unfolded_isac.system.fields import RULES, checked_channels, checked_field
from unfolded_isac.system.limits import check_size

USER_POWER_SHARE = 0.9  # of the total power, split evenly, unless `user_power_mw` says otherwise
_OPTIONAL = ("target_noise_power_mw", "user_power_mw", "weights")


@dataclass(frozen=True, eq=False, repr=False)
class Problem:
    """One instance or a batch: N antennas serve K users and light J targets that may eavesdrop.

    The base station sends x = W s + n v. User k receives `channels[k] @ x`, with no conjugate, and the power toward
    an angle θ is |a(θ)ᴴ x|², with a(θ)_i = exp(j 2π d i sin θ). For one instance, drop B from every shape.
    Use `dataclasses.replace` to change a field.

    Attributes:
        channels: [B,K,N], a NumPy array or a tensor. Its kind, precision and device carry over to the design.
        target_angles_deg: [J] or [B,J], from broadside. J may be 0.
        noise_power_mw: σ² at the users: scalar, [B], [B,1], [1,K] or [B,K].
        target_noise_power_mw: σ_e² at the targets: scalar or [B]. The users' lowest by default.
        target_gain: g_j = |α_j|²: scalar, [J] or [B,J].
        total_power_mw: P_A: scalar or [B].
        user_power_mw: P_k: scalar, [K] or [B,K]. 0.9 P_A / K by default. Pooled power has no such limit.
        power_sharing: "per_user", or "pooled" for one budget that all beams share.
        max_leakage_bits: β_j, in bit/s/Hz: scalar, [J], [B,1] or [B,J].
        min_sensing_power_mw: η_j: scalar, [J], [B,1] or [B,J].
        half_beamwidth_deg: θ0, where the power must be down to η_j / 2: scalar or [B].
        min_fairness: ξ, a floor on Jain's index of the SINRs: scalar or [B].
        weights: μ: [K] or [B,K], normalised to sum 1. Uniform by default.
        antenna_spacing: d, in wavelengths.
    """

    channels: Any
    target_angles_deg: Any
    noise_power_mw: Any
    target_noise_power_mw: Any = None
    target_gain: Any = 1.0
    total_power_mw: Any = 100.0
    user_power_mw: Any = None
    power_sharing: str = "per_user"
    max_leakage_bits: Any = 0.1
    min_sensing_power_mw: Any = 2.0
    half_beamwidth_deg: Any = 10.0
    min_fairness: Any = 0.5
    weights: Any = None
    antenna_spacing: float = 0.5

    if TYPE_CHECKING:

        @property
        def tables(self) -> dict[str, np.ndarray]:
            """Each real field that was given, as float64 [B or 1, its own axis or 1]. Read only."""

    def __post_init__(self) -> None:
        own = self.__dict__  # the dataclass is frozen
        channels = own["channels"] = checked_channels(self.channels)
        count = len(channels) if channels.ndim == 3 else None
        angles = checked_field("target_angles_deg", self.target_angles_deg, count, None)
        widths = {"K": channels.shape[-2], "J": angles.shape[1], "": 1}
        check_size(1, 1, widths["J"])
        tables = own["tables"] = {"target_angles_deg": angles}
        for name, rule in RULES.items():
            value = own[name]
            if name not in tables and (value is not None or name not in _OPTIONAL):
                tables[name] = checked_field(name, value, count, widths[rule.axis])
        if "weights" in tables and not tables["weights"].any(1).all():
            raise ValueError("weights: every instance needs at least one positive weight")
        if not isinstance(self.power_sharing, str) or self.power_sharing not in ("per_user", "pooled"):
            raise ValueError(f"power_sharing: must be 'per_user' or 'pooled', got {self.power_sharing!r}")
        if getattr(self.antenna_spacing, "shape", None) == ():  # as `np.load` gives a number
            own["antenna_spacing"] = self.antenna_spacing.item()  # type: ignore[attr-defined]
        if not (isinstance(self.antenna_spacing, float | Real) and 0 < self.antenna_spacing < math.inf):
            raise ValueError(f"antenna_spacing: must be one positive number, got {self.antenna_spacing!r}")

    @property
    def batched(self) -> bool:
        """Whether the channels, and so the results, have a batch axis."""
        return self.channels.ndim == 3

    @property
    def shape(self) -> tuple[int, int, int, int]:
        """B, K, N and J. B is 1 for a single instance."""
        shape = self.channels.shape
        return shape[0] if len(shape) == 3 else 1, shape[-2], shape[-1], self.tables["target_angles_deg"].shape[1]

    def select(self, rows: slice | np.ndarray | list[int]) -> Self:
        """Some of the instances, as a problem with a batch axis."""
        picked = {name: table if len(table) == 1 else table[rows] for name, table in self.tables.items()}
        channels = self.channels if self.batched else self.channels[None]
        return type(self)(
            channels[rows], power_sharing=self.power_sharing, antenna_spacing=self.antenna_spacing, **picked
        )

    def batch(self) -> Batch:
        """All instances as tensors on the channels' device."""
        count, users, _, targets = self.shape
        channels = self.channels if self.batched else self.channels[None]
        if not isinstance(channels, Tensor):
            usable = channels.flags.c_contiguous and channels.flags.writeable and min(channels.strides) >= 0
            channels = torch.from_numpy(channels if usable else channels.copy())
        tables = {
            "target_noise_power_mw": self.tables["noise_power_mw"].min(1, keepdims=True),
            "user_power_mw": USER_POWER_SHARE * self.tables["total_power_mw"] / users,
            "weights": np.ones((1, 1)),
        } | self.tables
        widths = {"K": users, "J": targets, "": 1}
        filled = {
            name: torch.tensor(table, device=channels.device).expand(count, widths[RULES[name].axis])
            for name, table in tables.items()
        }
        filled["weights"] = filled["weights"] / filled["weights"].sum(1, keepdim=True)
        pooled = self.power_sharing == "pooled"
        return Batch(channels, pooled=pooled, antenna_spacing=float(self.antenna_spacing), **filled)

    def __repr__(self) -> str:
        return "Problem(B={}, K={}, N={}, J={}, power_sharing={!r})".format(*self.shape, self.power_sharing)


def check_problem(problem: Problem) -> None:
    if not isinstance(problem, Problem):
        raise TypeError(f"problem: expected a Problem, got {type(problem).__name__}")
