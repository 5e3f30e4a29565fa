"""A frame never changes without the protocol's number, and builds that differ say so."""

import hashlib
import os
import shutil
from pathlib import Path
from typing import get_args, get_origin, get_type_hints

import numpy as np
import pytest

from dremnet.node.protocol.codec import FINGERPRINT, encode
from dremnet.node.protocol.messages import MESSAGES, PROTOCOL_VERSION
from dremnet.node.protocol.numbers import number_format

from support.network import Cluster
from support.places import CHECKOUT, INNER_PACKAGES
from support.scenarios import small

# Add a line for each new version. Never edit that of a version which has been released.
FRAMES_OF_VERSION = {
    3: "ba8c4b202ff5",
    4: "aa7a98f7491e",
    5: "d9e3ad66255d",
}
EXAMPLES = {int: 300, float: 0.5, str: "θ", bytes: b"\x01\x02", bool: True}


def example(kind):
    if get_origin(kind) is tuple:
        return (example(get_args(kind)[0]),)
    if get_origin(kind) is dict:
        return dict([map(example, get_args(kind))])
    return EXAMPLES.get(kind) or kind(*map(example, get_type_hints(kind).values()))


def test_the_frames_are_those_of_this_version():
    """The fingerprint covers the fields' names, types and order. Examples cover their encoding."""
    frames = [encode(example(kind)) for kind in MESSAGES]
    frames += [number_format(bits).pack(np.array([1.5, -2])) for bits in (8, 16, 32, 48, 64)]
    digest = hashlib.sha256(repr([FINGERPRINT, frames]).encode()).hexdigest()[:12]
    assert max(FRAMES_OF_VERSION.items()) == (PROTOCOL_VERSION, digest), (
        f"A frame has changed. Raise PROTOCOL_VERSION, and list it here with {digest}."
    )


@pytest.mark.parametrize(
    ("file", "field", "changed"),
    [
        ("messages.py", "    pid: int\n", "    pid: int\n    host: str = ''\n"),
        ("messages.py", "    weights: tuple[float, ...]", "    weights: tuple[int, ...]"),
        ("settings.py", "    lookahead: int = 1\n", "    lookahead: int = 1\n    more: int = 0\n"),
    ],
    ids=["a longer Hello", "a type within a field", "a setting"],
)
def test_a_build_with_other_frames_and_the_same_number_is_refused(shell, file, field, changed):
    build = shell.folder / "build" / "dremnet"
    shutil.copytree(CHECKOUT / "dremnet", build, ignore=shutil.ignore_patterns(*INNER_PACKAGES))
    shutil.copytree(CHECKOUT / "node", build / "node")
    path = Path(build, "node", "protocol", file)
    path.write_text(path.read_text().replace(field, changed, 1))
    cluster = Cluster(shell, small(sensors=1))
    coordinator = cluster.start_coordinator()
    sensor = cluster.start_node(1, env=os.environ | {"PYTHONPATH": str(build.parent)})
    assert "Refused: a sensor is of another build of dremnet" in sensor.finish(2)
    coordinator.wait_for("Install the same dremnet on both")
