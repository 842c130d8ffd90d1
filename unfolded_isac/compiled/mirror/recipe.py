"""One pool of tiles from the problem to its designs: the start, the layers, the refinement and the finish."""

import math
from typing import NamedTuple

import numpy as np

from unfolded_isac.algorithm.finish import CELL_PASSES
from unfolded_isac.algorithm.preconditioned import Variant
from unfolded_isac.algorithm.refine import Effort
from unfolded_isac.algorithm.restarts import OTHER_STARTS, Doubts
from unfolded_isac.compiled.arena import Arena, between, complexes, in_double, lane_indices, mark, reals, release
from unfolded_isac.compiled.dense import scalars
from unfolded_isac.compiled.lanes import WIDTH, Lane, any_lane, as_number, convert, rint, where
from unfolded_isac.compiled.linking import GENERAL, kernel
from unfolded_isac.compiled.mirror.batch import Arrays, Span, Tile, gather, gather_complex, gather_field
from unfolded_isac.compiled.mirror.finish import finish, rescale
from unfolded_isac.compiled.mirror.holding import combiners_of, hold, hold_first, hold_from_base, in_base
from unfolded_isac.compiled.mirror.loads import Loads, observe, observe_worst
from unfolded_isac.compiled.mirror.metrics import FEASIBLE, FIRST_MARGIN, RATE, judge
from unfolded_isac.compiled.mirror.powers import tabulate
from unfolded_isac.compiled.mirror.priced import Round, before_opening
from unfolded_isac.compiled.mirror.refine import (
    CONVERGED,
    GOING,
    LAYERS,
    Refinement,
    begin_refinement,
    conclude,
    no_refinement,
    refine_once,
)
from unfolded_isac.compiled.mirror.restarts import other_starts, serves_all
from unfolded_isac.compiled.mirror.schedule import Schedule
from unfolded_isac.compiled.mirror.subspace import Scene, coordinates, expand, reduce, silence_at_users
from unfolded_isac.compiled.mirror.unrolled import begin, precondition, unroll
from unfolded_isac.compiled.pool import compact, open_pool, restore, shifted
from unfolded_isac.compiled.results import DOUBTED, JOB, LAYERS_RUN, SETTLED, Results, scatter
from unfolded_isac.compiled.tables import Table, block, column, columns, fill, get_lane, set_lane


class Recipe(NamedTuple):
    """What to run. A *job* is an instance; or, if some are run `again`, one of the other starts of one of those."""

    weights: np.ndarray  # from `packing.pack`
    hidden: int
    layers: int
    matched_filter: bool
    preconditioned: bool
    variant: Variant
    effort: Effort
    doubts: Doubts
    earlier: tuple[
        np.ndarray, ...
    ]  # beams and noise to refine in place of the network's, or empty; their rates and scores
    again: np.ndarray  # the instances whose `earlier` designs are in the results and in doubt, or empty


class Work(NamedTuple):
    """All that a tile keeps between steps. It is cut from the arena in this order."""

    tile: Tile
    mirrors: Table
    scene: Scene
    loads: Loads
    jobs: Table  # [1] each lane's job, counted from the pool's first; -1 in a spare lane
    refinement: Refinement


@kernel
def run_pool(
    arena: Arena, arrays: Arrays, cells: np.ndarray | None, recipe: Recipe, results: Results, first: int, count: int
) -> None:
    """Do `count` jobs from the `first`."""
    tiles, base = (count + WIDTH - 1) // WIDTH, mark(arena)
    for index in range(tiles):
        last_base = mark(arena)
        last, doubles_end, mirrors_end = _open(arena, arrays, recipe, first, index * WIDTH, count)
    # In the common kernel a layer needs only the scene, so the problem and its mirrors need not move.
    wide, end, back = in_double(arena), mark(arena), base - last_base
    doubles = between(wide, last_base, last_base if cells is None else doubles_end)
    others = between(arena, mirrors_end if cells is None else doubles_end, end)
    pool, front = open_pool(arena, shifted(doubles, back), shifted(others, back), end - last_base), shifted(last, back)
    going, busy, tolerance = block(front.refinement.status, GOING, 1, 0, 1), tiles, recipe.effort.tolerance

    for layer in range(recipe.effort.layers):
        busy = compact(pool, going, busy)
        for turn in range(busy):
            index = turn if layer % 2 else busy - 1 - turn  # begin with the tiles that are still in the cache
            tile, mirrors, scene, loads, _, refinement = shifted(front, index * pool.stride)
            refine_once(arena, tile, cells, scene, mirrors, loads, refinement, layer, tolerance)
        tolerance = min(2 * tolerance, recipe.effort.loosest)
    restore(pool)

    for done in range(CELL_PASSES + 1 if arrays.flags.sampled else 1):
        tiles = compact(pool, going, tiles) if done else tiles
        for index in range(tiles):
            _close(arena, arrays, cells, recipe, results, first, shifted(front, index * pool.stride), done)


