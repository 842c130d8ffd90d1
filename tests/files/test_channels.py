import itertools
import re
from pathlib import Path

import h5py
import numpy as np
import pytest
from scipy.io import savemat

from unfolded_isac import load_channels

FIXTURES = Path(__file__).parents[1] / "fixtures"
H = np.random.default_rng(0).standard_normal((5, 3, 4, 2)).view(complex)[..., 0]  # [B,K,N]
OURS = "sample,user,antenna"
# The fixtures hold H = reshape((1:24) + 1i*(24:-1:1), 2, 3, 4), as user × antenna × sample, in several containers.
# hdf5storage wrote the one of MATLAB v7.3, and Octave the others.
SAVED = (np.arange(1, 25) + 1j * np.arange(24, 0, -1)).reshape(2, 3, 4, order="F").transpose(2, 0, 1)


def write_hdf5(path, arrays):
    with h5py.File(path, "w") as file:
        file.update(arrays)


WRITERS = {
    "v5.mat": savemat,
    "v7.mat": lambda path, arrays: savemat(path, arrays, do_compression=True),
    "plain.npz": lambda path, arrays: np.savez(path, **arrays),
    "packed.npz": lambda path, arrays: np.savez_compressed(path, **arrays),
    "h.h5": write_hdf5,
}


@pytest.fixture(params=WRITERS)
def save(request, tmp_path):
    def save(**arrays):
        WRITERS[request.param](tmp_path / request.param, arrays)
        return tmp_path / request.param

    return save


@pytest.fixture
def npy(tmp_path):
    def npy(array):
        np.save(tmp_path / "H.npy", array)
        return tmp_path / "H.npy"

    return npy


def test_every_axis_order(save):
    for order in itertools.permutations(range(3)):
        axes = [OURS.split(",")[axis] for axis in order]
        np.testing.assert_array_equal(load_channels(save(H=H.transpose(order)), axes=axes), H)


def test_a_workspace_gives_its_one_complex_array_and_keeps_its_precision(save):
    channels = load_channels(save(H=H.astype(np.complex64), snr=20.0, angles=np.arange(5.0)), axes=OURS)
    assert channels.dtype == np.complex64
    np.testing.assert_array_equal(channels, H.astype(np.complex64))


def test_several_candidates_are_listed(save):
    path = save(H=H, G=2 * H[0])
    with pytest.raises(ValueError, match=r"G \(complex \[3, 4\]\).*variable=H"):
        load_channels(path, axes=OURS)
    with pytest.raises(ValueError, match=r"no numeric array 'h'.*H \(complex \[5, 3, 4\]\)"):
        load_channels(path, "h", OURS)
    np.testing.assert_array_equal(load_channels(path, "G", "user,antenna"), 2 * H[:1])


def test_a_small_complex_array_does_not_hide_channels_in_two_parts(save):
    with pytest.raises(ValueError, match="several variables"):
        load_channels(save(re=H.real, im=H.imag, pilot=H[0]), axes="user,antenna")


def test_two_variables(save):
    path = save(re=H.real, im=H.imag, mag=abs(H), arg=np.angle(H))
    np.testing.assert_array_equal(load_channels(path, "re,im", OURS), H)
    np.testing.assert_allclose(load_channels(path, ["mag", "arg"], OURS + ",mag_rad"), H)
    with pytest.raises(ValueError, match="like a magnitude"):
        load_channels(path, "mag,arg", OURS)


@pytest.mark.parametrize(
    ("array", "axes"),
    [
        (np.stack([H.real, H.imag], -1), OURS + ",real_imag"),
        (np.stack([H.real, H.imag], 1), "sample,real_imag,user,antenna"),
        (np.stack([abs(H), np.angle(H, deg=True)]), "mag_deg," + OURS),
        (np.concatenate([H.real, H.imag], -1), "sample,user,real_imag*antenna"),
        (H[:, :, None, None, :, None], OURS),
        (H[None], "subcarrier," + OURS),
        (H.reshape(15, 4), "sample*user:3,antenna"),
        (H.reshape(5, 3, 2, 2), OURS + ",antenna"),
        (H.reshape(5, 3, 2, 2).transpose(2, 0, 3, 1), "antenna,sample,antenna,user"),
        (H, "sample,user,antenna:2*antenna"),
        (H, OURS + ",antenna"),
        (H.ravel(), "[sample*user:3*antenna:4]"),
        (np.asfortranarray(H).astype(">c16"), OURS),
    ],
)
def test_layouts(npy, array, axes):
    np.testing.assert_allclose(load_channels(npy(array), axes=axes), H)


