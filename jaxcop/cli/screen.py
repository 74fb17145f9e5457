"""`jaxcop screen`: screen every column of a table, and print or report the result."""

import sys
from pathlib import Path

import pandas as pd

from jaxcop.cli.options import ScreenOptions
from jaxcop.cli.parsing import open_table, parse_assignments, parse_list, parse_merges
from jaxcop.cli.printing import print_json, print_text
from jaxcop.reporting.screen_report import screening_overview, write_screen_report
from jaxcop.results.tabular import as_text
from jaxcop.tables.screening import Screening, screen
from jaxcop.tables.table import Table


def run(options: ScreenOptions) -> None:
    """Screen the table and print the result, then write the report if one was asked for."""
    table = open_table(options.table)
    result = _screen(table, options)
    if options.json:
        _print_as_json(result)
    else:
        _print_as_text(result)
    if options.out:
        file = options.table.file
        title = "standard input" if file == "-" else Path(file).name
        page = write_screen_report(options.out, result, title, table.notes)
        print(f"Wrote {page}", file=sys.stderr)


def _screen(table: Table, options: ScreenOptions) -> Screening:
    levels = parse_assignments("--levels", options.levels)
    merges = parse_assignments("--merge", options.merge)
    analysis = options.analysis
    return screen(
        table,
        analysis.families,
        ordinal=parse_list(options.ordinal),
        continuous=parse_list(options.continuous),
        skip=parse_list(options.skip),
        levels={column: parse_list(text) for column, text in levels.items()},
        merge={column: parse_merges(text) for column, text in merges.items()},
        pairs=options.pairs,
        ties=analysis.ties,
        sampling_weights=analysis.sampling_weights,
        criterion=analysis.criterion,
        adequacy=analysis.adequacy,
        replicates=analysis.replicates,
        seed=analysis.seed,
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


def _print_as_text(result: Screening) -> None:
    print_text(
        _titled("Columns", result.columns),
        _titled("Maximum spanning tree", result.tree),
        _titled(result.summary, screening_overview(result)),
    )


def _titled(title: str, frame: pd.DataFrame) -> str:
    body = "none" if frame.empty else as_text(frame).to_string(index=False)
    return f"{title}\n{body}"
