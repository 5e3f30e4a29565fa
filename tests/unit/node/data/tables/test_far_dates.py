"""A date that Python cannot hold is no concern of a fit that does not use its column."""

import numpy as np
import openpyxl
import pyarrow as pa
import pytest
from numpy.testing import assert_array_equal
from pyarrow import parquet

from dremnet.node.common.errors import InputError
from dremnet.node.data.rows.reader import RowReader
from dremnet.node.protocol.data_settings import Request

ROWS = np.column_stack([np.arange(20.0) % 7, np.arange(20.0) % 5])


def read(path, regressor="x"):
    return RowReader(str(path), Request.read({"regressors": [regressor], "y": "y"})).take(100)


@pytest.mark.parametrize("far", [3_000_000, -800_000])
@pytest.mark.parametrize(("kind", "day"), [(pa.date32(), 1), (pa.date64(), 86_400_000)])
def test_in_parquet(tmp_path, kind, day, far):
    until = pa.array([far * day, None, *range(0, 18 * day, day)], kind)
    since = pa.array([None, *range(0, 19 * day, day)], kind)
    table = pa.table({"until": until, "since": since, "x": ROWS[:, 0], "y": ROWS[:, 1]})
    parquet.write_table(table, path := tmp_path / "a.parquet")
    assert_array_equal(read(path), ROWS)
    assert_array_equal(read(path, "since")[:, 0], [np.nan, *range(19)])


@pytest.mark.parametrize("shown_as", ["yyyy-mm-dd", "[h]:mm:ss"])
@pytest.mark.parametrize("far", [1_700_000_000, 1e20, -1e12, -1e300])
def test_in_a_workbook(tmp_path, capfd, shown_as, far):
    sheet = (book := openpyxl.Workbook()).active
    sheet.append(["until", "x", "y"])
    for line, row in enumerate(ROWS.tolist(), 2):
        sheet.append([far if line == 9 else 45_000 + line, *row])
        sheet.cell(line, 1).number_format = shown_as
    book.save(path := tmp_path / "a.xlsx")
    assert_array_equal(read(path), ROWS)
    with pytest.raises(InputError, match=r"row 9\b.*until"):
        read(path, "until")
    assert not capfd.readouterr().err
