"""Reading options and printing results, for the commands that take a table."""

import csv
import json
import math
import sys
from typing import Any

import numpy as np
import pandas as pd

from jaxcop.tables.reading import read_table
from jaxcop.tables.table import Table


def items(text: str | None) -> list[str]:
    """A comma-separated list. An item that holds a comma goes in double quotes."""
    return (
        [item.strip() for item in next(csv.reader([text], skipinitialspace=True))] if text else []
    )


def assignment(flag: str, text: str) -> tuple[str, str]:
    left, sign, right = text.partition("=")
    if not (left and sign and right):
        raise ValueError(f"{flag} expects NAME=VALUE, not {text!r}")
    return left.strip(), right.strip()


def merges(text: str | None) -> dict[str, str]:
    return dict(assignment("--merge", item) for item in items(text))


def open_table(options: Any) -> Table:
    direct = {
        key: getattr(options, key)
        for key in ("delimiter", "decimal", "encoding", "header", "sheet")
    }
    table = read_table(
        options.file, names=items(options.names) or None, missing=items(options.missing), **direct
    )
    for note in table.notes:
        print(f"Note: {note}", file=sys.stderr)
    return table


def _plain(value: Any) -> Any:
    if isinstance(value, pd.DataFrame):
        value = value.to_dict("records")
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list):
        return list(map(_plain, value))
    value = value.item() if isinstance(value, np.generic) else value
    return None if isinstance(value, float) and not math.isfinite(value) else value


def print_json(fields: dict[str, Any]) -> None:
    """Strict JSON: a number that is not finite is null."""
    print(json.dumps(_plain(fields), indent=2, default=str))


def print_text(*blocks: Any) -> None:
    """Control characters in the user's text are shown, not sent to the terminal."""
    text = "\n\n".join(map(str, blocks))
    text = "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in text)
    encoding = sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding))
