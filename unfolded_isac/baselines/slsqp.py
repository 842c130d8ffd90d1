"""SciPy's SLSQP on the whole problem, one instance at a time: the general-purpose yardstick."""

from collections.abc import Iterator
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from unfolded_isac.algorithm.finish import finish
from unfolded_isac.algorithm.loads import FLOOR
from unfolded_isac.algorithm.subspace import Scene, column_power, expand
from unfolded_isac.baselines.common import merit, one_blas_thread, reduce_in_double, rounded, stacked
from unfolded_isac.baselines.null_steering import steer
from unfolded_isac.baselines.programme import Programme
from unfolded_isac.system.batch import Batch
from unfolded_isac.system.metrics import power, split_received
from unfolded_isac.system.solution import Solution

MAX_VARIABLES = 4000  # SLSQP's workspace grows with their square, and is 1 GB here
TOLERANCE = 1e-5
START_DEPTH = 0.6


def slsqp(batch: Batch, *, restarts: int = 0, iterations: int = 500, warm: Solution | None = None) -> Solution:
    """The best feasible design that any start leads to, or else the least infeasible.

    The starts are soft null-steering, `warm` if given, and `restarts` random ones, seeded alike for every instance.
    Each runs for at most `iterations`. The result counts the iterations of all starts, and `converged` is that of the
    run whose design it holds.
    """
    for name, value in (("restarts", restarts), ("iterations", iterations)):
        if value < 0:
            raise ValueError(f"{name}: must not be negative, got {value}")
    if (count := variable_count(batch)) > MAX_VARIABLES:
        raise ValueError(f"method: slsqp takes at most {MAX_VARIABLES} variables, and this problem has {count}")
    local = batch.to("cpu")
    given = None if warm is None else torch.cat([warm.beams, warm.noise[..., None]], -1).cpu()
    with torch.no_grad(), one_blas_thread():
        solutions = [
            _solve_one(local[i : i + 1], None if given is None else given[i : i + 1], restarts, iterations)
            for i in range(len(batch))
        ]
    return stacked(solutions, batch.channels.device)


def variable_count(batch: Batch) -> int:
    """How many real variables an instance has, at most. `slsqp` refuses more than `MAX_VARIABLES`."""
    _, users, antennas = batch.channels.shape
    return 2 * min(antennas, users + 3 * batch.target_angles_deg.shape[1]) * (users + 1)


def _solve_one(one: Batch, warm: Tensor | None, restarts: int, iterations: int) -> Solution:
    scene, basis = reduce_in_double(one)
    starts = list(_starts(scene, restarts))
    if warm is not None and warm.isfinite().all():
        starts.append(basis.mH @ warm.to(basis) / one.total_power_mw[..., None])
        starts[-1][..., -1] *= scene.null
    candidates: list[tuple[float, bool, Solution]] = []

    def consider(design: Solution, converged: bool = False) -> float:
        design = rounded(one, design)
        candidates.append((merit(one, design).item(), converged, design))
        return candidates[-1][0]

    clearance, spent = _clearance(one, scene), 0
    for start in starts:
        sent, steps, converged = _descend(Programme(scene, start[0].numpy(), clearance), iterations)
        spent += steps
        if consider(expand(basis, sent), converged) < 0 or not converged:
            # A run that stopped short may be one rescaling away from feasible. Failing that, silence is fair.
            for rough in (sent, start, pad(start[..., -1:], (scene.users, 0))):
                consider(expand(basis, finish(scene, rough)))
    if warm is not None:
        consider(Solution(warm[..., :-1], warm[..., -1]))
    _, converged, design = max(candidates, key=lambda candidate: candidate[0])
    return design._replace(iterations=torch.tensor([spent]), converged=torch.tensor([converged]))


def _descend(programme: Programme, iterations: int) -> tuple[Tensor, int, bool]:
    """One run: its last design, its iteration count and whether it converged."""
    from scipy.optimize import Bounds, minimize

    if not programme.columns or not iterations:
        return torch.from_numpy(programme.design(programme.start))[None], 0, False
    evaluate = lru_cache(1)(lambda point: programme.evaluate(np.frombuffer(point)))  # SciPy asks four times a point
    with np.errstate(all="ignore"):
        result = minimize(
            lambda x: evaluate(x.tobytes())[0][0],
            programme.start,
            jac=lambda x: evaluate(x.tobytes())[1][0].copy(),
            method="SLSQP",
            bounds=Bounds(-np.inf, programme.upper),
            constraints={
                "type": "ineq",
                "fun": lambda x: evaluate(x.tobytes())[0][1:],
                "jac": lambda x: evaluate(x.tobytes())[1][1:],
            },
            options={"maxiter": iterations, "ftol": TOLERANCE},
        )
        return torch.from_numpy(programme.design(result.x))[None], result.nit, bool(result.success)


def _starts(scene: Scene, restarts: int) -> Iterator[Tensor]:
    """Null-steering designs: the plain one, then some with random depths, noise phases and powers."""
    yield _levelled(scene, steer(scene, START_DEPTH))
    rng = np.random.default_rng(0)
    for _ in range(restarts):
        phases = torch.from_numpy(rng.uniform(0, 2 * np.pi, (1, scene.targets)))
        sent = steer(scene, 10 ** rng.uniform(-2, 1), phases)
        yield _levelled(scene, sent * torch.from_numpy(rng.uniform(0.3, 1, scene.users + 1)))


def _levelled(scene: Scene, sent: Tensor) -> Tensor:
    """Turn n down to its budget, and the strongest users down until the SINRs are about fair."""
    wanted, interference = split_received(power(scene.h @ sent))
    sinr = wanted / (interference + 1) + FLOOR
    room = scene.budget[:, -1:] / (column_power(sent)[:, -1:] + FLOOR)
    return sent * torch.cat([fair_level(sinr, scene.min_fairness) / sinr, room], -1).clamp_max(1).sqrt()


def _clearance(one: Batch, scene: Scene) -> float:
    """The share of a limit that rounding to the channels' precision can use up: deep nulls are sensitive to it."""
    if not scene.targets:
        return 0.0
    error = torch.finfo(one.channels.dtype).eps * (power(scene.a).sum(-1).max() / scene.antennas).sqrt()
    smallest = (scene.leakage_cap * (1 + scene.target_noise)).min().clamp_max(EDGE_LIMIT)
    return min((error / smallest.sqrt()).item(), 0.1)
