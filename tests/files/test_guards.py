"""Files that are damaged, too large, or that point outside themselves."""

import pickle
import struct
import tracemalloc
import zipfile
import zlib

import h5py
import numpy as np
import openpyxl
import pytest
import torch
from scipy.io import savemat

from unfolded_isac import load_channels, load_design
from unfolded_isac.files.contents import capacity
from unfolded_isac.files.formats import workbook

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
    torch.save({"H": torch.ones(2), "hook": Touch(mark)}, tmp_path / "a.pth", _use_new_zipfile_serialization=False)
    causes = {"npy": "no numeric", "npz": "no numeric", "pkl": "pickle", "pt": "np.save", "pth": "could run code"}
    for name, cause in causes.items():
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
        savemat(path, {"H": {"inner": H} if path.stem == "cell" else H})
        data = path.read_bytes().replace(struct.pack("3i", *H.shape), struct.pack("3i", *shape))
        packed = zlib.compress(data[128:])
        path.write_bytes(data[:128] + struct.pack("2I", 15, len(packed)) + packed)
    elif path.name == "lists.pt":
        torch.save([[[0.0] * 2048] * 1024] * 1024, path)
    elif path.suffix == ".pt":
        torch.save({"H": torch.zeros(1, dtype=torch.cfloat).expand(shape)}, path)
    elif path.name == "folder":  # of files that are each within the limit
        path.mkdir()
        for place in range(4):
            declare(path / f"{place}.npz", (shape[0] // 4, *shape[1:]))
    else:
        header = {"descr": "<c16", "fortran_order": False, "shape": shape}
        with zipfile.ZipFile(path, "w") as archive, archive.open("H.npy", "w") as member:
            np.lib.format.write_array_header_1_0(member, header)


@pytest.mark.parametrize("name", ["a.h5", "a.mat", "cell.mat", "a.npz", "a.pt", "lists.pt", "folder"])
def test_a_huge_array_is_refused_before_allocating(tmp_path, name):
    declare(tmp_path / name, (1 << 25, 4, 16))
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match="exceeds the limit of 1,073,741,824 numbers"):
            load_channels(tmp_path / name, axes=AXES)
        assert tracemalloc.get_traced_memory()[1] < 1 << 24
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("name", ["a.csv", "a.json"])
def test_a_huge_text_file_is_refused(tmp_path, name):
    with (tmp_path / name).open("wb") as file:
        file.write(b"1,2\n" * 200)
        file.truncate(capacity.MAX_TEXT_BYTES + 1)  # sparse
    with pytest.raises(ValueError, match="exceeds the limit"):
        load_channels(tmp_path / name, axes="user,antenna")


def save_workbook(path, last_cell="B2"):
    book = openpyxl.Workbook()
    book.active["A1"] = book.active[last_cell] = 1.5
    book.save(path)


def test_an_archive_is_limited_by_its_unpacked_size(tmp_path, monkeypatch):
    torch.save(torch.ones(100, 10, 10), tmp_path / "plain.pt")
    with zipfile.ZipFile(tmp_path / "plain.pt") as plain, zipfile.ZipFile(tmp_path / "a.pt", "w") as packed:
        for member in plain.namelist():
            packed.writestr(member, plain.read(member), zipfile.ZIP_DEFLATED)
    assert load_channels(tmp_path / "a.pt", axes=AXES).sum() == 10_000
    save_workbook(tmp_path / "a.xlsx")
    np.savetxt(tmp_path / "a.csv.gz", np.ones((100, 100)))
    monkeypatch.setattr(capacity, "MAX_TEXT_BYTES", 10_000)
    for name in ("a.pt", "a.xlsx", "a.csv.gz"):
        assert (tmp_path / name).stat().st_size < 10_000
        with pytest.raises(ValueError, match="exceeds the limit of 10,000 bytes unpacked"):
            load_channels(tmp_path / name, axes=AXES)


def test_empty_cells_and_repeated_objects_count_toward_the_limits(tmp_path, monkeypatch):
    monkeypatch.setattr(workbook, "MAX_CELLS", 10_000)
    monkeypatch.setattr(capacity, "MAX_OBJECTS", 100)
    save_workbook(tmp_path / "a.xlsx", "XFD2")
    savemat(tmp_path / "a.mat", {"H": np.zeros(101, object)}, do_compression=True)
    loop = {"H": torch.ones(2)}
    loop["again"] = [loop, loop]
    torch.save(loop, tmp_path / "a.pt")
    for name in ("a.xlsx", "a.mat", "a.pt"):
        with pytest.raises(ValueError, match="exceeds the limit"):
            load_channels(tmp_path / name, axes=AXES)


def test_a_changed_byte_in_a_pytorch_file_is_noticed(tmp_path):
    torch.save(torch.from_numpy(H), tmp_path / "a.pt")
    (tmp_path / "a.pt").write_bytes((tmp_path / "a.pt").read_bytes().replace(H.tobytes(), (-H).tobytes()))
    with pytest.raises(ValueError, match="damaged"):
        load_channels(tmp_path / "a.pt", axes=AXES)


@pytest.mark.parametrize("name", ["a.npy", "a.npz", "a.mat", "a.h5", "a.pt", "a.xlsx"])
def test_a_file_cut_short_gets_one_line_with_its_name(tmp_path, name):
    np.save(tmp_path / "a.npy", H)
    torch.save(torch.from_numpy(H), tmp_path / "a.pt")
    save_workbook(tmp_path / "a.xlsx")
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