def test_an_axis_for_each_users_antennas(npy):
    several = np.stack([H, 2 * H], 2)  # [B,K,R,N]
    for order in itertools.permutations(range(4)):
        axes = [("sample", "user", "rx_antenna", "antenna")[axis] for axis in order]
        np.testing.assert_array_equal(load_channels(npy(several.transpose(order)), axes=axes), several)
    last = load_channels(npy(several.swapaxes(2, 3)), axes=OURS + ",rx_antenna", rx_antennas=[1])
    np.testing.assert_array_equal(last, 2 * H[:, :, None])
    np.testing.assert_array_equal(load_channels(npy(H), axes=OURS + ",rx_antenna"), H[:, :, None])  # as MATLAB has it
    drawn = load_channels(npy(several.reshape(15, 2, 4)), axes="sample,rx_antenna,antenna", users=5)
    assert drawn.shape == (3, 5, 2, 4)
    np.testing.assert_array_equal(drawn[:, :, 1], 2 * drawn[:, :, 0])
    with pytest.raises(ValueError, match="rx_antennas: axes names no rx_antenna"):
        load_channels(npy(H), axes=OURS, rx_antennas=1)
    with pytest.raises(ValueError, match=r"unclear.*rx_antenna"):
        load_channels(npy(several))


def test_subcarriers_run_fastest_wherever_they_are_stored(npy):
    channels = load_channels(npy(np.stack([H, 2 * H])), axes="subcarrier," + OURS)
    np.testing.assert_array_equal(channels[0::2], H)
    np.testing.assert_array_equal(channels[1::2], 2 * H)


def test_one_user_one_sample_and_the_conjugate(npy):
    np.testing.assert_array_equal(load_channels(npy(H[:, 0].T), axes="antenna,subcarrier"), H[:, :1])
    np.testing.assert_array_equal(load_channels(npy(H[0].T), axes="antenna,user,sample"), H[:1])
    np.testing.assert_array_equal(load_channels(npy(H), axes=OURS, conjugate=True), H.conj())


def test_only_our_own_order_with_many_samples_needs_no_axes(npy, caplog):
    assert load_channels(npy(np.ones((1025, 2, 4), complex))).shape == (1025, 2, 4)
    assert "1025 samples, 2 users and 4 antennas" in caplog.text
    for shape in [(1024, 2, 4), (1025, 4, 2), (1025, 4, 4), (2, 4, 1025), (4, 16), (1025, 2, 4, 2)]:
        with pytest.raises(ValueError, match=rf"unclear.*\[{str(shape)[1:-1]}\].*axes=\["):
            load_channels(npy(np.ones(shape, complex)))
    with pytest.raises(ValueError, match="unclear"):
        load_channels(npy(np.ones((1025, 2, 4))))


@pytest.mark.parametrize(
    ("array", "axes", "cause"),
    [
        (H, "user,antenna", "2 names do not fit 3 axes"),
        (H[0], OURS, "3 names do not fit 2 axes"),
        (H, "batch,user,antenna", "unknown axis 'batch'"),
        (H, "user,user,antenna", "at most once"),
        (H, "sample,user,antenna:8", "does not fit an axis of length 4"),
        (H[0], "sample,user*antenna", "all sizes but one"),
        (H, "sample,user,antenna*real_imag", "already complex"),
        (H.real, "sample,user,antenna*mag_rad", "magnitude is negative"),
        (np.where(H[2, 1, 3] == H, np.nan, H), OURS, "NaN or infinity at instance 2, user 1, antenna 3"),
        (np.ones((300, 2), complex), "user,antenna", "300 users exceed"),
        (np.ones((0, 3, 4), complex), OURS, "no channels"),
    ],
)
def test_a_wrong_reading_is_refused(npy, array, axes, cause):
    with pytest.raises(ValueError, match=rf"H\.npy: .*{cause}"):
        load_channels(npy(array), axes=axes)


@pytest.mark.parametrize("name", ["workspace_v7.mat", "workspace_v73.mat", "workspace_octave.h5"])
@pytest.mark.parametrize(
    ("variable", "axes", "expected"),
    [
        ("H", "user,antenna,sample", SAVED),
        ("results.H", "user,antenna,sample", 2 * SAVED),
        ("cells", OURS, SAVED),
        ("cells{3}", "user,antenna", SAVED[2:3]),
        ("runs.h", OURS, SAVED),
        ("runs(2).h", "user,antenna", SAVED[1:2]),
        ("grid", "user,sample,antenna", SAVED),
        ("grid{2,3}", "antenna", SAVED[2:3, 1:]),
        ("ragged.2", "user,antenna", SAVED[1:2, :, :2]),
    ],
)
def test_matlab_cells_and_structs(name, variable, axes, expected):
    np.testing.assert_array_equal(load_channels(FIXTURES / name, variable, axes), expected)


