"""Run notebooks and store their outputs. With --quick, run them small and store nothing."""

import argparse
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from nbformat.v4 import new_code_cell, new_notebook

FOLDER = Path(__file__).parent
# The first code cell of a notebook ends with its settings. A quick run puts these in their place.
QUICK_SETTINGS = {
    "1_tour": 'families = "gaussian,gumbel"',
    "2_paper": 'letters = "E"; pictured = ["E1"]',
    "3_sweep": 'steps = 4; families = "gaussian,gumbel"',
    "4_own_model": 'families = "gumbel,gaussian"; sizes = [1000]; replicates = 5',
    "5_own_family_and_gradients": 'families = "gaussian"; starts = 2',
    "6_auto_mpg": 'families = "gaussian,clayton"',
    "7_many_zeros": 'families = "gaussian"; rows = 1000',
    "8_batch_fitting": "pairs = 20",
    "9_several_predictors": 'families = "gaussian"; steps = 3; rows = 1000',
}


def execute(notebook):
    resources = {"metadata": {"path": FOLDER}}
    NotebookClient(notebook, timeout=900, record_timing=False, resources=resources).execute()


def quick_cells(path):
    """The code of a notebook at its quick settings, run as if in a new session."""
    first, *rest = (cell for cell in nbformat.read(path, 4).cells if cell.cell_type == "code")
    sources = [
        "%reset -f",
        first.source,
        QUICK_SETTINGS.get(path.stem, ""),
        *(c.source for c in rest),
    ]
    return [new_code_cell(source) for source in sources]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("paths", nargs="*", type=Path, default=sorted(FOLDER.glob("*.ipynb")))
    parser.add_argument("--quick", action="store_true")
    options = parser.parse_args()
    if options.quick:
        # One process for all of them, so that they share their compiled kernels.
        execute(new_notebook(cells=[cell for path in options.paths for cell in quick_cells(path)]))
        print("ran", len(options.paths), "notebooks")
    else:
        for path in options.paths:
            notebook = nbformat.read(path, 4)
            execute(notebook)
            nbformat.write(notebook, path)
            print("ran", path.name, flush=True)
