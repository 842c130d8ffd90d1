"""The variables of a design file, and how those of each earlier version become today's."""

import json
import math
import re
from typing import Any

import numpy as np

from unfolded_isac.system.design import Design
from unfolded_isac.system.problem import RULES, Problem
from unfolded_isac.system.statement.accuracy_limit import AccuracyLimit
from unfolded_isac.system.statement.fields import as_array, as_complex
from unfolded_isac.system.statement.power_limit import BOUNDS, PowerLimit

FORMAT = "unfolded-isac design"
VERSION = 3
CONVENTIONS = (
    "The first axis is the instance: channels [B,K,N], beams [B,N,K], artificial_noise [B,N]. "
    "Where user_antennas is R > 0, channels are [B,K,R,N] and combiners [B,K,R]. "
    "Where noise_columns is D > 0, artificial_noise is [B,N,D]. "
    "Where eavesdropper_antennas is R > 0, eavesdropper_channels are [B,E,R,N], and not [B,E,N]. "
    "The base station sends x = W s + V z, with unit-modulus s, and z ~ CN(0,I) on the noise beams V. "
    "User k receives h_k x, a row times a column with no conjugate; with several antennas, h_k = u_k^H H_k. "
    "Element m stands at p_m in antenna_positions, in wavelengths: x is broadside, y horizontal and z up. "
    "The power toward azimuth theta and elevation phi is |r x|^2, with r_m = exp(+j 2 pi p_m . u) and "
    "u = (cos(phi) cos(theta), cos(phi) sin(theta), sin(phi)). "
    "Toward a target at the distance d in target_distances, d - |d u - p_m| takes the place of p_m . u. "
    "The amplitude of element_pattern multiplies r. With element_slants_deg there are two rows, r_m cos(slant_m) and "
    "r_m sin(slant_m), whose powers add. With element_feed T [B,M,N], each row is r T. "
    "Positions and rows that all instances share have a first axis of length 1. A limit that is off has no variable. "
    "Powers are in mW, beams in sqrt(mW), angles in degrees from broadside and rates in bit/s/Hz; SINR is linear. "
    "Weights count relative to their sum. A negative margin is a broken limit. "
    "Where noise_covariance [B,N,N] is present, the metrics use it in place of V V^H."
)

# The axes of each array after B. R, D and A stand for `user_antennas`, `noise_columns` and `eavesdropper_antennas`,
# and are absent where that is 0. "?" has any length.
_RESULTS = {
    "beams": "NK",
    "artificial_noise": "ND",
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
    "combiners": "KR",
}
_MATRICES = {"antenna_positions": "?3", "eavesdropper_channels": "?AN", "element_feed": "?N"}
_ACCURACY_TABLES = {"max_angle_std_deg": "J", "echo_gain": "J", "noise_power_mw": ""}
_OPTIONAL_AXES = {"R": "user_antennas", "D": "noise_columns", "A": "eavesdropper_antennas"}
_OPTIONAL_RESULTS = ("iterations", "converged", "noise_covariance", "combiners")
_WORDS = ("power_sharing", "element_pattern", "objective")
_FIELDS_OF_VERSION_1 = (
    "target_angles_deg", "noise_power_mw", "target_noise_power_mw", "target_gain", "total_power_mw", "user_power_mw",
    "max_leakage_bits", "min_sensing_power_mw", "half_beamwidth_deg", "min_fairness", "weights",
)  # fmt: skip
_MARGIN = "margin_"
_MATLAB_NAME = re.compile(r"\w{1,63}", re.ASCII)

Arrays = dict[str, np.ndarray]


def flatten(design: Design) -> Arrays:
    """Every array with all of its axes and every default filled in, so that a reader needs none of our rules."""
    results = {name: getattr(design, name) for name in _RESULTS if getattr(design, name) is not None}
    results["method"] = np.array(np.asarray(design.method).tolist(), str)
    results |= dict(zip(_margin_variables(list(design.margins)), design.margins.values(), strict=True))
    results = {
        name: as_array(value) if design.problem.batched else as_array(value)[None] for name, value in results.items()
    }
    noise = results["artificial_noise"]
    arrays = {
        "format": FORMAT,
        "format_version": VERSION,
        "conventions": CONVENTIONS,
        **_problem_arrays(design.problem),
        "noise_columns": noise.shape[2] if noise.ndim == 3 else 0,
        "margins": json.dumps(list(design.margins)),
        **results,
    }
    return {name: as_array(value) for name, value in arrays.items()}


