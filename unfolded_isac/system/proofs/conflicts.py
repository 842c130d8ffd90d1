"""The fewest limits of an instance that still cannot be met together."""

from collections.abc import Callable, Iterator
from itertools import compress
from typing import NamedTuple

import torch

from unfolded_isac.system.batch import Batch
from unfolded_isac.system.proofs.closed_forms import (
    floors_alone,
    floors_under_ceilings,
    on_one_port,
    sinr_alone,
    sinr_floors,
)
from unfolded_isac.system.proofs.parts import Part, group_parts
from unfolded_isac.system.proofs.relaxation import POWER, relax

SUSPECT = 1.5  # a share under this proves nothing, but leaves so little room that it is a likely cause
EFFORT = 400_000  # searches times the square of their inequalities; past it, a conflict keeps parts that it could lose
MOST_CONFLICTS = 3  # that are looked for; removing them may uncover more


class Conflict(NamedTuple):
    """Parts of a problem under which, with the power limits, no design delivers more than `share` of their needs."""

    parts: list[Part]
    share: float
    alone: bool = False  # whether the share is that of one need, with nothing else sent

    def owners(self, name: str) -> list[int]:
        """The targets or users of the parts with that name."""
        return [part.owner for part in self.parts if part.name == name and part.owner is not None]


def conflicts(one: Batch, level: float) -> Iterator[Conflict]:
    """Conflicts of one instance whose share is below `level`. No need is in two of them."""
    explained: set[Part] = set()
    for conflict in _closed_forms(one):
        if (need := conflict.parts[0]) not in explained:
            explained.add(need)
            yield conflict
    relaxation = relax(one)
    searches_left = EFFORT // len(relaxation.parts) ** 2

    def fall_short(parts: list[Part]) -> bool:
        return any(part.need for part in parts) and relaxation.share(parts, level) < level

    def fall_short_within_effort(parts: list[Part]) -> bool:
        nonlocal searches_left
        searches_left -= 1
        return searches_left >= 0 and fall_short(parts)

    candidates = sorted(dict.fromkeys(relaxation.parts), key=_preference)
    for _ in range(MOST_CONFLICTS):
        candidates = [part for part in candidates if part not in explained and part != POWER]
        if not fall_short(candidates):
            return
        fewest = _fewest([], candidates, fall_short_within_effort)
        if not fall_short(fewest):  # rounding can mislead the search where a share is very near the level
            fewest = candidates
        explained.update(part for part in fewest if part.need)
        yield Conflict(fewest, relaxation.share(fewest, level, tight=True))


def _preference(part: Part) -> tuple[bool, bool, bool]:
    """The search prefers to keep early parts: few needs, and the null space only where nothing else does."""
    return part.need, part.name == "null_space", part.name != "leakage"


def _closed_forms(one: Batch) -> Iterator[Conflict]:
    """Proofs that look at every group, where the relaxation may have left some out. Each names its need first."""
    layout, users = one.rows.layout, one.channels.shape[1]
    parts = group_parts(layout)
    lit_parts = parts[: layout.lit]
    shares, ceilings = (values[0].tolist() for values in floors_under_ceilings(one))
    for part, share, ceiling in zip(lit_parts, shares, ceilings, strict=True):
        if share < 1:
            yield Conflict([part, parts[ceiling]], share)
    needs = lit_parts + [Part("min_rate", user, need=True) for user in range(users)]
    on_ports = list(dict.fromkeys(compress(parts, on_one_port(one)[0].tolist())))
    for port_limits in (False, True):  # so that those limits are blamed only where the power alone would do
        rates = sinr_alone(one, port_limits=port_limits) / sinr_floors(one)
        shares = torch.cat([floors_alone(one, port_limits=port_limits), rates], 1)[0].tolist()
        for need, share in zip(needs, shares, strict=True):
            if share < 1:
                yield Conflict([need, *on_ports] if port_limits else [need], share, alone=True)


def _fewest(settled: list[Part], candidates: list[Part], fall_short: Callable[[list[Part]], bool]) -> list[Part]:
    """The candidates that `settled` needs in order to `fall_short`, found by halves (Junker's QuickXplain)."""
    if len(candidates) == 1:
        return candidates
    early, late = candidates[: len(candidates) // 2], candidates[len(candidates) // 2 :]
    if fall_short(settled + early):
        return _fewest(settled, early, fall_short)
    late = _fewest(settled + early, late, fall_short)
    return late if fall_short(settled + late) else _fewest(settled + late, early, fall_short) + late
