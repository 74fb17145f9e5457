"""Warnings and notes, and options written as the user would type them: as flags, or as Python arguments."""

import inspect
import shlex
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from jaxcop.data.columns.spelling import Level, comma_list, one_line

if TYPE_CHECKING:
    import numpy as np

_MOST_ROWS_NAMED = 5
_ON_COMMAND_LINE = ContextVar("on_command_line", default=False)


class Caution(UserWarning):
    """Something in the data may make a result wrong."""


class Guess(UserWarning):
    """Something that a file left open was settled by a rule. The commands print it as a note."""


@contextmanager
def command_line() -> Iterator[None]:
    """Within this block, messages name flags in place of Python arguments."""
    token = _ON_COMMAND_LINE.set(True)
    try:
        yield
    finally:
        _ON_COMMAND_LINE.reset(token)


@contextmanager
def ignoring_cautions() -> Iterator[None]:
    """For fits whose pairs the user never listed, so that a warning about them would only confuse."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", Caution)
        yield


def either(*, flag: str, python: str) -> str:
    """Return the wording that suits how jaxcop is being used."""
    return flag if _ON_COMMAND_LINE.get() else python


def option(name: str) -> str:
    """Name an option, as --skip-rows or as skip_rows=."""
    return either(flag=f"--{name.replace('_', '-')}", python=f"{name}=")


def list_option(name: str, items: Sequence[Level], column: str | None = None) -> str:
    """Write an option that takes a list, perhaps for one column, so that it can be pasted."""
    return _option_with_value(name, comma_list(items, ","), list(items), column)


def merge_option(name: str, merge: Mapping[Level, Level], column: str | None = None) -> str:
    """Write an option that maps levels to their neighbours, so that it can be pasted."""
    listed = ",".join(f"{one_line(level)}={one_line(joined)}" for level, joined in merge.items())
    return _option_with_value(name, listed, dict(merge), column)


def _option_with_value(name: str, as_text: str, as_python: object, column: str | None) -> str:
    if column is not None:
        as_text, as_python = f"{one_line(column)}={as_text}", {column: as_python}
    return option(name) + either(flag=f" {shlex.quote(as_text)}", python=repr(as_python))


def which_rows(rows: "np.ndarray") -> str:
    """Name the first few of some rows, which are given by flags or by their positions."""
    positions = rows.nonzero()[0] if rows.dtype == bool else rows
    named = ", ".join(map(str, positions[:_MOST_ROWS_NAMED] + _ON_COMMAND_LINE.get()))
    one, several = (
        either(flag=flag, python=python)
        for flag, python in (("row", "the row at position"), ("rows", "the rows at positions"))
    )
    more = len(positions) - _MOST_ROWS_NAMED
    return f"{one if len(positions) == 1 else several} {named}" + f" and {more:,} more" * (more > 0)


def warn(message: str, category: type[UserWarning] = Caution) -> None:
    """Warn from the line of the user's own code that called jaxcop."""
    depth = 1
    frame = inspect.currentframe()
    # A context manager that decorates one of our functions adds a frame of its own.
    ours = "jaxcop.", "contextlib"
    while frame is not None and frame.f_globals.get("__name__", "").startswith(ours):
        frame = frame.f_back
        depth += 1
    warnings.warn(message, category, stacklevel=depth)


@dataclass
class Remarks:
    """Sentences for the user. Each is raised once as a warning, and kept for the result's notes."""

    sentences: list[str] = field(default_factory=list)

    def guess(self, sentence: str) -> None:
        """Tell of something that the file left open, and that a rule settled."""
        self._tell(sentence, Guess)

    def caution(self, *sentences: str) -> None:
        """Tell of things that may make the result wrong."""
        for sentence in sentences:
            self._tell(sentence, Caution)

    def _tell(self, sentence: str, category: type[UserWarning]) -> None:
        if sentence not in self.sentences:
            self.sentences.append(sentence)
            warn(sentence, category)
