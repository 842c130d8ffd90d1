"""Numba's cache on disk, with a checksum. Damaged machine code would otherwise crash the process that loads it."""

import hashlib
from contextlib import suppress
from pathlib import Path
from typing import Any

from numba.core.caching import FunctionCache

from unfolded_isac.atomic import atomic_write


class CheckedCache(FunctionCache):
    """Files that are not as they were written count as absent, so the kernel is compiled and written again."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        with suppress(Exception):
            if self._checksum_file().read_bytes() == self._checksum():
                return super().load_overload(sig, target_context)
        return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(Exception):  # a cache that cannot be written only costs the next process a compilation
            if not self._checksum_file().is_file() or self._checksum_file().read_bytes() != self._checksum():
                self.flush()
            super().save_overload(sig, data)
            with atomic_write(self._checksum_file()) as partial:
                partial.write_bytes(self._checksum())

    def _checksum_file(self) -> Path:
        return Path(self.cache_path) / f"{self._impl.filename_base}.sha256"

    def _checksum(self) -> bytes:
        prefix = f"{self._impl.filename_base}."
        files = sorted(path for path in Path(self.cache_path).iterdir() if path.name.startswith(prefix))
        return hashlib.sha256(b"".join(path.read_bytes() for path in files if path.suffix in (".nbi", ".nbc"))).digest()
