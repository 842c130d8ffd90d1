"""Opens a file with the reader that its first bytes call for."""

from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from zipfile import ZipFile

from unfolded_isac.files.numpy_files import npy_variables, npz_variables
from unfolded_isac.files.table import Table, read_table
from unfolded_isac.files.variables import Workspace

Contents = Workspace | Table

_HDF5 = b"\x89HDF\r\n\x1a\n"


@contextmanager
def reading(path: Path) -> Iterator[None]:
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
        raise ValueError(f"{path}: the file is damaged or cut short ({type(error).__name__}: {cause})") from error


@contextmanager
def open_contents(path: Path, wanted: Collection[str] = ()) -> Iterator[Contents]:
    """What the file holds. `wanted` names the variables that will be read, so that others need not be."""
    with reading(path):
        with path.open("rb") as file:
            head = file.read(520)
        if not head:
            raise ValueError("the file is empty")
        if head.startswith(b"\x93NUMPY"):
            yield Workspace(npy_variables(path))
        elif head.startswith(b"PK\x03\x04"):
            with ZipFile(path) as archive:
                yield Workspace(npz_variables(archive))
        elif _HDF5 in (head[:8], head[512:]):
            import h5py

            from unfolded_isac.files.hdf5 import hdf5_variables

            with h5py.File(path, "r") as hdf5:
                yield Workspace(hdf5_variables(hdf5, matlab=head.startswith(b"MATLAB")))
        elif head.startswith(b"# Created by Octave"):
            raise ValueError("this is Octave's text format; save it again with save -v7")
        elif head.startswith(b"version https://git-lfs"):
            raise ValueError("this is a Git LFS pointer, not the data; run git lfs pull")
        elif head.startswith(b"\x80"):
            raise ValueError("this is a pickle, which could run code and is never loaded; save it with np.save")
        elif b"\0" in head and (head.startswith(b"MATLAB") or path.suffix.lower() == ".mat"):
            from unfolded_isac.files.matlab import matlab_variables

            yield Workspace(matlab_variables(path, wanted))
        else:
            yield read_table(path)
