"""A folder with one file for each sample, or the files that a pattern matches."""

import glob
import re
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from unfolded_isac.files.contents.capacity import check_objects
from unfolded_isac.files.contents.naming import find_pairs, is_pattern, natural_order, warn_of_strays
from unfolded_isac.files.contents.notices import gathered, warn
from unfolded_isac.files.contents.part import Part
from unfolded_isac.files.contents.variables import Contents, Variable, check_alike, join
from unfolded_isac.files.formats.opening import open_contents, reading

_HIDDEN = re.compile(r"(?i)\..*|~\$.*|thumbs\.db|desktop\.ini|__macosx")  # by any of the three systems
_NOT_DATA = re.compile(
    r"(?i)(readme|licen[cs]e|citation).*|(notes?|info)\.txt|.*\.(md|rst|pdf|png|jpe?g|svg|fig|py|m|ipynb|ya?ml|toml|log)"
)


@contextmanager
def open_path(path: Path, wanted: Collection[str] = ()) -> Iterator[Contents]:
    """What a file, a folder or a pattern of files holds. Any error in its use names the path."""
    if path.is_dir():
        with reading(path), gathered():
            yield Folder(_sample_files(path, wanted), wanted)
    elif not path.exists() and is_pattern(str(path)) and any(glob.iglob(str(path))):
        with reading(path), gathered():
            yield Folder(_files(map(Path, glob.iglob(str(path)))), wanted)
    else:
        with open_contents(path, wanted) as contents:
            yield contents


class Folder:
    """Files that each hold the same arrays. Each array gains a first axis that runs over the files."""

    def __init__(self, files: list[Path], wanted: Collection[str]) -> None:
        if not files:
            raise ValueError("there is no file of channels; for files in subfolders, pass a pattern: folder/*/H.npy")
        self._files, self._wanted = files, wanted
        warn_of_strays("the path", [file.stem for file in files])

    def named(self, name: str) -> Variable:
        return self._stacked(self._files, lambda contents: contents.named(name))

    def setting(self, name: str) -> str | bool | float:
        values = []
        for file in self._files:
            with open_contents(file, self._wanted, file.name) as contents:
                values.append(contents.setting(name))
            if values[-1] != values[0]:
                raise ValueError(f"{name} is {values[0]!r} in {self._files[0].name}, but {values[-1]!r} in {file.name}")
        return values[0]

    def only_candidate(self) -> Variable:
        return self.complex_array([])

    def complex_array(self, names: Sequence[str]) -> Variable:
        def stacked(files: list[Path]) -> Variable:
            return self._stacked(files, lambda contents: contents.complex_array(names))

        if not (pairs := _paired(self._files)):
            return stacked(self._files)
        first, second = stacked([pair[0] for pair in pairs]), stacked([pair[1] for pair in pairs])
        return join(f"{first.name} and {second.name}", first, second, pairs[0][2])

    def _stacked(self, files: list[Path], pick: Callable[[Contents], Variable]) -> Variable:
        """The first file gives the shape. The others are opened one at a time, and only if they are wanted."""
        with open_contents(files[0], self._wanted, files[0].name) as contents:
            first = pick(contents)._replace(name=files[0].name)

        def load(part: Part) -> np.ndarray:
            arrays = []
            for file in (files[place] for place in part.listed([len(files)])[0]):
                with open_contents(file, self._wanted, file.name) as contents:
                    variable = pick(contents)
                    check_alike(first, variable._replace(name=file.name))
                    arrays.append(variable.read(part.after(1)))
            return np.stack(arrays)

        name = f"{files[0].name} to {files[-1].name}" if files[1:] else files[0].name
        return first._replace(name=name, shape=(len(files), *first.shape), load=load)

    def __str__(self) -> str:
        with open_contents(self._files[0], self._wanted, self._files[0].name) as contents:
            return f"there are {len(self._files)} files, and in {self._files[0].name}, {contents}"


def _files(paths: Iterator[Path]) -> list[Path]:
    files = []
    for path in paths:
        if not _HIDDEN.fullmatch(path.name) and not path.is_dir():
            files.append(path)
            check_objects(len(files))
    for path in files:
        if not path.is_file():
            raise ValueError(f"{path.name} is a broken link or not a plain file")
    names = {path: str(path.with_suffix("")) for path in files}
    values, spellings = {tuple(natural_order(name, True)[0]) for name in names.values()}, {*names.values()}
    return sorted(files, key=lambda path: natural_order(names[path], len(values) == len(spellings)))  # 1.1 is not 1.10


def _paired(files: list[Path]) -> list[tuple[Path, Path, str]]:
    """The files in twos, with the kind of pair, if all are parts by their names."""
    pairs = find_pairs([file.name for file in files])
    if pairs and pairs[0].spelled_out and 2 * len(pairs) < len(files):
        raise ValueError(f"{files[pairs[0].first].name} has its other part beside it, but not every file has")
    return [(files[pair.first], files[pair.second], pair.kind) for pair in pairs if 2 * len(pairs) == len(files)]


def _sample_files(folder: Path, wanted: Collection[str]) -> list[Path]:
    """The folder's files, less notes and pictures, and less the odd file that stands beside one numbered series."""
    files = [file for file in _files(folder.iterdir()) if not _NOT_DATA.fullmatch(file.name)]
    families = defaultdict(list)
    for file in files:
        families[re.sub(r"-?\d+(\.\d+)?", "*", file.stem.lower()) + file.suffix.lower()].append(file)
    series = {pattern: members for pattern, members in families.items() if len(members) > 1}
    if not series or _paired(files):
        return files
    if len({Path(pattern).stem for pattern in families}) == 1 and len({file.stem for file in files}) == len(files):
        return files  # one series, saved in several formats
    pattern, members = max(series.items(), key=lambda family: len(family[1]))
    odd = [file for file in files if file not in members]
    if len(series) > 1 or (odd and _shape(members[0], wanted) in [_shape(file, wanted) for file in odd]):
        raise ValueError(
            f"{odd[0].name} may or may not be a sample, beside {len(members)} files like {members[0].name}; "
            f"end the path with a pattern: /{pattern} for those, or /* for all"
        )
    if odd:
        warn("Passed over %s: not like %s", ", ".join(file.name for file in odd), members[0].name)
    return members


def _shape(file: Path, wanted: Collection[str]) -> tuple[int, ...] | str:
    """The shape of a file's channels, or else why it has none."""
    try:
        with open_contents(file, wanted, file.name) as contents:
            return contents.complex_array(list(wanted)[:1]).shape
    except ValueError as error:
        return str(error)
