"""Turn the text of flags into lists, mappings and tables.

Commas separate the items of a list. An item that holds one may go in double quotes. It needs none
if the table shows that its pieces belong together, as those of "$1,000-$1,999" do.
"""

import csv
import re
from collections.abc import Callable, Iterable, Sequence
from typing import TypedDict, TypeVar

import pandas as pd

from jaxcop.cli.options import ColumnOptions, ReadingOptions
from jaxcop.cli.terminal import warn_of_repeat
from jaxcop.data.columns.spelling import folded
from jaxcop.data.files.missing import MissingCode
from jaxcop.data.files.names import ColumnName, distinct_names, find_column, folded_name
from jaxcop.data.files.reading import FileOptions, open_table
from jaxcop.data.files.table import Table
from jaxcop.pairs.table_columns import LevelsByColumn, MergesByColumn

T = TypeVar("T")

_LINES = re.compile(r"(\d+)(?:-(\d+))?")
# A whole number with a decimal comma, as a spreadsheet writes it.
_WHOLE_WITH_COMMA = re.compile(r"-?[1-9]\d*,0+")


def parse_list(text: str | None) -> list[str]:
    """Split a comma-separated list."""
    if not text:
        return []
    items = next(csv.reader([" ".join(text.splitlines())], skipinitialspace=True))
    return [item.strip() for item in items]


def _split_known(text: str, separators: str, is_known: Callable[[str], bool]) -> list[str]:
    """Split a text into [item, separator, item, ...], as `re.split` does.

    Pieces are joined again where that makes a known item, unless each of them is known by itself.
    """
    pieces = re.split(f"([{separators}])", text)
    parts = []
    while pieces:
        # From the longest down, the runs that begin and end with an item.
        runs = (pieces[:length] for length in range(len(pieces), 1, -2))
        joinable = (
            run for run in runs if is_known("".join(run)) and not all(map(is_known, run[::2]))
        )
        run = next(joinable, pieces[:1])
        separator = pieces[len(run) : len(run) + 1]
        parts += ["".join(run).strip(), *separator]
        pieces = pieces[len(run) + 1 :]
    return parts


def _known_in(column: pd.Series) -> Callable[[str], bool]:
    known = {folded(level) for level in column.dropna().unique() if isinstance(level, str)}
    return lambda text: folded(text) in known


def parse_levels(text: str | None, column: pd.Series) -> list[str] | None:
    """Read a list of the levels of a column."""
    if not text or '"' in text:
        return parse_list(text) or None
    return _split_known(text, ",", _known_in(column))[::2]


def parse_merges(text: str | None, column: pd.Series) -> dict[str, str]:
    """Read a list such as "3=4,5=6" as a mapping from each level to the one that it joins."""
    if not text:
        return {}
    is_known = _known_in(column)
    # Double quotes may stand around a level or around a whole item; neither is needed.
    unquoted = (
        text if any('"' in str(level) for level in column.unique()) else text.replace('"', "")
    )
    parts = _split_known(unquoted, ",=", is_known)
    levels, separators = parts[::2], "".join(parts[1::2])
    if not all(levels) or not re.fullmatch("=(,=)*", separators):
        raise ValueError(f"--merge expects LEVEL=NEIGHBOUR, not {text!r}")
    return dict(zip(levels[::2], levels[1::2], strict=True))


def split_column(flag: str, text: str, names: Sequence[ColumnName]) -> tuple[int, str]:
    """Split COLUMN=REST into the column's position and the rest. Either may hold an equals sign."""
    first, _, rest = text.partition("=")
    if not first or not rest:
        raise ValueError(f"{flag} expects COLUMN=VALUES, not {text!r}")
    name = _leading_name(text, names) or first
    return find_column(names, name.strip()), text[len(name) + 1 :].strip()


def _leading_name(text: str, names: Sequence[ColumnName]) -> str | None:
    """The part of a text before one of its equals signs that is the name of a column, if any is."""
    known = set(map(folded_name, distinct_names(names)))
    starts = (text[: sign.start()] for sign in re.finditer("=", text))
    return next((start for start in starts if folded_name(start) in known), None)


