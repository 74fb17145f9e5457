"""`jaxcop predict`, `simulate` and `impute`: write tables from a fitted vine."""

import itertools
import sys
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from jaxcop.api.vine import Vine
from jaxcop.cli.options import ImputeOptions, PredictOptions, SimulateOptions
from jaxcop.cli.parsing import open_given_table, parse_list, split_column
from jaxcop.cli.terminal import warn_of_repeat
from jaxcop.data.files.names import distinct_names
from jaxcop.data.files.table import Table
from jaxcop.numerics.types import Floats
from jaxcop.reporting.files import write_csv
from jaxcop.runtime.devices import in_float64
from jaxcop.runtime.progress import tally

_QUANTILES = "0.1,0.5,0.9"


@in_float64
def run_predict(options: PredictOptions) -> None:
    vine = _loaded(options.vine, options.out, options.rows)
    if vine.response is None:
        raise ValueError(f"{options.vine} has no response; fit the vine with --response")
    margin = vine._predictor.margin
    q = _probabilities(options.quantiles or ("" if margin.levels else _QUANTILES))
    if q.size and margin.nominal:
        raise ValueError(f"{margin.name} is nominal, so it has no quantiles; leave out --quantiles")
    table = open_given_table(options.rows, options, vine.predictors)
    rows = vine._read(table)

    found: dict[str, object] = {}
    passes = bool(margin.levels or vine._predictor.has_mean) + bool(q.size)
    with tally(sys.stderr.isatty(), passes * len(table.frame), "predictions") as done:
        predictor = replace(vine._predictor, done=done)
        if margin.levels:
            for level, own in zip(margin.levels, predictor.probabilities(rows).T, strict=True):
                found[f"P({margin.name}={level})"] = own
        elif predictor.has_mean:
            found[f"{margin.name}_mean"] = margin.written(predictor.means(rows))
        for p, own in zip(q, predictor.quantiles(rows, q).T, strict=True):
            found[f"{margin.name}_q{p:.15g}"] = margin.with_gaps_as_given(own)
    given = table.frame.reset_index(drop=True)
    _write(pd.concat([given, _beside(given, found)], axis=1), options.out, table)


def run_simulate(options: SimulateOptions) -> None:
    vine = _loaded(options.vine, options.out)
    given = {}
    for text in options.given or []:
        position, value = split_column("--given", text, vine.columns)
        if (name := vine.columns[position]) in given:
            warn_of_repeat(f"--given for {name}")
        given[name] = value
    drawn = vine.simulate(options.rows, options.seed, given=given, progress=sys.stderr.isatty())
    _write(drawn, options.out)


def run_impute(options: ImputeOptions) -> None:
    vine = _loaded(options.vine, options.out, options.rows)
    table = open_given_table(options.rows, options, [])
    frames = vine.impute(table, options.draws, options.seed, progress=sys.stderr.isatty())
    stacked = pd.concat(frames, ignore_index=True)
    draw, row = np.divmod(np.arange(len(stacked)), max(len(table.frame), 1))
    numbers = _beside(stacked, {"draw": draw + 1, "row": row + 1})
    _write(pd.concat([numbers, stacked], axis=1), options.out, table)


def _beside(given: pd.DataFrame, added: Mapping[str, object]) -> pd.DataFrame:
    """New columns. One whose name the user's table has gets an underscore."""
    columns = {}
    for name, values in added.items():
        free = next(own for count in itertools.count() if (own := name + "_" * count) not in given)
        columns[free] = values
    return pd.DataFrame(columns)


def _loaded(path: Path, out: Path | None, rows: str | None = None) -> Vine:
    """Read the vine, once it is seen that the result can be written."""
    if out is not None:
        if out.suffix.lower() not in (".csv", ".parquet"):
            raise ValueError(f"--out must name a .csv or a .parquet file, not {str(out)!r}")
        if rows is not None and out.exists() and Path(rows).exists() and out.samefile(rows):
            raise ValueError(f"--out would overwrite the rows in {rows}; name another file")
        out.parent.mkdir(parents=True, exist_ok=True)
    return Vine.from_json(path.read_text(encoding="utf-8-sig", errors="replace"))


def _probabilities(text: str) -> Floats:
    numbers = pd.to_numeric(pd.Series(parse_list(text), dtype=object), errors="coerce")
    if not numbers.between(0, 1).all():
        raise ValueError(
            f"--quantiles expects numbers from 0 to 1, as in {_QUANTILES}, not {text!r}"
        )
    return numbers.to_numpy(float)


def _write(frame: pd.DataFrame, out: Path | None, source: Table | None = None) -> None:
    """Cells that are passed on as text keep the decimal mark of their `source`, so numbers get it too."""
    decimal = (source and source.marks.outside()) or "."
    frame = frame.set_axis(distinct_names(list(frame.columns)), axis=1)
    if out is None:
        write_csv(frame, sys.stdout, decimal)
        return
    if out.suffix.lower() == ".csv":
        write_csv(frame, out, decimal)
    else:
        # A column of Parquet has one type, so one with both numbers and texts is text.
        mixed = [
            name for name in frame if pd.api.types.infer_dtype(frame[name]).startswith("mixed")
        ]
        frame.astype(dict.fromkeys(mixed, "string")).to_parquet(out, index=False)
    print(f"Wrote {out}", file=sys.stderr)
