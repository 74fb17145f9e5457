"""Read the files of SPSS, Stata and SAS, with their value labels, measures and dates."""

import codecs
import io
import re
from collections.abc import Mapping
from typing import TYPE_CHECKING, Literal, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from jaxcop.data.columns import numerals
from jaxcop.data.columns.advice import Remarks, option
from jaxcop.data.columns.numerals import TEXT
from jaxcop.data.columns.order import infer_order
from jaxcop.data.columns.spelling import Level
from jaxcop.data.files.declared import Declared
from jaxcop.data.files.encoding import WINDOWS, check_encoding, tell_of_windows
from jaxcop.data.files.missing import MISSING
from jaxcop.numerics.types import Floats

if TYPE_CHECKING:
    from pyreadstat import metadata_container

# pyreadstat has a function read_<kind> for each.
FileKind: TypeAlias = Literal["sav", "dta", "xport", "sas7bdat"]

_SAS7BDAT = bytes(12) + bytes.fromhex("c2ea8160b31411cf")
_PROGRAMS = {"sav": "SPSS", "dta": "Stata", "xport": "SAS", "sas7bdat": "SAS"}
# Python and iconv, which pyreadstat uses, spell these differently.
_ICONV_NAMES = {
    "mac-roman": "macintosh",
    "utf-8-sig": "utf-8",
    "euc_jp": "euc-jp",
    "euc_kr": "euc-kr",
}


class _Clock(NamedTuple):
    """Numbers shown in a format that `pattern` matches count `unit`s from `epoch`."""

    pattern: str
    epoch: str | None  # None for a duration or a time of day
    unit: str  # as NumPy writes it


_CLOCKS = {
    "SPSS": [
        _Clock(r"[AEJS]?DATE|QYR|MOYR|WKYR|YMDHMS", "1582-10-14", "s"),
        _Clock(r"[DM]?TIME", None, "s"),
    ],
    "Stata": [
        _Clock(r"%-?tc", "1960", "ms"),
        _Clock(r"%-?t?d", "1960", "D"),
        _Clock(r"%-?tw", "1960", "W"),
        _Clock(r"%-?tm", "1960", "M"),
        _Clock(r"%-?tq", "1960", "3M"),
        _Clock(r"%-?th", "1960", "6M"),
    ],
    "SAS": [
        _Clock(r"DATETIME|DATEAMPM|DTDATE|(?:E|B|IS)8601D[TNZ]", "1960", "s"),
        _Clock(r"(?:TIME|TIMEAMPM|HHMM|TOD|(?:E|B|IS)8601TM)[\d.]*$", None, "s"),
        _Clock(
            r"(?:DATE|(?:DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|MONYY|YYMON|JULIAN"
            r"|WEEKDAT[EX]|WORDDAT[EX]|(?:E|B|IS)8601DA)[\d.]*$",
            "1960",
            "D",
        ),
    ],
}


def statistical_kind(content: bytes) -> FileKind | None:
    """Tell the format by the first bytes."""
    if content.startswith((b"$FL2", b"$FL3")):
        return "sav"
    # Stata's formats 110 to 115 begin with their number, the byte order (1 or 2), a 1 and a 0.
    is_old_stata = content[1:4] in (b"\1\1\0", b"\2\1\0") and 110 <= content[0] <= 115
    if is_old_stata or content.startswith(b"<stata_dta>"):
        return "dta"
    if content.startswith(b"HEADER RECORD*******LIB"):
        return "xport"
    if content.startswith(b"**COMPRESSED**"):
        raise ValueError("the file was written by SAS's PROC CPORT; save it as .sas7bdat or XPORT")
    return "sas7bdat" if content.startswith(_SAS7BDAT) else None


