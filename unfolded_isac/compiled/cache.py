"""The compiled kernels on disk: one file for each, named after all that its machine code depends on.

Numba's own cache would miss a change in any module but the entry's, and it trusts a damaged file, whose machine code
then crashes the process.
"""

import hashlib
import pickle
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

import llvmlite
import numba
from numba.core.caching import FunctionCache, NullCache
from numba.core.compiler import CompileResult
from numba.core.serialize import dumps

from unfolded_isac.atomic import atomic_write
from unfolded_isac.compiled import linking
from unfolded_isac.compiled.lanes import WIDTH

_CHECKSUM_BYTES = hashlib.sha256().digest_size


class KernelCache(NullCache):
    """What a Numba dispatcher asks for its machine code. A file that is not as it was written counts as absent."""

    def __init__(self, function: Any, digest: str) -> None:
        """Raises RuntimeError if no folder can be written. `digest` stands for the source of `function`."""
        chosen = numba.config.CACHE_DIR  # type: ignore[attr-defined]
        usual = Path(FunctionCache(function).cache_path)
        # Numba would give each copy of the package a folder of its own. By their names the files can be shared.
        self.folder = Path(chosen) / "unfolded_isac" if chosen and usual.is_relative_to(chosen) else usual
        self.digest = digest

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        target_context.refresh()
        with suppress(Exception):
            stored = self._file(sig, target_context.codegen()).read_bytes()
            checksum, payload = stored[:_CHECKSUM_BYTES], stored[_CHECKSUM_BYTES:]
            if hashlib.sha256(payload).digest() == checksum:
                return CompileResult._rebuild(target_context, *pickle.loads(payload))
        return None

    def save_overload(self, sig: Any, cres: Any) -> None:
        if cres.library.has_dynamic_globals:  # addresses in this process
            return
        with suppress(Exception):  # a cache that cannot be written only costs the next process a compilation
            payload = dumps(cres._reduce())
            with atomic_write(self._file(sig, cres.codegen)) as partial:
                partial.write_bytes(hashlib.sha256(payload).digest() + payload)

    def _file(self, signature: Any, codegen: Any) -> Path:
        processor = codegen.magic_tuple()  # the architecture, the model and the features that the code may use
        compiler = sys.implementation.cache_tag, numba.__version__, llvmlite.__version__
        key = repr((self.digest, signature, WIDTH, processor, compiler))
        return self.folder / f"kernel-{hashlib.sha256(key.encode()).hexdigest()[:24]}.bin"


def source_digest(entry_module: str) -> str:
    """Of the modules of this package that the kernel is made from, and of the constants that they take from others."""
    digest, seen = hashlib.sha256(), set()
    waiting = [entry_module, linking.__name__]  # nothing that `linking` exports says where it was made
    while waiting:
        if (name := waiting.pop()) in seen:
            continue
        seen.add(name)
        module = sys.modules[name]
        digest.update(Path(module.__file__ or "").read_bytes())
        for attribute, value in sorted(vars(module).items()):
            if attribute.isupper() and isinstance(value, int | float | tuple | dict):
                digest.update(repr((attribute, value)).encode())
            elif isinstance(value, type) and hasattr(value, "_fields"):  # a named tuple, whose order matters
                digest.update(repr((attribute, value._fields)).encode())
            if str(home := getattr(value, "__module__", None)).startswith(f"{__package__}."):
                waiting.append(str(home))
    return digest.hexdigest()
