"""The whole network, from a scene to its finished design. The start of `algorithm.start` is here too."""

from unfolded_isac.algorithm.loads import FLOOR
from unfolded_isac.algorithm.start import ROUNDS
from unfolded_isac.compiled.arena import Arena, mark, reals, release
from unfolded_isac.compiled.lanes import conj, kernel, maximum, sqrt
from unfolded_isac.compiled.mirror.features import describe_edges, describe_scene, describe_users
from unfolded_isac.compiled.mirror.loads import Loads, observe
from unfolded_isac.compiled.mirror.nqt import first_iterate, nqt_layer
from unfolded_isac.compiled.mirror.preconditioned import first_point, preconditioned_layer
from unfolded_isac.compiled.mirror.priced import WEIGHT, Round, answer, move_prices
from unfolded_isac.compiled.mirror.schedule import Schedule, call_schedule
from unfolded_isac.compiled.mirror.subspace import Scene
from unfolded_isac.compiled.tables import Table, block, fill
from unfolded_isac.network.steps import LAYER_OUTPUTS, NUDGE_OUTPUTS

PER_USER, PER_EDGE = LAYER_OUTPUTS


@kernel
def begin(
    arena: Arena, scene: Scene, state: Round, loads: Loads, schedule: Schedule, matched_filter: bool, layers: int
) -> tuple[Table, Table]:
    """Run the start. Returns the schedule's outputs for all `layers`, for each user and each edge."""
    for_users = fill(reals(arena, scene.users, NUDGE_OUTPUTS[0]), 0)
    for_edges = fill(reals(arena, 2 * scene.targets, NUDGE_OUTPUTS[1]), 0)
    place = mark(arena)
    for index in range(ROUNDS + 1):
        if index:
            move_prices(scene, state, loads, for_users, for_edges)
        answer(arena, scene, state, loads, for_users, for_edges)
        release(arena, place)
        last = index == ROUNDS
        if last and matched_filter:
            _match(scene, state, loads)
        users, edges = describe_users(arena, scene, state, loads), describe_edges(arena, scene, state, loads)
        overall = describe_scene(arena, scene, state, loads, last and matched_filter)
        outputs = (layers * PER_USER, layers * PER_EDGE) if last else NUDGE_OUTPUTS
        for_users, for_edges, weights = call_schedule(arena, schedule, users, edges, overall, outputs)
        schedule = Schedule(weights, schedule.hidden, schedule.alone)
    return for_users, for_edges


@kernel
def unroll(arena: Arena, scene: Scene, start: Round, for_users: Table, for_edges: Table) -> None:
    iterate = first_iterate(arena, scene, start)
    place = mark(arena)
    for layer in range(for_users.columns // PER_USER):
        nqt_layer(arena, scene, iterate, _of_layer(for_users, layer, PER_USER), _of_layer(for_edges, layer, PER_EDGE))
        release(arena, place)


@kernel
def precondition(arena: Arena, scene: Scene, start: Round, loads: Loads, for_users: Table, for_edges: Table) -> None:
    point = first_point(arena, scene, start, loads)
    place = mark(arena)
    for layer in range(for_users.columns // PER_USER):
        users, edges = _of_layer(for_users, layer, PER_USER), _of_layer(for_edges, layer, PER_EDGE)
        preconditioned_layer(arena, scene, point, loads, users, edges, layer)
        release(arena, place)


@kernel
def _of_layer(outputs: Table, layer: int, count: int) -> Table:
    return block(outputs, 0, outputs.rows, layer * count, count)


@kernel
def _match(scene: Scene, state: Round, loads: Loads) -> None:
    users = scene.users
    for k in range(users):
        budget = maximum(1 - loads.spent[users], 0.05) / users if scene.pooled else scene.budget[k]
        scale, state.users[k, WEIGHT] = sqrt((budget + FLOOR**2) / (scene.strength[k] + FLOOR)), 0
        for m in range(state.sent.rows):
            state.sent[m, k] = conj(scene.rows[k, m]) * scale
    observe(scene, state.sent, loads)
