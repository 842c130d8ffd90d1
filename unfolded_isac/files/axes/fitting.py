"""Fits the caller's `axes` to an array, or lists the readings that would fit it."""

from collections.abc import Iterator, Sequence
from itertools import permutations

from unfolded_isac.files.axes.contradictions import contradiction
from unfolded_isac.files.axes.layout import PAIRS, Layout, fit_axes, pair_in, parse_axes, sizes_of
from unfolded_isac.files.contents.naming import polar_marks
from unfolded_isac.files.contents.notices import warn
from unfolded_isac.files.contents.variables import Variable
from unfolded_isac.system.statement.sizes import MAX_ANTENNAS, MAX_USERS

MANY_SAMPLES = 1024  # an axis longer than this is not taken for antennas
_LISTED = 16  # readings in a hint: all that four axes have
_UNPACKING = "subcarrier can stand for sample, and user:K*antenna unpacks one axis into two"
_OTHER_NAMES = f"an axis of each user's own antennas is rx_antenna, a panel's axes are each antenna, {_UNPACKING}"
_MEANINGS = {  # the pairs that `axes` may name, for each thing that the parts' own names can say
    "unnamed": tuple(PAIRS),
    "mag": ("mag_rad", "mag_deg"),
    **{pair: (pair,) for pair in PAIRS},
}
_MARKED = {"deg": ("mag_deg",), "rad": ("mag_rad",), "phase": _MEANINGS["mag"]}  # and by a word in one part's name


def evident_axes(variable: Variable) -> list[str]:
    """The package's own order, where the sizes speak for it and against every other. Otherwise nothing."""
    shape = variable.shape
    if variable.is_complex and len(shape) == 3 and shape[1] < shape[2] <= MANY_SAMPLES < shape[0]:
        warn("Taking %s for %d samples, %d users and %d antennas; pass axes to say otherwise", variable, *shape)
        return ["sample", "user", "antenna"]
    return []


def fit(variable: Variable, axes: Sequence[str]) -> tuple[Layout, str]:
    """The sizes of the axes, and the pair that `axes` names for two parts that are joined already."""
    stored = parse_axes(axes)
    pair = ""
    if variable.pair:
        if variable.pair not in _MEANINGS:
            raise ValueError(f"{variable.name} has its magnitudes in dB; save them as linear amplitudes")
        pair = pair_in(stored)
        if (pair or variable.pair == "mag") and pair not in _MEANINGS[variable.pair]:
            wanted = " or ".join(_MEANINGS[variable.pair])
            first = "a real part" if variable.pair == "real_imag" else "a magnitude"
            raise ValueError(f"axes: the first part is named like {first}, so the pair in axes must be {wanted}")
        stored = [[axis for axis in packed if axis.name != pair] for packed in stored]
        if len(stored) != len(variable.shape) or ([] in stored and variable.shape[stored.index([])] != 1):
            stored = [packed for packed in stored if packed]
    layout = fit_axes(stored, variable.shape)
    _check_marks(variable, pair or pair_in(layout))
    if variable.labels:
        count = len(variable.shape)
        kept = [place for place, size in enumerate(variable.shape) if size != 1 or len(layout) >= count]
        along = dict(zip(kept, layout, strict=False))
        for place, names in ((count - 2, variable.labels.rows), (count - 1, variable.labels.columns)):
            if place in along and (problem := contradiction(names, along[place])):
                raise ValueError(f"axes: {problem}")
    return layout, pair


def _check_marks(variable: Variable, pair: str) -> None:
    """Parts whose names do not match may still say what they are, as `gain1` and `deg1` do."""
    if variable.pair == "unnamed":
        marks, pair = polar_marks(variable.name.split(" and ")), pair or "real_imag"
    else:
        marks = polar_marks(variable.labels.columns) if variable.labels and pair and not variable.pair else set()
    if "db" in marks:
        raise ValueError(f"{variable.name} has its magnitudes in dB; save them as linear amplitudes")
    for mark in (mark for mark in _MARKED if mark in marks and pair not in _MARKED[mark]):
        raise ValueError(f"axes: one part is named with {mark!r}, so end axes with {' or '.join(_MARKED[mark])}")


def hint(variable: Variable) -> str:
    """The readings that fit the array, the likelier first, each with the sizes that it gives."""
    readings = []
    for axes in _orders(variable):
        try:
            layout, _ = fit(variable, axes)
        except ValueError:
            continue
        samples, subcarriers, users, _, antennas = sizes_of(layout)
        if users <= MAX_USERS and antennas <= MAX_ANTENNAS:
            text = f"axes=[{','.join(axes)}] (B={samples * subcarriers}, K={users}, N={antennas})"
            is_real = not variable.is_complex and "real_imag" not in axes
            readings.append(((is_real, "*" in text, users > antennas, antennas > MANY_SAMPLES, users == 1), text))
    listed = [text for _, text in sorted(readings, key=lambda reading: reading[0])]
    rest = f" and {len(listed) - _LISTED} more" if len(listed) > _LISTED else ""
    fitting = f"these fit {variable.name}: {', '.join(listed[:_LISTED])}{rest}" if listed else "no plain order fits"
    return f"{fitting}; {_OTHER_NAMES if sum(size > 1 for size in variable.shape) > 2 else _UNPACKING}"


def _orders(variable: Variable) -> Iterator[list[str]]:
    """Each way to give the axes longer than 1 to the antennas, perhaps the users, and perhaps the two parts."""
    every = range(len(variable.shape))
    long = [place for place in every if variable.labels or variable.shape[place] != 1] or list(every[-1:])
    endings = [[pair] for pair in _MEANINGS["mag"]] if variable.pair == "mag" else [[]]
    roles = [("antenna", "user"), ("antenna",)]
    if not variable.is_complex:
        packed = ["antenna*real_imag", "real_imag*antenna"] if len(long) <= 2 else []
        roles += [(*own, "real_imag") for own in roles] + [(name, *own[1:]) for own in roles for name in packed]
    for own in roles:
        for places in permutations(reversed(long), len(own)):
            named = dict(zip(places, own, strict=True))
            for ending in endings:
                yield [named.get(place, "sample") for place in every] + ending
