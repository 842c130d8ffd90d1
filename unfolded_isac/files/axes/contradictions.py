"""Whether the names of a table's rows or columns, such as `ant1` and `ant2`, speak against the caller's `axes`."""

import math
import re
from collections.abc import Sequence
from itertools import combinations

import numpy as np

from unfolded_isac.files.axes.layout import PAIRS, Axis, spell
from unfolded_isac.files.contents.naming import AXIS_WORDS

_NEVER_ALONG = {  # the axes along which a number of each kind cannot change. Positions may be taken for samples
    "antenna": {"user", "sample", "subcarrier"},
    "user": {"antenna", "rx_antenna"},
    "subcarrier": {"antenna", "rx_antenna", "user"},
    "sample": {"antenna", "rx_antenna"},
}
# Other numbers, such as a map's row and column, say nothing of how positions are grouped.
_GROUPING = re.compile(rf"({AXIS_WORDS['sample']}|{AXIS_WORDS['user']}|[suhk])?(id)?")


def contradiction(names: Sequence[str], packed: list[Axis]) -> str:
    """How the numbers in the names of rows or columns speak against the axes packed along them, if they do."""
    sizes, groups_positions = [axis.size for axis in packed], {axis.name for axis in packed} == {"sample", "user"}
    names = names[: math.prod(sizes)] if packed and packed[0].spare else names
    numbered = [re.findall(r"([^\W\d_]*)[\W_]*(?:id|index|no)?[\W_]*(\d+)", name.lower()) for name in names]
    if len(names) != math.prod(sizes) or len({len(own) for own in numbered}) != 1:
        return ""
    grids = np.array([[float(number) for _, number in own] for own in numbered]).T.reshape(len(numbered[0]), *sizes)
    changes = [{index for index in range(len(sizes)) if np.diff(grid, axis=index).any()} for grid in grids]
    spellings = [{word for word, _ in own} for own in zip(*numbered, strict=True)]
    words = [own.pop() if len(own) == 1 else "" for own in spellings]
    if {"u", "a"} <= set(words):  # as in u1_a2. A letter alone says nothing
        words = [{"u": "user", "a": "antenna"}.get(word, word) for word in words]
    shown = f"the names {', '.join(map(repr, names[:3]))}{', …' * (len(names) > 3)}"
    for word, grid, along in zip(words, grids, changes, strict=True):
        for kind in (kind for kind, known in AXIS_WORDS.items() if re.fullmatch(rf"({known})(id)?", word)):
            own = [index for index, axis in enumerate(packed) if axis.name == kind == "user"]
            repeats = along and any((np.diff(np.sort(grid, index), axis=index) == 0).any() for index in own)
            if repeats or _NEVER_ALONG[kind] & {packed[index].name for index in along}:
                return f"{shown} number the {kind}s in a way that contradicts {spell(packed)}"
    indices = [
        along
        for word, grid, along in zip(words, grids, changes, strict=True)
        if len(np.unique(grid)) < grid.size and (not groups_positions or _GROUPING.fullmatch(word))
    ]
    indices += [{index} for index, axis in enumerate(packed) if axis.name in PAIRS]  # two parts share their number
    if any(len(one | other) > 1 and one & other for one, other in combinations(indices, 2)):
        return f"{shown} count in steps that contradict {spell(packed)}"
    return ""
