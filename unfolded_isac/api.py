"""`solve`: pick a method, run it in chunks, and measure what it returns."""

import os
from collections.abc import Callable
from dataclasses import fields
from functools import lru_cache, partial
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from tqdm.auto import tqdm

from unfolded_isac.algorithm import reference
from unfolded_isac.network.checkpoint import load_network, shipped, weights_file
from unfolded_isac.system.design import Design
from unfolded_isac.system.metrics import measure
from unfolded_isac.system.problem import Problem


def solve(problem, method="auto", *, checkpoint=None, iterations=None, start=None, extrapolate=None, restarts=None,
          sinr_threshold_db=None, backend="auto", differentiable=False, progress=False):
    batch = problem.batch()
    given = lambda **k: {a: b for a, b in k.items() if b is not None}
    with torch.set_grad_enabled(differentiable):
        if method in ("auto", "unfolded", "preconditioned"):
            method = "unfolded" if method == "auto" else method
            s = load_network(checkpoint or shipped(method))(batch, start or "regularised", iterations)
        elif method == "iterative":
            s = reference.iterate(batch, **given(iterations=iterations, start=start, extrapolate=extrapolate))
        else:
            import importlib
            f = getattr(importlib.import_module(f"unfolded_isac.baselines.{method}"), method)
            s = f(batch, **given(iterations=iterations, restarts=restarts, sinr_threshold_db=sinr_threshold_db))
        m = measure(batch, s.beams, s.noise if s.noise_factor is None else s.noise_factor)
    def out(x):
        if x is None: return None
        if isinstance(x, dict): return {k: out(v) for k, v in x.items()}
        if isinstance(x, Tensor) and not isinstance(problem.channels, Tensor): x = x.numpy(force=True)
        return x if problem.batched else x[0]
    cov = None if s.noise_factor is None else s.noise_factor @ s.noise_factor.mH
    return Design(problem, **out(dict(beams=s.beams, artificial_noise=s.noise, method=np.full(len(batch), method), iterations=s.iterations, converged=s.converged, noise_covariance=cov, **vars(m))))
