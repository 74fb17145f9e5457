"""Turn the text of flags into lists, mappings and tables."""

import csv
import sys
from collections.abc import Iterable

from jaxcop.cli.options import TableOptions
from jaxcop.tables.reading import read_table
from jaxcop.tables.table import Table


def parse_list(text: str | None) -> list[str]:
    """Split a comma-separated list. An item that holds a comma goes in double quotes."""
    if not text:
        return []
    items = next(csv.reader([text], skipinitialspace=True))
    return [item.strip() for item in items]


def parse_assignments(flag: str, assignments: Iterable[str]) -> dict[str, str]:
    """Split each NAME=VALUE at its first equals sign. An error names the `flag` they came with."""
    values = {}
    for text in assignments:
        name, _, value = text.partition("=")
        if not name or not value:
            raise ValueError(f"{flag} expects NAME=VALUE, not {text!r}")
        values[name.strip()] = value.strip()
    return values


def parse_merges(text: str | None) -> dict[str, str]:
    """Read a list such as "3=4,5=6" as a mapping from each level to the one that it joins."""
    return parse_assignments("--merge", parse_list(text))


def open_table(options: TableOptions) -> Table:
    """Read the table, and tell the user on standard error what had to be guessed."""
    table = read_table(
        options.file,
        delimiter=options.delimiter,
        decimal=options.decimal,
        encoding=options.encoding,
        header=options.header,
        names=parse_list(options.names) or None,
        sheet=options.sheet,
        missing=parse_list(options.missing),
    )
    for note in table.notes:
        print(f"Note: {note}", file=sys.stderr)
    return table
