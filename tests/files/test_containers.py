"""PyTorch, JSON and Excel files, folders, and patterns."""

import bz2
import gzip
import json
import lzma
import re
import zipfile
import zlib
from argparse import Namespace
from concurrent.futures import ThreadPoolExecutor

import h5py
import numpy as np
import openpyxl
import pytest
import torch
from scipy.io import savemat

from unfolded_isac import load_channels

H = np.random.default_rng(0).standard_normal((11, 3, 4, 2)).view(complex)[..., 0].round(6)  # [B,K,N]
T = torch.from_numpy(H)
OURS = "sample,user,antenna"


@pytest.mark.parametrize("zipped", [True, False])
@pytest.mark.parametrize(
    ("saved", "variable"),
    [
        (T.conj().resolve_conj().conj().requires_grad_(), None),
        (list(T), None),
        (("roof", T, 10.0, "v2"), None),
        ({"H": T, "theta_r": torch.ones(3), "theta_i": torch.ones(3)}, None),
        ({"data": {"train": {"H": T, "mask": T.real > 0}}, "snr": 10.0, "site": "roof", "none": None}, None),
        ({"H": T, "G": 2 * T}, "H"),
        ({"csi": {"Real": torch.nn.Parameter(T.real), "Imag": T.imag}}, "csi"),
        ([{"H": sample, "id": 3} for sample in T], None),
        ({place: T[place] for place in reversed(range(11))}, "*"),
        (T.to_sparse(), None),
        ({"H": T, "snr": np.float64(10), "names": np.array(["a", "b"]), "none": np.empty(0)}, None),
        ({"H": np.asfortranarray(H.astype(">c16"))}, None),
        ({"data": {"train": {"H": T, "G": 2 * T}}}, "H"),
    ],
)
def test_pytorch(tmp_path, saved, variable, zipped):
    torch.save(saved, tmp_path / "a.pt", _use_new_zipfile_serialization=zipped)
    np.testing.assert_array_equal(load_channels(tmp_path / "a.pt", variable, OURS), H)


def test_pytorch_in_half_precision(tmp_path):
    torch.save(torch.view_as_real(T).bfloat16(), tmp_path / "a.pth")
    channels = load_channels(tmp_path / "a.pth", axes=OURS + ",real_imag")
    assert channels.dtype == np.complex64
    np.testing.assert_allclose(channels, H, rtol=1e-2)


@pytest.mark.parametrize(
    ("groups", "pattern"),
    [
        (lambda held: {"runs": {"run_1": held, "run_2": held}}, "runs.run_*.total"),
        (lambda held: {"train": held, "test": held}, "*.total"),
        (lambda held: {"a": {"x": held}, "b": held}, None),
    ],
)
def test_a_short_name_that_several_groups_hold_gets_advice_that_works(tmp_path, groups, pattern):
    savemat(tmp_path / "a.mat", groups({"total": H[0], "n": 1.0}))
    with pytest.raises(ValueError, match="2 groups hold 'total'") as refusal:
        load_channels(tmp_path / "a.mat", "total", OURS)
    one, *together = re.findall(r"variable=([^\s,]+)", str(refusal.value))
    np.testing.assert_array_equal(load_channels(tmp_path / "a.mat", one, "user,antenna"), H[:1])
    assert together == ([pattern] if pattern else [])
    for variable in together:
        np.testing.assert_array_equal(load_channels(tmp_path / "a.mat", variable, OURS), H[[0, 0]])


def test_numpy_in_a_pytorch_file_whatever_the_caller_has_allowed(tmp_path):
    torch.save({"H": H, "snr": np.float64(10), "options": Namespace(seed=1)}, tmp_path / "a.pt")
    reconstruct, scalar = H.__reduce__()[0], np.float64(0).__reduce__()[0]
    with torch.serialization.safe_globals([np.ndarray, np.dtype, reconstruct, scalar, type(H.dtype), Namespace]):
        before = set(torch.serialization.get_safe_globals())
        with ThreadPoolExecutor(4) as pool:
            for channels in pool.map(lambda _: load_channels(tmp_path / "a.pt", axes=OURS), range(8)):
                np.testing.assert_array_equal(channels, H)
        assert set(torch.serialization.get_safe_globals()) == before


def test_records_of_two_parts(tmp_path):
    np.save(tmp_path / "a.npy", np.rec.fromarrays([H.imag, H.real], names="im,re"))
    np.testing.assert_array_equal(load_channels(tmp_path / "a.npy", axes=OURS), H)


