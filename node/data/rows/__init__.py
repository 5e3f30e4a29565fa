"""The one way from cells to measurements, for files and feeds alike.

`reader` takes each block of a file's rows through these steps, in this order:

1. `text_table` or `typed_table` reads the cells of the `selection`, which ties the user's `request`
to the file's header. A `feed` does the same for live lines. 2. The `stage` keeps the rows that are
asked for. 3. The `reader` drops the copies of rows, and puts the rest in the order of their
`clock`. 4. The `stage` works out the `terms`, and shows the rows to `inspection` and `quantities`.

Whatever `inspection` and `quantities` suspect at the end of the file is refused, unless the request
accepts it.
"""
