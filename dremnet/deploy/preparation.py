"""The first container of a Compose run: `python -m dremnet.deploy.preparation SENSORS`, as root.

It hands the folder of runs to the host's user, and puts a key in each container's key volume.
"""

import os
import shutil
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

from dremnet.deploy.layout import IMAGE_USER, KEYS, PROJECT, RUNS, Owner, give_to_host, writer_of
from dremnet.node.common.errors import InputError
from dremnet.node.transport.keys import COORDINATOR, key_path, read_key, write_keys


def provide_keys(volumes: Path, sensors: int, writer: Owner) -> bool:
    """Put each container's key in its folder under `volumes`. Return whether the keys are new."""
    homes = [volumes / key_path(Path(), member).stem for member in range(sensors + 1)]
    are_new = not _hold_one_set(homes)
    if are_new:
        with TemporaryDirectory() as scratch:
            for member, made in enumerate(write_keys(Path(scratch), sensors)):
                shutil.copy(made, key_path(homes[member], member))
    for member, home in enumerate(homes):
        owner = writer if member == COORDINATOR else (IMAGE_USER, IMAGE_USER)
        os.chown(key_path(home, member), *owner)
    return are_new


def _hold_one_set(homes: list[Path]) -> bool:
    try:
        coordinator, *sensors = (read_key(home, member) for member, home in enumerate(homes))
    except InputError:
        return False
    return tuple(key.public for key in sensors) == coordinator.sensors[: len(sensors)]


if __name__ == "__main__":
    inside, outside, *_ = Path("/proc/self/uid_map").read_text().split()
    give_to_host(Path(RUNS), Path(PROJECT), root_is_real=inside == outside)
    fresh = provide_keys(Path(KEYS), int(sys.argv[1]), writer_of(Path(RUNS)))
    print(f"{'Made' if fresh else 'Kept the'} keys, one for each container.")
