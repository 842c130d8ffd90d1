"""Tables whose headers, row numbers and totals say what their numbers are."""

import numpy as np
import pytest

from unfolded_isac import load_channels

ROWS = np.array([[1 + 2j, 3 - 4j, 5 + 6j], [7 + 8j, 9 + 1j, 2 - 3j]])
A, B, TOTAL, MEAN = "1+2i,3-4i,5+6i", "7+8i,9+1i,2-3i", "8+10i,12-3i,7+3i", "4+5i,6-1.5i,3.5+1.5i"
PARTS = "1,2,3,-4,5,6\n7,8,9,1,2,-3"
POLAR = "\n".join(",".join(f"{abs(h)},{np.angle(h, deg=True)}" for h in row) for row in ROWS)


@pytest.mark.parametrize(
    "text",
    [
        f"user,h1,h2,h3\n1,{A}\n2,{B}",
        f"h1,h2,h3,UE id\n{A},17\n{B},4",
        f"sample,user,a,b,c\n1,1,{A}\n1,2,{B}",
        f"Nutzer,h1,h2,h3\n1,{A}\n2,{B}",
        f"Unnamed: 0,h1,h2,h3\n0,{A}\n1,{B}",
        f"#,h1,h2,h3\n1,{A}\n2,{B}",
        f'"a","b","c"\n"1",{A}\n"2",{B}',
        f"user,1,2,3\n1,{A}\n2,{B}",
        f"UE1,{A}\nUE2,{B}",
        f"time,x,y,h1,h2,h3,sum,note\n2024-05-01 10:00,1.5,2,{A},9+4i,\n2024-05-01 10:01,3,4.5,{B},18+6i,ok",
        *(f"{title}\n{A}\n{B}" for title in ("#1,#2,#3", "(1),(2),(3)", "0°,30°,60°", "2.4 GHz,3.5 GHz,28 GHz")),
        *(f"{title}\n{A}\n{B}" for title in ("Info: ok", "SNR,20 dB", "fc,3.5e9\nusers,2\nh1,h2,h3", "[run 1]")),
        "h3,h1,h2\n5+6i,1+2i,3-4i\n2-3i,7+8i,9+1i",
        *(f"{title}\n{A}\n{B}" for title in ("Scaled by 1/sqrt(2)", "Reference 1+0i", "1 ant,2 ant,3 ant")),
        f"ant 1,ant 2,ant 3\n{A}\n{B}".replace(",", "\t"),
        f'site,h1,h2,h3\n"(1.5,2.5)",{A}\n"(3.5,-1)",{B}',
        "# user 1 real\n1,3,5\n# user 1 imag\n2,-4,6\n# user 2 imag\n8,1,-3\n# user 2 real\n7,9,2",
        f"#,h1,h2,h3\n17,{A}\n4,{B}",
        f"h1,h2,h3,quality\n{A},good\n{B},average",
        f"h1,h2,h3,h_total\n{A},9+4i\n{B},18+6i",
        f"h1,h2,h3\n{A},,check this\n{B}",
        f"{A} # user 1\n{B} # user 2",
        f"name,h1,h2,h3\nAnn,{A}\nBob,{B}\nStd. Dev.,4.2,3.9,4.7\nMean power,1,2,3",
        "Real part\n1,3,5\n7,9,2\nImaginary part\n2,-4,6\n8,1,-3",
        "# imag\n2 -4 6\n8 1 -3\n# real\n1 3 5\n7 9 2",
        "Real,,,Imag,,\nh1,h2,h3,h1,h2,h3\n1,3,5,2,-4,6\n7,9,2,8,1,-3",
        "ant2,,ant1,,ant3,\nre,im,re,im,re,im\n3,-4,1,2,5,6\n9,1,7,8,2,-3",
        f"UE1,{A}\nUE2,{B}\nMax,{B}",
        f"user,h1,h2,h3\n-,mV,[V],V\n1,{A}\n２,{B}",
        f",,{A}\n,,{B}",
        f"name,h1,h2,h3\nAnn,{A}\nMax,{B}\nTotal,{TOTAL}\nmax,{B}",
        f"user,h1,h2,h3\n1,{A}\n2,{B}\n\nAverage:,{MEAN}",
        f"user,h1,h2,h3\n1,{A}\n2,{B}\n,{TOTAL}\nΟλικό,{MEAN}",
        f"h1,h2,h3,\n{A},\n{B},\n{TOTAL},sum",
        f"h1,h2,h3\n{A}\nh1,h2,h3\n{B}\nMeasured in May",
        f'h1,"h\n2",h3,note\n{A},"by the door,\r\nrow 2"\n"7+8i\n",9+1i,2-3i,hall',
        f"user,re1,im1,re2,im2,re3,im3,x\n1,{PARTS.replace(chr(10), ',0.5' + chr(10) + '2,')},1.5",
        "user,part,h1,h2,h3\n1,re,1,3,5\n1,im,2,-4,6\n2,im,8,1,-3\n2,re,7,9,2",
    ],
)
def test_what_stands_around_the_channels_is_left_out(load, text):
    np.testing.assert_array_equal(load(text), ROWS[None])


