"""Tables and text files as people save them. What cannot be read for certain is refused.

`formats` opens a file. Its bytes become `text`, and then `lines` of cells, as JSON's `records` and
`workbooks` do too. `values` says what a cell holds, and `columns` which cell a user's name means.
"""
