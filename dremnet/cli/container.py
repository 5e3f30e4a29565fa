"""The image's entry point: the command line, adapted to be a container's first process."""

import os
import signal
import sys
import tomllib
from collections.abc import Callable
from contextlib import suppress
from itertools import pairwise
from pathlib import Path
from socket import gethostname

from dremnet.cli import main
from dremnet.deploy.layout import IN_A_JOB, IN_COMPOSE, RUNS, SENSOR_COUNT, writer_of
from dremnet.node.common.errors import InputError


def rest_if_complete(arguments: list[str]) -> None:
    """If a service's run is complete, keep its container alive and idle until it is stopped.

    A restart policy that survives a reboot also restarts whatever exits, for ever.
    """
    folder = dict(pairwise(arguments)).get("--out")
    if not folder or "--service" not in arguments:
        return
    from dremnet.coordinator.record.folder import read_summary  # too heavy for a sensor

    if (read_summary(Path(folder)) or {}).get("status") == "completed":
        signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
        print("The run is complete. This container rests until the service is taken down.")
        sys.stdout.flush()
        while True:
            signal.pause()


def own_unfinished_run(runs: Path) -> Path | None:
    """The run that this container began before it was stopped, unless that run was completed.

    A container keeps its host name until it is removed, and a run's first event has that name.
    """
    from dremnet.coordinator.record import folder as files  # too heavy for a sensor

    for folder in [runs, *runs.glob("*")]:
        with suppress(InputError, OSError, StopIteration):  # it is no run, or not ours to read
            first, _ = next(files.read_objects(folder / files.EVENTS))
            status = (files.read_summary(folder) or {}).get("status")
            if first.get("host") == gethostname() and status != "completed":
                return folder
    return None


def mismatch(name: str, containers: int) -> str | None:
    """A refusal if the bundled scenario `name` does not have one sensor for each container."""
    from dremnet.topologies.bundled import bundled_scenarios

    path = bundled_scenarios().get(name)
    sensors = tomllib.loads(path.read_text("utf-8"))["sensors"] if path else containers
    if sensors == containers:
        return None
    return (
        f"{name} has {sensors} sensors, but this file has containers for {containers}. Use a file "
        f"of its own: dremnet compose {name} > compose.yaml && docker compose -f compose.yaml up"
    )


def watch_for_stop() -> Callable[[], bool]:
    """Return a test of whether SIGTERM has come, whichever handler took it."""
    signals, notes = os.pipe2(os.O_NONBLOCK | os.O_CLOEXEC)
    signal.set_wakeup_fd(notes, warn_on_full_buffer=False)

    def was_stopped() -> bool:
        with suppress(BlockingIOError):
            return signal.SIGTERM in os.read(signals, 256)
        return False

    return was_stopped


if __name__ == "__main__":
    # Process 1 ignores a signal that it does not handle, and `docker stop` would wait in vain.
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    # A Compose file cannot know the host's user. So a container that writes runs/ starts as root,
    # and becomes the user who may write there.
    if os.getuid() == 0:
        user, group = writer_of(Path(RUNS))
        os.setgroups([])
        os.setgid(group)
        os.setuid(user)
    if IN_COMPOSE in os.environ:
        runs = Path(os.environ.get("DREMNET_OUT") or RUNS.name)
        if run := own_unfinished_run(runs):
            os.environ.update(DREMNET_OUT=str(run), DREMNET_RESUME="1", DREMNET_OVERWRITE="0")
    # Every container checks this, or the sensors would wait for a coordinator that has failed.
    name, count = os.getenv("DREMNET_SCENARIO"), os.getenv(SENSOR_COUNT)
    if name and count and (refusal := mismatch(name, int(count))):
        sys.exit(f"Error: {refusal}")
    was_stopped = watch_for_stop()
    try:
        main()
    except SystemExit as end:
        if not end.code:
            # Status 0 would complete the Job. A stopped sensor fails, so that its pod is replaced.
            if IN_A_JOB in os.environ and was_stopped():
                sys.exit(128 + signal.SIGTERM)
            rest_if_complete(sys.argv)
        raise
