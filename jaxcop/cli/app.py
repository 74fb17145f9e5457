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
from jaxcop.cli.options import (
    AnalysisOptions,
    ColumnOptions,
    FitOptions,
    ScreenOptions,
    SweepOptions,
    TableOptions,
    VineOptions,
)
from jaxcop.cli.startup import computing, leave_gpu_memory, loading_libraries
from jaxcop.cli.terminal import plain_warnings, tell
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
    """Copulas for pairs of ordinal and continuous variables."""


@app.command()
def sweep(
    study: Annotated[Path | None, Argument(help="A study file.", metavar="STUDY.toml")] = None,
    example: Annotated[
        str | None, Option(help="A built-in study: mixtures or regressions.")
    ] = None,
    out: Annotated[
        Path | None, Option(help="The folder for results. A sweep that was stopped goes on there.")
    ] = None,
    dry_run: Annotated[bool, Option("--dry-run", help="Only count the models and fits.")] = False,
    csv: Annotated[bool, Option("--csv", help="Write results.csv too.")] = False,
    map: Annotated[
        str | None, Option(help="Draw map.png over two parameters, such as loc_1,scale_2.")
    ] = None,
    chunk_size: Annotated[int, Option(min=1, help="Models in a chunk.")] = 1000,
    device: flags.Device = None,
    precision: flags.Precision = "float64",
    scheduler: Annotated[str | None, Option(help="The address of a Dask scheduler.")] = None,
    workers: Annotated[
        int | None, Option(min=1, help="Start a local Dask cluster of this many workers.")
    ] = None,
) -> None:
    """Find the closest family, in KL divergence, to every model of a study."""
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


@app.command()
def fit(
    file: flags.File,
    ordinal: Annotated[
        list[str] | None,
        Option(help="The ordinal column: its name, or its number from 1. Twice for two ordinals."),
    ] = None,
    continuous: Annotated[
        list[str] | None, Option(help="The continuous column. Twice for two continuous ones.")
    ] = None,
    levels: Annotated[str | None, Option(help="The levels, lowest first: low,mid,high.")] = None,
    merge: Annotated[str | None, Option(help="Join levels to a neighbour: 3=4,5=6.")] = None,
    y_levels: Annotated[str | None, Option(help="--levels of the second ordinal column.")] = None,
    y_merge: Annotated[str | None, Option(help="--merge of the second ordinal column.")] = None,
    weights: Annotated[str | None, Option(help="A column that counts repeated rows.")] = None,
    families: flags.FamilyList = "simple",
    ties: flags.Ties = "auto",
    sampling_weights: flags.SamplingWeights = None,
    criterion: flags.Criterion = "aic",
    margin: Annotated[
        Literal["ranks", "normal", "student", "skew_normal", "extreme_value", "logistic"],
        Option(help="The margin of the second column, if it is continuous."),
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
    """Fit copulas to two columns, and rank them."""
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


@app.command()
def screen(
    file: flags.File,
    ordinal: flags.OrdinalColumns = None,
    continuous: flags.ContinuousColumns = None,
    skip: flags.SkippedColumns = None,
    pairs: Annotated[
        Literal["mixed", "all"], Option(help="all also fits two columns of the same kind.")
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
    """Type every column of a table, correlate them, and fit their pairs."""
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


@app.command()
def vine(
    file: flags.File,
    response: Annotated[str | None, Option(help="A column to predict from the others.")] = None,
    truncation: Annotated[
        str | None, Option(help="The number of trees, or aic or bic to choose it. Default: all.")
    ] = None,
    ordinal: flags.OrdinalColumns = None,
    continuous: flags.ContinuousColumns = None,
    skip: flags.SkippedColumns = None,
    levels: flags.ColumnLevels = None,
    merge: flags.ColumnMerges = None,
    families: Annotated[
        str, Option(help="Comma-separated: gaussian,bb1,joe_180, or simple, all or pyvinecopulib.")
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
    """Fit a vine copula to the columns of a table, and check each of its edges."""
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


@app.command()
def check(
    device: Annotated[str, Option(help="gpu, gpu:1 or cpu.")] = "gpu",
    precision: flags.Precision = "float64",
    models: Annotated[
        int, Option(min=1, help="Models to project; half as many pairs are fitted.")
    ] = 2000,
    families: flags.FamilyList = "simple",
) -> None:
    """Check a GPU's results against the CPU's, and print the timings of both."""
    with loading_libraries("check"):
        from jaxcop.cli.check import run
    with computing(device, precision):
        run(models, families)


def main() -> None:
    """Run the command line. A mistake in the input ends it with a message, not a traceback."""
    with command_line(), plain_warnings():
        try:
            app()
        except (ValueError, OSError) as error:
            tell("Error", error)
            sys.exit(1)
