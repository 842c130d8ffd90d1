"""Arrays inside nested dicts and lists, as JSON and PyTorch files hold them."""

import json
import math
import re
from collections import Counter
from collections.abc import Iterator, Mapping
from itertools import chain, count
from typing import Any, NoReturn

import numpy as np
from torch import Tensor

from unfolded_isac.files.contents.capacity import check_entries, check_objects
from unfolded_isac.files.contents.part import Part
from unfolded_isac.files.contents.variables import Item, Setting, Variable
from unfolded_isac.files.formats.torch_files import PickledArray, tensor_variable
from unfolded_isac.files.tables.cells import looks_like_data, parse_number

MAX_DEPTH = 200  # far more than data has, and well within Python's stack
MAX_LISTED = 1 << 26  # numbers in the lists of one file: about as many as the largest JSON holds
_LOOKED_AT = 16  # elements that tell a list of numbers from a tuple of tensors and settings
_SPACE = re.compile(r"\s*")


def parse_json(text: str, required: bool) -> Any:
    """One document, or a list of those that follow each other as in JSON Lines. None if it is other text."""
    if not required and not re.match(r'\s*(\[|\{\s*")', text):
        return None
    decoder = json.JSONDecoder(object_pairs_hook=_unique, parse_int=float)
    documents, end = [], 0
    try:
        while (start := _SPACE.match(text, end).end()) < len(text):  # type: ignore[union-attr]
            document, end = decoder.raw_decode(text, start)
            documents.append(document)
    except json.JSONDecodeError as error:
        if required or text.lstrip().startswith("{"):
            raise ValueError(f"line {error.lineno}, column {error.colno} is not valid JSON: {error.msg}") from error
        return None
    return documents[0] if len(documents) == 1 else documents


def _unique(items: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(mapping := dict(items)) < len(items):
        raise ValueError(f"the key {Counter(key for key, _ in items).most_common(1)[0][0]!r} is given twice")
    return mapping


def nested_variables(name: str, document: Any) -> Iterator[Item]:
    """Keys join with dots, and the elements of a list get subscripts from 1. `name` is for a document with no keys."""
    visited, listed = count(), 0

    def walk(name: str, value: Any, depth: int) -> Iterator[Item]:
        nonlocal listed
        check_objects(next(visited))
        if depth > MAX_DEPTH:
            raise ValueError(f"the file exceeds the limit of {MAX_DEPTH} levels of nesting, or holds itself")
        if isinstance(value, Tensor):
            yield from tensor_variable(name, value)
        elif isinstance(value, PickledArray):
            if value.array.dtype.kind in "iufc":
                yield Variable.of(name, value.array)
            elif value.array.size == 1:
                yield from walk(name, value.array.item(), depth)
        elif isinstance(value, Mapping):
            for key, inner in value.items():
                yield from walk(f"{name}.{key}" if depth else str(key), inner, depth + 1)
        elif isinstance(value, list | tuple):
            leaves = (_first_leaf(inner)[1] for inner in value[:_LOOKED_AT])
            if not any(isinstance(leaf, Mapping | Tensor | PickledArray) for leaf in leaves):
                check_entries(name, shape := _first_leaf(value)[0])
                if (listed := listed + math.prod(shape)) > MAX_LISTED:  # a pickle can repeat one list at no cost
                    raise ValueError(f"the file exceeds the limit of {MAX_LISTED:,} numbers in lists; save it as .npy")
                yield from _list_variable(name, value, shape)
                return
            elements = [list(walk(f"{name}{{{place}}}", inner, depth + 1)) for place, inner in enumerate(value, 1)]
            yield from chain.from_iterable(elements)
            if not isinstance(value[-1], str):  # as in a tuple of a tensor and its name
                yield from _missing_at_the_end(name, elements)
        elif isinstance(value, int | float | complex | str) and (number := _number(value)) is not None:
            yield Variable.of(name, np.array(number if number.imag else number.real))
        elif isinstance(value, str | bool):
            yield Setting.of(name, value)

    return walk(name, document, 0)


def _first_leaf(value: Any) -> tuple[tuple[int, ...], Any]:
    shape: tuple[int, ...] = ()
    while isinstance(value, list | tuple) and value and len(shape) < MAX_DEPTH:
        shape, value = (*shape, len(value)), value[0]
    return shape, value


def _number(value: Any) -> complex | None:
    if isinstance(value, str):
        return parse_number(value.strip())
    return complex(value) if isinstance(value, int | float | complex) and not isinstance(value, bool) else None


def _list_variable(name: str, value: Any, shape: tuple[int, ...]) -> Iterator[Variable]:
    """Lists of numbers as an array. A gap or an uneven row is an error, but only if the array is read."""
    level = [value]
    for size in shape:
        level = [[None] * size if row is None else row for row in level]  # a null in place of a row is a row of gaps
        if uneven := [row for row in level if not isinstance(row, list | tuple) or len(row) != size]:
            yield _faulty(name, shape, f"has rows of uneven length: {str(uneven[0])[:40]} beside one of {size}")
            return
        level = [entry for row in level for entry in row]
    numbers = [_number(entry) for entry in level]
    if None not in numbers:
        array = np.array(numbers).reshape(shape)
        yield Variable.of(name, array if array.imag.any() else array.real)
    elif any(looks_like_data(str(entry)) for entry in level if isinstance(entry, int | float | complex | str)):
        yield _with_gaps(name, shape, level, numbers)


def _with_gaps(name: str, shape: tuple[int, ...], entries: list[Any], numbers: list[complex | None]) -> Variable:
    """An array of which some entries are not numbers. That is an error only if one of those is wanted."""
    gaps = np.array([number is None for number in numbers]).reshape(shape)
    array = np.array([complex(math.nan) if number is None else number for number in numbers]).reshape(shape)
    is_complex = bool(array.imag.any())

    def load(part: Part) -> np.ndarray:
        if not part.with_gaps and len(found := np.argwhere(part.of(gaps))):
            index = [int(places[at]) for places, at in zip(part.listed(shape), found[0], strict=True)]
            entry = str(entries[np.ravel_multi_index(index, shape)])[:40]
            raise ValueError(f"{name} has {entry!r} at {[place + 1 for place in index]}, which is not a number")
        return part.of(array if is_complex else array.real)

    return Variable(name, shape, is_complex, load)


def _missing_at_the_end(name: str, elements: list[list[Item]]) -> Iterator[Variable]:
    """What the first element of a list has and the last lacks, so that the others do not pass for all of it."""

    def keys(place: int) -> dict[str, Variable]:
        variables = [item for item in elements[place] if isinstance(item, Variable)]
        return {variable.name.removeprefix(f"{name}{{{place + 1}}}"): variable for variable in variables}

    for key in keys(0).keys() - keys(len(elements) - 1).keys():  # a gap before the end leaves a hole in the subscripts
        yield _faulty(name + key, (len(elements), *keys(0)[key].shape), f"is missing from element {len(elements)}")


def _faulty(name: str, shape: tuple[int, ...], fault: str) -> Variable:
    def load(_: Part) -> NoReturn:
        raise ValueError(f"{name} {fault}")

    return Variable(name, shape, False, load)
