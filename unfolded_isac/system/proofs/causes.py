"""What lies behind a failure or a rate of zero, and what to change, in words."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from unfolded_isac.system.batch import Batch
from unfolded_isac.system.geometry.steering import has_depth
from unfolded_isac.system.instance import detached
from unfolded_isac.system.metrics import TOLERANCE
from unfolded_isac.system.problem import Problem
from unfolded_isac.system.proofs.conflicts import SUSPECT, Conflict, conflicts
from unfolded_isac.system.proofs.reach import (
    NEEDED,
    Part,
    floors_against_fairness,
    has_null_space,
    most_fairness,
    overcommitted,
    relax,
    sinr_alone,
    sinr_floors,
)
from unfolded_isac.system.proofs.unserved import Shadow, shadows, silent_users
from unfolded_isac.system.rows import CONSTRAINTS
from unfolded_isac.system.simulation.radar import rows_toward, wrapped

ENDFIRE_DEG = 60.0  # from here on a flat array's beams are at least twice as wide as at broadside
WIDTHS_DEG = (0.1, 0.2, 0.5, 1, 1.5, 2, 3, 4, 5, 7, 10, 15, 20, 30, 45, 60, 90)  # tried for the advice to widen a beam
TWIN = 0.999  # the correlation of two rows, from which the array cannot tell their directions apart
NO_ESCAPE = 1e-3  # an SNR whose rate is as good as zero

# What to call a limit, and how to loosen it. Any other goes by the name of its margin.
_WORDS = {
    "sensing": ("the sensing threshold", "lower min_sensing_power_mw"),
    "min_rate": ("the rate floor", "lower min_rate_bits"),
    "leakage": ("the leakage cap", "raise max_leakage_bits"),
    "beamwidth": ("the beam edges", "raise half_beamwidth_deg"),
    "null_space": ("the users' null space", "serve fewer users"),
    "antenna_power": ("the limit on each antenna", "raise antenna_power_mw"),
    "sidelobe": ("the sidelobe mask", "raise max_sidelobe_db or half_beamwidth_deg"),
}


@dataclass(frozen=True)
class Cause:
    """Something in the problem that rules every design out (`proved`), is likely to, or costs a user its rate."""

    name: str  # one of those in docs/feasibility.md, or the name of a limit's margin
    proved: bool
    finding: str
    remedy: str

    def __str__(self) -> str:
        return f"{'Proved' if self.proved else 'Likely'} cause: {self.finding}.\n  To change: {self.remedy}."


def of_failure(problem: Problem) -> list[Cause]:
    """Why a problem of one instance has no feasible design: the proved causes if there are any, or the likely ones."""
    one = detached(problem.batch())
    if overcommitted(one):
        finding = f"the user powers sum to {one.user_power_mw.sum():.4g} mW, of {one.total_power_mw.item():.4g} in all"
        return [Cause("user_powers", True, finding, "lower user_power_mw, raise total_power_mw, or pool the power")]
    proved = [_of_conflict(problem, one, conflict) for conflict in conflicts(one, 1)]
    if floors_against_fairness(one):
        proved.append(_of_unfair_floors(one))
    if proved:
        return proved
    likely = [_of_conflict(problem, one, conflict) for conflict in conflicts(one, SUSPECT)]
    return [*likely, *_silence(one, only_unfair=True), *map(_of_shadow, shadows(one))] or list(_crowding(one))


def of_lost_rate(problem: Problem) -> list[Cause]:
    """Why users of a feasible instance get no secrecy rate, or little."""
    one = detached(problem.batch())
    return [*_silence(one), *map(_of_shadow, shadows(one))]


def _silence(one: Batch, *, only_unfair: bool = False) -> Iterator[Cause]:
    silent, users = silent_users(one), one.channels.shape[1]
    served = users - len(silent)
    finding = f"{_numbered('user', silent)} {'is' if len(silent) == 1 else 'are'} silent, with no channel or no power"
    if silent and served and served / users < one.min_fairness.item() - TOLERANCE:
        finding += f": with {served} of {users} served, the fairness floor turns every beam off"
        highest = math.floor(1000 * served / users) / 1000
        yield Cause(
            "silent_user", False, finding, f"drop the silent users, or lower min_fairness to {highest:g} or less"
        )
    elif silent and not only_unfair:
        yield Cause("silent_user", False, finding, "drop the silent users, or check their channels and user_power_mw")


def _of_unfair_floors(one: Batch) -> Cause:
    if silence := next(_silence(one, only_unfair=True), None):
        return replace(silence, proved=True, finding=f"{silence.finding}, against the rate floors")
    floors, (most, weakest) = sinr_floors(one)[0], sinr_alone(one)[0].min(0)
    lifted = (floors > most).nonzero()[:, 0].tolist()
    finding = (
        f"the rate floor of {_numbered('user', lifted)} cannot be met fairly: user {weakest} could get at most "
        f"{math.log2(1 + most):.4g} bit/s/Hz even alone, and Jain's index is at most {most_fairness(one).item():.3g}"
    )
    return Cause("min_rate", True, finding, f"lower min_rate_bits or min_fairness, or drop user {weakest}")


def _of_shadow(shadow: Shadow) -> Cause:
    if shadow.advantage < NEEDED:
        outcome = (
            f"only {-10 * math.log10(shadow.advantage):.3g} dB less well, which holds down that user's secrecy rate"
        )
    else:
        outcome = (
            f"at least as well, so that user's secrecy rate is {'zero' if shadow.escape < NO_ESCAPE else 'near zero'}"
        )
    name, more = ("eavesdropper_on_user", "") if shadow.target is None else ("user_in_sector", "narrow the sector, ")
    remedy = f"{more}serve user {shadow.user} in another slot or band, or drop it"
    return Cause(name, False, f"{_placed(shadow)} and hears its beam {outcome}", remedy)


def _placed(shadow: Shadow) -> str:
    if shadow.target is None:
        return f"eavesdropper {shadow.row} is on the channel of user {shadow.user}"
    return f"target {shadow.target} can stand in the very direction of user {shadow.user}"


def _crowding(one: Batch) -> Iterator[Cause]:
    """The last suspect, where no bound comes near: too few dimensions to set n on every row that is a direction."""
    _, users, antennas = one.channels.shape
    spare, directions = antennas - users, sum(block.size for block in one.rows.layout.blocks if block.targets)
    if 0 < spare < directions:
        finding = f"the users' null space has dimension {spare}, for a noise beam shaped in {directions} directions"
        yield Cause("noise_beam", False, finding, "serve fewer users or targets at once, or add antennas")


def _of_conflict(problem: Problem, one: Batch, conflict: Conflict) -> Cause:
    names, targets = {part.name for part in conflict.parts}, conflict.owners("sensing")
    if conflict.alone and (users := conflict.owners("min_rate")) and users[0] in silent_users(one):
        name, reason = "silent_user", f"user {users[0]} is silent, and has a rate floor"
        remedy = "drop that user, or set its min_rate_bits to 0"
    elif len(targets) == 1 and names <= set(CONSTRAINTS):
        name, reason, remedy = _of_one_target(problem, one, conflict, targets[0])
    elif "sidelobe" in names and len(targets) == 1 and (twin := _masked_twin(problem, targets[0])) is not None:
        name, reason = (
            "sidelobe",
            f"the array cannot tell target {targets[0]} from {twin:.0f}°, which the mask covers",
        )
        remedy = "turn a flat array to face the target, space its elements more closely, or drop max_sidelobe_db"
    else:
        name, reason, remedy = _of_any_limits(one, conflict)
    if names & {"leakage", "null_space"}:
        users = conflict.owners("min_rate")
        involved = [each for each in shadows(one) if each.user in users or each.target in targets]
        reason += "".join(f"; {_placed(shadow)}" for shadow in involved)
    return Cause(name, conflict.share < 1, reason + _outcome(one, conflict), remedy)


def _outcome(one: Batch, conflict: Conflict) -> str:
    """The bound in the units of its need, where there is one need and the bound has such a reading."""
    need, *others = (part for part in conflict.parts if part.need)
    if others or (need.name == "min_rate" and not conflict.alone):
        return ""
    if need.name == "min_rate" and one.min_rate_bits is not None:
        most, floor = math.log2(1 + conflict.share * sinr_floors(one)[0, need.owner]), one.min_rate_bits[0, need.owner]
        return f": user {need.owner} could get at most {most:.4g} bit/s/Hz even alone, and needs {floor:.4g}"
    if need.name == "sensing":
        angle, eta = one.target_angles_deg[0, need.owner], one.min_sensing_power_mw[0, need.owner]
        most, everywhere = (
            NEEDED * conflict.share * eta.item(),
            " all over its sector" * bool(one.rows.layout.blocks[0].axes),
        )
        return f": target {need.owner} at {angle:.4g}° can get at most {most:.3g} mW{everywhere} and needs {eta:.3g}"
    return f": no design delivers more than {100 * NEEDED * conflict.share:.3g}% of that floor"


def _of_any_limits(one: Batch, conflict: Conflict) -> tuple[str, str, str]:
    """A name, a reason and a remedy from the limits' names alone. The name is that of the least usual limit."""
    names = list(dict.fromkeys(part.name for part in conflict.parts))
    name = min(names, key=lambda name: (name in _WORDS, name in CONSTRAINTS, name != "min_rate", name != "sensing"))

    def called(need: bool) -> Iterator[str]:
        for name in dict.fromkeys(part.name for part in conflict.parts if part.need == need):
            words = _WORDS[name][0] if name in _WORDS else f"the {'floor' if need else 'ceiling'} of {name!r}"
            owners = conflict.owners(name)
            yield f"{words} of {_numbered('user' if name == 'min_rate' else 'target', owners)}" if owners else words

    reason = f"{_listed(called(True))} cannot be met within {_listed(['the power budget', *called(False)])}"
    if conflict.share >= 1:
        reason = reason.replace("cannot be met", "can hardly be met", 1)
    remedies = [_WORDS[name][1] if name in _WORDS else f"loosen {name!r}" for name in names]
    more = "raise total_power_mw" + " and user_power_mw" * (not one.pooled and "min_rate" in names)
    return name, reason, _listed(remedies + [more] * all(part.need for part in conflict.parts), "or")


