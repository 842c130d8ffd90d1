import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from unfolded_isac import load_channels
from unfolded_isac.files.tables.grid import read_grid
from unfolded_isac.files.tables.summaries import computed_column, computed_rows
from unfolded_isac.files.tables.table import Table
from unfolded_isac.files.tables.text import decode, split_rows

CLEAN = "0.5,-1.25,3,1e-3\n-0.75,2.5,4,0.25\n"
VALUES = [[0.5, -1.25, 3, 1e-3], [-0.75, 2.5, 4, 0.25]]
fuzz = settings(derandomize=True, deadline=None, database=None, max_examples=300)


def read(data):
    text = decode(data if isinstance(data, bytes) else data.encode())
    return Table(read_grid(split_rows(text))).only_candidate().read()


@pytest.mark.parametrize(
    "data",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.encode("utf-16-be"),
        CLEAN.encode("utf-32"),
        ("Phase in °\n" + CLEAN).encode("cp1252"),
        CLEAN.replace(",", ";").replace(".", ","),
        "sep=;\r\n" + CLEAN.replace(",", ";").replace("\n", ";\r\n"),
        CLEAN.replace("-", "\u2212"),
        "Channels, 2024\n\na,b,c,d\n,,,\n" + CLEAN + "\n\n",
        "# a b c d\n" + CLEAN.replace(",", "   ").replace("\n", "\n# next slice\n"),
        '"0,5","-1,25","3","1e-3"\n"-0,75","2,5","4","0,25"',
        "0,1,2,3\n" + CLEAN,
        ",0,1,2,3\n0,0.5,-1.25,3,1e-3\n1,-0.75,2.5,4,0.25\n",
    ],
)
def test_an_untidy_file_reads_as_the_clean_one(data):
    np.testing.assert_array_equal(read(data), VALUES)


@pytest.mark.parametrize(
    "text",
    [
        *(f"h1,h2,h3\n{sign},{sign},{sign}\n{{rows}}" for sign in ("-", "--", "---", "—", "==", "___", "───", ":-:")),
        "h1,h2,h3\n-\n{rows}",
        "h1,h2,h3\n------------\n{rows}------------\n",
        "h1,h2,h3\nV,V,V\n--,--,--\n{rows}",
        "h1 h2 h3\n-- -- --\n1+2i 3i 4\nh1 h2 h3\n-- -- --\n5i 6 7-1i\n",
        "| h1 | h2 | h3 |\n| - | - | - |\n| 1+2i | 3i | 4 |\n| 5i | 6 | 7-1i |\n",
        "+---+---+---+\n| h1 | h2 | h3 |\n+---+---+---+\n| 1+2i | 3i | 4 |\n| 5i | 6 | 7-1i |\n+---+---+---+\n",
    ],
)
@pytest.mark.parametrize("variable", [None, "h*"])
def test_a_rule_under_the_header(load, text, variable):
    channels = load(text.format(rows="1+2i,3i,4\n5i,6,7-1i\n"), variable)
    np.testing.assert_array_equal(channels, [[[1 + 2j, 3j, 4], [5j, 6, 7 - 1j]]])


@pytest.mark.parametrize(
    "text",
    [
        "1+2i,-0.5i,3-1e-2i",
        " (1+2j) -0.5j (3-0.01j)",
        "1 + 2i   0 - 0.5i   3 - 0.01i",
        "1+2I;-,5j;3+-0,01*i",
        "1 +j2 0 -j.5 3 -j.01;",
    ],
)
def test_complex_spellings(text):
    np.testing.assert_array_equal(read(text), [[1 + 2j, -0.5j, 3 - 0.01j]])


