"""What the names of columns, variables and files say: their order, their kin, and which two make a complex number."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from decimal import Decimal
from fnmatch import fnmatchcase
from typing import NamedTuple

from unfolded_isac.files.contents.notices import warn

AXIS_WORDS = {
    "user": r"users?|usr|ue",
    "antenna": r"antennas?|ant|element",
    "subcarrier": r"subcarriers?|subc|sc|tone",
    "sample": r"samples?|drop|snapshot|realization|realisation|trial",
}
_NUMBERING = r"id|index|idx|no|nr|num|number"
_LABEL = re.compile(rf"({'|'.join(AXIS_WORDS.values())}|rx|tx|receiver|position|row|unnamed|k|n)?({_NUMBERING})?")
_SPELLINGS = (  # the kind of pair, and the words for its two parts. Single letters come last: they can be chance
    ("real_imag", ("real", "re"), ("imaginary", "imaginär", "imag", "img", "im")),
    ("real_imag", ("inphase", "in-phase", "in_phase"), ("quadrature", "quad")),
    ("real_imag", ("实部", "実部", "實部"), ("虚部", "虛部")),
    ("mag", ("magnitude", "amplitude", "modulus", "mag", "abs", "amp", "mod"), ("phase", "angle", "arg", "ang", "phi")),
    ("real_imag", ("r",), ("i",)),
    ("real_imag", ("i",), ("q",)),
)
_UNIT = re.compile(r"(?i)(?:(?<![a-z])|(?-i:(?=[A-Z])))(deg|rad|db)(?:rees?|ians?|m)?(?![a-z])|°")


class Pair(NamedTuple):
    """Two names, by their places in a list, that are the parts of one complex quantity."""

    first: int
    second: int
    kind: str  # real_imag, mag_rad, mag_deg, mag_db, or mag where the phase's unit is not named
    name: str  # what the two names share
    spelled_out: bool  # by more than a letter


def natural_order(name: str, decimals: bool = False) -> tuple[list[str | Decimal], str]:
    """A sort key that puts drop_10 after drop_9 and snr_0 after snr_-5; with `decimals`, t_0.2 after t_0.15 too."""
    words = re.split(r"((?:(?<=[_=])-)?\d+" + r"(?:\.\d+)?" * decimals + ")", name.lower())
    return [Decimal(word) if place % 2 else word for place, word in enumerate(words)], name


def numbers_in(name: str) -> tuple[int, ...]:
    return tuple(map(int, re.findall(r"\d+", name)))


def stem(name: str) -> str:
    """The letters that numbered names share: h for h1 and H_2."""
    return re.sub(r"[\W\d_]+", "", name.lower())


def is_label(name: str) -> bool:
    """Whether a column of this name numbers the rows, as `user`, `UE id`, `#` and pandas' `Unnamed: 0` do."""
    return _LABEL.fullmatch(stem(name)) is not None and (not numbers_in(name) or stem(name) == "unnamed")


def is_pattern(name: str) -> bool:
    return any(sign in name for sign in "*?[")


def matching(pattern: str, names: Sequence[str]) -> list[int]:
    """The places of the names that match in the pattern's own letter case, or if none does, in any."""
    exact = [place for place, name in enumerate(names) if fnmatchcase(name, pattern)]
    return exact or [place for place, name in enumerate(names) if fnmatchcase(name.lower(), pattern.lower())]


def warn_of_strays(label: str, names: Sequence[str]) -> None:
    """Where names that were picked together are one numbered series but for a few, or skip a few of its numbers."""
    numbered = [name for name in names if numbers_in(name)]
    if len(names) > len(numbered) > len(names) / 2:
        stray = next(name for name in names if not numbers_in(name))
        warn("%s takes %s as well, which is not numbered like %s", label, stray, numbered[0])
    numbers = {numbers_in(name) for name in numbered}
    if {len(own) for own in numbers} == {1} and len(numbers) <= max(numbers)[0] - min(numbers)[0] < 2 * len(numbers):
        warn("The %d matches of %s run from %s to %s with gaps", len(names), label, numbered[0], numbered[-1])


def find_pairs(names: Sequence[str]) -> list[Pair]:
    """The names that differ only in the word for their part, as `H_re` and `h_IM` do. Equal names pair in turn."""
    pairs: list[Pair] = []
    free = dict(enumerate(_UNIT.sub("", name) for name in names))
    for kind, first_words, second_words in _SPELLINGS:
        seconds = defaultdict(list)
        for place, name in reversed(free.items()):
            for key, _ in _without(name, second_words):
                seconds[key].append(place)
        for place, name in list(free.items()):
            for key, shared in _without(name, first_words):
                while place in free and seconds[key]:
                    if (other := seconds[key].pop()) in free and other != place:
                        unit = _unit(names[place], names[other]) if kind == "mag" else ""
                        pairs.append(Pair(place, other, kind + unit, shared, len(first_words) > 1))
                        del free[place], free[other]
    return sorted(pairs)


def polar_marks(names: Sequence[str]) -> set[str]:
    """Those of deg, rad, db and phase that just half of the names have, as one part of each pair would."""
    marks = Counter(mark for name in names for mark in _marks(name))
    return {mark for mark, count in marks.items() if 2 * count == len(names)}


def _marks(name: str) -> set[str]:
    units = {(match[1] or "deg").lower() for match in _UNIT.finditer(name)}
    return units | {"phase"} if re.search(r"(?i)(?<!in.)(?<!in)phase|angle", name) else units


def _without(name: str, words: Sequence[str]) -> Iterator[tuple[tuple[str, ...], str]]:
    """For each of the words in the name: a key for the rest, blind to case and punctuation, and the rest itself."""
    for word in words:
        for match in re.finditer(word, name, re.IGNORECASE):
            before, after = name[: match.start()], name[match.end() :]
            key = re.findall(r"[1-9]\d*|0(?!\d)|[^\W\d_]+|\0", f"{before}\0{after}".lower())
            yield tuple(key), (before + after.lstrip("_") if after else before).strip("_-. ")


def _unit(magnitude: str, phase: str) -> str:
    if any((match[1] or "").lower() == "db" for match in _UNIT.finditer(magnitude)):
        return "_db"
    match = _UNIT.search(phase)
    return f"_{(match[1] or 'deg').lower()}" if match else ""
