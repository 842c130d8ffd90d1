"""Check what a caller passes to `solve` or to `Beamformer`."""

import math
import os
from dataclasses import replace
from numbers import Integral, Real
from typing import Any

import numpy as np
from torch import Tensor

from unfolded_isac.algorithm.start import check_start
from unfolded_isac.methods.catalogue import METHODS
from unfolded_isac.methods.geometry_warnings import check_geometry
from unfolded_isac.methods.settings import BACKENDS, Engine, Settings
from unfolded_isac.system.design import Design
from unfolded_isac.system.problem import Problem, present_problem
from unfolded_isac.system.statement.fields import as_array


def checked_problem(problem: Problem) -> Problem:
    """The problem with the present values of its fields, after a warning if its array looks misdescribed."""
    problem = present_problem(problem)
    check_geometry(problem)
    return problem


def checked_settings(method: str, engine: Engine, **options: Any) -> Settings:
    """The settings for a method's options, of which those that are None were not given."""
    if not isinstance(method, str) or method not in METHODS:
        raise ValueError(f"method: must be one of {', '.join(METHODS)}, got {method!r}")
    chosen = METHODS[method]
    given = {name: value for name, value in options.items() if value is not None}
    for name, value in given.items():
        if name not in chosen.options:
            takers = ", ".join(other for other, own in METHODS.items() if name in own.options)
            raise ValueError(f"{name}: does not apply to method={method!r}, only to {takers}")
        _check_option(name, value)
    if engine.backend not in BACKENDS:
        raise ValueError(f"backend: must be one of {', '.join(BACKENDS)}, got {engine.backend!r}")
    if engine.backend == "compiled" and chosen.network is None:
        raise ValueError(f"backend: only the networks are compiled, and method={method!r} is not one")
    if engine.differentiable and not chosen.differentiable:
        raise ValueError(f"differentiable: method={method!r} runs outside PyTorch, and has no gradient")
    checkpoint = given.pop("checkpoint", None)
    network = None if chosen.network is None else chosen.network(checkpoint, given.get("iterations"))
    return Settings(method, engine, network, **given)


def _check_option(name: str, value: Any) -> None:
    if name in ("iterations", "restarts") and not (isinstance(value, Integral) and int(value) >= 0):
        raise ValueError(f"{name}: must be a whole number that is not negative, got {value!r}")
    if name == "checkpoint" and not isinstance(value, str | os.PathLike):
        raise TypeError(f"checkpoint: expected a path, got {type(value).__name__}")
    if name == "extrapolate" and value not in (True, False):
        raise ValueError(f"extrapolate: must be True or False, got {value!r}")
    if name == "sinr_threshold_db" and not isinstance(value, Real):
        raise ValueError(f"sinr_threshold_db: must be one number, got {value!r}")
    if name == "start":
        check_start(value)


def checked_warm_start(problem: Problem, method: str, start: Design) -> Design:
    """An earlier design as a start for `problem`: with a batch axis and the problem's D, and with no gradient."""
    if not isinstance(start, Design):
        raise TypeError(f"start: expected an earlier Design, got {type(start).__name__}")
    if method != "auto":
        raise ValueError(f"start: only method='auto' begins from a design, not {method!r}")
    if (theirs := start.problem.shape[:3]) != problem.shape[:3]:
        raise ValueError(f"start: the design has B, K, N = {theirs}, and the problem {problem.shape[:3]}")
    if not all(np.isfinite(as_array(part)).all() for part in (start.beams, start.artificial_noise)):
        raise ValueError("start: the design has NaN or infinite beams")
    start = start if start.problem.batched else start[:]
    start = start.mapped(start.problem, lambda value: value.detach() if isinstance(value, Tensor) else value)
    if start.problem.user_antennas != problem.user_antennas:
        # Its score says nothing of what these users can get. `auto` also tries a cold start where it falls short of it.
        start = replace(start, combiners=None, score=start.score + math.inf)
    noise = _with_noise_beams(as_array(start.artificial_noise), problem.noise_columns)
    noise = noise if problem.has_noise_axis else noise[..., 0]
    return replace(start, artificial_noise=noise, noise_covariance=None)


def _with_noise_beams(noise: np.ndarray, wanted: int) -> np.ndarray:
    """The `wanted` beams [B,N,D] whose covariance is nearest to that of `noise` [B,N] or [B,N,·]."""
    noise = noise[..., None] if noise.ndim == 2 else noise
    if noise.shape[-1] > wanted:
        directions, amplitudes, _ = np.linalg.svd(noise, full_matrices=False)
        noise = (directions * amplitudes[:, None])[..., :wanted]
    missing = wanted - noise.shape[-1]
    return np.pad(noise, [(0, 0), (0, 0), (0, missing)]) if missing else noise
