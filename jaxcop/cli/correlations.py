"""`jaxcop correlations`: print or write the latent correlations of a table's columns."""

import sys
from pathlib import Path

import pandas as pd

from jaxcop.api.correlation_matrix import CorrelationMatrix, correlations
from jaxcop.cli.options import CorrelationOptions
from jaxcop.cli.parsing import open_for_columns
from jaxcop.cli.printing import print_json
from jaxcop.cli.terminal import print_text
from jaxcop.reporting.files import write_csv


def run(options: CorrelationOptions) -> None:
    table, requests = open_for_columns(options, [])
    found = correlations(
        table,
        options.sampling_weights,
        options.strata,
        options.clusters,
        weights=options.weights,
        margins=options.margins,
        ordinal=requests["ordinal"],
        continuous=requests["continuous"],
        skip=requests["skip"] + requests["nominal"],
        levels=requests["levels"],
        merge=requests["merge"],
        ties=options.ties,
        progress=sys.stderr.isatty(),
    )
    if options.json:
        fields = {
            "columns": found.columns,
            "matrix": found.matrix.to_dict(),
            "pairs": found.to_frame(),
        }
        print_json(fields | {"thresholds": _thresholds(found), "notes": found.notes})
    else:
        print_text(
            f"Correlations\n{found.matrix.to_string(float_format='{:.3f}'.format)}",
            f"Standard errors\n{found.se.to_string(float_format='{:.3f}'.format)}",
            *(note for note in found.notes if note not in table.remarks.sentences),
        )
    if options.out:
        _write(found, options.out, options.covariance)
        print(f"Wrote {options.out}", file=sys.stderr)


def _thresholds(found: CorrelationMatrix) -> pd.DataFrame:
    rows = [(name, *entry) for name, own in found.thresholds.items() for entry in own.items()]
    return pd.DataFrame(rows, columns=["column", "level", "threshold"])


def _write(found: CorrelationMatrix, folder: Path, with_covariance: bool) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    complete = found.matrix.notna().all(axis=None)
    matrices = {
        "matrix": found.matrix,
        "positive_definite": found.positive_definite().matrix if complete else None,
        "covariance": found.covariance() if with_covariance else None,
    }
    for name, matrix in matrices.items():
        # That of an earlier run must not pass for this one's.
        (folder / f"{name}.csv").unlink(missing_ok=True)
        if matrix is not None:
            labels = [own if isinstance(own, str) else " ~~ ".join(own) for own in matrix.index]
            named = pd.DataFrame(matrix.to_numpy(), labels, labels)
            write_csv(named.reset_index(names="", allow_duplicates=True), folder / f"{name}.csv")
    write_csv(found.to_frame(), folder / "pairs.csv")
    write_csv(_thresholds(found), folder / "thresholds.csv")
