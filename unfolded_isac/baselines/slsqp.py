"""SciPy's SLSQP on the whole problem, one instance at a time: the general-purpose yardstick."""

from collections.abc import Iterator
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from unfolded_isac.algorithm.fair import fair_level
from unfolded_isac.algorithm.finish import finished
from unfolded_isac.algorithm.loads import FLOOR, observe
from unfolded_isac.algorithm.subspace import Scene, coordinates, expand
from unfolded_isac.baselines.common import merit, one_blas_thread, reduce_in_double, rounded, stacked
from unfolded_isac.baselines.demands import EXCHANGES, Clearance, demanded, missed
from unfolded_isac.baselines.null_steering import steer
from unfolded_isac.baselines.programme import Programme
from unfolded_isac.system.batch import Batch
from unfolded_isac.system.solution import Solution

MAX_VARIABLES = 4000  # SLSQP's workspace grows with their square, and is 1 GB here
MAX_JACOBIAN = 16_000_000  # variables times constraints, which take as much again
TOLERANCE = 1e-5
NEAR = 5e-4  # a design that keeps all but this share of its score on the continuum needs no further run
HOPELESS = -0.1  # nor does one whose margins fall this short at the samples already
START_DEPTH = 0.6  # soft nulls, as the optimum has
CELL_CLEARANCE = 1e-3  # it costs about 0.01% of the rate
MOST_CLEARANCE = 0.1  # beyond it, the precision is too low for the problem whatever is left unused


def slsqp(batch: Batch, *, restarts: int = 0, iterations: int = 500, warm: Solution | None = None) -> Solution:
    """The best feasible design that any start leads to, or else the least infeasible.

    The starts are soft null-steering, `warm` if given, and `restarts` random ones, seeded alike for every instance.
    Each gets `iterations` in all. The result counts the iterations of all starts, and `converged` is that of the
    run whose design it holds.
    """
    for name, value in (("restarts", restarts), ("iterations", iterations)):
        if value < 0:
            raise ValueError(f"{name}: must not be negative, got {value}")
    if (count := variable_count(batch)) > MAX_VARIABLES:
        raise ValueError(f"method: slsqp takes at most {MAX_VARIABLES} variables, and this problem has {count}")
    if (limits := constraint_count(batch)) * count > MAX_JACOBIAN:
        most = f"{MAX_JACOBIAN // count} constraints on {count} variables"
        raise ValueError(f"method: slsqp takes at most {most}, and this problem's rows make {limits}")
    local = batch.to("cpu")
    solutions = []
    with torch.inference_mode(), one_blas_thread():
        for i in range(len(batch)):
            own = None if warm is None else Solution(warm.beams[i : i + 1].cpu(), warm.noise[i : i + 1].cpu())
            solutions.append(_solve_one(local[i : i + 1], own, restarts, iterations))
    return stacked(solutions, batch.channels.device)


def variable_count(batch: Batch) -> int:
    """How many real variables an instance has, at most. `slsqp` refuses more than `MAX_VARIABLES`."""
    _, users, antennas = batch.channels.shape
    return 2 * min(antennas, users + batch.rows.layout.size) * (users + 1)


def constraint_count(batch: Batch) -> int:
    """How many constraints its rows make, at most. `slsqp` refuses more than `MAX_JACOBIAN` over the variables."""
    layout = batch.rows.layout
    return layout.size + batch.channels.shape[1] * layout.lit


