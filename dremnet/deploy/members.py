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


class Mount(NamedTuple):
    source: str  # a volume's name, or a path on the machine
    target: PurePosixPath


class Container(NamedTuple):
    name: str  # of its container, its host and its key
    arguments: list[str]  # of `dremnet`
    variables: dict[str, str]
    volume: Mount  # what it writes, which outlasts it
    data: Mount | None = None

    @property
    def key(self) -> PurePosixPath:
        return KEYS / f"{self.name}.key"


class Deployment(NamedTuple):
    scenario: Scenario
    image: Image
    service: bool
    coordinator: Container
    sensors: list[Container]
    view: Container  # it has no key, and each system says where it listens
    namespace: str | None = None  # in Kubernetes, if the user has chosen one

    @property
    def members(self) -> list[Container]:
        return [self.coordinator, *self.sensors]

    @property
    def title(self) -> str:
        name = printable(self.scenario.name)
        return f"{name}: a coordinator and one container per sensor. Written by `dremnet compose`."

    @property
    def wait(self) -> float:
        """How long sensors wait for the coordinator, which may be the last container to start."""
        return USUAL_WAIT + _SECONDS_PER_START * len(self.sensors)


def describe(scenario: Scenario, image: Image, data: list[str], service: bool) -> Deployment:
    """The containers of a scenario's run. `data` has each sensor's file, or is empty."""
    plugins = [word for plugin in image.plugins for word in ("--plugin", plugin)]
    hub, runs = _name_of(COORDINATOR), Mount("runs", RUNS)
    arguments = ["coordinator", image.scenario, "--bind", "*", *plugins]
    if service:
        stem = re.sub(r"[^\w.-]+", "-", scenario.name)[:60].strip("-.") or "run"
        arguments += ["--service", "--out", f"runs/{stem}-service"]
    elif data:  # a sensor's replacement can take longer to start than the whole run does
        arguments += ["--await-lost"]
    coordinator = Container(hub, arguments, {"DREMNET_KEY": f"{KEYS / hub}.key"}, runs)

    def sensor(number: int) -> Container:
        name, file = _name_of(number), _data_mount(data[number - 1]) if data else None
        own_data = ["--data", str(file.target)] if file else []
        return Container(
            name,
            ["node", "--id", str(number), *own_data, *plugins],
            {"DREMNET_COORDINATOR": hub, "DREMNET_KEY": str(KEYS), "DREMNET_STATE": str(STATE)},
            Mount(f"{name}-state", STATE),
            file,
        )

    sensors = [sensor(number) for number in range(1, scenario.sensors + 1)]
    view = Container("view", ["view", "runs", "--control", "--open-control", *plugins], {}, runs)
    return Deployment(scenario, image, service, coordinator, sensors, view)


def _name_of(member: int) -> str:
    return key_path(Path(), member).stem


def _data_mount(path: str) -> Mount:
    """Where a data file is mounted. It keeps its name, since messages refer to it by that."""
    return Mount(path, DATA / Path(path).name.replace(":", "-"))
