"""The type and the help text of each flag that more than one command takes."""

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

# How to read a table.
File = Annotated[
    str,
    Argument(
        help="The table may be delimited text, xlsx, Parquet, SPSS, Stata or SAS, and may be "
        "gzipped. Give - to read standard input.",
        metavar="FILE",
    ),
]
Delimiter = Annotated[
    str | None,
    taking("CHAR", "Split cells at this character, or at tab or space. By default it is detected."),
]
Decimal = Annotated[
    str | None,
    taking("CHAR", "Take a point or a comma as the decimal mark. By default it is detected."),
]
Encoding = Annotated[
    str | None,
    taking("NAME", "Read the text in this encoding, such as cp1250. By default it is detected."),
]
Header = Annotated[
    bool | None,
    Option(
        "--header/--no-header",
        help="Say whether the first row holds names. By default it is detected.",
    ),
]
Names = Annotated[str | None, taking("A,B", "Give all the columns these names.")]
Sheet = Annotated[str | None, taking("NAME", "Read this sheet of a workbook.")]
Missing = Annotated[
    list[str] | None,
    taking(
        "CODES",
        "Take these codes as missing: -99,refused in all columns, or pay=8,9 in one. "
        "You may repeat the flag.",
    ),
]
SkipRows = Annotated[
    str | None,
    taking("LINES", "Skip this many lines at the top, or the lines of a list such as 2-3,7."),
]

# How to take the columns of a whole table.
OrdinalColumns = Annotated[str | None, taking("A,B", "Take these columns as ordinal.")]
ContinuousColumns = Annotated[str | None, taking("A,B", "Take these columns as continuous.")]
SkippedColumns = Annotated[str | None, taking("A,B", "Leave these columns out.")]
ColumnLevels = Annotated[
    list[str] | None,
    taking(
        "COLUMN=LEVELS",
        "Order a column's levels, lowest first, as in size=low,mid,high. Repeat the flag for other columns.",
    ),
]
ColumnMerges = Annotated[
    list[str] | None,
    taking(
        "COLUMN=MERGES",
        "Join levels to a neighbour, as in cylinders=3=4,5=6. Repeat the flag for other columns.",
    ),
]

# What to fit and to test.
FAMILIES_HELP = (
    "Try these families, such as gaussian,bb1,joe_180. The group simple has those with one or two "
    "parameters, and all has every one."
)
FamilyList = Annotated[
    str, taking("NAMES", f"{FAMILIES_HELP} Add spline for a copula that assumes no family.")
]
Ties = Annotated[
    Literal["auto", "midrank", "interval"],
    Option(
        help="Say which tied values of a continuous column are intervals: auto takes the frequent "
        "ones, interval all, and midrank none."
    ),
]
SamplingWeights = Annotated[
    str | None, taking("COLUMN", "Weight the rows by the survey weights in this column.")
]
Criterion = Annotated[Literal["aic", "bic"], Option(help="Rank the families by this criterion.")]
Adequacy = Annotated[
    bool, Option("--adequacy", help="Test by a bootstrap whether the best family is adequate.")
]
Replicates = Annotated[
    int, taking("N", "Draw this many samples in the adequacy test.", least=19, most=MOST_COUNT)
]
Seed = Annotated[int, taking("N", "Seed the bootstrap and the latent scores.", least=0)]

# Where the results go.
Json = Annotated[bool, Option("--json", help="Print the result as JSON.")]
Out = Annotated[
    Path | None, taking("FOLDER", "Write report.html, its tables and its figures to this folder.")
]
