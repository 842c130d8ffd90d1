"""Run the kernel on a problem: its arguments, memory, threads, and the arrays of the result."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch

from unfolded_isac.algorithm.preconditioned import VARIANTS
from unfolded_isac.algorithm.restarts import OTHER_STARTS
from unfolded_isac.compiled.entry import entry
from unfolded_isac.compiled.lanes import WIDTH
from unfolded_isac.compiled.mirror.batch import FIELDS
from unfolded_isac.compiled.mirror.metrics import FAIRNESS, FEASIBLE, FIRST_MARGIN, SCORE
from unfolded_isac.compiled.mirror.response import quantities
from unfolded_isac.compiled.packing import pack
from unfolded_isac.compiled.pool import TILES
from unfolded_isac.compiled.results import CONVERGED, DOUBTED, LAYERS_RUN, NOTES
from unfolded_isac.compiled.support import Unsupported
from unfolded_isac.compiled.threads import share
from unfolded_isac.network.recipe import Recipe
from unfolded_isac.system.design import Design
from unfolded_isac.system.piece import Kind, Piece, Prepared
from unfolded_isac.system.rows import COLUMNS, MARGINS, Layout
from unfolded_isac.system.statement.fields import ZERO, as_array

MAX_WORKING_BYTES = 1 << 29  # on each thread; on larger instances PyTorch's BLAS is as fast
PIECE_ENTRIES = 1 << 21  # of the rows and the design of the instances that the kernel is given at a time
POOL_BYTES = 1 << 22  # of working memory: larger tiles are fewer in a pool, which must fit the processor's cache

_COLD = {kind: np.empty((0, 0, 0), kind) for kind in map(np.dtype, (np.complex64, np.complex128))}
_ALL = np.empty(0, np.int64)


def working_bytes(recipe: Recipe, users: int, antennas: int, layout: Layout, bits: int) -> int:
    """An upper bound on the memory that one tile needs."""
    network, rows, columns = recipe.network, users + layout.size, users + 1
    size, double = min(rows, antennas), 64 // bits
    entries = (2 + 2 * double) * antennas * (rows + 2 * columns + 4) + 16 * double * (rows + 4) * (columns + 4)
    entries += 8 * (size + layout.lit) ** 2 + (rows + len(layout.pairs) + 2) * (
        4 * network.hidden + 10 * network.layers + 200
    )
    if network.layer == "preconditioned" or recipe.effort.layers:
        limits = columns * (layout.lit + 2) + layout.size + 1
        groups = 2 if network.layer == "nqt" or VARIANTS[network.revision].shared else columns
        entries += 2 * (groups * size + rows) * (size + rows + columns) + limits * (2 * limits + 8 * columns + 16)
    return entries * WIDTH * bits // 8


class Job(NamedTuple):
    """All of a call that does not depend on the problem's numbers."""

    kernel: Callable[..., None]
    settings: tuple[Any, ...]  # its arguments after the problem's own
    efforts: tuple[tuple[Any, ...], ...]  # for the first start, and for the others if there are any
    tiles: int  # in a pool
    size: int  # of one tile's working memory, in bytes
    margins: tuple[tuple[str, int], ...]  # each name, with its place among the figures of the whole design
    figures: int
    refined: bool
    method: np.ndarray  # [1], the name that the designs get

    def run(self, piece: Piece, warm: Design | None) -> Design:
        """The piece's design. A `warm` design is refined in place of the network's."""
        problem, rows, channels = piece.problem, piece.rows, as_array(piece.problem.channels)
        if not ((flags := channels.flags).c_contiguous and flags.aligned):
            channels = channels.copy()
        _, settings, efforts, _, _, margins, figures, refined, method = self
        count, users, antennas = channels.shape
        kind, tables = channels.dtype, problem.tables
        beams, noise = np.empty((count, antennas, users), kind), np.empty((count, antennas), kind)
        each, whole = np.empty((4, count, users)), np.empty((figures, count))
        fields = tuple([tables[name] if name in tables else _or_zero(problem.table(name)) for name in FIELDS])
        arguments, results = (
            ((channels, fields, rows.table, rows.channels, rows.positions), *settings),
            (beams, noise, each, whole),
        )
        start = np.ascontiguousarray(_columns(warm), kind) if warm is not None and refined else _COLD[kind]
        self._call((*arguments, efforts[0], start, _ALL, results), count)
        if len(efforts) > 1 and len(again := whole[DOUBTED].nonzero()[0]):
            self._call((*arguments, efforts[1], _COLD[kind], again, results), OTHER_STARTS * len(again))
        design = Design(
            problem,
            beams,
            noise,
            sinr=each[0],
            rate=each[1],
            leakage=each[2],
            secrecy_rate=each[3],
            fairness=whole[FAIRNESS],
            margins={name: whole[place] for name, place in margins},
            feasible=whole[FEASIBLE].astype(bool),
            score=whole[SCORE],
            method=method.repeat(count),
            iterations=whole[LAYERS_RUN].astype(np.int64) if refined else None,
            converged=whole[CONVERGED].astype(bool) if refined else None,
        )
        return design if isinstance(problem.channels, np.ndarray) else design.mapped(problem, _as_tensor)

    def _call(self, arguments: tuple[Any, ...], jobs: int) -> None:
        tiles = min(self.tiles, -(-jobs // WIDTH))
        share(partial(self.kernel, *arguments), jobs, tiles * WIDTH, tiles * self.size)


def prepare(recipe: Recipe, kind: Kind) -> Prepared:
    """The kernel, compiled and with its weights packed, for a recipe and a kind that `support.check` has passed."""
    network, users, antennas = recipe.network, kind.users, kind.antennas
    layout, pooled, bits = kind.layout, kind.pooled, kind.bits
    size = working_bytes(recipe, users, antennas, layout, bits)
    if size > MAX_WORKING_BYTES:
        raise Unsupported("would need too much memory for a problem of this size")
    kinds, given = np.empty((layout.size, 3), np.int64), 0
    for block, span in layout.spans:
        kinds[span] = -1, layout.slots[block.name] if block.floor or block.ceiling else -1, block.axes
        if block.given:
            kinds[span, 0], given = given + np.arange(block.size), given + block.size
    reads = quantities(users, layout.lit, layout.size, pooled, layout.channel_error)
    weights, preconditioned = pack(network, recipe.layers, np.dtype(f"float{bits}").type), network.layer != "nqt"
    tiles = min(max(POOL_BYTES // size, 1), TILES) if recipe.effort.layers or layout.sampled else 1
    flags = layout.rate_floors, layout.channel_error, layout.uncapped
    matched_filter = recipe.start == "matched_filter"
    settings = (
        (kinds, layout.pairs, reads, layout.lit, pooled, *flags, tiles),
        kinds if layout.sampled else None,
        (weights, network.hidden, recipe.layers, matched_filter, preconditioned, *VARIANTS[network.revision]),
    )
    efforts = (tuple(recipe.effort), tuple(recipe.second_effort))[: 2 if recipe.restarts else 1]
    margins = tuple((name, FIRST_MARGIN + slot) for name, slot in layout.slots.items())
    figures = FIRST_MARGIN + max(len(MARGINS), max(layout.slots.values()) + 1) + NOTES
    refined, method = recipe.effort.layers > 0, np.array([network.method])
    job = Job(entry(bits, layout.sampled), settings, efforts, tiles, size, margins, figures, refined, method)
    entries = (users + given + 1) * antennas + COLUMNS * layout.size
    return Prepared(job.run, max(PIECE_ENTRIES // entries, 16))


def _columns(design: Design) -> np.ndarray:
    """[B,K+1,N]."""
    return np.concatenate([as_array(design.beams).swapaxes(1, 2), as_array(design.artificial_noise)[:, None]], 1)


def _as_tensor(values: np.ndarray) -> Any:
    return values if values.dtype.kind == "U" else torch.from_numpy(values)


def _or_zero(table: np.ndarray | None) -> np.ndarray:
    return ZERO if table is None else table
