"""Recognise a column of dates or times that is written as text."""

import re

import pandas as pd

_TIME = r"\d\d?:\d\d(?::\d\d(?:\.\d+)?)?"
_AFTER_DATE = rf"(?:[ T,]+{_TIME}(?: ?[AaPp][Mm])?(?: ?(?:Z|UTC|[-+]\d\d:?\d\d))?)?"
_MONTH = r"(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_YEAR = r"(?:\d{4}|\d\d)"
_YEAR_FIRST = rf"[12]\d\d\d[-/.]\d\d?[-/.]\d\d?{_AFTER_DATE}"
_NAMED_MONTH = rf"(?:\d\d?[- ]?{_MONTH}[- ]?{_YEAR}|{_MONTH}[- ](?:\d\d?,? )?\d{{4}}){_AFTER_DATE}"
_DAY_OR_MONTH_FIRST = rf"(\d\d?)([-/.])(\d\d?)[-/.]{_YEAR}{_AFTER_DATE}"
_DURATION = r"\d+:\d\d:\d\d(?:\.\d+)?"
_ANY = re.compile("|".join([_YEAR_FIRST, _NAMED_MONTH, _DAY_OR_MONTH_FIRST, _DURATION]))


class AmbiguousDates(ValueError):
    """Dates such as 01/02/2024, in a column where nothing tells the day from the month."""


def read_dates(cells: pd.Series, usual: bool | None) -> tuple[pd.Series, bool | None] | None:
    """Return the cells as dates or durations, and whether the day is first, if all of them are that.

    `usual` says whether it is first where no cell tells the day from the month.
    """
    if cells.empty or not _ANY.fullmatch(cells.iloc[0]):
        return None
    if cells.str.fullmatch(_DURATION).all():
        return pd.to_timedelta(cells), None
    if cells.str.fullmatch(_YEAR_FIRST).all() or cells.str.fullmatch(_NAMED_MONTH).all():
        day_first = None
    elif cells.str.fullmatch(_DAY_OR_MONTH_FIRST).all():
        day_first = _is_day_first(cells, usual)
    else:
        return None
    try:
        dates = pd.to_datetime(cells, format="mixed", dayfirst=bool(day_first), utc=True)
    except ValueError:
        return None
    return dates.dt.tz_localize(None), day_first


def _is_day_first(cells: pd.Series, usual: bool | None) -> bool | None:
    fields = cells.str.extract(_DAY_OR_MONTH_FIRST)
    first, second = fields[0].astype(int), fields[2].astype(int)
    # Nobody who writes points puts the month first.
    day_first = bool((first > 12).any() or (fields[1] == ".").all())
    month_first = bool((second > 12).any())
    if usual is not None and not (day_first or month_first):
        return usual
    # 24-01-15 may begin with its year.
    short_years = cells.str.fullmatch(r"\d\d[-/]\d\d[-/][0-3]\d(?:\D.*)?").all()
    if short_years and not (month_first or usual):
        raise AmbiguousDates(
            f"column {cells.name!r} holds dates such as {cells.iloc[0]!r}, "
            "whose day and year cannot be told apart; write them as 2024-01-31"
        )
    if day_first == month_first and (first != second).any():
        raise AmbiguousDates(
            f"column {cells.name!r} holds dates such as {cells[first != second].iloc[0]!r}, "
            "whose day and month cannot be told apart; write them as 2024-01-31"
        )
    return None if day_first == month_first else day_first
