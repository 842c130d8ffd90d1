"""Opens a file with the reader that its first bytes call for."""

import bz2
import gzip
import lzma
import re
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from zipfile import ZipFile

from unfolded_isac.files.contents.capacity import check_bytes
from unfolded_isac.files.contents.notices import about, gathered
from unfolded_isac.files.contents.variables import Contents
from unfolded_isac.files.contents.workspace import Workspace
from unfolded_isac.files.formats.nested import nested_variables, parse_json
from unfolded_isac.files.formats.numpy_files import npy_variables, npz_variables
from unfolded_isac.files.formats.pasted import bracketed, is_display, matlab_display, matrix_name
from unfolded_isac.files.formats.torch_files import LEGACY_MAGIC, load_tensors
from unfolded_isac.files.tables.grid import read_grid
from unfolded_isac.files.tables.table import Table
from unfolded_isac.files.tables.text import decode, split_rows

_HDF5 = b"\x89HDF\r\n\x1a\n"
_NOT_READ = {
    b"# Created by Octave": "this is Octave's text format; save it again with save -v7",
    b"version https://git-lfs": "this is a Git LFS pointer, not the data; run git lfs pull",
    b"\x80": "this is a pickle, which could run code and is never loaded; save it with np.save",
    b"\xd0\xcf\x11\xe0": "this is an .xls or a workbook with a password; save it as a plain .xlsx",
}
_PACKED: dict[bytes, Callable[[Path], Any]] = {  # patterns of the first bytes of compressed text that is read
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9](1AY&SY|\x17rE8P)": bz2.open,  # the digit is the level
    rb"\xfd7zXZ|\x5d\x00\x00": lzma.open,  # .xz, and the older .lzma
}
_PACKED_OTHERWISE = {
    rb"7z\xbc\xaf": "7-Zip",
    rb"Rar!": "RAR",
    rb"\x28\xb5\x2f\xfd": "Zstandard",
    rb"\x04\x22\x4d\x18": "LZ4",
    rb"LZIP\x01": "lzip",
    rb"\x1f\x9d": "compress",
    rb"x[\x01\x5e\x9c\xda].*[\x00-\x08\x0e-\x1f]": "zlib",  # the control byte tells it from text such as x^2
    rb".{257}ustar": "tar",
}
_HEAD = 520  # bytes that tell the formats apart
_BLOCK = 1 << 20  # bytes unpacked at a time


@contextmanager
def reading(path: Path | str) -> Iterator[None]:
    """Turn whatever goes wrong with a file into one line that names it."""
    try:
        yield
    except Exception as error:  # SciPy, h5py and zipfile raise a dozen types on a damaged file
        cause = " ".join(str(error).split())
        if isinstance(error, OSError) and error.errno:
            raise type(error)(f"{path}: {error.strerror}") from error
        if isinstance(error, ValueError | TypeError):
            raise ValueError(f"{path}: {cause}") from error
        if isinstance(error, MemoryError):
            raise ValueError(f"{path}: too large for this machine's memory ({cause})") from error
        if isinstance(error, ImportError):
            raise
        raise ValueError(f"{path}: the file is damaged or cut short ({type(error).__name__}: {cause})") from error


@contextmanager
def open_contents(path: Path, wanted: Collection[str] = (), label: str = "") -> Iterator[Contents]:
    """What the file holds. `wanted` names the variables that will be read, so that others need not be.

    An error in reading it names the file. A `label` takes the place of its path, and begins its warnings too.
    """
    with reading(label or path), gathered(), about(label), _contents(path, wanted) as contents:
        yield contents


@contextmanager
def _contents(path: Path, wanted: Collection[str]) -> Iterator[Contents]:
    with path.open("rb") as file:
        head = file.read(_HEAD)
    name = re.sub(r"[(){}]", "", path.stem)  # for an array that has none. Brackets would be taken for subscripts
    if not head:
        raise ValueError("the file is empty")
    if head.startswith(b"\x93NUMPY"):
        yield Workspace(npy_variables(path, name))
    elif head.startswith(b"PK\x03\x04"):
        with ZipFile(path) as archive:
            yield _archive_contents(path, name, archive)
    elif _is_hdf5(path):
        import h5py

        from unfolded_isac.files.formats.hdf5 import hdf5_variables

        with h5py.File(path, "r") as hdf5:
            yield Workspace(hdf5_variables(hdf5, matlab=head.startswith(b"MATLAB")))
    elif LEGACY_MAGIC in head[:32]:
        yield Workspace(nested_variables(name, load_tensors(path)))
    elif cause := next((cause for start, cause in _NOT_READ.items() if head.startswith(start)), ""):
        raise ValueError(cause)
    elif packer := next((name for start, name in _PACKED_OTHERWISE.items() if re.match(start, head, re.DOTALL)), ""):
        raise ValueError(f"this is a compressed archive ({packer}); unpack it first")
    elif b"\0" in head and (head.startswith(b"MATLAB") or path.suffix.lower() == ".mat"):
        from unfolded_isac.files.formats.matlab import matlab_variables

        yield Workspace(matlab_variables(path, wanted))
    else:
        yield _text_contents(path, name, _text(path, head))


def _is_hdf5(path: Path) -> bool:
    """The signature stands first, or after a block of the writer's own with 512, 1,024, 2,048, … bytes."""
    size, place = path.stat().st_size, 0
    with path.open("rb") as file:
        while place < size:
            file.seek(place)
            if file.read(len(_HDF5)) == _HDF5:
                return True
            place = 2 * place or 512
    return False


def _archive_contents(path: Path, name: str, archive: ZipFile) -> Contents:
    members = archive.namelist()
    if "xl/workbook.xml" in members:
        from unfolded_isac.files.formats.workbook import read_workbook

        return read_workbook(path, archive)
    if any(member.endswith("/data.pkl") for member in members):
        return Workspace(nested_variables(name, load_tensors(path, archive)))
    return Workspace(npz_variables(archive))


def _text(path: Path, head: bytes) -> str:
    """Text may be compressed, as `np.savetxt` and pandas do by the suffix. It is measured before it is kept."""
    unpack = next((unpack for start, unpack in _PACKED.items() if re.match(start, head)), None)
    if not unpack:
        check_bytes(path.stat().st_size, "for text")
        return decode(path.read_bytes())
    with unpack(path) as file:
        while file.read(_BLOCK):
            check_bytes(file.tell(), "unpacked")
        file.seek(0)
        try:
            return decode(file.read())
        except ValueError:
            raise ValueError("this is a compressed archive, and not of plain text; unpack it first") from None


def _text_contents(path: Path, name: str, text: str) -> Contents:
    if (document := parse_json(text, required=path.suffix.lower() in (".json", ".jsonl"))) is not None:
        return Workspace(nested_variables(name, document))
    if matrices := bracketed(text):
        return Workspace(matrices)
    if is_display(text):
        return Workspace(matlab_display(text))
    return Table(read_grid(split_rows(text)), matrix_name(text) or "the table")
