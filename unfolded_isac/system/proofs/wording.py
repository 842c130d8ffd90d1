"""A cause, and the small pieces of English that causes are written with."""

from collections.abc import Iterable
from dataclasses import dataclass

from unfolded_isac.system.problem import Problem
from unfolded_isac.system.proofs.unserved import Listener, Shadow


@dataclass(frozen=True)
class Cause:
    """Something in the problem that rules every design out (`proved`), is likely to, or costs a user its rate."""

    name: str  # one of those that the manual lists, or the name of a limit's margin
    proved: bool
    finding: str
    remedy: str

    def __str__(self) -> str:
        return f"{'Proved' if self.proved else 'Likely'} cause: {self.finding}.\n  To change: {self.remedy}."


def listed(items: Iterable[str], joint: str = "and") -> str:
    """As in "a, b and c". Alternatives are often long, so they get a comma before "or"."""
    *first, last = list(items) or [""]
    if not first:
        return last
    return f"{', '.join(first)}{',' if joint == 'or' else ''} {joint} {last}"


def numbered(noun: str, indices: list[int]) -> str:
    """As in "user 1" or "users 0 and 2"."""
    return f"{noun}{'s' if len(indices) > 1 else ''} {listed(map(str, sorted(indices)))}"


def counted(count: int, noun: str) -> str:
    """As in "1 noise beam" or "2 noise beams"."""
    return f"{count} {noun}{'' if count == 1 else 's'}"


def called(problem: Problem, listener: Listener) -> str:
    if problem.colluding:
        return "the colluding group"
    return f"eavesdropper {listener.number}" if listener.target is None else f"target {listener.target}"


def placed(problem: Problem, shadow: Shadow) -> str:
    """Where a listener stands, relative to the user that it hears."""
    listener = called(problem, shadow.listener)
    if shadow.listener.target is not None:
        return f"{listener} can stand in the very direction of user {shadow.user}"
    if shadow.listener.antennas > 1:
        return f"{listener} can combine its antennas into the channel of user {shadow.user}"
    return f"{listener} is on the channel of user {shadow.user}"