def _problem_arrays(problem: Problem) -> dict[str, Any]:
    count, users, antennas, targets = problem.shape
    given = problem.tables | problem.matrices
    channels, listeners = as_array(problem.channels), problem.matrices.get("eavesdropper_channels")
    arrays = {
        "batched": problem.batched,
        "fields": ",".join(given),
        "defaults": ",".join(name for name in (*RULES, *_MATRICES) if name not in given),
        **{name: getattr(problem, name) for name in _WORDS},
        "antenna_spacing": problem.spacing,
        "colluding": bool(problem.colluding),
        "user_antennas": problem.user_antennas,
        "eavesdropper_antennas": listeners.shape[2] if listeners is not None and listeners.ndim == 4 else 0,
        "channels": channels if problem.batched else channels[None],
        "antenna_positions": problem.positions,
        **problem.matrices,
        "limits": json.dumps([limit.name for limit in problem.limits]),
    }
    if problem.noise_beams is not None:
        arrays["noise_beams"] = problem.noise_beams

    def in_full(table: np.ndarray, axis: str) -> np.ndarray:
        widths = {"K": users, "J": targets or table.shape[1], "N": antennas, "M": problem.elements}
        return np.broadcast_to(table, (count, widths[axis])) if axis else np.broadcast_to(table[:, 0], count)

    for name, rule in RULES.items():
        if (table := problem.table(name)) is not None:
            arrays[name] = in_full(table / users if name == "weights" and name not in given else table, rule.axis)
    for place, limit in enumerate(problem.limits, 1):
        own: dict[str, Any] = dict(limit.arrays)
        if isinstance(limit, AccuracyLimit):
            own |= {key: in_full(own[key], axis) for key, axis in _ACCURACY_TABLES.items()}
            own |= {"snapshots": limit.snapshots, "elevation_known": limit.elevation_known}
        else:
            own |= {key: np.broadcast_to(own[key], (count, own["rows"].shape[1])) for key in BOUNDS if key in own}
        arrays |= {f"limit{place}_{key}": value for key, value in own.items()}
    return arrays


def _margin_variables(names: list[str]) -> list[str]:
    """`margin_` and the name where MATLAB can take that for a variable, and else `margin` and its place from 1."""
    plain = [_MARGIN + name for name in names]
    return [name if _MATLAB_NAME.fullmatch(name) else f"margin{place}" for place, name in enumerate(plain, 1)]


def rebuild(arrays: Arrays) -> Design:
    """The design that a file's arrays hold, in any version of the format."""
    if "format" not in arrays or _text(arrays["format"]) != FORMAT:
        raise ValueError("this is not a design file; read channels with load_channels")
    try:
        if (version := arrays["format_version"].item()) not in range(1, VERSION + 1):
            raise ValueError(
                f"format version {version} is not one of 1 to {VERSION}, which this release reads; upgrade it"
            )
        for migrate in (_from_version_1, _from_version_2)[int(version) - 1 :]:
            arrays = migrate(arrays)
        return _rebuild_design(_Stored(arrays))
    except KeyError as error:
        raise ValueError(f"the design file lacks {error}") from error


def _from_version_1(arrays: Arrays) -> Arrays:
    """Version 1 had eleven fields, no limits of the caller's own, and only plain names for margins."""
    given = [name for name in _FIELDS_OF_VERSION_1 if name not in _text(arrays["defaults"]).split(",")]
    margins = [name.removeprefix(_MARGIN) for name in arrays if name.startswith(_MARGIN)]
    texts = {"fields": ",".join(given), "limits": "[]", "margins": json.dumps(margins)}
    return arrays | {name: np.array(text) for name, text in texts.items()}


