"""`jaxcop screen`: screen every column of a table, and print or report the result."""

import sys
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

import pandas as pd

from jaxcop.cli.options import ScreenOptions
from jaxcop.cli.parsing import (
    open_given_table,
    parse_levels,
    parse_list,
    parse_merges,
    split_column,
)
from jaxcop.cli.printing import print_json
from jaxcop.cli.terminal import print_text
from jaxcop.fitting.columns.spelling import comma_list
from jaxcop.reporting.screen_report import screening_overview, write_screen_report
from jaxcop.results.tabular import as_text
from jaxcop.tables.names import ColumnName, distinct_names
from jaxcop.tables.screening import Screening, screen
from jaxcop.tables.table import Table

T = TypeVar("T")


def run(options: ScreenOptions) -> None:
    """Screen the table and print the result, then write the report if one was asked for."""
    named = [
        *(
            name
            for flag in (options.ordinal, options.continuous, options.skip)
            for name in parse_list(flag)
        ),
        *(text.partition("=")[0] for text in options.levels + options.merge),
    ]
    table = open_given_table(options.table, named)
    result = _screen(table, options)
    if options.json:
        _print_as_json(result)
    else:
        _print_as_text(result, told=table.remarks.sentences)
    if options.out:
        file = options.table.file
        title = "standard input" if file == "-" else Path(file).name
        page = write_screen_report(options.out, result, title)
        print(f"Wrote {page}", file=sys.stderr)


def _by_column(
    table: Table, flag: str, uses: tuple[str, ...], parse: Callable[[str, pd.Series], T]
) -> dict[ColumnName, T]:
    """Read each COLUMN=... that a flag was given."""
    parsed: dict[ColumnName, T] = {}
    for text in uses:
        position, rest = split_column(flag, text, table.names)
        parsed[distinct_names(table.names)[position]] = parse(rest, table.unread_column(position))
    return parsed


def _screen(table: Table, options: ScreenOptions) -> Screening:
    analysis = options.analysis
    return screen(
        table,
        analysis.families,
        ordinal=parse_list(options.ordinal),
        continuous=parse_list(options.continuous),
        skip=parse_list(options.skip),
        levels=_by_column(table, "--levels", options.levels, parse_levels),
        merge=_by_column(table, "--merge", options.merge, parse_merges),
        pairs=options.pairs,
        ties=analysis.ties,
        sampling_weights=analysis.sampling_weights,
        criterion=analysis.criterion,
        adequacy=analysis.adequacy,
        replicates=analysis.replicates,
        seed=analysis.seed,
        progress=sys.stderr.isatty(),
    )


def _print_as_json(result: Screening) -> None:
    fields = {
        "columns": result.columns,
        "correlations": result.correlations.to_dict(),
        "tree": result.tree,
        "pairs": result.to_frame(),
        "notes": result.notes,
    }
    print_json(fields)


def _print_as_text(result: Screening, told: list[str]) -> None:
    """Print the result, and those of its notes that the user was not `told` while the table was read."""
    print_text(
        "\n".join(["Columns", *_column_lines(result.columns)]),
        _titled("Maximum spanning tree", result.tree),
        _titled(result.summary, screening_overview(result)),
        *(note for note in result.notes if note not in told),
    )


def _column_lines(columns: pd.DataFrame) -> list[str]:
    width = columns["column"].str.len().max()
    lines = []
    for name, kind, reason, levels in columns.itertuples(index=False):
        order = f"; lowest first: {comma_list(levels)}" if levels else ""
        lines.append(f"{name:<{width}}  {kind:<10}  {reason}{order}")
    return lines


def _titled(title: str, frame: pd.DataFrame) -> str:
    body = "none" if frame.empty else as_text(frame).to_string(index=False)
    return f"{title}\n{body}"
