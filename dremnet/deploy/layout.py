"""Where things are inside a container, and who owns them. The Dockerfile agrees."""

import os
import stat
from contextlib import suppress
from pathlib import Path, PurePosixPath

IMAGE_USER = 10001
SOURCE = PurePosixPath("/opt/dremnet")
RUNS = PurePosixPath("/lab/runs")  # so that messages name runs/NAME, as it is on the host
KEYS = PurePosixPath("/keys")
DATA = PurePosixPath("/data")
STATE = PurePosixPath("/state")
PROJECT = PurePosixPath("/project")  # the folder of the Compose file
SENSOR_COUNT = "DREMNET_CONTAINERS"  # this variable says how many sensors the Compose file has
IN_A_JOB = "DREMNET_JOB"  # this variable is set in a Kubernetes Job, where status 0 means "done"
IN_COMPOSE = "DREMNET_COMPOSE"  # this variable is set where the host name is one container's
Owner = tuple[int, int]  # user and group


def give_to_host(runs: Path, project: Path, root_is_real: bool) -> None:
    """Give the folder of runs to the host's user. Under a rootless engine, root is that user."""
    with suppress(PermissionError):  # some shared folders only pretend to have owners
        if runs.stat().st_uid == 0 and not any(runs.iterdir()):  # the engine has just made it
            os.chown(runs, project.stat().st_uid, project.stat().st_gid)
        if runs.stat().st_uid == 0 and root_is_real:
            # The host's user is root, who can delete anyone's files, so the image's user may write.
            os.chown(runs, -1, IMAGE_USER)
            runs.chmod(runs.stat().st_mode | stat.S_IRWXG)


def writer_of(runs: Path) -> Owner:
    """Who writes in the host's folder of runs, so that the host's user can delete them."""
    folder = runs.stat()
    if (folder.st_uid, folder.st_gid) == (0, IMAGE_USER):
        return IMAGE_USER, IMAGE_USER
    return folder.st_uid, folder.st_gid
