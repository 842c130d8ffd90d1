"""The fewest limits of an instance that still cannot be met together."""

from collections.abc import Callable, Iterator
from itertools import compress
from typing import NamedTuple

import torch

from unfolded_isac.system.batch import Batch
from unfolded_isac.system.proofs.reach import (
    Part,
    floors_alone,
    floors_under_ceilings,
    on_one_element,
    relax,
    row_parts,
    sinr_alone,
    sinr_floors,
)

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
        if conflict.parts[0] not in explained:
            explained.add(conflict.parts[0])
            yield conflict
    relaxation = relax(one)
    # The search prefers what comes first: few needs, and the null space only where nothing plainer will do.
    parts = sorted(dict.fromkeys(relaxation.parts), key=lambda p: (p.need, p.name == "null_space", p.name != "leakage"))

    def short(some: list[Part]) -> bool:
        return any(part.need for part in some) and relaxation.share(some, level) < level

    searches = iter(range(EFFORT // len(relaxation.parts) ** 2))
    for _ in range(MOST_CONFLICTS):
        parts = [part for part in parts if part not in explained and part.name != "total_power"]
        if not short(parts):
            return
        fewest = _fewest([], parts, lambda some: next(searches, None) is not None and short(some))
        fewest = fewest if short(fewest) else parts  # rounding can mislead the search, at the very level
        explained.update(part for part in fewest if part.need)
        yield Conflict(fewest, relaxation.share(fewest, level, tight=True))


def _closed_forms(one: Batch) -> Iterator[Conflict]:
    """Proofs that look at every row, where the relaxation may have left some out."""
    parts = row_parts(one.rows.layout)
    shares, ceilings = (values[0].tolist() for values in floors_under_ceilings(one))
    for part, share, ceiling in zip(parts, shares, ceilings, strict=False):
        if share < 1:
            yield Conflict([part, parts[ceiling]], share)
    needs = parts[: one.rows.layout.lit] + [Part("min_rate", user, need=True) for user in range(one.channels.shape[1])]
    singles = list(dict.fromkeys(compress(parts, on_one_element(one)[0].tolist())))
    for elements in (False, True):
        alone = torch.cat(
            [floors_alone(one, elements=elements), sinr_alone(one, elements=elements) / sinr_floors(one)], 1
        )
        for need, share in zip(needs, alone[0].tolist(), strict=True):
            if share < 1:
                yield Conflict([need, *singles * elements], share, alone=True)


def _fewest(settled: list[Part], candidates: list[Part], short: Callable[[list[Part]], bool]) -> list[Part]:
    """The candidates that `settled` cannot do without to be `short`, found by halves (Junker's QuickXplain)."""
    if len(candidates) == 1:
        return candidates
    early, late = candidates[: len(candidates) // 2], candidates[len(candidates) // 2 :]
    if short(settled + early):
        return _fewest(settled, early, short)
    late = _fewest(settled + early, late, short)
    return late if short(settled + late) else _fewest(settled + late, early, short) + late
