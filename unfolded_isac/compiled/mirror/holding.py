"""Rows that depend on the design, which only the general kernel has. Here they are changed in place.

The users' null space moves with their combiners. So for each choice of combiners the scene is turned into a *frame* in
which the users' rows fill the first K coordinates, and every other module finds the null space where it always is.
Designs are in the frame, unless they are said to be in the *base* coordinates of `subspace.reduce`.
"""

from unfolded_isac.algorithm.holding import RIDGE
from unfolded_isac.algorithm.loads import SMALL
from unfolded_isac.compiled.arena import Arena, complexes, in_double, mark, reals, release
from unfolded_isac.compiled.lanes import conj, convert, real, sqrt, where
from unfolded_isac.compiled.linking import GENERAL, kernel
from unfolded_isac.compiled.mirror.combiners import first_combiners
from unfolded_isac.compiled.mirror.combining import best_combiners, combine, mmse_combiner, whitening
from unfolded_isac.compiled.mirror.echo import fisher_matrix, worst_mixtures
from unfolded_isac.compiled.mirror.groups import block_power, combines, first_row, is_echo, width_of
from unfolded_isac.compiled.mirror.linear import (
    column_power,
    factorise,
    forward,
    make_mirror,
    outer,
    product,
    reflect,
    row_power,
    scale_column,
    trace,
)
from unfolded_isac.compiled.mirror.subspace import Scene, silence_at_users
from unfolded_isac.compiled.tables import Table, column, columns, duplicate, fill, part, tiny, zero


@kernel
def hold_first(arena: Arena, scene: Scene) -> None:
    """Give a new scene its rows: the first combiners, and the accuracy rows of an even illumination."""
    wide, held = scene.flags.wide, scene.held
    if wide.user_antennas:
        first_combiners(arena, part(held.base, 0, scene.users * wide.user_antennas), held.combiners)
    _turn(scene)
    hold_echo_evenly(arena, scene)


@kernel
def hold(arena: Arena, scene: Scene, sent: Table) -> None:
    """Give the scene this design's rows, and move the design's noise into the users' null space."""
    to_base(scene, sent)
    hold_from_base(arena, scene, sent)


@kernel
def hold_from_base(arena: Arena, scene: Scene, sent: Table) -> None:
    """`hold`, for a design in base coordinates. Nothing then depends on what the scene held before."""
    users, antennas, held, place = scene.users, scene.flags.wide.user_antennas, scene.held, mark(arena)
    if antennas:
        everything, channels = block_power(sent, 0, sent.rows, 0, sent.columns), part(held.base, 0, users * antennas)
        fields = product(channels, 0, columns(sent, 0, users), complexes(arena, channels.rows, users))
        for k in range(users):
            own = part(fields, k * antennas, (k + 1) * antennas)
            mmse_combiner(arena, own, k, 1 + scene.error[k] * everything, column(held.combiners, k))
        take_combiners(scene, sent)
        silence_at_users(scene, sent)
    release(arena, place)
    hold_echo(arena, scene, sent)


@kernel
def take_combiners(scene: Scene, sent: Table) -> None:
    """Turn the scene, and a design in base coordinates, into the frame of the scene's combiners."""
    _turn(scene)
    to_frame(scene, sent)


@kernel
def to_base(scene: Scene, sent: Table) -> None:
    for m in range(scene.held.mirrors.rows - 1, -1, -1):
        _reflect_columns(scene.held.mirrors, m, sent)


@kernel
def in_base(arena: Arena, scene: Scene, sent: Table) -> Table:
    """A design in base coordinates, in any kernel. It may be the same table."""
    if GENERAL:
        sent = duplicate(sent, complexes(arena, sent.rows, sent.columns))
        to_base(scene, sent)
    return sent


@kernel
def combiners_of(scene: Scene) -> Table:
    """[R,K] in any kernel, with no rows where the users' channels have no such axis."""
    return scene.held.combiners if GENERAL else part(scene.rows, 0, 0)


