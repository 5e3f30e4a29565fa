"""The files for `docker compose up` and for `docker stack deploy`, which have one format.

The Compose file suits Compose 1.29 and later. The stack file passes the keys as Swarm secrets.
"""

import shlex
from ipaddress import IPv4Network

from dremnet.coordinator.rounds.links import link_test
from dremnet.coordinator.scenario import Scenario
from dremnet.deploy.layout import IMAGE_USER, IN_COMPOSE, KEYS, PROJECT, RUNS, SENSOR_COUNT
from dremnet.deploy.members import PAGE_PORT, Container, Deployment
from dremnet.deploy.yaml_text import Table, to_yaml, unexpanded
from dremnet.node.common.output import printable
from dremnet.topologies.bundled import bundled_scenarios

MOST_CONTAINERS = 1000  # a Linux bridge has 1,024 ports
# These DREMNET_ variables reach the coordinator from the shell that starts the containers.
_PASSED_ON = (
    "ROUNDS", "SEED", "SET", "PERIOD", "SYNC", "RECORD_EVERY", "LOOKAHEAD", "DEADLINE",
    "JOIN_TIMEOUT", "LINK_TIMEOUT", "REJOIN_TIMEOUT", "ALLOW_FAULTS",
)  # fmt: skip
_FOLDER_VARIABLES = ("OUT", "OVERWRITE", "RESUME")  # A service always resumes, so it gets none.
# Docker's default log has no limit, and would in time fill the disk of an unattended machine.
_LOG_LIMIT = {"logging": {"driver": "json-file", "options": {"max-size": "10m", "max-file": "3"}}}
_ONE_RUN = """\
#   docker compose up                                      results go to runs/
#   DREMNET_PERIOD=0.1 docker compose --profile view up    paced, and live at http://127.0.0.1:8000
#   docker compose exec coordinator dremnet fault runs loss probability=0.5
#   docker compose start                                   resumes a run that was cut short
"""
_SERVICE = """\
#   docker compose up --detach    it goes on after every failure and reboot; results go to runs/
#   docker compose down           stops it, until the next `up` resumes the run
"""
_EXPLANATION = """\
#
# If this folder holds another Compose file, name this one: docker compose -f THIS_FILE ...
#
# setup makes the keys at the first start, and gives runs/ to the owner of this folder. The
# coordinator and view start as root only to become that owner. Only this machine can open the page.

"""
_AFTER_SETUP = {"depends_on": {"setup": {"condition": "service_completed_successfully"}}}
_BECOMES_OWNER = {"user": "0", "cap_add": ["SETUID", "SETGID"]}
_DEFAULT_OVERLAY = 256
_FIRST_ADDRESS = "10.192.0.0"  # far from Docker's own overlays, which count up from 10.0.0.0
_RESERVED = 3  # the network's own address, its gateway and its broadcast
# A container needs an address, as do its replacement in a restart and the node that it is on.
_ADDRESSES_PER_MEMBER = 3
_NEVER = {"condition": "none"}
_A_FEW_TIMES = {"condition": "on-failure", "delay": "1s", "max_attempts": 5}
# Not on-failure: a shutdown ends the containers with status 0, and they would stay down.
_ALWAYS = {"condition": "any", "delay": "5s"}


def compose_file(run: Deployment) -> str:
    common = _image_and_limits(run) | {
        "pull_policy": "never",
        "read_only": True,
        "security_opt": ["no-new-privileges:true"],
    }
    if run.service:  # With on-failure, containers that a shutdown ends would stay down.
        common["restart"] = "unless-stopped"
    services = {"setup": _setup(run), "coordinator": _coordinator(run)}
    services |= {sensor.name: _sensor(run, sensor) for sensor in run.sensors}
    services["view"] = _view(run.view)
    volumes = [*(f"{m.name}-key" for m in run.members), *(s.volume.source for s in run.sensors)]
    file = {
        "services": {name: common | service for name, service in services.items()},
        "networks": {"sensors": {"internal": True}},
        "volumes": {name: {} for name in volumes},
    }
    steps = _SERVICE if run.service else _ONE_RUN
    return f"# {run.title}\n#\n{steps}{_EXPLANATION}{to_yaml(file)}"


def stack_file(run: Deployment) -> str:
    services = {"coordinator": _in_swarm(run, run.coordinator, _coordinator_command(run), _NEVER)}
    services["coordinator"]["deploy"]["placement"] = {"constraints": ["node.role == manager"]}
    for sensor in run.sensors:
        services[sensor.name] = _in_swarm(run, sensor, _sensor_command(run, sensor), _A_FEW_TIMES)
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
    return _swarm_steps(run) + to_yaml(file)


def overlay_subnet(sensors: int) -> IPv4Network | None:
    """A subnet large enough for the stack, or None if Docker's default, which is safer, will do."""
    needed = _ADDRESSES_PER_MEMBER * (sensors + 1) + _RESERVED
    if needed <= _DEFAULT_OVERLAY:
        return None
    return IPv4Network((_FIRST_ADDRESS, 32 - (needed - 1).bit_length()))


