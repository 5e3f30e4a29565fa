"""Which sensor runs on which host, as `--hosts` or the names of the data files say."""

import re
from collections.abc import Sequence

import numpy as np

from dremnet.node.common.errors import InputError
from dremnet.node.common.output import name_sensors

# A leading dash would make the name an option of the SSH client.
_ENTRY = re.compile(r"([^\s=/-][^\s=/]*)(?:=(\d+)(?:-(\d+))?)?")
_FORMS = "Write it as north,south or as north=1-2,south=3-8."


def place_sensors(hosts: str | Sequence[str], sensors: int) -> dict[int, str]:
    """The host of each sensor, by id. Bare names share the sensors out in blocks."""
    entries = []
    for text in (hosts if isinstance(hosts, str) else ",".join(hosts)).split(","):
        if not (entry := _ENTRY.fullmatch(text.strip())):
            raise InputError(f"--hosts: {text!r} is not a host. {_FORMS}")
        entries.append(entry.groups())
    if not any(first for _, first, _ in entries):
        if len(entries) > sensors:
            raise InputError(f"--hosts names {len(entries)} hosts for only {sensors} sensors.")
        blocks = np.array_split(np.arange(1, sensors + 1), len(entries))
        return {int(s): host for (host, *_), ids in zip(entries, blocks, strict=True) for s in ids}
    placed: dict[int, str] = {}
    for host, first, last in entries:
        if not first:
            raise InputError(f"--hosts gives some hosts their sensors, but not {host}. {_FORMS}")
        if not 1 <= int(first) <= int(last or first) <= sensors:
            raise InputError(f"--hosts: the ids of {host} must rise, and lie from 1 to {sensors}.")
        for sensor in range(int(first), int(last or first) + 1):
            if placed.setdefault(sensor, host) != host:
                raise InputError(f"--hosts puts sensor {sensor} on {placed[sensor]} and {host}.")
    if homeless := set(range(1, sensors + 1)) - placed.keys():
        raise InputError(f"--hosts gives no host to {name_sensors(homeless)}.")
    return placed
