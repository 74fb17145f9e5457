"""What each command was asked to do.

A field holds the value of the flag of the same name, whose help text says what it means. Lists such
as "low,mid,high" are still text here; `jaxcop.cli.parsing` splits them.
"""

from dataclasses import dataclass
from pathlib import Path
from typing import Literal


@dataclass(frozen=True, kw_only=True)
class TableOptions:
    """Which table to read, and how. What is None is detected from the file."""

    file: str
    delimiter: str | None
    decimal: str | None
    encoding: str | None
    header: bool | None
    names: str | None
    sheet: str | None
    skip_rows: str | None
    missing: tuple[str, ...]  # each use of the flag

    @property
    def title(self) -> str:
        """What a report calls the table."""
        return "standard input" if self.file == "-" else Path(self.file).name


@dataclass(frozen=True, kw_only=True)
class AnalysisOptions:
    """Which copulas to fit to a pair of columns, how to rank them, and how to test the best."""

    families: str
    ties: Literal["auto", "midrank", "interval"]
    sampling_weights: str | None
    criterion: str
    adequacy: bool
    replicates: int
    seed: int


@dataclass(frozen=True, kw_only=True)
class FitOptions:
    """The options of `jaxcop fit`."""

    table: TableOptions
    analysis: AnalysisOptions
    ordinal: tuple[str, ...]  # This and `continuous` hold each use of their flag.
    continuous: tuple[str, ...]
    levels: str | None
    merge: str | None
    y_levels: str | None
    y_merge: str | None
    weights: str | None
    margin: str
    json: bool
    out: Path | None


@dataclass(frozen=True, kw_only=True)
class ColumnOptions:
    """How to take the columns of a whole table. `levels` and `merge` hold each use of their flag."""

    ordinal: str | None
    continuous: str | None
    skip: str | None
    levels: tuple[str, ...]
    merge: tuple[str, ...]


@dataclass(frozen=True, kw_only=True)
class ScreenOptions:
    """The options of `jaxcop screen`."""

    table: TableOptions
    columns: ColumnOptions
    analysis: AnalysisOptions
    pairs: Literal["mixed", "all"]
    json: bool
    out: Path | None


@dataclass(frozen=True, kw_only=True)
class VineOptions:
    """The options of `jaxcop vine`."""

    table: TableOptions
    columns: ColumnOptions
    response: str | None
    families: str
    truncation: str | None
    criterion: str
    ties: Literal["auto", "midrank", "interval"]
    json: bool
    out: Path | None


@dataclass(frozen=True, kw_only=True)
class SweepOptions:
    """The options of `jaxcop sweep`."""

    study: Path | str  # The path of a study file, or the name of a built-in example.
    out: Path | None  # None in a dry run, which writes nothing.
    csv: bool
    map: str | None
    chunk_size: int
    device: str | None
    scheduler: str | None
    workers: int | None
