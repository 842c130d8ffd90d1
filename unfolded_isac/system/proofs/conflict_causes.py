"""A `Conflict` in words: which limits clash, by how much, and what to change."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch

from unfolded_isac.system.batch import Batch
from unfolded_isac.system.geometry.aperture import PEAK_GAIN_DB, from_broadside
from unfolded_isac.system.geometry.steering import has_depth
from unfolded_isac.system.instance import detached
from unfolded_isac.system.powers import power
from unfolded_isac.system.problem import Problem
from unfolded_isac.system.proofs.closed_forms import has_null_space, sinr_floors
from unfolded_isac.system.proofs.conflicts import SUSPECT, Conflict
from unfolded_isac.system.proofs.parts import LOOSE, NEEDED, Part, even_illumination
from unfolded_isac.system.proofs.relaxation import relax
from unfolded_isac.system.proofs.unserved import shadows, silent_users
from unfolded_isac.system.proofs.wording import Cause, listed, numbered, placed
from unfolded_isac.system.rows import CONSTRAINTS

ENDFIRE_DEG = 60.0  # from here on a flat array's beams are at least twice as wide as at broadside
WIDTHS_DEG = (0.1, 0.2, 0.5, 1, 1.5, 2, 3, 4, 5, 7, 10, 15, 20, 30, 45, 60, 90)  # tried for the advice to widen a beam
TWIN = 0.999  # the correlation of two directions' rows, from which the array cannot tell them apart
TWIN_STEP_DEG = 0.1  # of the grid on which such a direction is looked for
OFF_AXIS_DB = 10.0  # an element's pattern is named where it is this far below its peak toward a target

_LOOSER_CAP = "raise max_leakage_bits, or lower min_sensing_power_mw"


class _Words(NamedTuple):
    limit: str
    remedy: str


# Any other limit goes by the name of its margin.
_WORDS = {
    "sensing": _Words("the sensing threshold", "lower min_sensing_power_mw"),
    "min_rate": _Words("the rate floor", "lower min_rate_bits"),
    "accuracy": _Words("the accuracy limit", "raise max_angle_std_deg or snapshots"),
    "leakage": _Words("the leakage cap", "raise max_leakage_bits"),
    "beamwidth": _Words("the beam edges", "raise half_beamwidth_deg"),
    "null_space": _Words("the users' null space", "serve fewer users"),
    "antenna_power": _Words("the limit on each antenna", "raise antenna_power_mw"),
    "sidelobe": _Words("the sidelobe mask", "raise max_sidelobe_db or half_beamwidth_deg"),
}


class _Account(NamedTuple):
    """A `Cause` before its figures are added."""

    name: str
    reason: str
    remedy: str


def of_conflict(problem: Problem, one: Batch, conflict: Conflict) -> Cause:
    """The cause behind a conflict of a `problem` with one instance, which is `one` as a batch."""
    if (blind := _of_blind_array(problem, one, conflict)) is not None:
        return Cause(blind.name, conflict.share < 1, blind.reason, blind.remedy)
    name, reason, remedy = _account(problem, one, conflict)
    if any(part.name in ("leakage", "null_space") for part in conflict.parts):
        users, targets = conflict.owners("min_rate"), conflict.owners("sensing")
        for shadow in shadows(one):
            if shadow.user in users or shadow.listener.target in targets:
                reason += f"; {placed(problem, shadow)}"
    return Cause(name, conflict.share < 1, reason + _outcome(problem, one, conflict), remedy)


def _account(problem: Problem, one: Batch, conflict: Conflict) -> _Account:
    """The most specific account that fits."""
    names = {part.name for part in conflict.parts}
    users, targets = conflict.owners("min_rate"), conflict.owners("sensing")
    if conflict.alone and users and users[0] in silent_users(one):
        reason = f"user {users[0]} is silent, and has a rate floor"
        return _Account("silent_user", reason, "drop that user, or set its min_rate_bits to 0")
    if len(targets) == 1 and names <= set(CONSTRAINTS):
        return _of_one_target(problem, one, conflict, targets[0])
    if len(targets) == 1 and "sidelobe" in names and (twin := _masked_twin(problem, one, targets[0])) is not None:
        reason = f"the array cannot tell target {targets[0]} from {twin:.0f}°, which the mask covers"
        remedy = "turn a flat array to face the target, space its elements more closely, or drop max_sidelobe_db"
        return _Account("sidelobe", reason, remedy)
    return _of_any_limits(one, conflict)


def _outcome(problem: Problem, one: Batch, conflict: Conflict) -> str:
    """The bound in the units of its need, where there is one need and the bound has such a reading."""
    need, *others = (part for part in conflict.parts if part.need)
    if others or (need.name == "min_rate" and not conflict.alone):
        return ""
    if need.owner is None:
        return f": no design delivers more than {100 * NEEDED * conflict.share:.3g}% of that floor"
    if need.name == "min_rate":
        most = math.log2(1 + conflict.share * sinr_floors(one)[0, need.owner])
        floor = _entry(problem.tables["min_rate_bits"], need.owner)
        return f": user {need.owner} could get at most {most:.4g} bit/s/Hz even alone, and needs {floor:.4g}"
    target = f"target {need.owner} at {one.target_angles_deg[0, need.owner]:.4g}°"
    if need.name == "sensing":
        eta = one.min_sensing_power_mw[0, need.owner].item()
        where = " all over its sector" if one.rows.layout.blocks[0].axes else ""
        return f": {target} can get at most {NEEDED * conflict.share * eta:.3g} mW{where} and needs {eta:.3g}"
    assert problem.accuracy_limit is not None
    limit = _entry(problem.accuracy_limit.arrays["max_angle_std_deg"], need.owner)
    least = LOOSE * limit / math.sqrt(conflict.share) if conflict.share > 0 else math.inf
    return f": no design locates {target} to better than {least:.3g}°, and the limit is {limit:.3g}°"


def _of_any_limits(one: Batch, conflict: Conflict) -> _Account:
    """An account from the limits' names alone. It is named after the least usual of them."""
    names = list(dict.fromkeys(part.name for part in conflict.parts))

    def usualness(name: str) -> tuple[bool, ...]:
        return name in _WORDS, name != "accuracy", name in CONSTRAINTS, name != "min_rate", name != "sensing"

    def described(*, need: bool) -> list[str]:
        phrases = []
        for name in dict.fromkeys(part.name for part in conflict.parts if part.need == need):
            phrase = _WORDS[name].limit if name in _WORDS else f"the {'floor' if need else 'ceiling'} of {name!r}"
            if owners := conflict.owners(name):
                phrase += f" of {numbered('user' if name == 'min_rate' else 'target', owners)}"
            phrases.append(phrase)
        return phrases

    verdict = "cannot be met" if conflict.share < 1 else "can hardly be met"
    reason = f"{listed(described(need=True))} {verdict} within {listed(['the power budget', *described(need=False)])}"
    remedies = [_WORDS[name].remedy if name in _WORDS else f"loosen {name!r}" for name in names]
    if all(part.need for part in conflict.parts):
        own_powers = "min_rate" in names and not one.pooled
        remedies.append("raise total_power_mw and user_power_mw" if own_powers else "raise total_power_mw")
    return _Account(min(names, key=usualness), reason, listed(remedies, "or"))


