"""A CSV or a sheet: one table of numbers, whose columns can be picked by name or by place."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from unfolded_isac.files.contents.naming import is_label, matching, numbers_in, stem, warn_of_strays
from unfolded_isac.files.contents.notices import warn
from unfolded_isac.files.contents.part import Part
from unfolded_isac.files.contents.variables import Labels, Variable, single_number
from unfolded_isac.files.tables.columns import channel_columns
from unfolded_isac.files.tables.grid import Grid
from unfolded_isac.files.tables.labels import join_columns, join_labelled_parts

_ADVICE = "{}; correct it, or pick other columns with variable=first:last"


@dataclass(frozen=True)
class Table:
    """Cells may hold text or gaps, so long as their column is not picked or their row is not kept."""

    grid: Grid
    name: str = "the table"
    place: str = ""  # begins the error for a cell that is read later, such as "sheet 'H': "

    def only_candidate(self) -> Variable:
        return self._columns(self.name, channel_columns(self.grid))

    def named(self, name: str, any_case: bool = False) -> Variable:
        """Columns by name, by a pattern such as `H*`, or by a range `first:last` of names or numbers from 1."""
        names = self.grid.names
        if name in names:
            return self._columns(name, [self._place(name)])
        if name == self.name:
            return self.only_candidate()
        if not (places := self._matches(name, any_case)):
            first, _, last = name.partition(":")
            places = list(range(self._place(first), self._place(last or first) + 1))
        for label in (names[place] for place in places if names[1:] and names[place] and is_label(names[place])):
            warn("%s includes column %r, which may number the rows", name, label)
        return self._columns(name, places)

    def setting(self, name: str) -> str | bool | float:
        """What a column says in every row that is not empty."""
        place = self._place(name)
        if not self.grid.is_text(place):
            return single_number(self.named(name))
        if len(words := set(self.grid.texts[place].values()) - {""}) != 1:
            raise ValueError(f"column {name!r} must say the same in every row")
        return words.pop()

    def complex_array(self, names: Sequence[str]) -> Variable:
        if len(names) == 2:  # letter case gives way where it would leave a part without its partner
            header = self.grid.names
            numbers = [sorted(numbers_in(header[place]) for place in self._picked(name)) for name in names]
            folded = [sorted(numbers_in(header[place]) for place in self._picked(name, True)) for name in names]
            any_case = numbers[0] != numbers[1] and folded[0] == folded[1]
            return join_columns(*(self.named(name, any_case) for name in names))
        return join_labelled_parts(self.named(names[0]) if names else self.only_candidate())

    def _picked(self, pattern: str, any_case: bool = False) -> list[int]:
        """The columns that match, but for words under a name with no number, as `remark` is beside `re1`."""
        names = self.grid.names
        places = matching(pattern.lower(), [name.lower() for name in names]) if any_case else matching(pattern, names)
        return [place for place in places if numbers_in(names[place]) or not self.grid.is_text(place)] or places

    def _matches(self, pattern: str, any_case: bool) -> list[int]:
        """The same, with a warning of each column that may have been meant otherwise."""
        names, places = self.grid.names, self._picked(pattern, any_case)
        stems = {stem(names[place]) for place in places}
        for place in set(self._picked(pattern, True)) - set(places):
            if stem(names[place]) in stems:
                warn("%s leaves out column %r, whose letter case differs", pattern, names[place])
        warn_of_strays(pattern, [names[place] for place in places])
        return places

    def _place(self, name: str) -> int:
        names = self.grid.names
        if names.count(name) > 1:
            raise ValueError(f"variable: several columns are named {name!r}; pass column numbers instead")
        if name.isdecimal() and 1 <= int(name) <= self.grid.values.shape[1]:
            return int(name) - 1
        if not name.isdecimal() and len(places := [names.index(name)] if name in names else matching(name, names)) == 1:
            return places[0]
        raise ValueError(f"variable: there is no column {name!r} (numbers count from 1); {self}")

    def _columns(self, name: str, places: list[int]) -> Variable:
        if not places:
            raise ValueError(f"variable: {name} has no columns of numbers; {self}")
        grid = self.grid
        for place in places:
            if grid.is_text(place) and any(grid.texts[place].values()):  # words are no antenna, whatever is kept
                raise ValueError(_ADVICE.format(grid.fault(place)))
        values = grid.values[:, places]
        is_complex = bool(values.imag.any())

        def load(part: Part) -> np.ndarray:
            wanted = part.of(values)
            if not part.with_gaps and np.isnan(wanted).any():
                rows, columns = part.listed(values.shape)
                row, column = np.argwhere(np.isnan(wanted))[0]
                raise ValueError(self.place + _ADVICE.format(grid.fault(places[columns[column]], rows[row])))
            return wanted if is_complex else wanted.real

        labels = Labels(grid.row_names(), [grid.full_names[place] for place in places if grid.names])
        return Variable(name, values.shape, is_complex, load, labels=labels)

    def __str__(self) -> str:
        names = self.grid.names
        names = names if len(names) <= 8 else [*names[:4], "…", *names[-4:]]
        header = f" ({', '.join(map(repr, names))})" if names else ""
        return "the file holds {} rows of {} columns".format(*self.grid.values.shape) + header
