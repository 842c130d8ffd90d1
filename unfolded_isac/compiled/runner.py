"""Run the kernel on a problem: its arguments, memory, threads, and the arrays of the result."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch

from unfolded_isac.algorithm.preconditioned import VARIANTS
from unfolded_isac.algorithm.restarts import OTHER_STARTS, doubts_of
from unfolded_isac.compiled.accuracy import echo_arrays, judged_exactly
from unfolded_isac.compiled.entry import entry
from unfolded_isac.compiled.lanes import WIDTH
from unfolded_isac.compiled.mirror.batch import FIELDS
from unfolded_isac.compiled.mirror.metrics import (
    FAIRNESS,
    FIRST_MARGIN,
    LEAKAGE_BITS,
    RATE,
    SCORE,
    SECRECY_RATE,
    SINR,
)
from unfolded_isac.compiled.packing import pack
from unfolded_isac.compiled.pool import TILES
from unfolded_isac.compiled.structure import Scope, limit_kinds, scope_of, tile_row_count, wide_fields, working_bytes
from unfolded_isac.compiled.support import Unsupported
from unfolded_isac.compiled.threads import share
from unfolded_isac.network.recipe import Recipe
from unfolded_isac.system.design import Design, design_from_fields
from unfolded_isac.system.echo import Echo
from unfolded_isac.system.piece import Kind, Piece, Prepared
from unfolded_isac.system.problem import Problem
from unfolded_isac.system.rows import COLUMNS, MARGINS
from unfolded_isac.system.statement.fields import as_array

MAX_WORKING_BYTES = 1 << 29  # on each thread
PIECE_ENTRIES = 1 << 21  # of the rows and the design of the instances that the kernel is given at a time
POOL_BYTES = 1 << 22  # of working memory: larger tiles are fewer in a pool, which must fit the processor's cache

_WHOLE, _FLAG = np.dtype(np.int64), np.dtype(bool)
# What the kernel is given in place of an array that the call does not have.
_NO_JOBS, _NO_TABLE, _NO_MATRICES = np.empty(0, np.int64), np.empty((0, 0)), np.empty((1, 0, 0), complex)
_NO_DESIGN = {
    np.dtype(kind): (np.empty((0, 0, 0), kind), np.empty((0, 0, 0), kind), _NO_TABLE, _NO_TABLE)
    for kind in (np.complex64, np.complex128)
}


@dataclass(frozen=True)
class Runner:
    """All of a call that does not depend on the problem's numbers."""

    kernel: Callable[..., None]
    kind: Kind
    general: bool
    settings: tuple[Any, ...]  # the kernel's arguments after the problem's own
    effort: tuple[int, float, float]
    second_effort: tuple[int, float, float] | None  # if there are other starts
    tiles: int  # in a pool
    tile_bytes: int
    margins: tuple[tuple[str, int], ...]  # each name, with its place among the figures of the whole design
    figures: int
    method: np.ndarray  # [1], the name that the designs get

    def run(self, piece: Piece, warm: Design | None) -> Design:
        """The piece's design. A `warm` design stands in place of the network's."""
        problem, rows, layout = piece.problem, piece.rows, self.kind.layout
        channels, fields, refined = as_array(problem.channels), piece.tables(FIELDS), self.effort[0] > 0
        if not ((flags := channels.flags).c_contiguous and flags.aligned):
            channels = channels.copy()
        count, users, antennas, dtype = len(channels), self.kind.users, self.kind.antennas, channels.dtype
        echo = _echo_of(piece) if layout.echo else None
        channels = channels.reshape(count, -1, antennas) if layout.user_antennas else channels
        given = (channels, fields, rows.table, rows.channels, rows.positions)
        arguments = given, _more_arrays(problem, echo) if self.general else None, *self.settings

        beams, noise = np.empty((count, antennas, users), dtype), np.empty((count, antennas, layout.noise_beams), dtype)
        combiners = np.empty((count, users, layout.user_antennas), dtype)
        each, whole = np.empty((4, count, users)), np.empty((self.figures, count))
        layers, feasible = np.empty(count, _WHOLE), np.empty(count, _FLAG)
        converged, doubted = np.empty(count, _FLAG), np.empty(count, _FLAG)
        results = beams, noise, combiners, each, whole, layers, feasible, converged, doubted
        earlier = _as_start(warm, noise) if warm is not None else _NO_DESIGN[dtype]
        self._call((*arguments, self.effort, earlier, _NO_JOBS, results), count)
        if self.second_effort is not None and len(again := doubted.nonzero()[0]):
            earlier = beams, noise, each[RATE], whole[SCORE, :, None]
            self._call((*arguments, self.second_effort, earlier, again, results), OTHER_STARTS * len(again))

        has_noise_axis = problem.has_noise_axis if self.general else problem.noise_beams is not None
        design = design_from_fields(
            problem=problem,
            beams=beams,
            artificial_noise=noise if has_noise_axis else noise[..., 0],
            sinr=each[SINR],
            rate=each[RATE],
            leakage=each[LEAKAGE_BITS],
            secrecy_rate=each[SECRECY_RATE],
            fairness=whole[FAIRNESS],
            margins={name: whole[place] for name, place in self.margins},
            feasible=feasible,
            score=whole[SCORE],
            method=self.method.repeat(count),
            iterations=layers if refined else None,
            converged=converged if refined else None,
            noise_covariance=None,
            combiners=combiners if layout.user_antennas else None,
        )
        design = design if echo is None else judged_exactly(design, echo, rows)
        return design if isinstance(problem.channels, np.ndarray) else design.mapped(problem, _as_tensor)

    def _call(self, arguments: tuple[Any, ...], jobs: int) -> None:
        tiles = min(self.tiles, -(-jobs // WIDTH))
        share(partial(self.kernel, *arguments), jobs, tiles * WIDTH, tiles * self.tile_bytes)


def prepare(recipe: Recipe, kind: Kind) -> Prepared:
    """The kernel, compiled and with its weights packed, for a recipe and a kind that `support.check` has passed."""
    network, users, layout, scope = recipe.network, kind.users, kind.layout, scope_of(recipe, kind)
    tile_bytes = WIDTH * working_bytes(recipe, kind)
    if tile_bytes > MAX_WORKING_BYTES:
        raise Unsupported("would need too much memory for a problem of this size")
    tiles = min(max(POOL_BYTES // tile_bytes, 1), TILES) if recipe.effort.layers or layout.sampled else 1
    kinds, flags = limit_kinds(layout), (layout.rate_floors, layout.channel_error, layout.uncapped, layout.sampled)
    structure = kinds, layout.pairs, users, layout.lit, tile_row_count(kind), kind.pooled, *flags, tiles
    of_network = (
        pack(network, recipe.layers, np.dtype(f"float{kind.bits}").type),
        network.hidden,
        recipe.layers,
        recipe.start == "matched_filter",
        network.layer == "preconditioned",
        tuple(VARIANTS[network.revision]),
        tuple(doubts_of(users, kind.antennas, layout)),
    )
    cells, wide = None if scope is Scope.COMMON else kinds, wide_fields(kind) if scope is Scope.GENERAL else None
    runner = Runner(
        entry(kind.bits, scope),
        kind,
        general=scope is Scope.GENERAL,
        settings=(structure, cells, wide, of_network),
        effort=(*recipe.effort,),
        second_effort=(*recipe.second_effort,) if recipe.restarts else None,
        tiles=tiles,
        tile_bytes=tile_bytes,
        margins=tuple((name, FIRST_MARGIN + slot) for name, slot in layout.slots.items()),
        figures=FIRST_MARGIN + max(len(MARGINS), max(layout.slots.values()) + 1),
        method=np.array([network.method]),
    )
    return Prepared(runner.run, max(PIECE_ENTRIES // _entries(kind), 2 * WIDTH))


def _entries(kind: Kind) -> int:
    """Of one instance's rows and design."""
    layout = kind.layout
    given = sum(block.size * block.width for block in layout.blocks if block.given)
    of_echo = sum(
        block.width * (8 * block.size * block.width + 4 * kind.elements) for block in layout.blocks if block.echo
    )
    return (kind.users + given + layout.noise_beams) * kind.antennas + COLUMNS * layout.size + of_echo


@torch.no_grad()
def _echo_of(piece: Piece) -> Echo | None:
    return piece.batch().echo


def _more_arrays(problem: Problem, echo: Echo | None) -> tuple[np.ndarray, ...]:
    """`Arrays.more`."""
    slants, feed = (
        problem.tables.get("element_slants_deg", _NO_TABLE),
        problem.matrices.get("element_feed", _NO_MATRICES),
    )
    of_echo = (_NO_MATRICES, _NO_MATRICES) if echo is None else echo_arrays(echo)
    return slants, np.ascontiguousarray(feed, complex), *of_echo


def _as_start(design: Design, like: np.ndarray) -> tuple[np.ndarray, ...]:
    """`Recipe.earlier`, with noise of the shape and the precision of `like`."""
    beams, noise = (np.array(as_array(part), like.dtype, order="C") for part in (design.beams, design.artificial_noise))
    return beams, noise.reshape(like.shape), _NO_TABLE, _NO_TABLE


def _as_tensor(values: np.ndarray) -> Any:
    return values if values.dtype.kind == "U" else torch.from_numpy(values)
