"""A limit on the error of the targets' azimuths."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from unfolded_isac.system.statement.fields import (
    POSITIVE,
    Rule,
    checked_count,
    checked_flag,
    checked_matrices,
    checked_table,
    numeric,
)
from unfolded_isac.system.statement.own_limit import OwnLimit
from unfolded_isac.system.statement.sizes import MAX_ANTENNAS, MAX_LOCATED_TARGETS

_RULES = {
    "max_angle_std_deg": Rule("J", *POSITIVE),
    "echo_gain": Rule("J", *POSITIVE),
    "noise_power_mw": Rule("", *POSITIVE),
}


@dataclass(frozen=True, eq=False, repr=False)
class AccuracyLimit(OwnLimit):
    """Holds the Cramér-Rao bound on each target's azimuth, `sensing_accuracy(...).angle_std_deg`, under a limit.

    Pass it in `Problem.limits`. Its margin is called "accuracy", and is a share of `max_angle_std_deg`.

    Attributes:
        max_angle_std_deg: The largest standard deviation allowed, in degrees: scalar, [J], [B,1] or [B,J].
        echo_gain: |α_j|², the power gain out and back: scalar, [J], [B,1] or [B,J].
        snapshots: L, the number of symbols over which the echo is observed.
        noise_power_mw: σ² at each receiving port: scalar or [B].
        receive_positions: [·,3] or [B,·,3] in wavelengths: a separate receiving array of isotropic elements. By default
            the array that sends also receives.
        elevation_known: Whether the receiver knows the targets' elevations, or must estimate them too.
    """

    max_angle_std_deg: Any
    echo_gain: Any
    snapshots: int
    noise_power_mw: Any
    receive_positions: Any = None
    elevation_known: bool = True

    name: ClassVar[str] = "accuracy"

    def __post_init__(self) -> None:
        snapshots = checked_count(_label("snapshots"), self.snapshots)
        elevation_known = checked_flag(_label("elevation_known"), self.elevation_known)
        arrays = {}
        for name, rule in _RULES.items():
            given = numeric(_label(name), getattr(self, name), "iuf")
            if not given.size:
                raise ValueError(f"{_label(name)}: needs at least one value")
            count = len(given) if given.ndim > bool(rule.axis) else 1
            arrays[name] = checked_table(_label(name), rule, given, count, None if rule.axis else 1)
        if self.receive_positions is not None:
            arrays["receive_positions"] = checked_receive_positions(_label("receive_positions"), self.receive_positions)
        # The dataclass is frozen.
        self.__dict__.update(arrays=arrays, snapshots=snapshots, elevation_known=elevation_known)

    @property
    def least_power_mw(self) -> Any:
        """The floor [B or 1, J or 1] on the power along each target's `Echo.worst_rows`."""
        most, gain, noise = (self.arrays[name] for name in _RULES)
        return noise / (2 * self.snapshots * gain * most**2)

    def check_fit(self, count: int, targets: int) -> None:
        """Refuse a limit that was made for another number of instances or targets."""
        if not targets:
            raise ValueError("limits: an AccuracyLimit needs a target, and target_angles_deg has none")
        if targets > MAX_LOCATED_TARGETS:
            raise ValueError(f"limits: an AccuracyLimit takes at most {MAX_LOCATED_TARGETS} targets, got {targets}")
        for name, array in self.arrays.items():
            if len(array) not in (1, count):
                raise ValueError(f"{_label(name)}: is for {len(array)} instances, and the channels have B={count}")
            if name in _RULES and array.shape[1] not in (1, targets):
                raise ValueError(
                    f"{_label(name)}: has {array.shape[1]} values for J={targets}; pass a scalar, [J], [B,1] or [B,J]"
                )

    def __repr__(self) -> str:
        most = self.arrays["max_angle_std_deg"]
        degrees = f"{most.min():g}" if most.min() == most.max() else f"{most.min():g} to {most.max():g}"
        return f"AccuracyLimit({degrees} degrees, snapshots={self.snapshots})"


def checked_receive_positions(name: str, value: Any) -> np.ndarray:
    """The positions of a separate receiving array, as [B or 1,·,3]."""
    given = numeric(name, value, "iuf")
    positions = checked_matrices(name, given, "iuf", len(given) if given.ndim == 3 else 1, {"M": None, "3": 3})
    if not positions.size or positions.shape[1] > MAX_ANTENNAS:
        raise ValueError(f"{name}: expected from 1 to {MAX_ANTENNAS} elements, got shape {list(given.shape)}")
    return positions


def _label(field: str) -> str:
    return f"limits: AccuracyLimit {field}"
