"""The first program on a host. It arrives as text over SSH, so it uses the standard library alone.

It reads requests as JSON lines, each of which calls a function, and answers each with a line. The
functions here keep dremnet and its libraries in the user's cache. After that a request can call
dremnet's own, and the last one starts the fork server, which takes over both streams.
"""

import base64
import io
import json
import os
import pkgutil
import re
import shutil
import subprocess
import sys
import sysconfig
import tempfile
import time
import zipfile
from importlib import invalidate_caches, metadata
from pathlib import Path
from typing import Any

GREETING = "dremnet is listening"
_CACHE = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "dremnet")
_UNUSED_SECONDS = 90 * 86_400  # a copy that no run has used for so long is deleted


def platform() -> str:
    """The tag of this Python. A compiled library loads only in a Python with the same tag."""
    return str(sysconfig.get_config_var("SOABI"))


def prepare(environment: dict[str, str]) -> list[str]:
    """Tidy the cache, and return the addresses of the SSH connection's two ends, if known."""
    os.environ.update(environment)
    _CACHE.mkdir(mode=0o700, parents=True, exist_ok=True)
    for folder in _CACHE.glob("copy-*"):
        if folder.stat().st_mtime < time.time() - _UNUSED_SECONDS:
            shutil.rmtree(folder, ignore_errors=True)
    return os.environ.get("SSH_CONNECTION", "").split()[::2]


def use(name: str, importable: bool = True) -> str | None:
    """The folder of an earlier copy, if there is one."""
    if not (folder := _folder(name)).is_dir():
        return None
    folder.touch()
    if importable:
        sys.path.insert(0, str(folder))
        invalidate_caches()
    return str(folder)


def store(name: str, archive: str) -> None:
    with tempfile.TemporaryDirectory(dir=_CACHE) as scratch:
        zipfile.ZipFile(io.BytesIO(base64.b64decode(archive))).extractall(f"{scratch}/new")
        _keep(Path(scratch, "new"), name)


def has_library(package: str, least: str) -> bool:
    """Whether version `least` or later is here, as an earlier run's copy or the host's own."""
    use(f"{package}-{platform()}")
    try:
        return _release(metadata.version(package)) >= _release(least)
    except metadata.PackageNotFoundError:
        return False


def keep_if_it_loads(name: str, module: str) -> bool:
    """Whether a copied library loads on this system. If it does not, the copy is deleted."""
    trial = [sys.executable, "-c", f"import {module}"]
    if _run(trial, _folder(name)).returncode:
        shutil.rmtree(_folder(name))
    return bool(use(name))


def install(name: str, requirement: str, pip: str | None) -> None:
    """Install a library into the cache. `pip` is the folder of our pip, as many hosts lack one."""
    with tempfile.TemporaryDirectory(dir=_CACHE) as scratch:
        flags = "--quiet", "--no-input", "--only-binary", ":all:", "--target", f"{scratch}/new"
        done = _run([sys.executable, "-m", "pip", "install", *flags, requirement], pip)
        if done.returncode:
            raise RuntimeError(done.stderr.strip().rpartition("\n")[2])
        shutil.rmtree(_folder(name), ignore_errors=True)
        _keep(Path(scratch, "new"), name)
    use(name)


def _folder(name: str) -> Path:
    return _CACHE / f"copy-{name}"


def _keep(new: Path, name: str) -> None:
    """Move a copy into place, unless a host that shares this home folder got there first."""
    try:
        new.rename(_folder(name))
    except OSError:
        if not _folder(name).is_dir():
            raise


def _run(command: list[str], search: Path | str | None) -> subprocess.CompletedProcess[str]:
    environment = os.environ | {"PYTHONPATH": str(search or ""), "PYTHONSAFEPATH": "1"}
    return subprocess.run(
        command, env=environment, stdin=subprocess.DEVNULL, capture_output=True, text=True
    )


def _release(version: str) -> list[int]:
    return [int(part) for part in re.findall(r"\d+", version)]


def _answer(function: str, arguments: list[Any]) -> dict[str, Any]:
    try:
        called = pkgutil.resolve_name(function) if ":" in function else globals()[function]
        return {"result": called(*arguments)}
    except Exception as error:
        return {"error": str(error), "status": getattr(error, "exit_status", 1)}


if __name__ == "__main__":
    print(f"\n{GREETING}", flush=True)  # on a line of its own, whatever the login has printed
    for line in sys.stdin.buffer:
        print(json.dumps(_answer(*json.loads(line))), flush=True)
