"""Run R on a table. It needs Rscript, with the packages lavaan, polycor, psych and survey."""

import shutil
import subprocess
import tempfile
from pathlib import Path

import pandas as pd

HAS_R = shutil.which("Rscript") is not None


def run(code, table=None):
    """The code finds the table as `d`. Return the value of its last statement, as a data frame."""
    with tempfile.TemporaryDirectory() as folder:
        given, found, script = (Path(folder, name) for name in ("d.csv", "found.csv", "script.R"))
        reading = ""
        if table is not None:
            table.to_csv(given, index=False)
            reading = 'd <- read.csv("d.csv")'
        lines = ["options(digits = 15)", reading, f"found <- {{\n{code}\n}}"]
        script.write_text("\n".join([*lines, 'write.csv(found, "found.csv", row.names = FALSE)']))
        ended = subprocess.run(["Rscript", script], cwd=folder, capture_output=True, text=True)
        if ended.returncode:
            raise RuntimeError(ended.stderr)
        return pd.read_csv(found)
