"""Write figures, tables and pages, in such a way that the user's text stays text."""

import base64
import re
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import TextIO, TypeVar

import jinja2
import pandas as pd

from jaxcop.reporting.style import AxesLike, as_list

Item = TypeVar("Item")

_TEMPLATES = jinja2.Environment(
    loader=jinja2.PackageLoader("jaxcop.reporting"),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
)
# A spreadsheet may run a cell that begins with one of these as a formula.
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
_NUMBER = re.compile(r"-[0-9]*[.,]?[0-9]+([eE][-+]?[0-9]+)?")


def save_figure(axes: AxesLike, path: Path) -> str:
    """Write the figure of these axes as a PNG and close it. Return the image as a data URL."""
    import matplotlib.pyplot as plt

    figure = as_list(axes)[0].get_figure(root=True)
    assert figure is not None
    figure.savefig(path, dpi=130)
    plt.close(figure)
    return "data:image/png;base64," + base64.b64encode(path.read_bytes()).decode()


def save_series(
    items: Iterable[Item], draw: Callable[[Item], AxesLike], folder: Path, names: Sequence[str]
) -> list[tuple[Item, str]]:
    """Draw as many of the items as there are file names. Return each that was drawn, with its image.

    A file whose name is left over is deleted, or an earlier report's would pass for this one's.
    """
    saved = [
        (item, save_figure(draw(item), folder / name))
        for name, item in zip(names, items, strict=False)
    ]
    for name in names[len(saved) :]:
        (folder / name).unlink(missing_ok=True)
    return saved


def write_csv(frame: pd.DataFrame, path: Path | TextIO, decimal: str = ".") -> None:
    """Write a table that is safe to open in a spreadsheet."""
    guarded = frame.rename(columns=_guard_formula)
    for position, dtype in enumerate(frame.dtypes):
        if dtype.kind == "O":
            guarded.isetitem(position, frame.iloc[:, position].astype(object).map(_guard_formula))
    # Excel reads UTF-8 only after a byte order mark.
    delimiter = ";" if decimal == "," else ","
    guarded.to_csv(path, sep=delimiter, decimal=decimal, index=False, encoding="utf-8-sig")


def _guard_formula(cell: object) -> object:
    """Put an apostrophe before text that looks like a formula, which makes it plain text."""
    if isinstance(cell, str) and cell.startswith(_FORMULA_STARTS) and not _NUMBER.fullmatch(cell):
        return f"'{cell}"
    return cell


def write_page(template: str, folder: Path, **values: object) -> Path:
    """Write the named template as report.html, with the values escaped for HTML. Return its path."""
    path = folder / "report.html"
    path.write_text(_TEMPLATES.get_template(template).render(**values), encoding="utf-8")
    return path
