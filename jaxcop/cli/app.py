"""The commands, and how the process is prepared for them.

Each command checks its flags. Only then does it import the module that does the work, because that
loads JAX, which --help and a usage error should not wait for.
"""

import gc
import inspect
import os
import sys
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, TypeVar

import typer
from typer import Argument, Option
from typer.core import TyperCommand

from jaxcop.cli.options import (
    FAMILIES_HELP,
    CorrelationOptions,
    FitOptions,
    ImputeOptions,
    Precision,
    PredictOptions,
    ScreenOptions,
    SimulateOptions,
    SweepOptions,
    VineOptions,
    taking,
)
from jaxcop.cli.terminal import plain_warnings, reliable_interrupts, tell, warn_of_repeat
from jaxcop.data.columns.advice import command_line
from jaxcop.runtime.xla_flags import NO_UNROLLING

if TYPE_CHECKING:
    from typer._click.core import Context

Options = TypeVar("Options")

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


class Command(TyperCommand):
    """The last use of a flag wins, so that a script can override its defaults, but not silently."""

    def parse_args(self, ctx: "Context", args: list[str]) -> list[str]:
        _, _, uses = self.make_parser(ctx).parse_args(args=list(args))
        for flag, count in Counter(uses).items():
            takes_value = not getattr(flag, "is_flag", False)
            if count > 1 and takes_value and not flag.multiple:
                warn_of_repeat(flag.opts[0])
        return super().parse_args(ctx, args)


def _command(
    options: type[Options], short_help: str
) -> Callable[[Callable[[Options], None]], None]:
    """Make a function a command, whose flags are the fields of the dataclass `options`."""
    # The help lists a command's own flags first, and then those of each class that it inherits.
    names = [name for group in options.__mro__ for name in inspect.get_annotations(group)]
    position = {name: number for number, name in enumerate(names)}
    fields = inspect.signature(options).parameters.values()
    signature = inspect.Signature(sorted(fields, key=lambda field: position[field.name]))

    def register(function: Callable[[Options], None]) -> None:
        def call(**flags: object) -> None:
            function(options(**flags))

        # Typer reads a command's flags from its signature.
        call.__signature__ = signature  # type: ignore[attr-defined]
        app.command(function.__name__, cls=Command, help=function.__doc__, short_help=short_help)(
            call
        )

    return register


@contextmanager
def _loading_libraries(command: str) -> Iterator[None]:
    """Surround the first import of JAX and Matplotlib, which read their settings as they load."""
    os.environ["MPLBACKEND"] = "Agg"
    os.environ.setdefault("XLA_FLAGS", NO_UNROLLING)
    # Imports make many objects and no garbage. Looking for it would take a tenth of a short run.
    gc.disable()
    try:
        from jaxcop.runtime.cache import read_ahead

        # The kernels then load while pandas does.
        read_ahead(command)
        yield
    finally:
        gc.freeze()
        gc.enable()


def _computing(device: str | None, precision: str = "float64") -> AbstractContextManager[None]:
    # Imported here so that --help does not wait for JAX.
    from jaxcop.runtime.devices import compute_on

    return compute_on(device, precision)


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


@_command(SweepOptions, "Find the closest family to every model of a study.")
def sweep(options: SweepOptions) -> None:
    """Find the closest copula family, in KL divergence, to every model of a study.

    For example: jaxcop sweep --example mixtures --out results
    """
    if (options.study is None) == (options.example is None):
        raise typer.BadParameter("give either a study file or --example")
    if options.out is None and not options.dry_run:
        raise typer.BadParameter("--out is needed")
    if options.workers:
        # JAX would reserve most of a GPU for this process, though the workers are to use it.
        os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    with _loading_libraries("sweep"):
        from jaxcop.cli.sweep import run
    # A scheduler's workers may have a device that this machine lacks.
    with _computing(None if options.scheduler else options.device, options.precision):
        run(options)


