import csv
import gzip

import numpy as np
import pytest
from hypothesis import given, seed, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from reparam.data.source import fold
from reparam.data.tables import columns_of, open_table, read_columns
from reparam.errors import DataError, ReparamWarning

CLEAN = "y,x,town\n1,1234.5,Köln\n0,,Bern\n1,-0.25,Köln\n"
SAME = {
    **{code: CLEAN.encode(code) for code in ("utf-8-sig", "utf-16", "utf-16-le", "utf-32")},
    "windows": CLEAN.replace("\n", "\r\n").encode("cp1252"),
    "mixed encodings": CLEAN.encode().replace("ö".encode(), b"\xf6", 1),
    "gzip": gzip.compress(CLEAN.encode(), mtime=0),
    "old mac": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", " | "),
    "german": "y;x;town\n1;1.234,5;Köln\n0;;Bern\n1;-0,25;Köln",
    "french": "y\tx\ttown\n1\t1\u202f234,5 €\tKöln\n0\t-\tBern\n1\t−0,25\tKöln",
    "quoted": 'y,x,town\n"1","$1,234.50", Köln\n0,#N/A,"Bern,\nCH"\n1,-2.5E-1,Köln \n',
    "quoted commas": 'y,x,town\n1,"1234,5",Köln\n0,.,Bern\n1,"-0,25",Köln\n',
    "aligned": "  y      x  town\n--- ------ ----\n  1 1234.5  Köln\n  0  NA Bern\n  1 -.25 Köln\n",
    "savetxt": "# y x town\n1 1234.5 7\n0 nan 3\n1 -0.25 7\n",
    "r": '"y" "x" "town"\n"1" TRUE 1234.5 "a b"\n"2" FALSE NA "c"\n"3" TRUE -0.25 "a b"\n',
    "declared": "sep=:\n" + CLEAN.replace(",", ":"),
    "titles": "Survey, wave 2, of 2020, final\nYear,2020,\n,,\n" + CLEAN,
    "title with a number": "Survey,wave,2\n" + CLEAN,
    "notes": "# made by hand\n" + CLEAN.replace("0,,", "# checked\n0,,") + "\nSource: a survey\n",
    "blank rows": CLEAN.replace("\n", "\n\n,,\n \n"),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "trailing separators in rows": CLEAN.replace("n\n", "n,\n").replace("town,", "town"),
    "header": CLEAN.replace("y,x,town", " Y ,X\u00a0,Town"),
    "words": CLEAN.replace("\n1,", "\nYes,").replace("\n0,,", "\nno, n/A ,"),
    "index": ",y,x,town\n0,1,1234.5,1.1\n1,0,,1.10\n2,1,-0.25,1.1\n",
}


@pytest.fixture
def saved(tmp_path):
    def save(content):
        path = tmp_path / "data.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return save


@pytest.mark.parametrize("name", SAME)
def test_same_result_as_the_clean_file(name, saved):
    path = saved(SAME[name])
    result = read_columns(path, ["y", "x"], ["town"])
    assert_array_equal(list(result.values()), [[1, 0, 1], [1234.5, np.nan, -0.25], [0, 1, 0]])
    if name != "title with a number":
        unaided = open_table(path)
        assert [fold(column) for column in unaided.header if fold(column)] == ["y", "x", "town"]
        assert_array_equal(columns_of(unaided, ["x"])["x"], result["x"])


@pytest.mark.parametrize(
    "text, expected",
    [
        ("x\n1,5\n2\n", [1.5, 2]),
        ("x,y\n1.234,1\n", [1.234]),
        ("x;y\n1.234;0,5\n", [1234]),
        ("x;y\n1.234;0.5\n", [1.234]),
        ("x;y\n1,234;0,5\n", [1.234]),
        ('x,y\n"1,234",0.5\n', [1234]),
        ("x;y\n1.234;1\n1.234.567;1\n", [1234, 1234567]),
        ("x;y\n1'234;1\n", [1234]),
        ("x,y\nNA,NA\n1,2\n", [np.nan, 1]),
        ("x,X\n1,2\n", [1]),
        ("x,y,y\n1,2,3\n", [1]),
        ("x,2019,2020\n1,2,3\n", [1]),
        ("log wage,x\n1,2\n", [2]),
        ("x;y\n" + "1;1\n" * 300 + "0,5;1\n", [1] * 300 + [0.5]),
    ],
    ids=lambda value: repr(value)[:30],
)
def test_readings(text, expected, saved):
    assert_array_equal(read_columns(saved(text), ["x"])["x"], expected)