@kernel
def to_frame(scene: Scene, sent: Table) -> None:
    for m in range(scene.held.mirrors.rows):
        _reflect_columns(scene.held.mirrors, m, sent)


@kernel
def _reflect_columns(mirrors: Table, m: int, sent: Table) -> None:
    for c in range(sent.columns):
        along = zero(sent)
        for n in range(m, sent.rows):
            along += mirrors[m, n] * sent[n, c]
        for n in range(m, sent.rows):
            sent[n, c] -= conj(mirrors[m, n]) * along


@kernel
def _turn(scene: Scene) -> None:
    """Set the frame from the combiners, and all the scene's rows in it."""
    users, flags, held, rows = scene.users, scene.flags, scene.held, scene.rows
    antennas, mirrors, h = flags.wide.user_antennas, held.mirrors, part(rows, 0, users)
    duplicate(held.base, held.turned)
    for k in range(users if antennas else 0):
        combine(part(held.base, k * antennas, (k + 1) * antennas), column(held.combiners, k), part(rows, k, k + 1))
    for m in range(mirrors.rows):
        length = sqrt(row_power(rows, m, 0))
        for n in range(rows.columns):
            mirrors[m, n] = rows[m, n] * where(length > 0, 1 / length, 0)
        make_mirror(mirrors, m)
        reflect(mirrors, m, h, m)
        reflect(mirrors, m, held.turned, 0)
        fill(columns(part(rows, m, m + 1), m + 1, rows.columns), 0)
    for group in range(users if antennas else 0, users + scene.size):
        if not is_echo(flags, group - users):
            source = flags.wide.tile_rows[group]
            duplicate(part(held.turned, source, source + width_of(flags, group)), _rows(scene, group, group + 1))
    _mix_echo(scene)


@kernel
def _rows(scene: Scene, first: int, stop: int) -> Table:
    """Of the groups from `first` to `stop`."""
    return part(scene.rows, first_row(scene.flags, first), first_row(scene.flags, stop))


@kernel
def _echo_rows(scene: Scene) -> Table:
    first = scene.flags.wide.tile_rows[scene.users + scene.flags.wide.first_echo] if scene.flags.wide.echoes else 0
    return part(scene.held.turned, first, first + scene.held.mixtures.columns)


@kernel
def _mix_echo(scene: Scene) -> None:
    """Set the rows of the accuracy limit from their mixtures, and then the strength of each group that can change."""
    first, count, mixtures = scene.users + scene.flags.wide.first_echo, scene.flags.wide.echoes, scene.held.mixtures
    product(mixtures, mixtures.columns, _echo_rows(scene), _rows(scene, first, first + count))
    for group in range(scene.users + scene.size):
        own = _rows(scene, group, group + 1)
        scene.strength[group] = block_power(own, 0, own.rows, 0, own.columns)