def _swarm_steps(run: Deployment) -> str:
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


def _in_swarm(run: Deployment, member: Container, command: Table, restarts: Table) -> Table:
    target = f"{KEYS / member.name}.key"
    key = {"source": member.name, "target": target, "uid": str(IMAGE_USER), "mode": 0o400}
    deploy = {"endpoint_mode": "dnsrr", "restart_policy": _ALWAYS if run.service else restarts}
    place = {"secrets": [key], "volumes": _mounts(member), "deploy": deploy}
    return _image_and_limits(run) | command | place


def neighbour_entries(scenario: Scenario) -> int:
    """How many neighbour-table entries the run needs: two for each pair of containers that talk."""
    graph = link_test(scenario.make_topology(), scenario.rounds).graph
    pairs = {frozenset(link) for link in graph.pairs(graph.is_link)}
    return 2 * (len(pairs) + scenario.sensors)


def _image_and_limits(run: Deployment) -> Table:
    common = {"image": f"${{DREMNET_IMAGE:-{run.image.tag}}}", "cap_drop": ["ALL"]}
    return common | (_LOG_LIMIT if run.service else {})


def _coordinator_command(run: Deployment) -> Table:
    passed_on = _PASSED_ON if run.service else _PASSED_ON + _FOLDER_VARIABLES
    table = _command(run, run.coordinator, *(f"DREMNET_{name}" for name in passed_on))
    if (name := run.image.scenario) in bundled_scenarios():  # the image has the others too
        table["command"][1] = f"${{DREMNET_SCENARIO:-{name}}}"
    return table


def _sensor_command(run: Deployment, sensor: Container) -> Table:
    limit = "" if run.service else f"=${{DREMNET_WAIT:-{run.wait:g}}}"
    return _command(run, sensor, f"DREMNET_WAIT{limit}")


def _mounts(member: Container) -> list[str | Table]:
    volume = f"{member.volume.source}:{member.volume.target}"
    if not member.data:
        return [volume]
    # The short form breaks on a colon in the name. Compose 2 and later turn the long form into the
    # short one unless it has an option, so it is given one, with its default value.
    file = {
        "type": "bind",
        "source": unexpanded(member.data.source),
        "target": unexpanded(str(member.data.target)),
        "read_only": True,
        "bind": {"propagation": "rprivate"},
    }
    return [volume, file]


def _command(run: Deployment, member: Container, *more_variables: str) -> Table:
    variables = [f"{name}={value}" for name, value in member.variables.items()]
    if run.image.scenario in bundled_scenarios():
        variables += ["DREMNET_SCENARIO", f"{SENSOR_COUNT}={len(run.sensors)}"]
    return {
        "command": list(map(unexpanded, member.arguments)),
        "environment": [*variables, *more_variables],
    }


def _setup(run: Deployment) -> Table:
    base = {"BASE_IMAGE": "${DREMNET_BASE_IMAGE:-python:3.11-slim}"}
    keys = [f"{member.name}-key:{KEYS / member.name}" for member in run.members]
    return {
        "build": {"context": unexpanded(run.image.context), "args": base},
        "entrypoint": ["python3", "-P", "-m", "dremnet.deploy.preparation", str(len(run.sensors))],
        "user": "0",
        "cap_add": ["CHOWN", "DAC_OVERRIDE", "FOWNER"],
        "restart": "no",
        "network_mode": "none",
        "tmpfs": ["/tmp"],
        "volumes": [f".:{PROJECT}:ro", f"./runs:{RUNS}", *keys],
    }


def _coordinator(run: Deployment) -> Table:
    """The coordinator. It depends on the sensors, so it is stopped first and can end the run."""
    place = {
        "networks": ["sensors"],
        "volumes": [f"coordinator-key:{KEYS}:ro", f"./runs:{RUNS}"],
        "depends_on": [sensor.name for sensor in run.sensors],
    }
    command = _coordinator_command(run)
    if not run.service:
        command["environment"].insert(0, f"{IN_COMPOSE}=1")
    return command | _BECOMES_OWNER | place


def _sensor(run: Deployment, sensor: Container) -> Table:
    place = {"networks": ["sensors"], "volumes": [f"{sensor.name}-key:{KEYS}:ro", *_mounts(sensor)]}
    return _sensor_command(run, sensor) | place | _AFTER_SETUP


def _view(view: Container) -> Table:
    port = f"${{DREMNET_VIEW_PORT:-{PAGE_PORT}}}"
    listening = ["--bind", f"*:{PAGE_PORT}", "--insecure", "--published-port", port]
    page = {
        "profiles": ["view"],
        "command": [*map(unexpanded, view.arguments), *listening],
        "ports": [f"127.0.0.1:{port}:{PAGE_PORT}"],
        "volumes": [f"./runs:{RUNS}"],
    }
    return page | _BECOMES_OWNER | _AFTER_SETUP
