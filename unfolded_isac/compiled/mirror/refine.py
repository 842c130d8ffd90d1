"""Go on with untrained preconditioned layers, until each instance is near a stationary point."""

from typing import NamedTuple

import numpy as np

from unfolded_isac.algorithm.refine import (
    BARRIER_RANGE,
    BARRIER_SHARE,
    FIRST_BARRIER,
    GRACE,
    HOPE,
    NEARLY_MET,
    PROBE_EVERY,
    SETTLED_PRICE,
    VARIANT,
)
from unfolded_isac.compiled.arena import Arena, complexes, in_double, mark, reals, release
from unfolded_isac.compiled.elementary import clamp, log, log1p
from unfolded_isac.compiled.lanes import Lane, any_lane, as_number, maximum, minimum
from unfolded_isac.compiled.linking import kernel
from unfolded_isac.compiled.mirror.batch import Tile
from unfolded_isac.compiled.mirror.finish import finish
from unfolded_isac.compiled.mirror.loads import Loads, observe, observe_worst
from unfolded_isac.compiled.mirror.powers import tabulate
from unfolded_isac.compiled.mirror.preconditioned import (
    Point,
    first_point,
    limit_loads,
    preconditioned_layer,
    slacks,
    weigh,
)
from unfolded_isac.compiled.mirror.priced import Round
from unfolded_isac.compiled.mirror.subspace import Scene, expand
from unfolded_isac.compiled.tables import Table, column_sum, copy, fill, row_sum, zero
from unfolded_isac.network.steps import LAYER_OUTPUTS
from unfolded_isac.system.metrics import TOLERANCE

# The entries of `Refinement.status`. Those that say whether something holds are 1 or 0.
GOING, CONVERGED, LAYERS, BARRIER, USABLE, FIRST_SECRECY, RIVAL = range(7)


class Refinement(NamedTuple):
    point: Point
    first: Table  # [M,C] the design that it began from
    kept: Table  # [M,C] the design at which each instance stopped
    status: Table  # [7]


@kernel
def no_refinement(arena: Arena, scene: Scene, start: Round) -> Refinement:
    """Room for a refinement of the start's design, in which no lane is going."""
    rows, columns = start.sent.rows, start.sent.columns
    first, kept = complexes(arena, rows, columns), complexes(arena, rows, columns)
    return Refinement(first_point(arena, scene, start), first, kept, fill(reals(arena, 7, 1), 0))


@kernel
def begin_refinement(arena: Arena, scene: Scene, loads: Loads, refinement: Refinement, used: Lane, rival: Lane) -> None:
    """Set the `used` lanes going. They give up if they cannot reach the secrecy of their `rival`."""
    (point, first, kept, status), place = refinement, mark(arena)
    users, sent, every = scene.users, point.sent, used | ~used
    copy(sent, kept, every)
    observe(scene, sent, loads)
    finish(arena, scene, loads, sent, every)
    observe(scene, sent, loads)
    usable = every
    for i in range(users + scene.lit):
        load = loads.sinr[i] if i < users else row_sum(loads.powers, i, users + 1)
        usable &= load >= (1 - TOLERANCE) * (scene.min_sinr[i] if i < users else scene.floor[i - users])
    if any_lane(~usable):
        copy(kept, sent, ~usable)
        observe(scene, sent, loads)
    copy(sent, kept, every)
    copy(sent, first, every)

    weigh(scene, loads, point.weights)
    slack = slacks(scene, limit_loads(arena, scene, loads), point.gaps, VARIANT)
    for i in range(slack.rows):
        point.prices[i] = minimum(point.prices[i], SETTLED_PRICE * point.shares[i] / maximum(slack[i], 1e-6))
    release(arena, place)
    silent = usable & ~(column_sum(loads.sinr) > 0)
    status[GOING], status[CONVERGED] = as_number(used & ~silent, arena), as_number(silent, arena)
    status[USABLE], status[BARRIER] = as_number(usable, arena), FIRST_BARRIER
    status[FIRST_SECRECY], status[RIVAL] = _secrecy(scene, loads), rival


@kernel
def refine_once(
    arena: Arena,
    tile: Tile,
    cells: np.ndarray | None,
    scene: Scene,
    mirrors: Table,
    reads: np.ndarray,
    loads: Loads,
    refinement: Refinement,
    layer: int,
    tolerance: float,
) -> None:
    """One more layer, after which some instances stop."""
    users, place, (point, _, kept, status) = scene.users, mark(arena), refinement
    fresh, objective = cells is None or layer % PROBE_EVERY == 0, zero(status)
    if cells is not None and fresh:
        _probe(arena, tile, cells, scene, mirrors, point, loads)
    secrecy = _secrecy(scene, loads) if layer >= GRACE and any_lane(status[RIVAL] > 0) else zero(status)
    for k in range(users):
        objective += point.weights[k] * log1p(loads.sinr[k])
    for_users = fill(reals(arena, users, LAYER_OUTPUTS[0]), 0)
    for_rows = fill(reals(arena, scene.size, LAYER_OUTPUTS[1]), 0)
    barrier, going = status[BARRIER], status[GOING] > 0
    gain, excess = preconditioned_layer(arena, scene, reads, point, loads, for_users, for_rows, barrier, VARIANT)
    copy(point.sent, kept, going)
    status[LAYERS] += status[GOING]
    status[BARRIER] = clamp(BARRIER_SHARE / users * gain, BARRIER_RANGE[0], BARRIER_RANGE[1])
    if fresh:
        converged = going & (gain < tolerance * objective) & (excess < NEARLY_MET)
        going &= ~converged
        if layer >= GRACE:
            going &= ~(secrecy * (objective + HOPE * gain) < status[RIVAL] * objective)
        status[GOING], status[CONVERGED] = as_number(going, arena), status[CONVERGED] + as_number(converged, arena)
    release(arena, place)


@kernel
def undo_if_worse(arena: Arena, scene: Scene, loads: Loads, refinement: Refinement) -> None:
    """Where the point's design, which is finished, is worse than the first, take the first and finish that."""
    sent, status = refinement.point.sent, refinement.status
    observe(scene, sent, loads)
    worse = (status[USABLE] > 0) & (_secrecy(scene, loads) < status[FIRST_SECRECY])
    if any_lane(worse):
        copy(refinement.first, sent, worse)
        observe(scene, sent, loads)
        finish(arena, scene, loads, sent, worse)


@kernel
def _secrecy(scene: Scene, loads: Loads) -> Lane:
    total = zero(loads.sinr)
    for k in range(scene.users):
        overheard = zero(loads.sinr)
        for j in range(scene.lit):
            overheard = maximum(overheard, loads.leakage[j, k] * scene.leakage_cap[j])
        total += scene.weights[k] * maximum(log((1 + loads.sinr[k]) / (1 + overheard)), 0)
    return total * scene.users


@kernel
def _probe(
    arena: Arena, tile: Tile, cells: np.ndarray, scene: Scene, mirrors: Table, point: Point, loads: Loads
) -> None:
    """Set the point's gaps."""
    place = mark(arena)
    at_rows = limit_loads(arena, scene, loads)
    observe_worst(
        scene,
        tabulate(in_double(arena), tile, cells, expand(arena, mirrors, tile.total_power[0], point.sent)),
        loads,
    )
    in_cells = limit_loads(arena, scene, loads)
    for i in range(at_rows.rows):
        point.gaps[i] = in_cells[i] - at_rows[i]
    observe(scene, point.sent, loads)
    release(arena, place)
