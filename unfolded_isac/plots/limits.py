"""An instance's limits in a beam figure. They are drawn from its rows, so a new limit shows with no change here."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.patches import Rectangle
from matplotlib.patheffects import withStroke

from unfolded_isac.plots.directions import View, dbm
from unfolded_isac.plots.style import literal
from unfolded_isac.system.batch import Batch
from unfolded_isac.system.powers import power
from unfolded_isac.system.rows import AZIMUTH, BOUND, CAP, CELL, ELEVATION, Block
from unfolded_isac.system.simulation.beam_pattern import rows_toward, share_along
from unfolded_isac.system.statement.fields import as_array

_FLOOR, _CEILING, LISTENER_COLOUR = "#117733", "#CC3311", "#AA4499"
_WORDS = {"sensing": "sensing floor η", "beamwidth": "edge ceiling η/2", "sidelobe": "sidelobe mask"}
_WORDS |= {"antenna_power": "each antenna"}
_HALO: list[Any] = [withStroke(linewidth=3, foreground="w")]  # so that a mark shows on any part of a map
_UNDER_CURVES = 1.9  # a pattern often lies on its mask, which would hide it
_POINTED = 0.9  # the share of a channel's energy along one direction, from which its bound is drawn there
_LOCATED = 0.5  # the same share, from which an eavesdropper is marked there; scattered channels stay below it
_SEARCH_STEP_DEG = 3  # in elevation, for a channel's strongest direction
_SEARCHED = 64  # rows of a limit, at most; more would only crowd the figure


def draw_limits(panel: Axes, batch: Batch, view: View, as_map: bool = False) -> list[float]:
    """Mark the first instance's limits as transmitted powers, and return the levels drawn, in dBm.

    A limit that has no direction gets a line in the legend.
    """
    one = batch[:1].to("cpu")
    levels: list[float] = []
    for block, table, channels in blocks_of(one):
        if channels is not None:
            levels += _draw_channels(panel, block, table, channels, view, as_map)
        elif block.echo:
            _note(panel, "a limit on the azimuths' Cramér-Rao bound")
        else:
            levels += _draw_directions(panel, block, table, view, as_map)
    if one.min_rate_bits is not None:
        _note(panel, f"each user's rate ≥ {_span(as_array(one.min_rate_bits), '.3g')} bit/s/Hz")
    if one.channel_error_variance.any():
        _note(panel, f"channel error variance {_span(as_array(one.channel_error_variance), '.3g')}")
    return levels


def draw_targets(panel: Axes, batch: Batch, view: View) -> None:
    """Mark the azimuths of the first instance's targets, and their sectors, on a cut."""
    place: dict[str, Any] = {"transform": panel.get_xaxis_transform(), "color": _FLOOR, "linewidth": 0.8}
    if len(azimuths := as_array(batch.target_angles_deg[0])):
        panel.vlines(azimuths, 0, 1, label="target", **place)
    for block, table, _ in blocks_of(batch):
        _draw_sectors(panel, block, table, view, as_map=False)


def blocks_of(batch: Batch) -> Iterator[tuple[Block, np.ndarray, torch.Tensor | None]]:
    """Each block of the first instance's limits, its part of their table, and any channels [groups,width,N] it has."""
    layout, table, channels, _ = batch.rows
    taken = 0
    for block, span in layout.spans:
        count = block.size * block.width if block.given else 0
        own = channels[0, taken : taken + count].unflatten(0, (block.size, block.width)) if block.given else None
        yield block, as_array(table[0, span]), own
        taken += count


def _draw_directions(panel: Axes, block: Block, rows: np.ndarray, view: View, as_map: bool) -> list[float]:
    if not (finite := np.isfinite(rows[:, BOUND])).any():
        return []
    _draw_sectors(panel, block, rows, view, as_map)
    rows = rows[finite]
    levels = dbm(rows[:, BOUND])
    heights = rows[:, ELEVATION] if as_map else levels
    style: dict[str, Any] = _style(block, rows) | {"path_effects": _HALO * as_map}
    if not block.axes:
        _mark(panel, view.images(rows[:, AZIMUTH]), heights, block, style)
    elif as_map and block.targets:  # the sector's outline is all that a map can show
        _note(panel, style["label"])
    else:
        low, high = view.images(rows[:, CELL]), view.images(rows[:, CELL + 1])
        across = np.stack([low, high, np.full_like(low, np.nan)], -1)  # NaN lifts the pen
        up = np.broadcast_to(heights[:, None], across.shape)
        panel.plot(across.ravel(), up.ravel(), linewidth=3, solid_capstyle="butt", zorder=_UNDER_CURVES, **style)
        if block.targets:  # a sector may be too narrow to see
            _mark(panel, view.images(rows[:, AZIMUTH]), heights, block, style | {"label": None, "markersize": 2})
    return levels.tolist()


