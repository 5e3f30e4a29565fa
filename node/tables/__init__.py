"""Tables and text files as people save them. What cannot be read for certain is refused."""

from dremnet.node.tables.options import TableFormat
from dremnet.node.tables.readers import read_records, read_rows
from dremnet.node.tables.text import read_text

__all__ = ["TableFormat", "read_records", "read_rows", "read_text"]
