"""The time and memory that a command takes."""

import subprocess
import sys
from typing import NamedTuple

# A child's peak memory starts from its parent's size, so a bare interpreter stands in between.
_METER = """
import os, sys, time
began = time.perf_counter()
_, status, used = os.wait4(os.posix_spawn(sys.argv[1], sys.argv[1:], os.environ), 0)
print(f"\\n{time.perf_counter() - began}", used.ru_utime + used.ru_stime, used.ru_maxrss * 1024e-6)
sys.exit(bool(status))
"""


class Cost(NamedTuple):
    seconds: float
    cpu_seconds: float  # in all its processes
    megabytes: float  # resident, at the peak of its largest process
    output: str


def cost(*command: object) -> Cost:
    words = [sys.executable, "-S", "-c", _METER, *map(str, command)]
    output, _, figures = subprocess.check_output(words, text=True).rstrip().rpartition("\n")
    seconds, cpu_seconds, megabytes = map(float, figures.split())
    return Cost(seconds, cpu_seconds, megabytes, output)
