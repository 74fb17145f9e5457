"""jaxcop fit."""

import sys
from typing import Any

import pandas as pd

from jaxcop.cli.shared import items, merges, open_table, print_json, print_text
from jaxcop.diagnostics.adequacy import adequacy_of
from jaxcop.diagnostics.conditional import qq_of
from jaxcop.fitting.fit import fit_pair
from jaxcop.fitting.pair import read_pair
from jaxcop.nonparametric.empirical_beta import empirical_beta_of
from jaxcop.tables.table import find_column


def run(options: Any) -> None:
    table, levels = open_table(options), items(options.levels) or None
    first, second = (
        find_column(table.names, name) for name in (options.ordinal, options.continuous)
    )
    if first == second:
        raise ValueError("--ordinal and --continuous name the same column")
    weights = table.column(find_column(table.names, options.weights)) if options.weights else None
    pair = read_pair(
        table.column(first, as_text=bool(levels)),
        table.column(second),
        weights,
        levels,
        merges(options.merge),
    )
    result = fit_pair(pair, options.families, options.criterion, options.margin)
    fields = {
        "n": result.n,
        "dropped": result.dropped,
        "levels": result.levels,
        "candidates": result.to_frame(),
    }
    blocks = [result, f"Levels, lowest first: {', '.join(map(str, result.levels))}"]
    if options.adequacy or options.out:
        rows = pair.repeated()
        verdict = adequacy_of(rows, result.best, options.replicates, options.seed)
        fields["adequacy"] = {
            "p_value": verdict.p_value,
            "statistic": verdict.statistic,
            "categories": verdict.to_frame(),
        }
        blocks.append(verdict)
    if options.json:
        print_json(fields)
    else:
        print_text(*blocks)
    if options.out:
        from jaxcop.reporting.pages import write_fit_report

        x = pd.Series(
            pd.Categorical.from_codes(rows.codes, rows.levels, ordered=True), name=rows.x_name
        )
        beta = qq_of(rows, empirical_beta_of(rows, options.seed))
        notes = (
            table.notes
            + ["The categories are completely separated, so the fits are on a bound."]
            * pair.separated
        )
        page = write_fit_report(
            options.out,
            result,
            verdict,
            beta,
            x,
            pd.Series(rows.y, name=rows.y_name),
            options.seed,
            notes,
        )
        print(f"Wrote {page}", file=sys.stderr)
