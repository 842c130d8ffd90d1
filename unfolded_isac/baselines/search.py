"""SLSQP's search for one instance's design: its starts, its runs, and the best design that it has seen."""

from collections.abc import Iterator
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from unfolded_isac.algorithm.fair import fair_level
from unfolded_isac.algorithm.finish import finished
from unfolded_isac.algorithm.loads import SMALL, observe
from unfolded_isac.algorithm.subspace import coordinates, expand
from unfolded_isac.baselines.common import listening_through, merit, reduce_in_double, rounded
from unfolded_isac.baselines.demands import EXCHANGES, Clearance, demanded, missed
from unfolded_isac.baselines.null_steering import steer, steered_combiners
from unfolded_isac.baselines.programme import EchoRows, Programme
from unfolded_isac.baselines.repair import SETTLED, repaired
from unfolded_isac.baselines.variables import Point
from unfolded_isac.system.batch import Batch
from unfolded_isac.system.combining import unit_length
from unfolded_isac.system.powers import best_combiners, columns_of
from unfolded_isac.system.solution import Solution

TOLERANCE = 1e-5  # SciPy's `ftol`
NEAR = 5e-4  # a design that keeps all but this share of its score on the continuum needs no further run
HOPELESS = -0.1  # nor does one whose margins fall this short at the samples already
START_DEPTH = 0.6  # soft nulls, as the optimum has
SEED_AMPLITUDE = 1e-2  # of the loudest noise beam, for one that is silent: at 0 it would have no slope
CELL_CLEARANCE = 1e-3  # it costs about 0.01% of the rate
NARROW_CLEARANCE = 1e-5  # in its place where feasible designs are scarce, at the cost of more runs
MOST_CLEARANCE = 0.1  # beyond it, the precision is too low for the problem whatever is left unused


