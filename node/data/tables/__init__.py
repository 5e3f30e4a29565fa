"""Tables and text files as people save them. What cannot be read for certain is refused.

A text file becomes lines (`formats`), among which the rows (`layout`) and their header (`header`)
are found. Workbooks and the formats that store columns keep the types of their cells.
"""

from dremnet.node.data.tables.text import read_text
from dremnet.node.protocol.data_settings import TableFormat

__all__ = ["TableFormat", "read_text"]
