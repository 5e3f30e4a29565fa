"""The file for `docker stack deploy`, with the keys as Swarm secrets."""

import shlex
from ipaddress import IPv4Network

from dremnet.deploy.compose_file import BOUNDED_LOG, coordinator_lines, mounts, sensor_environment
from dremnet.deploy.layout import IMAGE_USER
from dremnet.deploy.members import Deployment, Member
from dremnet.deploy.yaml_text import words
from dremnet.node.common.output import printable

_DEFAULT_OVERLAY = 256
_FIRST_ADDRESS = "10.192.0.0"  # far from Docker's own overlays, which count up from 10.0.0.0
_RESERVED = 3  # the network's own address, its gateway and its broadcast
# One for the container, one for its successor in a restart, and one for the node that it is on.
_ADDRESSES_PER_MEMBER = 3
_NEVER = "{ condition: none }"
_A_FEW_TIMES = "{ condition: on-failure, delay: 1s, max_attempts: 5 }"
# Not on-failure: a shutdown ends the containers with status 0, and they would stay down.
_ALWAYS = "{ condition: any, delay: 5s }"


def stack_file(run: Deployment) -> str:
    names = [member.name for member in run.members]
    volumes = [member.volume.source for member in run.members]
    return "\n".join(
        [
            _preamble(run),
            _coordinator(run),
            *map(_sensor, run.sensors),
            _network(len(run.sensors)),
            "volumes:\n" + "".join(f"  {name}:\n" for name in volumes),
            "secrets:\n" + "".join(f"  {name}: {{ file: ./keys/{name}.key }}\n" for name in names),
        ]
    )


def overlay_subnet(sensors: int) -> IPv4Network | None:
    """None if Docker's own choice will do, which never collides with another stack's."""
    needed = _ADDRESSES_PER_MEMBER * (sensors + 1) + _RESERVED
    if needed <= _DEFAULT_OVERLAY:
        return None
    return IPv4Network((_FIRST_ADDRESS, 32 - (needed - 1).bit_length()))


def _preamble(run: Deployment) -> str:
    return f"""\
# {run.title}
#
#   dremnet keys --sensors {len(run.sensors)}
#   export DREMNET_IMAGE=REGISTRY/{run.image.tag}
#   docker build --tag $DREMNET_IMAGE {printable(shlex.quote(run.image.context))}
#   docker push $DREMNET_IMAGE
#   docker stack deploy --compose-file THIS_FILE dremnet
#
# Swarm reads no .env file, so export any other DREMNET_ variable too.

version: "3.8"

x-container: &container
  image: ${{DREMNET_IMAGE:-{run.image.tag}}}
  cap_drop: [ALL]
{BOUNDED_LOG if run.service else ""}
x-sensor: &sensor
  <<: *container
{sensor_environment(run)}\
  deploy:
    endpoint_mode: dnsrr
    restart_policy: {_ALWAYS if run.service else _A_FEW_TIMES}
"""


def _coordinator(run: Deployment) -> str:
    return f"""\
services:
  coordinator:
    <<: *container
{coordinator_lines(run)}\
    secrets:
{_secret(run.coordinator)}\
    volumes:
{mounts(run.coordinator)}\
    deploy:
      endpoint_mode: dnsrr
      restart_policy: {_ALWAYS if run.service else _NEVER}
      placement:
        constraints: [node.role == manager]
"""


def _sensor(sensor: Member) -> str:
    return f"""\
  {sensor.name}:
    <<: *sensor
    command: {words(sensor.arguments)}
    secrets:
{_secret(sensor)}\
    volumes:
{mounts(sensor)}"""


def _network(sensors: int) -> str:
    overlay = "networks:\n  default:\n    driver: overlay\n"
    if not (subnet := overlay_subnet(sensors)):
        return overlay
    return f"""\
{overlay}\
    # Docker's own 256 addresses are too few. If this range is in use, take another of its size.
    ipam:
      config: [{{ subnet: {subnet} }}]
"""


def _secret(member: Member) -> str:
    private = f'uid: "{IMAGE_USER}", mode: 0400'
    return f"      - {{ source: {member.name}, target: {member.key}, {private} }}\n"