@pytest.mark.parametrize("packer", [gzip, bz2, lzma], ids=lambda packer: packer.__name__)
def test_compressed_text(tmp_path, packer):
    with packer.open(tmp_path / "a", "wt") as file:
        np.savetxt(file, H[0])
    np.testing.assert_array_equal(load_channels(tmp_path / "a", axes="user,antenna"), H[:1])
    with packer.open(tmp_path / "a", "wb") as file:
        np.save(file, H)
    with pytest.raises(ValueError, match="unpack it first"):
        load_channels(tmp_path / "a", axes=OURS)


def test_text_compressed_at_any_level_is_read_or_called_compressed(tmp_path):
    def load(data):
        (tmp_path / "a").write_bytes(data)
        return load_channels(tmp_path / "a", axes="antenna").ravel().tolist()

    text = b"1+2i,3-4i\n"
    assert load(lzma.compress(text, lzma.FORMAT_ALONE)) == load(b"x^2,x^3\n" + text) == [1 + 2j, 3 - 4j]
    for level in range(1, 10):
        assert load(bz2.compress(text, level)) == load(gzip.compress(text, level)) == [1 + 2j, 3 - 4j]
        with pytest.raises(ValueError, match=r"compressed archive \(zlib\)"):
            load(zlib.compress(text, level))
    with pytest.raises(ValueError, match=r"compressed archive \(Zstandard\)"):
        load(b"\x28\xb5\x2f\xfd\x04\x58\x51\0\0" + text)


def each(form):
    return [[[form(h) for h in user] for user in sample] for sample in H.tolist()]


@pytest.mark.parametrize(
    ("text", "axes"),
    [
        (json.dumps({"data": {"H_imag": H.imag.tolist(), "H_real": H.real.tolist()}, "users": ["a", "b"]}), OURS),
        (json.dumps(each(lambda h: [h.real, h.imag]), indent=1), OURS + ",real_imag"),
        (json.dumps({"H": each(str), "fc": 3.5e9}), OURS),
        (json.dumps({"H": each(lambda h: {"re": h.real, "im": h.imag})}), OURS),
        ("\n".join(json.dumps({"re": h.real.tolist(), "im": h.imag.tolist()}) for h in H), OURS),
    ],
    ids=range(5),
)
def test_json(tmp_path, text, axes):
    (tmp_path / "a").write_text(text, "utf-16")
    np.testing.assert_array_equal(load_channels(tmp_path / "a", axes=axes), H)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("[[1, 2], [3]]", "uneven length"),
        ("[[1, 2], null]", r"'None' at \[2, 1\]"),
        ('{"H": [[1, 2], [3, null]]}', r"'None' at \[2, 2\]"),
        ("[[1, true], [3, 4]]", r"'True' at \[1, 2\]"),
        ('[{"h": [1, 2]}, {"h": [3, 4]}, {}]', r"several variables.*a\.h \(real \[3, 2\]\)"),
        ('{"H": [[1, 2]], "H": [[3, 4]]}', "'H' is given twice"),
        ("[[1, 2], [3, 4", "line 1, column 15 is not valid JSON"),
    ],
)
def test_json_with_a_gap_is_refused(tmp_path, text, cause):
    (tmp_path / "a.json").write_text(text)
    with pytest.raises(ValueError, match=cause):
        load_channels(tmp_path / "a.json", axes="user,antenna")


@pytest.fixture
def workbook(tmp_path):
    def workbook(**sheets):
        book = openpyxl.Workbook()
        book.active.append(["Measured on the roof"])
        for title, rows in sheets.items():
            sheet = book.create_sheet(title)
            sheet.sheet_state = "hidden" if title == "old" else "visible"
            for row in rows:
                sheet.append(row)
        book.save(tmp_path / "a.xlsx")
        return tmp_path / "a.xlsx"

    return workbook