@pytest.mark.parametrize(
    "text, message",
    [
        ("x;y\n5;1\n1.234;1\n", r"'x' .* row 2 \(line 3\): '1.234' is ambiguous"),
        ('x,y\n"1,234",1\n', "ambiguous"),
        ("x;y\n1,5;1\n2.5;1\n", "row 2.*another decimal mark"),
        ("Title\n\nx,y\n1,1\n\nabc,1\n", r"row 2 \(line 6\): 'abc' is not a number"),
        ("x,y\n2020-01-31,1\n", "date"),
        ("x,y\n31.01.2020,1\n", "date"),
        ("x,y\n5%,1\n", "percent"),
        ("x,y\n1,1\n-Inf,1\n", "row 2.*infinite"),
        ("x,y\n1e999,1\n", "infinite"),
        ("x,y\n" + "9" * 400 + ",1\n", "infinite"),
        ("x,x\n1,2\n", "more than once"),
        ("xx,y\n1,2\n", "'x' is missing.*Did you mean 'xx'.*'xx', 'y'"),
        ("x,y\n1,2\n1,5,2\n3,4\n", "line 3: the row has 3 values but the header has 2"),
        ("x,y\n1,5,2\n2,5,3\n7,5,3\n", "line 2: the row has 3 values"),
        ("x,y,z\n1,2,3\n1,2\n4,5,6\n", "line 3: the row has 2 values"),
        ("x y z\n1 2 3\n1   3\n4 5 6\n", "line 3: the row has 2 values"),
        ('x,y\n1,2\n3,"a\n4,5\n', "never closed"),
        ("x,y\n1,2\nx,y\n3,4\n", "'x' is not a number"),
        ("x,y\nkg,cm\n3,4\n", "'kg' is not a number"),
        ("id,x\na,1\nb,2\nTotal,3\n", "summary"),
        ("1,2\n3,4\n", "no header"),
        ("x,y\n", "no rows"),
        (" \n", "empty"),
        (b"\x1f\x8b\x08", "damaged gzip"),
        (bytes(range(256)), "not text"),
    ],
    ids=lambda value: repr(value)[:30],
)
def test_refusals(text, message, saved):
    with pytest.raises(DataError, match=message):
        read_columns(saved(text), ["x"])


def test_garbage_gives_columns_or_a_data_error(saved):
    pieces = [*'xy10.,,;\t "#-\n\n\r', "NA", "sep=", "Total", "---", "é"]

    @seed(3)
    @settings(max_examples=400, deadline=None, database=None)
    @given(st.sampled_from(["", "x,y\n1,2\n", "x y\n"]), st.lists(st.sampled_from(pieces)))
    def check(start, rest):
        try:
            result = read_columns(saved(start + "".join(rest)), ["x"], ["y"])
        except DataError:
            return
        assert len(result["x"]) == len(result["y"]) > 0

    check()


@pytest.mark.parametrize("separator", [",", "\t", ";"])
@pytest.mark.parametrize(
    "notes",
    [
        ['"Big Al', "b", 'said no"', "c"],
        ['"', "b", '"', "c"],
        ["a", '"', '"', '"'],
        ['"Big Al', "b", "c", "d"],
        ['"Big Al', '"one, two"', '5" pipe', "d"],
    ],
)
def test_stray_quotes_swallow_no_row(notes, separator, saved):
    rows = [["x", "note", "y"], *([str(i), note, f"{i}0"] for i, note in enumerate(notes, 1))]
    path = saved("".join(separator.join(row) + "\n" for row in rows))
    with pytest.warns(ReparamWarning, match="quotation mark"):
        result = read_columns(path, ["x", "y"])
    assert_array_equal(list(result.values()), [[1, 2, 3, 4], [10, 20, 30, 40]])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("note", ["a,b\nc,d", 'said\n""no""\n', "1\n2", "a" * 200_000], ids=len)
@pytest.mark.parametrize("row", ["{x},{note},{y}", "{note},{x},{y}", "{x},{y},{note}"])
def test_a_quoted_cell_may_be_long_or_have_several_lines(note, row, saved):
    cells = [("x", "note", "y"), (1, f'"{note}"', 10), (2, "b", 20)]
    limit = csv.field_size_limit()
    path = saved("".join(row.format(x=x, note=text, y=y) + "\n" for x, text, y in cells))
    assert_array_equal(list(read_columns(path, ["x", "y"]).values()), [[1, 2], [10, 20]])
    assert csv.field_size_limit() == limit


def test_every_digit_is_read(saved):
    cells = ["0.00000000000000001234", "000000000000000001234.5"]
    cells += map(repr, np.random.default_rng(0).normal(size=200).tolist())
    path = saved("x,y\n" + "".join(f"{cell},1\n" for cell in cells))
    assert_array_equal(read_columns(path, ["x"])["x"], list(map(float, cells)))