def test_what_is_left_out_is_named(load, caplog):
    load(f"user,h1,h2,h3\n1,{A}\n2,{B}\nTotal,{TOTAL}")
    assert "not taken for channels: 'user'" in caplog.text
    assert "line 4, which is called 'Total'" in caplog.text


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1,0.6+0.8i\n1,0.8-0.6i", [[1, 0.6 + 0.8j], [1, 0.8 - 0.6j]]),  # the reference antenna
        ("h1,h2\n1,2i\n2,3i", [[1, 2j], [2, 3j]]),
        (f"index,a,b,c\n1,{A}\n2,{B}\n3,{TOTAL}", [*ROWS, ROWS.sum(0)]),
        (f"{A}\n0,0,0\n{A}", [ROWS[0], [0, 0, 0], ROWS[0]]),
        ("1,0\n0,1\n1,1", [[1, 0], [0, 1], [1, 1]]),
        ("1,2i\n3,4i", [[1, 2j], [3, 4j]]),
        (",0,1\n0,5,3\n1,7,2", [[5, 3], [7, 2]]),
        ("1,2,3,4\n0.5,1.5,2.5,9.5", [[0.5, 1.5, 2.5, 9.5]]),
        ("1,4,7\n2,5,8\n3,6,9", [[1, 4, 7], [2, 5, 8], [3, 6, 9]]),
    ],
)
def test_channels_that_only_resemble_labels_stay(load, text, expected):
    np.testing.assert_array_equal(load(text), [expected])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (f"0,{A}\n1,{B}", "column 1 could number the rows.*variable=2:4"),
        (f"{A},101\n{B},205", "column 4 could number the rows.*variable=1:3"),
        ("1.0e+00,0.5,0.2\n2.0e+00,-0.1,0.9\n3.0e+00,0.7,0.4", "column 1 could number the rows"),
        (f"{A}\n{B}\n{TOTAL}", "line 3 holds the sum"),
        (f"{A}\n{B}\n{MEAN}", "line 3 holds the mean"),
        (f"{TOTAL}\n{A}\n{B}", "line 1 holds the sum"),
        (f"a,{A}\nb,{B}\nΟλικό,{TOTAL}", "line 3 holds the sum"),
        *((f"{first}\n{A}\n{B}", "line 1") for first in ("#NUM!,#NUM!,#NUM!", "#n/a,1,2", "Err:502,ERR,--", "i,j")),
        *((f"{first}\n{A}\n{B}", "line 1") for first in ("1+2k,3+4k,5+6k", "1∠30,2∠0,1∠9", "3dB,4dB,5dB")),
        *((f"{first}\n{A}\n{B}", "line 1") for first in ("O.5+2i,O.3-4i,O.5+6i", "x,1,2", "#REF,#REF,#REF")),
        *((f"{first}\n{A}\n{B}", "line 1") for first in ("1.5 volts,2.5 volts,3 volts", "cos(1),cos(2),cos(3)")),
        (f"1,2,3\n{A}\n{B}", "line 1 could count the columns or be data"),
        (f"1+0i,{A}\n2+0i,{B}", "column 1 could number the rows"),
        ("7,0.5,0.2\n3,-0.1,0.9\n12,0.7,0.4", "column 1 could number the rows"),
        (f"{A},9+4i\n{B},18+6i", "column 4 holds the sum of the others; pass variable=1:3"),
        (f"user,h1,h2,h3\n1,{A}\n2,{B}\n99,{TOTAL}", "line 4 holds the sum"),
        (f"Ann,{A}\nBob,{B}\nnorm,4.2,3.9,4.7", "line 3, 'norm', alone has no imaginary part"),
        ("User 1: 0.5,0.2,0.1\nUser 2: 0.3,0.9,0.4", "line 1, column 1"),
        (f"1+2i;3-4i;5+6i\n{A}\n{B}\n{A}", r"line \d"),
        (f"lost,1+1i\n{A},{B}\n{B},{A}", r"line \d"),
        (f"{A}\nlost\n{B}", "line 2"),
        (f"h1,h2,h3,h4\n{A},\n{B},", "line 2, column 4: the cell is empty"),
        ("h1,h2,h3\n1+2i,lost,3i\n4i,lost,5", "line 2, column 2: 'lost'"),
        (f"user,h1,h2,h3\n1,{A}\n2,{B}\nÉcart-type,4.2,3.9,4.7", "line 4 has no number in column 'user'"),
        ("re1,im1,re2,im3\n1,2,3,4", "'re2' has no partner"),
    ],
)
def test_a_doubtful_table_is_refused(load, text, cause):
    with pytest.raises(ValueError, match=cause):
        load(text)