def read_statistical(
    content: bytes, kind: FileKind, encoding: str | None, remarks: Remarks
) -> tuple[pd.DataFrame, list[Declared]]:
    """Values that the file declares missing are NaN. Labelled numbers stay numbers."""
    try:
        frame, metadata = _read(content, kind, encoding)
    except UnicodeError:
        if encoding is not None:
            raise ValueError(
                f"the file's text is not {encoding}; give another {option('encoding')}"
            ) from None
        tell_of_windows(remarks)
        return read_statistical(content, kind, WINDOWS, remarks)

    declared = []
    for name in frame.columns:
        shown_as = metadata.original_variable_types.get(name) or ""
        clocks = [own for own in _CLOCKS[_PROGRAMS[kind]] if re.match(own.pattern, shown_as, re.I)]
        if clocks and frame[name].dtype.kind in "iuf":
            frame[name] = _as_times(frame[name].to_numpy(float), clocks[0])
        labels: dict[Level, str] = dict(metadata.variable_value_labels.get(name, {}).items())
        if labels and pd.api.types.infer_dtype(frame[name]) == "string":
            frame[name], labels = _label_text(frame[name], labels, remarks)
        measure = metadata.variable_measure.get(name, "unknown")
        declared.append(Declared("unknown" if measure == "undetermined" else measure, labels))
    return frame, declared


def _read(
    content: bytes, kind: FileKind, encoding: str | None
) -> tuple[pd.DataFrame, "metadata_container"]:
    """Raises UnicodeError if the text is not in this encoding or, without one, in the file's own."""
    try:
        # Imported here because it is optional, and to keep start-up quick for the other formats.
        import pyreadstat
    except ImportError:
        raise ValueError(f'{_PROGRAMS[kind]} files need the extra "jaxcop[stats]"') from None
    if encoding is not None:
        name = codecs.lookup(check_encoding(encoding)).name
        encoding = _ICONV_NAMES.get(name, name)
    read = getattr(pyreadstat, f"read_{kind}")
    try:
        # Its own conversion knows only some of the formats of a date.
        frame, metadata = read(
            io.BytesIO(content), encoding=encoding, disable_datetime_conversion=True
        )
    except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError) as error:
        if "convert string" in str(error):
            raise UnicodeError from None
        raise ValueError(f"the {_PROGRAMS[kind]} file cannot be read: {error}") from None
    # A column of whole numbers with a missing value comes as objects.
    return frame.infer_objects(), metadata


def _as_times(counts: Floats, clock: _Clock) -> np.ndarray:
    absent = np.isnan(counts)
    counts = np.where(absent, 0, counts)
    if clock.unit == "s":
        steps = np.round(counts * 1000).astype("timedelta64[ms]")
    else:
        steps = counts.astype(np.int64).astype(f"timedelta64[{clock.unit}]")
    if clock.epoch is None:
        return np.where(absent, np.timedelta64("NaT"), steps)
    start = np.datetime64(clock.epoch)
    if clock.unit == "W":
        # Each of Stata's years has 52 weeks, and begins a new one.
        years, weeks = np.divmod(counts.astype(np.int64), 52)
        times = start + years.astype("timedelta64[Y]") + (7 * weeks).astype("timedelta64[D]")
    else:
        times = start + steps
    return np.where(absent, np.datetime64("NaT"), times.astype("datetime64[ms]"))


def _label_text(
    column: pd.Series, given: Mapping[Level, str], remarks: Remarks
) -> tuple[pd.Series, dict[Level, str]]:
    """Return a column of text, which SPSS can label, and its labels. These replace codes that have no order."""
    labels: dict[Level, str] = {str(code).strip(): label for code, label in given.items()}
    codes = column.astype(TEXT).str.strip()
    # NA is no missing value where it is labelled North America. An empty cell always is.
    codes = codes.mask(codes.isin(set(MISSING) - set(labels) | {""}))
    present = codes.dropna()
    if present.empty:
        return column, labels

    numeric = numerals.reads_as(present, ".")
    if numeric.mean() > 0.5:
        # Numbers that are stored as text are read as numbers, and labelled as those are.
        _tell_of_unshown(present[~numeric], labels, remarks)
        return column, {_as_number(str(code)): label for code, label in labels.items()}
    found = list(present.unique())
    if len(found) > 1 and infer_order(found) is not None:
        _tell_of_unshown(present, labels, remarks)
        return column, labels
    return Declared(labels=labels).as_categories(codes), labels


def _as_number(code: str) -> Level:
    is_number = numerals.reads_as(pd.Series([code], dtype=TEXT), ".")[0]
    return numerals.to_number(code, ".") if is_number else code


def _tell_of_unshown(codes: pd.Series, labels: Mapping[Level, str], remarks: Remarks) -> None:
    meanings = [f"{code} is {labels[code]!r}" for code in codes.unique() if code in labels]
    if meanings:
        remarks.guess(
            f"{codes.name} is read by its codes, and not by their labels: {', '.join(meanings)}."
        )
