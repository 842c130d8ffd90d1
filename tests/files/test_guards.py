"""Files that are damaged, too large, or that point outside themselves."""

import pickle
import struct
import tracemalloc
import zipfile

import h5py
import numpy as np
import pytest
import torch
from scipy.io import savemat

from unfolded_isac import load_channels, load_design
from unfolded_isac.files import limits

H = np.arange(24).reshape(2, 3, 4) * (1 + 1j)
AXES = "sample,user,antenna"


class Touch:
    """Unpickling this makes a file."""

    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return self.path.touch, ()


def test_nothing_is_unpickled(tmp_path):
    mark = tmp_path / "mark"
    objects = np.array([Touch(mark)])
    np.save(tmp_path / "a.npy", objects)
    np.savez(tmp_path / "a.npz", H=objects, format=objects)
    (tmp_path / "a.pkl").write_bytes(pickle.dumps(objects))
    torch.save(objects, tmp_path / "a.pt")
    for name, cause in {"npy": "no numeric", "npz": "no numeric", "pkl": "pickle", "pt": "np.save"}.items():
        with pytest.raises(ValueError, match=cause):
            load_channels(tmp_path / f"a.{name}", axes=AXES)
    with pytest.raises(ValueError, match="not a design file"):
        load_design(tmp_path / "a.npz")
    np.savez(tmp_path / "b.npz", H=H, settings=objects)
    np.testing.assert_array_equal(load_channels(tmp_path / "b.npz", axes=AXES), H)
    assert not mark.exists()


def test_hdf5_never_reads_another_file(tmp_path, caplog):
    other, raw = tmp_path / "other.h5", tmp_path / "raw.bin"
    with h5py.File(other, "w") as file:
        file["H"] = H
    H.tofile(raw)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["linked"] = h5py.ExternalLink(other, "/H")
        file["soft"] = h5py.SoftLink("/linked")
        file.create_dataset("raw", H.shape, H.dtype, external=[(str(raw), 0, H.nbytes)])
        layout = h5py.VirtualLayout(H.shape, H.dtype)
        layout[:] = h5py.VirtualSource(other, "H", H.shape)
        file.create_virtual_dataset("virtual", layout)
        loop = file.create_group("loop")
        loop["again"] = loop
        for name in ("linked", "soft", "raw", "virtual"):
            np.testing.assert_array_equal(file[name], H)  # h5py itself would follow each
    for name in ("linked", "soft", "raw", "virtual"):
        with pytest.raises(ValueError, match="no numeric array"):
            load_channels(tmp_path / "a.h5", name, AXES)
        assert name in caplog.text


def declare(path, shape):
    """A tiny file whose header claims this shape."""
    if path.suffix == ".h5":
        with h5py.File(path, "w") as file:
            file.create_dataset("H", shape, complex, chunks=(1, 1, 1))
    elif path.suffix == ".mat":
        savemat(path, {"H": H})
        path.write_bytes(path.read_bytes().replace(struct.pack("3i", *H.shape), struct.pack("3i", *shape)))
    else:
        header = {"descr": "<c16", "fortran_order": False, "shape": shape}
        with zipfile.ZipFile(path, "w") as archive, archive.open("H.npy", "w") as member:
            np.lib.format.write_array_header_1_0(member, header)


@pytest.mark.parametrize("name", ["a.h5", "a.mat", "a.npz"])
def test_a_huge_array_is_refused_before_allocating(tmp_path, name):
    declare(tmp_path / name, (1 << 25, 4, 16))
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match="exceeds the limit of 1,073,741,824 numbers"):
            load_channels(tmp_path / name, axes=AXES)
        assert tracemalloc.get_traced_memory()[1] < 1 << 24
    finally:
        tracemalloc.stop()


def test_a_huge_text_file_is_refused(tmp_path):
    with (tmp_path / "a.csv").open("wb") as file:
        file.write(b"1,2\n" * 200)
        file.truncate(limits.MAX_TEXT_BYTES + 1)  # sparse
    with pytest.raises(ValueError, match="exceeds the limit"):
        load_channels(tmp_path / "a.csv", axes="user,antenna")


@pytest.mark.parametrize("name", ["a.npy", "a.npz", "a.mat", "a.h5"])
def test_a_file_cut_short_gets_one_line_with_its_name(tmp_path, name):
    np.save(tmp_path / "a.npy", H)
    np.savez(tmp_path / "a.npz", H=H)
    savemat(tmp_path / "a.mat", {"H": H}, do_compression=True)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["H"] = H
    whole = (tmp_path / name).read_bytes()
    for length in range(0, len(whole) - 8, len(whole) // 30):
        (tmp_path / name).write_bytes(whole[:length])
        with pytest.raises(ValueError, match=rf"\A.*{name}: .+\Z"):
            load_channels(tmp_path / name, axes=AXES)


def test_a_missing_file_and_known_mix_ups(tmp_path):
    with pytest.raises(FileNotFoundError, match=r"nowhere\.mat"):
        load_channels(tmp_path / "nowhere.mat")
    for text, cure in {"# Created by Octave 9": "save -v7", "version https://git-lfs": "git lfs pull"}.items():
        (tmp_path / "a.mat").write_text(text)
        with pytest.raises(ValueError, match=cure):
            load_channels(tmp_path / "a.mat")
