"""Whether a site may withdraw its rows and read its feed again, without losing any by mistake."""

from collections.abc import Sequence

from dremnet.node.common.errors import InputError
from dremnet.node.data.feeds.bookmark import Bookmark
from dremnet.node.data.feeds.log_files import LogFolder
from dremnet.node.data.feeds.log_place import LogPlace, unwanted_among
from dremnet.node.protocol.messages import FileRead


def has_whole_log(path: str, had: Sequence[FileRead]) -> bool:
    """Whether the log at `path` still holds all that the site `had` read of it."""
    return bool(had) and unwanted_among(LogFolder(path).settled_files(), had) is not None


def require_meant(path: str, bookmark: bytes, rows: int) -> None:
    """Refuse a `--start-over` that was left on from the last start, if it would cost rows."""
    saved = Bookmark.unpack(bookmark, rows, path)
    if not saved.has_started_over:
        return
    if saved.place:
        rows = LogPlace.unpack(saved.place).rows_deleted(LogFolder(path).settled_files())
    if rows:
        raise InputError(
            f"--start-over would lose {rows:,} rows that cannot be read again, and may have been "
            "left on from the last start. Start the sensor without it. If those rows are meant to "
            "go, stop it after that, and start it with the flag once more."
        )
