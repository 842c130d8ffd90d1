"""Text copied from the window of MATLAB, Octave or Python."""

import shutil
import subprocess

import numpy as np
import pytest

ROWS = np.array([[1 + 2j, 3 - 14j, 0], [-7 + 8j, 9 + 1j, 2 - 3j]])
BLOCKS = """
   1.0e-05 *

  Columns 1 through 2

   1.0000 + 2.0000i   3.0000 -14.0000i
  -7.0000 + 8.0000i   9.0000 + 1.0000i

  Column 3

        0
   2.0000 - 3.0000i
"""


@pytest.mark.parametrize("before", ["", "H =\n", ">> H\n\nH =\n\n  2×3 single matrix\n", "snr =\n\n    20\n\nH =\n"])
def test_the_common_factor_holds_for_every_block(load, before):
    np.testing.assert_allclose(load(before + BLOCKS + "\n>> "), 1e-5 * ROWS[None])


def test_each_page_has_its_own_factor(load):
    text = f"H(:,:,1) =\n{BLOCKS}\nH(:,:,2) =\n{BLOCKS.replace('e-05', 'e+03')}\nG =\n 1 + 1i  2 - 1i"
    np.testing.assert_allclose(load(text, "H", "user,antenna,sample"), [1e-5 * ROWS, 1e3 * ROWS])


@pytest.mark.parametrize(
    "text",
    [
        "H =\n\n  1 +  2i   3 -14i   0\n -7 +  8i   9 +  1i   2 -  3i\n",
        "H = [1+2i, 3 - 14i, 0; -7+8i 9+1i 2-3i];",
        "H = [1+2i 3-14i ...\n 0;\n -7+8i 9+1i 2-3i]",
        str(ROWS),
        repr(ROWS.astype(np.complex64)),
        str(ROWS.tolist()),
    ],
)
def test_plain_displays_and_brackets(load, text):
    np.testing.assert_array_equal(load(text), ROWS[None])
    np.testing.assert_array_equal(load(text, "H" if text[0] == "H" else None), ROWS[None])


@pytest.mark.parametrize(
    "text",
    [
        BLOCKS.replace("Columns 1 through 2", "列 1 至 2").replace("Column 3", "列 3"),
        BLOCKS.replace("Columns 1 through 2", "1 列から 2 列").replace("Column 3", "3 列"),
        "H = 2×3 complex\n" + BLOCKS.replace("1.0e-05 *", "10-5 ×"),
        BLOCKS.replace("1.0e-05 *", "10⁻⁵ ×"),
        "% drop 1\nsnr = 20;\nH = 1e-5 * [1+2i 3-14i 0 % near\n -7+8i 9+1i 2-3i];",
        "H = [\n1+2i -7+8i\n3-14i 9+1i\n0 2-3i\n].' / 1e5;",
        "H = [1-2i -7-8i; 3+14i 9-1i; 0 2+3i]' / sqrt(1e10)",
    ],
)
def test_other_ways_to_show_a_factor_and_blocks(load, text):
    np.testing.assert_allclose(load(text), 1e-5 * ROWS[None])


def test_a_printed_batch_keeps_its_axes(load):
    batch = np.stack([ROWS, 2 * ROWS])
    np.testing.assert_array_equal(load(repr(batch), axes="sample,user,antenna"), batch)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (BLOCKS.replace("Column 3", "Column 4"), "column 4 follows 2 columns"),
        (BLOCKS.replace("        0\n", ""), "uneven"),
        (BLOCKS.replace("-7.0000", "-7.0O00"), "line 7: .* is not a number"),
        (f"H(:,:,2) =\n{BLOCKS}", "pages of H are missing"),
        (f"H =\n{BLOCKS}H =\n{BLOCKS}", "H is shown twice"),
        (str(np.ones((40, 40)) * 1j), "leaves out rows"),
        (f"H = 20×3 complex\n{BLOCKS}", "a part of it"),
        ("1+2i 3-4i ⋯\n5+6i 7+8i ⋯", "line 1, column 3"),
        (" 1.0e-05 *\n 1.5 2.5\n Kolumny 3 do 4\n 3.5 4.5", "line 3, 'Kolumny 3 do 4', stands between rows"),
        ("H = [\n1.5 2.5\n3.5 4.5\n] * gain;", "no other code"),
    ],
)
def test_a_part_of_a_display_is_refused(load, text, cause):
    with pytest.raises(ValueError, match=cause):
        load(text)


@pytest.mark.skipif(not shutil.which("octave"), reason="Octave is not installed")
def test_what_octave_shows(load):
    lines = "H = reshape((1:48) + 1i * (48:-1:1), 2, 12, 2) * 1e-5"
    shown = subprocess.run(["octave", "-qf", "--eval", lines], capture_output=True, text=True, check=True).stdout
    expected = (np.arange(1, 49) + 1j * np.arange(48, 0, -1)).reshape(2, 12, 2, order="F") * 1e-5
    np.testing.assert_allclose(load(shown, axes="user,antenna,sample"), expected.transpose(2, 0, 1))


def test_a_factor_is_not_carried_over_to_a_second_matrix(load):
    factor, rows = "   1.0e-03 *\n\n", "  1.5  2.5\n  3.5  4.5\n\n"
    with pytest.raises(ValueError, match="an empty line, 5, stands between rows"):
        load(factor + rows + rows)
    expected = 1e-3 * np.array([[1.5, 2.5], [3.5, 4.5]])
    np.testing.assert_allclose(load(2 * (factor + rows))[0], np.r_[expected, expected])
    np.testing.assert_allclose(load(factor + rows.replace("\n", "\n\n"))[0], expected)


def test_pages_need_no_name(load):
    found = load("(:,:,1) =\n\n  1 2 3\n\n(:,:,2) =\n\n  4 5 6\n", axes="user,antenna,sample")
    np.testing.assert_array_equal(found, [[[1, 2, 3]], [[4, 5, 6]]])
