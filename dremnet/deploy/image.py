"""What the image for a scenario is built from: a checkout, or a copy of the installed package."""

import hashlib
import os
import sys
from contextlib import suppress
from importlib import import_module, metadata
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

from dremnet.coordinator.scenario import Scenario, load_scenario, scenario_toml
from dremnet.coordinator.scenario.dependencies import plugin_files
from dremnet.deploy.layout import SOURCE
from dremnet.node.common.errors import InputError
from dremnet.node.common.plugin_files import import_root, source_files
from dremnet.topologies.bundled import bundled_scenarios

_INNER_PACKAGES = ("coordinator", "node", "topologies")  # beside dremnet/ in a checkout
_DOCKERFILE = Path(__file__).parent / "assets" / "Dockerfile"  # a copy of the checkout's
_LIBRARIES = Path("dremnet/deploy/assets/requirements.txt")
_IN_A_CHECKOUT = ("Dockerfile", "pyproject.toml", "dremnet/deploy")
Contents = dict[Path, bytes]


class Image(NamedTuple):
    tag: str
    context: str
    scenario: str  # the scenario's bundled name, or its path inside the container
    plugins: list[str]


def prepare_image(scenario: Scenario, in_place: bool = True) -> Image:
    """Write a build context to the user's cache. With `in_place`, a checkout may serve instead."""
    bundled = bundled_scenarios().get(scenario.name)
    is_bundled = bundled and load_scenario(bundled).resolved == scenario.resolved
    if in_place and is_bundled and all(Path(name).exists() for name in _IN_A_CHECKOUT):
        return Image("dremnet:local", ".", scenario.name, [])
    files, name, plugins = _package(), scenario.name, []
    if not is_bundled:
        files[Path("scenario.toml")] = scenario_toml(scenario).encode()
        name = str(SOURCE / "scenario.toml")
    if any(map(_is_parquet, scenario.source.paths())):
        files[_LIBRARIES] += _extra("parquet")
    for number, plugin in enumerate(map(Path, plugin_files(scenario, with_topology=True)), 1):
        home = Path(f"plugin-{number}")
        # A file that the plug-in loads with importlib can be found only among the loaded modules.
        sources = source_files(plugin, more_modules=list(sys.modules))
        files |= {home / inner: path.read_bytes() for inner, path in sources.items()}
        plugins.append(str(SOURCE / (home / plugin.relative_to(import_root(plugin))).as_posix()))
    # Named after its content, an image is never stale, and never built twice.
    digest = hashlib.sha256(repr(sorted(files.items())).encode()).hexdigest()[:12]
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache").absolute()
    context = cache / "dremnet" / f"image-{digest}"
    _write_once(context, files)
    return Image(f"dremnet:{digest}", str(context), name, plugins)


def _package() -> Contents:
    """The installed package, laid out as a checkout is, so that one Dockerfile serves both."""
    # The Dockerfile reads only this much of pyproject.toml.
    project = f'[project]\nname = "dremnet"\nversion = "{metadata.version("dremnet")}"\n'
    files = {Path("Dockerfile"): _DOCKERFILE.read_bytes(), Path("pyproject.toml"): project.encode()}
    for package in ("dremnet", *_INNER_PACKAGES):
        module = import_module(package if package == "dremnet" else f"dremnet.{package}")
        home = Path(module.__path__[0])
        for path in home.rglob("*"):
            inner = path.relative_to(home)
            is_ours = package != "dremnet" or inner.parts[0] not in _INNER_PACKAGES
            if is_ours and path.is_file() and path.suffix not in (".pyc", ".key"):
                files[package / inner] = path.read_bytes()
    return files


def _is_parquet(path: str) -> bool:
    if not Path(path).is_file():
        # The file is on another machine, or is a pipe, which would lose the bytes that we read.
        return path.endswith(".parquet")
    with Path(path).open("rb") as file:
        return file.read(5) == b"PAR1\x15"


def _extra(name: str) -> bytes:
    """The libraries of one of the package's extras, a line each."""
    lines = (line.partition(";") for line in metadata.requires("dremnet") or ())
    return "".join(f"{library}\n" for library, _, when in lines if f'"{name}"' in when).encode()


def _write_once(context: Path, files: Contents) -> None:
    try:
        context.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        with TemporaryDirectory(dir=context.parent) as scratch:
            draft = Path(scratch, "draft")
            for name, content in files.items():
                (draft / name).parent.mkdir(parents=True, exist_ok=True)
                (draft / name).write_bytes(content)
            with suppress(OSError):  # An earlier call has written the same context.
                draft.rename(context)
            context.stat()
    except OSError as error:
        raise InputError(
            f"Cannot write the image's source to {context}: {error.strerror}. "
            "Set XDG_CACHE_HOME to a folder that you may write in."
        ) from error
