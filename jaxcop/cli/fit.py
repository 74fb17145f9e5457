"""`jaxcop fit`: fit copulas to two columns of a table, and print or report them."""

import sys

import pandas as pd

from jaxcop.api.fit import fit_pair
from jaxcop.api.result import FitResult
from jaxcop.cli.options import FitOptions
from jaxcop.cli.parsing import open_given_table, parse_levels, parse_list, parse_merges
from jaxcop.cli.printing import print_json
from jaxcop.cli.terminal import print_text, tell
from jaxcop.data.columns.advice import warn
from jaxcop.data.columns.ordinal import LevelOptions
from jaxcop.data.files.cells import use_of
from jaxcop.data.files.table import Table
from jaxcop.pairs.diagnostics.adequacy import Adequacy
from jaxcop.pairs.pair import Kind, Kinds, Pair, Reading, read_pair
from jaxcop.results import with_parameter_names


def run(options: FitOptions) -> None:
    """Fit the chosen pair and print the ranking, then write the report if one was asked for."""
    names, kinds = _named_columns(options)
    table = open_given_table(options.file, options, names)
    pair = _chosen_pair(table, names, kinds, options)
    missing_notes = list(table.missing_notes())
    for note in missing_notes:
        tell("Note", note)
    notes = [*table.remarks.sentences, *missing_notes]
    result = fit_pair(pair, options.families, options.criterion, options.margin)
    verdict = None
    if options.adequacy or options.out:
        progress = sys.stderr.isatty()
        verdict = result.adequacy(None, options.replicates, options.seed, progress=progress)
    if options.json:
        _print_as_json(result, verdict, notes)
    else:
        print_text(result, *([] if verdict is None else [verdict]))
    if options.out and verdict is not None:
        page = result._write_report(options.out, verdict, options.seed, notes)
        print(f"Wrote {page}", file=sys.stderr)


def _named_columns(options: FitOptions) -> tuple[list[str], Kinds]:
    """The names of x and y, and their kinds."""
    flags: dict[Kind, list[str] | None] = {
        "nominal": options.nominal,
        "ordinal": options.ordinal,
        "continuous": options.continuous,
    }
    used = {kind: names for kind, names in flags.items() if names}
    if len(used) > 1:
        first, *_, second = used
        names = [used[first][-1], used[second][-1]]
        if sum(map(len, used.values())) > 2:
            warn(f"a pair has two columns; using {names[0]} and {names[1]}")
        return names, (first, second)
    kind, given = next(iter(used.items()), ("continuous", []))
    names = parse_list(given[0]) if len(given) == 1 else given
    if len(names) != 2:
        raise ValueError(
            f"a pair has two columns, not {len(names)}: give --ordinal and --continuous, "
            "or one of them twice"
        )
    return names, (kind, kind)


def _chosen_pair(table: Table, names: list[str], kinds: Kinds, options: FitOptions) -> Pair:
    """Take the two columns and any weights from the table."""
    first, second = (table.columns.find(name) for name in names)
    if first == second:
        raise ValueError(f"--{kinds[0]} and --{kinds[1]} name the same column")
    x = table.column(first, use_of(kinds[0], bool(options.levels)), LevelOptions(""))
    y = table.column(second, use_of(kinds[1], bool(options.y_levels)), LevelOptions("y_"))
    reading = Reading(
        kinds=kinds,
        ties=options.ties,
        levels=parse_levels(options.levels, x),
        merge=parse_merges(options.merge, x),
        y_levels=parse_levels(options.y_levels, y),
        y_merge=parse_merges(options.y_merge, y),
    )

    def weights(name: str | None) -> pd.Series | None:
        return table.column(table.columns.find(name), "continuous") if name else None

    sampling_weights = weights(options.sampling_weights)
    strata, clusters = (
        table.unread_column(table.columns.find(name)) if name else None
        for name in (options.strata, options.clusters)
    )
    return read_pair(x, y, reading, weights(options.weights), sampling_weights, strata, clusters)


def _print_as_json(result: FitResult, verdict: Adequacy | None, notes: list[str]) -> None:
    fields: dict[str, object] = {
        "n": result.n,
        "rows": result.rows,
        "dropped": result.dropped,
        "interval_rows": result.interval_rows,
        "design_effect": result.design_effect,
        "levels": result.levels,
        "y_levels": result.y_levels,
        "candidates": with_parameter_names(result.to_frame()),
        "notes": [*notes, *result.notes],
    }
    if verdict is not None:
        fields["adequacy"] = {
            "p_value": verdict.p_value,
            "statistic": verdict.statistic,
            "kl": verdict.kl,
            "kl_interval": list(verdict.kl_interval),
            "kl_verdict": verdict.kl_verdict,
            "categories": verdict.to_frame(),
        }
    print_json(fields)
