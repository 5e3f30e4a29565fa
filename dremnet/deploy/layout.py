"""Where things are inside a container, whatever system writes its file. The Dockerfile agrees."""

from pathlib import PurePosixPath

IMAGE_USER = 10001
SOURCE = PurePosixPath("/opt/dremnet")
RUNS = PurePosixPath("/lab/runs")  # so that messages name runs/NAME, as it is on the host
KEYS = PurePosixPath("/keys")
DATA = PurePosixPath("/data")
STATE = PurePosixPath("/state")
PROJECT = PurePosixPath("/project")  # the folder of the Compose file
