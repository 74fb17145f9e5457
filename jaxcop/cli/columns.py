"""Read the flags that say how to take each column of a table."""

from collections.abc import Callable
from typing import TypedDict, TypeVar

import pandas as pd

from jaxcop.cli.options import ColumnOptions, TableOptions
from jaxcop.cli.parsing import (
    open_given_table,
    parse_levels,
    parse_list,
    parse_merges,
    split_column,
)
from jaxcop.cli.repeats import only_the_last
from jaxcop.cli.terminal import tell
from jaxcop.tables.names import ColumnName, distinct_names
from jaxcop.tables.selection import LevelsByColumn, MergesByColumn
from jaxcop.tables.table import Table

T = TypeVar("T")


class ColumnArguments(TypedDict):
    """The arguments of these names in `screen` and `fit_vine`."""

    ordinal: list[str]
    continuous: list[str]
    skip: list[str]
    levels: LevelsByColumn
    merge: MergesByColumn


def open_for_columns(
    source: TableOptions, options: ColumnOptions, also: list[str]
) -> tuple[Table, ColumnArguments]:
    """Open the table, in which the columns that the flags name, and those in `also`, are wanted."""
    ordinal, continuous, skip = map(parse_list, (options.ordinal, options.continuous, options.skip))
    with_levels = [text.partition("=")[0] for text in options.levels + options.merge]
    table = open_given_table(source, [*ordinal, *continuous, *skip, *with_levels, *also])
    return table, ColumnArguments(
        ordinal=ordinal,
        continuous=continuous,
        skip=skip,
        levels=_by_column(table, "--levels", options.levels, parse_levels),
        merge=_by_column(table, "--merge", options.merge, parse_merges),
    )


def _by_column(
    table: Table, flag: str, uses: tuple[str, ...], parse: Callable[[str, pd.Series], T]
) -> dict[ColumnName, T]:
    """Read each COLUMN=... that a flag was given."""
    parsed: dict[ColumnName, T] = {}
    for text in uses:
        position, rest = split_column(flag, text, table.names)
        name = distinct_names(table.names)[position]
        if name in parsed:
            tell("Warning", only_the_last(f"{flag} for {name}"))
        parsed[name] = parse(rest, table.unread_column(position))
    return parsed
