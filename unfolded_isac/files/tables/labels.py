"""What the names of a table's rows and columns say about its numbers: their order, and which are parts."""

from unfolded_isac.files.contents.naming import Pair, find_pairs, numbers_in, stem
from unfolded_isac.files.contents.notices import warn
from unfolded_isac.files.contents.variables import Labels, Variable, in_order_of, join, join_given, side_by_side


def join_labelled_parts(table: Variable) -> Variable:
    """The table with its columns, or else its rows, joined in twos where their names make them parts."""
    assert table.labels
    for axis in () if table.is_complex else (1, 0):
        if pairs := _all_pairs(table.labels.columns if axis else table.labels.rows):
            joined = _joined(table, pairs, axis)
            assert joined.labels
            interleaved = all(pair.second == pair.first + 1 for pair in pairs)
            return joined._replace(labels=joined.labels._replace(interleaved=interleaved))
    order = _by_number(table.labels.columns)
    if order == sorted(order):
        return table
    warn("The columns of %s are put in the order of their numbers", table.name)
    labels = table.labels._replace(columns=[table.labels.columns[place] for place in order])
    return table.taken(order, 1)._replace(labels=labels)


def join_columns(first: Variable, second: Variable) -> Variable:
    """Two picks of columns as parts: paired by their names, or by the numbers in those, or else in turn."""
    second = in_order_of(first, second)
    assert first.labels
    assert second.labels
    names, width = first.labels.columns + second.labels.columns, first.shape[1]
    if first.is_complex or second.is_complex or not names:
        return join_given([first, second])
    pairs = _all_pairs(names)
    if not pairs or any((pair.first < width) == (pair.second < width) for pair in pairs):
        places = {numbers_in(name): width + place for place, name in enumerate(second.labels.columns)}
        own = [numbers_in(name) for name in first.labels.columns]
        if sorted(own) != sorted(places) or len(places) < second.shape[1]:
            return join_given([first, second])
        named = [*find_pairs([first.name, second.name]), Pair(0, 1, "unnamed", "", False)][0]
        twos = [(place, places[key]) for place, key in enumerate(own)]
        pairs = [Pair(two[named.first], two[named.second], named.kind, names[two[0]], False) for two in twos]
    both = side_by_side(f"{first.name} and {second.name}", first, second)
    return _joined(both._replace(labels=Labels(first.labels.rows, names)), pairs, 1)


def _all_pairs(names: list[str]) -> list[Pair]:
    """The pairs, if every name is in one. Pairs beside a name with no partner are an error, unless they are chance."""
    pairs = find_pairs(names)
    single = set(range(len(names))).difference(*(pair[:2] for pair in pairs))
    if single and any(pair.spelled_out for pair in pairs):
        example = f"{names[pairs[0].first]!r} and {names[pairs[0].second]!r}"
        raise ValueError(f"{example} are two parts, but {names[min(single)]!r} has no partner; correct the names")
    if not single and len({pair.kind for pair in pairs}) > 1:
        raise ValueError(f"the names mix parts of several kinds: {', '.join(sorted({pair.kind for pair in pairs}))}")
    return [] if single else pairs


def _joined(table: Variable, pairs: list[Pair], axis: int) -> Variable:
    assert table.labels
    order = _by_number([pair.name for pair in pairs])
    if order != sorted(order):
        warn("The parts of %s are put in the order of their numbers", table.name)
    pairs = [pairs[place] for place in order]
    first = table.taken([pair.first for pair in pairs], axis)._replace(labels=None)
    second = table.taken([pair.second for pair in pairs], axis)._replace(labels=None)
    shared = [pair.name for pair in pairs]
    labels = Labels(table.labels.rows, shared) if axis else Labels(shared, table.labels.columns)
    return join(table.name, first, second, pairs[0].kind)._replace(labels=labels)


def _by_number(names: list[str]) -> list[int]:
    """The places of names such as h3, h1, h2 in the order of their numbers, if they are one run with no gap."""
    numbers = [numbers_in(name) for name in names]
    places = sorted(range(len(names)), key=numbers.__getitem__)
    if len({*map(stem, names)}) == 1 and {*map(len, numbers)} == {1}:
        first = min(numbers)[0]
        if [numbers[place][0] for place in places] == list(range(first, first + len(names))):
            return places
    return sorted(places)
