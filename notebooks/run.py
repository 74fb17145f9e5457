"""Run every notebook and store its outputs. With --quick, run them small and store nothing."""

import os
import sys
from pathlib import Path

import nbformat
from nbclient import NotebookClient

quick = "--quick" in sys.argv
if quick:
    os.environ["QUICK"] = "1"
for path in sorted(Path(__file__).parent.glob("*.ipynb")):
    notebook = nbformat.read(path, 4)
    NotebookClient(
        notebook, timeout=900, record_timing=False, resources={"metadata": {"path": path.parent}}
    ).execute()
    if not quick:
        nbformat.write(notebook, path)
    print("ran", path.name, flush=True)
