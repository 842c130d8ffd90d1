"""Writes that either happen whole or leave the old file in place."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

_KEPT_OF_THE_NAME = 40  # characters, so that the hidden name stays within the 255 bytes that file systems allow


@contextmanager
def atomic_write(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a hidden file beside `path`, with the same suffix, and move it over `path` once it is on disk.

    Each call has a hidden file of its own. Where threads, processes or machines write one path at once, the file of
    the last to finish stands, whole.
    """
    path = Path(path)
    partial = path.with_name(f".{path.stem[:_KEPT_OF_THE_NAME]}.{secrets.token_hex(8)}.partial{path.suffix}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield partial
        with partial.open("r+b") as written:
            os.fsync(written.fileno())
        partial.replace(path)
    except OSError as error:
        raise OSError(f"could not write {path}: {error.strerror or error}; any earlier file is unchanged") from error
    finally:
        if partial.exists():
            partial.unlink()
