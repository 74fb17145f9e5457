"""Limits on the size of a table, so that a wrong file gives a message before it fills memory."""

from jaxcop.data.columns.advice import either, option

MOST_BYTES = 2**30
MOST_COLUMNS = 20_000
# A screening and a vine correlate every pair of columns, and these make 4.5 million pairs.
MOST_PAIRED_COLUMNS = 3_000


def check_size(size: int) -> None:
    """Refuse a table of this many bytes if that is too many."""
    if size > MOST_BYTES:
        raise ValueError(
            f"the table is larger than the limit of {MOST_BYTES / 2**30:g} GiB; "
            "keep only the columns that you need"
        )


def check_width(width: int) -> None:
    """Refuse a table of this many columns if that is too many."""
    if width > MOST_COLUMNS:
        raise ValueError(
            f"the table has {width:,} columns, more than the limit of {MOST_COLUMNS:,}; "
            "save only the columns that you need"
        )


def check_paired(count: int) -> None:
    """Refuse to screen this many columns, or to fit a vine to them, if that is too many."""
    if count > MOST_PAIRED_COLUMNS:
        keep = either(flag="Save", python="Pass")
        raise ValueError(
            f"{count:,} columns are more than the limit of {MOST_PAIRED_COLUMNS:,} for a screening "
            f"or a vine, which correlates every pair. {keep} only the columns that you need, "
            f"or leave the others out with {option('skip')}"
        )
