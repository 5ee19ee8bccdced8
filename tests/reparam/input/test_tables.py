import datetime
import decimal
import subprocess
import sys

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_array_equal

from reparam.errors import DataError
from reparam.input.tables import column_names, read_columns, read_table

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
    assert read_table(data).shape == (3, len(column_names(data))) == (3, 3)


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
        "import sys, numpy; from reparam.input.tables import read_columns; x = numpy.ones(3);"
        "assert read_columns({'x': x}, ['x'])['x'] is x;"
        "assert read_columns({'x': x, 'g': numpy.arange(3)}, ['x'], ['g'])['x'] is x;"
        "assert 'pandas' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", script], check=True)


def test_read_table_keeps_text_and_categories():
    levels = pd.Categorical([2, 1], categories=[2, 1])
    table = read_table({" n ": ["1", "NA"], "t": [" a", "NA"], "c": levels})
    assert_array_equal(table["n"], [1, np.nan])
    assert table["t"][0] == "a" and pd.isna(table["t"][1])
    assert list(table["c"].cat.categories) == [2, 1]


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
