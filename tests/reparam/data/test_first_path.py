"""Programs that import the reader of tables from its first place keep working."""

from reparam.input.tables import read_columns


def test_the_reader_is_still_in_its_first_place():
    assert read_columns({"x": [1, 2.5], "y": [0, 0]}, ["x"])["x"].tolist() == [1, 2.5]