@kernel
def _open(arena: Arena, arrays: Arrays, recipe: Recipe, first: int, offset: int, count: int) -> tuple[Work, int, int]:
    """The tile of the jobs from `first + offset` on, ready to refine; and the marks after its `tile` and `mirrors`."""
    instances, used = lane_indices(), min(WIDTH, count - offset)
    for lane in range(used):
        instances[lane] = _instance(recipe, first + offset + lane)
    span = (instances, used)
    tile = gather(in_double(arena), arrays, span)
    doubles_end = mark(arena)
    mirrors = complexes(arena, tile.rows.rows, tile.rows.columns)
    mirrors_end = mark(arena)
    scene = reduce(arena, tile, mirrors)
    if GENERAL:
        hold_first(arena, scene)
    state, loads = before_opening(arena, scene)
    jobs = fill(reals(arena, 1, 1), -1)
    for lane in range(used):
        set_lane(jobs, 0, 0, lane, offset + lane)

    place, rival = mark(arena), convert(0, arena)
    if len(recipe.earlier[0]):
        rival = _start_from_a_design(arena, tile, mirrors, scene, recipe, span, jobs[0], state.sent)
    else:
        _run_network(arena, scene, arrays, recipe, state, loads, used == 1)
    release(arena, place)
    refinement = no_refinement(arena, scene, state)
    if recipe.effort.layers:
        begin_refinement(arena, scene, loads, refinement, jobs[0] >= 0, rival)
    return Work(tile, mirrors, scene, loads, jobs, refinement), doubles_end, mirrors_end


@kernel
def _instance(recipe: Recipe, job: int) -> int:
    return recipe.again[job // OTHER_STARTS] if len(recipe.again) else job


@kernel
def _run_network(
    arena: Arena, scene: Scene, arrays: Arrays, recipe: Recipe, state: Round, loads: Loads, alone: bool
) -> None:
    weights = scalars(recipe.weights)
    schedule = Schedule(weights, recipe.hidden, alone, 0, weights)
    for_users, for_rows = begin(
        arena, scene, arrays.pairs, state, loads, schedule, recipe.matched_filter, recipe.layers
    )
    if recipe.preconditioned:
        precondition(arena, scene, state, loads, for_users, for_rows, recipe.variant)
    else:
        unroll(arena, scene, state, loads, for_users, for_rows)


@kernel
def _start_from_a_design(
    arena: Arena,
    tile: Tile,
    mirrors: Table,
    scene: Scene,
    recipe: Recipe,
    span: Span,
    jobs: Lane,
    sent: Table,
) -> Lane:
    """Set `sent` to the warm design, or to another start. Returns the secrecy that the job has to beat."""
    (beams, noise, rates, scores), users, wide = recipe.earlier, scene.users, in_double(arena)
    given = complexes(arena, scene.antennas, sent.columns)
    gather_complex(columns(given, 0, users), beams, 0, span)
    gather_complex(columns(given, users, sent.columns), noise, 0, span)
    coordinates(arena, mirrors, tile.total_power[0], given, sent)
    if GENERAL:
        hold_from_base(arena, scene, sent)
    silence_at_users(scene, sent)
    if not len(recipe.again):
        return convert(0, arena)
    exact_rate, rate = gather_field(wide, rates, users, span), reals(arena, users, 1)
    for k in range(users):
        rate[k] = convert(exact_rate[k], arena)
    start = jobs - OTHER_STARTS * rint((jobs + 0.5) / OTHER_STARTS - 0.5)  # the remainder
    other_starts(arena, scene, sent, rate, start, recipe.doubts.outnumbered)
    return convert(gather_field(wide, scores, 1, span)[0] * math.log(2), arena)


@kernel
def _close(
    arena: Arena,
    arrays: Arrays,
    cells: np.ndarray | None,
    recipe: Recipe,
    results: Results,
    first: int,
    work: Work,
    passes_done: int,
) -> None:
    """Finish and judge a tile. The jobs that miss a limit in some cell stay going, and the others are written out."""
    (tile, mirrors, scene, loads, jobs, refinement), place, wide = work, mark(arena), in_double(arena)
    sent, status = refinement.point.sent, refinement.status
    going = status[GOING] > 0 if passes_done else jobs[0] >= 0
    if passes_done:
        rescale(arena, scene, loads, sent, going)
    elif recipe.effort.layers:
        conclude(arena, scene, loads, refinement)
    else:
        if GENERAL:
            hold(arena, scene, sent)
        finish(arena, scene, loads, sent, going)
    design = expand(arena, mirrors, tile.total_power[0], in_base(arena, scene, sent))
    powers = tabulate(wide, tile, cells, design, combiners_of(scene))
    each, whole = judge(wide, tile, arrays.kinds, len(results.overall) - FIRST_MARGIN, powers)
    feasible = whole[FEASIBLE] > 0
    missed = going & ~feasible if scene.flags.sampled and passes_done < CELL_PASSES else going & ~going
    status[GOING] = as_number(missed, arena)
    if cells is not None and any_lane(missed):
        observe(arena, scene, sent, loads)
        observe_worst(scene, powers, loads)

    cold, notes = not len(recipe.earlier[0]), reals(wide, JOB + 1, 1)
    notes[LAYERS_RUN] = convert(status[LAYERS], wide) + cold * recipe.layers
    notes[SETTLED] = convert(status[CONVERGED], wide)
    trusted = feasible & (status[CONVERGED] > 0)
    if recipe.doubts.if_a_user_is_dropped:
        trusted &= serves_all(column(each, RATE))
    notes[DOUBTED] = as_number(~trusted, wide) + int(recipe.doubts.always)
    notes[JOB], instances = convert(where(going & ~missed, jobs[0], -1), wide), lane_indices()
    for lane in range(WIDTH):
        job = int(get_lane(notes, JOB, 0, lane))
        instances[lane] = -1 if job < 0 else _instance(recipe, first + job)
    scatter(results, instances, design, combiners_of(scene), each, whole, notes, len(recipe.again) > 0)
    release(arena, place)
