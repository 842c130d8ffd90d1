"""Channels from a user's own file."""

import logging
import os
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from unfolded_isac.files.axes.fitting import evident_axes, fit, hint
from unfolded_isac.files.axes.reading import read_selected
from unfolded_isac.files.axes.selection import Origin, Selection, Slice
from unfolded_isac.files.contents.capacity import check_entries
from unfolded_isac.files.contents.variables import Contents
from unfolded_isac.files.formats.folders import open_path
from unfolded_isac.system.statement.fields import checked_channels

log = logging.getLogger(__name__)

Names = str | Sequence[str] | None


def load_channels(
    path: str | os.PathLike[str],
    variable: Names = None,
    axes: Names = None,
    conjugate: bool = False,
    *,
    samples: Slice = None,
    subcarriers: Slice = None,
    antennas: Slice = None,
    users: int | None = None,
    seed: int = 0,
    rx_antennas: Slice = None,
) -> np.ndarray:
    """Complex channels from a MATLAB, HDF5, NumPy, PyTorch, Excel, JSON or text file. No code in it is run.

    Args:
        path: The file, whose content decides how it is read. A folder or a pattern such as "drops/*.mat" stacks its
            files along a first axis, in natural order.
        variable: The array, such as "H", "results.H" or "H{2}"; a pattern such as "drop_*/H", which stacks its matches
            likewise; or two arrays for real and imaginary parts: "A,B". For a table, columns: "H*" or "3:66". Needed
            unless only one array can be the channels.
        axes: The stored axes in order, as MATLAB or NumPy shows them: "antenna,user,sample". `sample` and
            `subcarrier` fold into B, subcarriers fastest. Without `user`, K is 1. `real_imag`, `mag_rad` and
            `mag_deg` name an axis of two real numbers. "antenna:8*subcarrier" unpacks one axis into several.
            `antenna` is the base station's, and `rx_antenna` each user's own. Axes that share a name, such as a panel's
            rows and columns, fold into one, the first of them slowest.
            Needed unless the array is complex [B,K,N] with B > 1024 and K < N ≤ 1024.
        conjugate: True for a file in which a user receives hᴴx. Here it receives hx.
        samples: Which samples to keep, counting from 0: the first so many, a slice, a slice as text such as "0:64:2",
            or a list of places. The others may hold gaps, and are not read where the format allows it.
        subcarriers: Which subcarriers to keep, likewise.
        antennas: Which of the base station's antennas to keep, likewise.
        users: K, to shuffle the positions into new groups of K users. A position is one user of one kept sample.
        seed: Of that shuffle.
        rx_antennas: Which of each user's antennas to keep, as for `samples`.

    Returns:
        [B,K,N], or [B,K,R,N] where `axes` names `rx_antenna`.
    """
    selection = Selection(samples, subcarriers, antennas, users, seed, rx_antennas)
    with open_path(Path(path).expanduser(), split_names(variable)) as contents:
        return read_channels(contents, variable, axes, conjugate, selection)[0]


def read_channels(
    contents: Contents, variable: Names, axes: Names, conjugate: bool, selection: Selection
) -> tuple[np.ndarray, Origin]:
    """The channels [B,K,N] or [B,K,R,N], and where in the file they came from."""
    if not isinstance(conjugate, bool | np.bool_):
        raise TypeError(f"conjugate: must be true or false, got {conjugate!r}")
    names = split_names(variable)
    if len(names) > 2 or not (stored := contents.complex_array(names)).size:
        raise ValueError(f"variable: expected one array that is not empty, or two of one shape; {contents}")
    check_entries(stored.name, stored.shape)
    order = split_names(axes) or evident_axes(stored)
    if not order:
        raise ValueError(f"the axis order is unclear; {contents}; {hint(stored)}")
    try:
        layout, pair = fit(stored, order)
    except ValueError as error:
        raise ValueError(f"{error}; reading {stored}; {hint(stored)}") from error

    origin = selection.origin(layout)
    channels = np.asarray(checked_channels(read_selected(stored, order, layout, pair, origin)))
    sizes = zip("BKRN" if channels.ndim == 4 else "BKN", channels.shape, strict=True)
    log.info("Read %s as %s", stored, ", ".join(f"{letter}={size}" for letter, size in sizes))
    return channels.conj() if conjugate else channels, origin


def split_names(names: Names) -> list[str]:
    """A list, or a string with commas between its entries. The comma of `H{2,3}` does not split."""
    if names is None:
        return []
    if isinstance(names, str):
        listed = names[1:-1] if names.startswith("[") and names.endswith("]") else names
        return [name.strip() for name in re.split(r",(?![\d, ]*[})])", listed)]
    return [str(name) for name in names] if isinstance(names, Sequence) else [str(names)]