@pytest.mark.parametrize("order", [range(6), [0, 2, 4, 5, 3, 1], [5, 2, 1, 0, 4, 3]], ids=str)
@pytest.mark.parametrize(
    ("header", "variable", "axes"),
    [
        ("re1,im1,re2,im2,re3,im3", "re*,im*", "user,antenna"),
        ("Re1,Im1,Re2,Im2,Re3,Im3", "im*,re*", "user,antenna"),
        ("h1_real,H1_IMAG,h2_Real,h2_imag,h3 real,h3 imag", None, "user,real_imag*antenna"),
        ("Re(h0),Im(h0),Re(h1),Im(h1),Re(h2),Im(h2)", "1:6", "user,antenna*real_imag"),
        ("I1,Q1,I2,Q2,I3,Q3", None, "user,antenna"),
        ("re1,IM1,RE2,im2,Re3,Im3", "re*,im*", "user,antenna"),
        ("Realteil 1,Imaginärteil 1,Realteil 2,Imaginärteil 2,Realteil 3,Imaginärteil 3", None, "user,antenna"),
        ("实部1,虚部1,实部2,虚部2,实部3,虚部3", None, "user,antenna"),
        ("x1,y1,x2,y2,x3,y3", "x*,y*", "user,antenna"),
    ],
)
def test_parts_pair_by_their_names(load, order, header, variable, axes):
    lines = [np.array(line.split(","))[order] for line in [header, *PARTS.split()]]
    np.testing.assert_array_equal(load("\n".join(map(",".join, lines)), variable, axes), ROWS[None])


def test_a_header_overrules_the_order_in_axes_with_a_warning(load, caplog):
    load("re,im,re,im,re,im\n" + PARTS, axes="user,antenna*real_imag")
    assert not caplog.text
    np.testing.assert_array_equal(load("re,im,re,im,re,im\n" + PARTS, axes="user,real_imag*antenna"), ROWS[None])
    assert "not in the order that real_imag*antenna says" in caplog.text


def test_a_pattern_prefers_its_own_letter_case(load):
    np.testing.assert_array_equal(load(f"h1,h2,h3,H1\n{A},5i\n{B},6i", "h*"), ROWS[None])
    np.testing.assert_array_equal(load(f"H1,H2,H3\n{A}\n{B}", "h*"), ROWS[None])


def test_a_pattern_leaves_words_out_and_names_a_stray_column(load, caplog):
    np.testing.assert_array_equal(load(f"h1,h2,h3,host\n{A},left\n{B},right", "h*"), ROWS[None])
    assert not caplog.text
    assert load(f"h1,h2,h3,height\n{A},1.5\n{B},2.5", "h*").shape == (1, 2, 4)
    assert "h* takes height as well" in caplog.text


def test_a_rounded_total_is_noticed_and_no_drawn_user_is_taken_for_one(load):
    rng = np.random.default_rng(0)
    for users in rng.standard_normal((20, 4, 16)).view(complex).round(3):
        text = "\n".join(",".join(map(str, row)) for row in users)
        np.testing.assert_array_equal(load(text), users[None])
        with pytest.raises(ValueError, match="line 5 holds the mean"):
            load(text + "\n" + ",".join(map(str, users.mean(0).round(1))))


