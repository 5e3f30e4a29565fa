"""Requests to a running coordinator, as files in its folder.

Whoever may write in the folder may ask, so no port or key is needed. The coordinator takes a
request by removing its file, and the asker withdraws it the same way, so only one can succeed.
Under the request's id the coordinator leaves a receipt as soon as the change is on record, and an
answer once the change is in force. Once there is a receipt, `ask` raises no error.
"""

import json
import os
import secrets
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from dremnet.coordinator.record import folder as files
from dremnet.node.common.errors import InputError, RunError
from dremnet.node.common.files import replacing

_REQUEST, _RECEIPT, _ANSWER = ".request-", ".receipt-", ".answer-"
_PATIENCE = 10.0  # seconds without a sign of life; a coordinator writes sites.json every second
_NOTICE_SECONDS = 3.0
_LOOK_SECONDS = 0.02
_MAX_BYTES = 1 << 20


def ask(folder: Path, request: dict[str, Any], say: Callable[[str], None]) -> Any:
    """Send a request and return the coordinator's answer. `say` is told of a long wait."""
    name = secrets.token_hex(8)
    asked, receipt, answer = (folder / f"{kind}{name}" for kind in (_REQUEST, _RECEIPT, _ANSWER))
    if ending := _ending(folder):
        raise RunError(ending)
    try:
        with replacing(asked) as file:
            file.write(json.dumps(request, default=str).encode())
            (folder / f".{asked.name}.part").chmod(0o644)  # the coordinator may be another user
    except OSError as error:
        raise InputError(
            f"Cannot write in {folder}: {error.strerror}. Only those who may can change its run."
        ) from error
    try:
        trouble = _wait(folder, asked, answer, say)
        if answer.exists():
            return json.loads(answer.read_bytes())
        if receipt.exists():
            say(f"The change is on record, but its round has not begun. {trouble}")
            return json.loads(receipt.read_bytes())
        try:
            asked.unlink()
        except FileNotFoundError:
            raise RunError(
                f"The coordinator fell silent in the middle of the change. `dremnet fault {folder}`"
                " lists the faults that are in force."
            ) from None
        raise RunError(trouble)
    finally:
        for path in (asked, receipt, answer):
            path.unlink(missing_ok=True)


def _wait(folder: Path, asked: Path, answer: Path, say: Callable[[str], None]) -> str:
    """Wait for as long as the coordinator lives. If no answer comes, return the reason."""
    began = seen_at = time.monotonic()
    sign, has_told = None, False
    while not answer.exists():
        time.sleep(_LOOK_SECONDS)
        now, latest = time.monotonic(), _sign_of_life(folder)
        if latest != sign:
            sign, seen_at = latest, now
            with suppress(OSError):
                os.utime(asked)  # or a request in a long queue would look abandoned
        if ending := _ending(folder):
            return ending
        if now > seen_at + _PATIENCE:
            return f"No coordinator answers for {folder}. Is its run going on?"
        if now > began + _NOTICE_SECONDS and not (has_told or asked.exists() or answer.exists()):
            say("The coordinator has taken the change, and waits for its round to begin.")
            has_told = True
    return ""


def take_requests(folder: Path) -> Iterator[tuple[str, Any]]:
    """Yield each request with its id. A damaged one is None, and an abandoned one is dropped."""
    for path in sorted(folder.glob(f"{_REQUEST}*")):
        try:
            status, request = path.lstat(), None
            if path.is_file() and status.st_size <= _MAX_BYTES:
                with suppress(ValueError, RecursionError):
                    request = json.loads(path.read_bytes())
            path.unlink()
            now = folder.stat().st_mtime  # the file server's clock, which may differ from ours
        except OSError:
            continue
        if now - status.st_mtime < 6 * _PATIENCE:
            yield path.name.removeprefix(_REQUEST), request


def give_receipt(folder: Path, name: str, answer: Any) -> None:
    _leave(folder / f"{_RECEIPT}{name}", answer)


def give_answer(folder: Path, name: str, answer: Any) -> None:
    _leave(folder / f"{_ANSWER}{name}", answer)


def _leave(path: Path, answer: Any) -> None:
    with suppress(OSError), replacing(path) as file:
        file.write(json.dumps(answer).encode())


def _ending(folder: Path) -> str:
    """A sentence that says that the run is over, or "" while it is not."""
    summary = files.read_summary(folder)
    return f"The run in {folder} is over ({summary['status']})." if summary else ""


def _sign_of_life(folder: Path) -> int | None:
    with suppress(OSError):
        return (folder / files.SITES).stat().st_mtime_ns
    return None
