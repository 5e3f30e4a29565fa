"""Shows dremnet's own code a system like Windows. A test installs this as `sitecustomize`.

Libraries still see the real system, as they have ways of their own on Windows.
"""

import builtins
import errno
import multiprocessing
import os
import select
import signal
import socket
import sys
import time
import warnings
from pathlib import Path
from types import ModuleType

MODULES = {"fcntl", "resource", "termios", "tty", "pty", "pwd", "grp", "syslog", "posix"}
NAMES = {
    os: """fork killpg getuid geteuid getgid getegid setuid setgid setgroups getpgid getpgrp setsid
        setpgid chown fchown fchmod pread pwrite readv writev fdatasync sync mkfifo pipe2 nice
        sysconf uname statvfs getloadavg sched_getaffinity register_at_fork wait wait4 lockf
        posix_fallocate set_blocking get_blocking WNOHANG O_NOCTTY O_NONBLOCK O_CLOEXEC O_NOFOLLOW
        O_DIRECTORY O_SYNC""",
    signal: """SIGKILL SIGCHLD SIGHUP SIGPIPE SIGQUIT SIGSTOP SIGCONT SIGTSTP SIGALRM SIGUSR1
        SIGUSR2 SIGWINCH SIGXFSZ pause alarm setitimer pthread_sigmask pthread_kill""",
    select: "poll epoll PIPE_BUF",
    socket: "AF_UNIX SO_REUSEPORT",
    time: "clock_gettime tzset",
}
_import, _get_context = builtins.__import__, multiprocessing.get_context


def is_dremnet(frame):
    while frame and frame.f_globals.get("__name__", "").startswith(("pathlib", __name__)):
        frame = frame.f_back
    return bool(frame) and frame.f_globals.get("__name__", "").partition(".")[0] == "dremnet"


def hide(module, names):
    def hidden(name):
        def get(_):
            if is_dremnet(_frame()) or name not in vars(module):
                raise AttributeError(f"module '{module.__name__}' has no attribute '{name}'")
            return vars(module)[name]

        return property(get, lambda _, value: vars(module).update({name: value}))

    module.__class__ = type("Lesser", (ModuleType,), {name: hidden(name) for name in names})


class System(ModuleType):
    @property
    def platform(self):
        return "win32" if is_dremnet(_frame()) else vars(sys)["platform"]


def import_without_unix(name, *arguments, **keywords):
    if name in MODULES and is_dremnet(_frame()):
        raise ModuleNotFoundError(f"No module named '{name}'", name=name)
    return _import(name, *arguments, **keywords)


def context_without_fork(method=None):
    if method in ("fork", "forkserver") and is_dremnet(_frame()):
        raise ValueError(f"cannot find context for '{method}'")
    return _get_context(method)


def is_open(path):
    return os.path.realpath(path) in {
        os.path.realpath(f"/proc/self/fd/{descriptor}") for descriptor in range(3, 64)
    }


def refuse(event, arguments):
    """Windows has no /proc, opens no folder, and neither removes nor renames an open file."""
    paths = {"open": 1, "os.listdir": 1, "os.scandir": 1, "os.remove": 1, "os.rename": 2}
    if event not in paths or not is_dremnet(_frame()):
        return
    for path in (path for path in arguments[: paths[event]] if not isinstance(path, int)):
        if str(path).startswith("/proc/"):
            raise FileNotFoundError(errno.ENOENT, "No such file or directory", str(path))
        is_folder = event == "open" and Path(path).is_dir()
        if is_folder or (event in ("os.remove", "os.rename") and is_open(path)):
            raise PermissionError(errno.EACCES, "Access is denied", str(path))


_frame = sys._getframe
for module, names in NAMES.items():
    hide(module, set(names.split()))
builtins.__import__, multiprocessing.get_context = import_without_unix, context_without_fork
sys.__class__ = System
sys.addaudithook(refuse)
warnings.filterwarnings("ignore", category=EncodingWarning)
warnings.filterwarnings("error", category=EncodingWarning, module="dremnet")
