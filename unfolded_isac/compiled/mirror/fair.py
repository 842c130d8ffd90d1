"""Meeting a floor on Jain's index by turning the strongest users down."""

from unfolded_isac.algorithm.fair import MOST_FAIR
from unfolded_isac.algorithm.loads import SMALL
from unfolded_isac.compiled.arena import Arena, mark, reals, release
from unfolded_isac.compiled.elementary import clamp
from unfolded_isac.compiled.lanes import Lane, any_lane, convert, maximum, minimum, sqrt, where
from unfolded_isac.compiled.linking import kernel
from unfolded_isac.compiled.mirror.linear import solve_dominant
from unfolded_isac.compiled.tables import Table, block, zero


@kernel
def fair_scale(arena: Arena, received: Table, crosstalk: Table, noise: Table, scale: Table, floor: Lane) -> None:
    """The wanted powers are the diagonal of `received`."""
    users, place = scale.rows, mark(arena)
    system, sinr = reals(arena, users, users + 1), reals(arena, users, 2)  # the SINR, and the disturbance
    for k in range(users):
        disturbance = noise[k]
        for i in range(users):
            system[k, i] = crosstalk[k, i] * scale[i]
            disturbance += system[k, i]
        sinr[k, 0], sinr[k, 1] = received[k, k] * scale[k] / disturbance + SMALL, disturbance
    level, least_kept = fair_level(sinr, floor), convert(1, arena)
    for k in range(users):
        kept = minimum(level / sinr[k], 1)
        coupling, least_kept = kept / sinr[k, 1], minimum(least_kept, kept)
        for i in range(users):
            system[k, i] *= -coupling
        system[k, k], system[k, users] = system[k, k] + 1, coupling * noise[k]
    if any_lane(least_kept < 1):
        solve_dominant(system)
        factors = block(system, 0, users, users, 1)
        for k in range(users):
            scale[k] *= where(least_kept < 1, clamp(factors[k], 0, 1), 1)
    release(arena, place)


@kernel
def fair_level(sinr: Table, floor: Lane) -> Lane:
    """Of the first column."""
    users = sinr.rows
    need, base, top = users * minimum(floor, MOST_FAIR), zero(sinr), zero(sinr)
    for k in range(users):
        total, squares, inverse = zero(sinr), zero(sinr), 1 / sinr[k]
        for i in range(users):
            clipped = minimum(sinr[i] * inverse, 1)
            total, squares = total + clipped, squares + clipped * clipped
        base, top = maximum(base, where(total * total >= need * squares, sinr[k], 0)), maximum(top, sinr[k])
    s = q = c = zero(sinr)
    for k in range(users):
        rest = where(sinr[k] > base, 0, sinr[k] / base)
        s, q, c = s + rest, q + rest * rest, where(sinr[k] > base, c + 1, c)
    short = maximum(need - c, 1e-6)
    root = sqrt(maximum(need * (s * s - short * q) / maximum(c, 1), 1e-12))
    return minimum(base * maximum((s + root) / short, 1), top)
