"""Results that are tables: from the fits of `solve` to a row for each candidate, and how they print."""

import html
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from pandas.api.extensions import ExtensionArray

from jaxcop.copulas.copula import Copula, fitted_to, label
from jaxcop.copulas.registry import get_family, is_registered, parse_families
from jaxcop.engine import Fits
from jaxcop.numerics.ragged import offsets, run_numbers
from jaxcop.numerics.status import SUCCESS, Status
from jaxcop.numerics.types import Floats, Integers

Columns = dict[str, np.ndarray]

_STATUS_NAMES = np.array([status.name.lower() for status in Status], object)
SUCCESS_NAMES = tuple(_STATUS_NAMES[list(SUCCESS)])
# The paper's thresholds on the KL divergence.
GOOD = 0.003
POOR = 0.01
VERDICTS = ("good", "borderline", "poor")
ALL_VERDICTS = (*VERDICTS, "unknown")
_PREVIEW_ROWS = 40
# These keep their decimals however large they are, since their differences matter.
_FIXED_POINT = ("loglik", "aic", "bic")


def candidate_columns(family: str, fits: Fits, **fields: np.ndarray) -> Columns:
    """A row for each of the fits. A field with a second axis makes a column of lists."""
    columns = {
        "problem": fits.problem,
        "family": np.array([family], object),  # once, for all the rows
        "rotation": fits.rotation,
        "params": fits.params,
        "status": fits.status,
    }
    return {
        name: own if own.ndim == 1 else np.fromiter(own.tolist(), object, len(own))
        for name, own in (columns | fields).items()
    }


def best_first(parts: Sequence[Columns], merit: str) -> pd.DataFrame:
    """The rows of all parts, by problem and then by the column `merit`, with statuses by name.

    A fit with no finite merit comes last. So does one that underflowed: it looks better than it is.
    """
    columns = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    ranked = np.where(columns["status"] == Status.UNDERFLOW, np.nan, columns[merit])
    order = _by_problem(columns["problem"], ranked)
    families = columns["family"]
    columns["family"] = run_numbers(np.array([len(part["problem"]) for part in parts]))
    ordered = {name: column[order] for name, column in columns.items()}
    words = {"family": families, "status": _STATUS_NAMES}
    named = {name: _as_words(ordered[name], own) for name, own in words.items()}
    return pd.DataFrame(ordered | named, copy=False)


def _by_problem(problem: Integers, merit: Floats) -> Integers:
    """`np.lexsort((merit, problem))`, several times quicker for sorting each problem's rows apart."""
    rows = np.argsort(problem, kind="stable")
    counts = np.bincount(problem)
    real = np.arange(counts.max(initial=0)) < counts[:, None]
    merits = np.full(real.shape, np.nan)
    merits[real] = merit[rows]
    return rows[(offsets(counts)[:-1, None] + np.argsort(merits, axis=1, kind="stable"))[real]]


def _as_words(numbers: Integers, words: Sequence[str] | np.ndarray) -> ExtensionArray:
    """A column of text. Made from its few distinct words, it spares pandas a look at every row."""
    return pd.Series(words).array.take(numbers)


def in_order(frames: Sequence[pd.DataFrame], key: str) -> pd.DataFrame:
    """The frames of several chunks as one, sorted by the column `key`."""
    frame = pd.concat(frames, ignore_index=True)
    if frame[key].is_monotonic_increasing:
        return frame
    return frame.sort_values(key, kind="stable", ignore_index=True)


def verdicts(kl: Floats) -> ExtensionArray:
    """The paper's word for each divergence, or "unknown" for NaN."""
    grade = np.select([kl < GOOD, kl <= POOR, kl > POOR], [0, 1, 2], 3)
    return _as_words(grade, ALL_VERDICTS)


def succeeded(frame: pd.DataFrame) -> pd.Series:
    """Which rows of a table of fits hold an optimum."""
    return frame["status"].isin(SUCCESS_NAMES)


