"""The network, from a scene to its last layer's design. The start of `algorithm.start` is here too."""

import numpy as np

from unfolded_isac.algorithm.loads import SMALL
from unfolded_isac.algorithm.preconditioned import Variant
from unfolded_isac.algorithm.priced import LEAST_POOL
from unfolded_isac.algorithm.start import ROUNDS
from unfolded_isac.compiled.arena import Arena, mark, reals, release
from unfolded_isac.compiled.elementary import exp
from unfolded_isac.compiled.lanes import Lane, conj, maximum, sqrt
from unfolded_isac.compiled.linking import GENERAL, kernel
from unfolded_isac.compiled.mirror.features import describe_pairs, describe_scene, describe_users, setting_of
from unfolded_isac.compiled.mirror.holding import hold_echo_evenly
from unfolded_isac.compiled.mirror.loads import Loads, observe
from unfolded_isac.compiled.mirror.nqt import first_iterate, nqt_layer
from unfolded_isac.compiled.mirror.preconditioned import first_point, hold_point, preconditioned_layer, weigh
from unfolded_isac.compiled.mirror.priced import WEIGHT, Round, answer, move_prices
from unfolded_isac.compiled.mirror.schedule import Schedule, call_schedule, to_rows
from unfolded_isac.compiled.mirror.subspace import Scene
from unfolded_isac.compiled.tables import Table, block, column, column_sum, fill
from unfolded_isac.network.steps import BARRIER, BARRIER_DECAY, DAMPING, LAYER_OUTPUTS, LEAST_BARRIER, NUDGE_OUTPUTS

PER_USER, PER_ROW = LAYER_OUTPUTS


@kernel
def begin(
    arena: Arena,
    scene: Scene,
    pairs: np.ndarray,
    state: Round,
    loads: Loads,
    schedule: Schedule,
    matched_filter: bool,
    layers: int,
) -> tuple[Table, Table]:
    """Run the start. Returns the schedule's outputs for all `layers`, for each user and each row."""
    for_users = fill(reals(arena, scene.users, NUDGE_OUTPUTS[0]), 0)
    for_rows = fill(reals(arena, scene.size, NUDGE_OUTPUTS[1]), 0)
    setting = setting_of(arena, scene, pairs)
    place = mark(arena)
    for index in range(ROUNDS + 1):
        if index:
            move_prices(arena, scene, state, loads, for_users, for_rows)
        answer(arena, scene, state, loads, for_users, for_rows)
        release(arena, place)
        last = index == ROUNDS
        if last and matched_filter:
            _match(arena, scene, state, loads)
        if last and not layers:
            return block(for_users, 0, 0, 0, 0), for_rows
        users = describe_users(arena, scene, setting, state, loads)
        of_pairs, presence = describe_pairs(arena, scene, setting, pairs, state, loads)
        overall = describe_scene(arena, scene, state, loads, last and matched_filter)
        outputs = (layers * PER_USER, layers * PER_ROW) if last else NUDGE_OUTPUTS
        for_users, for_pairs, schedule = call_schedule(arena, schedule, users, of_pairs, presence, overall, outputs)
        for_rows = to_rows(arena, pairs, for_pairs, scene.size)
    return for_users, for_rows


@kernel
def unroll(arena: Arena, scene: Scene, start: Round, loads: Loads, for_users: Table, for_rows: Table) -> None:
    iterate = first_iterate(arena, scene, start)
    place = mark(arena)
    for layer in range(for_users.columns // PER_USER):
        nqt_layer(
            arena, scene, iterate, loads, _of_layer(for_users, layer, PER_USER), _of_layer(for_rows, layer, PER_ROW)
        )
        release(arena, place)


@kernel
def precondition(
    arena: Arena,
    scene: Scene,
    start: Round,
    loads: Loads,
    for_users: Table,
    for_rows: Table,
    variant: Variant,
) -> None:
    point, barrier = first_point(arena, scene, start), BARRIER
    weigh(scene, loads, point.weights)
    for layer in range(for_users.columns // PER_USER):
        users, rows = _of_layer(for_users, layer, PER_USER), _of_layer(for_rows, layer, PER_ROW)
        learned = barrier * exp(column_sum(column(users, DAMPING.barrier)) / scene.users) + LEAST_BARRIER
        hold_point(arena, scene, point, loads)
        preconditioned_layer(arena, scene, point, loads, users, rows, learned, variant, False)
        barrier *= BARRIER_DECAY


@kernel
def _of_layer(outputs: Table, layer: int, count: int) -> Table:
    return block(outputs, 0, outputs.rows, layer * count, count)


@kernel
def _match(arena: Arena, scene: Scene, state: Round, loads: Loads) -> None:
    for k in range(scene.users):
        scale, state.users[k, WEIGHT] = matched_scale(scene, loads.spent[scene.users], k), 0
        for m in range(state.sent.rows):
            state.sent[m, k] = conj(scene.rows[k, m]) * scale
    if GENERAL:
        hold_echo_evenly(arena, scene)
    observe(arena, scene, state.sent, loads)


@kernel
def matched_scale(scene: Scene, noise_power: Lane, user: int) -> Lane:
    """The factor on a user's channel that gives its matched filter at full power."""
    budget = maximum(1 - noise_power, LEAST_POOL) / scene.users if scene.pooled else scene.budget[user]
    return sqrt((budget + SMALL**2) / (scene.strength[user] + SMALL))
