"""Warnings about what was passed over in a file. A folder of a thousand like files gets each of them once."""

import logging
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

log = logging.getLogger(__name__)

_SPELLED_OUT = 3  # different warnings of one kind that are each given. Of more, the first stands for all

# By template and then by text, the files or sheets that a warning is about. "" stands for the file that was opened.
_Held = dict[str, dict[str, dict[str, None]]]
_held: ContextVar[_Held | None] = ContextVar("held", default=None)
_member: ContextVar[str] = ContextVar("member", default="")


def warn(template: str, *values: Any) -> None:
    """Log a warning, or inside `gathered` keep it until the reading ends. Warnings of one kind share a template."""
    if (held := _held.get()) is None:
        log.warning(template, *values)
    else:
        held[template][template % values][_member.get()] = None


@contextmanager
def about(member: str) -> Iterator[None]:
    """Name the file of a folder, or the sheet, that the warnings inside are about. The outermost name holds."""
    token = _member.set(_member.get() or member)
    try:
        yield
    finally:
        _member.reset(token)


@contextmanager
def gathered() -> Iterator[None]:
    """Hold the warnings back, and log them at the end without their repeats."""
    if _held.get() is not None:
        yield
        return
    held: _Held = defaultdict(lambda: defaultdict(dict))
    token = _held.set(held)
    try:
        yield
    finally:
        _held.reset(token)
        for of_one_kind in held.values():
            lines = [_line(text, list(members)) for text, members in of_one_kind.items()]
            members = {member for own in of_one_kind.values() for member in own}
            if len(lines) > _SPELLED_OUT or (len(lines) > 1 and len(members) > _SPELLED_OUT):
                lines = [f"{lines[0]} (and {len(lines) - 1} more like it)"]
            for line in lines:
                log.warning("%s", line)


def _line(text: str, members: list[str]) -> str:
    if not members[0]:
        return text
    others = f" and {len(members) - 1} more" if len(members) > 1 else ""
    return f"{members[0]}{others}: {text}"