def _from_version_2(arrays: Arrays) -> Arrays:
    """Version 2 had one antenna at each receiver, one noise beam, isotropic elements, and the sum as its objective."""
    added = {"element_pattern": "isotropic", "objective": "sum", "colluding": False}
    return arrays | {
        name: np.array(value) for name, value in (added | dict.fromkeys(_OPTIONAL_AXES.values(), 0)).items()
    }


class _Stored:
    """A file's arrays in their shapes. MATLAB drops last axes of length 1, and gives a vector a second axis."""

    def __init__(self, arrays: Arrays) -> None:
        self.arrays, self.batched = arrays, bool(arrays["batched"].item())
        self.sizes = {axis: int(arrays[name].item()) for axis, name in _OPTIONAL_AXES.items()}
        channel_axes = 4 if self.sizes["R"] else 3
        self.count, users, *_, antennas = (*arrays["channels"].shape, 1, 1)[:channel_axes]
        self.sizes |= {"K": users, "N": antennas, "3": 3}

    def shaped(self, name: str, axes: str, shared: bool = False) -> Any:
        """An axis of no known length takes what is left. A `shared` array may have one instance for all."""
        array = self.arrays[name]
        present = [axis for axis in axes if self.sizes.get(axis) != 0]
        count = 1 if shared and len(array) == 1 else self.count
        left = array.size // max(count * math.prod(self.sizes.get(axis, 1) for axis in present), 1)
        shape = (count, *(self.sizes.get(axis, left) for axis in present))
        if array.squeeze().shape != tuple(size for size in shape if size != 1) and (array.size or 0 not in shape):
            raise ValueError(f"{name}: expected shape {list(shape)}, got {list(array.shape)}")
        array = np.ascontiguousarray(array.reshape(shape))
        keeps_its_batch_axis = array.ndim == 4 or (self.batched and count == self.count)  # four axes begin with B
        return array if keeps_its_batch_axis else array[0]

    def names(self, name: str) -> list[str]:
        return json.loads(_text(self.arrays[name]))


def _rebuild_design(stored: _Stored) -> Design:
    arrays = stored.arrays
    arrays |= {name: arrays[name].astype(bool) for name in ("feasible", "converged") if name in arrays}
    arrays["method"] = np.char.rstrip(arrays["method"])  # MATLAB pads the rows of a character matrix
    needed = {*_RESULTS} - {*_OPTIONAL_RESULTS} | ({"combiners"} if stored.sizes["R"] else set())
    results = {name: stored.shaped(name, axes) for name, axes in _RESULTS.items() if name in arrays or name in needed}
    for name in results.keys() & {"beams", "artificial_noise", "noise_covariance", "combiners"}:
        results[name] = as_complex(results[name])  # MATLAB drops an imaginary part that is all 0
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
    return Problem(
        stored.shaped("channels", "KRN"),
        antenna_spacing=float(arrays["antenna_spacing"].item()),
        limits=[_rebuild_limit(stored, name, f"limit{place}_") for place, name in enumerate(stored.names("limits"), 1)],
        colluding=bool(arrays["colluding"].item()),
        noise_beams=int(arrays["noise_beams"].item()) if "noise_beams" in arrays else None,
        **{name: _text(arrays[name]) for name in _WORDS},
        **values,
    )


def _rebuild_limit(stored: _Stored, name: str, prefix: str) -> PowerLimit | AccuracyLimit:
    arrays = stored.arrays
    if name != AccuracyLimit.name or f"{prefix}rows" in arrays:
        bounds = {key: stored.shaped(prefix + key, "?") for key in BOUNDS if prefix + key in arrays}
        return PowerLimit(name, stored.shaped(f"{prefix}rows", "?N", shared=True), **bounds)
    values = {key: stored.shaped(prefix + key, axis) for key, axis in _ACCURACY_TABLES.items()}
    if f"{prefix}receive_positions" in arrays:
        values["receive_positions"] = stored.shaped(f"{prefix}receive_positions", "?3", shared=True)
    return AccuracyLimit(
        snapshots=int(arrays[f"{prefix}snapshots"].item()),
        elevation_known=bool(arrays[f"{prefix}elevation_known"].item()),
        **values,
    )


def _text(array: np.ndarray) -> str:
    return "".join(map(str, array.ravel()))
