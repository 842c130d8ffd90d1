"""One pool of tiles from the problem to its designs: the start, the layers, the refinement and the finish."""

import math
from typing import NamedTuple

import numpy as np

from unfolded_isac.algorithm.finish import CELL_PASSES
from unfolded_isac.algorithm.preconditioned import Variant
from unfolded_isac.algorithm.refine import Effort
from unfolded_isac.algorithm.restarts import OTHER_STARTS
from unfolded_isac.compiled.arena import Arena, between, complexes, in_double, lane_indices, mark, reals, release
from unfolded_isac.compiled.dense import scalars
from unfolded_isac.compiled.lanes import WIDTH, Lane, any_lane, as_number, convert, rint, where
from unfolded_isac.compiled.linking import kernel
from unfolded_isac.compiled.mirror.batch import Arrays, Span, Tile, gather, gather_complex, gather_field
from unfolded_isac.compiled.mirror.finish import finish
from unfolded_isac.compiled.mirror.loads import Loads, observe, observe_worst
from unfolded_isac.compiled.mirror.metrics import FEASIBLE, FIRST_MARGIN, RATE, SCORE, judge
from unfolded_isac.compiled.mirror.powers import tabulate
from unfolded_isac.compiled.mirror.priced import Round, before_opening
from unfolded_isac.compiled.mirror.refine import (
    CONVERGED,
    GOING,
    LAYERS,
    Refinement,
    begin_refinement,
    no_refinement,
    refine_once,
    undo_if_worse,
)
from unfolded_isac.compiled.mirror.restarts import doubted, other_starts
from unfolded_isac.compiled.mirror.schedule import Schedule
from unfolded_isac.compiled.mirror.subspace import Scene, coordinates, expand, reduce
from unfolded_isac.compiled.mirror.unrolled import begin, precondition, unroll
from unfolded_isac.compiled.pool import compact, open_pool, restore, shifted
from unfolded_isac.compiled.results import NOTES, Results, scatter
from unfolded_isac.compiled.tables import Table, block, column, copy, fill, get_lane, set_lane


class Recipe(NamedTuple):
    """What to run. A *job* is an instance; or, if some are run `again`, one of the other starts of one of those."""

    weights: np.ndarray  # from `packing.pack`
    hidden: int
    layers: int
    matched_filter: bool
    preconditioned: bool
    variant: Variant
    effort: Effort
    warm: np.ndarray  # [B,C,N] designs to refine in place of the network's, or empty
    again: np.ndarray  # the instances whose designs in the results are in doubt, or empty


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
        last, doubles_end, mirrors_end = _open(arena, arrays, recipe, results, first, index * WIDTH, count)
    # Layers need only the scene, unless they look at cells. Only then do the problem and its mirrors move too.
    wide, end, back = in_double(arena), mark(arena), base - last_base
    doubles = between(wide, last_base, last_base if cells is None else doubles_end)
    others = between(arena, mirrors_end if cells is None else doubles_end, end)
    pool, front = open_pool(arena, shifted(doubles, back), shifted(others, back), end - last_base), shifted(last, back)
    going, busy, tolerance = block(front.refinement.status, GOING, 1, 0, 1), tiles, recipe.effort.tolerance

    for layer in range(recipe.effort.layers):
        busy = compact(pool, going, busy)
        for index in range(busy):
            tile, mirrors, scene, loads, _, refinement = shifted(front, index * pool.stride)
            refine_once(arena, tile, cells, scene, mirrors, arrays.reads, loads, refinement, layer, tolerance)
        tolerance = min(2 * tolerance, recipe.effort.loosest)
    restore(pool)

    for done in range(1 if cells is None else CELL_PASSES + 1):
        tiles = compact(pool, going, tiles) if done else tiles
        for index in range(tiles):
            _close(arena, arrays, cells, recipe, results, first, shifted(front, index * pool.stride), done)