def _solve_one(one: Batch, warm: Solution | None, restarts: int, iterations: int) -> Solution:
    scene, basis = reduce_in_double(one)
    starts = list(_starts(scene, restarts))
    if warm is not None and warm.beams.isfinite().all() and warm.noise.isfinite().all():
        starts.append(coordinates(scene, basis, warm))
    candidates: list[tuple[float, bool, Solution]] = []

    def consider(design: Solution, converged: bool = False) -> float:
        design = rounded(one, design)
        candidates.append((merit(one, design).item(), converged, design))
        return candidates[-1][0]

    spent = 0
    for start in starts:
        for sent, steps, converged in _runs(one, scene, basis, start, iterations):
            spent, value = spent + steps, consider(expand(scene, basis, sent), converged)
            if value < 0 or not converged:  # it may be one rescaling away from feasible
                value = max(value, consider(finished(one, scene, basis, sent), converged and scene.layout.sampled))
            if scene.layout.sampled:
                at_samples = merit(one.at_samples(), expand(scene, basis, sent)).item()
                if value >= (1 - NEAR) * at_samples >= 0 or at_samples < HOPELESS:
                    break
        if value < 0 or not converged:  # the start may do better. Failing that, silence is fair
            for rough in (start, pad(start[..., -1:], (scene.users, 0))):
                consider(finished(one, scene, basis, rough))
    if warm is not None:
        consider(warm)
    _, converged, design = max(candidates, key=lambda candidate: candidate[0])
    return design._replace(iterations=torch.tensor([spent]), converged=torch.tensor([converged]))


def _runs(one: Batch, scene: Scene, basis: Tensor, start: Tensor, left: int) -> Iterator[tuple[Tensor, int, bool]]:
    """Each run's design, iteration count and convergence. A further run also demands what the one before missed."""
    clearance = Clearance(_rounding(one, scene), CELL_CLEARANCE)
    programme = Programme(scene, start[0].numpy(), demanded(scene, clearance))
    x = programme.start
    for _ in range(EXCHANGES):
        x, steps, converged = _descend(programme, x, left)
        sent, left = torch.from_numpy(programme.design(x)), left - steps
        yield sent[None], steps, converged
        more = missed(one, scene, basis, sent, programme.demands, clearance) if left > 0 else None
        if more is None:
            return
        programme.demand(programme.demands.joined(more))


def _descend(programme: Programme, start: np.ndarray, iterations: int) -> tuple[np.ndarray, int, bool]:
    """One run: its last point, its iteration count and whether it converged."""
    from scipy.optimize import Bounds, minimize

    if not programme.columns or not iterations:
        return start, 0, False
    evaluate = lru_cache(1)(lambda point: programme.evaluate(np.frombuffer(point)))  # SciPy asks four times a point
    with np.errstate(all="ignore"):
        result = minimize(
            lambda x: evaluate(x.tobytes())[0][0],
            start,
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
    return result.x, result.nit, bool(result.success)


def _starts(scene: Scene, restarts: int) -> Iterator[Tensor]:
    """Null-steering designs: the plain one, then some with random depths, noise phases and powers."""
    yield _levelled(scene, steer(scene, START_DEPTH))
    rng = np.random.default_rng(0)
    for _ in range(restarts):
        phases = torch.from_numpy(rng.uniform(0, 2 * np.pi, (1, scene.lit)))
        sent = steer(scene, 10 ** rng.uniform(-2, 1), phases)
        yield _levelled(scene, sent * torch.from_numpy(rng.uniform(0.3, 1, scene.users + 1)))


def _levelled(scene: Scene, sent: Tensor) -> Tensor:
    """Turn n down to its budget, and the strongest users down until the SINRs are about fair."""
    loads = observe(scene, sent)
    sinr, room = loads.sinr + FLOOR, scene.budget[:, -1:] / (loads.spent[:, -1:] + FLOOR)
    return sent * torch.cat([fair_level(sinr, scene.min_fairness) / sinr, room], -1).clamp_max(1).sqrt()


def _rounding(one: Batch, scene: Scene) -> float:
    """The share of a limit that rounding to the channels' precision can use up: deep nulls are sensitive to it."""
    bounds = np.ones(scene.layout.size)
    bounds[: scene.lit] = (scene.leakage_cap * (scene.floor + scene.listener_noise))[0].numpy().clip(max=1)
    steepest = (scene.a_power[0].numpy() / bounds).max(initial=0) / scene.antennas
    return min(torch.finfo(one.channels.dtype).eps * steepest**0.5, MOST_CLEARANCE)
