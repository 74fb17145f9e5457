"""jaxcop screen."""

import sys
from pathlib import Path
from typing import Any

from jaxcop.cli.shared import assignment, items, merges, open_table, print_json, print_text
from jaxcop.reporting.pages import screening_overview, write_screen_report
from jaxcop.results.tabular import as_text
from jaxcop.tables.screening import screen


def run(options: Any) -> None:
    table = open_table(options)
    levels = dict(assignment("--levels", text) for text in options.levels or [])
    merge = dict(assignment("--merge", text) for text in options.merge or [])
    result = screen(
        table,
        options.families,
        ordinal=items(options.ordinal),
        continuous=items(options.continuous),
        skip=items(options.skip),
        levels={name: items(text) for name, text in levels.items()},
        merge={name: merges(text) for name, text in merge.items()},
        criterion=options.criterion,
        adequacy=options.adequacy,
        replicates=options.replicates,
        seed=options.seed,
    )
    if options.json:
        print_json(
            {
                "columns": result.columns,
                "correlations": result.correlations.to_dict(),
                "tree": result.tree,
                "pairs": result.to_frame(),
            }
        )
    else:
        tables = {
            "Columns": result.columns,
            "Maximum spanning tree": result.tree,
            "Mixed pairs, the worst fit first": screening_overview(result),
        }
        print_text(
            *(
                f"{title}\n{as_text(frame).to_string(index=False) if len(frame) else 'none'}"
                for title, frame in tables.items()
            )
        )
    if options.out:
        title = "standard input" if options.file == "-" else Path(options.file).name
        print(
            f"Wrote {write_screen_report(options.out, result, title, table.notes)}", file=sys.stderr
        )
