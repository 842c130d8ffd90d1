"""What `solve` returns."""

from collections.abc import Callable
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfolded_isac.system.diagnosis import Diagnosis, diagnose
from unfolded_isac.system.instance import check_instance
from unfolded_isac.system.powers import power
from unfolded_isac.system.problem import Problem
from unfolded_isac.system.solution import Solution
from unfolded_isac.system.statement.fields import as_array, numeric
from unfolded_isac.system.statement.tracking import carries_gradient, tracked_like


@dataclass(frozen=True, eq=False, repr=False)
class Design:
    """Beams for a problem, and what they achieve. Every metric is computed from the beams held here.

    Fields are tensors on the channels' device if the channels were a tensor or a gradient is kept, and otherwise NumPy
    arrays; `method` is always NumPy.
    A problem without a batch axis gives fields without B. Rates are in bit/s/Hz, and metrics are float64.
    `design[3]` is one instance without B; a slice, a mask or a list picks several; and `len(design)` is B.
    Where the channels have four axes, one instance keeps B = 1, as its problem does.

    Attributes:
        problem: The problem that was solved.
        beams: W, [B,N,K], in √mW.
        artificial_noise: V, in √mW. One beam [B,N]; or [B,N,D] where the problem gives `noise_beams` or has a listener
            with several antennas.
        sinr: ρ, [B,K], linear.
        rate: log2(1 + ρ), [B,K].
        leakage: The rate at which the best-placed target or eavesdropper overhears each user, [B,K].
        secrecy_rate: max(0, rate − leakage), [B,K].
        fairness: Jain's index of the SINRs, [B].
        margins: [B] for each constraint, by name: the slack as a share of the limit, and for fairness F(ρ) − ξ.
        feasible: Whether every margin is at least −1e-4, [B].
        score: K Σ μ_k SR_k, which is the sum secrecy rate at uniform weights; or min_k SR_k / μ_k for the objective
            "max_min". It is 0 where the design is infeasible, [B].
        method: The name of the method that made each instance's beams, [B].
        iterations: The layers that `auto` ran, or the iterations of `iterative` or `slsqp`, [B].
            None for other methods.
        converged: Whether the stopping rule of those three or of `sdr` was met, [B]. None for other methods.
        noise_covariance: [B,N,N], from `sdr` only. Its metrics use this, not `artificial_noise`.
        combiners: u, [B,K,R], of length 1: user k forms `u[k].conj() @ y`. None where the channels have no axis R.
    """

    problem: Problem
    beams: Any
    artificial_noise: Any
    sinr: Any
    rate: Any
    leakage: Any
    secrecy_rate: Any
    fairness: Any
    margins: dict[str, Any]
    feasible: Any
    score: Any
    method: Any
    iterations: Any = None
    converged: Any = None
    noise_covariance: Any = None
    combiners: Any = None

    def explain(self, instance: int = 0) -> Diagnosis:
        """Which constraints an instance fails, by how much, and what to change. Print it for an account in words."""
        check_instance(self.problem, instance)
        return diagnose(self.problem, self.margins, instance, self.rate, solution_of(self[[instance]]))

    def pattern(self, azimuths_deg: Any, elevations_deg: Any = 0, distances: Any = None) -> Any:
        """The power Σ_c |r x_c|² in mW toward each direction, [B,A], over both polarisations and with no target's gain.

        Each argument is a scalar, [A] or [B,A]. `distances` are in wavelengths. By default they are the targets'
        distance if the problem gives one for all targets, and otherwise the far field. The result is a tensor if the
        beams are, or if an argument requires a gradient.
        """
        count, _, antennas, _ = self.problem.shape
        beams = torch.as_tensor(self.beams).to(torch.complex128).reshape(count, antennas, self.beams.shape[-1])
        where = {"azimuths_deg": azimuths_deg, "elevations_deg": elevations_deg}
        own = self.problem.tables.get("target_distances")
        if distances is not None:
            where["distances"] = distances
        elif own is not None and own.size and (own == own[:, :1]).all():
            where["distances"] = tracked_like(own, self.problem.target_distances)[:, :1]
        checked = zip(_checked_directions(where, count), where.values(), strict=True)
        tables = (tracked_like(table, given).to(beams.device) for table, given in checked)
        rows = self.problem.aperture(beams.device).rows(*torch.broadcast_tensors(*tables))
        powers = power(rows @ beams[:, None]).sum((-1, -2))
        if self.noise_covariance is None:
            noise = torch.as_tensor(self.artificial_noise).to(beams)
            noise = noise.reshape(count, 1, antennas, noise.shape[-1] if noise.ndim == self.beams.ndim else 1)
            powers = powers + power(rows @ noise).sum((-1, -2))
        else:
            covariance = torch.as_tensor(self.noise_covariance).to(beams).reshape(count, 1, antennas, antennas)
            powers = powers + (rows @ covariance * rows.conj()).real.sum((-1, -2))
        powers = powers if self.problem.batched else powers[0]
        wants_gradient = any(map(carries_gradient, (azimuths_deg, elevations_deg, distances)))
        return powers if isinstance(self.beams, Tensor) or wants_gradient else as_array(powers)

    def __len__(self) -> int:
        return self.problem.shape[0]

    def __bool__(self) -> bool:
        """Always true, even with no instances: ask `feasible` whether a design is good."""
        return True

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        """One object, so that NumPy does not take a design for nested lists of instances."""
        holder = np.empty((), object)
        holder[()] = self
        return holder

    def __getitem__(self, instances: Any) -> "Design":
        problem = self.problem
        whole = self if problem.batched else self.mapped(problem.select([0], as_read=True), lambda value: value[None])
        index = _checked_index(instances, len(self))
        if isinstance(index, Integral) and problem.user_antennas:  # four axes always begin with B
            index = np.array([index])
        if isinstance(index, Integral):
            return whole.mapped(problem.instance(int(index), as_read=True), lambda value: value[int(index)])
        return whole.mapped(problem.select(index, as_read=True), lambda value: value[index])

    def mapped(self, problem: Problem, change: Callable[..., Any], *others: "Design") -> "Design":
        """The design for `problem` whose every array is `change` of this one's, and of the same array of `others`."""

        def changed(own: Any, *theirs: Any) -> Any:
            if isinstance(own, dict):
                return {name: changed(value, *(each[name] for each in theirs)) for name, value in own.items()}
            if own is None:
                return None
            return change(np.asarray(own) if isinstance(own, str) else own, *theirs)  # one instance's method is a str

        values = {
            name: changed(own, *[getattr(other, name) for other in others])
            for name, own in vars(self).items()
            if name != "problem"
        }
        return design_from_fields(problem=problem, **values)

    def __repr__(self) -> str:
        count = self.problem.shape[0]
        mean = float(self.score.sum().item()) / max(count, 1)
        return f"Design({self.problem}, feasible={int(self.feasible.sum())}/{count}, mean score={mean:.3f} bit/s/Hz)"