@_command(FitOptions, "Fit copulas to two columns of a table, and rank them.")
def fit(options: FitOptions) -> None:
    """Fit copula families to two columns of a table by maximum likelihood, and rank them.

    For example: jaxcop fit survey.csv --ordinal health --continuous income
    """
    if not options.ordinal and not options.continuous:
        raise typer.BadParameter("name two columns with --ordinal and --continuous")
    tested = options.out or options.adequacy
    if options.margin != "ranks" and tested:
        raise typer.BadParameter(
            "the adequacy test and the report work on ranks; leave out --margin"
        )
    with _loading_libraries("fit"):
        from jaxcop.cli.fit import run
    with _computing(options.device):
        run(options)


@_command(ScreenOptions, "Look over a whole table, and fit its pairs of columns.")
def screen(options: ScreenOptions) -> None:
    """Decide which columns of a table are ordinal or continuous, correlate them, and fit their pairs.

    For example: jaxcop screen survey.csv --out results
    """
    with _loading_libraries("screen"):
        from jaxcop.cli.screen import run
    with _computing(options.device):
        run(options)


@_command(CorrelationOptions, "Estimate the polychoric and polyserial correlations of a table.")
def correlations(options: CorrelationOptions) -> None:
    """Estimate the latent correlation of every pair of ordinal or continuous columns, with standard errors.

    For example: jaxcop correlations survey.csv --out results
    """
    if options.covariance and options.out is None:
        raise typer.BadParameter("--covariance needs --out")
    with _loading_libraries("correlations"):
        from jaxcop.cli.correlations import run
    with _computing(options.device):
        run(options)


@_command(VineOptions, "Fit a vine copula to all the columns of a table.")
def vine(options: VineOptions) -> None:
    """Fit a vine copula to the columns of a table, and check each of its edges.

    For example: jaxcop vine survey.csv --response income --out results
    """
    with _loading_libraries("vine"):
        from jaxcop.cli.vine import run
    with _computing(options.device):
        run(options)


@_command(PredictOptions, "Predict the response of a fitted vine in new rows.")
def predict(options: PredictOptions) -> None:
    """Write the rows with a vine's predictions: the mean and quantiles, or the probability of each level.

    For example: jaxcop predict results/vine.json new.csv --out predicted.csv
    """
    with _loading_libraries("predict"):
        from jaxcop.cli.vine_tables import run_predict
    with _computing(options.device):
        run_predict(options)


@_command(SimulateOptions, "Draw rows from a fitted vine.")
def simulate(options: SimulateOptions) -> None:
    """Draw rows from a fitted vine, given the values of any of its columns.

    For example: jaxcop simulate results/vine.json --rows 500 --given age=50 --out drawn.csv
    """
    with _loading_libraries("simulate"):
        from jaxcop.cli.vine_tables import run_simulate
    with _computing(options.device):
        run_simulate(options)


@_command(ImputeOptions, "Fill the gaps of a table with draws from a fitted vine.")
def impute(options: ImputeOptions) -> None:
    """Write copies of a table, one after another, in which each gap is drawn given the rest of its row.

    For example: jaxcop impute results/vine.json survey.csv --draws 5 --out completed.csv
    """
    with _loading_libraries("impute"):
        from jaxcop.cli.vine_tables import run_impute
    with _computing(options.device):
        run_impute(options)


@app.command(cls=Command, short_help="Check a GPU's results and speed against the CPU's.")
def check(
    device: Annotated[str, taking("DEVICE", "Check this device: gpu, gpu:1 or cpu.")] = "gpu",
    precision: Precision = "float64",
    models: Annotated[
        int, taking("N", "Project this many models, and fit half as many pairs.", least=1)
    ] = 2000,
    families: Annotated[str, taking("NAMES", FAMILIES_HELP)] = "simple",
) -> None:
    """Check a GPU's results against the CPU's, and print a report with the timings of both.

    Send us the report as it is. It holds versions, hardware and settings, and no user, host or path.
    """
    with _loading_libraries("check"):
        from jaxcop.cli.check import run
    with _computing(device, precision):
        run(models, families)


def main() -> None:
    """Run the command line. A mistake in the input ends it with a message, not a traceback."""
    with command_line(), plain_warnings(), reliable_interrupts():
        try:
            app()
        except (ValueError, OSError) as error:
            tell("Error", error)
            sys.exit(1)
