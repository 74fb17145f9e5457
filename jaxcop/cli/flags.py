"""The type and the help text of each flag that more than one command takes."""

from pathlib import Path
from typing import Annotated, Literal

from typer import Argument, Option

Device = Annotated[str | None, Option(help="cpu, gpu or gpu:1. Default: all local devices.")]
Precision = Annotated[
    Literal["float64", "float32"], Option(help="float32 is for GPUs with slow float64.")
]

# How to read a table.
File = Annotated[
    str,
    Argument(
        help="CSV, TSV, whitespace, gzip, Parquet, xlsx, SPSS, Stata or SAS; - for standard input.",
        metavar="FILE",
    ),
]
Delimiter = Annotated[str | None, Option(help="One character, tab or space. Default: detected.")]
Decimal = Annotated[str | None, Option(help="The decimal mark, . or , Default: detected.")]
Encoding = Annotated[str | None, Option(help="Such as cp1250. Default: detected.")]
Header = Annotated[
    bool | None,
    Option("--header/--no-header", help="Whether the first row holds names. Default: detected."),
]
Names = Annotated[str | None, Option(help="Names for all columns, comma-separated.")]
Sheet = Annotated[str | None, Option(help="The sheet of a workbook.")]
Missing = Annotated[
    list[str] | None,
    Option(help="Codes for a missing value: -99,refused, or COLUMN=8,9. May be repeated."),
]
SkipRows = Annotated[
    str | None, Option(help="How many lines to skip at the top, or which lines: 2-3 or 2,5.")
]

# How to take the columns of a whole table.
OrdinalColumns = Annotated[str | None, Option(help="Columns to take as ordinal, comma-separated.")]
ContinuousColumns = Annotated[str | None, Option(help="Columns to take as continuous.")]
SkippedColumns = Annotated[str | None, Option(help="Columns to leave out.")]
ColumnLevels = Annotated[list[str] | None, Option(help="COLUMN=low,mid,high. May be repeated.")]
ColumnMerges = Annotated[list[str] | None, Option(help="COLUMN=3=4,5=6. May be repeated.")]

# What to fit and to test.
FamilyList = Annotated[
    str, Option(help="Comma-separated: gaussian,bb1,joe_180, or simple, all or spline.")
]
Ties = Annotated[
    Literal["auto", "midrank", "interval"],
    Option(help="Which tied values are intervals: the heavy ones, none, or all."),
]
SamplingWeights = Annotated[str | None, Option(help="A column of survey weights.")]
Criterion = Annotated[Literal["aic", "bic"], Option(help="What ranks the candidates.")]
Adequacy = Annotated[bool, Option("--adequacy", help="Run the bootstrap test of adequacy.")]
Replicates = Annotated[int, Option(min=19, help="Replicates of the adequacy test.")]
Seed = Annotated[int, Option(min=0, help="Seed of the bootstrap and of the latent scores.")]

# Where the results go.
Json = Annotated[bool, Option("--json", help="Print JSON.")]
Out = Annotated[Path | None, Option(help="Write tables, figures and report.html to this folder.")]
