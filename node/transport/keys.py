"""Key files: one for each member, holding its own CURVE pair and the public keys it must know."""

import json
import operator
import os
import struct
from dataclasses import dataclass, field
from pathlib import Path

import zmq
from zmq.utils import z85

from dremnet.node.common.errors import InputError
from dremnet.node.tables import read_text

COORDINATOR = 0  # its member number; sensors have their ids
_FORMAT = 1
_MAX_BYTES = 1 << 24


@dataclass(frozen=True)
class Key:
    member: int
    public: bytes
    secret: bytes = field(repr=False)
    coordinator: bytes
    sensors: tuple[bytes, ...]  # the allow-list by id, in the coordinator's file only


def key_path(folder: Path, member: int) -> Path:
    return folder / ("coordinator.key" if member == COORDINATOR else f"sensor-{member}.key")


def write_keys(folder: Path, sensors: int) -> list[Path]:
    """Make a new set of keys. Existing files are never replaced."""
    paths = [key_path(folder, member) for member in range(sensors + 1)]
    if existing := next((path for path in paths if path.exists()), None):
        raise InputError(
            f"{existing} exists already. Choose another --out, or delete the old keys."
        )
    pairs = [[half.decode() for half in zmq.curve_keypair()] for _ in paths]
    written = []
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        for member, path in enumerate(paths):
            with os.fdopen(
                os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "w", encoding="ascii"
            ) as file:
                written.append(path)
                file.write(_key_text(member, pairs))
    except OSError as error:
        for path in written:  # half a set is of no use, and would stand in the way of the next
            path.unlink()
        cause = "it is a file" if folder.is_file() else error.strerror
        raise InputError(
            f"Cannot write keys in {folder}: {cause}. Choose another --out."
        ) from error
    return paths


def _key_text(member: int, pairs: list[list[str]]) -> str:
    content = {
        "format": _FORMAT,
        "member": member,
        "public": pairs[member][0],
        "secret": pairs[member][1],
        "coordinator": pairs[COORDINATOR][0],
        "sensors": [pair[0] for pair in pairs[1:]] if member == COORDINATOR else [],
    }
    return json.dumps(content, indent=1) + "\n"


def read_key(path: Path, member: int) -> Key:
    """The key in a file, or the member's key in a folder of them."""
    path = _key_file(path, member)
    text = read_text(path, _MAX_BYTES)
    try:
        content = json.loads(text)
        if content["format"] > _FORMAT:
            raise InputError(f"{path} was made by a newer dremnet. Upgrade to use it.")
        key = Key(
            operator.index(content["member"]),
            _z85(content["public"]),
            _z85(content["secret"]),
            _z85(content["coordinator"]),
            tuple(map(_z85, content["sensors"])),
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


def exposure(path: Path, member: int) -> str | None:
    """A warning, if copying has left a key open to the machine's other users."""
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
