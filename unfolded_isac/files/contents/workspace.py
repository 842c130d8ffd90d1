"""The choice among the named arrays of a file."""

import logging
import math
import re
from collections import defaultdict
from collections.abc import Iterable, Sequence

from unfolded_isac.files.contents.naming import (
    find_pairs,
    is_pattern,
    matching,
    natural_order,
    numbers_in,
    warn_of_strays,
)
from unfolded_isac.files.contents.variables import Variable, join, join_given, stack

log = logging.getLogger(__name__)

_LISTED = 20  # variables named in an error
_SUBSCRIPTS = re.compile(r"[{(](\d+(?:,\d+)*)[})]")


class Workspace:
    """Named arrays. A cell or struct array whose elements share a shape is also one array, without subscripts.

    So are two real arrays whose names make them parts: `H_re` and `H_im` are also `H`.
    """

    def __init__(self, variables: Iterable[Variable]) -> None:
        families = defaultdict(list)
        for variable in variables:
            families[_SUBSCRIPTS.sub("", variable.name)].append(variable)
        self._stored = [whole for name, members in families.items() for whole in _gathered(name, members)]
        self._listed = _with_parts_joined(self._stored)
        members = [member for family in families.values() for member in family]
        self._named = {plain_name(variable.name): variable for variable in self._listed + members + self._stored}

    def named(self, name: str) -> Variable:
        """An array by its name, or all that match a pattern, stacked in natural order."""
        if plain_name(name) in self._named:
            return self._named[plain_name(name)]
        for variables in (self._stored, self._listed) if is_pattern(name) else ():
            if matches := _matches(plain_name(name), variables):
                return _stacked(name, _with_parts_joined(matches))
        raise ValueError(f"variable: there is no numeric array {name!r}; {self}")

    def complex_array(self, names: Sequence[str]) -> Variable:
        return join_given([self.named(self._in_full(name)) for name in names] or [self.only_candidate()])

    def _in_full(self, name: str) -> str:
        """`data.train.H` for `H`, if nothing has that name itself and only one group holds it."""
        if matching(plain := plain_name(name), known := list(self._named)):
            return name
        groups = {known[place].rsplit(".", plain.count(".") + 1)[0] for place in matching(f"*.{plain}", known)}
        groups = {re.sub(r"(\.\d+)+$", "", group) for group in groups}  # a list's elements are one array
        return f"{groups.pop()}.{plain}" if len(groups) == 1 else name

    def only_candidate(self) -> Variable:
        """The one array that can be the channels. Beside a complex array, smaller real ones are taken for settings."""
        arrays = [variable for variable in self._listed if variable.size > 1]
        largest = max((variable.size for variable in arrays if variable.is_complex), default=0)
        candidates = [each for each in arrays if (each.is_complex and not each.pair) or each.size >= largest]
        if not candidates:
            raise ValueError(f"there are no channels; {self}")
        if len(candidates) > 1:
            raise ValueError(f"several variables could be the channels; {self}; {_advice(candidates)}")
        return candidates[0]

    def __str__(self) -> str:
        shown = sorted(self._listed, key=lambda variable: not variable.is_complex)[:_LISTED]
        rest = f" and {len(self._listed) - _LISTED} more" if len(self._listed) > _LISTED else ""
        return f"the file holds {', '.join(map(str, shown)) or 'no numeric array'}{rest}"


def plain_name(name: str) -> str:
    """`runs(2).H{3,1}` as `runs.2.H.3.1`, and `/a/b` as `a.b`, which need no quotes on a command line."""
    return re.sub(r"[{}(),/.]+", ".", name.replace(" ", "")).strip(".")


def _gathered(name: str, members: list[Variable]) -> list[Variable]:
    """The elements of a cell or struct array as one array if they fill a grid with one shape, or else as they are."""
    places = [numbers_in(",".join(_SUBSCRIPTS.findall(member.name))) for member in members]
    if len({(len(place), member.shape) for place, member in zip(places, members, strict=True)}) > 1:
        return members
    grid = tuple(max(column) for column in zip(*places, strict=True))
    if not grid or math.prod(grid) != len(members):
        return members
    return [stack(name, [members[i] for i in sorted(range(len(members)), key=places.__getitem__)], grid)]


def _with_parts_joined(variables: list[Variable]) -> list[Variable]:
    real = [variable for variable in variables if not variable.is_complex]
    taken = {plain_name(variable.name) for variable in variables}
    wholes: dict[str, Variable | None] = {}
    for pair in find_pairs([variable.name for variable in real]):
        first, second = real[pair.first], real[pair.second]
        if first.shape == second.shape:
            usable = plain_name(pair.name) and plain_name(pair.name) not in taken
            name = pair.name if usable else f"{first.name}+{second.name}"
            wholes |= {first.name: join(name, first, second, pair.kind), second.name: None}
    return [whole for variable in variables if (whole := wholes.get(variable.name, variable))]


def _matches(pattern: str, variables: list[Variable]) -> list[Variable]:
    """Those at the pattern's own depth if there are any, so that `drop_*/H` passes over `drop_1/pilots/H`."""
    found = [variables[place] for place in matching(pattern, [plain_name(variable.name) for variable in variables])]
    return [variable for variable in found if plain_name(variable.name).count(".") == pattern.count(".")] or found


def _stacked(pattern: str, matches: list[Variable]) -> Variable:
    """One axis for the matches, or one for each level of their paths where they fill a grid, as `drop_*/user_*` can."""
    if any(variable.size > 1 for variable in matches):
        for scalar in (variable for variable in matches if variable.size == 1):
            log.warning("Passed over %s, which matches %s but is a single number", scalar.name, pattern)
        matches = [variable for variable in matches if variable.size != 1]
    matches = sorted(matches, key=lambda variable: natural_order(plain_name(variable.name)))
    levels = zip(*(plain_name(variable.name).split(".") for variable in matches), strict=False)
    grid = tuple(size for level in levels if (size := len(set(level))) > 1)
    warn_of_strays(pattern, [variable.name for variable in matches])
    return stack(pattern, matches, grid if grid and math.prod(grid) == len(matches) else (len(matches),))


def _advice(candidates: list[Variable]) -> str:
    example = max(candidates, key=lambda variable: (variable.is_complex, variable.size))
    name = plain_name(example.name)
    advice = f"pass one, such as variable={name}"
    pattern = re.sub(r"\d+", "*", name)
    kin = _matches(pattern, candidates)
    if len(kin) > 1 and all(variable.shape == example.shape for variable in kin):
        advice += f", or all {len(kin)} of its kind as variable={pattern}"
    if not example.is_complex:
        advice += ", or a real and an imaginary part as variable=[first,second]"
    return advice
