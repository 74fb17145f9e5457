"""Reading and screening the user's tables.

`reading.read_table` turns a file into a `table.Table`. Text goes through `encoding` (bytes to
text), `text` (text to rows of cells) and `layout` (rows to named columns), and its cells become
numbers only when a column is used. `screening.screen` types, correlates and fits all the columns.
"""
