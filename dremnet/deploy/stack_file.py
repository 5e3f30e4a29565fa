"""The file for `docker stack deploy`, with the keys as Swarm secrets."""

import shlex

from dremnet.coordinator.scenario import Scenario
from dremnet.deploy import members
from dremnet.deploy.image import Image
from dremnet.deploy.layout import IMAGE_USER, KEYS, RUNS
from dremnet.deploy.members import name_of
from dremnet.node.common.text import printable
from dremnet.node.transport.keys import COORDINATOR


def stack_file(scenario: Scenario, image: Image, data: list[str]) -> str:
    sensors = range(1, scenario.sensors + 1)
    names = map(name_of, (COORDINATOR, *sensors))
    return "\n".join(
        [
            _preamble(scenario, image),
            _coordinator(image),
            *(_sensor(image, sensor, data) for sensor in sensors),
            "volumes:\n  runs:\n",
            "secrets:\n" + "".join(f"  {name}: {{ file: ./keys/{name}.key }}\n" for name in names),
        ]
    )


def _preamble(scenario: Scenario, image: Image) -> str:
    return f"""\
{members.title(scenario)}
#
#   dremnet keys --sensors {scenario.sensors}
#   export DREMNET_IMAGE=REGISTRY/{image.tag}
#   docker build --tag $DREMNET_IMAGE {printable(shlex.quote(image.context))}
#   docker push $DREMNET_IMAGE
#   docker stack deploy --compose-file THIS_FILE dremnet

version: "3.8"

x-container: &container
  image: ${{DREMNET_IMAGE:-{image.tag}}}
  cap_drop: [ALL]

x-sensor: &sensor
  <<: *container
{members.sensor_environment(scenario.sensors)}\
  deploy:
    endpoint_mode: dnsrr
    restart_policy: {{ condition: on-failure, delay: 1s, max_attempts: 5 }}
"""


def _coordinator(image: Image) -> str:
    return f"""\
services:
  coordinator:
    <<: *container
{members.coordinator_lines(image)}\
    secrets:
{_secret(COORDINATOR)}\
    volumes:
      - runs:{RUNS}
    deploy:
      endpoint_mode: dnsrr
      restart_policy: {{ condition: none }}
      placement:
        constraints: [node.role == manager]
"""


def _sensor(image: Image, sensor: int, data: list[str]) -> str:
    own_data = f"    volumes:\n      - {members.data_mount(data[sensor - 1])}\n" if data else ""
    return f"""\
  {name_of(sensor)}:
    <<: *sensor
    command: {members.sensor_command(image, sensor, data)}
    secrets:
{_secret(sensor)}{own_data}"""


def _secret(member: int) -> str:
    name = name_of(member)
    private = f'uid: "{IMAGE_USER}", mode: 0400'
    return f"      - {{ source: {name}, target: {KEYS / name}.key, {private} }}\n"
