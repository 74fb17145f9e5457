"""Limits on the size of a table, so that a wrong file gives a message before it fills memory."""

MOST_BYTES = 2**30
MOST_COLUMNS = 20_000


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
            f"the table has {width:,} columns, more than the limit of {MOST_COLUMNS:,}"
        )
