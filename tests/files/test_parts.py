"""What is not kept of a file is not checked, and where the format allows it, not read."""

import json
import tracemalloc

import h5py
import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.io import savemat

from unfolded_isac import load_channels

NAMES = ("sample", "subcarrier", "user", "rx_antenna", "antenna")
GRID = np.random.default_rng(0).standard_normal((6, 3, 2, 2, 4, 2)).view(complex)[..., 0]
OURS = "sample,user,antenna"


def write_hdf5(path, array):
    with h5py.File(path, "w") as file:
        file["H"] = array


def write_v73(path, array):
    with h5py.File(path, "w", userblock_size=512) as file:
        file["H"] = array.T
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3")


def write_folder(path, array):
    path.mkdir()
    for place, sample in enumerate(array):
        np.save(path / f"{place}.npy", sample)


WRITERS = {
    "a.npy": np.save,
    "fortran.npy": lambda path, array: np.save(path, np.asfortranarray(array)),
    "records.npy": lambda path, array: np.save(path, np.rec.fromarrays([array.real, array.imag], names="re,im")),
    "a.npz": lambda path, array: np.savez_compressed(path, H=array),
    "fortran.npz": lambda path, array: np.savez(path, H=np.asfortranarray(array)),
    "a.h5": write_hdf5,
    "v73.mat": write_v73,
    "a.mat": lambda path, array: savemat(path, {"re": array.real, "im": array.imag}),
    "a.pt": lambda path, array: torch.save(torch.from_numpy(array), path),
    "list.pt": lambda path, array: torch.save(list(torch.from_numpy(array)), path),
    "folder": write_folder,
}


@pytest.mark.parametrize("name", WRITERS)
def test_each_format_gives_the_part_that_is_kept(tmp_path, name):
    WRITERS[name](tmp_path / name, GRID)
    kept = {"samples": [5, 1, 2], "subcarriers": "::2", "rx_antennas": [1], "antennas": [3, 1]}
    expected = GRID[[5, 1, 2], ::2][..., 1:, [3, 1]].reshape(6, 2, 1, 2)
    np.testing.assert_array_equal(load_channels(tmp_path / name, axes=NAMES, **kept), expected)


def some_places(size):
    return st.lists(st.integers(0, size - 1), min_size=1, unique=True)


@settings(derandomize=True, deadline=None, database=None, max_examples=60)
@given(
    order=st.permutations(range(6)),
    joins=st.lists(st.booleans(), min_size=5, max_size=5),
    samples=some_places(6),
    subcarriers=some_places(3),
    antennas=some_places(4),
)
def test_any_packing_of_the_axes_gives_the_part_that_is_kept(
    tmp_path_factory, order, joins, samples, subcarriers, antennas
):
    parts = np.stack([GRID.real, GRID.imag], -1).transpose(order)
    words = [f"{(*NAMES, 'real_imag')[axis]}:{size}" for axis, size in zip(order, parts.shape, strict=True)]
    axes, shape = words[:1], list(parts.shape[:1])
    for word, size, is_joined in zip(words[1:], parts.shape[1:], joins, strict=True):
        if is_joined:
            axes[-1], shape[-1] = f"{axes[-1]}*{word}", shape[-1] * size
        else:
            axes, shape = [*axes, word], [*shape, size]
    path = tmp_path_factory.getbasetemp() / "packed.npy"
    np.save(path, parts.reshape(shape))
    channels = load_channels(path, axes=axes, samples=samples, subcarriers=subcarriers, antennas=antennas)
    np.testing.assert_array_equal(channels, np.concatenate(GRID[samples][:, subcarriers][..., antennas]))


@pytest.mark.parametrize("name", ["a.npy", "samples last.npy", "a.npz", "a.h5"])
def test_a_few_samples_of_a_large_file_take_little_memory(tmp_path, name):
    shape, axes, path = (1 << 17, 4, 16), OURS, tmp_path / name  # 64 MiB, of which a sparse file stores none
    if name == "samples last.npy":
        shape, axes = shape[::-1], "antenna,user,sample"
    if name.endswith(".npy"):
        np.lib.format.open_memmap(path, "w+", np.complex64, shape).flush()
    elif name == "a.npz":
        np.savez(path, H=np.broadcast_to(np.complex64(0), shape))
    else:
        with h5py.File(path, "w") as file:
            file.create_dataset("H", shape, np.complex64)
    tracemalloc.start()
    try:
        assert load_channels(path, axes=axes, samples=100).shape == (100, 4, 16)
        assert tracemalloc.get_traced_memory()[1] < 1 << 22
    finally:
        tracemalloc.stop()