def test_magnitudes_and_phases_need_their_unit(load):
    header = "mag1,phase1,mag2,phase2,mag3,phase3\n"
    np.testing.assert_allclose(load(header + POLAR, axes="user,antenna*mag_deg"), ROWS[None])
    np.testing.assert_allclose(load(header.replace("phase", "phase (deg) ") + POLAR), ROWS[None])
    for spelled, axes, cause in [
        (header, "user,antenna*real_imag", "must be mag_rad or mag_deg"),
        (header.replace("phase", "phase_deg_"), "user,antenna*mag_rad", "must be mag_deg"),
        (header.replace("mag", "mag_dB_"), "user,antenna*mag_deg", "magnitudes in dB"),
        ("re1,im1,re2,im2,re3,im3\n", "user,antenna*mag_rad", "must be real_imag"),
    ]:
        with pytest.raises(ValueError, match=cause):
            load(spelled + POLAR, axes=axes)


@pytest.mark.parametrize(
    ("text", "right", "wrong"),
    [
        (f"ant1,ant2,ant3\n{A}\n{B}", "user,antenna", "antenna,user"),
        (f"user,a,b,c\n1,{A}\n2,{B}", "user,antenna", "antenna,user"),
        (f"x1,y1,x2,y2,x3,y3\n{PARTS}", "user,antenna*real_imag", "user,real_imag*antenna"),
        (f"User 1\n{A}\nUser 2\n{B}", "user,antenna", "antenna,user"),
        ("UE 1,UE 2\n1+2i,7+8i\n3-4i,9+1i\n5+6i,2-3i", "antenna,user", "user,antenna"),
        (f"u1a1,u1a2,u1a3,u2a1,u2a2,u2a3\n{A},{B}", "sample,user:2*antenna", "sample,antenna:2*user"),
        (f"h_1_1,h_1_2,h_1_3,h_2_1,h_2_2,h_2_3\n{A},{B}", "sample,user:2*antenna", "sample,user:3*antenna"),
        (
            "user,antenna,re,im\n1,1,1,2\n2,1,7,8\n1,2,3,-4\n2,2,9,1\n1,3,5,6\n2,3,2,-3",
            "antenna*user:2,real_imag",
            "user:2*antenna,real_imag",
        ),
    ],
)
def test_names_that_contradict_axes_are_refused(load, text, right, wrong):
    np.testing.assert_array_equal(load(text, axes=right), ROWS[None])
    with pytest.raises(ValueError, match=r"axes: the names .* contradict"):
        load(text, axes=wrong)


WIDE = np.random.default_rng(0).standard_normal((36, 8)).round(3).view(complex)


def lines(rows, label=lambda _: []):
    return "\n".join(",".join(map(str, [*label(place), *row])) for place, row in enumerate(rows))


@pytest.mark.parametrize(
    ("text", "axes"),
    [
        ("0,1,2,3,snr\n" + lines(WIDE[:3]).replace("\n", ",2.5\n") + ",2.5", "user,antenna"),
        ("x,y,0,1,2,3\n" + lines(WIDE[:3], lambda place: [place + 0.5, 1.5]), "user,antenna"),
        ("0,1,2,3,0,1,2,3\n" + lines(np.c_[WIDE.real, WIDE.imag][:3]), "user,real_imag*antenna"),
        ("0,0,1,1,2,2,3,3\n" + lines(WIDE[:3].view(float)), "user,antenna*real_imag"),
        ("re,re,re,re,im,im,im,im\n0,1,2,3,0,1,2,3\n" + lines(np.c_[WIDE.real, WIDE.imag][:3]), "user,antenna"),
        ("Real,,,,Imag,,,\n" + lines(np.c_[WIDE.real, WIDE.imag][:3]), "user,antenna*real_imag"),
        ("user,Imag,,,,Real,,,\n" + lines(np.c_[WIDE.imag, WIDE.real][:3], lambda place: [place]), "user,antenna"),
        ("ant1,,ant2,,ant3,,ant4,\n" + lines(WIDE[:3].view(float)), "user,antenna*real_imag"),
        ("antenna,0,1,2,3\nuser,,,,\n" + lines(WIDE[:3], lambda place: [place]), "user,antenna"),
    ],
)
def test_counting_and_merged_headers_are_no_users(load, text, axes):
    np.testing.assert_array_equal(load(text, axes=axes), WIDE[None, :3])


