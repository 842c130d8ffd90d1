"""Go on with untrained preconditioned layers, until each instance is near a stationary point."""

import math
from typing import NamedTuple

import numpy as np

from unfolded_isac.algorithm.preconditioned import PRICE_RANGE
from unfolded_isac.algorithm.refine import (
    BARRIER_RANGE,
    BARRIER_SHARE,
    CEILING_STIFFNESS,
    FIRST_BARRIER,
    FIRST_VARIANT,
    FREE_LAYERS,
    GRACE,
    HOPE,
    MOST_RESERVE,
    NEARLY_MET,
    PROBE_EVERY,
    RESERVE_GROWTH,
    SETTLED_PRICE,
    STIFF_LAYERS,
    STILLING,
    VARIANT,
)
from unfolded_isac.compiled.arena import Arena, complexes, in_double, mark, reals, release
from unfolded_isac.compiled.elementary import clamp, log1p
from unfolded_isac.compiled.lanes import Lane, any_lane, as_number, maximum, minimum
from unfolded_isac.compiled.linking import GENERAL, kernel
from unfolded_isac.compiled.mirror.batch import AXES, Tile
from unfolded_isac.compiled.mirror.finish import finish, observe_with_echo
from unfolded_isac.compiled.mirror.holding import combiners_of, hold, hold_from_base, in_base
from unfolded_isac.compiled.mirror.loads import Loads, observe, observe_worst, secrecy_rate
from unfolded_isac.compiled.mirror.metrics import objective
from unfolded_isac.compiled.mirror.powers import tabulate
from unfolded_isac.compiled.mirror.preconditioned import Point, first_point, hold_point, preconditioned_layer, weigh
from unfolded_isac.compiled.mirror.priced import Round
from unfolded_isac.compiled.mirror.slacks import limit_loads, slacks
from unfolded_isac.compiled.mirror.subspace import Scene, expand
from unfolded_isac.compiled.tables import Table, block, column_sum, copy, duplicate, fill, row_sum, zero
from unfolded_isac.network.steps import DAMPING, LAYER_OUTPUTS
from unfolded_isac.system.metrics import TOLERANCE

# The entries of `Refinement.status`. Those that say whether something holds are 1 or 0.
GOING, CONVERGED, LAYERS, BARRIER, USABLE, FIRST_SECRECY, RIVAL = range(7)