def _of_one_target(problem: Problem, one: Batch, conflict: Conflict, target: int) -> tuple[str, str, str]:
    """The same for the paper's own limits, where the conflict's shape says more."""
    _, users, antennas = one.channels.shape
    edges, looser = conflict.owners("beamwidth"), "raise max_leakage_bits, or lower min_sensing_power_mw"
    if Part("leakage") in conflict.parts and not has_null_space(one):
        reason = f"{users} users leave {antennas} antennas no null space for noise, and leakage caps the beams"
        return "no_null_space", reason, f"serve fewer users, add antennas, {looser}"
    if edges == [target] and (Part("null_space") not in conflict.parts or _fills_beam(problem, target)):
        return _of_own_edges(problem, conflict, target)
    if Part("null_space") in conflict.parts:
        reason = "the noise beam has too little room in the users' null space"
        reason += ", and leakage caps the beams" * (Part("leakage") in conflict.parts)
        return "noise_beam", reason, f"{'widen the beam, ' * bool(edges)}serve fewer users, add antennas, {looser}"
    if others := [owner for owner in edges if owner != target]:
        reason = f"a beam edge of {_numbered('target', others)} is too close for the array to keep the two apart"
        return "target_on_edge", reason, "change half_beamwidth_deg, or sense them in turn"
    more = "" if one.pooled else "lower user_power_mw to leave more for the noise beam, "
    most = conflict.share * one.min_sensing_power_mw[0, target]
    remedy = f"raise total_power_mw, {more}or lower min_sensing_power_mw to well under {most:.3g}"
    return "power_budget", "the sensing threshold is too high for the power budget", remedy