def _draw_sectors(panel: Axes, block: Block, rows: np.ndarray, view: View, as_map: bool) -> None:
    if block.axes and block.targets:
        for index, target in enumerate(np.unique(block.targets)):
            _draw_sector(panel, rows[np.equal(block.targets, target), CELL : CELL + 4], view, as_map, not index)


def _draw_sector(panel: Axes, cells: np.ndarray, view: View, as_map: bool, first: bool) -> None:
    (left, _, bottom, _), (_, right, _, top) = cells.min(0), cells.max(0)
    tall = f", ±{(top - bottom) / 2:.3g}° in elevation" if top > bottom and not as_map else ""
    for image, (start, stop) in enumerate(view.images(np.array([left, right]))):
        name = f"target's sector{tall}" if first and not image else None
        if as_map:
            shape = Rectangle((start, bottom), stop - start, top - bottom, fill=False, color=_FLOOR, path_effects=_HALO)
            panel.add_patch(shape).set_label(name)
        else:
            panel.axvspan(start, stop, color=_FLOOR, alpha=0.12, linewidth=0, label=name)


def _draw_channels(
    panel: Axes, block: Block, rows: np.ndarray, channels: torch.Tensor, view: View, as_map: bool
) -> list[float]:
    """Rows given as channels stand at their strongest direction if they point there, and else only in the legend."""
    channels = channels[:_SEARCHED]
    heights = np.arange(-90, 91, _SEARCH_STEP_DEG) if as_map else [cut.elevation_deg for cut in view.cuts]
    across, up = (grid.ravel() for grid in np.meshgrid(view.azimuths(), heights))
    distance = view.cuts[0].distance
    shares = share_along(view.aperture, channels, across, up, distance)
    azimuths, elevations, share = across[shares.argmax(0)], up[shares.argmax(0)], shares.max(0)
    if not (block.floor or block.ceiling):
        located = share > _LOCATED
        _draw_listeners(panel, block, rows[:, CAP], azimuths[located], elevations[located], as_map)
        return []
    # A row bounds one polarisation, and the figure shows the sum of both.
    pointed = (share > _POINTED) & (view.aperture.polarisations == 1)
    style = _style(block, rows) | {"markerfacecolor": "w"}
    if not pointed.any():
        _note(panel, style["label"])
        return []
    azimuths, elevations = azimuths[pointed], elevations[pointed]
    line_of_sight = as_array(power(rows_toward(view.aperture, azimuths, elevations, distance)).sum((1, 2)))
    own_gain = (share * as_array(power(channels).sum((1, 2))))[pointed] / line_of_sight
    levels = dbm(rows[:_SEARCHED, BOUND][pointed] / own_gain)
    _mark(panel, azimuths, elevations if as_map else levels, block, style)
    return levels.tolist()


def _draw_listeners(
    panel: Axes, block: Block, caps: np.ndarray, azimuths: np.ndarray, elevations: np.ndarray, as_map: bool
) -> None:
    who = "eavesdropper" if block.width == 1 else f"listener with {block.width} antennas"
    cap = "no cap" if np.isinf(caps).all() else f"≤ {_span(caps, '.3g')} bit/s/Hz"
    if len(azimuths) < len(caps):
        _note(panel, f"scattered {who}: {cap}")
    style: dict[str, Any] = {"color": LISTENER_COLOUR, "label": f"{who}: {cap}"}
    if len(azimuths) and as_map:
        panel.plot(azimuths, elevations, "X", markeredgecolor="w", markersize=8, **style)
    elif len(azimuths):
        panel.vlines(azimuths, 0, 1, linestyles=":", transform=panel.get_xaxis_transform(), **style)


def _style(block: Block, rows: np.ndarray) -> dict[str, Any]:
    bound = f"{'≤' if block.ceiling else '≥'} {_span(dbm(rows[:, BOUND]), '.1f')} dBm"
    name = literal(f"{_WORDS.get(block.name, block.name)}: {bound}")
    return {"color": _CEILING if block.ceiling else _FLOOR, "label": name}


def _mark(panel: Axes, azimuths: np.ndarray, heights: np.ndarray, block: Block, style: dict[str, Any]) -> None:
    across, up = np.broadcast_arrays(azimuths, heights)
    panel.plot(across.ravel(), up.ravel(), "v" if block.ceiling else "^", **style)


def _note(panel: Axes, text: str) -> None:
    panel.plot([], [], " ", label=text)


def _span(values: np.ndarray, form: str) -> str:
    """One number, or the range of several."""
    ends = (format(round(float(value), 9) + 0.0, form) for value in (values.min(), values.max()))
    return " to ".join(dict.fromkeys(ends)).replace("-", "−")
