"""A file is replaced whole or not at all."""

import os
import stat

import pytest

from dremnet.coordinator.record.ownership import prepare_folder
from dremnet.node.common.files import replacing
from dremnet.node.process.waiting import WaitLimit
from dremnet.node.transport.addresses import Endpoint


def test_a_failed_write_leaves_the_old_file_and_no_draft(tmp_path):
    path = tmp_path / "state"
    path.write_bytes(b"old")
    with pytest.raises(KeyboardInterrupt), replacing(path) as file:
        file.write(b"new")
        file.flush()
        assert path.read_bytes() == b"old"
        raise KeyboardInterrupt
    assert path.read_bytes() == b"old" and list(tmp_path.iterdir()) == [path]


def test_a_private_file_does_not_inherit_from_a_draft_that_was_left(tmp_path):
    path, other = tmp_path / "state", tmp_path / "other"
    other.write_bytes(b"kept")
    (tmp_path / ".state.part").symlink_to(other)
    with replacing(path, private=True) as file:
        file.write(b"new\n")
    assert stat.S_IMODE(path.lstat().st_mode) == 0o600
    assert (path.read_bytes(), other.read_bytes()) == (b"new\n", b"kept")


def test_a_durable_file_is_forced_before_its_rename_and_its_folder_after(tmp_path, monkeypatch):
    path, forced = tmp_path / "state", []
    monkeypatch.setattr(os, "fsync", lambda fd: forced.append((os.fstat(fd), path.exists())))
    with replacing(path, durable=True) as file:
        file.write(b"new")
    (draft, renamed_first), (folder, renamed_then) = forced
    assert (draft.st_size, renamed_first) == (3, False)
    assert (folder.st_ino, renamed_then) == (tmp_path.stat().st_ino, True)


def test_on_windows_a_reader_is_waited_for(tmp_path, monkeypatch):
    refusals, replace = [PermissionError()] * 2, type(tmp_path).replace

    def while_read(draft, path):
        if refusals:
            raise refusals.pop()
        replace(draft, path)

    with monkeypatch.context() as patch:
        patch.setattr("sys.platform", "win32")
        patch.setattr(type(tmp_path), "replace", while_read)
        with replacing(tmp_path / "summary") as file:
            file.write(b"new")
    assert (tmp_path / "summary").read_bytes() == b"new"


@pytest.mark.parametrize(
    "make",
    [
        lambda folder: prepare_folder(folder, overwrite=False),
        lambda folder: WaitLimit(None, folder, Endpoint("hub", 1), 1).note_service(True),
    ],
    ids=["run", "state"],
)
def test_each_new_folder_is_forced_into_its_parent(make, tmp_path, monkeypatch):
    forced = []
    monkeypatch.setattr(os, "fsync", lambda fd: forced.append(os.fstat(fd).st_ino))
    for _ in ("new", "there already"):
        make(tmp_path / "a" / "b" / "c")
    assert sorted(forced) == sorted((tmp_path / name).stat().st_ino for name in ("", "a", "a/b"))
