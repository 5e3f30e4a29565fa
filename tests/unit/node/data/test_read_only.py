"""A sensor in a read-only container has no temporary folder, and needs none."""

import tempfile

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from dremnet.node.data.rows.reader import RowReader
from dremnet.node.protocol.data_settings import Request

from support.feeds import Reader, lines, rotate
from support.sites import as_csv, make_rows


@pytest.fixture(autouse=True)
def no_temporary_folder(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "absent"))


@pytest.mark.parametrize("order", [range(50), range(49, -1, -1), [*range(20, 50), *range(20)]])
def test_rows_are_put_in_order_of_time(tmp_path, order):
    rows = np.column_stack([make_rows(50, 0), np.arange(50)])
    (path := tmp_path / "a.csv").write_text(as_csv(rows[list(order)], "a,b,y,t\n"))
    reader = RowReader(str(path), Request.read({"regressors": ["a", "b"], "y": "y", "time": "t"}))
    assert_array_equal(reader.take(100), rows)


def test_a_packed_log_is_read(tmp_path):
    (log := tmp_path / "log.csv").write_bytes(lines(range(1, 6)))
    rotate(log, packing=".gz")
    log.write_bytes(lines(range(6, 9)))
    reader = Reader(log, follow=True)
    reader.start(starts_over=True)
    reader.expect(range(1, 9))
    reader.stop()
