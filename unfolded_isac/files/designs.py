"""Design files: the beams, their problem, their metrics and the conventions, as .npz or MATLAB v5."""

import os
from pathlib import Path
from typing import Any
from zipfile import ZipFile

import numpy as np

from unfolded_isac.atomic import atomic_write
from unfolded_isac.files.design_format import flatten, rebuild
from unfolded_isac.files.formats.numpy_files import npz_arrays
from unfolded_isac.files.formats.opening import reading
from unfolded_isac.system.design import Design

MAX_MATLAB_BYTES = 1 << 31  # for one variable of a v5 file


def save_design(design: Design, path: str | os.PathLike[str]) -> None:
    """Write a design and its problem to a file, whole or not at all.

    Args:
        design: What `solve` or `assess` returned, or some of its instances.
        path: Ends in .npz, or in .mat for MATLAB. Both hold the same variables, with the instance first.
    """
    if not isinstance(design, Design):
        raise TypeError(f"design: expected a Design, got {type(design).__name__}; call save_design(design, path)")
    path = _checked_path(path)
    if not len(design):
        raise ValueError("design: it has no instances, so there is nothing to save")
    arrays: dict[str, Any] = flatten(design)
    if path.suffix.lower() == ".mat":
        from scipy.io import savemat

        for name, array in arrays.items():
            if array.nbytes >= MAX_MATLAB_BYTES:
                raise ValueError(f"{path}: {name} exceeds the 2 GiB that a .mat variable holds; save as .npz")
        with atomic_write(path) as partial, partial.open("wb") as file:
            savemat(file, arrays, oned_as="column")
    else:
        with atomic_write(path) as partial, partial.open("wb") as file:
            np.savez(file, **arrays)


def load_design(path: str | os.PathLike[str]) -> Design:
    """Read what `save_design` wrote, in this release or an earlier one.

    Returns:
        The design with its problem, as NumPy arrays. The metrics are the stored ones, and are not computed again.
    """
    path = _checked_path(path)
    with reading(path):
        if path.suffix.lower() == ".mat":
            from unfolded_isac.files.formats.matlab import read_matlab

            arrays, _ = read_matlab(path)
        else:
            with ZipFile(path) as archive:
                arrays = npz_arrays(archive)
        return rebuild(arrays)


def _checked_path(path: str | os.PathLike[str]) -> Path:
    if Path(path).suffix.lower() not in (".npz", ".mat"):
        raise ValueError(f"{path}: the name of a design file ends in .npz or .mat")
    return Path(path).expanduser()
