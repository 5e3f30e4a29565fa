"""Key files: one for each member, holding its own CURVE pair and the public keys it must know."""

import dataclasses
import json
import operator
import os
import struct
import sys
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

import zmq
from zmq.utils import z85

from dremnet.node.common.errors import InputError, warn
from dremnet.node.common.files import replacing

COORDINATOR = 0  # the coordinator's member number; a sensor's is its id
_FORMAT = 2  # only a file that lists a revoked key needs it; others are written as format 1
_MAX_BYTES = 1 << 24


@dataclass(frozen=True)
class Key:
    member: int
    public: bytes
    secret: bytes = field(repr=False)
    coordinator: bytes
    # The sensors' public keys by id, in the coordinator's file only. A revoked one is empty.
    sensors: tuple[bytes, ...]

    @property
    def is_shared(self) -> bool:
        """Whether all members hold this one key, as those of one user on loopback do."""
        return self.member == COORDINATOR and not self.sensors


def key_path(folder: Path, member: int) -> Path:
    return folder / ("coordinator.key" if member == COORDINATOR else f"sensor-{member}.key")


def write_keys(folder: Path, sensors: int) -> list[Path]:
    """Make a new set of keys. Existing files are never replaced."""
    public, secret = zmq.curve_keypair()
    own = [_new_key(sensor, public) for sensor in range(1, sensors + 1)]
    listed = tuple(key.public for key in own)
    return _write_new(folder, [Key(COORDINATOR, public, secret, public, listed), *own])


def change_keys(
    folder: Path, add: int, revoke: Collection[int], replace: Collection[int]
) -> list[Path]:
    """Add, revoke or replace sensors' keys in the coordinator's list, and return the new files."""
    if not folder.is_dir():
        raise InputError(f"There is no folder {folder}. --out names the one with coordinator.key.")
    path, key = key_path(folder, COORDINATOR), read_key(folder, COORDINATOR)
    listed = dict(enumerate(key.sensors, 1))
    if unknown := {*revoke, *replace} - listed.keys():
        raise InputError(f"{path} has no sensor {min(unknown)}; its ids are 1 to {len(listed)}.")
    if both := {*revoke} & {*replace}:
        raise InputError(f"Either revoke the key of sensor {min(both)} or replace it, not both.")
    added = [_new_key(len(listed) + 1 + index, key.public) for index in range(add)]
    replaced = [_new_key(sensor, key.public) for sensor in sorted({*replace})]
    listed |= dict.fromkeys(revoke, b"") | {new.member: new.public for new in added + replaced}
    paths = _write_new(folder, added)
    try:
        # The list comes last, so that it never names a key whose secret was not saved.
        for each in (*replaced, dataclasses.replace(key, sensors=tuple(listed.values()))):
            _write_over(key_path(folder, each.member), each)
    except OSError as error:
        for written in paths:
            written.unlink()
        raise InputError(f"Cannot write keys in {folder}: {error.strerror}.") from error
    return [key_path(folder, each.member) for each in replaced] + paths


def _new_key(sensor: int, coordinator: bytes) -> Key:
    return Key(sensor, *zmq.curve_keypair(), coordinator, ())


def _write_new(folder: Path, keys: list[Key]) -> list[Path]:
    paths = [key_path(folder, key.member) for key in keys]
    if existing := next((path for path in paths if path.exists()), None):
        raise InputError(
            f"{existing} exists already. Choose another --out, or delete the old keys."
        )
    written = []
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        for key, path in zip(keys, paths, strict=True):
            with os.fdopen(
                os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "w", encoding="ascii"
            ) as file:
                written.append(path)
                file.write(_key_text(key))
    except OSError as error:
        for path in written:  # half a set is of no use, and would block the next attempt
            path.unlink()
        cause = "it is a file" if folder.is_file() else error.strerror
        raise InputError(
            f"Cannot write keys in {folder}: {cause}. Choose another --out."
        ) from error
    return paths


def _write_over(path: Path, key: Key) -> None:
    """Replace a key file but keep its owner, so that root cannot lock a service's user out."""
    path = path.resolve()
    with replacing(path, private=True, durable=True) as file:
        file.write(_key_text(key).encode())
        if sys.platform != "win32" and path.exists() and os.geteuid() == 0:
            os.fchown(file.fileno(), path.stat().st_uid, path.stat().st_gid)


def _key_text(key: Key) -> str:
    content = {
        "format": 1 if all(key.sensors) else _FORMAT,
        "member": key.member,
        "public": key.public.decode(),
        "secret": key.secret.decode(),
        "coordinator": key.coordinator.decode(),
        "sensors": [public.decode() or None for public in key.sensors],
    }
    return json.dumps(content, indent=1) + "\n"


def read_key(path: Path, member: int) -> Key:
    """The key in a file, or the member's key in a folder of them."""
    path = _key_file(path, member)
    try:
        with path.open("rb") as file:
            text = file.read(_MAX_BYTES)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}.") from None
    try:
        content = json.loads(text)
        if content["format"] > _FORMAT:
            raise InputError(f"{path} was made by a newer dremnet. Upgrade to use it.")
        key = Key(
            operator.index(content["member"]),
            _z85(content["public"]),
            _z85(content["secret"]),
            _z85(content["coordinator"]),
            tuple(b"" if text is None else _z85(text) for text in content["sensors"]),
        )
        if zmq.curve_public(key.secret) != key.public:
            raise ValueError("the halves do not match")
    except (ValueError, LookupError, TypeError, RecursionError, struct.error) as error:
        raise InputError(
            f"{path} is not a dremnet key file, or it is damaged. Make keys with `dremnet keys`."
        ) from error
    if (key.member == COORDINATOR) != (member == COORDINATOR):
        owner = "the coordinator" if key.member == COORDINATOR else f"sensor {key.member}"
        raise InputError(f"{path} is the key of {owner}. Use {key_path(Path(), member)}.")
    return key


class KeyWatch:
    """Notices when the list in the coordinator's file changes."""

    def __init__(self, path: Path, key: Key) -> None:
        self._path, self._key = _key_file(path, COORDINATOR), key
        self._seen: object = None

    def changed_list(self) -> tuple[bytes, ...] | None:
        seen = None
        with suppress(OSError):
            if self._path.is_file():  # a pipe can be read only once
                seen = (status := self._path.stat()).st_ino, status.st_ctime_ns, status.st_size
        if seen in (None, self._seen):
            return None
        self._seen, before = seen, self._key
        try:
            key = read_key(self._path, COORDINATOR)
            if key.public != before.public:
                raise InputError(f"{self._path} is of another set of keys, which needs a restart.")
        except InputError as error:
            warn(f"{error} The keys stay as they were.")
            return None
        self._key = key
        return None if key == before else key.sensors


def exposure(path: Path, member: int) -> str | None:
    """Return a warning if every user of the machine can read the key file, as after copying."""
    path = _key_file(path, member)
    if path.is_file() and path.stat().st_mode & 0o004:
        return f"Every user of this machine can read {path}. Keep it private with chmod 600."
    return None


def _key_file(path: Path, member: int) -> Path:
    return key_path(path, member) if path.is_dir() else path


def _z85(text: str) -> bytes:
    key = bytes(text, "ascii")
    if len(z85.decode(key)) != 32:
        raise ValueError("not a key")
    return key
