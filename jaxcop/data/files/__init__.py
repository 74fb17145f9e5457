"""Reading the user's tables.

`reading.open_table` turns a file into a `table.Table`. Text goes through `encoding` (bytes to
text), `text` (text to rows of cells) and `layout` (rows to named columns). A column is read only
when it is used: `missing` takes out the missing values, and `cells` makes numbers or dates of its
text. `frames` goes between a `Table` and a data frame.
"""
