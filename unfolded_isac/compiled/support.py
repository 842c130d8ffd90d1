"""What the kernel can do. This module needs no Numba.

Each list names what `mirror` restates, and all else is refused. So a new field of `Problem`, flag of `Layout`, kind of
row or kind of network runs in PyTorch until it is ported and added here.
"""

from dataclasses import fields
from typing import Any

from unfolded_isac.network.schedule import Schedule
from unfolded_isac.network.unrolled import Network
from unfolded_isac.system.problem import Problem
from unfolded_isac.system.rows import Layout
from unfolded_isac.system.statement.power_limit import PowerLimit

PROBLEM_FIELDS = {
    "channels",
    "target_angles_deg",
    "noise_power_mw",
    "target_noise_power_mw",
    "target_gain",
    "total_power_mw",
    "user_power_mw",
    "power_sharing",
    "max_leakage_bits",
    "min_sensing_power_mw",
    "half_beamwidth_deg",
    "min_fairness",
    "weights",
    "antenna_spacing",
    "antenna_positions",
    "target_elevations_deg",
    "angle_uncertainty_deg",
    "elevation_uncertainty_deg",
    "eavesdropper_channels",
    "channel_error_variance",
    "antenna_power_mw",
    "min_rate_bits",
    "max_sidelobe_db",
    "limits",
}
MOST_AXES = {"channels": 3, "eavesdropper_channels": 3}
LIMITS = (PowerLimit,)
LAYOUT_FIELDS = {"blocks", "rate_floors", "channel_error"}
BLOCK_FIELDS = {"name", "size", "ceiling", "floor", "uncapped", "given", "axes", "targets"}
LAYER_KINDS = {"nqt", "preconditioned"}
REVISIONS = {1, 2}

_REQUIRED = object()  # stands for the default of a field that has none, so that no value equals it


def unsupported(problem: Problem, layout: Layout, network: Any) -> str | None:
    """The first thing in a call that the kernel cannot do, as words that follow "does not support"; or None.

    The answer depends on which fields are given and on their shapes, and not on their numbers.
    """
    return _in_problem(problem) or _in_layout(layout) or _in_network(network)


def _in_problem(problem: Problem) -> str | None:
    for field in fields(problem):
        if field.name not in PROBLEM_FIELDS and not _is_default(getattr(problem, field.name), field.default):
            return field.name
    for name, most in MOST_AXES.items():
        if getattr(getattr(problem, name), "ndim", 0) > most:
            return f"{name} with more than {most} axes"
    for limit in problem.limits:
        if type(limit) not in LIMITS:
            return type(limit).__name__
    return None


def _in_layout(layout: Layout) -> str | None:
    for field in fields(layout):
        if field.name not in LAYOUT_FIELDS and not _is_default(getattr(layout, field.name), field.default):
            return field.name
    for block in layout.blocks:
        for name, value in block._asdict().items():
            if name not in BLOCK_FIELDS and not _is_default(value, block._field_defaults.get(name, _REQUIRED)):
                return f"{name}={value} in the rows of {block.name}"
    return None


def _in_network(network: Any) -> str | None:
    if type(network) is not Network:  # a subclass may change any step
        return f"a network of the class {type(network).__name__}"
    if type(network.schedule) is not Schedule:
        return f"a schedule of the class {type(network.schedule).__name__}"
    if network.layer not in LAYER_KINDS:
        return f"the {network.layer} layer"
    if network.revision not in REVISIONS:
        return f"networks of revision {network.revision}"
    return None


def _is_default(value: Any, default: Any) -> bool:
    """An array never counts as the default, so that this reads no numbers."""
    return value is default or (isinstance(value, str | int | float | tuple) and value == default)
