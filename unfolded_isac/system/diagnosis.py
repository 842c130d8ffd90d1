"""Why a design is infeasible: the constraints that it fails, and the causes that lie in the problem itself."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from unfolded_isac.system.batch import Batch
from unfolded_isac.system.instance import one_instance
from unfolded_isac.system.metrics import TOLERANCE
from unfolded_isac.system.problem import RULES, Problem
from unfolded_isac.system.reach import NEEDED, Reach, has_null_space, overcommitted, reach, within_own_edges
from unfolded_isac.system.steering import target_rows

SUSPECT = 1.5  # a bound under this many times η proves nothing, but leaves so little room that it is a likely cause
ENDFIRE_DEG = 60.0  # from here on the array's beams are at least twice as wide as at broadside

_FAILURES = {
    "leakage": "a target overhears {:.2%} more than max_leakage_bits",
    "user_power": "a beam is {:.2%} over its power limit",
    "total_power": "the power is {:.2%} over total_power_mw",
    "sensing": "a target gets {:.2%} less than min_sensing_power_mw",
    "beamwidth": "a beam edge gets {:.2%} more than half of min_sensing_power_mw",
    "fairness": "Jain's index is {:.3g} below min_fairness",
    "null_space": "the artificial noise at a user is {:.2%} over its limit",
}


@dataclass(frozen=True)
class Cause:
    """Something in the problem that rules every design out (`proved`), or is likely to."""

    name: str  # user_powers, power_budget, narrow_beam, endfire, target_on_edge, no_null_space, noise_beam, silent_user
    proved: bool
    finding: str
    remedy: str

    def __str__(self) -> str:
        return f"{'Proved' if self.proved else 'Likely'} cause: {self.finding}.\n  To change: {self.remedy}."


@dataclass(frozen=True)
class Diagnosis:
    """One instance's verdict. Print it for an account in words."""

    instance: int
    failures: dict[str, float]  # by how much each failed constraint is missed: minus its margin
    causes: tuple[Cause, ...]

    @property
    def status(self) -> str:
        """One of "feasible", "proved impossible" and "none found"."""
        if not self.failures:
            return "feasible"
        return "proved impossible" if any(cause.proved for cause in self.causes) else "none found"

    def __str__(self) -> str:
        headline = {
            "feasible": "feasible. The design meets every constraint.",
            "proved impossible": "proved impossible. No design can meet these limits. This one fails:",
            "none found": "none found. A feasible design may still exist. This one fails:",
        }[self.status]
        lines = [f"Instance {self.instance}: {headline}"]
        lines += [f"  {name}: {_FAILURES[name].format(amount)}" for name, amount in self.failures.items()]
        lines += map(str, self.causes)
        if self.status == "none found":
            lines.append("For a wider search, use method='slsqp' with restarts.")
        return "\n".join(lines)


def proved_impossible(batch: Batch) -> Tensor:
    """Whether a certificate shows that no design is feasible, [B]. False promises nothing."""
    return overcommitted(batch) | (torch.stack(reach(batch)) < NEEDED).any(0).any(-1)


def diagnose(problem: Problem, margins: Mapping[str, Any], instance: int = 0) -> Diagnosis:
    """Explain one instance of a design that has these `margins`."""
    one = one_instance(problem, instance)
    own = {name: (margin[instance] if problem.batched else margin).item() for name, margin in margins.items()}
    failures = {name: -margin for name, margin in own.items() if not margin >= -TOLERANCE}
    causes = (list(_causes(one)) or list(_crowding(one))) if failures else []
    proved = [cause for cause in causes if cause.proved]
    return Diagnosis(int(instance) % problem.shape[0], failures, tuple(proved or causes))


def _causes(one: Batch) -> Iterator[Cause]:
    if overcommitted(one):
        finding = f"the user powers sum to {one.user_power_mw.sum():.4g} mW, of {one.total_power_mw.item():.4g} in all"
        yield Cause("user_powers", True, finding, "lower user_power_mw, raise total_power_mw, or pool the power")
        return
    bounds = reach(one)
    for target in range(one.target_angles_deg.shape[1]):
        causes = list(_target_causes(one, target, Reach._make(bound[0, target] for bound in bounds)))
        yield from ([cause for cause in causes if cause.proved] or causes[:1])
    users = one.channels.shape[1]
    served = int(((one.channels != 0).any(-1) & ((one.user_power_mw > 0) | one.pooled)).sum())
    if served / users < one.min_fairness.item() - TOLERANCE:
        finding = f"only {served} of {users} users have a channel and power, so the fairness floor turns every beam off"
        yield Cause("silent_user", False, finding, f"drop the others, or lower min_fairness to {served / users:.3g}")


