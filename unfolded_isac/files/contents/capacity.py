"""How much a file may hold. Each limit is checked on what the file declares, before that much is unpacked."""

import math
from collections.abc import Sequence

MAX_ENTRIES = 1 << 30  # numbers in one array: 16 GiB in complex128
MAX_OBJECTS = 1_000_000  # arrays, groups and cell elements in one file, or files in a folder
MAX_WORD_BYTES = 1024  # of a text that may be a setting. Longer ones are passed over
MAX_TEXT_BYTES = 1 << 30  # of a text file, and of an archive that can only be unpacked whole


def check_entries(name: str, shape: Sequence[int]) -> None:
    if math.prod(shape) > MAX_ENTRIES:
        raise ValueError(f"{name} of shape {list(shape)} exceeds the limit of {MAX_ENTRIES:,} numbers; split the file")


def check_objects(number: int) -> None:
    if number > MAX_OBJECTS:
        raise ValueError(f"the file exceeds the limit of {MAX_OBJECTS:,} arrays and cells; save the channels alone")


def check_bytes(size: int, state: str) -> None:
    if size > MAX_TEXT_BYTES:
        raise ValueError(f"the file exceeds the limit of {MAX_TEXT_BYTES:,} bytes {state}; save it as .npy or .mat")
