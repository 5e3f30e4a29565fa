"""What dremnet needs of the platform. It loads no NumPy, so it can be used before NumPy is."""

import os

from dremnet.node.common.errors import RunError

# Matrices are small and processes many, so BLAS threads would only compete. These environment
# variables act only if they are set before NumPy is imported.
ONE_BLAS_THREAD = dict.fromkeys(
    ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)


def require_unix(what: str) -> None:
    """Sensors and their coordinator rely on Unix for signals, locks and forks."""
    if not hasattr(os, "fork"):
        raise RunError(
            f"{what} needs Linux or macOS. On Windows, use it inside WSL, or run the network in "
            "Docker with `dremnet compose`. `dremnet simulate` computes the same estimates here."
        )
