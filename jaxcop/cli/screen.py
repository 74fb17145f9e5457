"""`jaxcop screen`: screen every column of a table, and print or report the result."""

import sys

import pandas as pd

from jaxcop.cli.options import ScreenOptions
from jaxcop.cli.parsing import open_for_columns
from jaxcop.cli.printing import print_json
from jaxcop.cli.terminal import print_text
from jaxcop.data.columns.spelling import comma_list
from jaxcop.pairs.screening import Screening, screen
from jaxcop.reporting.screen_report import screening_overview, write_screen_report
from jaxcop.results import as_text


def run(options: ScreenOptions) -> None:
    """Screen the table and print the result, then write the report if one was asked for."""
    table, requests = open_for_columns(options, [])
    result = screen(
        table,
        options.families,
        pairs=options.pairs,
        ties=options.ties,
        sampling_weights=options.sampling_weights,
        criterion=options.criterion,
        adequacy=options.adequacy,
        replicates=options.replicates,
        seed=options.seed,
        progress=sys.stderr.isatty(),
        **requests,
    )
    if options.json:
        _print_as_json(result)
    else:
        _print_as_text(result, told=table.remarks.sentences)
    if options.out:
        page = write_screen_report(options.out, result, options.title)
        print(f"Wrote {page}", file=sys.stderr)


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
        order = f"; lowest first: {comma_list(levels)}" if kind == "ordinal" else ""
        lines.append(f"{name:<{width}}  {kind:<10}  {reason}{order}")
    return lines


def _titled(title: str, frame: pd.DataFrame) -> str:
    body = "none" if frame.empty else as_text(frame).to_string(index=False)
    return f"{title}\n{body}"
