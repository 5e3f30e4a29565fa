"""The one way from cells to measurements, for files and feeds alike.

A reader (`text_table` or `typed_table` for a file, `feed` for live lines) ties the user's `request`
to a header as a `selection`, and gives blocks of the chosen cells. The `stage` keeps the rows that
are asked for, works out the `terms`, and watches for what casts doubt on them: `far_values`,
`influence` and `times`. `reader` puts these together for a file.
"""
