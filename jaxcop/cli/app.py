"""The commands and their flags.

Each command checks its flags and gathers them into options. Only then does it import the module
that does the work, because that loads JAX, which --help and a usage error should not wait for.
"""

import sys
from pathlib import Path
from typing import Annotated, Literal

import typer
from typer import Argument, Option

from jaxcop.cli import flags
from jaxcop.cli.flags import taking
from jaxcop.cli.options import (
    AnalysisOptions,
    ColumnOptions,
    FitOptions,
    ScreenOptions,
    SweepOptions,
    TableOptions,
    VineOptions,
)
from jaxcop.cli.repeats import Command
from jaxcop.cli.startup import computing, leave_gpu_memory, loading_libraries
from jaxcop.cli.terminal import plain_warnings, reliable_interrupts, tell
from jaxcop.fitting.columns.advice import command_line

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


def _print_version(asked: bool) -> None:
    if asked:
        # Imported here to keep start-up quick.
        from importlib.metadata import version

        print(version("jaxcop"))
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Fit and compare copulas for ordinal and continuous variables.

    Run jaxcop COMMAND --help to see the options of a command.
    """


@app.command(cls=Command, short_help="Write a made-up survey to try the other commands on.")
def example(
    file: Annotated[Path, Argument(help="Write to this new CSV file.", metavar="FILE")],
) -> None:
    """Write a made-up survey of 1,000 people: their health, income, age and medical spending."""
    from jaxcop.cli.example import write_survey

    write_survey(file)


@app.command(cls=Command, short_help="Find the closest family to every model of a study.")
def sweep(
    study: Annotated[
        Path | None, Argument(help="This file describes the models.", metavar="STUDY.toml")
    ] = None,
    example: Annotated[
        str | None,
        taking("NAME", "In place of a file, run the built-in study mixtures or regressions."),
    ] = None,
    out: Annotated[
        Path | None,
        taking("FOLDER", "Write the results here. A sweep that was stopped here goes on."),
    ] = None,
    dry_run: Annotated[bool, Option("--dry-run", help="Only count the models and fits.")] = False,
    csv: Annotated[bool, Option("--csv", help="Write results.csv too.")] = False,
    map: Annotated[
        str | None, taking("X,Y", "Draw map.png over two parameters, such as loc_1,scale_2.")
    ] = None,
    chunk_size: Annotated[
        int, taking("N", "Compute and save this many models at a time.", least=1)
    ] = 1000,
    device: flags.Device = None,
    precision: flags.Precision = "float64",
    scheduler: Annotated[
        str | None, taking("ADDRESS", "Compute on the Dask cluster that has this scheduler.")
    ] = None,
    workers: Annotated[
        int | None, taking("N", "Start a local Dask cluster of this many workers.", least=1)
    ] = None,
) -> None:
    """Find the closest copula family, in KL divergence, to every model of a study.

    For example: jaxcop sweep --example mixtures --out results
    """
    source = _study_source(study, example)
    if out is None and not dry_run:
        raise typer.BadParameter("--out is needed")
    options = SweepOptions(
        study=source,
        out=None if dry_run else out,
        csv=csv,
        map=map,
        chunk_size=chunk_size,
        device=device,
        scheduler=scheduler,
        workers=workers,
    )
    if workers:
        leave_gpu_memory()
    with loading_libraries("sweep"):
        from jaxcop.cli.sweep import run
    # A scheduler's workers may have a device that this machine lacks.
    with computing(None if scheduler else device, precision):
        run(options)


def _study_source(file: Path | None, example: str | None) -> Path | str:
    """Return whichever of the two was given."""
    if file is not None and example is None:
        return file
    if example is not None and file is None:
        return example
    raise typer.BadParameter("give either a study file or --example")


@app.command(cls=Command, short_help="Fit copulas to two columns of a table, and rank them.")
def fit(
    file: flags.File,
    ordinal: Annotated[
        list[str] | None,
        taking(
            "COLUMN",
            "Name the ordinal column, or give its number from 1. Repeat the flag for two ordinal columns.",
        ),
    ] = None,
    continuous: Annotated[
        list[str] | None,
        taking("COLUMN", "Name the continuous column. Repeat the flag for two continuous columns."),
    ] = None,
    levels: Annotated[
        str | None, taking("LEVELS", "Order the levels, lowest first, as in low,mid,high.")
    ] = None,
    merge: Annotated[
        str | None, taking("MERGES", "Join levels to a neighbour, as in 3=4,5=6.")
    ] = None,
    y_levels: Annotated[
        str | None, taking("LEVELS", "Order the levels of a second ordinal column.")
    ] = None,
    y_merge: Annotated[
        str | None, taking("MERGES", "Join levels of a second ordinal column.")
    ] = None,
    weights: Annotated[
        str | None, taking("COLUMN", "Repeat each row as often as this column says.")
    ] = None,
    families: flags.FamilyList = "simple",
    ties: flags.Ties = "auto",
    sampling_weights: flags.SamplingWeights = None,
    criterion: flags.Criterion = "aic",
    margin: Annotated[
        Literal["ranks", "normal", "student", "skew_normal", "extreme_value", "logistic"],
        Option(
            help="Take the second column, if it is continuous, by its ranks or by a fitted law."
        ),
    ] = "ranks",
    json: flags.Json = False,
    out: flags.Out = None,
    adequacy: flags.Adequacy = False,
    replicates: flags.Replicates = 499,
    seed: flags.Seed = 0,
    device: flags.Device = None,
    delimiter: flags.Delimiter = None,
    decimal: flags.Decimal = None,
    encoding: flags.Encoding = None,
    header: flags.Header = None,
    names: flags.Names = None,
    sheet: flags.Sheet = None,
    skip_rows: flags.SkipRows = None,
    missing: flags.Missing = None,
) -> None:
    """Fit copula families to two columns of a table by maximum likelihood, and rank them.

    For example: jaxcop fit survey.csv --ordinal health --continuous income
    """
    if not ordinal and not continuous:
        raise typer.BadParameter("name two columns with --ordinal and --continuous")
    if sampling_weights and (out or adequacy):
        raise typer.BadParameter(
            "the adequacy test, which the report includes, cannot allow for sampling weights; "
            "leave out --adequacy and --out"
        )
    if margin != "ranks" and (out or adequacy):
        raise typer.BadParameter(
            "the adequacy test and the report work on ranks; leave out --margin"
        )
    table = TableOptions(
        file=file,
        delimiter=delimiter,
        decimal=decimal,
        encoding=encoding,
        header=header,
        names=names,
        sheet=sheet,
        skip_rows=skip_rows,
        missing=tuple(missing or ()),
    )
    analysis = AnalysisOptions(
        families=families,
        ties=ties,
        sampling_weights=sampling_weights,
        criterion=criterion,
        adequacy=adequacy,
        replicates=replicates,
        seed=seed,
    )
    options = FitOptions(
        table=table,
        analysis=analysis,
        ordinal=tuple(ordinal or ()),
        continuous=tuple(continuous or ()),
        levels=levels,
        merge=merge,
        y_levels=y_levels,
        y_merge=y_merge,
        weights=weights,
        margin=margin,
        json=json,
        out=out,
    )
    with loading_libraries("fit"):
        from jaxcop.cli.fit import run
    with computing(device):
        run(options)


@app.command(cls=Command, short_help="Look over a whole table, and fit its pairs of columns.")
def screen(
    file: flags.File,
    ordinal: flags.OrdinalColumns = None,
    continuous: flags.ContinuousColumns = None,
    skip: flags.SkippedColumns = None,
    pairs: Annotated[
        Literal["mixed", "all"],
        Option(help="Fit only the pairs of an ordinal and a continuous column, or all pairs."),
    ] = "mixed",
    levels: flags.ColumnLevels = None,
    merge: flags.ColumnMerges = None,
    families: flags.FamilyList = "simple",
    ties: flags.Ties = "auto",
    sampling_weights: flags.SamplingWeights = None,
    criterion: flags.Criterion = "aic",
    json: flags.Json = False,
    out: flags.Out = None,
    adequacy: flags.Adequacy = False,
    replicates: flags.Replicates = 199,
    seed: flags.Seed = 0,
    device: flags.Device = None,
    delimiter: flags.Delimiter = None,
    decimal: flags.Decimal = None,
    encoding: flags.Encoding = None,
    header: flags.Header = None,
    names: flags.Names = None,
    sheet: flags.Sheet = None,
    skip_rows: flags.SkipRows = None,
    missing: flags.Missing = None,
) -> None:
    """Decide which columns of a table are ordinal or continuous, correlate them, and fit their pairs.

    For example: jaxcop screen survey.csv --out results
    """
    table = TableOptions(
        file=file,
        delimiter=delimiter,
        decimal=decimal,
        encoding=encoding,
        header=header,
        names=names,
        sheet=sheet,
        skip_rows=skip_rows,
        missing=tuple(missing or ()),
    )
    analysis = AnalysisOptions(
        families=families,
        ties=ties,
        sampling_weights=sampling_weights,
        criterion=criterion,
        adequacy=adequacy,
        replicates=replicates,
        seed=seed,
    )
    columns = ColumnOptions(
        ordinal=ordinal,
        continuous=continuous,
        skip=skip,
        levels=tuple(levels or ()),
        merge=tuple(merge or ()),
    )
    options = ScreenOptions(
        table=table, columns=columns, analysis=analysis, pairs=pairs, json=json, out=out
    )
    with loading_libraries("screen"):
        from jaxcop.cli.screen import run
    with computing(device):
        run(options)


@app.command(cls=Command, short_help="Fit a vine copula to all the columns of a table.")
def vine(
    file: flags.File,
    response: Annotated[
        str | None, taking("COLUMN", "Shape the vine to predict this column from the others.")
    ] = None,
    truncation: Annotated[
        str | None,
        taking("TREES", "Fit this many trees, or let aic or bic choose. The default is all."),
    ] = None,
    ordinal: flags.OrdinalColumns = None,
    continuous: flags.ContinuousColumns = None,
    skip: flags.SkippedColumns = None,
    levels: flags.ColumnLevels = None,
    merge: flags.ColumnMerges = None,
    families: Annotated[
        str,
        taking(
            "NAMES",
            f"{flags.FAMILIES_HELP} Give pyvinecopulib for a vine you can export to that package.",
        ),
    ] = "simple",
    ties: flags.Ties = "auto",
    criterion: flags.Criterion = "aic",
    json: flags.Json = False,
    out: flags.Out = None,
    device: flags.Device = None,
    delimiter: flags.Delimiter = None,
    decimal: flags.Decimal = None,
    encoding: flags.Encoding = None,
    header: flags.Header = None,
    names: flags.Names = None,
    sheet: flags.Sheet = None,
    skip_rows: flags.SkipRows = None,
    missing: flags.Missing = None,
) -> None:
    """Fit a vine copula to the columns of a table, and check each of its edges.

    For example: jaxcop vine survey.csv --response income --out results
    """
    table = TableOptions(
        file=file,
        delimiter=delimiter,
        decimal=decimal,
        encoding=encoding,
        header=header,
        names=names,
        sheet=sheet,
        skip_rows=skip_rows,
        missing=tuple(missing or ()),
    )
    columns = ColumnOptions(
        ordinal=ordinal,
        continuous=continuous,
        skip=skip,
        levels=tuple(levels or ()),
        merge=tuple(merge or ()),
    )
    options = VineOptions(
        table=table,
        columns=columns,
        response=response,
        families=families,
        truncation=truncation,
        criterion=criterion,
        ties=ties,
        json=json,
        out=out,
    )
    with loading_libraries("vine"):
        from jaxcop.cli.vine import run
    with computing(device):
        run(options)


@app.command(cls=Command, short_help="Check a GPU's results and speed against the CPU's.")
def check(
    device: Annotated[str, taking("DEVICE", "Check this device: gpu, gpu:1 or cpu.")] = "gpu",
    precision: flags.Precision = "float64",
    models: Annotated[
        int, taking("N", "Project this many models, and fit half as many pairs.", least=1)
    ] = 2000,
    families: Annotated[str, taking("NAMES", flags.FAMILIES_HELP)] = "simple",
) -> None:
    """Check a GPU's results against the CPU's, and print the timings of both."""
    with loading_libraries("check"):
        from jaxcop.cli.check import run
    with computing(device, precision):
        run(models, families)


def main() -> None:
    """Run the command line. A mistake in the input ends it with a message, not a traceback."""
    with command_line(), plain_warnings(), reliable_interrupts():
        try:
            app()
        except (ValueError, OSError) as error:
            tell("Error", error)
            sys.exit(1)
