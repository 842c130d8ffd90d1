"""Design files: the beams, their problem, their metrics and the conventions, as .npz or MATLAB v5."""

import os
from pathlib import Path
from typing import Any
from zipfile import ZipFile

import numpy as np
from torch import Tensor

from unfolded_isac.atomic import atomic_write
from unfolded_isac.files.formats import reading
from unfolded_isac.files.numpy_files import npz_variables
from unfolded_isac.system.design import Design
from unfolded_isac.system.problem import RULES as _ALL
from unfolded_isac.system.problem import Problem

RULES = dict(list(_ALL.items())[:11])
FORMAT = "unfolded-isac design"
VERSION = 1
CONVENTIONS = (
    "The first axis is the instance: channels [B,K,N], beams [B,N,K], artificial_noise [B,N]. "
    "The base station sends x = W s + n v, with unit-modulus s and v ~ CN(0,1). "
    "User k receives h_k x, a row times a column with no conjugate. "
    "a(theta)_i = exp(j 2 pi d i sin(theta)) for i = 0..N-1, and the power toward theta is |a(theta)^H x|^2. "
    "Powers are in mW, beams in sqrt(mW), angles in degrees from broadside and rates in bit/s/Hz; SINR is linear. "
    "Weights count relative to their sum. A negative margin is a broken limit. "
    "Where noise_covariance [B,N,N] is present, the metrics use it in place of n n^H."
)
MAX_MATLAB_BYTES = 1 << 31  # for one variable of a v5 file

_AXES = {  # of each array of a design, after B
    "beams": "NK",
    "artificial_noise": "N",
    "sinr": "K",
    "rate": "K",
    "leakage": "K",
    "secrecy_rate": "K",
    "fairness": "",
    "feasible": "",
    "score": "",
    "method": "",
    "iterations": "",
    "converged": "",
    "noise_covariance": "NN",
}
_OPTIONAL = ("iterations", "converged", "noise_covariance")
_MARGIN = "margin_"


def save_design(design: Design, path: str | os.PathLike[str]) -> None:
    """Write a design and its problem to a .npz or .mat file, whole or not at all."""
    if not isinstance(design, Design):
        raise TypeError(f"design: expected a Design, got {type(design).__name__}; call save_design(design, path)")
    path = _checked_path(path)
    arrays = _flatten(design)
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
    """Read what `save_design` wrote, as NumPy arrays. The metrics are the stored ones."""
    path = _checked_path(path)
    with reading(path):
        if path.suffix.lower() == ".mat":
            from unfolded_isac.files.matlab import read_matlab

            arrays = read_matlab(path)
        else:
            with ZipFile(path) as archive:
                arrays = {variable.name: variable.read() for variable in npz_variables(archive, kinds="iufcbU")}
        if "format" not in arrays or _text(arrays["format"]) != FORMAT:
            raise ValueError("this is not a design file; read channels with load_channels")
        try:
            if (version := arrays["format_version"].item()) != VERSION:
                raise ValueError(f"format version {version} is not {VERSION}, which this release reads; upgrade it")
            return _rebuild(arrays)
        except KeyError as error:
            raise ValueError(f"the design file lacks {error}") from error


def _checked_path(path: str | os.PathLike[str]) -> Path:
    if Path(path).suffix.lower() not in (".npz", ".mat"):
        raise ValueError(f"{path}: the name of a design file ends in .npz or .mat")
    return Path(path).expanduser()


def _flatten(design: Design) -> dict[str, Any]:
    """Every array with all of its axes and every default filled in, so that a reader needs none of our rules."""
    problem = design.problem
    batch = problem.batch()
    arrays = {
        "format": FORMAT,
        "format_version": VERSION,
        "conventions": CONVENTIONS,
        "batched": problem.batched,
        "defaults": ",".join(name for name in RULES if name not in problem.tables),
        "power_sharing": problem.power_sharing,
        "antenna_spacing": batch.antenna_spacing,
        "channels": batch.channels,
    }
    for name, rule in RULES.items():
        filled = getattr(batch, name)
        table = np.broadcast_to(problem.tables[name], filled.shape) if name in problem.tables else filled
        arrays[name] = table if rule.axis else table[:, 0]
    results = {name: getattr(design, name) for name in _AXES if getattr(design, name) is not None}
    results["method"] = np.array(np.asarray(design.method).tolist(), str)
    results |= {_MARGIN + name: margin for name, margin in design.margins.items()}
    arrays |= {name: value if problem.batched else _numpy(value)[None] for name, value in results.items()}
    return {name: _numpy(value) for name, value in arrays.items()}


def _rebuild(arrays: dict[str, np.ndarray]) -> Design:
    count, users, antennas = (*arrays["channels"].shape, 1)[:3]  # MATLAB drops a last axis of length 1
    sizes = {"K": users, "N": antennas, "J": arrays["target_angles_deg"].size // max(count, 1)}
    batched = bool(arrays["batched"].item())

    def shaped(name: str, axes: str) -> Any:
        array, shape = arrays[name], (count, *(sizes[axis] for axis in axes))
        if array.squeeze().shape != tuple(size for size in shape if size != 1) and 0 not in shape:
            raise ValueError(f"{name}: expected shape {list(shape)}, got {list(array.shape)}")
        array = np.ascontiguousarray(array.reshape(shape))
        return array if batched else array[0]

    defaults = _text(arrays["defaults"]).split(",")
    problem = Problem(
        shaped("channels", "KN"),
        power_sharing=_text(arrays["power_sharing"]),
        antenna_spacing=float(arrays["antenna_spacing"].item()),
        **{name: shaped(name, rule.axis) for name, rule in RULES.items() if name not in defaults},
    )
    arrays = arrays | {name: arrays[name].astype(bool) for name in ("feasible", "converged") if name in arrays}
    arrays["method"] = np.char.rstrip(arrays["method"])  # MATLAB pads the rows of a character matrix
    results = {name: shaped(name, axes) for name, axes in _AXES.items() if name in arrays or name not in _OPTIONAL}
    margins = {name.removeprefix(_MARGIN): shaped(name, "") for name in arrays if name.startswith(_MARGIN)}
    return Design(problem, margins=margins, **results)


def _numpy(value: Any) -> np.ndarray:
    return value.numpy(force=True) if isinstance(value, Tensor) else np.asarray(value)


def _text(array: np.ndarray) -> str:
    return "".join(map(str, array.ravel()))