LONG = [(k, n, WIDE[k, n].real, WIDE[k, n].imag) for k in range(3) for n in range(4)]
POSITIVE = abs(WIDE[:3].view(float))


@pytest.mark.parametrize(
    ("text", "axes", "cause"),
    [
        *((f"{row}\n{lines(WIDE[:3])}", "user,antenna", "count the columns") for row in ("0,2,4,6", "4,5,6,7")),
        *(
            (f"{names}\n{lines(WIDE[:3], lambda place: [place + 1])}", "user,antenna", "could number the rows")
            for names in ("Var1,Var2,Var3,Var4,Var5", "Column1,Column2,Column3,Column4,Column5", "0,1,2,3,4")
        ),
        *(
            (",".join(names.format(n, n) for n in range(4)) + "\n" + lines(POSITIVE), f"user,antenna*{pair}", cause)
            for names, pair, cause in [
                ("mag{},deg{}", "mag_rad", "end axes with mag_deg"),
                ("h{}_dB,h{}_deg", "mag_deg", "in dB"),
                ("gain{},phase{}", "real_imag", "end axes with mag_rad or mag_deg"),
            ]
        ),
        (
            "sample,user,h1,h2,h3,h4\n" + lines(np.delete(WIDE, 4, 0), lambda at: divmod(at + (at >= 4), 3)),
            "sample*user:3,antenna",
            "contradict",
        ),
        ("user,antenna,re,im\n" + lines([*LONG[:4], *LONG[7:3:-1], *LONG[8:]]), "user:3*antenna", "contradict"),
        ("rx,tx,re,im\n" + lines(sorted(LONG, key=lambda row: row[1])), "user:3*antenna", "contradict"),
        (lines([*WIDE[:3], WIDE[:3].sum(0), *WIDE[3:6], WIDE[3:6].sum(0)]), "sample*user:2,antenna", "holds the sum"),
        (
            lines(WIDE[:4].view(float), lambda place: ["Power" if place == 3 else f"UE{place}"]),
            "user,antenna*real_imag",
            "alone has no number",
        ),
    ],
)
def test_a_table_that_axes_would_misread_is_refused(load, text, axes, cause):
    with pytest.raises(ValueError, match=cause):
        load(text, axes=axes)


def test_a_unit_in_the_name_of_one_of_two_variables_is_heeded(tmp_path):
    np.savez(tmp_path / "a.npz", A=abs(ROWS), phase_deg=np.angle(ROWS, deg=True))
    np.testing.assert_allclose(load_channels(tmp_path / "a.npz", "A,phase_deg", "user,antenna,mag_deg"), ROWS[None])
    with pytest.raises(ValueError, match="end axes with mag_deg"):
        load_channels(tmp_path / "a.npz", "A,phase_deg", "user,antenna,mag_rad")


def test_subtotals_with_no_number_are_passed_over(load):
    blocks = WIDE.reshape(12, 3, 4)
    rows = np.concatenate([blocks, blocks.sum(1, keepdims=True)], 1).reshape(-1, 4)
    text = "user,h1,h2,h3,h4\n" + lines(rows, lambda place: [(place + 1) % 4 or ""])
    np.testing.assert_array_equal(load(text, axes="sample*user:3,antenna"), blocks)


@pytest.mark.parametrize("count", [36, 35])
def test_positions_on_a_map_can_be_grouped_in_any_way(load, count):
    text = "name,h1,h2,h3,h4\n" + lines(WIDE[:count], lambda place: ["bs1_row{}_col{}".format(*divmod(place, 5))])
    np.testing.assert_array_equal(load(text, "h*", "sample*user:3,antenna"), WIDE.reshape(12, 3, 4)[: count // 3])


def test_a_real_column_beside_complex_ones_gets_a_warning(load, caplog):
    assert load("distance,A,B,C,D\n" + lines(WIDE[:3], lambda place: [7.5 - place])).shape == (1, 3, 5)
    assert "column 1 for an antenna" in caplog.text
