"""The key by which one user's processes on loopback recognise each other, without any setup.

Every user of a machine can reach its loopback ports. So a coordinator that is given no key uses one
that only its own user can read, and so do the sensors. The file's place depends on the user's id
alone, as processes of one user may differ in their environment, and some have no home.
"""

import os
from contextlib import suppress
from pathlib import Path
from stat import S_IRWXG, S_IRWXO, S_ISDIR

from dremnet.node.common.errors import InputError
from dremnet.node.transport.keys import COORDINATOR, Key, key_path, read_key, write_keys

_REMEDY = "Use keys from `dremnet keys`, with --key."


def _folder() -> Path:
    return Path(f"/tmp/dremnet-{os.geteuid()}")


def find_loopback_key() -> Key | None:
    """This user's loopback key, or None if no coordinator has made one."""
    if not _is_own(folder := _folder()) or not key_path(folder, COORDINATOR).exists():
        return None
    return read_key(folder, COORDINATOR)


def make_loopback_key() -> Key:
    """The key that is there already, or else a new one."""
    import fcntl  # Windows has none, and runs no coordinator

    folder = _folder()
    try:
        folder.mkdir(0o700, exist_ok=True)
        if not _is_own(folder):
            raise InputError(f"{folder} is not yours alone, so it can hold no key. {_REMEDY}")
        lock = os.open(folder, os.O_RDONLY)
    except OSError as error:
        raise InputError(f"Cannot keep a key in {folder}: {error.strerror}. {_REMEDY}") from error
    try:
        fcntl.flock(lock, fcntl.LOCK_EX)  # coordinators that start together must get one key
        if not key_path(folder, COORDINATOR).exists():
            write_keys(folder, sensors=0)
        return read_key(folder, COORDINATOR)
    finally:
        os.close(lock)


def keep_loopback_key() -> None:
    """Touch the key file so that it is not cleaned out of /tmp, as restarted sensors need it."""
    with suppress(OSError):
        os.utime(key_path(_folder(), COORDINATOR))


def _is_own(folder: Path) -> bool:
    with suppress(OSError):
        status = folder.lstat()
        is_closed = not status.st_mode & (S_IRWXG | S_IRWXO)
        return S_ISDIR(status.st_mode) and status.st_uid == os.geteuid() and is_closed
    return False
