"""The choice among the named arrays of a file."""

import math
import re
from collections import defaultdict
from collections.abc import Iterable, Sequence

import numpy as np

from unfolded_isac.files.contents.naming import (
    find_pairs,
    is_pattern,
    matching,
    natural_order,
    numbers_in,
    warn_of_strays,
)
from unfolded_isac.files.contents.notices import warn
from unfolded_isac.files.contents.part import Part
from unfolded_isac.files.contents.variables import Item, Setting, Variable, join, join_given, single_number, stack

_LISTED = 20  # variables named in an error
_SUBSCRIPTS = re.compile(r"[{(](\d+(?:,\d+)*)[})]")


class Workspace:
    """Named arrays. A cell or struct array whose elements share a shape is also one array, without subscripts.

    So are two real arrays whose names make them parts: `H_re` and `H_im` are also `H`.
    """

    def __init__(self, items: Iterable[Item]) -> None:
        families = defaultdict(list)
        self._settings: dict[str, Setting] = {}
        for item in items:
            if isinstance(item, Setting):
                self._settings[plain_name(item.name)] = item
            else:
                families[_SUBSCRIPTS.sub("", item.name)].append(item)
        self._stored = [whole for name, members in families.items() for whole in _gathered(name, members)]
        self._listed = _with_parts_joined(self._stored)
        members = [member for family in families.values() for member in family]
        self._named = {plain_name(variable.name): variable for variable in self._listed + members + self._stored}
        self._by_path = [member._replace(name=member.path) for member in members if member.path]
        self._named = {plain_name(variable.name): variable for variable in self._by_path} | self._named

    def named(self, name: str) -> Variable:
        """An array by its name, or all that match a pattern, stacked in natural order."""
        if plain_name(name) in self._named:
            return self._named[plain_name(name)]
        for variables in (self._stored, self._listed, self._by_path) if is_pattern(name) else ():
            if matches := _matches(plain_name(name), variables):
                return _stacked(name, _with_parts_joined(matches))
        if groups := self._groups_with(name):
            raise ValueError(f"variable: {self._where_it_is(name, groups)}")
        raise ValueError(f"variable: there is no numeric array {name!r}; {self}")

    def setting(self, name: str) -> str | bool | float:
        if (setting := self._settings.get(plain_name(name))) is not None:
            return setting.load()
        return single_number(self.named(name))

    def complex_array(self, names: Sequence[str]) -> Variable:
        return join_given([self.named(self._in_full(name)) for name in names] or [self.only_candidate()])

    def _in_full(self, name: str) -> str:
        """`data.train.H` for `H`, if nothing has that name itself and only one group holds it."""
        if matching(plain_name(name), list(self._named)):
            return name
        groups = self._groups_with(name)
        return f"{groups[0]}.{plain_name(name)}" if len(groups) == 1 else name

    def _groups_with(self, name: str) -> list[str]:
        """The groups, structs or dicts that hold an array of this name."""
        plain, paths = plain_name(name), {plain_name(variable.name) for variable in self._by_path}
        known = [each for each in self._named if each not in paths]
        found = [known[place] for place in matching(f"*.{plain}", known)]
        groups = {each.rsplit(".", plain.count(".") + 1)[0] for each in found}
        lists = {group: re.sub(r"(\.\d+)+$", "", group) for group in groups}  # whose elements may make one array
        return sorted({lists[group] if lists[group] in groups else group for group in groups}, key=natural_order)

    def _where_it_is(self, name: str, groups: list[str]) -> str:
        """Advice for a name that only arrays inside groups have."""
        plain = plain_name(name)
        first = f"variable={groups[0]}.{plain}"
        if len(groups) == 1:
            return f"{name!r} is inside {groups[0]}; pass {first}"
        pattern = f"{_common_pattern(groups)}.{plain}"
        matches = _matches(pattern, self._stored) or _matches(pattern, self._listed)
        stacks = len(matches) >= len(groups) and len({variable.shape for variable in matches}) == 1
        together = f", or all as variable={pattern}" if stacks else ""
        shown = ", ".join(groups[:_LISTED]) + ", …" * (len(groups) > _LISTED)
        return f"{len(groups)} groups hold {name!r} ({shown}); pass one, such as {first}{together}"

    def only_candidate(self) -> Variable:
        """The one array that can be the channels. Beside a complex array, smaller real ones are taken for settings."""
        arrays = [variable for variable in self._listed if variable.size > 1 and not variable.is_logical]
        largest = max((variable.size for variable in arrays if variable.is_complex), default=0)
        candidates = [each for each in arrays if (each.is_complex and not each.pair) or each.size >= largest]
        if not candidates:
            raise ValueError(f"there are no channels; {self}")
        if len(candidates) > 1 and len(others := [each for each in candidates if not _is_mask(each)]) == 1:
            masks = ", ".join(each.name for each in candidates if each is not others[0])
            warn("Taking %s for the channels, and not %s, with nothing but 0 and 1", others[0].name, masks)
            return others[0]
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


def _common_pattern(groups: list[str]) -> str:
    """`runs.run_*` for `runs.run_1` and `runs.run_2`."""
    levels = [group.split(".") for group in groups]
    if len({*map(len, levels)}) > 1:
        return "*"

    def common(names: tuple[str, ...]) -> str:
        without_numbers = {re.sub(r"\d+", "*", name) for name in names}
        if len(set(names)) == 1:
            return names[0]
        return without_numbers.pop() if len(without_numbers) == 1 else "*"

    return ".".join(map(common, zip(*levels, strict=True)))


def _is_mask(variable: Variable) -> bool:
    """Whether a real array holds nothing but 0 and 1. A corner is read first, which settles it for most others."""
    if variable.is_complex:
        return False
    corner = Part(tuple(np.arange(min(size, 2)) for size in variable.shape))
    try:
        return all(np.isin(variable.read(part), (0, 1)).all() for part in (corner, None))
    except ValueError:
        return False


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
    found = [variable for variable in found if not variable.is_logical] or found
    return [variable for variable in found if plain_name(variable.name).count(".") == pattern.count(".")] or found


def _stacked(pattern: str, matches: list[Variable]) -> Variable:
    """One axis for the matches, or one for each level of their paths where they fill a grid, as `drop_*/user_*` can."""
    if any(variable.size > 1 for variable in matches):
        for scalar in (variable for variable in matches if variable.size == 1):
            warn("Passed over %s, which matches %s but is a single number", scalar.name, pattern)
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
