"""The limit on open files. Each connection takes one, and each of ZeroMQ's sockets more."""

from contextlib import suppress

SPARE_FILES = 256
_FILES_PER_PEER = 4  # a sensor's socket to it, and a connection each way


def allow_open_files(sensors: int) -> int | None:
    """Raise this process's limit to suit a network. Returns the hard limit, if there is one."""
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
