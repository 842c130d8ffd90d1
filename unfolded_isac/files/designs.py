"""Design files: the beams, their problem, their metrics and the conventions, as .npz or MATLAB v5."""

import json
import math
import os
import re
from pathlib import Path
from typing import Any
from zipfile import ZipFile

import numpy as np

from unfolded_isac.atomic import atomic_write
from unfolded_isac.files.formats.numpy_files import npz_variables
from unfolded_isac.files.formats.opening import reading
from unfolded_isac.system.design import Design
from unfolded_isac.system.problem import RULES, Problem
from unfolded_isac.system.statement.fields import as_array
from unfolded_isac.system.statement.power_limit import BOUNDS, PowerLimit

FORMAT = "unfolded-isac design"
VERSION = 2
CONVENTIONS = (
    "The first axis is the instance: channels [B,K,N], beams [B,N,K], artificial_noise [B,N]. "
    "The base station sends x = W s + n v, with unit-modulus s and v ~ CN(0,1). "
    "User k receives h_k x, a row times a column with no conjugate. "
    "Element i stands at p_i in antenna_positions, in wavelengths: x is broadside, y horizontal and z up. "
    "The power toward azimuth theta and elevation phi is |r x|^2, with r_i = exp(+j 2 pi p_i . u) and "
    "u = (cos(phi) cos(theta), cos(phi) sin(theta), sin(phi)). "
    "Positions and rows that all instances share have a first axis of length 1. A limit that is off has no variable. "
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
_MATRICES = {"antenna_positions": "N3", "eavesdropper_channels": "EN"}
_FIELDS_OF_VERSION_1 = (
    "target_angles_deg", "noise_power_mw", "target_noise_power_mw", "target_gain", "total_power_mw", "user_power_mw",
    "max_leakage_bits", "min_sensing_power_mw", "half_beamwidth_deg", "min_fairness", "weights",
)  # fmt: skip
_MARGIN = "margin_"
_MATLAB_NAME = re.compile(r"\w{1,63}", re.ASCII)


def save_design(design: Design, path: str | os.PathLike[str]) -> None:
    """Write a design and its problem to a .npz or .mat file, whole or not at all."""
    if not isinstance(design, Design):
        raise TypeError(f"design: expected a Design, got {type(design).__name__}; call save_design(design, path)")
    path = _checked_path(path)
    if not len(design):
        raise ValueError("design: it has no instances, so there is nothing to save")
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
            from unfolded_isac.files.formats.matlab import read_matlab

            arrays = read_matlab(path)
        else:
            with ZipFile(path) as archive:
                arrays = {variable.name: variable.read() for variable in npz_variables(archive, kinds="iufcbU")}
        if "format" not in arrays or _text(arrays["format"]) != FORMAT:
            raise ValueError("this is not a design file; read channels with load_channels")
        try:
            if (version := arrays["format_version"].item()) not in (1, VERSION):
                raise ValueError(
                    f"format version {version} is not 1 or {VERSION}, which this release reads; upgrade it"
                )
            return _rebuild(_Stored(_as_version_2(arrays) if version == 1 else arrays))
        except KeyError as error:
            raise ValueError(f"the design file lacks {error}") from error


def _checked_path(path: str | os.PathLike[str]) -> Path:
    if Path(path).suffix.lower() not in (".npz", ".mat"):
        raise ValueError(f"{path}: the name of a design file ends in .npz or .mat")
    return Path(path).expanduser()


def _flatten(design: Design) -> dict[str, Any]:
    """Every array with all of its axes and every default filled in, so that a reader needs none of our rules."""
    results = {name: getattr(design, name) for name in _AXES if getattr(design, name) is not None}
    results["method"] = np.array(np.asarray(design.method).tolist(), str)
    results |= dict(zip(_margin_variables(list(design.margins)), design.margins.values(), strict=True))
    arrays = {
        "format": FORMAT,
        "format_version": VERSION,
        "conventions": CONVENTIONS,
        **_problem_arrays(design.problem),
        "margins": json.dumps(list(design.margins)),
        **{name: value if design.problem.batched else as_array(value)[None] for name, value in results.items()},
    }
    return {name: as_array(value) for name, value in arrays.items()}


def _problem_arrays(problem: Problem) -> dict[str, Any]:
    count, users, antennas, targets = problem.shape
    given = problem.tables | problem.matrices
    arrays = {
        "batched": problem.batched,
        "fields": ",".join(given),
        "defaults": ",".join(name for name in (*RULES, *_MATRICES) if name not in given),
        "power_sharing": problem.power_sharing,
        "antenna_spacing": float(problem.antenna_spacing),
        "channels": as_array(problem.channels).reshape(count, users, antennas),
        "antenna_positions": problem.positions,
        **problem.matrices,
        "limits": json.dumps([limit.name for limit in problem.limits]),
    }
    for name, rule in RULES.items():
        if (table := problem.table(name)) is not None:
            width = {"K": users, "J": targets or table.shape[1], "N": antennas, "": 1}[rule.axis]
            table = np.broadcast_to(table / users if name == "weights" and name not in given else table, (count, width))
            arrays[name] = table if rule.axis else table[:, 0]
    for place, limit in enumerate(problem.limits, 1):
        shape = (count, limit.arrays["rows"].shape[1])
        for key, array in limit.arrays.items():
            arrays[f"limit{place}_{key}"] = array if key == "rows" else np.broadcast_to(array, shape)
    return arrays


def _margin_variables(names: list[str]) -> list[str]:
    """`margin_` and the name where MATLAB can take that for a variable, and else `margin` and its place from 1."""
    plain = [_MARGIN + name for name in names]
    return [name if _MATLAB_NAME.fullmatch(name) else f"margin{place}" for place, name in enumerate(plain, 1)]


def _as_version_2(arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Version 1 had eleven fields, no limits of the caller's own, and only plain names for margins."""
    given = [name for name in _FIELDS_OF_VERSION_1 if name not in _text(arrays["defaults"]).split(",")]
    margins = [name.removeprefix(_MARGIN) for name in arrays if name.startswith(_MARGIN)]
    texts = {"fields": ",".join(given), "limits": "[]", "margins": json.dumps(margins)}
    return arrays | {name: np.array(text) for name, text in texts.items()}


class _Stored:
    """A file's arrays in their shapes. MATLAB drops a last axis of length 1, and gives a vector a second axis."""

    def __init__(self, arrays: dict[str, np.ndarray]) -> None:
        self.arrays, self.batched = arrays, bool(arrays["batched"].item())
        self.count, users, antennas = (*arrays["channels"].shape, 1)[:3]
        self.sizes = {"K": users, "N": antennas, "3": 3}

    def shaped(self, name: str, axes: str, shared: bool = False) -> Any:
        """An axis of no known length takes what is left. A `shared` array may have one instance for all."""
        array = self.arrays[name]
        count = 1 if shared and len(array) == 1 else self.count
        left = array.size // max(count * math.prod(self.sizes.get(axis, 1) for axis in axes), 1)
        shape = (count, *(self.sizes.get(axis, left) for axis in axes))
        if array.squeeze().shape != tuple(size for size in shape if size != 1) and (array.size or 0 not in shape):
            raise ValueError(f"{name}: expected shape {list(shape)}, got {list(array.shape)}")
        array = np.ascontiguousarray(array.reshape(shape))
        return array if self.batched and count == self.count else array[0]

    def names(self, name: str) -> list[str]:
        return json.loads(_text(self.arrays[name]))


def _rebuild(stored: _Stored) -> Design:
    arrays = stored.arrays
    arrays |= {name: arrays[name].astype(bool) for name in ("feasible", "converged") if name in arrays}
    arrays["method"] = np.char.rstrip(arrays["method"])  # MATLAB pads the rows of a character matrix
    results = {
        name: stored.shaped(name, axes) for name, axes in _AXES.items() if name in arrays or name not in _OPTIONAL
    }
    names = stored.names("margins")
    margins = {name: stored.shaped(held, "") for name, held in zip(names, _margin_variables(names), strict=True)}
    return Design(_rebuild_problem(stored), margins=margins, **results)


def _rebuild_problem(stored: _Stored) -> Problem:
    arrays = stored.arrays
    values: dict[str, Any] = {name: None for name in _text(arrays["defaults"]).split(",") if name in RULES}
    for name in _text(arrays["fields"]).split(","):
        if name not in (*RULES, *_MATRICES):
            raise ValueError(f"the design's problem has {name}, which this release does not know; upgrade it")
        values[name] = stored.shaped(name, RULES[name].axis if name in RULES else _MATRICES[name], name in _MATRICES)
    limits = []
    for place, name in enumerate(stored.names("limits"), 1):
        bounds = {key: stored.shaped(held, "R") for key in BOUNDS if (held := f"limit{place}_{key}") in arrays}
        limits.append(PowerLimit(name, stored.shaped(f"limit{place}_rows", "RN", shared=True), **bounds))
    return Problem(
        stored.shaped("channels", "KN"),
        power_sharing=_text(arrays["power_sharing"]),
        antenna_spacing=float(arrays["antenna_spacing"].item()),
        limits=limits,
        **values,
    )


def _text(array: np.ndarray) -> str:
    return "".join(map(str, array.ravel()))
