import datetime
import decimal
import subprocess
import sys

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_array_equal

from reparam.data.tables import open_table, read_columns
from reparam.errors import DataError

LISTS = {"y": [True, False, None], "x": [2.5, None, -1.0], "g": ["b", None, "a"]}
FRAME = pd.DataFrame(LISTS)
IN_MEMORY = {
    "lists": LISTS,
    "series": dict(FRAME.items()),
    "pandas": FRAME,
    "nullable": FRAME.convert_dtypes(),
    "arrow": FRAME.convert_dtypes(dtype_backend="pyarrow"),
    "categorical": FRAME.astype("category"),
    "indexed": FRAME.set_index("g"),
    "polars": pl.DataFrame(LISTS),
    "polars categorical": pl.DataFrame(LISTS).cast({"g": pl.Categorical}).lazy(),
    "records": FRAME.to_records(index=False),
    "long ids": {**LISTS, "g": pd.array([2**60 + 1, None, 2**60], dtype="Int64")},
    "mixed": {
        " Y": ["yes", 0, "NA"],
        "X": [decimal.Decimal("2.5"), pd.NA, "-1"],
        "g": np.array([9.0, np.nan, 3.0]),
    },
    "masked": {**LISTS, "x": np.ma.array([[2.5], [9], [-1]], mask=[0, 1, 0])},
}


def check(data):
    result = read_columns(data, ["y", "x"], ["g"])
    assert all(column.dtype == np.float64 for column in result.values())
    assert_array_equal(list(result.values()), [[1, 0, np.nan], [2.5, np.nan, -1], [0, np.nan, 1]])
    assert len([name for name in open_table(data).header if name.strip()]) == 3


@pytest.mark.parametrize("name", IN_MEMORY)
def test_tables_in_memory(name):
    check(IN_MEMORY[name])


@pytest.mark.parametrize("writer, suffix", [("excel", "xlsx"), ("parquet", "pq"), ("stata", "dta")])
def test_binary_files(writer, suffix, tmp_path):
    path = tmp_path / f"data.{suffix}"
    options = {"write_index": False} if writer == "stata" else {"index": False}
    getattr(FRAME.astype({"y": float}), f"to_{writer}")(path, **options)
    check(path)
    path.write_bytes(path.read_bytes()[:200])
    with pytest.raises(DataError, match="damaged"):
        check(path)


def test_workbook_with_titles_and_several_sheets(tmp_path, monkeypatch):
    book, path = openpyxl.Workbook(), tmp_path / "data.xlsx"
    book.active.append(["Read me first"])
    sheet = book.create_sheet("data")
    rows = [["Survey"], [], ["Y ", "x", "g"], [True, 2.5, "b"], [False, "#N/A"], []]
    for row in [*rows, [None, "-1", "a"], ["Source: a survey"]]:
        sheet.append(row and [None, *row])
    book.save(path)
    check(path)
    with pytest.raises(DataError, match="'g' .* row 4 of the sheet"):
        read_columns(path, ["g"])
    book.copy_worksheet(sheet)
    book.save(path)
    with pytest.raises(DataError, match="several sheets"):
        check(path)
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(DataError, match="`files` extra"):
        check(path)


def test_float_arrays_need_no_copy_and_no_pandas():
    script = (
        "import sys, numpy; from reparam.data.tables import read_columns; x = numpy.ones(3);"
        "assert read_columns({'x': x}, ['x'])['x'] is x;"
        "assert read_columns({'x': x, 'g': numpy.arange(3)}, ['x'], ['g'])['x'] is x;"
        "assert 'pandas' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.parametrize(
    "data, message",
    [
        ({"x": np.array([1, np.inf]), "y": np.ones(2)}, "'x' .* row 2: the value is infinite"),
        ({"x": np.ones(2), "y": np.ones(3)}, "differ in length"),
        ({"x": np.ones(0), "y": np.ones(0)}, "no rows"),
        ({"x": np.ones((2, 2)), "y": np.ones(2)}, r"shape \(2, 2\)"),
        ({"x": 1.0, "y": [1]}, "is a float"),
        ({"x": [[1], [1, 2]], "y": [1, 2]}, "one value for each row"),
        ({"x": [1j], "y": [1]}, "not a number"),
        ({"x": [datetime.date(2020, 1, 1)], "y": [1]}, "date"),
        (pl.DataFrame({"x": [datetime.date(2020, 1, 1)], "y": [1]}), "date"),
        (pd.DataFrame({"x": pd.to_datetime(["2020"], utc=True), "y": [1]}), "date"),
        (pd.DataFrame({"x": [1, "a"], "y": 1}, index=[7, 9]), r"row 2 \(index 9\): 'a'"),
        (pd.DataFrame({"x": [[1], [2, 3]], "y": 1}), "several values"),
        (pd.DataFrame([[1, 2, 3]], columns=["x", "x", "y"]), "more than once"),
        ({"y": [1]}, "'x' is missing"),
        (np.ones((2, 2)), "cannot be of type ndarray"),
        ("no such file.csv", "does not exist"),
    ],
)
def test_refusals(data, message):
    with pytest.raises(DataError, match=message):
        read_columns(data, ["x", "y"])


def test_two_names_cannot_share_a_column():
    with pytest.raises(DataError, match="both match"):
        read_columns({"x": [1]}, ["x", "X"])


def test_merged_cells(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "data.xlsx"
    for row in [["Survey"], ["g", "x", "y"], ["a", 7, 1], [None, None, 2], ["b", 8, 3], [None, 9]]:
        book.active.append(row)
    for area in ("A1:C1", "A3:A4", "B3:B4", "A5:A6"):
        book.active.merge_cells(area)
    book.save(path)
    assert_array_equal(
        list(read_columns(path, ["x"], ["g"]).values()), [[7, 7, 8, 9], [0, 0, 1, 1]]
    )
    book.active.merge_cells("B6:C6")
    book.save(path)
    with pytest.raises(DataError, match="B6:C6 are merged across columns"):
        read_columns(path, ["y"])


@pytest.mark.parametrize("display", [b"%ty", b"%td", b"%tm"])
def test_a_stata_date_is_the_number_that_stata_holds(display, tmp_path):
    path, stored = tmp_path / "data.dta", [1990.0, 0.0, 9999999.0]
    pd.DataFrame({"t": stored}).to_stata(path, write_index=False, version=117)
    path.write_bytes(path.read_bytes().replace(b"%10.0g", display.ljust(6, b"\0")))
    assert_array_equal(read_columns(path, ["t"])["t"], stored)


def test_unused_columns_are_not_converted(tmp_path):
    path = tmp_path / "data.parquet"
    pq.write_table(pa.table({"day": pa.array([3_000_000, 1], pa.date32()), "x": [1, 2]}), path)
    lazy = pl.LazyFrame({"x": [1, 2], "t": ["a", "b"]}).cast({"t": pl.Int64, "x": pl.Int128})
    for data in (path, lazy):
        assert_array_equal(read_columns(data, ["x"])["x"], [1, 2])
    with pytest.raises(DataError, match="Did you mean 'day'"):
        read_columns(path, ["days"])