def _parse_missing(uses: Iterable[str], table: Table) -> list[MissingCode]:
    """Read each use of --missing. Codes that follow COLUMN= are for that column alone."""
    codes = []
    for text in uses:
        position = None
        if _leading_name(text, table.names) and not table.holds(MissingCode(text, None)):
            position, text = split_column("--missing", text, table.names)
        for item in _missing_items(text, table):
            if "=" in item and not table.holds(MissingCode(item, position)):
                position, item = split_column("--missing", item, table.names)
            codes.append(MissingCode(item, position))
    return codes


def _missing_items(text: str, table: Table) -> list[str]:
    if '"' in text:
        return parse_list(text)
    if _WHOLE_WITH_COMMA.fullmatch(text) and table.frame.isin([text]).any(axis=None):
        whole = text.partition(",")[0]
        table.remarks.guess(
            f"--missing {text} was read as one number; for two codes, write 0,{whole}"
        )
        return [whole]

    def is_known(item: str) -> bool:
        # "8,9" is two codes, even where some cell holds the decimal 8,9.
        has_words = any(map(str.isalpha, item))
        return (has_words or "," not in item) and table.holds(MissingCode(item, None))

    return _split_known(text, ",", is_known)[::2]


def _parse_skip_rows(text: str | None) -> int | list[int]:
    """Read a count of lines at the top, such as "3", or a list of lines, such as "2-3,7"."""
    if text is None or text.strip().isdecimal():
        return int(text or 0)
    lines: list[int] = []
    for item in parse_list(text):
        match = _LINES.fullmatch(item)
        listed = range(int(match[1]), int(match[2] or match[1]) + 1) if match else ()
        if not 0 < len(listed) <= 10**7:
            raise ValueError(f"--skip-rows expects a count, or lines such as 2-3,7, not {text!r}")
        lines += listed
    return lines


def open_given_table(file: str, options: ReadingOptions, wanted: Sequence[ColumnName]) -> Table:
    """Open the command's table. The `wanted` columns may decide the sheet of a workbook."""
    file_options = FileOptions(
        delimiter=options.delimiter,
        decimal=options.decimal,
        encoding=options.encoding,
        header=options.header,
        names=parse_list(options.names) or None,
        sheet=options.sheet,
        skip_rows=_parse_skip_rows(options.skip_rows),
    )
    table = open_table(file, file_options, wanted)
    table.mark_missing(_parse_missing(options.missing or [], table))
    return table


class ColumnArguments(TypedDict):
    """The arguments of these names in `screen` and `fit_vine`."""

    ordinal: list[str]
    nominal: list[str]
    continuous: list[str]
    skip: list[str]
    levels: LevelsByColumn
    merge: MergesByColumn


def open_for_columns(options: ColumnOptions, also: list[str]) -> tuple[Table, ColumnArguments]:
    """Open the table, in which the columns that the flags name, and those in `also`, are wanted."""
    lists = options.ordinal, options.nominal, options.continuous, options.skip
    ordinal, nominal, continuous, skip = map(parse_list, lists)
    levels, merges = options.levels or [], options.merge or []
    with_levels = [text.partition("=")[0] for text in levels + merges]
    table = open_given_table(
        options.file, options, [*ordinal, *nominal, *continuous, *skip, *with_levels, *also]
    )
    return table, ColumnArguments(
        ordinal=ordinal,
        nominal=nominal,
        continuous=continuous,
        skip=skip,
        levels=by_column(table, "--levels", levels, parse_levels),
        merge=by_column(table, "--merge", merges, parse_merges),
    )


def by_column(
    table: Table, flag: str, uses: list[str], parse: Callable[[str, pd.Series], T]
) -> dict[ColumnName, T]:
    """Read each COLUMN=... that a flag was given."""
    parsed: dict[ColumnName, T] = {}
    for text in uses:
        position, rest = split_column(flag, text, table.names)
        name = distinct_names(table.names)[position]
        if name in parsed:
            warn_of_repeat(f"{flag} for {name}")
        parsed[name] = parse(rest, table.unread_column(position))
    return parsed
