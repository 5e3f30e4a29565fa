"""The file for `docker stack deploy`, with the keys as Swarm secrets."""

import shlex
from collections.abc import Mapping
from ipaddress import IPv4Network
from typing import Any

from dremnet.deploy.compose_file import (
    coordinator_command,
    image_and_limits,
    mounts,
    sensor_command,
)
from dremnet.deploy.layout import IMAGE_USER
from dremnet.deploy.members import Container, Deployment
from dremnet.deploy.yaml_text import Table, to_yaml
from dremnet.node.common.output import printable

_DEFAULT_OVERLAY = 256
_FIRST_ADDRESS = "10.192.0.0"  # far from Docker's own overlays, which count up from 10.0.0.0
_RESERVED = 3  # the network's own address, its gateway and its broadcast
# One for the container, one for its successor in a restart, and one for the node that it is on.
_ADDRESSES_PER_MEMBER = 3
_NEVER = {"condition": "none"}
_A_FEW_TIMES = {"condition": "on-failure", "delay": "1s", "max_attempts": 5}
# Not on-failure: a shutdown ends the containers with status 0, and they would stay down.
_ALWAYS = {"condition": "any", "delay": "5s"}


def stack_file(run: Deployment) -> str:
    services = {"coordinator": _service(run, run.coordinator, coordinator_command(run), _NEVER)}
    services["coordinator"]["deploy"]["placement"] = {"constraints": ["node.role == manager"]}
    for sensor in run.sensors:
        services[sensor.name] = _service(run, sensor, sensor_command(run, sensor), _A_FEW_TIMES)
    network: Table = {"driver": "overlay"}
    if subnet := overlay_subnet(len(run.sensors)):
        network["ipam"] = {"config": [{"subnet": str(subnet)}]}
    # Swarm cannot change a secret, so each set of keys has names of its own.
    secrets = {
        name: {"name": f"dremnet-{name}-${{DREMNET_KEY_SET:-0}}", "file": f"./keys/{name}.key"}
        for name in services
    }
    file = {
        "version": "3.8",
        "services": services,
        "networks": {"default": network},
        "volumes": {member.volume.source: {} for member in run.members},
        "secrets": secrets,
    }
    return _steps(run) + to_yaml(file)


def overlay_subnet(sensors: int) -> IPv4Network | None:
    """A subnet large enough for the stack, or None if Docker's default, which is safer, will do."""
    needed = _ADDRESSES_PER_MEMBER * (sensors + 1) + _RESERVED
    if needed <= _DEFAULT_OVERLAY:
        return None
    return IPv4Network((_FIRST_ADDRESS, 32 - (needed - 1).bit_length()))


def _steps(run: Deployment) -> str:
    return f"""\
# {run.title}
#
#   dremnet keys --sensors {len(run.sensors)}
#   export DREMNET_KEY_SET=$(cksum < keys/coordinator.key | cut -d' ' -f1)
#   export DREMNET_IMAGE=REGISTRY/{run.image.tag}
#   docker build --tag $DREMNET_IMAGE {printable(shlex.quote(run.image.context))}
#   docker push $DREMNET_IMAGE
#   docker stack deploy --compose-file THIS_FILE dremnet
#
# After a change of keys, export DREMNET_KEY_SET again and deploy again.
# Swarm reads no .env file, so export any other DREMNET_ variable too.

"""


def _service(
    run: Deployment, member: Container, command: Table, restarts: Mapping[str, Any]
) -> Table:
    key = {"source": member.name, "target": str(member.key), "uid": str(IMAGE_USER), "mode": 0o400}
    deploy = {"endpoint_mode": "dnsrr", "restart_policy": _ALWAYS if run.service else restarts}
    place = {"secrets": [key], "volumes": mounts(member), "deploy": deploy}
    return image_and_limits(run) | command | place
