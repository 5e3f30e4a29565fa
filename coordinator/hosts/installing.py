"""Gives a host what its sensors need: dremnet, a few libraries, and the user's plug-ins.

The host keeps each copy under a name that changes with its content, so a second run sends nothing.
"""

import hashlib
import io
import re
import threading
import zipfile
from base64 import b64encode
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from functools import cache
from importlib import import_module, metadata
from pathlib import Path

from dremnet.coordinator.hosts import bootstrap
from dremnet.coordinator.hosts.connection import Connection
from dremnet.node.common.errors import InputError, RunError
from dremnet.node.common.platforms import PACKAGES
from dremnet.node.common.plugin_files import source_files
from dremnet.node.process.handover import Handover

Files = Mapping[str, Path]  # by their paths inside a copy
Say = Callable[[str], None]

_SENSOR_MODULES = ("numpy", "zmq", "msgpack")
_PARTS = ("dremnet", "dremnet.node", "dremnet.topologies", "dremnet.coordinator")
_packing = threading.Lock()  # so that hosts that need the same library wait for one archive


def install_sensor(host: Connection, say: Say) -> None:
    """Give the host dremnet and its libraries, so that it can call dremnet's functions."""
    _copy(host, "dremnet", _own_files(), say)
    install_libraries(host, _SENSOR_MODULES, say)


def libraries_to_read(path: str) -> list[str]:
    suffix = Path(path).suffix.lower()
    if suffix.startswith(".xls") or suffix == ".ods":
        return ["python_calamine"]
    return ["pyarrow"] if suffix in (".parquet", ".pq") else ["charset_normalizer"]


def install_libraries(host: Connection, modules: Iterable[str], say: Say) -> None:
    """Give the host each library that it lacks: a copy of ours if that fits, or else by pip."""
    for module in modules:
        package = PACKAGES.get(module, module)
        least = _least_version(package)
        if host.call(bootstrap.has_library, package, least):
            continue
        platform = host.call(bootstrap.platform)
        name = f"{package}-{platform}"
        if platform == bootstrap.platform() and _installed_files(package):
            say(f"{host.host}: copying {package}.")
            with _packing:
                archive = _library_archive(package)
            host.call(bootstrap.store, name, archive)
            loads = host.call(bootstrap.keep_if_it_loads, name, module)
            if loads and host.call(bootstrap.has_library, package, least):
                continue
        say(f"{host.host}: installing {package} with pip.")
        pip = _copy(host, "pip", files, say, False) if (files := _installed_files("pip")) else None
        try:
            host.call(bootstrap.install, name, f"{package}>={least}", pip)
        except RunError as error:
            raise InputError(
                f"{error} Let that host reach a package index once, or install "
                f"'{package}>={least}' for its python3 yourself."
            ) from None


def install_plugins(host: Connection, plugins: Handover, say: Say) -> Handover:
    """Copy the plug-ins to the host, and return a handover with the paths of the copies."""
    paths = []
    for path in map(Path, plugins.files):
        files = source_files(path)
        inner = next(name for name, file in files.items() if file == path)
        paths.append(f"{_copy(host, path.name, files, say, False)}/{inner}")
    if plugins.pickled:
        if host.call(bootstrap.platform).split("-")[:2] != bootstrap.platform().split("-")[:2]:
            raise InputError(
                f"The host {host.host} has another version of Python, which cannot load a class "
                "from a notebook or script. Put the class in a file of its own, and import it."
            )
        install_libraries(host, ["cloudpickle"], say)
    return plugins._replace(files=paths, search_path=())


def _copy(host: Connection, what: str, files: Files, say: Say, importable: bool = True) -> str:
    """Copy `files` to the host unless it has them already, and return their folder there."""
    digest = hashlib.sha256()
    for inner, path in sorted(files.items()):
        digest.update(inner.encode() + hashlib.sha256(path.read_bytes()).digest())
    name = digest.hexdigest()[:16]
    if not (folder := host.call(bootstrap.use, name, importable)):
        say(f"{host.host}: copying {what}.")
        host.call(bootstrap.store, name, _archive(files))
        folder = host.call(bootstrap.use, name, importable)
    return folder


def _archive(files: Files) -> str:
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for inner, path in files.items():
            archive.writestr(inner, path.read_bytes())
    return b64encode(packed.getvalue()).decode()


@cache
def _library_archive(package: str) -> str:
    return _archive(_installed_files(package))


def _own_files() -> Files:
    """All of dremnet's source. Each subpackage is looked up, as a clone does not nest them."""
    files: dict[str, Path] = {}
    for part in _PARTS:
        root = Path(import_module(part).__path__[0])
        files |= {
            f"{part.replace('.', '/')}/{path.relative_to(root)}": path
            for path in root.rglob("*.py")
        }
    return files


def _installed_files(package: str) -> Files:
    """A package's files, or none if this machine lacks the package or the list of its files."""
    with suppress(metadata.PackageNotFoundError):
        return {
            str(file): path
            for file in metadata.files(package) or ()
            if not {"..", "tests", "__pycache__"} & set(file.parts)
            and (path := Path(file.locate())).is_file()
        }
    return {}


def _least_version(package: str) -> str:
    found = re.search(rf"^{package}>=([\d.]+)", "\n".join(metadata.requires("dremnet") or ()), re.M)
    return found[1] if found else "0"
