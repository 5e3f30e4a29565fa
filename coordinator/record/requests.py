"""Requests to a running coordinator, as files in its folder.

Whoever may write there may ask, so no port and no key is needed. The coordinator takes a request by
removing it, and then leaves an answer under the same id.
"""

import json
import secrets
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from dremnet.coordinator.record import folder as files
from dremnet.node.common.errors import InputError, RunError
from dremnet.node.common.files import replacing

_REQUEST, _ANSWER = ".request-", ".answer-"
_PATIENCE = 10.0  # seconds without a sign of life; a coordinator writes sites.json in each one
_NOTICE_SECONDS = 3.0
_LOOK_SECONDS = 0.02
_MAX_BYTES = 1 << 20


def ask(folder: Path, request: dict[str, Any], say: Callable[[str], None]) -> Any:
    """The coordinator's answer. `say` is told if that is long in coming."""
    name = secrets.token_hex(8)
    asked, answer = folder / f"{_REQUEST}{name}", folder / f"{_ANSWER}{name}"
    _require_unfinished(folder)
    try:
        with replacing(asked) as file:
            file.write(json.dumps(request, default=str).encode())
            (folder / f".{asked.name}.part").chmod(0o644)  # the coordinator may be another user
    except OSError as error:
        raise InputError(
            f"Cannot write in {folder}: {error.strerror}. Only those who may can change its run."
        ) from error
    began = seen_at = time.monotonic()
    sign, has_told = None, False
    try:
        while not answer.exists():
            time.sleep(_LOOK_SECONDS)
            now, latest = time.monotonic(), _sign_of_life(folder)
            sign, seen_at = latest, now if latest != sign else seen_at
            if not answer.exists():
                _require_unfinished(folder, unless=answer)
            if now > (began if asked.exists() else seen_at) + _PATIENCE:
                raise RunError(f"No coordinator answers for {folder}. Is its run going on?")
            if now > began + _NOTICE_SECONDS and not (has_told or asked.exists()):
                say("The coordinator has taken the change, and waits for its round to begin.")
                has_told = True
        return json.loads(answer.read_bytes())
    finally:
        asked.unlink(missing_ok=True)
        answer.unlink(missing_ok=True)


def take_requests(folder: Path) -> Iterator[tuple[str, Any]]:
    """Each with its id. One that is damaged is None, and one that was given up on is dropped."""
    for path in sorted(folder.glob(f"{_REQUEST}*")):
        try:
            status, request = path.lstat(), None
            if path.is_file() and status.st_size <= _MAX_BYTES:
                with suppress(ValueError, RecursionError):
                    request = json.loads(path.read_bytes())
            path.unlink()
        except OSError:
            continue
        if time.time() - status.st_mtime < 6 * _PATIENCE:
            yield path.name.removeprefix(_REQUEST), request


def give_answer(folder: Path, name: str, answer: Any) -> None:
    with suppress(OSError), replacing(folder / f"{_ANSWER}{name}") as file:
        file.write(json.dumps(answer).encode())


def _require_unfinished(folder: Path, unless: Path | None = None) -> None:
    if (summary := files.read_summary(folder)) and not (unless and unless.exists()):
        raise RunError(f"The run in {folder} is over ({summary['status']}).")


def _sign_of_life(folder: Path) -> int | None:
    with suppress(OSError):
        return (folder / files.SITES).stat().st_mtime_ns
    return None