def _of_own_edges(problem: Problem, conflict: Conflict, target: int) -> tuple[str, str, str]:
    """A target and its own edges. Changing one field at a time tells which is to blame."""
    angle, span, width = _beam(problem, target)

    def clears(level: float, **fields: Any) -> bool:
        changed = detached(replace(problem, max_sidelobe_db=None, **fields).batch())
        return relax(changed).share([*conflict.parts, Part("leakage")], level) >= level

    level = 1 if conflict.share < 1 else SUSPECT
    enough = next((w for w in WIDTHS_DEG if w > max(width, span) and clears(SUSPECT, half_beamwidth_deg=w)), None)
    wider = f"raise half_beamwidth_deg to {enough:g} or more, " if enough else ""
    if span > 0 and (span >= width or clears(level, angle_uncertainty_deg=0.0)):
        nearness = "reaches" if span >= width else "comes too near"
        reason = f"a sector of ±{span:.3g}° {nearness} its own edges at ±{width:.3g}°"
        return "sector_on_edge", reason, f"{wider}{'or ' * bool(wider)}lower angle_uncertainty_deg"

    positions = problem.positions[0]
    across = np.ptp(positions[:, :2], axis=0).max()
    # The edges' ceiling falls with η, so a lower η helps only where the array can tell them from the target at all.
    last = "lower min_sensing_power_mw" if across and width else "set half_beamwidth_deg to None"
    remedy = f"{wider}use a wider array, or {last}"
    sideways = ENDFIRE_DEG <= abs(angle) <= 180 - ENDFIRE_DEG and not has_depth(positions)
    if sideways and clears(level, target_angles_deg=np.zeros(problem.shape[3])):
        reason = f"this near endfire the array cannot tell a target from its edges at ±{width:.3g}°"
        return "endfire", reason, f"turn the array toward the target, {remedy}"
    array = f"{len(positions)} antennas in an array {across:.3g} wavelengths wide"
    return "narrow_beam", f"a half-beamwidth of {width:.3g}° is too narrow for {array}", remedy


