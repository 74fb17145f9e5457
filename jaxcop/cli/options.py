"""The flags of the commands. A field is a flag: its type, its help text and its default.

Flags that several commands take are inherited. Lists such as "low,mid,high" are still text here;
`jaxcop.cli.parsing` splits them. A list of texts holds each use of a flag that may be repeated.
"""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Literal

from typer import Argument, Option
from typer.models import OptionInfo

from jaxcop.runtime.limits import MOST_COUNT


def taking(value: str, text: str, least: int | None = None, most: int | None = None) -> OptionInfo:
    """Describe a flag that takes a value, which the help shows as `value`."""
    return Option(metavar=value, help=text, min=least, max=most)


Device = Annotated[
    str | None, taking("DEVICE", "Compute on cpu, gpu or gpu:1. The default is all local devices.")
]
Precision = Annotated[
    Literal["float64", "float32"], Option(help="Choose float32 on a GPU whose float64 is slow.")
]
Replicates = Annotated[
    int, taking("N", "Draw this many samples in the adequacy test.", least=19, most=MOST_COUNT)
]
Repeats = Annotated[str | None, taking("COLUMN", "Repeat each row as often as this column says.")]
SamplingWeights = Annotated[
    str | None, taking("COLUMN", "Weight the rows by the survey weights in this column.")
]
Strata = Annotated[str | None, taking("COLUMN", "Allow for the survey's strata in this column.")]
Clusters = Annotated[
    str | None, taking("COLUMN", "Allow for its first-stage clusters in this one.")
]
Ties = Annotated[
    Literal["auto", "midrank", "interval"],
    Option(
        help="Say which tied values of a continuous column are intervals: auto takes the frequent "
        "ones, interval all, and midrank none."
    ),
]
FAMILIES_HELP = (
    "Try these families, such as gaussian,bb1,joe_180. The group simple has those with one or two "
    "parameters, and all has every one."
)


@dataclass(frozen=True, kw_only=True)
class ReadingOptions:
    """How to read a table, and where to compute."""

    device: Device = None
    delimiter: Annotated[
        str | None,
        taking(
            "CHAR", "Split cells at this character, or at tab or space. By default it is detected."
        ),
    ] = None
    decimal: Annotated[
        str | None,
        taking("CHAR", "Take a point or a comma as the decimal mark. By default it is detected."),
    ] = None
    encoding: Annotated[
        str | None,
        taking(
            "NAME", "Read the text in this encoding, such as cp1250. By default it is detected."
        ),
    ] = None
    header: Annotated[
        bool | None,
        Option(
            "--header/--no-header",
            help="Say whether the first row holds names. By default it is detected.",
        ),
    ] = None
    names: Annotated[str | None, taking("A,B", "Give all the columns these names.")] = None
    sheet: Annotated[str | None, taking("NAME", "Read this sheet of a workbook.")] = None
    skip_rows: Annotated[
        str | None,
        taking("LINES", "Skip this many lines at the top, or the lines of a list such as 2-3,7."),
    ] = None
    missing: Annotated[
        list[str] | None,
        taking(
            "CODES",
            "Take these codes as missing: -99,refused in all columns, or pay=8,9 in one. "
            "You may repeat the flag.",
        ),
    ] = None


@dataclass(frozen=True, kw_only=True)
class TableOptions(ReadingOptions):
    """Which table to read, and where its results go."""

    file: Annotated[
        str,
        Argument(
            help="The table may be delimited text, xlsx, Parquet, SPSS, Stata or SAS, and may be "
            "gzipped. Give - to read standard input.",
            metavar="FILE",
        ),
    ]
    json: Annotated[bool, Option("--json", help="Print the result as JSON.")] = False
    out: Annotated[
        Path | None,
        taking("FOLDER", "Write report.html, its tables and its figures to this folder."),
    ] = None

    @property
    def title(self) -> str:
        """What a report calls the table."""
        return "standard input" if self.file == "-" else Path(self.file).name


@dataclass(frozen=True, kw_only=True)
class FamilyOptions(TableOptions):
    """Which copulas to fit, and how to rank them."""

    families: Annotated[
        str, taking("NAMES", f"{FAMILIES_HELP} Add spline for a copula that assumes no family.")
    ] = "simple"
    ties: Ties = "auto"
    criterion: Annotated[
        Literal["aic", "bic"], Option(help="Rank the families by this criterion.")
    ] = "aic"


