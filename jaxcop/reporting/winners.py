"""What the pictures of a sweep read from its winners: the candidates, the settings and the blocks."""

from collections.abc import Sequence
from typing import NamedTuple

import pandas as pd

from jaxcop.kl.projection import COLUMNS
from jaxcop.studies.summary import LABELS, block_marks

# An exact fit has a KL of 0, which a logarithmic scale cannot show, so less than this is raised.
LEAST_KL = 1e-6
_MOST_LISTED = 4


class BlockRows(NamedTuple):
    """The winners of one block. Its names are empty if it is the only one."""

    short_name: str  # as in "block 1"
    name: str  # with what sets it apart, as in "block 1: cloglog"
    rows: pd.DataFrame

    def has(self, x: str, y: str) -> bool:
        """Whether any of its models has both parameters."""
        return not self.rows[[x, y]].dropna().empty

    def varies(self, x: str, y: str) -> bool:
        """Whether both parameters vary in it."""
        return bool((self.rows[[x, y]].nunique() > 1).all())


def settings(winners: pd.DataFrame) -> list[str]:
    """The columns that describe the models, and not their fits."""
    return [name for name in winners if name not in (*COLUMNS, "candidate", "order", "edges")]


def first_few(names: Sequence[object]) -> str:
    """List some names, and count the rest."""
    listed = ", ".join(map(str, names[:_MOST_LISTED]))
    rest = len(names) - _MOST_LISTED
    return f"{listed} and {rest:,} more" if rest > 0 else listed


def blocks_of(winners: pd.DataFrame) -> list[BlockRows]:
    """Split the winners by block. A table without blocks, such as a projection's, is one."""
    labels = [name for name in LABELS if name in winners]
    groups = [rows for _, rows in winners.groupby(labels, dropna=False)] if labels else []
    if len(groups) < 2:
        return [BlockRows("", "", winners)]
    all_marks = block_marks(pd.DataFrame([_fixed_settings(rows) for rows in groups]))
    blocks = []
    for position, (rows, marks) in enumerate(zip(groups, all_marks, strict=True)):
        short_name = f"block {rows['block'].iloc[0] if 'block' in rows else position}"
        name = f"{short_name}: {first_few(marks)}" if marks else short_name
        blocks.append(BlockRows(short_name, name, rows))
    return blocks


def blocks_with(blocks: list[BlockRows], x: str, y: str) -> list[BlockRows]:
    """The blocks that can be mapped over x and y. There must be one."""
    found = [] if x == y else [block for block in blocks if block.has(x, y)]
    if not found:
        raise ValueError(f"{x} and {y} must be two parameters of the same models")
    return found


def _fixed_settings(rows: pd.DataFrame) -> dict[str, object]:
    """The settings that all these models share, with the labels first."""
    names = sorted(settings(rows), key=lambda name: name not in LABELS)
    return {name: rows[name].iloc[0] for name in names if _is_fixed(rows[name])}


def _is_fixed(column: pd.Series) -> bool:
    # A user's own column may hold arrays, which cannot be counted.
    return pd.api.types.is_scalar(column.iloc[0]) and column.nunique() == 1
