"""What dremnet needs of the platform. It loads no NumPy, so it can be used before NumPy loads."""

import os
from contextlib import suppress

from dremnet.node.common.errors import InputError, RunError

# Matrices are small and processes many, so BLAS threads would only compete. These environment
# variables act only if they are set before NumPy is imported.
ONE_BLAS_THREAD = dict.fromkeys(
    ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)
SPARE_FILES = 256
_FILES_PER_PEER = 4  # a sensor's socket to the peer, and a connection each way
# The names by which pip knows libraries, where Python imports them by another name.
PACKAGES = {
    "charset_normalizer": "charset-normalizer",
    "fontTools": "fonttools",
    "prometheus_client": "prometheus-client",
    "python_calamine": "python-calamine",
    "serial": "pyserial",
    "tomli_w": "tomli-w",
    "yaml": "pyyaml",
    "zmq": "pyzmq",
}


def require_unix(what: str) -> None:
    """Refuse to do `what` on Windows, as a run relies on Unix for signals, locks and forks."""
    if not hasattr(os, "fork"):
        raise RunError(
            f"{what} needs Linux or macOS. On Windows, use it inside WSL, or run the network in "
            "Docker with `dremnet compose`. `dremnet simulate` computes the same estimates here."
        )


def missing_library(error: BaseException) -> InputError | None:
    """What to install, if the error comes from a library that a light install leaves out."""
    if not isinstance(error, ModuleNotFoundError):
        return None
    from importlib import metadata  # slow to load

    module = (error.name or "").partition(".")[0]
    package = PACKAGES.get(module, module)
    with suppress(metadata.PackageNotFoundError):
        for requirement in metadata.requires("dremnet") or ():
            if requirement.partition(">")[0] == package and ";" not in requirement:
                return InputError(
                    f"This needs the library {package}: pip install '{requirement}'. "
                    "Installing dremnet without --no-deps brings all its libraries."
                )
    return None


def allow_open_files(sensors: int) -> int | None:
    """Raise the limit on open files to suit a network, and return the hard limit, if any."""
    try:
        import resource
    except ImportError:  # Windows has no such limit
        return None
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    most = None if hard == resource.RLIM_INFINITY else hard
    wanted = _FILES_PER_PEER * (sensors + SPARE_FILES)
    wanted = min(wanted, most or wanted)
    if 0 <= soft < wanted:
        with suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))
    return most
