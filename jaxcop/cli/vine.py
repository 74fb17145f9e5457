"""`jaxcop vine`: fit a vine to a table, check its edges, and print or report the result."""

import sys

import pandas as pd

from jaxcop.api.vine import Vine
from jaxcop.api.vine_fit import fit_vine
from jaxcop.api.vine_report import check_verdict, edges_overview, write_vine_report
from jaxcop.cli.options import VineOptions
from jaxcop.cli.parsing import open_for_columns
from jaxcop.cli.printing import print_json
from jaxcop.cli.terminal import print_text
from jaxcop.data.columns.spelling import comma_list
from jaxcop.results import as_text


def run(options: VineOptions) -> None:
    """Fit and print the vine, then write the report if one was asked for."""
    response = [] if options.response is None else [options.response]
    table, requests = open_for_columns(options, response)
    truncation = options.truncation
    vine = fit_vine(
        table,
        options.response,
        options.families,
        int(truncation) if truncation and truncation.isdecimal() else truncation,  # type: ignore[arg-type]
        criterion=options.criterion,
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
        page = write_vine_report(options.out, vine, checks, options.title)
        print(f"Wrote {page}", file=sys.stderr)


def _print_as_json(vine: Vine, checks: pd.DataFrame) -> None:
    names = ("columns", "levels", "response", "n", "dropped", "loglik", "aic", "bic", "notes")
    fields = {name: getattr(vine, name) for name in names}
    print_json(fields | {"edges": edges_overview(vine.to_frame(), checks)})


def _print_as_text(vine: Vine, checks: pd.DataFrame, told: list[str]) -> None:
    """Print the vine, and those of its notes that the user was not `told` while it was fitted."""
    levels = vine.levels
    columns = [
        f"{name}: ordinal, lowest first: {comma_list(levels[name])}"
        if name in levels
        else f"{name}: continuous"
        for name in vine.columns
    ]
    details = ["lower_tail", "upper_tail", "loglik", "status", "statistic", "df", "p_value"]
    print_text(
        "\n".join([vine.summary, *columns]),
        as_text(edges_overview(vine.to_frame(), checks).drop(columns=details)).to_string(
            index=False
        ),
        check_verdict(checks),
        *(note for note in vine.notes if note not in told),
    )
