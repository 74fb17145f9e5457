"""`jaxcop vine`: fit a vine to a table, check its edges, and print or report the result."""

import sys

import pandas as pd

from jaxcop.api.vine import Vine
from jaxcop.api.vine_fit import fit_vine
from jaxcop.api.vine_report import (
    check_verdict,
    edges_overview,
    kinds_of,
    shown_checks,
    write_vine_report,
)
from jaxcop.cli.options import VineOptions
from jaxcop.cli.parsing import by_column, open_for_columns, parse_list
from jaxcop.cli.printing import print_json
from jaxcop.cli.terminal import print_text
from jaxcop.data.columns.spelling import comma_list
from jaxcop.results import as_text


def run(options: VineOptions) -> None:
    """Fit and print the vine, then write the report if one was asked for."""
    response = [] if options.response is None else [options.response]
    table, requests = open_for_columns(options, response)
    margins = by_column(table, "--margins", options.margins or [], lambda law, _: law)
    truncation = options.truncation
    vine = fit_vine(
        table,
        options.response,
        options.families,
        int(truncation) if truncation and truncation.isdecimal() else truncation,  # type: ignore[arg-type]
        order=parse_list(options.order) or None,
        criterion=options.criterion,
        regularise=options.regularise,
        margins=margins,
        weights=options.weights,
        sampling_weights=options.sampling_weights,
        complete_rows=options.complete_rows,
        ties=options.ties,
        progress=sys.stderr.isatty(),
        **requests,
    )
    checks = vine.check()
    if options.json:
        _print_as_json(vine, checks)
    else:
        _print_as_text(vine, checks, told=table.remarks.sentences)
    if options.out:
        page = write_vine_report(
            options.out, vine, checks, options.title, progress=sys.stderr.isatty()
        )
        print(f"Wrote {page}", file=sys.stderr)


def _print_as_json(vine: Vine, checks: pd.DataFrame) -> None:
    names = (
        "columns",
        "levels",
        "nominal",
        "response",
        "n",
        "dropped",
        "loglik",
        "aic",
        "bic",
        "notes",
    )
    fields = {name: getattr(vine, name) for name in names}
    fields["order"] = None if vine.response is None else vine.order
    print_json(fields | {"edges": edges_overview(vine.to_frame(), checks)})


def _print_as_text(vine: Vine, checks: pd.DataFrame, told: list[str]) -> None:
    """Print the vine, and those of its notes that the user was not `told` while it was fitted."""
    heads = {
        "continuous": "continuous",
        "ordinal": "ordinal, lowest first: ",
        "nominal": "nominal: ",
    }
    columns = [
        f"{name}: {heads[kind]}{comma_list(vine.levels.get(name, []))}"
        for name, kind in kinds_of(vine).items()
    ]
    details = ["lower_tail", "upper_tail", "loglik", "status", "edf", "p_value"]
    edges = shown_checks(edges_overview(vine.to_frame(), checks))
    print_text(
        "\n".join([vine.summary, *columns]),
        as_text(edges.drop(columns=details)).to_string(index=False),
        check_verdict(checks),
        *(note for note in vine.notes if note not in told),
    )
