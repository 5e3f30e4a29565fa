"""Loads users' own classes, such as estimators, when an operator names their file."""

import errno
import importlib.util
import sys
import traceback
import zlib
from collections.abc import Iterable, Iterator
from contextlib import ContextDecorator, contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any, TypeVar

from dremnet.node.common.errors import DremnetError, InputError, RunError, suggest
from dremnet.node.common.platforms import missing_library
from dremnet.node.common.plugin_files import import_root

Kind = TypeVar("Kind")
_loading: list[Path] = []
_reading_a_record = ContextVar("reading_a_record", default=False)
# These errors are the machine's fault, even when a plug-in's code meets them.
_REMEDIES = {
    errno.EMFILE: "Raise the limit with `ulimit -n`, or with LimitNOFILE in a systemd unit.",
    errno.ENFILE: "The whole machine has too many open.",
    errno.ENOSPC: "Make room on the disk.",
    errno.EDQUOT: "Make room on the disk.",
    errno.EFBIG: "Raise the limit with `ulimit -f`.",
    errno.ENOMEM: "Free some memory.",
    errno.ENOBUFS: "Free some memory.",
    errno.EIO: "Check the disk or the device.",
}
# NumPy's messages for the usual mistakes in a plug-in give no remedy, or the wrong one.
_NUMPY_HINTS = {
    "is read-only": "Make a new array, as in x = x + change.",
    "truth value of an array": "It holds many sensors at once, so choose with np.where.",
    "matmul: ": "Arrays have leading axes for sensors and trials, so in place of phi @ theta "
    "write np.sum(phi * theta, axis=-1, keepdims=True).",
}


def load_plugins(paths: Iterable[str | Path]) -> None:
    """Run each Python file once. Its subclasses that name a `kind` register themselves."""
    for path in (Path(path).resolve() for path in paths):
        if not (path.is_file() and path.suffix == ".py"):
            raise InputError(f"The plug-in {path} is not a Python file.")
        _loading.append(path)
        try:
            _import(path)
        except (Exception, SystemExit) as error:
            raise InputError(f"The plug-in {path} failed to load: {_explain(error)}") from error
        finally:
            _loading.pop()


def refuse_inside_plugin() -> None:
    """Refuse a run while a plug-in loads, as each sensor would load it and start another run."""
    if _loading:
        raise InputError(
            f"{_loading[-1].name} starts a run as it loads, and every sensor loads it. "
            'Move that call to another file, or under `if __name__ == "__main__":`.'
        )


def _import(path: Path) -> None:
    """Load the file as a script, which may import files beside it and be part of a package."""
    root = import_root(path)
    if str(root) not in sys.path:
        sys.path.append(str(root))  # It goes last, so that a file there hides no library.
    parts = path.relative_to(root).with_suffix("").parts
    if len(parts) > 1 and parts[0] != "dremnet":
        module = importlib.import_module(".".join(parts).removesuffix(".__init__"))
        if Path(module.__file__ or "").resolve() == path:
            return
    name = f"dremnet_plugin_{zlib.crc32(bytes(path)):x}"
    if name not in sys.modules:
        spec = importlib.util.spec_from_file_location(name, path)
        assert spec and spec.loader
        module = sys.modules[name] = importlib.util.module_from_spec(spec)
        try:
            spec.loader.exec_module(module)
        except BaseException:
            del sys.modules[name]
            raise


def register_kind(registry: dict[str, Any], what: str, kind: str | None, cls: type) -> None:
    """Register a class by its `kind`. A user's kind may be defined again, as in a notebook."""
    if kind in registry and is_built_in(registry[kind]):
        raise ValueError(f"the {what} kind '{kind}' is built in. Choose another name.")
    if kind:
        registry[kind] = cls


def find_kind(registry: dict[str, Kind], what: str, kind: str) -> Kind:
    if kind not in registry:
        raise InputError(
            f"Unknown {what} kind '{kind}'. {suggest(kind, registry)} "
            "For a kind of your own, name its file with --plugin, or in Python import it."
        )
    return registry[kind]


def require_kind(registry: dict[str, Kind], what: str, kind: str) -> None:
    """Refuse a scenario's unknown kind, unless that scenario is only read from a record."""
    if not _reading_a_record.get():
        find_kind(registry, what, kind)


@contextmanager
def plugins_optional() -> Iterator[None]:
    """Let a stored run load without its plug-ins. Whatever needs one later says it is missing."""
    token = _reading_a_record.set(True)
    try:
        yield
    finally:
        _reading_a_record.reset(token)


def is_built_in(kind: type) -> bool:
    return kind.__module__.startswith("dremnet.")


def refuse_overrides(kind: type, methods: Iterable[str], remedy: str) -> None:
    """Refuse a class that defines one of these `methods`, which dremnet would never call."""
    if found := [name for name in methods if callable(getattr(kind, name, None))]:
        raise InputError(f"{kind.__name__} defines {found[0]}, which dremnet never calls. {remedy}")


class wrap_errors(ContextDecorator):
    """Turns a failure in code that may be a user's, or in received settings, into a message.

    It is a class because it is entered in every round, and a generator takes three times as long.
    """

    def __init__(self, what: str, but: type[Exception] = DremnetError) -> None:
        self._what, self._passed = what, (DremnetError, MemoryError, but)

    def __enter__(self) -> None:
        pass

    def __exit__(self, _: object, error: BaseException | None, __: object) -> None:
        if isinstance(error, Exception) and not isinstance(error, self._passed):
            known = missing_library(error) or _system_error(error)
            raise known or InputError(f"{self._what} failed: {_explain(error)}") from error


def _system_error(error: Exception) -> DremnetError | None:
    """Explain an error of the operating system. Returns None for others, or a plug-in's mistake."""
    if not (isinstance(error, OSError) or type(error).__module__ == "zmq.error"):
        return None
    remedy = _REMEDIES.get(getattr(error, "errno", 0), "")
    if not remedy and _users_line(error):
        return None
    cause, path = getattr(error, "strerror", None) or error, getattr(error, "filename", None)
    if path and not remedy:
        return InputError(f"{path}: {cause}.")
    where = f" ({path})" if path else ""
    return RunError(f"The operating system reports: {cause}{where}. {remedy}".rstrip())


def _explain(error: BaseException) -> str:
    line = _users_line(error)
    hints = [f". {hint}" for words, hint in _NUMPY_HINTS.items() if line and words in str(error)]
    return f"{type(error).__name__}: {error}{line}{''.join(hints)}"


def _users_line(error: BaseException) -> str:
    """Name the traceback's deepest line that is neither dremnet's nor a library's, if any."""
    places = [
        f" ({frame.f_code.co_filename}, line {line})"
        for frame, line in traceback.walk_tb(error.__traceback__)
        if not frame.f_code.co_filename.startswith((sys.prefix, sys.base_prefix, "<frozen"))
        and str(frame.f_globals.get("__package__")).partition(".")[0] != "dremnet"
    ]
    return places[-1] if places else ""
