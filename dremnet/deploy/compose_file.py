"""The file for `docker compose up`. It suits Compose 1.29 and all later versions."""

from dremnet.coordinator.rounds.links import link_test
from dremnet.coordinator.scenario import Scenario
from dremnet.deploy.layout import KEYS, PROJECT, RUNS
from dremnet.deploy.members import PAGE_PORT, Deployment, Member
from dremnet.deploy.yaml_text import quote, words
from dremnet.topologies.bundled import bundled_scenarios

MOST_CONTAINERS = 1000  # a Linux bridge has 1,024 ports
NEIGHBOUR_TABLE = 1024  # Linux's default gc_thresh3, for all containers of a machine together
# These reach the coordinator from the shell that starts the containers.
_PASSED_ON = (
    "ROUNDS", "SEED", "SET", "PERIOD", "RECORD_EVERY", "LOOKAHEAD", "DEADLINE", "JOIN_TIMEOUT",
    "LINK_TIMEOUT", "REJOIN_TIMEOUT", "ALLOW_FAULTS",
)  # fmt: skip
_FOLDER_VARIABLES = ("OUT", "OVERWRITE", "RESUME")  # not for a service, which each boot resumes
# Docker's default log has no limit, and would in time fill the disk of an unattended machine.
BOUNDED_LOG = '  logging: { driver: json-file, options: { max-size: 10m, max-file: "3" } }\n'
_ONE_RUN = """\
#   docker compose up                                      results go to runs/
#   DREMNET_PERIOD=0.1 docker compose --profile view up    paced, and live at http://127.0.0.1:8000
#   docker compose exec coordinator dremnet fault runs loss probability=0.5
"""
_SERVICE = """\
#   docker compose up --detach    it goes on after every failure and reboot; results go to runs/
#   docker compose down           stops it, until the next `up` resumes the run
"""
# Not on-failure: a shutdown ends the containers with status 0, and they would stay down.
_RESTARTS = f"  restart: unless-stopped\n{BOUNDED_LOG}"


def compose_file(run: Deployment) -> str:
    volumes = [*(f"{m.name}-key" for m in run.members), *(s.volume.source for s in run.sensors)]
    return "\n".join(
        [
            _preamble(run),
            _setup(run),
            _coordinator(run),
            *map(_sensor, run.sensors),
            _view(run.view),
            "networks:\n  sensors:\n    internal: true\n",
            "volumes:\n" + "".join(f"  {name}:\n" for name in volumes),
        ]
    )


def neighbour_entries(scenario: Scenario) -> int:
    """Each two containers that talk hold an entry for one another."""
    graph = link_test(scenario.make_topology(), scenario.rounds).graph
    pairs = {frozenset(link) for link in graph.pairs(graph.is_link)}
    return 2 * (len(pairs) + scenario.sensors)


def coordinator_lines(run: Deployment) -> str:
    """This and the next two also serve a Swarm stack, which has the same format."""
    passed_on = _PASSED_ON if run.service else _PASSED_ON + _FOLDER_VARIABLES
    variables = [*_settings(run.coordinator), *(f"DREMNET_{name}" for name in passed_on)]
    lines = "".join(f"      - {variable}\n" for variable in variables)
    command = words(run.coordinator.arguments)
    if (name := run.image.scenario) in bundled_scenarios():  # the image has the others too
        command = command.replace(quote(name), f'"${{DREMNET_SCENARIO:-{name}}}"', 1)
    return f"    command: {command}\n    environment:\n{lines}"


def sensor_environment(run: Deployment) -> str:
    limit = "" if run.service else f"=${{DREMNET_WAIT:-{run.wait:g}}}"
    variables = [*_settings(run.sensors[0]), f"DREMNET_WAIT{limit}"]
    return "  environment:\n" + "".join(f"    - {variable}\n" for variable in variables)


def mounts(member: Member) -> str:
    lines = f"      - {member.volume.source}:{member.volume.target}\n"
    if member.data:
        source, target = quote(member.data.source), quote(str(member.data.target))
        # The short form trips over a colon in the name, and Compose 2 and later turn the long
        # form into the short one unless it has an option, even that which is the default.
        how = "read_only: true, bind: { propagation: rprivate }"
        lines += f"      - {{ type: bind, source: {source}, target: {target}, {how} }}\n"
    return lines


def _settings(member: Member) -> list[str]:
    return [f"{name}={value}" for name, value in member.variables.items()]


def _preamble(run: Deployment) -> str:
    return f"""\
# {run.title}
#
{_SERVICE if run.service else _ONE_RUN}\
#
# If this folder holds another Compose file, name this one: docker compose -f THIS_FILE ...

x-container: &container
  image: ${{DREMNET_IMAGE:-{run.image.tag}}}
  pull_policy: never
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
{_RESTARTS if run.service else ""}
x-sensor: &sensor
  <<: *container
{sensor_environment(run)}\
  networks: [sensors]
  depends_on:
    setup: {{ condition: service_completed_successfully }}
"""


def _setup(run: Deployment) -> str:
    keys = "".join(f"      - {m.name}-key:{KEYS / m.name}\n" for m in run.members)
    return f"""\
services:
  # Makes the keys at the first start, and gives runs/ to the owner of this folder.
  setup:
    <<: *container
    build:
      context: {quote(run.image.context)}
      args:
        BASE_IMAGE: ${{DREMNET_BASE_IMAGE:-python:3.11-slim}}
    entrypoint: ["python3", "-P", "-m", "dremnet.deploy.preparation", "{len(run.sensors)}"]
    user: "0"
    cap_add: [CHOWN, DAC_OVERRIDE, FOWNER]
    restart: "no"
    network_mode: none
    tmpfs: [/tmp]
    volumes:
      - .:{PROJECT}:ro
      - ./runs:{RUNS}
{keys}"""


def _coordinator(run: Deployment) -> str:
    return f"""\
  # Starts as root only to become the owner of runs/. It stops first, to end the run in order.
  coordinator:
    <<: *container
{coordinator_lines(run)}\
    user: "0"
    cap_add: [SETUID, SETGID]
    networks: [sensors]
    volumes:
      - coordinator-key:{KEYS}:ro
      - ./runs:{RUNS}
    depends_on: [{", ".join(sensor.name for sensor in run.sensors)}]
"""


def _sensor(sensor: Member) -> str:
    return f"""\
  {sensor.name}:
    <<: *sensor
    command: {words(sensor.arguments)}
    volumes:
      - {sensor.name}-key:{KEYS}:ro
{mounts(sensor)}"""


def _view(view: Member) -> str:
    command = [*view.arguments, "--bind", f"0.0.0.0:{PAGE_PORT}", "--insecure"]
    return f"""\
  # Only this machine can open the page, from which the run can be broken.
  view:
    <<: *container
    profiles: [view]
    command: {words(command)}
    user: "0"
    cap_add: [SETUID, SETGID]
    ports: ["127.0.0.1:${{DREMNET_VIEW_PORT:-{PAGE_PORT}}}:{PAGE_PORT}"]
    volumes:
      - ./runs:{RUNS}
    depends_on:
      setup: {{ condition: service_completed_successfully }}
"""