def _of_blind_array(problem: Problem, one: Batch, conflict: Conflict) -> _Account | None:
    """An accuracy limit that no power can meet, since the echo does not determine the azimuth."""
    targets, limit = conflict.owners("accuracy"), problem.accuracy_limit
    if len(targets) != 1 or limit is None or one.echo is None:
        return None

    def estimable(batch: Batch) -> bool:
        assert batch.echo is not None
        return bool(batch.echo.information(even_illumination(batch), problem.shape[3])[0, targets[0]] > 0)

    if estimable(one):
        return None
    reason = f"the accuracy limit cannot be met at any power: the echo does not tell the azimuth of target {targets[0]}"
    if estimable(detached(replace(problem, limits=[replace(limit, elevation_known=True)]).batch())):
        remedy = "set elevation_known=True, or send or receive on an array with several rows"
        return _Account("accuracy", f"{reason} from its elevation", remedy)
    remedy = "turn the array to face it, use a wider array, or sense in turn the targets that look alike"
    return _Account("accuracy", f"{reason}, as at endfire or where two targets have the same rows", remedy)


def _of_one_target(problem: Problem, one: Batch, conflict: Conflict, target: int) -> _Account:
    """A conflict among the paper's own limits, whose shape says more than their names."""
    _, users, antennas, _ = problem.shape
    edges = conflict.owners("beamwidth")
    capped, in_null_space = Part("leakage") in conflict.parts, Part("null_space") in conflict.parts
    if capped and not has_null_space(one):
        reason = f"{users} users leave {antennas} antennas no null space for noise, and leakage caps the beams"
        return _Account("no_null_space", reason, f"serve fewer users, add antennas, {_LOOSER_CAP}")
    if edges == [target] and (not in_null_space or _fills_beam(problem, target)):
        return _of_own_edges(problem, conflict, target)
    if in_null_space:
        reason = "the artificial noise has too little room in the users' null space"
        remedy = f"serve fewer users, add antennas, {_LOOSER_CAP}"
        if capped:
            reason += ", and leakage caps the beams"
        return _Account("noise_beam", reason, f"widen the beam, {remedy}" if edges else remedy)
    if others := [owner for owner in edges if owner != target]:
        reason = f"a beam edge of {numbered('target', others)} is too close for the array to keep the two apart"
        return _Account("target_on_edge", reason, "change half_beamwidth_deg, or sense them in turn")
    return _of_power_budget(problem, one, conflict, target)


