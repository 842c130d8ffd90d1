"""What the kernel is told of a `Kind` of problem, and which of the kernels it needs. This module needs no Numba."""

from enum import Enum
from typing import Any

import numpy as np

from unfolded_isac.algorithm.noise_beam import has_many_rows, noise_beam_of_rows
from unfolded_isac.algorithm.preconditioned import VARIANTS
from unfolded_isac.algorithm.response import has_many_quantities, system_size
from unfolded_isac.network.recipe import Recipe
from unfolded_isac.system.piece import Kind
from unfolded_isac.system.rows import Layout


class Scope(Enum):
    """Each kernel is compiled when it is first needed, and leaves out what only the next can do.

    The values complete the notice "Compiling the kernel for complex64 channels".
    """

    COMMON = ""
    CELLS = " with sectors or masks"
    GENERAL = " and the wider problem"


def scope_of(recipe: Recipe, kind: Kind) -> Scope:
    layout, network, refines = kind.layout, recipe.network, recipe.effort.layers > 0
    preconditioned = network.layer == "preconditioned"
    wide = (
        layout.grouped
        or layout.echo
        or layout.panel
        or layout.max_min
        or layout.user_antennas
        or layout.noise_beams > 1
    )
    if (
        wide
        or has_many_rows(kind.users, kind.antennas, layout)
        or (refines and layout.uncapped)
        or (preconditioned and not VARIANTS[network.revision].shared)
        or ((refines or preconditioned) and has_many_quantities(kind.users, kind.antennas, layout))
    ):
        return Scope.GENERAL
    return Scope.CELLS if layout.sampled else Scope.COMMON


def tile_row_count(kind: Kind) -> int:
    """The users' rows and the limits', with the echo's own for those of an accuracy limit."""
    layout = kind.layout
    of_limits = sum(block.width * (1 if block.echo else block.size) for block in layout.blocks)
    return kind.users * max(layout.user_antennas, 1) + of_limits


def subspace_size(kind: Kind) -> int:
    return min(tile_row_count(kind), kind.antennas)


def limit_kinds(layout: Layout) -> np.ndarray:
    """`Arrays.kinds`: for each limit its place among the given channels, its margin's slot, and its cell's axes."""
    kinds, given = np.empty((layout.size, 3), np.int64), 0
    for block, span in layout.spans:
        kinds[span] = -1, layout.slots[block.name] if block.floor or block.ceiling else -1, block.axes
        if block.given:
            kinds[span, 0] = given + block.width * np.arange(block.size)
            given += block.width * block.size
    return kinds


def wide_fields(kind: Kind) -> tuple[Any, ...]:
    """Those of `mirror.groups.Wide`: its lists, its numbers and its switches."""
    users, layout = kind.users, kind.layout
    each, widths, echo = max(layout.user_antennas, 1), layout.of_rows("width"), layout.of_rows("echo").astype(bool)
    first_echo = int(echo.argmax()) if layout.echo else 0
    scene_rows = np.cumsum([0, *[1] * users, *widths])
    shares_with_next = echo & np.roll(echo, -1) & (np.arange(layout.size) < layout.size - 1)
    tile_rows = np.cumsum([0, *[each] * users, *np.where(shares_with_next, 0, widths)])[:-1]
    beam_of_row = np.where(np.repeat(echo, widths.astype(int))[: layout.lit_rows], -1, noise_beam_of_rows(layout))
    lists = scene_rows, tile_rows, beam_of_row, _owners(kind)
    return (
        tuple(np.ascontiguousarray(values, np.int64) for values in lists),
        (layout.noise_beams, layout.user_antennas, first_echo, int(echo.sum())),
        (
            any(block.combines for block in layout.blocks),
            layout.max_min,
            "element_pattern" in kind.fields,
            "target_distances" in kind.fields,
            has_many_rows(users, kind.antennas, layout),
        ),
    )


def _owners(kind: Kind) -> list[int]:
    """`Wide.owners`. The summed power of a group that is only watched is no limit, and has no slope."""
    users, layout = kind.users, kind.layout
    sums = [-1 if block.floor or block.ceiling else users for block in layout.blocks for _ in range(block.size)]
    return [*[-1] * users, *list(range(users)) * layout.lit, *sums, *([-1] if kind.pooled else range(users + 1))]


def working_bytes(recipe: Recipe, kind: Kind) -> int:
    """An upper bound on the memory that one lane of a tile needs. `entries` are real numbers."""
    network, layout, users, general = recipe.network, kind.layout, kind.users, scope_of(recipe, kind) is Scope.GENERAL
    channels, columns, size = users * max(layout.user_antennas, 1), users + layout.noise_beams, subspace_size(kind)
    rows, ports, double = channels + layout.row_count, kind.antennas, 64 // kind.bits
    widest = max([layout.user_antennas, *(block.width for block in layout.blocks)])

    in_antenna_space = (2 + 2 * double) * ports * (rows + 2 * columns + 4) + 16 * double * (rows + 4) * (columns + 4)
    few_lit_rows = 0 if has_many_rows(users, ports, layout) else layout.lit_rows
    of_network = (users + layout.size + len(layout.pairs) + 2) * (4 * network.hidden + 10 * network.layers + 200)
    entries = in_antenna_space + of_network + 8 * (size + few_lit_rows) ** 2 + 6 * size * rows
    if general:
        entries += 2 * double * kind.elements * (3 * columns + 12 + ports * ("element_feed" in kind.fields))
        entries += (10 + 6 * double) * size * (rows + size + columns) + 8 * double * (widest + columns) ** 2
        entries += 6 * channels * (channels + users)
    for block in layout.blocks:
        unknowns = 4 * block.size * block.echo
        entries += 8 * double * unknowns * (block.width * (block.width + columns) + unknowns)

    if network.layer == "preconditioned" or recipe.effort.layers:
        limits, coordinates = (users + 1) * (layout.lit + 3) + layout.size + 1, system_size(users, ports, layout)[1] + 1
        metrics = 2 if network.layer == "nqt" or VARIANTS[network.revision].shared else users + 1
        entries += 2 * metrics * size * (size + rows + columns) + limits * (8 * columns + 32)
        if general:
            entries += limits * coordinates + (double + 1) * (min(limits, coordinates) + 16) ** 2
            entries += (4 * size + 2 * columns) * layout.lit * users
        else:
            entries += 2 * limits**2 + 2 * rows * (rows + columns)
    return entries * kind.bits // 8
