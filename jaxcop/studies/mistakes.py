"""Put pydantic's complaints about a study in the terms of the study file."""

import difflib
from collections.abc import Sequence

from pydantic import ValidationError
from pydantic_core import ErrorDetails

from jaxcop.studies.blocks import CopulaBlock, MarginSection, MixtureBlock, RegressionBlock, Section

_BLOCK_KINDS: dict[str, type[Section]] = {
    "mixture": MixtureBlock,
    "ordinal_regression": RegressionBlock,
    "copula": CopulaBlock,
}
# The sections, by the name that stands before one of their keys in the location of an error.
_SECTIONS = _BLOCK_KINDS | {"margin": MarginSection}


def explain(error: ValidationError, top_level: type[Section]) -> str:
    """Return a line for each mistake, naming its key. `top_level` is the class that was built."""
    mistakes = [
        _explain_one(mistake, top_level)
        for mistake in error.errors()
        if not _is_other_form(mistake)
    ]
    return "\n".join(mistakes)


def _is_other_form(mistake: ErrorDetails) -> bool:
    """`component` may be a law or a list. Only the complaint about the form that was used matters."""
    form = str(mistake["loc"][-1]) if mistake["loc"] else ""
    is_list = isinstance(mistake["input"], list)
    return form.startswith("literal[" if is_list else "list[")


def _explain_one(mistake: ErrorDetails, top_level: type[Section]) -> str:
    location = mistake["loc"]
    key = _key_path(location)
    if mistake["type"] == "extra_forbidden":
        *parents, unknown = location
        section = _SECTIONS.get(str(parents[-1]), top_level) if parents else top_level
        return f"{key}: unknown key. {_suggest(str(unknown), list(section.model_fields))}"
    if mistake["type"].startswith("union_tag"):
        return f"{key}.kind: expected 'mixture', 'ordinal_regression' or 'copula'"
    message = mistake["msg"].removeprefix("Value error, ")
    return f"{key}: {message}"


def _key_path(location: Sequence[int | str]) -> str:
    """Write a location as in models[0].margin.df, without the block's kind that pydantic adds."""
    path = ""
    for part in location:
        if isinstance(part, int):
            path += f"[{part}]"
        elif (part in _BLOCK_KINDS and path.endswith("]")) or part.startswith(
            ("literal[", "list[")
        ):
            continue
        else:
            path += f".{part}"
    return path.lstrip(".") or "the study"


def _suggest(unknown: str, known: list[str]) -> str:
    expected = f"Expected one of {', '.join(known)}."
    nearest = difflib.get_close_matches(unknown, known, n=1)
    if nearest:
        return f"Did you mean {nearest[0]!r}? {expected}"
    return expected
