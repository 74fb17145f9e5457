"""`jaxcop fit`: fit copulas to two columns of a table, and print or report them."""

import sys
import warnings
from pathlib import Path

import pandas as pd

from jaxcop.cli.options import FitOptions
from jaxcop.cli.parsing import open_table, parse_list, parse_merges
from jaxcop.cli.printing import print_json, print_text
from jaxcop.diagnostics.adequacy import Adequacy, adequacy_of
from jaxcop.diagnostics.conditional import qq_of
from jaxcop.fitting.fit import fit_pair
from jaxcop.fitting.pair import Pair, read_pair
from jaxcop.fitting.reading import MIXED, Kind, Kinds, Reading
from jaxcop.fitting.results import FitResult
from jaxcop.nonparametric.empirical_beta import empirical_beta_of
from jaxcop.tables.names import find_column
from jaxcop.tables.table import Table


def run(options: FitOptions) -> None:
    """Fit the chosen pair and print the ranking, then write the report if one was asked for."""
    analysis = options.analysis
    table = open_table(options.table)
    pair = _chosen_pair(table, options)
    result = fit_pair(pair, analysis.families, analysis.criterion, options.margin)
    show = _print_as_json if options.json else _print_as_text
    if not (analysis.adequacy or options.out):
        show(result, None)
        return

    # The diagnostics take a row for each unit of weight.
    rows = pair.repeated()
    verdict = adequacy_of(rows, result.best, analysis.replicates, analysis.seed)
    show(result, verdict)
    if options.out:
        _write_report(options.out, rows, result, verdict, analysis.seed, table.notes)


def _named_columns(options: FitOptions) -> tuple[list[str], Kinds]:
    """The names of x and y, and their kinds."""
    if options.ordinal and options.continuous:
        names = [options.ordinal[-1], options.continuous[-1]]
        if len(options.ordinal + options.continuous) > 2:
            warnings.warn(f"a pair has two columns; using {names[0]} and {names[1]}", stacklevel=1)
        return names, MIXED
    kind: Kind = "ordinal" if options.ordinal else "continuous"
    given = options.ordinal or options.continuous
    names = parse_list(given[0]) if len(given) == 1 else list(given)
    if len(names) != 2:
        raise ValueError(
            f"a pair has two columns, not {len(names)}: give --ordinal and --continuous, "
            "or one of them twice"
        )
    return names, (kind, kind)


def _chosen_pair(table: Table, options: FitOptions) -> Pair:
    """Take the two columns and any weights from the table."""
    names, kinds = _named_columns(options)
    reading = Reading(
        kinds=kinds,
        ties=options.analysis.ties,
        levels=parse_list(options.levels) or None,
        merge=parse_merges(options.merge),
        y_levels=parse_list(options.y_levels) or None,
        y_merge=parse_merges(options.y_merge),
    )
    first, second = (find_column(table.names, name) for name in names)
    if first == second:
        raise ValueError(f"--{kinds[0]} and --{kinds[1]} name the same column")

    def weights(name: str | None) -> pd.Series | None:
        return table.column(find_column(table.names, name)) if name else None

    x = table.column(first, as_text=reading.levels is not None)
    y = table.column(second, as_text=reading.y_levels is not None)
    return read_pair(
        x, y, reading, weights(options.weights), weights(options.analysis.sampling_weights)
    )


def _print_as_json(result: FitResult, verdict: Adequacy | None) -> None:
    fields: dict[str, object] = {
        "n": result.n,
        "rows": result.rows,
        "dropped": result.dropped,
        "interval_rows": result.interval_rows,
        "design_effect": result.design_effect,
        "levels": result.levels,
        "y_levels": result.y_levels,
        "candidates": result.to_frame(),
    }
    if verdict is not None:
        fields["adequacy"] = {
            "p_value": verdict.p_value,
            "statistic": verdict.statistic,
            "categories": verdict.to_frame(),
        }
    print_json(fields)


def _print_as_text(result: FitResult, verdict: Adequacy | None) -> None:
    paragraphs: list[object] = [result]
    titles = "Levels", "Levels of the second column"
    for title, levels in zip(titles, (result.levels, result.y_levels), strict=True):
        if levels:
            paragraphs.append(f"{title}, lowest first: {', '.join(map(str, levels))}")
    if verdict is not None:
        paragraphs.append(verdict)
    print_text(*paragraphs)


def _write_report(
    folder: Path, rows: Pair, result: FitResult, verdict: Adequacy, seed: int, notes: list[str]
) -> None:
    # Imported here to keep start-up quick when no report is asked for.
    from jaxcop.reporting.fit_report import write_fit_report

    beta_qq = qq_of(rows, empirical_beta_of(rows, seed))
    page = write_fit_report(folder, rows, result, verdict, beta_qq, seed, notes)
    print(f"Wrote {page}", file=sys.stderr)
