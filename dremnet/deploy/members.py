"""The containers of a run and what each is given, whether Compose, Swarm or Kubernetes runs it."""

import re
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from dremnet.coordinator.scenario import Scenario
from dremnet.deploy.image import Image
from dremnet.deploy.layout import DATA, KEYS, RUNS, STATE
from dremnet.node.common.output import printable
from dremnet.node.process.waiting import USUAL_WAIT
from dremnet.node.transport.keys import COORDINATOR, key_path

PAGE_PORT = 8000
_SECONDS_PER_START = 5
_WRITTEN_BY = "Written by `dremnet compose`."


class Mount(NamedTuple):
    source: str  # a volume's name, or a path on the machine
    target: PurePosixPath


class Container(NamedTuple):
    name: str  # It is also the container's host name, and the name of its key.
    arguments: list[str]  # the command line after `dremnet`
    variables: dict[str, str]
    volume: Mount  # where the container writes what must outlast it
    data: Mount | None = None


class Deployment:
    def __init__(self, scenario: Scenario, image: Image, data: list[str], service: bool) -> None:
        """The containers of a scenario's run. `data` has each sensor's file, or is empty."""
        self.scenario, self.image, self.service = scenario, image, service
        name = printable(scenario.name)
        self.title = f"{name}: a coordinator and one container per sensor. {_WRITTEN_BY}"
        # Sensors wait this long for the coordinator, which may be the last container to start.
        self.wait = USUAL_WAIT + _SECONDS_PER_START * scenario.sensors
        plugins = [word for plugin in image.plugins for word in ("--plugin", plugin)]
        hub, runs = _name_of(COORDINATOR), Mount("runs", RUNS)
        arguments = ["coordinator", image.scenario, "--bind", "*", *plugins]
        if service:
            stem = re.sub(r"[^\w.-]+", "-", scenario.name)[:60].strip("-.") or "run"
            arguments += ["--service", "--out", f"runs/{stem}-service"]
        elif data:  # a sensor's replacement can take longer to start than the whole run does
            arguments += ["--await-lost"]
        self.coordinator = Container(hub, arguments, {"DREMNET_KEY": f"{KEYS / hub}.key"}, runs)
        files = data or [""] * scenario.sensors
        self.sensors = [_sensor(number, path, plugins) for number, path in enumerate(files, 1)]
        self.members = [self.coordinator, *self.sensors]
        # The viewer has no key. Compose adds its --bind, and Kubernetes uses the default.
        arguments = ["view", "runs", "--control", "--open-control", *plugins]
        self.view = Container("view", arguments, {}, runs)


def _sensor(number: int, path: str, plugins: list[str]) -> Container:
    name, arguments, data = _name_of(number), ["node", "--id", str(number)], None
    if path:  # The file keeps its name, since messages refer to it by that.
        data = Mount(path, DATA / Path(path).name.replace(":", "-"))
        arguments += ["--data", str(data.target)]
    hub = _name_of(COORDINATOR)
    variables = {"DREMNET_COORDINATOR": hub, "DREMNET_KEY": str(KEYS), "DREMNET_STATE": str(STATE)}
    return Container(name, arguments + plugins, variables, Mount(f"{name}-state", STATE), data)


def _name_of(member: int) -> str:
    return key_path(Path(), member).stem