def design_from_fields(**fields: Any) -> Design:
    """`Design(**fields)` where all fields are given, but sooner: a frozen dataclass sets them one by one."""
    design = object.__new__(Design)
    object.__setattr__(design, "__dict__", fields)
    return design


def solution_of(design: Design, device: torch.device | str = "cpu") -> Solution:
    """A design's beams, noise and combiners as tensors, with its noise covariance factored."""
    beams, noise = (torch.as_tensor(part, device=device) for part in (design.beams, design.artificial_noise))
    combiners = None if design.combiners is None else torch.as_tensor(design.combiners, device=device)
    if design.noise_covariance is None:
        return Solution(beams, noise, combiners=combiners)
    values, vectors = torch.linalg.eigh(torch.as_tensor(design.noise_covariance, device=device).to(torch.complex128))
    return Solution(beams, noise, noise_factor=vectors * values.clamp_min(0).sqrt()[:, None], combiners=combiners)


def _checked_index(instances: Any, count: int) -> Any:
    """The numbers of the instances that an index, a slice, a mask or a list picks. An index gives a scalar."""
    numbers = np.arange(count)
    if isinstance(instances, slice):
        return numbers[instances].copy()  # PyTorch takes no index with a negative stride
    index = as_array(instances)
    if isinstance(instances, tuple) or index.ndim > 1 or (index.dtype.kind not in "biu" and index.size):
        raise TypeError(f"design[...]: expected an index, a slice, a mask or a list, got {type(instances).__name__}")
    return numbers[np.atleast_1d(index) if index.dtype.kind == "b" else index.astype(int)]


def _checked_directions(given: dict[str, Any], count: int) -> list[np.ndarray]:
    tables = [np.atleast_2d(numeric(name, value, "iuf")).astype(float) for name, value in given.items()]
    width = next((table.shape[-1] for table in tables if table.shape[-1] != 1), 1)
    for name, table in zip(given, tables, strict=True):
        if table.ndim > 2 or len(table) not in (1, count) or table.shape[1] not in (1, width):
            raise ValueError(
                f"{name}: expected a scalar, [A] or [B,A] with B={count}, A={width}, got {list(table.shape)}"
            )
        if not np.isfinite(table).all():
            raise ValueError(f"{name}: must be finite")
        if name == "distances" and not (table > 0).all():
            raise ValueError("distances: must be positive")
    return tables
