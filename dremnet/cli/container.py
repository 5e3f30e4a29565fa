"""The image's entry point: the command line, made fit to be a container's first process."""

import os
import signal
import sys
from itertools import pairwise
from pathlib import Path

from dremnet.cli import main
from dremnet.deploy.layout import RUNS
from dremnet.deploy.ownership import writer_of


def rest_if_complete(arguments: list[str]) -> None:
    """Keep the container of a service whose run is complete, until it is stopped.

    A restart policy that survives a reboot also restarts whatever exits, for ever.
    """
    folder = dict(pairwise(arguments)).get("--out")
    if not folder or "--service" not in arguments:
        return
    from dremnet.coordinator.record.folder import read_summary  # too heavy for a sensor

    if (read_summary(Path(folder)) or {}).get("status") == "completed":
        signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
        print("The run is complete. `docker compose down` or `docker stack rm` ends the service.")
        sys.stdout.flush()
        while True:
            signal.pause()


if __name__ == "__main__":
    # Process 1 ignores a signal that it does not handle, and `docker stop` would wait in vain.
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    # A Compose file cannot know the host's user, so whoever needs runs/ is started as root.
    if os.getuid() == 0:
        user, group = writer_of(Path(RUNS))
        os.setgroups([])
        os.setgid(group)
        os.setuid(user)
    try:
        main()
    except SystemExit as end:
        if not end.code:
            rest_if_complete(sys.argv)
        raise
