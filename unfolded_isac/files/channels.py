"""Channels from a user's own file."""

import logging
import os
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from unfolded_isac.files.axes import ORDER, PAIRS, Axis, arrange, fit_axes, parse_axes
from unfolded_isac.files.formats import Contents, open_contents
from unfolded_isac.files.table import Table
from unfolded_isac.files.variables import Variable, stack
from unfolded_isac.system.fields import checked_channels

log = logging.getLogger(__name__)

Names = str | Sequence[str] | None

MANY_SAMPLES = 1024  # an axis longer than this is not taken for antennas
_TELLING = 32  # this many real parts are never all positive by chance


def load_channels(
    path: str | os.PathLike[str], variable: Names = None, axes: Names = None, conjugate: bool = False
) -> np.ndarray:
    """Complex channels [B,K,N] from a MATLAB, HDF5, .npy, .npz or CSV file. No code in the file is ever run.

    Args:
        path: The file. Its content, not its suffix, decides how it is read.
        variable: The array, such as "H", "results.H" or "H{2}", or two of them for real and imaginary parts:
            "Hr,Hi". For a CSV, columns: "H*" or "3:66". Needed unless only one array can be the channels.
        axes: The stored axes in order, as MATLAB or NumPy shows them: "antenna,user,sample". `sample` and
            `subcarrier` fold into B, subcarriers fastest. Without `user`, K is 1. `real_imag`, `mag_rad` and
            `mag_deg` name an axis of two real numbers. "antenna:8*subcarrier" unpacks one axis into several.
            Needed unless the array is complex [B,K,N] with B > 1024 and K < N ≤ 1024.
        conjugate: True for a file in which a user receives hᴴx. Here it receives hx.
    """
    with open_contents(Path(path).expanduser(), split_names(variable)) as contents:
        return read_channels(contents, variable, axes, conjugate)[0]


def read_channels(contents: Contents, variable: Names, axes: Names, conjugate: bool) -> tuple[np.ndarray, np.ndarray]:
    """The channels [B,K,N], and the sample [B] that each instance belongs to."""
    if not isinstance(conjugate, bool | np.bool_):
        raise TypeError(f"conjugate: must be true or false, got {conjugate!r}")
    parts = [contents.named(name) for name in split_names(variable)] or [contents.only_candidate()]
    if len(parts) > 2 or len({part.shape for part in parts}) > 1 or not parts[0].size:
        raise ValueError(f"variable: expected one array that is not empty, or two of one shape; {contents}")
    stored = parse_axes(split_names(axes) or _evident_axes(parts, contents))
    pair = stored.pop()[0] if len(parts) == 2 and stored[-1][0].name in PAIRS and len(stored[-1]) == 1 else None
    try:
        fitted = fit_axes(stored, parts[0].shape)
    except ValueError as error:
        raise ValueError(f"{error}; reading {parts[0]}; {contents}") from error

    if len(parts) == 2:
        array = stack(" and ".join(part.name for part in parts), parts, (2,)).read()
        if pair is None and array[0].size >= _TELLING and array[0].real.min() >= 0:
            raise ValueError(f"{parts[0].name} is never negative, like a magnitude; end axes with {' or '.join(PAIRS)}")
        fitted.insert(0, pair or Axis("real_imag", 2))
    else:
        array = parts[0].read()
    if sum(axis.name in PAIRS for axis in fitted) > 1:
        raise ValueError("axes: with two variables, a pair such as mag_rad comes last and alone")
    if not parts[0].is_complex and not any(axis.name in PAIRS for axis in fitted):
        log.warning("%s has no imaginary part; if an axis holds it, name that axis real_imag", parts[0])

    grid = arrange(array, fitted)
    channels = np.asarray(checked_channels(grid.reshape(-1, *grid.shape[2:])))
    log.info("Read %s as B=%d, K=%d, N=%d", " and ".join(map(str, parts)), *channels.shape)
    return channels.conj() if conjugate else channels, np.arange(len(channels)) // grid.shape[1]


def split_names(names: Names) -> list[str]:
    """A list, or a string with commas between its entries. The comma of `H{2,3}` does not split."""
    if names is None:
        return []
    if isinstance(names, str):
        listed = names[1:-1] if names.startswith("[") and names.endswith("]") else names
        return [name.strip() for name in re.split(r",(?![\d, ]*[})])", listed)]
    return [str(name) for name in names] if isinstance(names, Sequence) else [str(names)]


def _evident_axes(parts: list[Variable], contents: Contents) -> list[str]:
    """The package's own order, where the sizes speak for it and against every other. Otherwise an error."""
    shape = parts[0].shape
    is_complex = parts[0].is_complex or len(parts) == 2
    if is_complex and len(shape) == 3 and shape[1] < shape[2] <= MANY_SAMPLES < shape[0]:
        log.warning("Taking %s for %d samples, %d users and %d antennas; pass axes to say otherwise", parts[0], *shape)
        return ["sample", "user", "antenna"]
    example = "axes=[antenna,user,sample]"
    if isinstance(contents, Table):
        example = "axes=[sample,user:4*antenna*real_imag], and pick the channels' columns with variable=first:last"
    raise ValueError(
        f"the axis order is unclear; {contents}; "
        f"name the axes of {parts[0].name} in order, from {', '.join((*ORDER, *PAIRS))}, as in {example}"
    )
