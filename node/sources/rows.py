"""The rows that the scenario's [source] asks for: of a saved table, or of a live feed."""

from dremnet.node.tables.feed import FeedParser as FeedParser
from dremnet.node.tables.reader import RowReader as RowReader
