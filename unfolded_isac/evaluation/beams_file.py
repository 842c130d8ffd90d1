"""Beams that were designed elsewhere, such as in MATLAB, for the instances of a run."""

from pathlib import Path

import numpy as np

from unfolded_isac.files.contents.variables import Contents
from unfolded_isac.files.formats.opening import open_contents
from unfolded_isac.methods.given import assess
from unfolded_isac.system.design import Design
from unfolded_isac.system.problem import Problem

_SAME = 1e-5  # relative difference between channels that still counts as rounding to single precision
_WITNESSES = ("channels", "target_angles_deg", "noise_power_mw")  # what shows that a file is for these instances


def judge_file(path: Path, problem: Problem) -> tuple[Design, str]:
    """The design of a file's beams, and in words what the file held.

    It has `beams` [B,N,K], which may have any name if they are the only array. It may also have `artificial_noise`
    [B,N] or [B,N,D], and for users with several antennas `combiners` [B,K,R].
    """
    count, users, antennas, _ = problem.shape
    with open_contents(path) as contents:
        beams = _read(contents, "beams")
        beams = _shaped("beams", _only_array(contents) if beams is None else beams, B=count, N=antennas, K=users)
        if (noise := _read(contents, "artificial_noise")) is not None:
            several = {"D": noise.shape[-1]} if noise.size != count * antennas and noise.ndim > 1 else {}
            noise = _shaped("artificial_noise", noise, B=count, N=antennas, **several)
        if (combiners := _read(contents, "combiners")) is not None and problem.user_antennas:
            combiners = _shaped("combiners", combiners, B=count, K=users, R=problem.user_antennas)
        batch = problem.batch()
        held = {name: array for name in _WITNESSES if (array := _read(contents, name)) is not None}
        for name, array in held.items():
            _check_same(name, array, getattr(batch, name).numpy())
        design = assess(problem, beams, noise, combiners)
    masked = "no `artificial_noise`" if noise is None else "artificial noise"
    if problem.user_antennas:
        masked += ", and no `combiners`, so each user takes its best" if combiners is None else ", and combiners"
    checked = (
        "Its channels are this run's" if "channels" in held else "It has no `channels` to check against this run's"
    )
    return design, f"has beams and {masked}. {checked}."


def _read(contents: Contents, name: str) -> np.ndarray | None:
    try:
        variable = contents.named(name)
    except ValueError:
        return None
    return variable.read()


def _only_array(contents: Contents) -> np.ndarray:
    try:
        return contents.only_candidate().read()
    except ValueError as error:
        raise ValueError(f"name the beams `beams`, and any noise `artificial_noise`; {contents}") from error


def _shaped(name: str, array: np.ndarray, **sizes: int) -> np.ndarray:
    """With the axes of length 1 that MATLAB drops."""
    shape = tuple(sizes.values())
    if array.squeeze().shape == tuple(size for size in shape if size != 1):
        return array.reshape(shape)
    hint = (
        "; the instance comes first" + ", and the antenna second" * ("N" in sizes)
        if sorted(array.shape) == sorted(shape)
        else ""
    )
    raise ValueError(f"{name}: expected shape [{','.join(sizes)}] = {list(shape)}, got {list(array.shape)}{hint}")


def _check_same(name: str, theirs: np.ndarray, ours: np.ndarray) -> None:
    same = theirs.size == ours.size and np.allclose(
        theirs.reshape(ours.shape), ours, rtol=0, atol=_SAME * abs(ours).max(initial=0)
    )
    if not same:
        raise ValueError(
            f"{name}: the file's are not this run's; give the seed, instances and scenario that saved them"
        )
