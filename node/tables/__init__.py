"""Tables and text files as people save them. What cannot be read for certain is refused.

A saved file becomes lines (`formats`), among which the rows (`layout`) and their header (`header`,
`start`) are found. `table` reads the chosen cells, and `reader` makes the terms from them. A live
feed (`feed`) shares the cells and terms, but must decide line by line.
"""

from dremnet.node.tables.options import TableFormat
from dremnet.node.tables.text import read_text

__all__ = ["TableFormat", "read_text"]
