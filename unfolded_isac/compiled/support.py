"""What the kernel can do. This module needs no Numba.

Each list names what `mirror` restates, and all else is refused. So a new field of `Problem`, flag of `Layout`, kind of
row or kind of network runs in PyTorch until it is ported and added here.
"""

from dataclasses import fields
from typing import Any

from unfolded_isac.algorithm.response import system_size
from unfolded_isac.compiled.structure import Scope, scope_of, subspace_size, tile_row_count
from unfolded_isac.network.recipe import Recipe
from unfolded_isac.network.schedule import Schedule
from unfolded_isac.network.unrolled import Network
from unfolded_isac.system.piece import Kind
from unfolded_isac.system.rows import Layout
from unfolded_isac.system.statement.accuracy_limit import AccuracyLimit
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
    "colluding",
    "noise_beams",
    "element_pattern",
    "element_slants_deg",
    "element_feed",
    "target_distances",
    "objective",
}
WITH_RECEIVE_AXIS = {
    "channels",
    "eavesdropper_channels",
}  # the fields that may have a fourth axis, for a receiver's antennas
LIMITS = {PowerLimit, AccuracyLimit}
LAYOUT_FIELDS = {"blocks", "rate_floors", "channel_error", "noise_beams", "user_antennas", "max_min", "panel"}
BLOCK_FIELDS = {"name", "size", "ceiling", "floor", "uncapped", "given", "axes", "targets", "width", "echo"}
LAYER_KINDS = {"nqt", "preconditioned"}
REVISIONS = {1, 2}

# The products of sizes at which a lone instance takes about as long on either backend, less a margin.
MOST_SUBSPACE_WORK = 8e6
MOST_NEWTON_WORK = 2e8

_REQUIRED = object()  # stands for the default of a field that has none, so that no value equals it


class Unsupported(Exception):
    """The kernel cannot do this. The message completes the sentence "the compiled kernel ..."."""


def check(recipe: Recipe, kind: Kind) -> None:
    """Raise `Unsupported` for the first thing in this recipe or kind of problem that the kernel cannot do."""
    if kind.device.type != "cpu":
        raise Unsupported("runs only on the CPU")
    if missing := _in_problem(kind) or _in_layout(kind.layout) or _in_network(recipe.network):
        raise Unsupported(f"does not support {missing}")


def is_quicker_in_pytorch(recipe: Recipe, kind: Kind) -> bool:
    """Whether one instance is so large that BLAS on it alone beats the kernel, which always works on a whole tile.

    The number of instances has no say, so that a design does not depend on its batch.
    """
    size = subspace_size(kind)
    if tile_row_count(kind) * size * max(size, kind.antennas / 2) > MOST_SUBSPACE_WORK:
        return True
    if not recipe.effort.layers and recipe.network.layer != "preconditioned":
        return False
    terms, coordinates = system_size(kind.users, kind.antennas, kind.layout)
    if scope_of(recipe, kind) is not Scope.GENERAL:  # which alone writes each gradient out
        coordinates = terms
    return terms * coordinates * min(terms, coordinates) > MOST_NEWTON_WORK


def _in_problem(kind: Kind) -> str | None:
    if names := kind.fields - PROBLEM_FIELDS:
        return min(names)
    if names := kind.with_receive_axis - WITH_RECEIVE_AXIS:
        return f"{min(names)} with more than 3 axes"
    return min((limit.__name__ for limit in kind.limits - LIMITS), default=None)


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
    if not network.has_schedule:  # it begins with the iteration's exact projection
        return f"learn={network.learn}"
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
