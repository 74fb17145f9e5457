"""The base of every JSON format, and their one reader.

Each format is a model, whose module is imported on first use because pydantic is slow to import.
A model checks its fields against each other, on writing as on reading.
"""

import json
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Annotated, ClassVar, Self, TypeAlias

import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, field_validator

# No format of ours or of pyvinecopulib has 10 levels.
MOST_DEPTH = 64

# A string that is never closed runs to the end.
_STRING = re.compile(rb'"(?:[^"\\]|\\.)*+"?', re.DOTALL)


def _whole(stored: object) -> object:
    """Some programs write every number with a point."""
    return int(stored) if isinstance(stored, float) and stored.is_integer() else stored


Count: TypeAlias = Annotated[int, Field(ge=0, lt=2**63), BeforeValidator(_whole)]


class Stored(BaseModel):
    """A part of a file. No text is taken for a number, and no number is NaN or infinite."""

    model_config = ConfigDict(strict=True, allow_inf_nan=False, frozen=True)

    @classmethod
    def read(cls, text: str | bytes, what: str) -> Self:
        """Read the JSON of `what`, or raise a ValueError that names the field by its path."""
        try:
            fields = _parse_json(text)
            if not isinstance(fields, dict):
                raise ValueError("it must be an object with keys")
            return cls._model_for(fields).model_validate(fields)
        except ValueError as error:
            fault = _first_fault(error) if isinstance(error, ValidationError) else error
            raise ValueError(f"text is not the JSON of {what}: {fault}") from None

    @classmethod
    def _model_for(cls, fields: dict[str, object]) -> type[Self]:
        """A format with several forms tells them apart by their keys."""
        return cls

    def text(self, indent: int | None = None) -> str:
        return json.dumps(self.model_dump(exclude_unset=True), allow_nan=False, indent=indent)


class Versioned(Stored):
    """A whole file."""

    VERSION: ClassVar[int] = 1  # the one that is written

    format_version: Count

    @field_validator("format_version")
    @classmethod
    def _is_known(cls, version: int) -> int:
        if version > cls.VERSION:
            raise ValueError(f"format {version} needs a newer jaxcop")
        if version < 1:
            raise ValueError("must be at least 1")
        return version


class _Mismatch(ValueError):
    """A field that does not agree with the others of its model."""

    def __init__(self, field: str, message: str) -> None:
        super().__init__(message)
        self.field = field


def require(holds: bool | np.bool_, field: str, rule: str) -> None:
    """In the validator of a model, refuse a field that breaks a rule."""
    if not holds:
        raise _Mismatch(field, f"must {rule}")


@contextmanager
def blaming(field: str) -> Iterator[None]:
    """In the validator of a model, put any ValueError down to a field."""
    try:
        yield
    except ValueError as error:
        raise _Mismatch(field, str(error)) from None


def _first_fault(error: ValidationError) -> str:
    """Write it as in "margins[0].rows[2]: must be positive"."""
    fault = error.errors()[0]
    location = list(fault["loc"])
    if isinstance(cause := fault.get("ctx", {}).get("error"), _Mismatch):
        location.append(cause.field)
    return f"{field_path(location)}: {fault['msg'].removeprefix('Value error, ')}"


def field_path(location: Sequence[int | str]) -> str:
    parts = (f"[{part}]" if isinstance(part, int) else f".{part}" for part in location)
    return "".join(parts).removeprefix(".")


def _parse_json(text: str | bytes) -> object:
    """Parse JSON. Raise a ValueError if it is none, or so deep that reading it could exhaust the stack."""
    if not isinstance(text, str | bytes | bytearray):
        raise ValueError(f"it must be the content of the file, not a {type(text).__name__}")
    content = text.encode(errors="replace") if isinstance(text, str) else text
    marks = np.frombuffer(_STRING.sub(b"", content), np.uint8)
    opens = np.isin(marks, list(b"[{"))
    brackets = opens[opens | np.isin(marks, list(b"]}"))]
    if np.cumsum(np.where(brackets, 1, -1)).max(initial=0) > MOST_DEPTH:
        raise ValueError(f"the JSON is nested more than {MOST_DEPTH} levels deep")
    # Editors on Windows begin a file with a byte order mark.
    return json.loads(text.removeprefix("\ufeff") if isinstance(text, str) else text)
