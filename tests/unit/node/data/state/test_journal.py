"""A state file gives back what was written, or says that it is damaged."""

from contextlib import closing

import pytest

from dremnet.node.common.errors import InputError
from dremnet.node.data.state.journal import DamagedError, Journal, read_journal

RECORDS = [b"owner", b"\0\0\0", b"rows" * 5, b"", b"last\0"]


@pytest.fixture
def path(tmp_path):
    with closing(Journal(tmp_path / "a.state", RECORDS[:2], expected=0, durable=True)) as journal:
        assert all(map(journal.append, RECORDS[2:]))
    return tmp_path / "a.state"


def test_it_is_private_and_gives_its_records_back(path):
    assert read_journal(path) == (RECORDS, False)
    assert path.stat().st_mode & 0o777 == 0o600


def test_a_write_that_broke_off_anywhere_leaves_the_records_before_it(path):
    whole = path.read_bytes()
    start, end = whole.index(b"last") - 12, len(whole.rstrip(b"\0"))
    for cut in range(start + 1, end):
        path.write_bytes(whole[:cut].ljust(len(whole), b"\0"))
        assert read_journal(path) == (RECORDS[:-1], True)


def test_any_changed_byte_is_found(path):
    whole = path.read_bytes()
    for at in range(len(whole.rstrip(b"\0")) + 1):
        path.write_bytes(whole[:at] + bytes([whole[at] ^ 0x10]) + whole[at + 1 :])
        try:
            assert read_journal(path) == (RECORDS, True)  # a stray byte after the last record
        except (DamagedError, InputError):
            continue


@pytest.mark.parametrize("size", [0, 10, 100, 1 << 17])
def test_a_file_that_was_cut_short_is_damaged(path, size):
    path.write_bytes(path.read_bytes()[:size])
    with pytest.raises(DamagedError):
        read_journal(path)