@dataclass(frozen=True, kw_only=True)
class PairOptions(TableOptions):
    """How to weight the rows of a pair, and how to test its best family."""

    sampling_weights: SamplingWeights = None
    adequacy: Annotated[
        bool, Option("--adequacy", help="Test by a bootstrap whether the best family is adequate.")
    ] = False
    replicates: Replicates = 499
    seed: Annotated[int, taking("N", "Seed the bootstrap and the latent scores.", least=0)] = 0


@dataclass(frozen=True, kw_only=True)
class ColumnOptions(TableOptions):
    """How to take the columns of a whole table."""

    ordinal: Annotated[str | None, taking("A,B", "Take these columns as ordinal.")] = None
    nominal: Annotated[str | None, taking("A,B", "Take these columns as levels with no order.")] = (
        None
    )
    continuous: Annotated[str | None, taking("A,B", "Take these columns as continuous.")] = None
    skip: Annotated[str | None, taking("A,B", "Leave these columns out.")] = None
    levels: Annotated[
        list[str] | None,
        taking(
            "COLUMN=LEVELS",
            "Order a column's levels, lowest first, as in size=low,mid,high. Repeat the flag for other columns.",
        ),
    ] = None
    merge: Annotated[
        list[str] | None,
        taking(
            "COLUMN=MERGES",
            "Join levels to a neighbour, as in cylinders=3=4,5=6. Repeat the flag for other columns.",
        ),
    ] = None


@dataclass(frozen=True, kw_only=True)
class FitOptions(FamilyOptions, PairOptions):
    """The flags of `jaxcop fit`."""

    ordinal: Annotated[
        list[str] | None,
        taking(
            "COLUMN",
            "Name the ordinal column, or give its number from 1. Repeat the flag for two ordinal columns.",
        ),
    ] = None
    nominal: Annotated[
        list[str] | None,
        taking("COLUMN", "Name a column whose levels have no order, in place of an ordinal one."),
    ] = None
    continuous: Annotated[
        list[str] | None,
        taking("COLUMN", "Name the continuous column. Repeat the flag for two continuous columns."),
    ] = None
    levels: Annotated[
        str | None, taking("LEVELS", "Order the levels, lowest first, as in low,mid,high.")
    ] = None
    merge: Annotated[str | None, taking("MERGES", "Join levels to a neighbour, as in 3=4,5=6.")] = (
        None
    )
    y_levels: Annotated[
        str | None, taking("LEVELS", "Order the levels of a second ordinal column.")
    ] = None
    y_merge: Annotated[str | None, taking("MERGES", "Join levels of a second ordinal column.")] = (
        None
    )
    weights: Repeats = None
    strata: Strata = None
    clusters: Clusters = None
    margin: Annotated[
        Literal["ranks", "normal", "student", "skew_normal", "extreme_value", "logistic"],
        Option(
            help="Take the second column, if it is continuous, by its ranks or by a fitted law."
        ),
    ] = "ranks"


@dataclass(frozen=True, kw_only=True)
class ScreenOptions(ColumnOptions, FamilyOptions, PairOptions):
    """The flags of `jaxcop screen`."""

    pairs: Annotated[
        Literal["mixed", "all"],
        Option(help="Fit only the pairs of an ordinal and a continuous column, or all pairs."),
    ] = "mixed"
    replicates: Replicates = 199


@dataclass(frozen=True, kw_only=True)
class CorrelationOptions(ColumnOptions):
    """The flags of `jaxcop correlations`."""

    sampling_weights: SamplingWeights = None
    strata: Strata = None
    clusters: Clusters = None
    weights: Repeats = None
    margins: Annotated[
        Literal["pair", "column"],
        Option(help="With gaps, take thresholds from a pair's own rows, or from whole columns."),
    ] = "pair"
    ties: Ties = "auto"
    out: Annotated[Path | None, taking("FOLDER", "Write the tables to this folder.")] = None
    covariance: Annotated[
        bool, Option("--covariance", help="Write the covariance of all the entries too.")
    ] = False