def _text(value: object, fixed_point: bool = False) -> str:
    if isinstance(value, list):
        return ", ".join(map(_text, value))
    if not isinstance(value, float):
        return str(value)
    if math.isnan(value):
        return "-"
    if fixed_point:
        return f"{value:.2f}"
    return f"{value:.4g}" if abs(value) < 1e4 else f"{value:.2f}".removesuffix(".00")


def as_text(frame: pd.DataFrame) -> pd.DataFrame:
    """Every cell as short text."""
    fixed = {
        name: frame[name].map(lambda value: _text(value, fixed_point=True))
        for name in _FIXED_POINT
        if name in frame
    }
    if {"family", "params"} <= set(frame):
        fixed["params"] = list(map(named_params, frame["family"], frame["params"]))
    return frame.assign(**fixed).map(_text)


def parameter_names(family: object) -> list[str]:
    """Those of a family in a table of fits. The spline has none, nor has a row without a fit."""
    if not (isinstance(family, str) and is_registered(family)):
        return []
    return [parameter.name for parameter in get_family(family).parameters]


def with_parameter_names(frame: pd.DataFrame) -> pd.DataFrame:
    """Add a last column that names the entries of `params`, for a file that others will read."""
    return frame.assign(param_names=[parameter_names(family) for family in frame["family"]])


def named_params(family: str, params: Sequence[float]) -> str:
    """Write a fit's parameters as "theta = 1.5, delta = 2"."""
    names = parameter_names(family)
    if not names or not np.iterable(params) or len(params) != len(names):
        return _text(params)
    parameters = zip(get_family(family).parameters, params, strict=True)
    return ", ".join(
        f"{parameter.name} = {parameter.text(value)}" for parameter, value in parameters
    )


@dataclass(frozen=True, repr=False)
class Tabular:
    """A result that prints as a heading over the first rows of its table."""

    _frame: pd.DataFrame

    def to_frame(self) -> pd.DataFrame:
        """Return the whole table, as a copy."""
        return self._frame.copy()

    def _heading(self) -> str:
        raise NotImplementedError

    def _first_rows(self) -> pd.DataFrame:
        return as_text(self._frame.head(_PREVIEW_ROWS))

    def _footer(self) -> str:
        hidden = len(self._frame) - _PREVIEW_ROWS
        return f"... {hidden:,} more rows in to_frame()" if hidden > 0 else ""

    def __repr__(self) -> str:
        rows = self._first_rows().to_string(index=False)
        return f"{self._heading()}\n{rows}\n{self._footer()}".rstrip()

    def _repr_html_(self) -> str:
        table = self._first_rows().to_html(index=False, border=0)
        heading = html.escape(self._heading()).replace("\n", "<br>")
        return f"<p>{heading}</p>{table}<p>{self._footer()}</p>"


class Ranked(Tabular):
    """A table of candidates, best first."""

    @cached_property
    def _winners(self) -> pd.DataFrame:
        """The first row of each model or pair, which the first column numbers."""
        return self._frame.drop_duplicates(self._frame.columns[0]).reset_index(drop=True)

    @staticmethod
    def _copula(row: pd.Series, discrete: Sequence[bool] = (False, False)) -> Copula:
        require_success(row)
        return fitted_to(Copula(row["family"], row["params"], row["rotation"]), discrete)


def row_of(rows: pd.DataFrame, candidate: str) -> pd.Series:
    """Return the first of the rows that a name such as "bb1" or "bb1_180" stands for."""
    named = rows["family"] == str(candidate).strip().lower()
    if not named.any() and str(candidate).strip().lower() != "spline":
        choice, *others = parse_families([candidate])
        in_rotation = rows["rotation"].isin(choice.rotations) | choice.by_sign
        named = (rows["family"] == choice.family.name) & in_rotation & (not others)
    if not named.any():
        fitted = ", ".join(map(label, rows["family"], rows["rotation"]))
        raise ValueError(f"{candidate!r} is not one of the fitted candidates: {fitted}")
    return rows[named].iloc[0]


def require_success(row: pd.Series) -> None:
    if row["status"] not in SUCCESS_NAMES:
        raise ValueError(
            f"the fit of {row['family']} has the status {row['status']}; see to_frame()"
        )