def test_a_slice_of_a_file_that_is_cut_short_is_refused(tmp_path):
    np.save(tmp_path / "a.npy", GRID)
    (tmp_path / "a.npy").write_bytes((tmp_path / "a.npy").read_bytes()[:-8])
    with pytest.raises(ValueError, match="cut short"):
        load_channels(tmp_path / "a.npy", axes=NAMES, samples=1)


@pytest.mark.parametrize("variable", [None, "1:4", "re*,im*"])
@pytest.mark.parametrize("spoilt", [".6,.2,,", ",,.8,.3", ".6,,,", ".6,NaN,#N/A,.3", ".6,lost,.8,.3"])
def test_gaps_in_rows_that_are_not_kept(tmp_path, variable, spoilt):
    (tmp_path / "a.csv").write_text(f"re0,im0,re1,im1\n.1,.7,.3,.2\n{spoilt}\n.5,.9,.4,.1\n{spoilt}\n")
    options = {"variable": variable, "axes": "sample,antenna*real_imag"}
    channels = load_channels(tmp_path / "a.csv", samples="::2", **options)
    np.testing.assert_array_equal(channels[:, 0], [[0.1 + 0.7j, 0.3 + 0.2j], [0.5 + 0.9j, 0.4 + 0.1j]])
    with pytest.raises(ValueError, match="line 5, column"):  # the kept one, and not the first in the file
        load_channels(tmp_path / "a.csv", samples="2:", **options)


@pytest.mark.parametrize("text", ["1+2i,3i,4\n5i,6,7i\n8+1i", '[["1+2j", "3j", 4], ["5j", 6, "7j"], null]'])
def test_a_last_row_that_was_lost_matters_only_if_it_is_kept(tmp_path, text):
    (tmp_path / "a").write_text(text)
    assert load_channels(tmp_path / "a", axes="sample,antenna", samples=2)[1].tolist() == [[5j, 6, 7j]]
    with pytest.raises(ValueError, match=r"line 3, column 2|at \[3, 1\]"):
        load_channels(tmp_path / "a", axes="sample,antenna")


def test_gaps_in_an_antenna_that_is_not_kept(tmp_path):
    (tmp_path / "a.csv").write_text("h1,h2,h3\n1+2i,,3i\n4i,,5\n")
    (tmp_path / "a.json").write_text(json.dumps([["1+2j", None, "3j"], ["4j", 9, 5]]))
    for name, cause in (("a.csv", "line 2, column 2"), ("a.json", r"'None' at \[1, 2\]")):
        channels = load_channels(tmp_path / name, axes="user,antenna", antennas=[0, 2])
        np.testing.assert_array_equal(channels, [[[1 + 2j, 3j], [4j, 5]]])
        with pytest.raises(ValueError, match=cause):
            load_channels(tmp_path / name, axes="user,antenna", antennas="1:")


def test_a_gap_elsewhere_does_not_let_row_numbers_pass_for_an_antenna(tmp_path):
    rows = "1,1+2i,3-1i\n2,4+1i,5+2i\n3,2+2i,1-3i\n"
    (tmp_path / "a.csv").write_text(rows + "4,,6+1i\n")
    with pytest.raises(ValueError, match="column 1 could number the rows"):
        load_channels(tmp_path / "a.csv", axes="sample,antenna", samples=2)
    (tmp_path / "a.csv").write_text(f"user,left,right\n{rows},7+1i,6+1i\n5,1+1i,2+9i\n")
    assert load_channels(tmp_path / "a.csv", axes="sample,antenna", samples=2).shape == (2, 1, 2)


def test_a_damaged_file_of_a_folder_matters_only_if_it_is_kept(tmp_path):
    write_folder(tmp_path / "drops", GRID)
    (tmp_path / "drops" / "4.npy").write_bytes(b"")
    assert len(load_channels(tmp_path / "drops", axes=NAMES, samples=4)) == 12
    with pytest.raises(ValueError, match=r"4\.npy: the file is empty"):
        load_channels(tmp_path / "drops", axes=NAMES, samples=5)


def test_one_sample_does_not_let_a_magnitude_pass_for_a_real_part(tmp_path):
    np.savez(tmp_path / "a.npz", A=abs(GRID), B=np.angle(GRID))
    with pytest.raises(ValueError, match="like a magnitude"):
        load_channels(tmp_path / "a.npz", "A,B", NAMES, samples=1, subcarriers=1, antennas=1)