@kernel
def _open(
    arena: Arena, arrays: Arrays, recipe: Recipe, results: Results, first: int, offset: int, count: int
) -> tuple[Work, int, int]:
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
    state, loads = before_opening(arena, scene)
    jobs = fill(reals(arena, 1, 1), -1)
    for lane in range(used):
        set_lane(jobs, 0, 0, lane, offset + lane)

    place, rival = mark(arena), convert(0, arena)
    if len(recipe.warm) or len(recipe.again):
        rival = _start_from_a_design(arena, tile, mirrors, scene, recipe, results, span, jobs[0], state.sent)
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
    schedule = Schedule(scalars(recipe.weights), recipe.hidden, alone)
    for_users, for_rows = begin(
        arena, scene, arrays.pairs, state, loads, schedule, recipe.matched_filter, recipe.layers
    )
    if recipe.preconditioned:
        precondition(arena, scene, arrays.reads, state, loads, for_users, for_rows, recipe.variant)
    else:
        unroll(arena, scene, state, for_users, for_rows)


@kernel
def _start_from_a_design(
    arena: Arena,
    tile: Tile,
    mirrors: Table,
    scene: Scene,
    recipe: Recipe,
    results: Results,
    span: Span,
    jobs: Lane,
    sent: Table,
) -> Lane:
    """Set `sent` to the warm design, or to another start. Returns the secrecy that the job has to beat."""
    users, design = scene.users, complexes(arena, sent.columns, scene.antennas)
    for c in range(design.rows):
        earlier = results.beams[:, :, c] if c < users else results.noise
        values = recipe.warm[:, c] if len(recipe.warm) else earlier
        gather_complex(block(design, c, 1, 0, design.columns), values, span)
    coordinates(mirrors, tile.total_power[0], design, sent)
    if len(recipe.warm):
        return convert(0, arena)
    wide = in_double(arena)
    exact_rate, rate = gather_field(wide, results.per_user[RATE], users, span), reals(arena, users, 1)
    for k in range(users):
        rate[k] = convert(exact_rate[k], arena)
    odd = abs(jobs - 2 * rint(jobs * 0.5)) > 0
    other_starts(scene, sent, rate, odd)
    return convert(gather_field(wide, results.overall[SCORE : SCORE + 1].T, 1, span)[0] * math.log(2), arena)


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
    if not passes_done:
        if recipe.effort.layers:
            copy(refinement.kept, sent, going)
        observe(scene, sent, loads)
    finish(arena, scene, loads, sent, going)
    if cells is None and recipe.effort.layers:  # with cells, the rows alone would flatter the first design
        undo_if_worse(arena, scene, loads, refinement)
    design = expand(arena, mirrors, tile.total_power[0], sent)
    powers = tabulate(wide, tile, cells, design)
    each, whole = judge(wide, tile, arrays.kinds, len(results.overall) - FIRST_MARGIN - NOTES, powers)
    feasible = whole[FEASIBLE] > 0
    missed = going & ~feasible if cells is not None and passes_done < CELL_PASSES else going & ~going
    status[GOING] = as_number(missed, arena)
    if cells is not None and any_lane(missed):
        observe(scene, sent, loads)
        observe_worst(scene, powers, loads)

    cold, notes = not (len(recipe.warm) or len(recipe.again)), reals(wide, NOTES + 1, 1)
    notes[0], notes[1] = convert(status[LAYERS], wide) + cold * recipe.layers, convert(status[CONVERGED], wide)
    notes[2] = as_number(doubted(scene, column(each, RATE), feasible & (status[CONVERGED] > 0)), wide)
    notes[NOTES], instances = convert(where(going & ~missed, jobs[0], -1), wide), lane_indices()
    for lane in range(WIDTH):
        job = int(get_lane(notes, NOTES, 0, lane))
        instances[lane] = -1 if job < 0 else _instance(recipe, first + job)
    scatter(results, instances, design, each, whole, notes, len(recipe.again) > 0)
    release(arena, place)