@pytest.mark.parametrize("variable", [None, "H", "H.value", "/H/value", "H*/value"])
def test_octave_hdf5_by_name_or_by_path(variable):
    np.testing.assert_array_equal(load_channels(FIXTURES / "octave.h5", variable, "user,antenna,sample"), SAVED)


def test_octave_lists_no_text_sparse_or_empty_matrix_as_an_array():
    with pytest.raises(ValueError, match="several variables") as refusal:
        load_channels(FIXTURES / "workspace_octave.h5")
    listed = set(re.findall(r"([\w.]+)\S* \((?:real|complex)", str(refusal.value)))
    assert listed == {"H", "valid", "cells", "grid", "ragged", "results.H", "results.ok", "results.value", "runs.h"}


@pytest.mark.parametrize("size", [512, 1024, 8192])
def test_hdf5_after_a_block_of_the_writers_own(tmp_path, size):
    with h5py.File(tmp_path / "a.h5", "w", userblock_size=size) as file:
        file["H"] = H
    with (tmp_path / "a.h5").open("r+b") as file:
        file.write(b"Sounder 2, roof\n")
    np.testing.assert_array_equal(load_channels(tmp_path / "a.h5", axes=OURS), H)


@pytest.mark.parametrize("kind", [bool, np.uint8, float])
def test_a_mask_is_not_taken_for_channels(save, kind):
    mask = (H.real > -1).astype(kind)
    np.testing.assert_array_equal(load_channels(save(data=H, valid=mask), axes=OURS), H)
    parts = save(data=H[..., None].view(float), valid=mask)
    np.testing.assert_array_equal(load_channels(parts, axes=OURS + ",real_imag"), H)
    with pytest.raises(ValueError, match="several variables"):
        load_channels(save(data=H, counts=2 * mask.astype(int)), axes=OURS)


def test_a_logical_array_of_matlab_matches_no_pattern_and_needs_no_warning(tmp_path, caplog):
    users = {f"h{user + 1}": H[:, user] for user in range(3)} | {"h_valid": np.ones((5, 4), bool)}
    savemat(tmp_path / "a.mat", {"site": users})
    np.testing.assert_array_equal(load_channels(tmp_path / "a.mat", "site.h*", "user,sample,antenna"), H)
    savemat(tmp_path / "a.mat", {"data": H, "valid": H.real > 0})
    np.testing.assert_array_equal(load_channels(tmp_path / "a.mat", axes=OURS), H)
    assert not caplog.records


def test_matlab_v4(tmp_path):
    savemat(tmp_path / "v4.mat", {"H": H[0]}, format="4")
    np.testing.assert_array_equal(load_channels(tmp_path / "v4.mat", axes="user,antenna"), H[:1])


def test_hdf5_groups_and_named_parts(tmp_path):
    parts = np.rec.fromarrays([H.imag, H.real], names="Im,Re")
    write_hdf5(tmp_path / "no_suffix", {"site/csi": parts, "site/name": "roof"})
    np.testing.assert_array_equal(load_channels(tmp_path / "no_suffix", "/site/csi", OURS), H)


@pytest.mark.parametrize(
    ("name", "variable", "axes", "shape"),
    [
        ("polyu_raytraced.mat", None, None, (5000, 3, 16)),
        ("kuleuven_ula64_one_user.npy", None, "antenna,subcarrier", (100, 1, 64)),
        ("isac_cell_array.mat", "H_total.2", "antenna,user", (1, 4, 32)),
        ("two_cell_rayleigh.mat", None, "antenna,user,sample", (2, 4, 8)),
    ],
)
def test_published_files(shared, name, variable, axes, shape):
    assert load_channels(shared / "channels" / name, variable, axes).shape == shape


def test_published_polar_table(shared):
    path = shared / "channels" / "kuleuven_ula8_polar.csv"
    row = np.genfromtxt(path, delimiter=",", names=True, max_rows=50)[41]
    expected = row["A3S7Mod"] * np.exp(1j * row["A3S7Arg"])
    alone = load_channels(path, "A*", "sample,antenna:8*subcarrier*mag_rad")
    together = load_channels(path, "A*", "user:3*sample,antenna:8*subcarrier*mag_rad")
    assert (alone.shape, together.shape) == ((11700, 1, 8), (3900, 3, 8))
    assert alone[41 * 100 + 6, 0, 2] == together[(41 - 39) * 100 + 6, 1, 2] == pytest.approx(expected)
