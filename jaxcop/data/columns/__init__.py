"""Columns as people hold them, turned into numbers and ordered levels.

A *level* is one of the distinct values of an ordinal column, such as 3 or "Agree".
`typed.read_column` is the way in. `values` reads a column as numbers, and `ordinal` as positions in
a list of levels. Where nobody gave that list, `order` infers it, from `bands` such as "18-24" or
from the usual scales of words. `suspects` finds values such as -99 that probably stand for a
missing answer.
"""