def _of_power_budget(problem: Problem, one: Batch, conflict: Conflict, target: int) -> _Account:
    reason, remedies = "the sensing threshold is too high for the power budget", ["raise total_power_mw"]
    if not one.pooled:
        remedies.append("lower user_power_mw to leave more for the artificial noise")
    if problem.element_pattern != "isotropic":
        where = (torch.tensor(_entry(problem.tables[f"target_{x}_deg"], target)) for x in ("angles", "elevations"))
        if (fall := PEAK_GAIN_DB - one.aperture.gain_db(*where).item()) >= OFF_AXIS_DB:
            reason += f", with the elements' pattern {fall:.3g} dB below its peak toward the target"
            remedies.insert(0, "turn the array toward the target")
    if problem.element_feed is not None:
        remedies.insert(0, "use an element_feed that sends more toward the target")
    most = conflict.share * one.min_sensing_power_mw[0, target]
    remedies.append(f"lower min_sensing_power_mw to well under {most:.3g}")
    return _Account("power_budget", reason, listed(remedies, "or"))


def _of_own_edges(problem: Problem, conflict: Conflict, target: int) -> _Account:
    """A target and its own edges. Changing one field at a time tells which is to blame."""
    angle, span, width = _beam(problem, target)

    def clears(level: float, **fields: Any) -> bool:
        changed = detached(replace(problem, max_sidelobe_db=None, **fields).batch())
        return relax(changed).share([*conflict.parts, Part("leakage")], level) >= level

    level = 1 if conflict.share < 1 else SUSPECT
    wider = (each for each in WIDTHS_DEG if each > max(width, span) and clears(SUSPECT, half_beamwidth_deg=each))
    remedies = [] if (enough := next(wider, None)) is None else [f"raise half_beamwidth_deg to {enough:g} or more"]
    if span > 0 and (span >= width or clears(level, angle_uncertainty_deg=0.0)):
        nearness = "reaches" if span >= width else "comes too near"
        reason = f"a sector of ±{span:.3g}° {nearness} its own edges at ±{width:.3g}°"
        return _Account("sector_on_edge", reason, listed([*remedies, "lower angle_uncertainty_deg"], "or"))

    positions = problem.positions[0]
    across = np.ptp(positions[:, :2], axis=0).max()
    # The edges' ceiling falls with η, so a lower η helps only where the array can tell them from the target at all.
    last = "lower min_sensing_power_mw" if across and width else "set half_beamwidth_deg to None"
    remedy = listed([*remedies, "use a wider array", last], "or")
    sideways = ENDFIRE_DEG <= abs(angle) <= 180 - ENDFIRE_DEG and not has_depth(positions)
    if sideways and clears(level, target_angles_deg=np.zeros(problem.shape[3])):
        reason = f"this near endfire the array cannot tell a target from its edges at ±{width:.3g}°"
        return _Account("endfire", reason, f"turn the array toward the target, {remedy}")
    array = f"{problem.shape[2]} antennas in an array {across:.3g} wavelengths wide"
    return _Account("narrow_beam", f"a half-beamwidth of {width:.3g}° is too narrow for {array}", remedy)


def _masked_twin(problem: Problem, one: Batch, target: int) -> float | None:
    """The azimuth of a mirror image or a grating lobe of a target, if the mask covers one."""
    (angle, _, width), end = _beam(problem, target), 180 if has_depth(problem.positions[0]) else 90
    azimuths = torch.linspace(-end, end, round(2 * end / TWIN_STEP_DEG) + 1, dtype=torch.float64)
    elevation = azimuths.new_full((1, 1), _entry(problem.tables["target_elevations_deg"], target))
    distance = None if one.target_distances is None else one.target_distances[:, [target]]
    own, others = (one.aperture.rows(x[None], elevation, distance)[0] for x in (azimuths.new_tensor([angle]), azimuths))

    def overlap(first: torch.Tensor, second: torch.Tensor) -> torch.Tensor:
        return power(first @ second.mH).sum((-1, -2)).sqrt()

    alike = overlap(own, others) / (overlap(own, own) * overlap(others, others)).sqrt()
    apart = from_broadside(azimuths[:, None] - one.target_angles_deg[0]).abs().amin(1)
    peaks = (alike[1:-1] > alike[:-2]) & (alike[1:-1] >= alike[2:])  # and not the main lobe's flank
    twins = azimuths[1:-1][peaks & ((alike > TWIN) & (apart >= width))[1:-1]]
    return twins[0].item() if len(twins) else None


def _beam(problem: Problem, target: int) -> list[float]:
    """A target's azimuth, Δ and θ0."""
    names = "target_angles_deg", "angle_uncertainty_deg", "half_beamwidth_deg"
    return [_entry(problem.tables[name], target) for name in names]


def _fills_beam(problem: Problem, target: int) -> bool:
    """Whether a target's sector takes up most of the way to its edges."""
    _, span, width = _beam(problem, target)
    return span > width / 2


def _entry(table: np.ndarray, index: int) -> float:
    """One target's or user's value in the table [1, J, K or 1] of a single instance."""
    return float(table[0, index if table.shape[1] > 1 else 0])