class Refinement(NamedTuple):
    point: Point
    first: Table  # [M,K+D] the design that it began from, in base coordinates like the one below
    kept: Table  # the design at which each instance stopped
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
    if GENERAL:
        hold(arena, scene, sent)
    duplicate(sent, kept)
    finish(arena, scene, loads, sent, every)
    observe_with_echo(arena, scene, sent, loads)
    usable = every
    for i in range(users + scene.lit):
        load = loads.sinr[i] if i < users else row_sum(loads.powers, i, users + 1)
        usable &= load >= (1 - TOLERANCE) * (scene.min_sinr[i] if i < users else scene.floor[i - users])
    if any_lane(~usable):
        copy(kept, sent, ~usable)
        observe_with_echo(arena, scene, sent, loads)
    duplicate(in_base(arena, scene, sent), first)
    duplicate(first, kept)

    weigh(scene, loads, point.weights)
    slack = slacks(scene, limit_loads(arena, scene, loads), point.gaps, VARIANT.fairness_reserve)
    for i in range(slack.rows):
        point.prices[i] = minimum(point.prices[i], SETTLED_PRICE * point.shares[i] / maximum(slack[i], 1e-6))
    if GENERAL and scene.flags.uncapped:
        for i in range(scene.lit * users):
            point.prices[i] = point.exposure[i // users, i % users] * point.weights[i % users] + PRICE_RANGE[0]
    silent = usable & ~(column_sum(loads.sinr) > 0)
    status[GOING], status[CONVERGED] = as_number(used & ~silent, arena), as_number(silent, arena)
    status[USABLE], status[BARRIER] = as_number(usable, arena), FIRST_BARRIER
    status[FIRST_SECRECY], status[RIVAL] = _secrecy(arena, scene, loads), rival
    release(arena, place)


@kernel
def refine_once(
    arena: Arena,
    tile: Tile,
    cells: np.ndarray | None,
    scene: Scene,
    mirrors: Table,
    loads: Loads,
    refinement: Refinement,
    layer: int,
    tolerance: float,
) -> None:
    """One more layer, after which some instances stop."""
    users, place, (point, _, kept, status) = scene.users, mark(arena), refinement
    fresh, rate = not scene.flags.sampled or layer % PROBE_EVERY == 0, zero(status)
    hold_point(arena, scene, point, loads)
    if cells is not None and scene.flags.sampled and fresh:
        _probe(arena, tile, cells, scene, mirrors, point, loads)
    secrecy = _secrecy(arena, scene, loads) if layer >= GRACE and any_lane(status[RIVAL] > 0) else zero(status)
    for k in range(users):
        rate += point.weights[k] * log1p(loads.sinr[k])
    for_users = fill(reals(arena, users, LAYER_OUTPUTS[0]), 0)
    for_rows = _steadied(arena, cells, scene, point.gaps, layer)
    barrier, going = status[BARRIER], status[GOING] > 0
    gain, excess = preconditioned_layer(
        arena,
        scene,
        point,
        loads,
        for_users,
        for_rows,
        barrier,
        VARIANT if layer else FIRST_VARIANT,
        scene.flags.uncapped,
    )
    copy(in_base(arena, scene, point.sent), kept, going)
    status[LAYERS] += status[GOING]
    status[BARRIER] = clamp(BARRIER_SHARE / users * gain, BARRIER_RANGE[0], BARRIER_RANGE[1])
    if fresh:
        converged = going & (gain < tolerance * rate) & (excess < NEARLY_MET)
        going &= ~converged
        if layer >= GRACE:
            going &= ~(secrecy * (rate + HOPE * gain) < status[RIVAL] * rate)
        status[GOING], status[CONVERGED] = as_number(going, arena), status[CONVERGED] + as_number(converged, arena)
    release(arena, place)


@kernel
def _steadied(arena: Arena, cells: np.ndarray | None, scene: Scene, gaps: Table, layer: int) -> Table:
    """The logarithms of the factors on each row's damping. This also takes the floors' reserve off fresh `gaps`."""
    for_rows, late = fill(reals(arena, scene.size, LAYER_OUTPUTS[1]), 0), layer - FREE_LAYERS
    if layer < STIFF_LAYERS:
        fill(block(for_rows, scene.lit, scene.size - scene.lit, DAMPING.ceiling, 1), math.log(CEILING_STIFFNESS))
    if cells is not None and late > 0:
        reserve = min(RESERVE_GROWTH * late, MOST_RESERVE) if layer % PROBE_EVERY == 0 else 0.0
        for j in range(scene.lit):
            if cells[j, AXES]:
                for_rows[j, DAMPING.noise] = math.log(1 + STILLING * late)
                gaps[scene.lit * scene.users + j] -= reserve * scene.floor[j]
    return for_rows


@kernel
def conclude(arena: Arena, scene: Scene, loads: Loads, refinement: Refinement) -> None:
    """Make the point's design that at which each instance stopped, or the first if that is better; and finish it."""
    point, first, kept, status = refinement
    for attempt in range(2):
        duplicate(kept, point.sent)
        if GENERAL:
            hold_from_base(arena, scene, point.sent)
        finish(arena, scene, loads, point.sent, zero(status) < 1)
        if attempt or scene.flags.sampled:  # with cells, the rows alone would flatter the first design
            break
        observe(arena, scene, point.sent, loads)
        worse = (status[USABLE] > 0) & (_secrecy(arena, scene, loads) < status[FIRST_SECRECY])
        if not any_lane(worse):
            break
        copy(first, kept, worse)


@kernel
def _secrecy(arena: Arena, scene: Scene, loads: Loads) -> Lane:
    rates = reals(arena, scene.users, 1)
    for k in range(scene.users):
        rates[k] = maximum(secrecy_rate(scene, loads, k), 0)
    return objective(scene.flags, rates, scene.weights)


@kernel
def _probe(
    arena: Arena, tile: Tile, cells: np.ndarray, scene: Scene, mirrors: Table, point: Point, loads: Loads
) -> None:
    """Set the point's gaps."""
    place = mark(arena)
    at_rows = limit_loads(arena, scene, loads)
    design = expand(arena, mirrors, tile.total_power[0], in_base(arena, scene, point.sent))
    observe_worst(scene, tabulate(in_double(arena), tile, cells, design, combiners_of(scene)), loads)
    in_cells = limit_loads(arena, scene, loads)
    for i in range(at_rows.rows):
        point.gaps[i] = in_cells[i] - at_rows[i]
    observe(arena, scene, point.sent, loads)
    release(arena, place)
