import numpy as np
import pytest

from benchmarks import data


@pytest.mark.parametrize(
    "content",
    [
        b"x,y\n0.5,1\n-2,3\n",
        b"\xef\xbb\xbfx,y\r\n0.5,1\r\n\r\n-2,3\r\n,\r\n",
        " Y ;X\n1;0.5\n3;-2".encode("utf-16"),
        b'id\tx\ty\na\t"0.5"\t1\nb\t-2\t3\n',
    ],
)
def test_reads_a_table_however_it_was_saved(tmp_path, content):
    (tmp_path / "table.csv").write_bytes(content)
    table = data.read_columns(tmp_path / "table.csv", ["x", "y"], 2)
    np.testing.assert_array_equal(table, [[0.5, 1], [-2, 3]])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "must name the columns x, y"),
        (b"0.5,1\n-2,3\n", "must name the columns x, y"),
        (b"x,y\n0.5,1\n", "has 1 rows, but the data set has 2"),
        (b"x,y\n0.5,1\n-2\n", "line 3 has 1 cells"),
        (b"x;y\n0,5;1\n-2;3\n", "line 2: '0,5' is not a finite number"),
        (b"x,y\n0.5,1\nnan,3\n", "line 3: 'nan' is not a finite number"),
        (b"x,y\n\xe9,1\n", "Save it as UTF-8"),
    ],
)
def test_malformed_table_names_the_cause(tmp_path, content, message):
    (tmp_path / "table.csv").write_bytes(content)
    with pytest.raises(data.DataError, match=message):
        data.read_columns(tmp_path / "table.csv", ["x", "y"], 2)


def test_missing_data_names_the_cause(tmp_path, monkeypatch):
    monkeypatch.delenv("PYMC_GI_DATA", raising=False)
    with pytest.raises(data.DataError, match="PYMC_GI_DATA is not set"):
        data.classification("heart")
    monkeypatch.setenv("PYMC_GI_DATA", str(tmp_path))
    with pytest.raises(data.DataError, match="heart.csv is missing"):
        data.classification("heart")


def test_labels_must_be_zero_and_one(tmp_path, monkeypatch):
    rows = [f"{i},{-i},{2 * (i % 2) - 1}" for i in range(250)]
    (tmp_path / "ripley.csv").write_text("\n".join(["x1,x2,y", *rows]))
    monkeypatch.setenv("PYMC_GI_DATA", str(tmp_path))
    with pytest.raises(data.DataError, match="Recode it as 0 and 1"):
        data.classification("ripley")