class Search:
    """Keeps the best of the designs that it is shown or that it finds for `one` instance on the CPU."""

    def __init__(self, one: Batch) -> None:
        self.one, self.users = one, one.channels.shape[1]
        self.scene, self.basis = reduce_in_double(one)
        self.clearance = Clearance(self._rounding(), CELL_CLEARANCE)
        self.iterations = 0
        self._best: tuple[float, bool, Solution] | None = None

    def result(self) -> Solution:
        """The best design, with the iterations of all runs, and the convergence of the run that found it."""
        assert self._best is not None
        _, converged, design = self._best
        return design._replace(iterations=torch.tensor([self.iterations]), converged=torch.tensor([converged]))

    def consider(self, design: Solution, converged: bool = False) -> float:
        """Keep the design if it is the best so far, and return its merit."""
        design = rounded(self.one, design)
        value = merit(self.one, design).item()
        if self._best is None or value > self._best[0]:
            self._best = value, converged, design
        return value

    def starts(self, restarts: int) -> Iterator[Solution]:
        """Null-steering designs: the plain one, then some with random depths, noise phases, powers and combiners."""
        yield self._steered(START_DEPTH)
        rng, layout = np.random.default_rng(0), self.scene.layout
        for _ in range(restarts):
            phases = torch.from_numpy(rng.uniform(0, 2 * np.pi, (1, layout.lit_rows)))
            depth, amplitudes = 10 ** rng.uniform(-2, 1), rng.uniform(0.3, 1, self.users + layout.noise_beams)
            first = self.scene.combiners
            if first is not None:
                first = unit_length(torch.from_numpy(rng.standard_normal((*first.shape, 2)).view(complex)[..., 0]))
            yield self._steered(depth, phases, torch.from_numpy(amplitudes), first)

    def improve(self, start: Solution, iterations: int, repairs: int = 0) -> None:
        """Run SLSQP from `start` for at most `iterations` in all. A further run also demands what the last missed.

        If it ends on an infeasible design, that gets up to `repairs` steps of `repair`.
        """
        programme, sampled = self.programme(start), self.scene.layout.sampled
        x, last = programme.start, self.iterations + iterations
        for _ in range(EXCHANGES):
            x, steps, converged = _descend(programme, x, last - self.iterations)
            self.iterations += steps
            point = programme.variables.point(x)
            design = self.solution(point)
            value = self.consider(design, converged)
            if value < 0 or not converged:  # it may be one rescaling away from feasible
                value = max(value, self.consider(self.finished(design), converged and sampled))
            if not sampled or self.iterations >= last:
                break
            at_samples = merit(self.one.at_samples(), design).item()
            if value >= (1 - NEAR) * at_samples >= 0 or at_samples < HOPELESS:
                break
            if not self._exchange(programme, point, self.clearance):
                break
        if value < 0 and repairs:
            self.repair(design, repairs)
        if value < 0 or not converged:  # the start may do better; and where nothing else is fair, silence is
            self.consider(self.finished(start))
            self.consider(self.finished(start._replace(beams=torch.zeros_like(start.beams))))

    def repair(self, start: Solution, steps: int) -> float:
        """Look for any feasible design near `start`, with `steps` for each run.

        Return 0 if one was found, and otherwise the largest shortfall from a demand that the last run left.
        """
        clearance = self.clearance._replace(in_cells=NARROW_CLEARANCE)
        programme = self.programme(start, clearance)
        x = programme.start
        for _ in range(EXCHANGES):
            with np.errstate(all="ignore"):
                x, taken, shortfall = repaired(programme, x, steps)
            self.iterations += taken
            point = programme.variables.point(x)
            if self.consider(self.solution(point)) >= 0:
                return 0
            if shortfall > SETTLED or not self._exchange(programme, point, clearance):
                break
        return 0 if self.consider(self.finished(self.solution(point))) >= 0 else max(shortfall, SETTLED)

    def programme(self, start: Solution, clearance: Clearance | None = None) -> Programme:
        demands = demanded(self.scene, clearance or self.clearance)
        return Programme(self.scene, self._point(start), demands, self._echo_rows())

    def solution(self, point: Point) -> Solution:
        """The design in antenna space."""
        combiners = torch.from_numpy(point.combiners)[None] if self.scene.layout.user_antennas else None
        return expand(self.scene, self.basis, torch.from_numpy(point.sent)[None])._replace(combiners=combiners)

    def finished(self, design: Solution) -> Solution:
        """The design with its columns rescaled to meet the limits, and with the same combiners."""
        scene, sent = listening_through(self.scene, design.combiners), coordinates(self.scene, self.basis, design)
        return finished(self.one, scene, self.basis, sent)

    def usable(self, warm: Solution | None) -> Solution | None:
        """A warm start with the problem's number of noise beams and with combiners, or None if it is not finite."""
        if warm is None or not all(x is None or x.isfinite().all() for x in (warm.beams, warm.noise, warm.combiners)):
            return None
        noise = warm.noise[..., None] if warm.noise.ndim == 2 else warm.noise
        warm = warm._replace(noise=pad(noise, (0, self.scene.layout.noise_beams - noise.shape[-1])).squeeze(-1))
        if not self.scene.layout.user_antennas:
            return warm
        if warm.combiners is None:
            return warm._replace(combiners=best_combiners(self.one, columns_of(warm.beams, warm.noise)))
        return warm._replace(combiners=unit_length(warm.combiners))

    def _exchange(self, programme: Programme, point: Point, clearance: Clearance) -> bool:
        """Make the programme demand what `point` misses between the samples. Return whether it misses anything."""
        sent = torch.from_numpy(point.sent)
        more = missed(self.one, self.scene, self.basis, sent, programme.demands, clearance)
        if more is not None:
            programme.demand(programme.demands.joined(more))
        return more is not None

    def _steered(
        self, depth: float, phases: Tensor | None = None, amplitudes: Tensor | float = 1, first: Tensor | None = None
    ) -> Solution:
        """Null-steering, with the noise turned down to its budget and the strongest users until it is about fair."""
        scene = listening_through(self.scene, steered_combiners(self.scene, depth, first))
        sent = steer(scene, depth, phases) * amplitudes
        loads = observe(scene, sent)
        sinr, room = loads.sinr + SMALL, scene.budget[:, -1:] / (loads.spent[:, -1:] + SMALL)
        scales = scene.for_each_column(torch.cat([fair_level(sinr, scene.min_fairness) / sinr, room], -1))
        return expand(scene, self.basis, sent * scales.clamp_max(1).sqrt())

    def _point(self, design: Solution) -> Point:
        """The part of a design that lies in the subspace, with all of the problem's noise beams in use."""
        basis, users, wanted = self.basis[0].numpy(), self.users, self.scene.layout.noise_beams
        sent = basis.conj().T @ columns_of(design.beams, design.noise)[0].numpy() / self.one.total_power_mw.item()
        if wanted > 1:
            sent = np.hstack([sent[:, :users], _of_full_rank(sent[:, users:], wanted)])
        if design.combiners is None or design.combiners.shape[-1] == 1:
            return Point(sent, np.ones((users, 1), complex))
        return Point(sent, unit_length(design.combiners[0].to(torch.complex128)).numpy())

    def _echo_rows(self) -> EchoRows | None:
        echo, scales = self.scene.echo, self.scene.echo_scale
        if echo is None or scales is None:
            return None
        cleared = scales[0, :, None, None].numpy() / np.sqrt(1 + self.clearance.everywhere)
        return lambda sent: echo.worst_rows(torch.from_numpy(sent)[None], len(cleared))[0].numpy() * cleared

    def _rounding(self) -> float:
        """The share of a limit that rounding to the channels' precision can use up: deep nulls are sensitive to it."""
        scene = self.scene
        bounds = np.ones(scene.layout.size)
        bounds[: scene.lit] = (scene.leakage_cap * (scene.floor + scene.listener_noise))[0].numpy().clip(max=1)
        steepest = (scene.a_power[0].numpy() / bounds).max(initial=0) / scene.antennas
        return min(torch.finfo(self.one.channels.dtype).eps * steepest**0.5, MOST_CLEARANCE)


def _of_full_rank(noise: np.ndarray, count: int) -> np.ndarray:
    """The `count` principal components [M,count] of the noise's covariance, none of them quite silent."""
    axes, strengths, _ = np.linalg.svd(noise)
    strengths = np.pad(strengths, (0, count))[: min(count, len(axes))]
    components = axes[:, : len(strengths)] * strengths.clip(SEED_AMPLITUDE * strengths[0])
    return np.pad(components, ((0, 0), (0, count - len(strengths))))


def _descend(programme: Programme, start: np.ndarray, iterations: int) -> tuple[np.ndarray, int, bool]:
    """One run: its last point, its iteration count and whether it converged."""
    from scipy.optimize import Bounds, minimize

    if iterations <= 0:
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
