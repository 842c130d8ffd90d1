"""Go on with untrained preconditioned layers, until each instance is near a stationary point."""

import numpy as np

from unfolded_isac.algorithm.refine import (
    BARRIER_RANGE,
    BARRIER_SHARE,
    FIRST_BARRIER,
    NEARLY_MET,
    PROBE_EVERY,
    SETTLED_PRICE,
    VARIANT,
    Effort,
)
from unfolded_isac.compiled.arena import Arena, complexes, in_double, mark, reals, release
from unfolded_isac.compiled.elementary import clamp, log, log1p
from unfolded_isac.compiled.lanes import Lane, any_lane, convert, maximum, minimum, where
from unfolded_isac.compiled.linking import kernel
from unfolded_isac.compiled.mirror.batch import Tile
from unfolded_isac.compiled.mirror.finish import finish
from unfolded_isac.compiled.mirror.loads import Loads, observe, observe_worst
from unfolded_isac.compiled.mirror.powers import tabulate
from unfolded_isac.compiled.mirror.preconditioned import Point, first_point, limit_loads, preconditioned_layer, slacks
from unfolded_isac.compiled.mirror.priced import Round
from unfolded_isac.compiled.mirror.subspace import Scene, expand
from unfolded_isac.compiled.tables import Table, column_sum, fill, row_sum, zero
from unfolded_isac.network.steps import LAYER_OUTPUTS
from unfolded_isac.system.metrics import TOLERANCE


@kernel
def refine(
    arena: Arena,
    tile: Tile,
    cells: np.ndarray | None,
    scene: Scene,
    mirrors: Table,
    reads: np.ndarray,
    start: Round,
    loads: Loads,
    effort: Effort,
) -> tuple[Lane, Lane]:
    """Refine the start's design in place. Returns each instance's layers, and whether it converged."""
    users, sent, layers = scene.users, start.sent, zero(loads.sinr)
    kept, every = complexes(arena, sent.rows, sent.columns), layers < 1  # the mask of all lanes
    _copy(sent, kept, every)
    observe(scene, sent, loads)
    finish(arena, scene, loads, sent, every)
    observe(scene, sent, loads)
    usable = every
    for i in range(users + scene.lit):
        load = loads.sinr[i] if i < users else row_sum(loads.powers, i, users + 1)
        usable &= load >= (1 - TOLERANCE) * (scene.min_sinr[i] if i < users else scene.floor[i - users])
    if any_lane(~usable):
        _copy(kept, sent, ~usable)
        observe(scene, sent, loads)
    point = first_point(arena, scene, start, loads)
    slack = slacks(scene, limit_loads(arena, scene, loads), point.gaps, VARIANT)
    for i in range(slack.rows):
        point.prices[i] = minimum(point.prices[i], SETTLED_PRICE * point.shares[i] / maximum(slack[i], 1e-6))

    going, barrier = ~usable | (column_sum(loads.sinr) > 0), convert(FIRST_BARRIER, arena)
    for_users, for_rows = (
        fill(reals(arena, users, LAYER_OUTPUTS[0]), 0),
        fill(reals(arena, scene.size, LAYER_OUTPUTS[1]), 0),
    )
    first, to_beat, tolerance = complexes(arena, sent.rows, sent.columns), _secrecy(scene, loads), effort.tolerance
    _copy(sent, kept, every)
    _copy(sent, first, every)
    for layer in range(effort.layers):
        if not any_lane(going):
            break
        fresh, objective = cells is None or layer % PROBE_EVERY == 0, zero(loads.sinr)
        if cells is not None and fresh:
            _probe(arena, tile, cells, scene, mirrors, point, loads)
        for k in range(users):
            objective += point.weights[k] * log1p(loads.sinr[k])
        gain, excess = preconditioned_layer(arena, scene, reads, point, loads, for_users, for_rows, barrier, VARIANT)
        _copy(sent, kept, going)
        layers = where(going, layers + 1, layers)
        if fresh:
            going &= ~((gain < tolerance * objective) & (excess < NEARLY_MET))
        tolerance = min(2 * tolerance, effort.loosest)
        barrier = clamp(BARRIER_SHARE / users * gain, BARRIER_RANGE[0], BARRIER_RANGE[1])
    if cells is None:
        observe(scene, kept, loads)
        _copy(kept, sent, every)
        finish(arena, scene, loads, sent, usable)
        observe(scene, sent, loads)
        _copy(first, kept, usable & (_secrecy(scene, loads) < to_beat))
    _copy(kept, sent, every)
    return layers, ~going


@kernel
def _secrecy(scene: Scene, loads: Loads) -> Lane:
    total = zero(loads.sinr)
    for k in range(scene.users):
        overheard = zero(loads.sinr)
        for j in range(scene.lit):
            overheard = maximum(overheard, loads.leakage[j, k] * scene.leakage_cap[j])
        total += scene.weights[k] * maximum(log((1 + loads.sinr[k]) / (1 + overheard)), 0)
    return total


@kernel
def _probe(
    arena: Arena, tile: Tile, cells: np.ndarray, scene: Scene, mirrors: Table, point: Point, loads: Loads
) -> None:
    """Set the point's gaps."""
    place = mark(arena)
    at_rows = limit_loads(arena, scene, loads)
    observe_worst(
        scene,
        tabulate(in_double(arena), tile, cells, expand(arena, mirrors, tile.total_power, point.sent)),
        loads,
    )
    in_cells = limit_loads(arena, scene, loads)
    for i in range(at_rows.rows):
        point.gaps[i] = in_cells[i] - at_rows[i]
    observe(scene, point.sent, loads)
    release(arena, place)


@kernel
def _copy(source: Table, target: Table, chosen: Lane) -> None:
    for m in range(source.rows):
        for c in range(source.columns):
            target[m, c] = where(chosen, source[m, c], target[m, c])
