"""The one way from cells to measurements, for files and feeds alike.

`reader` takes a file through these steps, in this order:

1. `header` finds the rows, and the names above them.
2. `selection` ties the user's request to those names, and finds the `clock`.
3. `table` reads the selected cells as blocks of numbers. A `feed` does so for live lines.
4. `stage` keeps the rows that are asked for.
5. `reader` drops the copies of rows, and puts the rest in order of time.
6. `stage` works out the `terms`, and shows the rows to `inspection`.

Whatever `inspection` suspects at the end of the file is refused, unless the request accepts it.
"""
