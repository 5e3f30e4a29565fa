"""The file for `docker compose up`. It suits Compose 1.29 and all later versions."""

from dremnet.coordinator.scenario import Scenario
from dremnet.deploy import members
from dremnet.deploy.image import Image
from dremnet.deploy.layout import KEYS, PROJECT, RUNS
from dremnet.deploy.members import name_of, quote, words
from dremnet.node.transport.keys import COORDINATOR

_ONE_RUN = """\
#   docker compose up                                      results go to runs/
#   DREMNET_PERIOD=0.1 docker compose --profile view up    paced, and live at http://127.0.0.1:8000
"""
_SERVICE = """\
#   docker compose up --detach    it goes on after every failure and reboot; results go to runs/
#   docker compose down           stops it, until the next `up` resumes the run
"""
# Not on-failure: a shutdown ends the containers with status 0, and they would stay down.
_RESTARTS = f"  restart: unless-stopped\n{members.BOUNDED_LOG}"


def compose_file(scenario: Scenario, image: Image, data: list[str], service: bool = False) -> str:
    sensors = range(1, scenario.sensors + 1)
    everyone = [name_of(member) for member in (COORDINATOR, *sensors)]
    volumes = [*(f"{name}-key" for name in everyone), *map(members.state_volume, sensors)]
    return "\n".join(
        [
            _preamble(scenario, image, service),
            _setup(image, everyone),
            _coordinator(scenario, image, everyone[1:], service),
            *(_sensor(image, sensor, data) for sensor in sensors),
            _view(image),
            "networks:\n  sensors:\n    internal: true\n",
            "volumes:\n" + "".join(f"  {name}:\n" for name in volumes),
        ]
    )


def _preamble(scenario: Scenario, image: Image, service: bool) -> str:
    return f"""\
{members.title(scenario)}
#
{_SERVICE if service else _ONE_RUN}\
#
# If this folder holds another Compose file, name this one: docker compose -f THIS_FILE ...

x-container: &container
  image: ${{DREMNET_IMAGE:-{image.tag}}}
  pull_policy: never
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
{_RESTARTS if service else ""}
x-sensor: &sensor
  <<: *container
{members.sensor_environment(scenario.sensors, service)}\
  networks: [sensors]
  depends_on:
    setup: {{ condition: service_completed_successfully }}
"""


def _setup(image: Image, everyone: list[str]) -> str:
    keys = "".join(f"      - {name}-key:{KEYS / name}\n" for name in everyone)
    return f"""\
services:
  # Makes the keys at the first start, and gives runs/ to the owner of this folder.
  setup:
    <<: *container
    build:
      context: {quote(image.context)}
      args:
        BASE_IMAGE: ${{DREMNET_BASE_IMAGE:-python:3.11-slim}}
    entrypoint: ["python3", "-P", "-m", "dremnet.deploy.preparation", "{len(everyone) - 1}"]
    user: "0"
    cap_add: [CHOWN, DAC_OVERRIDE, FOWNER]
    restart: "no"
    network_mode: none
    tmpfs: [/tmp]
    volumes:
      - .:{PROJECT}:ro
      - ./runs:{RUNS}
{keys}"""


def _coordinator(scenario: Scenario, image: Image, sensors: list[str], service: bool) -> str:
    return f"""\
  # Starts as root only to become the owner of runs/. It stops first, to end the run in order.
  coordinator:
    <<: *container
{members.coordinator_lines(scenario, image, service)}\
    user: "0"
    cap_add: [SETUID, SETGID]
    networks: [sensors]
    volumes:
      - coordinator-key:{KEYS}:ro
      - ./runs:{RUNS}
    depends_on: [{", ".join(sensors)}]
"""


def _sensor(image: Image, sensor: int, data: list[str]) -> str:
    return f"""\
  {name_of(sensor)}:
    <<: *sensor
    command: {members.sensor_command(image, sensor, data)}
    volumes:
      - {name_of(sensor)}-key:{KEYS}:ro
{members.sensor_mounts(sensor, data)}"""


def _view(image: Image) -> str:
    command = ["view", "runs", "--bind", "0.0.0.0:8000", "--insecure", *members.plugin_flags(image)]
    return f"""\
  # Only this machine can open the page.
  view:
    <<: *container
    profiles: [view]
    command: {words(command)}
    user: "0"
    cap_add: [SETUID, SETGID]
    ports: ["127.0.0.1:${{DREMNET_VIEW_PORT:-8000}}:8000"]
    volumes:
      - ./runs:{RUNS}:ro
    depends_on:
      setup: {{ condition: service_completed_successfully }}
"""
