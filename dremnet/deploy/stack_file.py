"""The file for `docker stack deploy`, with the keys as Swarm secrets."""

import shlex

from dremnet.coordinator.scenario import Scenario
from dremnet.deploy import members
from dremnet.deploy.capacity import overlay_subnet
from dremnet.deploy.image import Image
from dremnet.deploy.layout import IMAGE_USER, KEYS, RUNS
from dremnet.deploy.members import name_of
from dremnet.node.common.output import printable
from dremnet.node.transport.keys import COORDINATOR

_NEVER = "{ condition: none }"
_A_FEW_TIMES = "{ condition: on-failure, delay: 1s, max_attempts: 5 }"
# Not on-failure: a shutdown ends the containers with status 0, and they would stay down.
_ALWAYS = "{ condition: any, delay: 5s }"


def stack_file(scenario: Scenario, image: Image, data: list[str], service: bool = False) -> str:
    sensors = range(1, scenario.sensors + 1)
    names = map(name_of, (COORDINATOR, *sensors))
    volumes = ["runs", *map(members.state_volume, sensors)]
    return "\n".join(
        [
            _preamble(scenario, image, service),
            _coordinator(scenario, image, service),
            *(_sensor(image, sensor, data) for sensor in sensors),
            _network(scenario.sensors),
            "volumes:\n" + "".join(f"  {name}:\n" for name in volumes),
            "secrets:\n" + "".join(f"  {name}: {{ file: ./keys/{name}.key }}\n" for name in names),
        ]
    )


def _preamble(scenario: Scenario, image: Image, service: bool) -> str:
    return f"""\
{members.title(scenario)}
#
#   dremnet keys --sensors {scenario.sensors}
#   export DREMNET_IMAGE=REGISTRY/{image.tag}
#   docker build --tag $DREMNET_IMAGE {printable(shlex.quote(image.context))}
#   docker push $DREMNET_IMAGE
#   docker stack deploy --compose-file THIS_FILE dremnet
#
# Swarm reads no .env file, so export any other DREMNET_ variable too.

version: "3.8"

x-container: &container
  image: ${{DREMNET_IMAGE:-{image.tag}}}
  cap_drop: [ALL]
{members.BOUNDED_LOG if service else ""}
x-sensor: &sensor
  <<: *container
{members.sensor_environment(scenario.sensors, service)}\
  deploy:
    endpoint_mode: dnsrr
    restart_policy: {_ALWAYS if service else _A_FEW_TIMES}
"""


def _coordinator(scenario: Scenario, image: Image, service: bool) -> str:
    return f"""\
services:
  coordinator:
    <<: *container
{members.coordinator_lines(scenario, image, service)}\
    secrets:
{_secret(COORDINATOR)}\
    volumes:
      - runs:{RUNS}
    deploy:
      endpoint_mode: dnsrr
      restart_policy: {_ALWAYS if service else _NEVER}
      placement:
        constraints: [node.role == manager]
"""


def _sensor(image: Image, sensor: int, data: list[str]) -> str:
    return f"""\
  {name_of(sensor)}:
    <<: *sensor
    command: {members.sensor_command(image, sensor, data)}
    secrets:
{_secret(sensor)}\
    volumes:
{members.sensor_mounts(sensor, data)}"""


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


def _secret(member: int) -> str:
    name = name_of(member)
    private = f'uid: "{IMAGE_USER}", mode: 0400'
    return f"      - {{ source: {name}, target: {KEYS / name}.key, {private} }}\n"
