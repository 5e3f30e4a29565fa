"""The seconds from `dremnet run --hosts` to round 1, on three hosts in network namespaces.

Each has a real sshd, an empty home folder and a Python without libraries. It needs root.
"""

import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import closing
from importlib import import_module
from pathlib import Path
from statistics import median
from typing import Any

from benchmarks.measuring import Figure


def figures(repeats: int) -> Iterator[Figure]:
    sys.path.append(str(Path(__file__).parents[1] / "tests"))  # which know how to make such hosts
    shells, hosts = import_module("support.processes"), import_module("support.ssh_hosts")
    with (
        tempfile.TemporaryDirectory() as folder,
        closing(hosts.SshLan(shells.Shell(Path(folder)))) as lan,
    ):
        first, *later = (_seconds_to_round_1(lan) for _ in range(1 + repeats))
    yield Figure("seconds to round 1 on three new hosts", first)
    yield Figure("seconds to round 1 on the same hosts again", median(later), at_most=5)


def _seconds_to_round_1(lan: Any) -> float:
    began = time.monotonic()
    flags = "--rounds", 1, "--hosts", "alpha,beta,gamma", "--overwrite"
    run = lan.command("run", "example1", *flags)
    run.wait_for("round 1 of 1")
    seconds = time.monotonic() - began
    run.finish()
    return seconds
