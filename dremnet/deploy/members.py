"""What the containers of a run are told, whether Compose or Swarm starts them."""

import json
import re
from collections.abc import Iterable
from pathlib import Path, PurePosixPath

from dremnet.coordinator.scenario import Scenario
from dremnet.deploy.image import Image
from dremnet.deploy.layout import DATA, KEYS, STATE
from dremnet.node.common.output import printable
from dremnet.node.process.waiting import USUAL_WAIT
from dremnet.node.transport.keys import COORDINATOR, key_path

_SECONDS_PER_START = 5
# These reach the coordinator from the shell that starts the containers.
_PASSED_ON = (
    "ROUNDS", "SEED", "SET", "PERIOD", "RECORD_EVERY", "LOOKAHEAD", "DEADLINE", "JOIN_TIMEOUT",
    "LINK_TIMEOUT", "REJOIN_TIMEOUT",
)  # fmt: skip
_FOLDER_VARIABLES = ("OUT", "OVERWRITE", "RESUME")  # not for a service, which each boot resumes
# Docker's default log has no limit, and would in time fill the disk of an unattended machine.
BOUNDED_LOG = '  logging: { driver: json-file, options: { max-size: 10m, max-file: "3" } }\n'


def quote(text: str) -> str:
    """A YAML string that stays text: no markup, and no variable for Compose to expand."""
    escaped = json.dumps(text.replace("$", "$$"), ensure_ascii=False)
    return "".join(c if c.isprintable() else f"\\U{ord(c):08x}" for c in escaped)


def words(items: Iterable[str]) -> str:
    return f"[{', '.join(map(quote, items))}]"


def name_of(member: int) -> str:
    return key_path(Path(), member).stem


def plugin_flags(image: Image) -> list[str]:
    return [word for plugin in image.plugins for word in ("--plugin", plugin)]


def coordinator_lines(scenario: Scenario, image: Image, service: bool) -> str:
    command = ["coordinator", image.scenario, "--bind", "0.0.0.0", *plugin_flags(image)]
    if service:
        command += ["--service", "--out", _service_folder(scenario)]
    passed_on = _PASSED_ON if service else _PASSED_ON + _FOLDER_VARIABLES
    variables = "".join(f"      - DREMNET_{name}\n" for name in passed_on)
    return f"""\
    command: {words(command)}
    environment:
      - DREMNET_KEY={KEYS / name_of(COORDINATOR)}.key
{variables}"""


def sensor_environment(sensors: int, service: bool) -> str:
    # The engine starts containers slowly, and the coordinator may be the last.
    wait = USUAL_WAIT + _SECONDS_PER_START * sensors
    limit = "" if service else f"=${{DREMNET_WAIT:-{wait:g}}}"
    return f"""\
  environment:
    - DREMNET_COORDINATOR={name_of(COORDINATOR)}
    - DREMNET_KEY={KEYS}
    - DREMNET_STATE={STATE}
    - DREMNET_WAIT{limit}
"""


def sensor_command(image: Image, sensor: int, data: list[str]) -> str:
    own_data = ["--data", str(_mounted(data[sensor - 1]))] if data else []
    return words(["node", "--id", str(sensor), *own_data, *plugin_flags(image)])


def state_volume(sensor: int) -> str:
    return f"{name_of(sensor)}-state"


def sensor_mounts(sensor: int, data: list[str]) -> str:
    own_data = f"      - {_data_mount(data[sensor - 1])}\n" if data else ""
    return f"      - {state_volume(sensor)}:{STATE}\n{own_data}"


def title(scenario: Scenario) -> str:
    name = printable(scenario.name)
    return f"# {name}: a coordinator and one container per sensor. Written by `dremnet compose`."


def _service_folder(scenario: Scenario) -> str:
    stem = re.sub(r"[^\w.-]+", "-", scenario.name)[:60].strip("-.") or "run"
    return f"runs/{stem}-service"


def _data_mount(path: str) -> str:
    # The short form would trip over a colon in the name.
    source, target = quote(path), quote(str(_mounted(path)))
    return f"{{ type: bind, source: {source}, target: {target}, read_only: true }}"


def _mounted(path: str) -> PurePosixPath:
    """It keeps its name, by which messages call it."""
    return DATA / Path(path).name.replace(":", "-")