def _masked_twin(problem: Problem, target: int) -> float | None:
    """The azimuth of a mirror image or a grating lobe of a target, if the mask covers one."""
    (angle, _, width), end = _beam(problem, target), 180 if has_depth(problem.positions[0]) else 90
    elevation = np.broadcast_to(problem.tables["target_elevations_deg"], (1, problem.shape[3]))[0, target]
    azimuths = np.r_[angle, np.linspace(-end, end, 20 * end + 1)]
    rows = rows_toward(problem.positions, azimuths, elevation)
    alike, azimuths = abs(rows[1:] @ rows[0].conj()) / rows.shape[1], azimuths[1:]
    apart = abs(wrapped(azimuths[:, None] - problem.tables["target_angles_deg"][0])).min(1)
    peaks = np.r_[False, (alike[1:-1] > alike[:-2]) & (alike[1:-1] >= alike[2:]), False]  # not the main lobe's flank
    twins = azimuths[peaks & (alike > TWIN) & (apart >= width)]
    return float(twins[0]) if len(twins) else None


def _beam(problem: Problem, target: int) -> list[float]:
    """A target's azimuth, Δ and θ0."""
    names = "target_angles_deg", "angle_uncertainty_deg", "half_beamwidth_deg"
    return [np.broadcast_to(problem.tables[name], (1, problem.shape[3]))[0, target] for name in names]


def _fills_beam(problem: Problem, target: int) -> bool:
    """Whether a target's sector takes up most of the way to its edges."""
    _, span, width = _beam(problem, target)
    return span > width / 2


def _numbered(noun: str, indices: list[int]) -> str:
    return f"{noun}{'s' * (len(indices) > 1)} {_listed(map(str, sorted(indices)))}"


def _listed(items: Iterable[str], joint: str = "and") -> str:
    *first, last = list(items) or [""]
    return f"{', '.join(first)}{',' * (joint == 'or')} {joint} {last}" if first else last