def test_excel(workbook):
    as_text = [[[str(h)[1:-2] + "i" for h in user] for user in sample] for sample in H]
    table = [[None, "Channels"], [], [None, "user", "h1", "h2", "h3", "h4"]]
    table += [[None, k + 1, *row] for k, row in enumerate(as_text[0])] + [[None, "Total", "=IMSUM(C4:C6)"]]
    for variable in (None, "csi", "h*", "csi!3:6"):
        np.testing.assert_array_equal(load_channels(workbook(csi=table, old=[[1, 2]]), variable, "user,antenna"), H[:1])
    parts = workbook(Imag=H[0].imag.tolist(), Real=H[0].real.tolist(), settings=[["snr", 20]])
    np.testing.assert_array_equal(load_channels(parts, axes="user,antenna"), H[:1])
    real, imag = ([["user", *"abcd"], *([k, *row] for k, row in enumerate(part(H[0])))] for part in (np.real, np.imag))
    parts = workbook(H_re=real, H_im=[[row[0], *row[:0:-1]] for row in (imag[0], *imag[:0:-1])])
    for variable in (None, "H", "h_re,h_im"):
        np.testing.assert_array_equal(load_channels(parts, variable, "user,antenna"), H[:1])
    drops = workbook(**{f"drop {place}": as_text[place] for place in reversed(range(11))})
    np.testing.assert_array_equal(load_channels(drops, "drop*", OURS), H)


def test_columns_that_several_sheets_hold(workbook):
    path = workbook(**{f"drop {place}": [["h1", "h2", "x"], [f"{place}+1i", "2i", 9.5]] for place in range(3)})
    with pytest.raises(ValueError, match=r"3 sheets hold 'h\*'.*\*!h\*"):
        load_channels(path, "h*", OURS)
    np.testing.assert_array_equal(load_channels(path, "*!h*", OURS), [[[place + 1j, 2j]] for place in range(3)])


def test_a_strict_workbook_is_read_or_refused_as_such(workbook, tmp_path):
    namespaces = {
        "schemas.openxmlformats.org/spreadsheetml/2006/main": "purl.oclc.org/ooxml/spreadsheetml/main",
        "schemas.openxmlformats.org/officeDocument/2006/": "purl.oclc.org/ooxml/officeDocument/",
        "<workbook ": '<workbook conformance="strict" ',
    }

    def as_strict(path, changes):
        with zipfile.ZipFile(path) as usual, zipfile.ZipFile(tmp_path / "strict.xlsx", "w") as strict:
            for member in usual.namelist():
                text = usual.read(member).decode()
                for old, new in changes.items():
                    text = text.replace(old, new)
                strict.writestr(member, text)
        return tmp_path / "strict.xlsx"

    path = workbook(csi=[["h1", "h2"], ["1+2i", 3.5]])
    np.testing.assert_array_equal(load_channels(as_strict(path, namespaces), axes="user,antenna"), [[[1 + 2j, 3.5]]])
    with pytest.raises(ValueError, match=r"Strict Open XML.*save it as"):
        load_channels(
            as_strict(path, namespaces | {"<bookViews>": '<bookViews><workbookView unknown="1"/>'}), axes="user,antenna"
        )


@pytest.mark.parametrize(
    ("sheets", "cause"),
    [
        ({"a": [[1.5, 2], [3, 4]], "b": [[5.5, 6], [7, 8]]}, "several variables"),
        ({"re": [[1.5, 2], [3, 4]], "im": [[5.5, 6], [7, "#DIV/0!"]]}, "sheet 'im': line 2, column 2"),
        ({"a": [[1.5, 2], ["=A1*2", "=B1*2"]]}, "line 2, column 1: '#UNCOMPUTED!'"),
        ({}, "no channels"),
    ],
)
def test_a_doubtful_workbook_is_refused(workbook, sheets, cause):
    with pytest.raises(ValueError, match=cause):
        load_channels(workbook(**sheets), axes="user,antenna")


@pytest.mark.parametrize(
    "write",
    [
        lambda stem, h: np.save(f"{stem}.npy", h),
        lambda stem, h: savemat(f"{stem}.mat", {"Hr": h.real, "Hi": h.imag, "snr": 3}),
        lambda stem, h: np.savetxt(f"{stem}.csv", h, delimiter=","),
        lambda stem, h: (np.save(f"{stem}_re.npy", h.real), np.save(f"{stem}_im.npy", h.imag)),
    ],
)
def test_a_folder_in_natural_order(tmp_path, write):
    for place, sample in enumerate(H):
        write(tmp_path / f"drop ({place})", sample)
    for name in (".DS_Store", "._drop (0).npy", "Thumbs.db", "README.txt", "plot.png"):
        (tmp_path / name).write_text("1,2")
    np.testing.assert_array_equal(load_channels(tmp_path, axes=OURS), H)


