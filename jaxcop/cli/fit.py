"""`jaxcop fit`: fit copulas to two columns of a table, and print or report them."""

import sys
from pathlib import Path

from jaxcop.cli.options import FitOptions
from jaxcop.cli.parsing import open_table, parse_list, parse_merges
from jaxcop.cli.printing import print_json, print_text
from jaxcop.diagnostics.adequacy import Adequacy, adequacy_of
from jaxcop.diagnostics.conditional import qq_of
from jaxcop.fitting.fit import fit_pair
from jaxcop.fitting.pair import Pair, read_pair
from jaxcop.fitting.results import FitResult
from jaxcop.fitting.samples import is_separated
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
        notes = list(table.notes)
        if is_separated(pair):
            notes.append("The categories are completely separated, so the fits are on a bound.")
        _write_report(options.out, rows, result, verdict, analysis.seed, notes)


def _chosen_pair(table: Table, options: FitOptions) -> Pair:
    """Take the ordinal column, the continuous column and any weights from the table."""
    levels = parse_list(options.levels) or None
    ordinal = find_column(table.names, options.ordinal)
    continuous = find_column(table.names, options.continuous)
    if ordinal == continuous:
        raise ValueError("--ordinal and --continuous name the same column")
    weights = None
    if options.weights:
        weights = table.column(find_column(table.names, options.weights))
    x = table.column(ordinal, as_text=levels is not None)
    y = table.column(continuous)
    return read_pair(x, y, weights, levels, parse_merges(options.merge))


def _print_as_json(result: FitResult, verdict: Adequacy | None) -> None:
    fields: dict[str, object] = {
        "n": result.n,
        "dropped": result.dropped,
        "levels": result.levels,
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
    levels = ", ".join(map(str, result.levels))
    paragraphs: list[object] = [result, f"Levels, lowest first: {levels}"]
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
