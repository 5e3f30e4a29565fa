"""What runs where."""

import os

from dremnet.node.common.errors import RunError


def require_unix(what: str) -> None:
    """Sensors and their coordinator rely on Unix for signals, locks and forks."""
    if not hasattr(os, "fork"):
        raise RunError(
            f"{what} needs Linux or macOS. On Windows, use it inside WSL, or run the network in "
            "Docker with `dremnet compose`. `dremnet simulate` computes the same estimates here."
        )
