"""The commands and their options. The work is imported only once the options are known to be valid."""

import gc
import os
import sys
import warnings
from importlib import import_module
from pathlib import Path
from types import SimpleNamespace
from typing import Annotated, Any, Literal

import typer
from typer import Argument, Option

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

File = Annotated[
    str,
    Argument(
        help="CSV, TSV, whitespace, gzip, Parquet, xlsx, SPSS or Stata; - for standard input.",
        metavar="FILE",
    ),
]
FamilyList = Annotated[str, Option(help="Comma-separated: gaussian,bb1,joe_180 or simple or all.")]
Criterion = Annotated[Literal["aic", "bic"], Option(help="What ranks the candidates.")]
Json = Annotated[bool, Option("--json", help="Print JSON.")]
Out = Annotated[Path | None, Option(help="Write tables, figures and report.html to this folder.")]
Adequacy = Annotated[bool, Option("--adequacy", help="Run the bootstrap test of adequacy.")]
Replicates = Annotated[int, Option(min=19, help="Replicates of the adequacy test.")]
Seed = Annotated[int, Option(min=0, help="Seed of the bootstrap and of the latent scores.")]
Device = Annotated[str | None, Option(help="cpu, gpu or gpu:1. Default: all local devices.")]
Delimiter = Annotated[str | None, Option(help="One character, tab or space. Default: detected.")]
Decimal = Annotated[str | None, Option(help="The decimal mark, . or , Default: detected.")]
Encoding = Annotated[str | None, Option(help="Such as cp1250. Default: detected.")]
Header = Annotated[
    bool | None,
    Option("--header/--no-header", help="Whether the first row holds names. Default: detected."),
]
Names = Annotated[str | None, Option(help="Names for all columns, comma-separated.")]
Sheet = Annotated[str | None, Option(help="The sheet of a workbook.")]
Missing = Annotated[str | None, Option(help="More marks of a missing value, such as -99,refused.")]


def _version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(version("jaxcop"))
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, Option("--version", callback=_version, help="Print the version.")
    ] = False,
) -> None:
    """Copulas for a pair of one ordinal and one continuous variable."""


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
    device: Device = None,
    precision: Annotated[
        Literal["float64", "float32"], Option(help="float32 is for GPUs with slow float64.")
    ] = "float64",
    scheduler: Annotated[str | None, Option(help="The address of a Dask scheduler.")] = None,
    workers: Annotated[
        int | None, Option(min=1, help="Start a local Dask cluster of this many workers.")
    ] = None,
) -> None:
    """Find the closest family, in KL divergence, to every model of a study."""
    if (study is None) == (example is None):
        raise typer.BadParameter("give either a study file or --example")
    if out is None and not dry_run:
        raise typer.BadParameter("--out is needed")
    _run("sweep", locals())


@app.command()
def fit(
    file: File,
    ordinal: Annotated[str, Option(help="The ordinal column: its name, or its number from 1.")],
    continuous: Annotated[str, Option(help="The continuous column.")],
    levels: Annotated[str | None, Option(help="The levels, lowest first: low,mid,high.")] = None,
    merge: Annotated[str | None, Option(help="Join levels to a neighbour: 3=4,5=6.")] = None,
    weights: Annotated[str | None, Option(help="A column that counts repeated rows.")] = None,
    families: FamilyList = "simple",
    criterion: Criterion = "aic",
    margin: Annotated[
        Literal["ranks", "normal", "student", "skew_normal", "extreme_value"],
        Option(help="The margin of the continuous column."),
    ] = "ranks",
    json: Json = False,
    out: Out = None,
    adequacy: Adequacy = False,
    replicates: Replicates = 499,
    seed: Seed = 0,
    device: Device = None,
    delimiter: Delimiter = None,
    decimal: Decimal = None,
    encoding: Encoding = None,
    header: Header = None,
    names: Names = None,
    sheet: Sheet = None,
    missing: Missing = None,
) -> None:
    """Fit copulas to one ordinal and one continuous column, and rank them."""
    if margin != "ranks" and (out or adequacy):
        raise typer.BadParameter(
            "the adequacy test and the report work on ranks; leave out --margin"
        )
    _run("fit", locals())


@app.command()
def screen(
    file: File,
    ordinal: Annotated[
        str | None, Option(help="Columns to take as ordinal, comma-separated.")
    ] = None,
    continuous: Annotated[str | None, Option(help="Columns to take as continuous.")] = None,
    skip: Annotated[str | None, Option(help="Columns to leave out.")] = None,
    levels: Annotated[
        list[str] | None, Option(help="COLUMN=low,mid,high. May be repeated.")
    ] = None,
    merge: Annotated[list[str] | None, Option(help="COLUMN=3=4,5=6. May be repeated.")] = None,
    families: FamilyList = "simple",
    criterion: Criterion = "aic",
    json: Json = False,
    out: Out = None,
    adequacy: Adequacy = False,
    replicates: Replicates = 199,
    seed: Seed = 0,
    device: Device = None,
    delimiter: Delimiter = None,
    decimal: Decimal = None,
    encoding: Encoding = None,
    header: Header = None,
    names: Names = None,
    sheet: Sheet = None,
    missing: Missing = None,
) -> None:
    """Type every column of a table, correlate them, and fit every mixed pair."""
    _run("screen", locals())


def _run(command: str, options: dict[str, Any]) -> None:
    os.environ["MPLBACKEND"] = "Agg"
    # Unrolling adds a third to the compile time and nothing to the speed. Only a flag turns it off.
    os.environ.setdefault("XLA_FLAGS", "--xla_backend_extra_options=xla_cpu_disable_loop_unrolling")
    # Imports make many objects and no garbage: looking for it there would take a tenth of a short run.
    gc.disable()
    from jaxcop.runtime.cache import enable_compile_cache
    from jaxcop.runtime.devices import compute_on

    module = import_module(f"jaxcop.cli.{command}")
    gc.freeze()
    gc.enable()
    enable_compile_cache()
    with compute_on(options["device"], options.get("precision", "float64")):
        module.run(SimpleNamespace(**options))


def main() -> None:
    warnings.formatwarning = lambda message, *_, **__: f"Warning: {message}\n"
    try:
        app()
    except (ValueError, OSError) as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(1)
