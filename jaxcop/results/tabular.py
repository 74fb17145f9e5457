"""Tables of candidates, and how they print."""

import html
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from jaxcop.engine.descent import STATUSES, SUCCESS, Fits
from jaxcop.families.base import Family
from jaxcop.families.copula import Copula


def candidate_columns(family: Family, fits: Fits) -> dict[str, Any]:
    """The columns that every table of fits has."""
    return {
        "table": fits.table,
        "family": np.full(len(fits.table), family.name, object),
        "rotation": fits.rotation,
        "params": list_column(fits.params),
        "status": STATUSES[fits.status].astype(object),
    }


def list_column(matrix: np.ndarray) -> np.ndarray:
    """A list for each column of a (p, lanes) matrix."""
    return np.fromiter(matrix.T.tolist(), object, matrix.shape[1])


def stacked(parts: Sequence[Mapping[str, Any]]) -> pd.DataFrame:
    return pd.DataFrame({key: np.concatenate([part[key] for part in parts]) for key in parts[0]})


def best_first(frame: pd.DataFrame, within: str, merit: Any) -> pd.DataFrame:
    """Sorted by `within`, then by merit, with fits that have no finite merit last.

    So is a fit that underflowed: it looks better than it is, and must not win.
    """
    merit = np.where(frame["status"] == "underflow", np.nan, merit)
    return frame.iloc[np.lexsort((merit, frame[within]))].reset_index(drop=True)


def succeeded(frame: pd.DataFrame) -> pd.Series:
    return frame["status"].isin(SUCCESS)


def as_text(frame: pd.DataFrame) -> pd.DataFrame:
    """Every cell as short text. Log-likelihoods keep their decimals, since differences matter."""

    def text(value: Any, form: str = ".4g") -> str:
        if isinstance(value, list):
            return ", ".join(map(text, value))
        if isinstance(value, float):
            return (
                "-"
                if np.isnan(value)
                else format(value, form if abs(value) < 1e4 else ".2f").removesuffix(
                    ".00" * (form != ".2f")
                )
            )
        return str(value)

    fixed = {
        name: frame[name].map(lambda x: text(x, ".2f"))
        for name in ("loglik", "aic", "bic")
        if name in frame
    }
    return frame.assign(**fixed).map(text)


@dataclass(frozen=True, repr=False)
class Tabular:
    """A result that prints as a heading over the first rows of its table."""

    _frame: pd.DataFrame

    def to_frame(self) -> pd.DataFrame:
        return self._frame.copy()

    def _heading(self) -> str:
        raise NotImplementedError

    def _preview(self) -> tuple[pd.DataFrame, str]:
        frame = self._frame
        rest = f"... {len(frame) - 40:,} more rows in to_frame()" if len(frame) > 40 else ""
        return as_text(frame.head(40)), rest

    def __repr__(self) -> str:
        rows, rest = self._preview()
        return f"{self._heading()}\n{rows.to_string(index=False)}\n{rest}".rstrip()

    def _repr_html_(self) -> str:
        rows, rest = self._preview()
        table = rows.to_html(index=False, border=0)
        return f"<p>{html.escape(self._heading())}</p>{table}<p>{rest}</p>"


class Ranked(Tabular):
    """A table of candidates, best first."""

    @cached_property
    def _winners(self) -> pd.DataFrame:
        """The first row of each model or pair, which the first column numbers."""
        return self._frame.drop_duplicates(self._frame.columns[0]).reset_index(drop=True)

    @staticmethod
    def _copula(row: pd.Series) -> Copula:
        if row["status"] not in SUCCESS:
            raise ValueError(
                f"the fit of {row['family']} has the status {row['status']}; see to_frame()"
            )
        return Copula(row["family"], row["params"], row["rotation"])