def test_like_files_share_their_warnings(tmp_path, caplog):
    for place in range(20):
        (tmp_path / f"p{place}.csv").write_text(
            "index,re,im\n1,.1,.7\n2,.3,.9\n" + f"note {'x' * place}\n" * (place > 9)
        )
    with (tmp_path / "p7.csv").open("a") as file:
        file.write("Total,.4,1.6\n")
    assert load_channels(tmp_path, axes="sample,antenna,real_imag").shape == (20, 1, 2)
    columns, total, notes = caplog.messages
    assert columns.startswith("p0.csv and 19 more: Columns not taken for channels: 'index'")
    assert total.startswith("p7.csv: Passed over line 4")
    assert re.fullmatch(r"p10\.csv: Passed over line 4.*\(and 9 more like it\)", notes)


def test_odd_files_in_a_folder(tmp_path, caplog):
    for place, sample in enumerate(H):
        np.save(tmp_path / f"h{place}.npy", sample)
    np.save(tmp_path / "positions.npy", np.ones((11, 2)))
    np.testing.assert_array_equal(load_channels(tmp_path, axes=OURS), H)
    assert "Passed over positions.npy" in caplog.text
    np.save(tmp_path / "mean.npy", H.mean(0))
    with pytest.raises(ValueError, match=r"mean\.npy may or may not be a sample.*/h\*\.npy"):
        load_channels(tmp_path, axes=OURS)
    np.testing.assert_array_equal(load_channels(tmp_path / "h*.npy", axes=OURS), H)
    np.save(tmp_path / "h7.npy", H[7].T)
    with pytest.raises(ValueError, match=r"h7\.npy \(complex \[4, 3\]\) does not match h0\.npy"):
        load_channels(tmp_path / "h*.npy", axes=OURS)


def test_patterns_over_groups(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        for place, sample in enumerate(H):
            file.update({f"drop_{place}/H": sample, f"drop_{place}/pilots/H": sample[0]})
            file.update({f"parts/{place}/re": sample.real, f"parts/{place}/im": sample.imag})
            file.update({f"grid/d{place}/u{user}": row for user, row in enumerate(sample)})
    for variable in ("drop_*/H", "/DROP_*/h", "parts/*", "parts/*/re,parts/*/im", "grid/d*/u*"):
        np.testing.assert_array_equal(load_channels(tmp_path / "a.h5", variable, OURS), H)
    np.testing.assert_array_equal(load_channels(tmp_path / "a.h5", "grid/*/*", "sample*user:3,antenna"), H)
    with pytest.raises(ValueError, match=r"all 11 of its kind as variable=drop_\*\.H"):
        load_channels(tmp_path / "a.h5", axes=OURS)


def test_patterns_over_variables(tmp_path):
    users = {f"h{user + 1}": H[:, user] for user in range(3)}
    savemat(tmp_path / "a.mat", users | {"height": 25.0, "H_old": H})
    np.testing.assert_array_equal(load_channels(tmp_path / "a.mat", "h*", "user,sample,antenna"), H)
    savemat(tmp_path / "a.mat", users | {"h4": H[:5, 0]})
    with pytest.raises(ValueError, match=r"h4 \(complex \[5, 4\]\) does not match"):
        load_channels(tmp_path / "a.mat", "h*", "user,sample,antenna")


@pytest.mark.parametrize("names", ["H_real,H_imag", "Hr,Hi", "realH,imagH", "re,IM", "csi.Re,csi.Im", "I,Q"])
def test_parts_under_matching_names(tmp_path, names):
    real, imag = names.split(",")
    np.savez(tmp_path / "a.npz", **{imag: H.imag, real: H.real, "angles": np.ones(11)})
    for variable in (None, [real, imag], [imag, real]):
        np.testing.assert_array_equal(load_channels(tmp_path / "a.npz", variable, OURS), H)


@pytest.mark.parametrize("names", [("0.05", "0.1", "0.15", "0.2"), ("-10", "-5", "0", "5"), ("1.1", "1.2", "1.10")])
def test_files_follow_signed_and_decimal_numbers(tmp_path, names):
    for place, name in enumerate(names):
        np.save(tmp_path / f"t_{name}.npy", np.full(4, place + 1j))
    assert load_channels(tmp_path, axes="sample,antenna")[:, 0, 0].real.tolist() == list(range(len(names)))


def test_an_hdf5_record_of_i_and_q(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["csi"] = np.array([(1, 2), (3, -4)], [("I", "i2"), ("Q", "i2")])
    np.testing.assert_array_equal(load_channels(tmp_path / "a.h5", axes="antenna"), [[[1 + 2j, 3 - 4j]]])