@pytest.mark.parametrize("delimiter", [",", "\t", "  "])
@pytest.mark.parametrize(
    ("cells", "value"),
    [
        (["i", "+j", "1i", "j1", "0+I"], 1j),
        (["1-i", "1 - j", "(1-i)", "-i+1", "1.-1.j"], 1 - 1j),
        (["1+j2", "1 + j2", "1+j*2", "1+2*j", "1+1i*2", "2i+1", "1 + 2 i", "1 + 2im", "1.0D0+2.0d0i"], 1 + 2j),
        (["1+j-2", "1+-j2", "1+(-2)i", "1+j*(-2)", "1-2·𝑖", "'1-2i"], 1 - 2j),
        (["(1,-2)", "(1.0, -2.0)", "complex(1,-2)"], 1 - 2j),
        (["np.complex128(1+2j)", "tensor(1.+2.j)", "1--2i"], 1 + 2j),
        (["1×10⁻³", "10^-3", "1*10^(-3)", "0.001∠0°"], 0.001),
        (["-j2e-3", "-2×10^-3i", "-2*^-3*I", "\u20130.002i"], -0.002j),
    ],
)
def test_numbers_as_people_write_them(delimiter, cells, value):
    np.testing.assert_array_equal(read(delimiter.join(cells)), [[value] * len(cells)])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("1,2x,3\n4,5,6", "line 1, column 2: '2x'"),
        ("x1,2,3\n4,5,6", "line 1, column 1: 'x1'"),
        ("NA,NA\n4,5", "line 1, column 1: 'NA'"),
        ("-,-\n4,5", "line 1, column 1: '-'"),
        ("a,b\n-,-\n4,5\n-,-\n6,7", "line 4, column 1: '-'"),
        ("1,2\n#N/A,5", "line 2, column 1: '#N/A'"),
        ("1,2\n####,5", "line 2, column 1: '####'"),
        ("1,2\n(3.5),4", "line 2, column 1"),
        ("1,2\nNaN,4", "not a finite number"),
        ("1,2,3\n4,,6", "line 2, column 2: the cell is empty"),
        ("1,2,3\n4,5", "line 2, column 3: the cell is empty"),
        ("a,b,c\n1,2,\n4,5,", "line 2, column 3: the cell is empty"),
        ("1,2\n3,4,5", "line 2 has 3 columns"),
        ("1,234;2\n3;4", "thousands separator"),
        ("1,5;2\n1.234;4", "mix decimal marks"),
        ('1,2,"a\n3,4,b"\n5,6,c', "quotation mark"),
        ("a,b\n", "no row of numbers"),
        (b"\x01\x02\x03", "not a MATLAB"),
    ],
)
def test_a_doubtful_file_is_refused_with_the_place(text, cause):
    with pytest.raises(ValueError, match=cause):
        read(text)


@pytest.mark.parametrize(
    ("variable", "axes"),
    [
        ("2:5", "sample,antenna*real_imag"),
        ("re1:im2", "sample,antenna*real_imag"),
        ("re*,im*", "sample,antenna"),
    ],
)
def test_picked_columns_leave_text_and_positions_out(tmp_path, variable, axes):
    (tmp_path / "a.csv").write_text("id,re1,im1,re2,im2,x\nA,1,-2,3,4,9.5\nB,-5,6,7,8,\n")
    expected = [[[1 - 2j, 3 + 4j]], [[-5 + 6j, 7 + 8j]]]
    np.testing.assert_array_equal(load_channels(tmp_path / "a.csv", variable, axes), expected)
    with pytest.raises(ValueError, match=r"no column 'h'.*'id', 're1'"):
        load_channels(tmp_path / "a.csv", "h", axes)


@fuzz
@given(
    values=arrays(
        complex,
        st.tuples(st.integers(1, 4), st.integers(2, 4)),
        elements=st.complex_numbers(allow_nan=False, allow_infinity=False),
    ),
    spelling=st.sampled_from(["{0.real:.17e}", "{0.real!r}{0.imag:+}i", "({0.real:.17e}{0.imag:+.17e}j)"]),
    marks=st.sampled_from([",.", ";.", ";,", "\t.", "\t,", " .", " ,", "|."]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252"]),
    ending=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    title=st.sampled_from([[], ["Mesures à Liège"], ["% run 12"]]),
    header=st.booleans(),
    quote=st.sampled_from(["", '"']),
)
def test_any_dialect_gives_back_the_numbers(values, spelling, marks, encoding, ending, title, header, quote):
    delimiter, point = marks
    rows = [[f"h{place}" for place in range(values.shape[1])]] if header else []
    rows += [[spelling.format(value).replace(".", point) for value in row] for row in values.tolist()]
    lines = title + [delimiter.join(quote + cell + quote for cell in row) for row in rows]
    expected = values if "imag" in spelling else values.real
    assume(not computed_rows(expected) and not computed_column(expected))  # a total is refused, in any dialect
    assume(header or (expected[:, [0, -1]] != expected[:, [0, -1]].real.round()).any(0).all())  # so are row numbers
    np.testing.assert_array_equal(read(ending.join(lines).encode(encoding)), expected)


@fuzz
@given(st.binary(max_size=60) | st.text('0123456789.,;+-eij"()#% \t\r\nna', max_size=60).map(str.encode))
def test_any_bytes_give_finite_numbers_or_one_line(data):
    try:
        outcome = read(data)
    except ValueError as error:
        outcome = str(error)
    assert "\n" not in outcome if isinstance(outcome, str) else np.isfinite(outcome).all()


@fuzz
@given(st.integers(0, 2), st.integers(0, 3), st.text("abcxyzNA/?!#_", max_size=5).filter(lambda text: text[:1] != "#"))
def test_a_spoilt_cell_never_drops_its_row(row, column, text):
    cells = [[f"{line}.{place}" for place in range(4)] for line in range(3)]
    cells[row][column] = text
    with pytest.raises(ValueError, match=r"line \d"):
        read("\n".join(map(",".join, cells)))
