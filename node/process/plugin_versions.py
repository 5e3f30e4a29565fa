"""The versions of the plug-ins that sensors run, which must be the coordinator's too."""

import hashlib
import sys
from collections.abc import Mapping
from functools import cache
from pathlib import Path

from dremnet.node.channel.attacks import ATTACKS
from dremnet.node.common.plugin_files import source_files
from dremnet.node.common.plugins import is_built_in
from dremnet.node.estimators import ESTIMATORS
from dremnet.node.model import SOURCES

_ROLES: dict[str, Mapping[str, type]] = {
    "estimator": ESTIMATORS,
    "source": SOURCES,
    "attack": ATTACKS,
}


def plugin_versions() -> dict[str, str]:
    """A digest of the code of each kind that is loaded, under a name such as "source tapped"."""
    return {
        f"{role} {kind}": _digest(cls)
        for role, registry in _ROLES.items()
        for kind, cls in registry.items()
        if not is_built_in(cls)
    }


def differing(ours: Mapping[str, str], theirs: Mapping[str, str]) -> list[str]:
    """The kinds that both have loaded from files, and whose code is not the same."""
    in_both = (name for name in ours if ours[name] and theirs.get(name))
    return [name for name in in_both if ours[name] != theirs[name]]


@cache  # a class stays as it was loaded, whatever becomes of its file
def _digest(cls: type) -> str:
    """Hash the code of `cls` without file names or line ends. Empty for a script's class."""
    path = getattr(sys.modules.get(cls.__module__), "__file__", None)
    if cls.__module__ == "__main__" or not (path and Path(path).is_file()):
        return ""
    texts = sorted(file.read_bytes().splitlines() for file in source_files(Path(path)).values())
    return hashlib.sha256(repr(texts).encode()).hexdigest()[:16]