@dataclass(frozen=True, kw_only=True)
class VineOptions(ColumnOptions, FamilyOptions):
    """The flags of `jaxcop vine`."""

    response: Annotated[
        str | None, taking("COLUMN", "Shape the vine to predict this column from the others.")
    ] = None
    truncation: Annotated[
        str | None,
        taking("TREES", "Fit this many trees, or let aic or bic choose. The default is all."),
    ] = None
    families: Annotated[
        str,
        taking(
            "NAMES",
            f"{FAMILIES_HELP} Give pyvinecopulib for a vine you can export to that package.",
        ),
    ] = "simple"
    order: Annotated[
        str | None, taking("A,B", "Predict the response from these columns, in this order.")
    ] = None
    regularise: Annotated[
        bool,
        Option(
            help="Add priors and the spline to the choice of each edge, and widen the intervals."
        ),
    ] = True
    margins: Annotated[
        list[str] | None,
        taking(
            "COLUMN=LAW",
            "Fit a law to a column in place of its ranks, as in pay=normal. Repeat the flag for other columns.",
        ),
    ] = None
    weights: Repeats = None
    sampling_weights: SamplingWeights = None
    complete_rows: Annotated[
        bool, Option("--complete-rows", help="Drop every row that has a missing value.")
    ] = False


VineFile = Annotated[
    Path, Argument(help="The vine.json that jaxcop vine --out wrote.", metavar="VINE.json")
]
RowsFile = Annotated[
    str, Argument(help="A table with the vine's columns, or - for standard input.", metavar="ROWS")
]
TableFile = Annotated[
    Path | None,
    taking("FILE", "Write to this .csv or .parquet file. The default is CSV on standard output."),
]
DrawSeed = Annotated[int, taking("N", "Seed the draws.", least=0)]


@dataclass(frozen=True, kw_only=True)
class PredictOptions(ReadingOptions):
    """The flags of `jaxcop predict`."""

    vine: VineFile
    rows: RowsFile
    out: TableFile = None
    quantiles: Annotated[
        str | None,
        taking(
            "P,Q", "Write these quantiles. For a continuous response the default is 0.1,0.5,0.9."
        ),
    ] = None


@dataclass(frozen=True, kw_only=True)
class ImputeOptions(ReadingOptions):
    """The flags of `jaxcop impute`."""

    vine: VineFile
    rows: RowsFile
    out: TableFile = None
    draws: Annotated[int, taking("N", "Write this many completed copies.", least=1)] = 5
    seed: DrawSeed = 0


@dataclass(frozen=True, kw_only=True)
class SimulateOptions:
    """The flags of `jaxcop simulate`."""

    vine: VineFile
    rows: Annotated[int, Option("--rows", "-n", metavar="N", help="Draw this many.", min=0)] = 1000
    given: Annotated[
        list[str] | None,
        taking("COLUMN=VALUE", "Draw given this value. Repeat the flag for other columns."),
    ] = None
    out: TableFile = None
    seed: DrawSeed = 0
    device: Device = None


@dataclass(frozen=True, kw_only=True)
class SweepOptions:
    """The flags of `jaxcop sweep`."""

    study: Annotated[
        Path | None, Argument(help="This file describes the models.", metavar="STUDY.toml")
    ] = None
    example: Annotated[
        str | None,
        taking("NAME", "In place of a file, run a built-in study: mixtures, regressions or vines."),
    ] = None
    out: Annotated[
        Path | None,
        taking("FOLDER", "Write the results here. A sweep that was stopped here goes on."),
    ] = None
    dry_run: Annotated[bool, Option("--dry-run", help="Only count the models and fits.")] = False
    csv: Annotated[bool, Option("--csv", help="Write results.csv too.")] = False
    map: Annotated[
        str | None, taking("X,Y", "Draw map.png over two parameters, such as loc_1,scale_2.")
    ] = None
    chunk_size: Annotated[
        int, taking("N", "Compute and save this many models at a time.", least=1)
    ] = 1000
    device: Device = None
    precision: Precision = "float64"
    scheduler: Annotated[
        str | None, taking("ADDRESS", "Compute on the Dask cluster that has this scheduler.")
    ] = None
    workers: Annotated[
        int | None, taking("N", "Start a local Dask cluster of this many workers.", least=1)
    ] = None
