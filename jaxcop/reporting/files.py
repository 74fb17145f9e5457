"""Writing figures, tables and pages so that the user's text stays text."""

import base64
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
import pandas as pd

_PAGES = jinja2.Environment(
    loader=jinja2.PackageLoader("jaxcop.reporting"),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
)


def save_figure(axes: Any, path: Path) -> str:
    """Write the figure of these axes as a PNG, close it, and return it as a data URL."""
    import matplotlib.pyplot as plt

    figure = np.ravel(axes)[0].figure
    figure.savefig(path, dpi=130)
    plt.close(figure)
    return "data:image/png;base64," + base64.b64encode(path.read_bytes()).decode()


def write_csv(frame: pd.DataFrame, path: Path) -> None:
    """A spreadsheet would run a cell that starts like a formula; an apostrophe makes it text."""

    def guard(value: Any) -> Any:
        return (
            f"'{value}"
            if isinstance(value, str) and value.startswith(("=", "+", "-", "@", "\t", "\r"))
            else value
        )

    frame.map(guard).rename(columns=guard).to_csv(path, index=False, encoding="utf-8-sig")


def write_page(template: str, path: Path, **values: Any) -> Path:
    path.write_text(_PAGES.get_template(template).render(**values), encoding="utf-8")
    return path
