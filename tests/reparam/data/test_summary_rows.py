import pytest

from reparam.data.tables import read_columns
from reparam.errors import DataError, ReparamWarning

ROWS = [["a", 1.5, 10], ["b", 2.5, 30], ["c", 4.0, 20], ["d", 8.0, 60]]
pytestmark = pytest.mark.filterwarnings("error::reparam.errors.ReparamWarning")


@pytest.fixture(params=["text", "workbook"])
def read(request, tmp_path):
    def read(rows, header=("id", "x", "y")):
        path = tmp_path / "data"
        if request.param == "text":
            path.write_text("".join(",".join(map(str, row)) + "\n" for row in [header, *rows]))
        else:
            book = pytest.importorskip("openpyxl").Workbook()
            for row in [header, *rows]:
                book.active.append(row)
            book.save(path)
        return read_columns(path, ["x", "y"])

    return read


@pytest.mark.parametrize(
    "foot",
    [
        [["Mean", 4, 30], ["SD", 2.86, 21.6]],
        [["Mean", 4, 30], ["95% CI", 4.5, 34.4]],
        [["Min", 1.5, 10], ["Max", 8, 60], ["Source: a survey"]],
        [["AVG", 0, 0]],
        [["Median:", 0, 0]],
        [["Std. Dev.", 0, 0]],
        [["All", 16, 120]],
        [["Count", 4, 4]],
        [["N", 4, 4]],
        [["S.E.", 1.43, 10.8]],
        [["SD", "", 21.6]],
    ],
    ids=str,
)
def test_summaries_are_refused(foot, read):
    with pytest.raises(DataError, match=f"marked '{foot[0][0]}'.*summary"):
        read(ROWS + foot)


def test_a_word_below_numbered_rows_is_a_summary(read):
    with pytest.raises(DataError, match="summary"):
        read([[i, x, y] for i, (_, x, y) in enumerate(ROWS)] + [["SD", 1, 1]])


def test_a_summary_may_follow_a_row_number(read):
    rows = [[i, *row] for i, row in enumerate([*ROWS, ["Mean", 4, 30]])]
    with pytest.raises(DataError, match="summary"):
        read(rows, ("row", "id", "x", "y"))


@pytest.mark.parametrize(
    "labels",
    [["SD"], ["SD", "SE"], ["Min", "Max"], ["N"], ["ALL"], ["Total", "Shell"], ["Median"] * 2],
    ids=str,
)
def test_such_words_may_be_ordinary_labels(labels, read):
    rows = ROWS + [[label, 9.5 + i, 25] for i, label in enumerate(labels)]
    assert len(read(rows)["x"]) == len(rows)


@pytest.mark.parametrize("small", [1, 300])
def test_a_point_that_may_mark_thousands_draws_a_warning(small, tmp_path):
    path = tmp_path / "data"
    path.write_text("x\ty\n" + "760\t1\n" * small + "970\t2\n1.070\t3\n1.234\t4\n")
    with pytest.warns(ReparamWarning, match="'1.070'.*thousands mark"):
        read_columns(path, ["x"])
    read_columns(path, ["y"])


@pytest.mark.parametrize(
    "cells", ["1.070 2.000 3.125", "1 2.125 3.375", "0 1.070 2.125", "7 1.070 0.500", "7 1.070 1.5"]
)
def test_ordinary_decimals_draw_none(cells, tmp_path):
    path = tmp_path / "data"
    path.write_text("x\ty\n" + "".join(f"{cell}\t1\n" for cell in cells.split()))
    assert read_columns(path, ["x"])["x"].tolist() == list(map(float, cells.split()))