def _crowding(one: Batch) -> Iterator[Cause]:
    """The last suspect, where no bound comes near: too few dimensions to set n at every target and edge."""
    _, users, antennas = one.channels.shape
    spare, directions = antennas - users, 3 * one.target_angles_deg.shape[1]
    if 0 < spare < directions:
        finding = f"the users' null space has dimension {spare}, for a noise beam shaped in {directions} directions"
        yield Cause("noise_beam", False, finding, "serve fewer users or targets at once, or add antennas")


def _target_causes(one: Batch, target: int, bounds: Reach) -> Iterator[Cause]:
    """Causes from the plainest on. A bound that adds limits is blamed only where the one without them is not."""
    angle, eta = one.target_angles_deg[0, target].item(), one.min_sensing_power_mw[0, target].item()
    _, users, antennas = one.channels.shape
    width = one.half_beamwidth_deg.item()

    def cause(name: str, bound: Tensor, reason: str, remedy: str) -> Cause:
        outcome = f"target {target} at {angle:.4g}° can get at most {bound * eta:.3g} mW and needs {eta:.3g}"
        return Cause(name, bool(bound < NEEDED), f"{reason}: {outcome}", remedy)

    def blamed(bound: Tensor, *plainer: Tensor) -> bool:
        return any(bound < level <= min(plainer, default=math.inf) for level in (NEEDED, SUSPECT))

    if blamed(bounds.power):
        more = "" if one.pooled else "lower user_power_mw to leave more for the noise beam, "
        remedy = f"raise total_power_mw, {more}or lower min_sensing_power_mw to well under {bounds.power * eta:.3g}"
        yield cause("power_budget", bounds.power, "the sensing threshold is too high for the power budget", remedy)

    if blamed(bounds.own_edges, bounds.power):
        remedy = f"{_wider(one, target)}add antennas, or lower min_sensing_power_mw"
        broadside = within_own_edges(replace(one, target_angles_deg=torch.zeros_like(one.target_angles_deg)))[0, target]
        if abs(angle) >= ENDFIRE_DEG and blamed(bounds.own_edges, broadside):
            reason = f"this near endfire the array cannot tell a target from its edges at ±{width:.3g}°"
            yield cause("endfire", bounds.own_edges, reason, f"turn the array toward the target, {remedy}")
        else:
            reason = f"a half-beamwidth of {width:.3g}° is too narrow for {antennas} antennas"
            yield cause("narrow_beam", bounds.own_edges, reason, remedy)

    if blamed(bounds.all_edges, bounds.power, bounds.own_edges):
        reason = f"a beam edge of target {_nearest_edge(one, target)} is too close for the array to keep the two apart"
        yield cause("target_on_edge", bounds.all_edges, reason, "change half_beamwidth_deg, or sense them in turn")

    looser = "raise max_leakage_bits, or lower min_sensing_power_mw"
    if not has_null_space(one):
        if blamed(bounds.null_space, bounds.power):
            reason = f"{users} users leave {antennas} antennas no null space for noise, and leakage caps the beams"
            yield cause("no_null_space", bounds.null_space, reason, f"serve fewer users, add antennas, {looser}")
    elif blamed(bound := min(bounds.null_space, bounds.everything), bounds.power, bounds.own_edges, bounds.all_edges):
        reason = "the noise beam has too little room in the users' null space, and leakage caps the beams"
        yield cause("noise_beam", bound, reason, f"widen the beam, serve fewer users, add antennas, {looser}")


def _wider(one: Batch, target: int) -> str:
    """The advice to widen the beam, if a width exists at which the bound is no longer in the way."""
    widths = torch.arange(0.5, 90, 0.5, dtype=torch.float64)
    angles = one.target_angles_deg[:, [target]].expand(len(widths), 1)
    own = {
        name: getattr(one, name)[:, [target]] for name, rule in RULES.items() if rule.axis == "J" and hasattr(one, name)
    }
    own["target_angles_deg"] = angles
    # Each width is an instance; the other fields broadcast.
    bounds = within_own_edges(replace(one, half_beamwidth_deg=widths[:, None], **own))
    enough = widths[(bounds[:, 0] >= SUSPECT) & (widths > one.half_beamwidth_deg.item())]
    return f"raise half_beamwidth_deg to {enough[0]:g} or more, " if len(enough) else ""


def _nearest_edge(one: Batch, target: int) -> int:
    """The other target with the edge that the array finds hardest to tell from this one."""
    targets = one.target_angles_deg.shape[1]
    rows = target_rows(one)[0]
    likeness = (rows[targets:] @ rows[target].conj()).abs().reshape(2, targets).amax(0)
    likeness[target] = -1
    return int(likeness.argmax())
