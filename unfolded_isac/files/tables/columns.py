"""Which columns of a table hold the channels, where the caller has not said."""

from collections import Counter

import numpy as np

from unfolded_isac.files.contents.naming import find_pairs, is_label, numbers_in, stem
from unfolded_isac.files.contents.notices import warn
from unfolded_isac.files.tables.grid import Grid
from unfolded_isac.files.tables.summaries import computed_column, names_a_summary

_TELLING_ROWS = 3  # a column that counts this far is no chance
_MADE_UP = {"", "var", "v", "col", "column", "field", "spalte", "colonne"}  # by programs, for columns with no name


def channel_columns(grid: Grid) -> list[int]:
    """All but words, row numbers, totals, and what the header sets apart. A column that may number rows is refused."""
    every = range(grid.values.shape[1])
    places = [place for place in every if not _is_aside(grid, place)]
    kin = _kin(grid, places) if grid.names else []
    unnamed = not kin or (kin == places and {stem(grid.names[place]) for place in kin} <= _MADE_UP)
    if unnamed:
        _check_unnamed(grid, places)
    places = kin or places
    left_out = [place for place in sorted({*every} - {*places}) if not grid.names or grid.names[place]]
    if left_out and places:
        shown = ", ".join(repr(grid.names[place]) if grid.names else str(place + 1) for place in left_out)
        warn("Columns not taken for channels: %s. Pass variable to pick the columns yourself", shown)
    return places


def _check_unnamed(grid: Grid, places: list[int]) -> None:
    """Refuse a column of row numbers or of totals. Rows with gaps may go unread, so the others must decide."""
    places = [place for place in places if not grid.is_text(place)]
    grid = grid.without_lines({line for place in places for line in grid.texts.get(place, ())})
    if not grid.lines:
        return
    _refuse_numbering(grid, places)
    if statistic := computed_column(grid.values[:, places]):
        raise ValueError(
            f"column {places[-1] + 1} holds the {statistic} of the others; pass variable={places[0] + 1}:"
            f"{places[-2] + 1} to leave it out, or variable={places[0] + 1}:{places[-1] + 1} to keep it"
        )
    _warn_of_real_edges(grid, places)


def _is_aside(grid: Grid, place: int) -> bool:
    name, column = grid.names[place] if grid.names else "", grid.values[:, place]
    if grid.is_text(place):
        if not any(grid.texts[place].values()):  # empty: a margin or a spacer, or else a lost antenna
            return not name and (bool(grid.names) or all(map(grid.is_text, range(place))))
        return bool(grid.names) or len(column) > 1  # beside one row with no header, a word may be a spoilt number
    if not name:
        return bool(grid.names) and place == 0 and _are_whole(column)  # as pandas and R write it
    series, _, last = name.rpartition("_")  # as in h_total, beside h1 and h2
    is_of_series = names_a_summary(last) and any(numbers_in(own) and stem(own) == stem(series) for own in grid.names)
    return names_a_summary(name) or is_of_series or (is_label(name) and _are_whole(column))


def _kin(grid: Grid, places: list[int]) -> list[int]:
    """The columns named like those that surely are channels: the complex ones, or the parts, or the numbered ones."""
    stems = {place: stem(grid.names[place]) for place in places}
    pairs = find_pairs([grid.names[place] for place in places])
    parts = [places[index] for pair in pairs for index in pair[:2] if pair.spelled_out or len(pairs) > 1]
    written_complex = [place for place in places if np.nan_to_num(grid.values[:, place].imag).any()]
    sure = written_complex or parts or [place for place in places if numbers_in(grid.names[place])]
    sure_stems = {stems[place] for place in sure}
    shared = Counter(own for own in stems.values() if own in sure_stems)
    if sure is not parts and max(shared.values(), default=0) < 2:
        return []
    spoilt = [place for place, name in enumerate(grid.names) if numbers_in(name) and stem(name) in shared]
    return sorted({*spoilt, *(place for place in places if stems[place] in shared)})


def _refuse_numbering(grid: Grid, places: list[int]) -> None:
    """Look at the columns of whole numbers at either edge."""
    plain = [place for place in places if _are_whole(grid.values[:, place])]
    inner = [place for place in places if place not in plain]
    edges = [place for place in plain if not inner[0] < place < inner[-1]] if inner else places[:1]
    suspects = [place for place in edges if len(places) > 1 and _may_number(grid, place, places)]
    if suspects:
        rest = inner if inner else places[1:]
        raise ValueError(
            f"column {suspects[0] + 1} could number the rows or be an antenna; pass variable={rest[0] + 1}:"
            f"{rest[-1] + 1} to leave it out, or variable={places[0] + 1}:{places[-1] + 1} to keep it"
        )


def _warn_of_real_edges(grid: Grid, places: list[int]) -> None:
    """A real column beside complex ones may be a distance or an SNR, or else the antenna that phases refer to."""
    imaginary = grid.values[:, places].imag != 0
    real = [place for place, own in zip(places, imaginary.T, strict=True) if not own.any()]
    if len(grid.lines) > 1 and 0 < len(real) < imaginary.all(0).sum() and {places[0], places[-1]} & {*real}:
        warn("Taking column %d for an antenna, though it is real. Pass variable to leave it out", real[0] + 1)


def _may_number(grid: Grid, place: int, places: list[int]) -> bool:
    column, others = grid.values[:, place].real, grid.values[:, [other for other in places if other != place]]
    steps = np.diff(column)
    restarts = (steps < 0) & (column[1:] == column[0])
    all_complex = others.shape[1] > 1 and bool((others.real * others.imag).all())
    fractions = others != others.round()
    identifies = place in grid.whole and len(set(column)) == len(column) >= _TELLING_ROWS  # in any order
    if identifies and (others.imag.any(0).all() or (others.shape[1] > 1 and fractions.all())):
        return True
    if not steps.any() or ((steps < 0) & ~restarts).any():
        return False
    if column[0] > 1 or steps.max() > 1:
        return place in grid.whole and all_complex
    if len(set(column)) >= _TELLING_ROWS and not (np.diff(others, axis=0) == steps[:, None]).all(0).any():
        return True
    return all_complex or (place in grid.whole and bool(others.imag.any() or fractions.any()))


def _are_whole(column: np.ndarray) -> bool:
    column = column[~np.isnan(column)]
    return bool(np.all((column == column.real.round()) & (column.real >= 0)))