@kernel
def hold_echo(arena: Arena, scene: Scene, sent: Table) -> None:
    if not scene.flags.wide.echoes:
        return
    held, rows, place = scene.held, _echo_rows(scene), mark(arena)
    fields = product(rows, rows.columns, sent, complexes(arena, rows.rows, sent.columns))
    worst = worst_mixtures(in_double(arena), held.slopes, fields, scene.flags.wide.echoes)
    for i in range(worst.rows):
        for q in range(worst.columns):
            held.mixtures[i, q] = convert(worst[i, q], arena) * held.echo_scale[i // rows.rows]
    _mix_echo(scene)
    release(arena, place)


@kernel
def hold_echo_evenly(arena: Arena, scene: Scene) -> None:
    """For the design that sends along each of the echo's rows."""
    rows, place = _echo_rows(scene), mark(arena)
    even = complexes(arena, rows.columns, rows.rows)
    for q in range(rows.rows):
        for m in range(rows.columns):
            even[m, q] = conj(rows[q, m])
    hold_echo(arena, scene, even)
    release(arena, place)


@kernel
def whitened_rows(arena: Arena, scene: Scene, sent: Table) -> Table:
    """All the scene's rows, with each listener's whitened against the design's noise. They keep their zeros."""
    if not GENERAL:
        return scene.rows
    return _whitened(arena, scene, sent) if scene.flags.wide.listeners_combine else scene.rows


@kernel
def _whitened(arena: Arena, scene: Scene, sent: Table) -> Table:
    users, flags, noise = scene.users, scene.flags, columns(sent, scene.users, sent.columns)
    out = duplicate(scene.rows, complexes(arena, scene.rows.rows, scene.rows.columns))
    place = mark(arena)
    for j in range(scene.lit):
        if combines(flags, users, j):
            rows, top = _rows(scene, users + j, users + j + 1), first_row(flags, users + j)
            fields = product(rows, rows.columns, noise, complexes(arena, rows.rows, noise.columns))
            masking = block_power(fields, 0, rows.rows, 0, noise.columns) / rows.rows + scene.listener_noise[j]
            inverse = whitening(arena, fields, scene.listener_noise[j])
            for r in range(rows.rows):
                scale_column(inverse, r, sqrt(masking))
            product(inverse, 0, rows, part(out, top, top + rows.rows))
            release(arena, place)
    return out


@kernel
def stiffened_rows(arena: Arena, scene: Scene, sent: Table) -> Table:
    flags = scene.flags
    if not flags.wide.echoes:
        return whitened_rows(arena, scene, sent)
    out, echo, wide = _whitened(arena, scene, sent), _echo_rows(scene), in_double(arena)
    width, slopes, place = echo.rows, scene.held.slopes, mark(arena)
    fields = product(echo, echo.columns, sent, complexes(arena, width, sent.columns))
    orthonormal = duplicate(slopes, complexes(wide, slopes.rows, slopes.columns))
    forward(_factor(wide, fisher_matrix(wide, slopes, fields)), orthonormal)
    pulled, gram = complexes(wide, width, slopes.rows * sent.columns), complexes(wide, width, width)
    for group in range(scene.users + flags.wide.first_echo, scene.users + flags.wide.first_echo + flags.wide.echoes):
        product(_rows(scene, group, group + 1), echo.columns, sent, fields)
        fill(pulled, 0)
        for a in range(slopes.rows):
            for q in range(width):
                for r in range(width):
                    for c in range(sent.columns):
                        pulled[r, a * sent.columns + c] += conj(orthonormal[a, q * width + r]) * convert(
                            fields[q, c], wide
                        )
        factor, top = _factor(wide, outer(pulled, pulled, gram)), first_row(flags, group)
        for r in range(width):
            for m in range(echo.columns):
                total = echo[r, m] * convert(1 / real(factor[r, r]), arena)
                for q in range(r + 1, width):
                    total += convert(conj(factor[q, r]), arena) * echo[q, m]
                out[top + r, m] = total
    release(arena, place)
    return out


@kernel
def _factor(arena: Arena, gram: Table) -> Table:
    return factorise(gram, fill(reals(arena, gram.rows, 1), RIDGE * trace(gram) + SMALL**2))


@kernel
def set_listening_rows(arena: Arena, scene: Scene, fields: Table, out: Table) -> None:
    """Set `out` [L·K,M] from the design's `fields` [rows,K+D]."""
    users, flags, place = scene.users, scene.flags, mark(arena)
    for j in range(scene.lit):
        rows, top = _rows(scene, users + j, users + j + 1), first_row(flags, users + j)
        if not combines(flags, users, j):
            for k in range(users):
                duplicate(part(rows, 0, 1), part(out, users * j + k, users * j + k + 1))
            continue
        own, noise_power = part(fields, top, top + rows.rows), scene.listener_noise[j]
        combiners = best_combiners(arena, columns(own, 0, users), columns(own, users, own.columns), noise_power)[0]
        for k in range(users):
            scale_column(combiners, k, sqrt(noise_power / (noise_power * column_power(combiners, k) + tiny(arena))))
            combine(rows, column(combiners, k), part(out, users * j + k, users * j + k + 1))
        release(arena, place)
